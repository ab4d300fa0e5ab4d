"""Positions in another unit than nm."""

import warnings
from pathlib import Path

import numpy as np
import pytest

import openmm_sparsehess as sh
from openmm_sparsehess.system.scale import check_scale


@pytest.fixture(scope="module")
def peptide():
    structure = sh.read_structure(Path(__file__).parents[1] / "peptide.pdb")
    return sh.load_potential().create_system(structure.topology), structure.positions


@pytest.mark.parametrize("job", [sh.compute_hessian, sh.minimize])
@pytest.mark.parametrize("factor", [10, 0.1], ids=["Å taken as nm", "nm taken as Å"])
def test_a_factor_of_ten_is_refused(peptide, job, factor):
    system, positions = peptide
    with pytest.raises(sh.SparseHessError, match="typical hydrogen.*check their unit"):
        job(system, factor * positions)


def test_bohr_taken_as_angstrom_draws_a_warning(peptide):
    system, positions = peptide
    with pytest.warns(sh.SparseHessWarning, match="check their unit"):
        sh.compute_hessian(system, positions / 0.529)


def test_atoms_without_hydrogen_draw_a_warning_at_most():
    with pytest.warns(sh.SparseHessWarning, match="typical atom is 1.16 nm"):
        check_scale(np.array([8, 6, 8]), np.array([[-1.16, 0, 0], [0, 0, 0], [1.16, 0, 0]]), None)


def test_a_molecule_split_across_its_box_raises_no_alarm():
    water = np.array([[2.97, 0, 0], [0.03, 0.075, 0], [0.03, -0.075, 0]])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_scale(np.array([8, 1, 1]), water, 3 * np.eye(3))
    with pytest.raises(sh.SparseHessError):
        check_scale(np.array([8, 1, 8]), water * [[1], [1], [50]], None)


def test_large_forces_draw_a_warning_even_with_no_imaginary_mode():
    spring = 1e5 * np.kron([[1, -1], [-1, 1]], np.diag([1, 0, 0]))
    stretched = sh.Hessian(spring, [[0, 0, 0], [0.1, 0, 0]], [1, 1], forces=[[300, 0, 0], [-300, 0, 0]])
    with pytest.warns(sh.SparseHessWarning, match="RMS force is 173 .* not at a minimum"):
        assert sh.normal_modes(stretched).n_imaginary == 0
