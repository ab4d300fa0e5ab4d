"""Sparse Hessians by colouring, for any torch function or black box, in any consistent units.

The method is that of L. Thiede, A. Burger and A. Aspuru-Guzik, "Colour me shocked: Exact Molecular Hessians
from local MLIPs in O(N) time using sparse differentiation!" (2026).
"""

import warnings
from dataclasses import replace
from typing import Any

import torch

from ..errors import SparseHessError, SparseHessWarning
from ..stats import HessianStats, Progress, timed
from .approximation import Approximation
from .autograd import AutogradProducts, EnergyFunction
from .coloring import Coloring, color, require_method
from .differences import DifferenceProducts, GradientFunction
from .patterns import ApproximatePattern, as_pattern
from .probing import ErrorProbes, Recovered, probe_and_recover, probe_every_coordinate
from .products import as_point, dtype_name
from .target import meet_target

_NOISIEST = 0.05


def sparse_hessian(
    energy_fn: EnergyFunction,
    x: Any,
    pattern: Any,
    coloring: str | Coloring = "acyclic",
    create_graph: bool = False,
    *,
    check: bool = True,
    batch_size: int | None = None,
    memory_budget: float | None = None,
    progress: Progress | None = None,
) -> tuple[torch.Tensor, HessianStats]:
    """The Hessian of `energy_fn` at `x`: (3N,), as a sparse COO tensor of the same dtype and device.

    pattern: an N×N atom pattern or an `Approximation`; None with a `Coloring` or with "dense".
    create_graph: make the result differentiable with respect to `x` and the function's weights.
    check: spend a few probes on finding blocks outside the pattern, and wrong second derivatives.
    batch_size: HVPs per vmap call; 1 is a loop. By default the faster, within `memory_budget` bytes.
    """
    seconds: dict[str, float] = {}
    plan = _plan(as_point(x), pattern, coloring, seconds)
    with timed(seconds, "hvps"):
        products = AutogradProducts(energy_fn, x, create_graph, batch_size, memory_budget)
    probes, residual = ErrorProbes(products), None
    if check:
        with timed(seconds, "check"):
            residual = products.check(*probes.first(1))
    recovered, stats = _run(probes, plan, coloring, check, seconds, progress)
    with timed(seconds, "recovery"), torch.set_grad_enabled(create_graph):
        return recovered.matrix.to_torch(products.x.dtype), replace(stats, residual=residual)


def finite_difference_hessian(
    gradient_fn: GradientFunction,
    x: Any,
    pattern: Any,
    coloring: str | Coloring = "acyclic",
    *,
    step: float | None = None,
    client: Any = None,
    check: bool = True,
    progress: Progress | None = None,
) -> tuple[torch.Tensor, HessianStats]:
    """The Hessian behind `gradient_fn`, which maps numpy (3N,) to numpy (3N,), as a float64 COO tensor.

    step: of the central differences. By default a few trial calls fit it to the function's noise.
    client: a `dask.distributed.Client` to run the calls on.
    """
    seconds: dict[str, float] = {}
    plan = _plan(as_point(x), pattern, coloring, seconds)
    with timed(seconds, "hvps"):
        products = DifferenceProducts(gradient_fn, x, step, client)
    probes = ErrorProbes(products)
    recovered, stats = _run(probes, plan, coloring, check, seconds, progress)
    with timed(seconds, "check"):
        residual = probes.error(recovered, count=1) if check else None
        if stats.exact and residual is not None and residual > _NOISIEST:
            stats = replace(stats, exact=False, error_estimate=probes.error(recovered))
            warnings.warn(
                f"differences of the gradient disagree among themselves by {residual:.0%}: it is noisy, or "
                "not the gradient of an energy. Converge it more tightly, or change the step",
                SparseHessWarning,
                stacklevel=2,
            )
    notes = (*stats.notes, f"central differences with a step of {products.step:.2g}")
    with timed(seconds, "recovery"):
        return recovered.matrix.to_torch(torch.float64), replace(stats, residual=residual, notes=notes)


def _plan(
    x: torch.Tensor, pattern: Any, coloring: str | Coloring, seconds: dict[str, float]
) -> Coloring | Approximation | None:
    """What to probe: a colouring, a recipe whose radius is still to be found, or None for everything."""
    n = len(x) // 3
    if not isinstance(coloring, Coloring):
        require_method(coloring)
        if coloring == "dense":
            return None
    if isinstance(pattern, Approximation) and pattern.target_error is not None:
        if isinstance(coloring, Coloring):
            raise SparseHessError('a target error chooses its own pattern; pass coloring="acyclic" or "star"')
        return pattern
    with timed(seconds, "pattern"):
        if isinstance(pattern, Approximation):
            pattern = pattern.pattern(x.detach().cpu().double().numpy().reshape(n, 3))
        elif pattern is None and isinstance(coloring, Coloring):
            pattern = coloring.pattern
        elif pattern is None:
            raise SparseHessError('give a pattern, or coloring="dense" to probe every coordinate')
        pattern = as_pattern(pattern, n)
    with timed(seconds, "coloring"):
        colored = coloring.reuse(pattern) if isinstance(coloring, Coloring) else color(pattern, coloring)
    if colored is None:
        raise SparseHessError("the colouring was made for another pattern and does not fit; colour this one")
    return colored


def _run(
    probes: ErrorProbes,
    plan: Coloring | Approximation | None,
    coloring: str | Coloring,
    check: bool,
    seconds: dict[str, float],
    progress: Progress | None,
) -> tuple[Recovered, HessianStats]:
    products, notes = probes.products, []
    with torch.enable_grad():  # the products carry a graph only if one was asked for
        if isinstance(plan, Approximation):
            search = meet_target(probes, plan, str(coloring), seconds, progress)
            recovered, n_hvps, exact = search.recovered, search.n_hvps, search.radius is None
            chosen = "every block" if search.radius is None else f"a radius of {search.radius:.3g}"
            notes.append(f"the target error of {plan.target_error:g} needs {chosen}")
        elif plan is None:
            recovered = probe_every_coordinate(products, seconds, progress)
            n_hvps, exact = recovered.coloring.n_hvps, True
        else:
            recovered = probe_and_recover(products, plan, seconds, progress)
            n_hvps, exact = plan.n_hvps, not isinstance(plan.pattern, ApproximatePattern)
    with timed(seconds, "check"):
        if exact and check and isinstance(plan, Coloring) and probes.finds_missing_blocks(recovered):
            exact = False
            warnings.warn(
                f"the Hessian has blocks outside the pattern, so its relative error is about "
                f"{probes.error(recovered):.2g}. Raise the cutoff or the hops, or accept it as approximate",
                SparseHessWarning,
                stacklevel=3,
            )
        estimate = probes.error(recovered) if not exact or isinstance(plan, Approximation) else None
    method, dtype = recovered.coloring.method, dtype_name(products)
    return recovered, HessianStats(
        method, exact, n_hvps, seconds, dtype, error_estimate=estimate, notes=tuple(notes)
    )
