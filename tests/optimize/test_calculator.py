import numpy as np
import pytest
from optimize import cases

import openmm_sparsehess as sh

ase = pytest.importorskip("ase")

from ase.build import molecule  # noqa: E402

from openmm_sparsehess.optimize.calculator import HessianCalculator  # noqa: E402


def test_a_spring_has_its_closed_form_in_ases_units():
    system = cases.particles([1.0, 1.0], cases.pair_force("0.5*1e5*(r-0.07)^2", [(0, 1)]))
    atoms = ase.Atoms("H2", [[0, 0, 0], [0.8, 0, 0]], calculator=HessianCalculator(system))
    stiffness = 1e5 * ase.units.kJ / ase.units.mol / ase.units.nm**2
    assert atoms.get_potential_energy() == pytest.approx(0.5 * stiffness * 0.1**2)
    assert atoms.get_forces()[0] == pytest.approx([0.1 * stiffness, 0, 0])
    assert np.diag(atoms.calc.hessian(atoms))[:3] == pytest.approx(stiffness * np.array([1, 1 / 8, 1 / 8]))


def test_one_calculator_follows_changes_of_atoms_and_cell():
    calculator = HessianCalculator("default")
    crystal = molecule("H2O", cell=[[3.0, 0.4, 0.2], [2.0, 3.1, 0], [0.3, 0.1, 3.2]], pbc=True)
    for atoms in (molecule("NH3"), crystal):
        atoms.calc = calculator
        direction = np.random.default_rng(0).standard_normal((len(atoms), 3))
        product = calculator.hessian(atoms) @ direction.ravel()
        atoms.positions -= 1e-5 * direction
        behind = atoms.get_forces()
        atoms.positions += 2e-5 * direction
        assert product == pytest.approx((behind - atoms.get_forces()).ravel() / 2e-5, abs=1e-4)
    doubled = crystal * (2, 1, 1)
    assert calculator.get_potential_energy(doubled) == pytest.approx(
        2 * crystal.get_potential_energy(), abs=1e-6
    )


def test_what_openmm_and_ase_cannot_share_is_refused():
    with pytest.raises(sh.SparseHessError, match="all directions"):
        HessianCalculator().get_forces(molecule("H2O", cell=[9, 9, 9], pbc=[True, True, False]))
    rigid = HessianCalculator(cases.waters(1)[0])
    with pytest.raises(sh.SparseHessError, match="constraints"):
        rigid.get_forces(molecule("H2O"))
    with pytest.raises(sh.SparseHessError, match="4 atoms for a System of 3"):
        rigid.get_forces(molecule("NH3"))


def test_sella_finds_the_planar_transition_state_of_ammonia():
    sella = pytest.importorskip("sella")
    atoms = molecule("NH3", calculator=HessianCalculator())
    atoms.positions[:, 2] *= 0.4
    search = sella.Sella(atoms, order=1, hessian_function=atoms.calc.hessian, logfile=None)
    assert search.run(fmax=1e-4, steps=50)
    assert atoms.get_angle(1, 0, 2) == pytest.approx(120, abs=0.05)
    assert (np.linalg.eigvalsh(atoms.calc.hessian(atoms)) < -0.01).sum() == 1
