"""L-BFGS (Nocedal, 1980) in one chart, with one factorised Hessian as its first guess of the inverse."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .chart import Chart
from .landscape import Landscape, Point
from .metric import Metric

_LARGEST_TURN = 1.0  # radians; beyond it the chart bends too far, and the Hessian is stale
_STEP_TURN = 0.35
_STEP_LENGTH = 0.1  # nm, for any coordinate
_MEMORY = 60
_ARMIJO = 1e-4
_TRIALS = 12
_LARGEST_JUMP = 1.0  # kJ/mol; a cutoff or rounding makes the energy jump by less


@dataclass(frozen=True)
class _Place:
    """A point with its coordinates and gradient in the chart."""

    point: Point
    coordinates: np.ndarray
    gradient: np.ndarray


def descend(landscape: Landscape, center: Point, chart: Chart, metric: Metric) -> Iterator[Point]:
    """Yield ever lower points, until one leaves the chart or no lower one is found."""
    here = _Place(center, np.zeros_like(center.gradient), center.gradient)
    memory: list[tuple[np.ndarray, np.ndarray, np.ndarray, float]] = []
    solved, scale = metric.solve(here.gradient), 1.0
    while chart.turn(here.coordinates) < _LARGEST_TURN:
        direction = -_inverse_hessian_product(here.gradient, solved, memory, scale)
        there = _line_search(landscape, center, chart, here, direction)
        if there is None:
            return
        yield there.point
        step, change = there.coordinates - here.coordinates, there.gradient - here.gradient
        solved, before = metric.solve(there.gradient), solved
        curvature = float(step @ change)
        if curvature > -1e-3 * (step @ here.gradient):
            memory = [*memory[1 - _MEMORY :], (step, change, solved - before, curvature)]
            scale = float(np.clip(curvature / (change @ (solved - before)), 0.1, 10.0))
        else:  # the surface is concave along this step, so be bolder
            scale *= 2
        here = there


def _inverse_hessian_product(
    gradient: np.ndarray,
    solved: np.ndarray,
    memory: list[tuple[np.ndarray, np.ndarray, np.ndarray, float]],
    scale: float,
) -> np.ndarray:
    """The two-loop recursion. Carrying the metric's image of each vector along saves a second solve."""
    weights = []
    for step, change, solved_change, curvature in reversed(memory):
        weights.append(step @ gradient / curvature)
        gradient, solved = gradient - weights[-1] * change, solved - weights[-1] * solved_change
    product = scale * solved
    for (step, change, _, curvature), weight in zip(memory, reversed(weights), strict=True):
        product += (weight - change @ product / curvature) * step
    return product


def _line_search(
    landscape: Landscape, center: Point, chart: Chart, here: _Place, direction: np.ndarray
) -> _Place | None:
    """Backtracking. Where rounding hides the fall in energy, the forces at both ends measure it."""
    slope = float(here.gradient @ direction)
    if not slope < 0:
        return None
    length = 1 / max(1.0, chart.turn(direction) / _STEP_TURN, np.abs(direction).max() / _STEP_LENGTH)
    for trial in range(_TRIALS):
        coordinates = here.coordinates + length * direction
        displacement, sweeps = chart.displace(coordinates)
        point = landscape.try_point(center, displacement)
        if point is None:
            length *= 0.25
            continue
        there = _Place(point, coordinates, chart.pull_back(point.gradient, sweeps))
        rise, predicted = point.energy - here.point.energy, length * slope
        by_forces = 0.5 * (predicted + length * (there.gradient @ direction))
        downhill = by_forces <= _ARMIJO * predicted
        if downhill and trial >= 2 and -20 * predicted < rise < _LARGEST_JUMP:
            landscape.noise = max(landscape.noise, 2 * rise)  # no smooth function does that
        if rise <= _ARMIJO * predicted or (downhill and rise <= landscape.noise):
            return there
        if abs(rise) <= landscape.noise:
            rise = by_forces
        length *= float(np.clip(-0.5 * predicted / (rise - predicted), 0.1, 0.5))
    return None
