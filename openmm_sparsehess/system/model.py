"""A model that an adapter knows: by the layer-wise engine where there is one, else by colouring."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy.linalg import norm

from ..errors import HessianCheckError, SparseHessError, SparseHessWarning
from ..potentials import Potential, Recognized
from ..stats import TermStats, timed
from .check import Gradient, check_direction, check_product, moving_gradient, tolerance_for
from .cropping import surroundings, whole_is_cheap
from .probed import Local, Prober, without_matrix
from .reach import Field, Reach
from .term import Part, Request, Term, require_finite

_AGREEMENT = {"float32": 3e-4, "float64": 1e-6}
"""Relative, between two evaluations of the same forces."""

_SHAKE = 0.003  # nm


class ModelTerm(Term):
    def __init__(self, potential: Potential, numbers: np.ndarray, atoms: np.ndarray, periodic: bool) -> None:
        order = np.argsort(atoms)
        self.potential, self.numbers, self.atoms = potential, np.asarray(numbers)[order], atoms[order]
        self.name, self.periodic, self.dtype = potential.name, periodic, potential.dtype
        self.has_layerwise = potential.has_layerwise
        self._prober = Prober(self.name)

    def energy_forces(self, positions: np.ndarray, box: np.ndarray | None) -> tuple[float, np.ndarray]:
        return self._evaluate(np.arange(len(self.atoms)), positions, box if self.periodic else None)

    def in_float64(self) -> "ModelTerm":
        twin = self.potential.to("float64")
        return self if twin is self.potential else ModelTerm(twin, self.numbers, self.atoms, self.periodic)

    def parts(self, request: Request) -> list[Part]:
        request = request if self.periodic else replace(request, box=None)
        if request.method == "layerwise" and not self.has_layerwise:
            raise SparseHessError(f"{self.potential.notes[0]}; use method='auto'")
        rows = np.flatnonzero(np.isin(self.atoms, request.atoms))
        if not len(rows):
            cheap = whole_is_cheap(len(self.atoms), len(request.atoms), always_below=500)
            energy = self.energy_forces(request.positions, request.box)[0] if cheap else None
            return [
                without_matrix(self.name, np.zeros_like(request.positions), energy, "no atom moves", True)
            ]
        seen, energy = self._crop(rows, request)
        field = Field(request.positions[self.atoms[seen]], request.box, np.searchsorted(seen, rows))
        part = None
        wanted = request.method in ("auto", "layerwise") and (
            request.approximation is None or request.steering
        )
        if wanted and self.has_layerwise:
            part = self._layerwise(seen, field, request)
        if part is None:
            notes = self.potential.notes if request.method == "auto" and self.potential.hops else ()
            part = self._prober.part(self._local(seen, field, request), request, notes)
        return [part if len(seen) == len(self.atoms) else replace(part, energy=energy)]

    def _crop(self, rows: np.ndarray, request: Request) -> tuple[np.ndarray, float | None]:
        """The model's atoms that can matter to `rows`, and the energy of all of them if that is cheap.

        A moving atom enters the energies of the atoms within L hops, and those see L hops further.
        """
        everything, hops, cutoff = np.arange(len(self.atoms)), self.potential.hops, self.potential.cutoff
        if len(rows) == len(everything) or hops is None or cutoff is None:
            return everything, None
        positions, box = request.positions, request.box
        seen = surroundings(positions[self.atoms], box, rows, cutoff, 2 * hops)
        if len(seen) == len(everything):
            return everything, None
        whole = whole_is_cheap(len(everything), len(seen))
        wider = everything if whole else surroundings(positions[self.atoms], box, seen, cutoff)
        energy, forces = self._evaluate(wider, positions, box)
        if request.check:  # the check of the Hessian sees the cropped atoms only
            gap = (self._evaluate(seen, positions, box)[1] - forces)[self.atoms[rows]]
            if np.abs(gap).max() > _AGREEMENT[self.dtype] * max(np.abs(forces).max(), 1e3):
                return everything, None
        return seen, energy if whole else None

    def _layerwise(self, seen: np.ndarray, field: Field, request: Request) -> Part | None:
        atoms = self.atoms[seen[field.rows]]
        rows = None if len(field.rows) == len(seen) else field.rows
        result = self.potential.layerwise_hessian(
            self.numbers[seen], field.positions, field.box, rows, request.progress
        )
        seconds, residual = dict(result.seconds), None
        if request.check:
            with timed(seconds, "check"):
                x = field.positions[field.rows].ravel()
                product = result.matrix @ check_direction(len(x))
                tolerance = tolerance_for(self.dtype, "float64")
                check = check_product(product, self._precise_gradient(seen, field), x, tolerance)
            if not check.passed:
                cause = (
                    f"the layer-wise Hessian of {self.name} differs from differences of the forces by "
                    f"{check.residual:.2g}, most at atom {atoms[check.worst]}"
                )
                if request.method == "layerwise":
                    raise HessianCheckError(f"{cause}; use method='acyclic'")
                warnings.warn(f"{cause}; colouring is used instead", SparseHessWarning, stacklevel=2)
                return None
            residual = check.residual
        forces = np.zeros_like(request.positions)
        forces[self.atoms[seen]] = result.forces
        stats = TermStats(self.name, "layerwise", True, 0, sum(seconds.values()))
        return Part(stats, atoms, result.matrix, forces, result.energy, self.dtype, seconds, residual)

    def _local(self, seen: np.ndarray, field: Field, request: Request) -> Local:
        potential = self.potential
        energy, forces = self._evaluate(seen, request.positions, field.box)
        gradient = self._precise_gradient(seen, field)
        local = Local(
            self.atoms[seen[field.rows]], field, forces, energy, gradient, "float64", invariant=True
        )
        if potential.hops is None or potential.cutoff is None:
            local = replace(local, why_dense=f"{potential.notes[0]}, so every coordinate is probed")
        else:
            local = replace(local, pattern=Reach(potential.cutoff, 2 * potential.hops))
        function = potential.energy_function(self.numbers[seen], field.positions, field.box)
        if function is None:
            return local
        frozen = torch.as_tensor(field.positions, dtype=torch.float64, device=potential.device)
        rows = torch.as_tensor(field.rows, device=potential.device)

        def of_moving(x: torch.Tensor) -> torch.Tensor:
            return function(frozen.index_copy(0, rows, x.reshape(-1, 3)).reshape(-1))

        return replace(local, energy_functions=(of_moving,), like=frozen)

    def _precise_gradient(self, seen: np.ndarray, field: Field) -> Gradient:
        forces = partial(self.potential.to("float64").energy_forces, self.numbers[seen], box=field.box)
        return moving_gradient(forces, field.positions, field.rows)

    def _evaluate(
        self, seen: np.ndarray, positions: np.ndarray, box: np.ndarray | None
    ) -> tuple[float, np.ndarray]:
        forces, atoms = np.zeros_like(positions), self.atoms[seen]
        energy, forces[atoms] = self.potential.energy_forces(self.numbers[seen], positions[atoms], box)
        require_finite(self.name, energy, forces, positions)
        return energy, forces


class RecognizedTerm(Term):
    """A known model inside someone else's force. It stands in only while it gives that force's forces."""

    def __init__(self, model: ModelTerm, real: Term) -> None:
        self.model, self.real = model, real
        self.name, self.periodic, self.dtype = model.name, real.periodic, model.dtype
        self.has_layerwise = model.has_layerwise
        self._offset: float | None = None
        self._doubt = ""
        self._judge: Callable[[np.ndarray, np.ndarray | None], tuple[float, np.ndarray]] = real.energy_forces
        self._precision = model.dtype

    def energy_forces(self, positions: np.ndarray, box: np.ndarray | None) -> tuple[float, np.ndarray]:
        if self._offset is None:
            self._verify(positions, box)
        if self._doubt:
            return self.real.energy_forces(positions, box)
        energy, forces = self.model.energy_forces(positions, box)
        return energy + (self._offset or 0.0), forces

    def in_float64(self) -> Term:
        twin = RecognizedTerm(self.model.in_float64(), self.real.in_float64())
        twin._offset, twin._doubt = self._offset, self._doubt
        twin._judge, twin._precision = self._judge, self._precision
        return twin.real if self._doubt else twin

    def leaves(self) -> list[Term]:
        return [self, self.model]

    def parts(self, request: Request) -> list[Part]:
        if self._offset is None or not request.steering:
            self._verify(request.positions, request.box)
        if not self._doubt:
            (part,) = self.model.parts(request)
            return [
                part if part.energy is None else replace(part, energy=part.energy + (self._offset or 0.0))
            ]
        if request.method == "layerwise":
            raise SparseHessError(
                f"{self._doubt}, so the layer-wise engine does not apply; use method='auto'"
            )
        (part,) = self.real.parts(request)
        return [
            replace(part, stats=replace(part.stats, note=f"{self._doubt}; {part.stats.note}".rstrip("; ")))
        ]

    def _verify(self, positions: np.ndarray, box: np.ndarray | None) -> None:
        """Compare at two geometries: an extra restraint may well vanish at the first."""
        if self._doubt:
            return
        shake = _SHAKE * check_direction(positions.size).reshape(-1, 3)
        geometries = (positions, positions + shake + 0.3)
        energies, forces = zip(*(self.model.energy_forces(x, box) for x in geometries), strict=True)
        real_energies, real_forces = zip(*(self._judge(x, box) for x in geometries), strict=True)
        agreement, stiffness = _AGREEMENT[self._precision], norm(forces[1] - forces[0]) / _SHAKE
        blur = 2 * np.finfo(self._precision).eps * np.abs(geometries).max()  # rounded positions have moved
        gap = float(norm(np.subtract(real_forces, forces)))
        offsets = np.subtract(real_energies, energies)
        rounding = 1e-2 * agreement * (abs(real_energies[0]) + np.abs(forces).sum())
        if gap > agreement * norm(forces) + blur * stiffness or abs(offsets[1] - offsets[0]) > rounding:
            self._doubt = f"{self.real.name} holds {self.name}, but does not give its energy and forces"
            self.dtype = self.real.dtype
        if self._offset is None:
            self._offset = float(offsets[0]) if abs(offsets[0]) > rounding else 0.0


def model_term(found: Recognized, n_particles: int) -> ModelTerm | None:
    """None if the model's atoms are not those of the force."""
    atoms = np.arange(n_particles) if found.atoms is None else np.asarray(found.atoms)
    fits = len(np.unique(atoms)) == len(atoms) == len(found.numbers) and atoms.max() < n_particles
    return ModelTerm(found.potential, found.numbers, atoms, found.periodic) if fits else None
