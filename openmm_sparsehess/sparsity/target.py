"""Choosing the radius of an approximate pattern so that the Hessian meets a target error."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..errors import SparseHessWarning
from ..stats import Progress, timed
from .approximation import Approximation
from .coloring import color
from .probing import ErrorProbes, Recovered, probe_and_recover, probe_every_coordinate
from .products import Products, length_scale, multiply_numpy

_SAMPLED_ATOMS = 12
_ALIASING = 3.0  # a dropped block is not only lost: it also lands in the cell of a kept one
_MARGIN = 1.5  # aim below the target, since a second pass costs far more than a wider first one
_LEAST_GROWTH = 1.15


@dataclass(frozen=True)
class Search:
    recovered: Recovered
    radius: float | None
    """None if the target needs every block."""
    n_hvps: int
    """Of the samples and all passes."""


def meet_target(
    probes: ErrorProbes,
    recipe: Approximation,
    method: str,
    seconds: dict[str, float],
    progress: Progress | None,
) -> Search:
    """Predict a radius from a few exact columns, and widen it until the estimated error is on target."""
    products, target = probes.products, recipe.target_error
    assert target is not None
    positions = products.positions
    with timed(seconds, "hvps"):
        distances, dropped, n_hvps = _sample_decay(products, recipe)
    radius, aliasing = 1.5 * length_scale(positions), _ALIASING
    while True:
        too_large = distances[aliasing * _MARGIN * dropped > target]
        radius = max(radius, 1.001 * too_large.max(initial=0.0))
        if radius >= distances[-1]:
            recovered = probe_every_coordinate(products, seconds, progress)
        else:
            with timed(seconds, "pattern"):
                pattern = recipe.pattern(positions, radius)
            with timed(seconds, "coloring"):
                coloring = color(pattern, method)
            recovered = probe_and_recover(products, coloring, seconds, progress)
        n_hvps += recovered.coloring.n_hvps
        search = Search(recovered, None if radius >= distances[-1] else float(radius), n_hvps)
        with timed(seconds, "check"):
            if (error := probes.error(recovered)) <= target:
                return search
            if search.radius is None or error <= 2 * probes.floor(recovered):
                warnings.warn(
                    f"the target error {target:g} is below the model's own noise; the error is about "
                    f"{error:.2g}. Use float64, or converge the forces more tightly",
                    SparseHessWarning,
                    stacklevel=4,
                )
                return search
        if predicted := dropped[np.searchsorted(distances, radius)]:
            aliasing = error / predicted
        radius *= _LEAST_GROWTH


def _sample_decay(products: Products, recipe: Approximation) -> tuple[np.ndarray, np.ndarray, int]:
    """Ascending distances, the relative norm of the blocks from each on, and the HVPs spent to learn it."""
    positions = products.positions
    n = len(positions)
    rng = np.random.default_rng(0)
    atoms = rng.choice(n, min(n, _SAMPLED_ATOMS), replace=False)
    # One random direction for each atom measures the size of its blocks at a third of their cost.
    moves = rng.normal(size=(len(atoms), 3))
    directions = np.zeros((len(atoms), n, 3))
    directions[np.arange(len(atoms)), atoms] = moves / np.linalg.norm(moves, axis=1, keepdims=True)
    columns = multiply_numpy(products, directions.reshape(len(atoms), -1).T)
    squares = np.square(columns.T).reshape(len(atoms), n, 3).sum(axis=2)
    total = squares.sum() or 1.0
    squares[recipe.pattern(positions)[atoms].toarray()] = 0.0
    vectors = positions - positions[atoms, None]
    if recipe.box is not None:
        vectors -= np.round(vectors @ np.linalg.inv(recipe.box)) @ recipe.box
    distances = np.linalg.norm(vectors, axis=2).ravel()
    order = np.argsort(distances)
    return distances[order], np.sqrt(np.cumsum(squares.ravel()[order][::-1])[::-1] / total), len(atoms)
