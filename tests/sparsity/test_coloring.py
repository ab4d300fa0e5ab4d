import pickle
import sys

import numpy as np
import pytest
import torch
from scipy import sparse

import openmm_sparsehess as sh
from openmm_sparsehess.sparsity import coloring as coloring_module
from openmm_sparsehess.sparsity import colpack_available

needs_colpack = pytest.mark.skipif(not colpack_available(), reason="ColPack is not installed")
pytestmark = pytest.mark.filterwarnings("ignore:ColPack is missing")
METHODS = ["acyclic", "star", "distance-2", "dense"]


def band(n, width):
    return np.abs(np.subtract.outer(range(n), range(n))) <= width


def random_matrix(pattern, seed=0):
    """A symmetric matrix with no zero in the pattern's blocks, which are not symmetric themselves."""
    mask = sparse.kron(sparse.csr_array(pattern), np.ones((3, 3)), format="csr")
    mask.data = mask.data * np.random.default_rng(seed).uniform(1, 2, mask.nnz)
    return mask + mask.T


def assert_recovers(pattern, coloring, device="cpu"):
    matrix = random_matrix(pattern)
    hessian = coloring.recover(torch.tensor(matrix @ coloring.seeds(), device=device))
    assert hessian.device.type == device
    # The tensor claims to be coalesced, so its indices must be sorted and distinct.
    assert (np.diff(np.ravel_multi_index(tuple(hessian.indices().cpu().numpy()), hessian.shape)) > 0).all()
    assert np.abs((sh.to_bsr(hessian) - matrix).data).max(initial=0) < 1e-10


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(40))
def test_random_patterns_round_trip(method, seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 25, rng.integers(1, 4))  # disconnected parts, shuffled together
    pattern = sparse.block_diag([rng.random((n, n)) < rng.random() ** 3 for n in sizes]).toarray()
    order = rng.permutation(len(pattern))
    pattern = (pattern | pattern.T)[order][:, order]
    assert_recovers(pattern, sh.color(pattern, method))


SPECIAL = {
    "empty": np.zeros((5, 5), bool),
    "one atom": np.ones((1, 1), bool),
    "diagonal": np.eye(6, dtype=bool),
    "dense": np.ones((7, 7), bool),
    "disconnected": np.kron(np.eye(3), np.ones((3, 3))) > 0,
    "no diagonal": band(8, 2) & ~np.eye(8, dtype=bool),
    "arrow": np.add.outer(np.arange(9) == 4, np.arange(9) == 4),
    "ring": band(10, 1) | ~band(10, 8),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("pattern", SPECIAL.values(), ids=SPECIAL)
def test_special_patterns_round_trip(method, pattern, device):
    assert_recovers(pattern, sh.color(pattern, method), device)


@pytest.mark.parametrize("method", METHODS)
def test_no_atoms_need_no_probes(method):
    coloring = sh.color(np.zeros((0, 0), bool), method)
    assert coloring.n_hvps == 0
    assert coloring.recover(np.zeros((0, 0))).shape == (0, 0)


@needs_colpack
@pytest.mark.parametrize("width", [1, 3, 8])
def test_a_band_needs_the_known_number_of_colors(width):
    pattern = band(80, width)
    assert sh.color(pattern, "acyclic").n_colors == width + 1
    assert sh.color(pattern, "star").n_colors == 2 * width + 1


@needs_colpack
@pytest.mark.parametrize(
    ("name", "hops", "star", "acyclic"),
    [
        ("abeta40_0105", 1, 537, 369),
        ("abeta40_0105", 2, 1257, 876),
        ("abeta40_0894", 1, 294, 177),
        ("abeta40_0894", 2, 591, 318),
        ("water_0047", 1, 375, 306),
        ("water_0237", 1, 918, 420),
        ("water_0964", 1, 1171, 498),
    ],
)
def test_hvp_counts_are_within_three_percent_of_the_papers(data, name, hops, star, acyclic):
    positions = np.loadtxt(data / "structures" / f"{name}.xyz", skiprows=2, usecols=(1, 2, 3))
    pattern = sh.receptive_field_pattern(positions, 5.0, hops)
    for method, published in (("acyclic", acyclic), ("star", star)):
        coloring = sh.color(pattern, method)
        assert coloring.n_hvps <= 1.03 * published
        assert_recovers(pattern, coloring)


@needs_colpack
def test_several_orderings_keep_the_best():
    pattern = np.random.default_rng(3).random((120, 120)) < 0.05
    counts = [sh.color(pattern, "star", orderings=[name]).n_colors for name in coloring_module.ORDERINGS]
    assert (
        sh.color(pattern, "star", orderings=coloring_module.ORDERINGS).n_colors == min(counts) < max(counts)
    )


@needs_colpack
def test_substitution_along_a_very_long_tree_loses_no_single_precision():
    pattern = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(30_000, 30_000))
    matrix, coloring = random_matrix(pattern), sh.color(pattern)
    matrix.data = np.round(matrix.data * 2**18) / 2**18  # so that H·S is exact in float32
    hessian = coloring.recover(torch.tensor(matrix @ coloring.seeds(), dtype=torch.float32))
    assert coloring.n_colors == 2
    assert abs(sh.to_bsr(hessian) - matrix).max() < 1e-9


def test_without_colpack_a_greedy_coloring_serves_with_a_hint(monkeypatch):
    monkeypatch.setitem(sys.modules, "openmm_sparsehess._colpack", None)
    with pytest.warns(sh.SparseHessWarning, match="libcolpack-dev"):
        coloring = sh.color(band(30, 2))
    assert (coloring.method, coloring.n_colors, colpack_available()) == ("distance-2", 5, False)
    assert_recovers(band(30, 2), coloring)


@pytest.mark.parametrize("method", ["acyclic", "star"])
def test_gradcheck_passes_through_the_recovery(method):
    coloring = sh.color(band(7, 1), method)
    compressed = torch.tensor(np.random.default_rng(0).normal(size=(21, coloring.n_hvps)), requires_grad=True)
    assert torch.autograd.gradcheck(lambda y: coloring.recover(y).to_dense(), compressed)


def test_a_coloring_is_reused_only_while_it_is_valid():
    coloring = pickle.loads(pickle.dumps(sh.color(band(20, 2))))
    assert coloring.reuse(band(20, 2)) is coloring
    assert_recovers(band(20, 1), coloring.reuse(band(20, 1)))
    assert coloring.reuse(band(20, 6)) is None
    assert coloring.reuse(band(21, 2)) is None


@pytest.mark.parametrize(
    ("pattern", "colors", "method"),
    [
        (band(2, 1), [0, 0], "acyclic"),
        (band(4, 1) | ~band(4, 2), [0, 1, 0, 1], "acyclic"),
        (band(4, 1), [0, 1, 0, 1], "star"),
    ],
    ids=["neighbours alike", "two-coloured cycle", "two-coloured path"],
)
def test_invalid_colors_are_refused(pattern, colors, method):
    coloring = sh.Coloring(sparse.csr_array(pattern), np.array(colors), method)
    with pytest.raises(sh.SparseHessError, match=f"no {method} colouring"):
        coloring.recover(np.zeros((3 * len(colors), coloring.n_hvps)))


def test_unknown_names_never_reach_colpack():
    with pytest.raises(sh.SparseHessError, match="acyclic, star"):
        sh.color(band(5, 1), "stars")
    with pytest.raises(sh.SparseHessError, match="SMALLEST_LAST"):
        sh.color(band(5, 1), orderings=["BEST"])


@needs_colpack
def test_stretched_chignolin_at_17_angstrom_needs_the_papers_count(data):
    structure = sh.read_structure(data / "structures" / "chignolin_stretched.pdb")
    assert sh.color(sh.cutoff_pattern(structure.positions, 1.7)).n_hvps <= 1.03 * 270
