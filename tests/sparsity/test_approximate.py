import pickle

import numpy as np
import pytest
from sparsity.toys import MessagePassing, chain, dense_hessian, error, flat, gradient_function, screened

import openmm_sparsehess as sh
from openmm_sparsehess.sparsity import as_approximation

pytestmark = pytest.mark.filterwarnings("error::openmm_sparsehess.errors.SparseHessWarning", "ignore:ColPack")
POSITIONS = chain(70)
X = flat(POSITIONS)


@pytest.fixture(scope="module")
def expected():
    return dense_hessian(screened, X)


@pytest.mark.parametrize("method", ["acyclic", "star"])
@pytest.mark.parametrize("radius", [2.0, 5.0, 10.0])
def test_the_error_estimate_is_near_the_true_error(expected, method, radius):
    hessian, stats = sh.sparse_hessian(screened, X, sh.cutoff_pattern(POSITIONS, radius), method)
    assert not stats.exact
    assert 0.5 < stats.error_estimate / error(hessian, expected) < 2


def test_the_label_survives_coloring_union_and_pickling():
    pattern = sh.union_pattern(sh.cutoff_pattern(POSITIONS, 40.0), sh.group_pattern([[0], [69]], 70))
    _, stats = sh.sparse_hessian(
        screened, X, None, pickle.loads(pickle.dumps(sh.color(pattern))), check=False
    )
    assert not stats.exact
    assert stats.error_estimate < 1e-12


def test_a_target_error_is_met_and_a_looser_one_costs_less(expected):
    counts = []
    for target in (1e-2, 1e-4, 1e-6):
        hessian, stats = sh.sparse_hessian(screened, X, sh.Approximation(target_error=target))
        assert target / 100 < error(hessian, expected) < target
        assert "radius" in stats.notes[0]
        counts.append(stats.n_hvps)
    assert counts[0] < counts[1] < counts[2] < len(X)


def test_a_target_error_works_for_a_black_box(expected):
    hessian, stats = sh.finite_difference_hessian(
        gradient_function(screened), X, sh.Approximation(target_error=1e-3)
    )
    assert error(hessian, expected) < 1e-3
    assert stats.n_hvps < len(X) / 2


def test_a_distant_coupling_that_the_samples_miss_still_meets_the_target():
    def energy(x):
        return screened(x) + (x[3:6] - x[-6:-3]).square().sum()

    recipe = sh.Approximation(target_error=1e-3)
    hessian, blind = sh.sparse_hessian(energy, X, recipe)
    assert error(hessian, dense_hessian(energy, X)) < 1e-3
    told = sh.Approximation(target_error=1e-3, include=sh.group_pattern([[1], [68]], 70))
    assert sh.sparse_hessian(energy, X, told)[1].n_hvps < len(X) / 2 < blind.n_hvps < 2.5 * len(X)


def test_a_target_below_the_noise_ends_with_a_warning():
    with pytest.warns(sh.SparseHessWarning, match="noise"):
        _, stats = sh.sparse_hessian(
            MessagePassing(POSITIONS).float(), X.float(), sh.Approximation(target_error=1e-12)
        )
    assert 1e-12 < stats.error_estimate < 1e-5
    assert stats.n_hvps < len(X) / 2


def test_a_target_error_sees_through_the_periodic_box():
    box = np.diag([63.0, 9, 9])
    model = MessagePassing(POSITIONS, box=box)
    hessian, stats = sh.sparse_hessian(model, X, sh.Approximation(target_error=1e-6, box=box))
    assert error(hessian, dense_hessian(model, X)) < 1e-6
    assert stats.n_hvps < len(X) / 4


def test_a_recipe_is_cut_down_to_unsorted_atoms():
    recipe = as_approximation(sh.bond_pattern([(0, 4)], n_atoms=5), 5, atoms=[4, 2, 0])
    assert recipe.pattern(chain(3)).toarray().tolist() == [[1, 0, 1], [0, 1, 0], [1, 0, 1]]


def test_fingerprints_tell_recipes_apart():
    recipes = [{"radius": 1}, {"radius": 2}, {"radius": 1, "hops": 2}, {"radius": 1, "include": np.eye(2)}]
    assert len({sh.Approximation(**recipe).fingerprint for recipe in recipes * 2}) == len(recipes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a radius"),
        ({"radius": 1.0, "target_error": 0.1}, "not both"),
        ({"target_error": 5}, "between 0 and 1"),
        ({"target_error": 0.1, "hops": 2}, "radius too"),
        ({"radius": -1}, "positive"),
    ],
)
def test_bad_recipes_are_explained(options, message):
    with pytest.raises(sh.SparseHessError, match=message):
        sh.Approximation(**options)
