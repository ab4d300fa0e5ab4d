import numpy as np
import pytest
import torch
from sparsity.toys import MessagePassing, chain, dense_hessian, error, flat

import openmm_sparsehess as sh
from openmm_sparsehess.sparsity.autograd import AutogradProducts
from openmm_sparsehess.sparsity.products import multiply

pytestmark = pytest.mark.filterwarnings("error::openmm_sparsehess.errors.SparseHessWarning", "ignore:ColPack")
POSITIONS = chain(16)
X, MODEL, PATTERN = flat(POSITIONS), MessagePassing(POSITIONS), sh.receptive_field_pattern(POSITIONS, 1.3, 1)


@pytest.mark.parametrize("method", ["acyclic", "star", "dense"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
@pytest.mark.parametrize(("hops", "box"), [(1, None), (2, None), (1, np.diag([14.4, 1.1, 9]))])
def test_the_hessian_is_that_of_dense_autograd(method, dtype, tolerance, hops, box, device):
    model = MessagePassing(POSITIONS, 1.3, hops, box)
    expected = dense_hessian(model, X)
    pattern = sh.receptive_field_pattern(POSITIONS, 1.3, hops, box)
    hessian, stats = sh.sparse_hessian(model.to(device, dtype), X.to(device, dtype), pattern, method)
    assert error(hessian, expected) < tolerance
    assert (hessian.is_sparse, hessian.dtype, hessian.device.type) == (True, dtype, device)
    assert not hessian.requires_grad
    assert (stats.exact, stats.error_estimate, f"torch.{stats.dtype}") == (True, None, str(dtype))
    assert stats.n_hvps == sh.color(pattern, method).n_hvps


def test_no_tensor_is_made_on_the_default_device():
    expected = dense_hessian(MODEL, X)
    with torch.device("meta"):
        hessian, _ = sh.sparse_hessian(MODEL, X, PATTERN)
    assert error(hessian, expected) < 1e-12


def test_a_coloring_is_reusable_and_progress_is_reported():
    coloring, calls = sh.color(PATTERN), []
    hessian, _ = sh.sparse_hessian(MODEL, X, None, coloring, progress=lambda *call: calls.append(call))
    assert error(hessian, dense_hessian(MODEL, X)) < 1e-12
    assert calls == [("probing", k + 1, coloring.n_hvps) for k in range(coloring.n_hvps)]
    with pytest.raises(sh.SparseHessError, match="another pattern"):
        sh.sparse_hessian(MODEL, X, np.ones((16, 16)), coloring)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_callers_grad_mode_does_not_matter(mode):
    with mode():
        hessian, _ = sh.sparse_hessian(MODEL, X + 0, PATTERN)
    assert error(hessian, dense_hessian(MODEL, X)) < 1e-12


class NumpyCube(torch.autograd.Function):
    """x³ with two derivatives and, like a custom kernel, no vmap rule."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, outer):
        return outer * NumpySlope.apply(*ctx.saved_tensors)


class NumpySlope(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return 3 * x**2

    @staticmethod
    def backward(ctx, outer):
        return torch.from_numpy(6 * ctx.saved_tensors[0].detach().numpy() * outer.numpy())


@pytest.mark.parametrize("batch_size", [None, 1, 5])
def test_an_operator_with_no_vmap_rule_gives_the_same_answer(batch_size):
    hessian, _ = sh.sparse_hessian(
        lambda x: MODEL(x) + NumpyCube.apply(x).sum(), X, PATTERN, batch_size=batch_size
    )
    assert error(hessian, dense_hessian(MODEL, X) + torch.diag(6 * X)) < 1e-12


def with_backward_hook(hook):
    """MODEL, with `hook` applied to each product on its way out."""

    def energy(x):
        x.register_hook(hook)
        return MODEL(x)

    return energy


def is_batched(tensor):
    return torch._C._functorch.is_batchedtensor(tensor)


def test_a_batching_rule_that_is_wrong_is_not_used():
    energy = with_backward_hook(lambda product: 2 * product if is_batched(product) else product)
    assert error(sh.sparse_hessian(energy, X, None, "dense")[0], dense_hessian(MODEL, X)) < 1e-12


def test_products_that_are_slightly_asymmetric_do_not_blame_the_pattern():
    energy = with_backward_hook(lambda product: product * (1 + 1e-8 * torch.arange(48.0).double().sin()))
    assert sh.sparse_hessian(energy, X, PATTERN)[1].exact


def test_a_coupling_near_rounding_does_not_blame_the_pattern():
    assert sh.sparse_hessian(lambda x: MODEL(x) + 1e-12 * x[0] * x[-1], X, PATTERN)[1].exact


@pytest.mark.parametrize("slow", ["vmap", "loop"])
def test_the_faster_of_vmap_and_the_loop_is_kept(slow, monkeypatch):
    clock = [0.0]

    def spend(product):
        clock[0] += 1000.0 if is_batched(product) == (slow == "vmap") else 1.0

    monkeypatch.setattr("openmm_sparsehess.sparsity.autograd.perf_counter", lambda: clock[0])
    products = AutogradProducts(with_backward_hook(spend), X)
    multiply(products, np.eye(48), 48)
    assert (products.batch_size == 1) == (slow == "vmap")


def test_batches_shrink_with_the_memory_budget():
    sizes = [AutogradProducts(MODEL, X, memory_budget=budget).batch_size for budget in (1e9, 5e4, 1e3)]
    assert sizes[0] > sizes[1] > sizes[2] == 1


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("earlier_calls", [0, 4])
def test_torchscript_gives_the_same_answer_on_every_call(earlier_calls):
    scripted, expected = torch.jit.script(MessagePassing(POSITIONS)), dense_hessian(MODEL, X)
    for _ in range(earlier_calls):  # these make it re-optimise
        scripted(X.clone().requires_grad_()).backward()
    for _ in range(3):
        assert error(sh.sparse_hessian(scripted, X, PATTERN)[0], expected) < 1e-12


def test_a_compiled_model_gives_the_same_answer():
    compiled = torch.compile(MODEL, backend="aot_eager")
    compiled(X.clone().requires_grad_()).backward()
    assert error(sh.sparse_hessian(compiled, X, PATTERN)[0], dense_hessian(MODEL, X)) < 1e-12


def test_a_model_that_computes_in_float32_is_reported_so():
    single = MessagePassing(POSITIONS).float()
    hessian, stats = sh.sparse_hessian(lambda x: single(x.float()).double(), X, PATTERN)
    assert (stats.dtype, stats.exact) == ("float32", True)
    assert error(hessian, dense_hessian(MODEL, X)) < 1e-5


@pytest.mark.parametrize("method", ["acyclic", "star"])
@pytest.mark.parametrize("pattern", [PATTERN, np.eye(16)], ids=["a hop short", "diagonal"])
def test_a_pattern_that_is_too_small_is_noticed(method, pattern):
    model = MessagePassing(POSITIONS, hops=2)
    with pytest.warns(sh.SparseHessWarning, match="outside the pattern"):
        hessian, stats = sh.sparse_hessian(model, X, pattern, method)
    assert not stats.exact
    assert stats.error_estimate == pytest.approx(error(hessian, dense_hessian(model, X)), rel=0.5)


class FirstDerivativeOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = torch.cos(x)
        return torch.sin(x)

    @staticmethod
    def backward(ctx, outer):
        return outer * ctx.slope


@pytest.mark.parametrize(
    "energy",
    [
        lambda x: FirstDerivativeOnly.apply(x).sum(),
        lambda x: MODEL(x) + FirstDerivativeOnly.apply(x).sum(),
        lambda x: MODEL(x) + (x.detach().sin() * x).sum(),
        lambda x: MODEL(x.detach()),
        lambda x: torch.cdist(x.reshape(-1, 3), x.reshape(-1, 3) + 1).sum(),
    ],
    ids=["zero", "partial", "half detached", "detached", "not implemented"],
)
def test_wrong_second_derivatives_are_refused(energy):
    with pytest.raises(sh.SparseHessError, match="finite_difference_hessian"):
        sh.sparse_hessian(energy, X, PATTERN)


def test_a_linear_energy_has_a_zero_hessian():
    hessian, stats = sh.sparse_hessian(lambda x: 2 * x.sum(), X, PATTERN)
    assert stats.exact
    assert not hessian.to_dense().any()


def test_kinks_in_the_second_derivative_raise_no_false_alarm():
    weights = torch.tensor(np.random.default_rng(0).normal(size=(2000, 48)), dtype=torch.float32)

    def energy(x):
        return torch.celu(weights @ (x - X.float() + 0.01), 0.1).sum()

    hessian, stats = sh.sparse_hessian(energy, X.float(), None, "dense")
    assert stats.residual > 1e-3  # differences do converge slowly here
    assert error(hessian, dense_hessian(energy, X.float())) < 1e-5


def test_nan_names_the_atom():
    with pytest.raises(sh.SparseHessError, match="not finite at atom 5;"):
        sh.sparse_hessian(lambda x: MODEL(x) + (x[15:18] - X[15:18]).square().sum().sqrt(), X, PATTERN)


def test_a_job_that_cannot_fit_is_refused_before_probing(monkeypatch):
    monkeypatch.setenv("SPARSEHESS_MEMORY_GB", "1")
    with pytest.raises(sh.TooLargeError, match="20000 atoms"):
        sh.sparse_hessian(lambda x: x.square().sum(), torch.arange(60_000.0), None, "dense", check=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((MODEL, X.reshape(-1, 3), PATTERN), "flat"),
        ((MODEL, X.long(), PATTERN), "float32 or float64"),
        ((MODEL, X / 0, PATTERN), "atom 0"),
        ((MODEL, X, np.eye(48)), "one row for each atom"),
        ((MODEL, X, None), "give a pattern"),
        ((MODEL, X, PATTERN, "rainbow"), "acyclic"),
        ((torch.sin, X, PATTERN), "one number"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(sh.SparseHessError, match=message):
        sh.sparse_hessian(*arguments)
