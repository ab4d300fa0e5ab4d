"""Compressed Hessians H·S without recovery: labels from a black box, and a loss to train a model on them."""

from typing import Any

import numpy as np
import torch

from ..errors import SparseHessError
from ..stats import Progress
from .autograd import AutogradProducts, EnergyFunction
from .coloring import Coloring
from .differences import DifferenceProducts, GradientFunction
from .products import as_directions, as_point, multiply


def hessian_products(
    energy_fn: EnergyFunction,
    x: Any,
    seeds: Any,
    create_graph: bool = False,
    *,
    batch_size: int | None = None,
) -> torch.Tensor:
    """H·S by autograd: (3N, k). seeds: a `Coloring`, or any (3N, k) matrix S."""
    columns = _seed_matrix(seeds, x)
    products = AutogradProducts(energy_fn, x, create_graph, batch_size)
    return multiply(products, columns.T, columns.shape[1])


def finite_difference_products(
    gradient_fn: GradientFunction,
    x: Any,
    seeds: Any,
    *,
    step: float | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> torch.Tensor:
    """H·S of a black box, from two calls per column: (3N, k), float64."""
    columns = _seed_matrix(seeds, x)
    return multiply(DifferenceProducts(gradient_fn, x, step, client), columns.T, columns.shape[1], progress)


def compressed_hessian_loss(
    energy_fn: EnergyFunction, x: Any, seeds: Any, target: Any, *, batch_size: int | None = None
) -> torch.Tensor:
    """The mean square of H·S - `target`, differentiable with respect to the weights behind `energy_fn`.

    With a colouring of the model's pattern, H·S determines H, so nothing is lost by not recovering it.
    """
    predicted = hessian_products(energy_fn, x, seeds, create_graph=True, batch_size=batch_size)
    target = torch.as_tensor(target, dtype=predicted.dtype, device=predicted.device)
    if target.shape != predicted.shape:
        raise SparseHessError(
            f"the target has shape {tuple(target.shape)}, but H·S has {tuple(predicted.shape)}; "
            "compute it with the same seeds"
        )
    return (predicted - target).square().mean()


def _seed_matrix(seeds: Any, x: Any) -> np.ndarray:
    return as_directions(seeds.seeds() if isinstance(seeds, Coloring) else seeds, len(as_point(x)))
