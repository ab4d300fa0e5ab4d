import numpy as np
import pytest
import torch
from potentials.upstream import (
    NUMBERS,
    POSITIONS,
    THIN_BOX,
    assert_reach,
    in_nm,
    relative,
    through_adapter,
)

import openmm_sparsehess as sh
from openmm_sparsehess.units import EV

library = pytest.importorskip("chgnet.model")


@pytest.mark.parametrize("box", [None, THIN_BOX])
def test_pretrained_energy_and_forces_are_the_librarys(box, capsys):
    from pymatgen.core import Structure

    potential = sh.load_potential("chgnet")
    assert capsys.readouterr().out == ""
    structure = Structure(
        30 * np.eye(3) if box is None else box, NUMBERS, POSITIONS, coords_are_cartesian=True
    )
    expected = library.CHGNet.load(use_device="cpu").predict_structure(structure, task="ef")
    energy, forces = potential.energy_forces(NUMBERS, POSITIONS / 10, in_nm(box))
    assert energy == pytest.approx(expected["e"] * len(NUMBERS) * EV, rel=1e-5)
    assert relative(forces, expected["f"] * 10 * EV) < 1e-4


def test_float64_hessian_is_the_derivative_of_the_forces():
    potential = sh.load_potential("chgnet", "float64")
    numbers, positions = NUMBERS[:4], POSITIONS[:4]
    step = 1e-7 * np.random.default_rng(0).normal(size=(4, 3))
    behind, ahead = (potential.energy_forces(numbers, positions / 10 + sign * step)[1] for sign in (-1, 1))
    hessian = through_adapter(potential, numbers, positions)[2]
    assert relative(hessian @ step.ravel(), (behind - ahead).ravel() / 2) < 1e-7


@pytest.mark.parametrize(
    ("settings", "hops"), [({"n_conv": 2}, 2), ({"n_conv": 3}, 3), ({"mlp_first": False}, None)]
)
def test_reach_holds_even_when_every_bond_has_angles(settings, hops):
    torch.manual_seed(0)
    widths = {"atom_fea_dim": 8, "bond_fea_dim": 8, "angle_fea_dim": 8}
    model = library.CHGNet(atom_graph_cutoff=3, bond_graph_cutoff=3, **widths, **settings)
    potential = sh.load_potential(model, "float64")
    assert potential.hops == hops
    assert_reach(potential)


def test_element_outside_the_training_set_is_refused():
    with pytest.raises(sh.SparseHessError, match="atom 1 is Ra"):
        sh.load_potential("chgnet").energy_forces([8, 88], POSITIONS[:2])
