import numpy as np
import pytest
import torch
from openmm import unit
from scipy import sparse
from sparsity.toys import MessagePassing, all_pairs, chain, dense_hessian, flat

import openmm_sparsehess as sh
from openmm_sparsehess.sparsity.neighbors import neighbor_pairs

BOXES = {
    "open": None,
    "rectangular": np.diag([3.0, 4.0, 3.5]),
    "triclinic": np.array([[3.0, 0, 0], [1.4, 3.0, 0], [-1.2, 1.3, 2.8]]),
    "thinner than the cutoff": np.array([[0.7, 0, 0], [0.2, 3.0, 0], [0.1, 1.0, 1.1]]),
}


@pytest.mark.parametrize("box", BOXES.values(), ids=BOXES)
def test_neighbors_are_those_of_a_brute_force_search(box):
    cell = 3 * np.eye(3) if box is None else box
    positions = np.random.default_rng(0).random((25, 3)) @ cell
    first, second, shifts, vectors = neighbor_pairs(positions, 1.5, box)
    both_ways = np.vstack([np.c_[first, second, shifts], np.c_[second, first, -shifts]])
    assert sorted(map(tuple, both_ways.tolist())) == sorted(all_pairs(positions, 1.5, box, images=4))
    np.testing.assert_allclose(vectors, positions[second] - positions[first] + shifts @ cell, atol=1e-12)


@pytest.mark.parametrize("outlier", [[1e3, 1e3, 0], [1e7, 0, 0], [0, 1e3, 1e3], [330, 330, 0], [1e12] * 3])
@pytest.mark.parametrize("box", [None, np.diag([1.2, 2e3, 3e3]), np.diag([700, 3.1, 700])])
def test_flat_and_thin_systems_of_any_extent_have_their_neighbors(outlier, box):
    positions = np.vstack([np.random.default_rng(0).random((6, 3)), outlier])
    if box is not None and max(outlier) > 1e10:
        with pytest.raises(sh.SparseHessError, match="atom 6 is .* boxes away"):
            neighbor_pairs(positions, 1.0, box)
        return
    wrapped = positions if box is None else positions % np.diag(box)
    assert 2 * len(neighbor_pairs(positions, 1.0, box).first) == len(all_pairs(wrapped, 1.0, box, images=1))


def test_atoms_many_boxes_away_have_the_pattern_of_the_wrapped_ones():
    rng, box = np.random.default_rng(0), BOXES["triclinic"]
    positions = rng.random((30, 3)) @ box
    scattered = positions + rng.integers(-50, 50, (30, 3)) @ box
    assert (sh.cutoff_pattern(positions, 1.2, box) != sh.cutoff_pattern(scattered, 1.2, box)).nnz == 0


def test_coincident_atoms_are_named():
    with pytest.raises(sh.SparseHessError, match="atoms 0 and 2 coincide"):
        neighbor_pairs([[0, 0, 0], [1, 0, 0], [0, 0, 0]], 2.0)
    with pytest.raises(sh.SparseHessError, match="atoms 0 and 1 coincide through the periodic box"):
        neighbor_pairs([[0, 0, 0], [3, 0, 0]], 1.0, [3, 3, 3])


def test_a_cutoff_in_the_wrong_unit_is_refused_before_the_search():
    with pytest.raises(sh.TooLargeError, match="same unit"):
        neighbor_pairs(np.random.default_rng(0).random((2000, 3)), 50.0, [1, 1, 1])


def test_quantities_become_nanometres():
    pattern = sh.cutoff_pattern([[0, 0, 0], [4, 0, 0], [10, 0, 0]] * unit.angstrom, 0.5 * unit.nanometer)
    assert pattern.toarray().tolist() == [[1, 1, 0], [1, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    ("name", "hops", "non_zeros"),
    [("0105", 1, 579_204), ("0105", 2, 1_647_342), ("0894", 1, 373_338), ("0894", 2, 830_358)],
)
def test_amyloid_patterns_have_the_published_sizes(data, name, hops, non_zeros):
    positions = np.loadtxt(data / "structures" / f"abeta40_{name}.xyz", skiprows=2, usecols=(1, 2, 3))
    assert 9 * sh.receptive_field_pattern(positions, 5.0, hops).nnz == non_zeros


@pytest.mark.parametrize("hops", [1, 2])
@pytest.mark.parametrize("box", [None, np.diag([12.6, 9, 9])])
def test_the_receptive_field_is_exactly_where_a_local_model_has_blocks(hops, box):
    positions = chain(14)
    hessian = dense_hessian(MessagePassing(positions, 1.3, hops, box), flat(positions))
    blocks = hessian.reshape(14, 3, 14, 3).abs().sum((1, 3)).numpy() > 0
    assert (sh.receptive_field_pattern(positions, 1.3, hops, box).toarray() == blocks).all()


def test_short_hops_and_bonds_both_follow_a_chain():
    band = np.abs(np.subtract.outer(range(9), range(9))) <= 3
    assert (sh.cutoff_pattern(chain(9), 1.3, hops=3).toarray() == band).all()
    assert (sh.bond_pattern([(i, i + 1) for i in range(8)], 3, n_atoms=9).toarray() == band).all()


def test_a_huge_hop_count_ends_at_the_connected_parts():
    positions = np.vstack([chain(4), chain(3) + 50])
    assert sh.receptive_field_pattern(positions, 1.3, 10**9).nnz == 4 * 4 + 3 * 3


@pytest.mark.parametrize(
    "form", [np.asarray, sparse.csr_array, torch.tensor, lambda m: torch.tensor(m).to_sparse()]
)
def test_a_threshold_keeps_the_blocks_with_a_large_entry(form):
    matrix = np.full((9, 9), 0.01)
    matrix[1, 8] = matrix[8, 1] = -0.5
    assert sh.threshold_pattern(form(matrix), 0.1).toarray().tolist() == [[1, 0, 1], [0, 1, 0], [1, 0, 1]]


def test_patterns_combine_by_union():
    pattern = sh.union_pattern(sh.bond_pattern([(0, 1)], n_atoms=4), sh.group_pattern([[1], [3]], 4))
    assert pattern.toarray().tolist() == [[1, 1, 0, 0], [1, 1, 0, 1], [0, 0, 1, 0], [0, 1, 0, 1]]


def test_charged_groups_are_the_residues_that_amber_charges():
    from pathlib import Path

    from openmm import NonbondedForce, app

    pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / "test.pdb"))
    model = app.Modeller(pdb.topology, pdb.positions)
    model.deleteWater()
    system = app.ForceField("amber14-all.xml", "amber14/tip3p.xml").createSystem(model.topology)
    (force,) = (force for force in system.getForces() if isinstance(force, NonbondedForce))
    charged = [
        residue.index
        for residue in model.topology.residues()
        if abs(sum(force.getParticleParameters(atom.index)[0]._value for atom in residue.atoms())) > 0.5
    ]
    atoms, groups = list(model.topology.atoms()), sh.charged_groups(model.topology)
    assert len(charged) > 10
    assert sorted(atoms[group[0]].residue.index for group in groups) == charged
    size, n = sum(map(len, groups)), len(atoms)
    assert sh.charged_group_pattern(model.topology).nnz == size * size + n - size


def test_mdtraj_and_openmm_topologies_give_the_same_patterns(data):
    import mdtraj
    from openmm import app

    path = str(data / "structures" / "chignolin_cln025.pdb")
    ours, theirs = app.PDBFile(path).topology, mdtraj.load_topology(path)
    assert (sh.bond_pattern(ours) != sh.bond_pattern(theirs)).nnz == 0
    assert sh.charged_groups(ours) == sh.charged_groups(theirs)
    assert len(sh.charged_groups(ours)) == 4  # both termini, Asp and Glu


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sh.cutoff_pattern(chain(3), -1.0), "positive"),
        (lambda: sh.cutoff_pattern(chain(3), float("nan")), "finite"),
        (lambda: sh.cutoff_pattern(chain(3).ravel(), 1.0), r"\(N, 3\)"),
        (lambda: sh.cutoff_pattern(chain(3), 1.0, np.zeros((3, 3))), "no volume"),
        (lambda: sh.receptive_field_pattern(chain(3), 1.0, 1.5), "whole number"),
        (lambda: sh.receptive_field_pattern(chain(3), 1.0, None), "whole number"),
        (lambda: sh.bond_pattern([(0, 7)], n_atoms=3), "atom 7"),
        (lambda: sh.bond_pattern([(0, 1)]), "n_atoms"),
        (lambda: sh.threshold_pattern(np.eye(4), 0.1), "3N"),
        (lambda: sh.union_pattern(np.eye(3), np.eye(4)), "3 atoms"),
        (lambda: sh.color(np.ones((2, 3))), "square"),
        (lambda: sh.color("pattern"), "matrix"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(sh.SparseHessError, match=message):
        call()
