"""An ASE calculator that also gives the exact Hessian, in ASE's units: Å and eV."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import openmm
from openmm.app import Element, Topology
from scipy import sparse

from ..errors import SparseHessError
from ..memory import require_memory
from ..potentials import Potential, load_potential
from ..system import EnergySurface
from ..units import ANGSTROM, EV

try:
    from ase import Atoms
    from ase.calculators.calculator import Calculator, all_changes
except ImportError as error:
    raise SparseHessError("the calculator needs ASE; install it with `pip install ase`") from error


class HessianCalculator(Calculator):
    """Energies, forces and Hessians of a model, or of an OpenMM System with the same atoms in the same order.

    `source` is what `load_potential` takes, a `Potential`, or a System, Context or Simulation. It is
    evaluated in float64 where it allows. `hessian` is what Sella takes as its `hessian_function`.
    """

    implemented_properties = ["energy", "free_energy", "forces"]

    def __init__(self, source: Any = "default", **options: Any) -> None:
        super().__init__(**options)
        self._potential: Potential | None = None
        self._surface: EnergySurface | None = None
        if isinstance(source, EnergySurface):
            self._surface = source.in_float64()
        elif isinstance(source, openmm.System | openmm.Context | openmm.app.Simulation):
            self._surface = EnergySurface(source).in_float64()
        else:
            self._potential = source if isinstance(source, Potential) else load_potential(source)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        surface, positions, box = self._in_openmm(self.atoms)
        energy, forces = surface.energy_forces(positions, box)
        self.results = {"energy": energy / EV, "free_energy": energy / EV, "forces": forces * (ANGSTROM / EV)}

    def sparse_hessian(self, atoms: Atoms) -> sparse.bsr_array:
        """(3N, 3N) in 3×3 blocks, eV/Å²."""
        surface, positions, box = self._in_openmm(atoms)
        return surface.hessian(positions, box).matrix * (ANGSTROM**2 / EV)

    def hessian(self, atoms: Atoms) -> np.ndarray:
        """(3N, 3N), dense, eV/Å²."""
        require_memory(72 * len(atoms) ** 2, f"a dense Hessian of {len(atoms)} atoms", "use sparse_hessian")
        return self.sparse_hessian(atoms).toarray()

    def _in_openmm(self, atoms: Atoms) -> tuple[EnergySurface, np.ndarray, np.ndarray | None]:
        periodic = bool(atoms.pbc.any())
        if periodic and not atoms.pbc.all():
            raise SparseHessError(
                f"pbc is {atoms.pbc.tolist()}, but OpenMM is periodic in all directions or in none; "
                "set pbc=True and pad the cell with vacuum"
            )
        surface = self._surface
        if self._potential is not None and (
            surface is None
            or surface.periodic != periodic
            or not np.array_equal(surface.numbers, atoms.numbers)
        ):
            system = self._potential.create_system(_topology(atoms, periodic), periodic, force="python")
            surface = self._surface = EnergySurface(system).in_float64()
        assert surface is not None
        _require_same_atoms(surface, atoms, periodic)
        return surface, atoms.positions * ANGSTROM, atoms.cell.array * ANGSTROM if periodic else None


def _require_same_atoms(surface: EnergySurface, atoms: Atoms, periodic: bool) -> None:
    if len(atoms) != len(surface.masses):
        raise SparseHessError(
            f"there are {len(atoms)} atoms for a System of {len(surface.masses)} particles; give one for each"
        )
    if surface.periodic != periodic:
        state = "periodic" if surface.periodic else "not periodic"
        raise SparseHessError(f"the System is {state}; set atoms.pbc = {surface.periodic}")
    if len(surface.constraints):
        raise SparseHessError(
            "the System has constraints, which ASE would not hold, and no bond terms in their place; "
            "build it with constraints=None and rigidWater=False"
        )


def _topology(atoms: Atoms, periodic: bool) -> Topology:
    topology = Topology()
    residue = topology.addResidue("MOL", topology.addChain())
    for number, symbol in zip(atoms.numbers.tolist(), atoms.get_chemical_symbols(), strict=True):
        topology.addAtom(symbol, Element.getByAtomicNumber(number) if number else None, residue)
    if periodic:  # only a default: each call brings the cell, which need not be in OpenMM's reduced form
        topology.setUnitCellDimensions(atoms.cell.lengths() * ANGSTROM)
    return topology
