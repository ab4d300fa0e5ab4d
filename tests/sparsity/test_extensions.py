"""Differentiable Hessians, the compressed loss, batches of molecules and third derivatives."""

import numpy as np
import pytest
import torch
from sparsity.toys import MessagePassing, chain, dense_hessian, error, flat, gradient_function, screened
from torch.func import functional_call, jacrev

import openmm_sparsehess as sh

pytestmark = pytest.mark.filterwarnings("error::openmm_sparsehess.errors.SparseHessWarning", "ignore:ColPack")
POSITIONS = chain(8)
X, MODEL, PATTERN = flat(POSITIONS), MessagePassing(POSITIONS), sh.receptive_field_pattern(POSITIONS, 1.3, 1)


def with_weights(weights):
    return lambda x: functional_call(MODEL, {"weights": weights}, (x,))


@pytest.mark.parametrize("method", ["acyclic", "star", "dense"])
@pytest.mark.parametrize("batch_size", [1, 8])
def test_gradcheck_passes_for_positions_and_weights(method, batch_size):
    def hessian(x, weights):
        sparse, _ = sh.sparse_hessian(with_weights(weights), x, PATTERN, method, True, batch_size=batch_size)
        return sparse.to_dense()

    inputs = X.clone().requires_grad_(), MODEL.weights.detach().clone().requires_grad_()
    assert torch.autograd.gradcheck(hessian, inputs, fast_mode=True)


def test_the_loss_and_its_gradient_are_those_of_the_dense_hessian():
    seeds = torch.tensor(sh.color(PATTERN).seeds())
    target = torch.tensor(np.random.default_rng(0).normal(size=seeds.shape))
    loss = sh.compressed_hessian_loss(MODEL, X, sh.color(PATTERN), target)
    dense = torch.autograd.functional.hessian(MODEL, X, create_graph=True)
    expected = (dense @ seeds - target).square().mean()
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(*(torch.autograd.grad(value, MODEL.weights) for value in (loss, expected)))
    with pytest.raises(sh.SparseHessError, match="same seeds"):
        sh.compressed_hessian_loss(MODEL, X, seeds, target[:, :1])


def test_training_on_compressed_labels_finds_the_teachers_weights():
    coloring = sh.color(PATTERN)
    labels = sh.finite_difference_products(gradient_function(MODEL), X, coloring)
    weights = (1.1 * MODEL.weights.detach()).requires_grad_()
    optimizer = torch.optim.LBFGS(
        [weights], max_iter=40, line_search_fn="strong_wolfe", tolerance_change=1e-14
    )

    def closure():
        optimizer.zero_grad()
        loss = sh.compressed_hessian_loss(with_weights(weights), X, coloring, labels)
        loss.backward()
        return loss

    optimizer.step(closure)
    torch.testing.assert_close(weights, MODEL.weights, rtol=1e-4, atol=0)


SIZES = [3, 6, 1, 6, 2]


def molecule_energies(x):
    return torch.stack([screened(part) for part in x.split([3 * size for size in SIZES])])


def test_a_batch_costs_only_the_probes_of_its_largest_molecule(device):
    parts, calls = [flat(chain(size, seed)) for seed, size in enumerate(SIZES)], []
    x = torch.cat(parts).to(device)
    hessians, stats = sh.batched_hessians(
        molecule_energies, x, SIZES, progress=lambda *call: calls.append(call)
    )
    assert stats.n_hvps == len(calls) == 18
    for hessian, part in zip(hessians, parts, strict=True):
        torch.testing.assert_close(hessian.cpu(), dense_hessian(screened, part))


def test_batched_hessians_are_differentiable():
    x = flat(chain(18)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: tuple(sh.batched_hessians(molecule_energies, x, SIZES, True)[0]), x, fast_mode=True
    )


def test_molecules_that_interact_or_do_not_add_up_are_refused():
    with pytest.raises(sh.HessianCheckError, match="declared independent"):
        sh.batched_hessians(screened, flat(chain(18)), SIZES)
    with pytest.raises(sh.SparseHessError, match="18 atoms, but x has 8"):
        sh.batched_hessians(screened, X, SIZES)


@pytest.fixture(scope="module")
def third():
    return jacrev(jacrev(jacrev(MODEL)))(X).detach()


def test_third_derivatives_match_dense_autograd(third, device):
    tensor, stats = sh.sparse_third_derivatives(MessagePassing(POSITIONS).to(device), X.to(device), PATTERN)
    assert error(tensor, third) < 1e-12
    assert stats.exact
    assert tensor.values().numel() < third.numel() / 3


def test_the_probe_count_of_third_derivatives_stops_growing():
    counts = set()
    for positions in (chain(12), chain(60)):
        pattern = sh.receptive_field_pattern(positions, 1.3, 1)
        counts.add(sh.sparse_third_derivatives(MessagePassing(positions), flat(positions), pattern)[1].n_hvps)
    assert counts == {9 * 15}  # five colours make fifteen pairs


def test_third_derivatives_outside_the_pattern_are_noticed():
    with pytest.warns(sh.SparseHessWarning, match="outside the pattern"):
        _, stats = sh.sparse_third_derivatives(MessagePassing(POSITIONS, hops=2), X, PATTERN)
    assert not stats.exact


def test_a_quadratic_has_no_third_derivatives():
    assert not sh.sparse_third_derivatives(lambda x: x.square().sum(), X, PATTERN)[0].values().any()


def test_cubic_constants_are_the_dense_tensor_along_the_modes(third):
    rng = np.random.default_rng(0)
    modes, masses = rng.normal(size=(5, 8, 3)), rng.uniform(1, 16, 8)
    moves = (modes / np.sqrt(masses)[:, None]).reshape(5, -1)
    expected = np.einsum("ijk,ai,bj,ck->abc", third.numpy(), moves, moves, moves, optimize=True)
    np.testing.assert_allclose(sh.cubic_force_constants(MODEL, X, modes, masses), expected, atol=1e-12)


def test_the_cubic_constant_of_a_morse_bond_has_its_closed_form():
    depth, width, masses = 2.0, 1.5, np.array([1.0, 19.0])
    reduced = masses.prod() / masses.sum()
    stretch = np.sqrt(reduced / masses)[:, None] * [[-1, 0, 0], [1, 0, 0]]

    def morse(x):
        return depth * (1 - torch.exp(-width * ((x[3:] - x[:3]).norm() - 1))) ** 2

    constants = sh.cubic_force_constants(morse, [0.0, 0, 0, 1, 0, 0], stretch[None], masses)
    assert constants.item() == pytest.approx(-6 * depth * width**3 / reduced**1.5, rel=1e-12)
