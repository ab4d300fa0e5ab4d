"""NonbondedForce: direct space in closed form, reciprocal space by differences."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from openmm import NonbondedForce
from scipy import sparse

from ..sparsity import Approximation
from ..sparsity.differences import DifferenceProducts
from ..sparsity.neighbors import neighbor_pairs
from ..sparsity.patterns import entry_rows, pair_graph
from ..sparsity.probing import ERROR_PROBES, ErrorProbes
from ..sparsity.products import relative
from .analytic import AnalyticTerm, Interactions
from .blocks import add, places
from .chains import Chains
from .check import Gradient
from .cropping import surroundings
from .differenced import DifferencedTerm
from .evaluator import Evaluator, Setting, plain, read_rows, read_table
from .pairs import COULOMB, AllPairs, PairLaw
from .probed import without_matrix
from .term import Part, Request, Term

_FIRST_RADIUS, _GROWTH = 0.4, 1.3  # the search for a target error, in nm


def nonbonded_terms(force: NonbondedForce, setting: Setting, direct: bool, reciprocal: bool) -> list[Term]:
    """The terms of `force`. Its two halves may be in different force groups, so each can be left out."""
    method = force.getNonbondedMethod()
    direct = direct and force.getIncludeDirectSpace()
    reciprocal = reciprocal and method in (force.Ewald, force.PME, force.LJPME)
    if method == force.LJPME:
        evaluator = _halves(force, setting, direct, reciprocal)
        return [DifferencedTerm(evaluator)] if direct or reciprocal else []
    terms: list[Term] = [DirectTerm(force, setting)] if direct else []
    return [*terms, ReciprocalTerm(force, setting)] if reciprocal else terms


def _halves(force: NonbondedForce, setting: Setting, direct: bool, reciprocal: bool) -> Evaluator:
    evaluator = Evaluator(force, setting, groups=direct + 2 * reciprocal)
    evaluator.force.setForceGroup(0)
    evaluator.force.setReciprocalSpaceForceGroup(1)
    return evaluator


class ReciprocalTerm(DifferencedTerm):
    def __init__(self, force: NonbondedForce, setting: Setting) -> None:
        evaluator = _halves(force, setting, direct=False, reciprocal=True)
        if force.getNonbondedMethod() == force.PME:
            # The Reference platform lists neighbours even for this half, and that takes most of its time.
            grid = evaluator.force.getPMEParametersInContext(evaluator.context)
            evaluator = _halves(force, setting, direct=False, reciprocal=True)
            evaluator.force.setPMEParameters(*grid)
            evaluator.force.setUseSwitchingFunction(False)
            evaluator.force.setCutoffDistance(0.05)
        evaluator.force.setUseDispersionCorrection(False)
        evaluator.name += " (reciprocal space)"
        super().__init__(evaluator)
        self.cutoff = None

    def parts(self, request: Request) -> list[Part]:
        if request.steering:  # it is smooth and weak beside direct space
            energy, forces = self.energy_forces(request.positions, request.box)
            return [without_matrix(self.name, forces, energy, "left out", exact=False)]
        return super().parts(request)


class DirectTerm(AnalyticTerm):
    """The pairs and the exceptions."""

    def __init__(self, force: NonbondedForce, setting: Setting) -> None:
        super().__init__(_halves(force, setting, direct=True, reciprocal=False))
        self._setting = setting
        method = force.getNonbondedMethod()
        self.cutoff = None if method == force.NoCutoff else plain(force.getCutoffDistance())
        self.law = PairLaw() if self.cutoff is None else _cutoff_law(force, self.cutoff)
        self._exceptions_periodic = self.periodic and force.getExceptionsUsePeriodicBoundaryConditions()
        if self.law.alpha:
            self.name += " (direct space)"

    @cached_property
    def _tables(self) -> tuple[AllPairs, list[Chains]]:
        force = self.evaluator.force
        particles = read_table(force, "getParticleParameters", force.getNumParticles(), 3)
        exceptions = read_table(force, "getExceptionParameters", force.getNumExceptions(), 5)
        values = self._setting.values(force)
        for table, item in ((particles, "Particle"), (exceptions[:, 2:], "Exception")):
            count = getattr(force, f"getNum{item}ParameterOffsets")()
            for name, index, *scales in read_rows(force, f"get{item}ParameterOffset", count):
                table[index] += values[name] * np.array(scales)
        atoms, parameters = exceptions[:, :2].T.astype(np.int64), exceptions[:, 2:].T * [[COULOMB], [1], [1]]
        charges, sigmas, epsilons = particles.T
        excluded = pair_graph(atoms[0], atoms[1], len(particles))
        pairs = AllPairs(charges * np.sqrt(COULOMB), sigmas / 2, np.sqrt(epsilons), excluded)
        acting = (parameters[0] != 0) | (parameters[2] != 0)
        chains = [Chains(atoms[:, acting], parameters[:, acting], PairLaw())]
        if self.law.alpha:
            chains.append(Chains(atoms, np.array(pairs.combine(*atoms)), self.law.excluded))
        return pairs, chains

    def interactions(self, request: Request) -> Sequence[Interactions]:
        pairs = self._tables[0] if self.cutoff is None else self._within(request, self.cutoff)
        return [pairs, *self._exceptions(request)]

    def truncated(self, request: Request, whole: Gradient) -> tuple[sparse.bsr_array, float | None, str]:
        """Whole pairs are dropped, with their share of the diagonal, so translation still costs nothing."""
        positions, atoms = request.positions, request.atoms
        box = request.box if self.periodic else None
        exceptions = [chains.hessian(positions, atoms) for chains in self._exceptions(request)]
        recipe = request.recipe(None, box)

        def matrix_at(radius: float | None) -> sparse.bsr_array:
            pairs = self._listed(request, recipe, radius).hessian(positions, atoms)
            return add([pairs, *(matrix.copy() for matrix in exceptions)])

        if request.steering:
            return matrix_at(None), None, ""
        directions, products = ErrorProbes(DifferenceProducts(whole, positions[atoms].ravel(), 1e-6)).first(
            ERROR_PROBES
        )
        radius = None if recipe.target_error is None else _FIRST_RADIUS
        farthest = self.cutoff or float(np.linalg.norm(np.ptp(positions, axis=0)))
        while True:
            matrix = matrix_at(radius)
            error = relative(products - matrix @ directions, products)
            size = float(np.linalg.norm(products) / np.linalg.norm(directions) * np.sqrt(len(directions)))
            if radius is None:
                return matrix, error * size, ""
            if error <= (request.recipe(None, box, size).target_error or 0.0) or radius >= farthest:
                return matrix, error * size, f"the target error needs a radius of {radius:.3g} nm"
            radius *= _GROWTH

    def _exceptions(self, request: Request) -> list[Chains]:
        box = request.box if self._exceptions_periodic else None
        return [chains.around(request.atoms, request.positions, box) for chains in self._tables[1]]

    def _within(self, request: Request, cutoff: float) -> Chains:
        positions, box = request.positions, request.box if self.periodic else None
        near = surroundings(positions, box, request.atoms, cutoff)
        found = neighbor_pairs(positions[near], cutoff * (1 + 1e-12), box, allow_coincident=True)
        atoms = near[np.stack([found.first, found.second])]
        self.at_cutoff = atoms[:, np.linalg.norm(found.vectors, axis=1) > cutoff * (1 - 1e-12)].ravel()
        return self._pairs(atoms, request)

    def _listed(self, request: Request, recipe: Approximation, radius: float | None) -> Chains:
        """The pairs of an approximate pattern that are inside the force's own cutoff."""
        positions, near = request.positions, np.arange(len(request.positions))
        if recipe.include is None:
            near = surroundings(
                positions, recipe.box, request.atoms, radius or recipe.radius or 0.0, recipe.hops
            )
        pattern = recipe.pattern(positions[near], radius)
        atoms = near[np.stack([entry_rows(pattern), pattern.indices])]
        chains = self._pairs(atoms[:, atoms[0] < atoms[1]], request)
        if self.cutoff is None:
            return chains
        vectors = positions[chains.atoms[1]] - positions[chains.atoms[0]]
        vectors += np.broadcast_to(chains.shifts, (1, 3, len(vectors)))[0].T
        return self._pairs(chains.atoms[:, np.linalg.norm(vectors, axis=1) < self.cutoff], request)

    def _pairs(self, atoms: np.ndarray, request: Request) -> Chains:
        """The pairs among `atoms`: (2, any) that interact and involve a moving atom."""
        table, n = self._tables[0], len(request.positions)
        atoms = atoms[:, (places(request.atoms, n)[atoms] >= 0).any(axis=0)]
        excluded = entry_rows(table.excluded) * n + table.excluded.indices  # ascending, up to the last key
        keys = atoms[0] * n + atoms[1]
        parameters = np.array(table.combine(*atoms))
        acting = excluded[np.searchsorted(excluded, keys)] != keys
        acting &= (parameters[0] != 0) | (parameters[2] != 0)
        chains = Chains(atoms[:, acting], parameters[:, acting], self.law)
        return chains.around(request.atoms, request.positions, request.box if self.periodic else None)


def _cutoff_law(force: NonbondedForce, cutoff: float) -> PairLaw:
    law = PairLaw()
    if force.getUseSwitchingFunction():
        law = PairLaw(switching=(plain(force.getSwitchingDistance()), cutoff))
    if force.getNonbondedMethod() in (force.CutoffNonPeriodic, force.CutoffPeriodic):
        dielectric = force.getReactionFieldDielectric()
        return replace(law, reaction_field=(dielectric - 1) / (2 * dielectric + 1) / cutoff**3)
    given = plain(force.getPMEParameters()[0]) if force.getNonbondedMethod() == force.PME else 0.0
    return replace(law, alpha=given or np.sqrt(-np.log(2 * force.getEwaldErrorTolerance())) / cutoff)
