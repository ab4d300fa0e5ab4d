import numpy as np
import pytest
from potentials.upstream import NUMBERS, POSITIONS, relative, topology_of

import openmm_sparsehess as sh
from openmm_sparsehess.units import EV

pytest.importorskip("tblite")

WATER = np.array([8, 1, 1]), np.array([[0, 0, 0.012], [0, 0.077, -0.047], [0, -0.077, -0.047]])


def test_energy_and_forces_are_those_of_the_librarys_calculator():
    ase = pytest.importorskip("ase")
    from tblite.ase import TBLite

    atoms = ase.Atoms(NUMBERS, POSITIONS, calculator=TBLite(charge=-2, accuracy=1e-3, verbosity=0))
    energy, forces = sh.load_potential("xtb:-2").energy_forces(NUMBERS, POSITIONS / 10)
    assert energy == pytest.approx(atoms.get_potential_energy() * EV, rel=1e-7)
    assert relative(forces, atoms.get_forces() * 10 * EV) < 1e-5


def test_it_is_a_non_local_black_box_in_float64():
    potential = sh.load_potential("xtb", "float32")
    assert (potential.hops, potential.dtype, potential.energy_function(*WATER)) == (None, "float64", None)
    numbers, positions = np.tile(WATER[0], 2), np.vstack([WATER[1], WATER[1] + [1.5, 0, 0]])
    hessian = sh.compute_hessian(potential.create_system(topology_of(numbers)), positions)
    matrix = hessian.matrix.toarray()
    assert np.abs(matrix[:9, 9:]).max() > 1  # the dipoles couple across 15 Å
    assert np.abs(matrix.reshape(18, 6, 3).sum(1)).max() < 1e-5 * np.abs(matrix).max()


def test_solvent_lowers_the_energy_of_water():
    wet, dry = (sh.load_potential("xtb", solvent=name).energy_forces(*WATER)[0] for name in ("water", None))
    assert 10 < dry - wet < 60


def test_impossible_charge_is_refused():
    with pytest.raises(sh.SparseHessError, match="9 electrons"):
        sh.load_potential("xtb:1").energy_forces(*WATER)
    with pytest.raises(sh.SparseHessError, match="whole number"):
        sh.load_potential("xtb:half")
