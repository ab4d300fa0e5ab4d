"""The outer loop: a Hessian, a descent with it, and so on until a check finds no imaginary mode."""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from ..hessian import Hessian
from ..modes import rigid_body_basis
from .bonds import collapsed_pairs, covalent_bonds, name_pairs
from .chart import Chart
from .descent import descend
from .landscape import Landscape, Point
from .metric import Metric, positive_factor, with_rods
from .result import Iterate, Status
from .saddles import imaginary_direction, imaginary_direction_from_forces, leave_saddle

_STEPS_PER_HESSIAN = 30
_SHIFT_PER_FORCE = 10.0  # nm⁻¹; the shift fades with the force, which leaves Newton's method at the end
_SMALLEST_SHIFT = 0.1  # kJ/mol/nm²
_FINAL_FORCE = 1.0  # kJ/mol/nm
_HORIZON = 6  # steps over which a trend is judged
_IDLE_CYCLES = 4
_MOST_SADDLES = 30


class Stop(Exception):
    """Ends a run."""

    def __init__(self, status: Status, message: str) -> None:
        self.status, self.message = status, message


class Newton:
    """One run. `best` and `history` are valid whenever it is interrupted."""

    def __init__(
        self,
        landscape: Landscape,
        tolerance: float,
        max_iterations: int,
        progress: Callable[[Iterate], None] | None,
    ) -> None:
        self.started = perf_counter()
        self.landscape, self.tolerance = landscape, tolerance
        self.max_iterations, self.progress = max_iterations, progress
        self.point = self.best = landscape.start()
        self.history: list[Iterate] = []
        self.hessian: Hessian | None = None
        self._metric: Metric | None = None
        self._shift = 0.0

    def run(self) -> None:
        """Returns at a minimum, and raises `Stop` anywhere else."""
        self._record(self.point)
        polished = False
        for _ in range(_MOST_SADDLES):
            self._reach_tolerance()
            self.best = self.point
            direction = self._check()
            if direction is None:
                return
            lower = leave_saddle(self.landscape, self.point, self._chart(), direction)
            if lower is not None:
                self._record(lower)
            elif polished:
                break
            # The remaining force can make a free motion, such as a lone molecule's rotation, look imaginary.
            polished = lower is None
            self._cycle(beyond_tolerance=True)
        raise Stop(
            "saddle",
            "the forces are within the tolerance, but a mode is imaginary and following it leads to no "
            "minimum; the energy may be flat or not smooth along it, so look at that mode",
        )

    def _reach_tolerance(self) -> None:
        idle, smallest = 0, self.point.rms_force
        while self.point.rms_force > self.tolerance:
            before, self.landscape.refusal = self.point, ""
            self._cycle()
            if 0.1 * before.rms_force < self.point.rms_force < _FINAL_FORCE:  # the stand-in steers badly
                self.landscape.steer_exactly = self.landscape.exact_is_affordable
            fell = self.point.energy < before.energy - 2 * self.landscape.noise
            idle = 0 if fell or self.point.rms_force < 0.8 * smallest else idle + 1
            smallest = self.point.rms_force if fell else min(smallest, self.point.rms_force)
            if idle == _IDLE_CYCLES:
                raise Stop("stalled", f"the forces stopped falling: {self.landscape.why_stalled()}")

    def _cycle(self, beyond_tolerance: bool = False) -> None:
        """Descend with one Hessian; `beyond_tolerance`, for a few steps even if the forces are small."""
        center, best, chart = self.point, self.best, self._chart()
        self._metric = None  # frees the old factor
        self._metric, n_hvps = self._new_metric(chart)
        steps = max(
            _STEPS_PER_HESSIAN, n_hvps // 2
        )  # a Hessian that costs many force calls is kept for longer
        for count, point in enumerate(descend(self.landscape, center, chart, self._metric), 1):
            self._record(point)
            if point.rms_force <= self.tolerance and (count > _HORIZON or not beyond_tolerance):
                break
            if count >= steps and not self._nearly_there():
                break
            if count % _STEPS_PER_HESSIAN == 0:
                self._refuse_collapse(center, best)
        self._refuse_collapse(center, best)

    def _nearly_there(self) -> bool:
        """Whether the present rate reaches the tolerance in fewer steps than a new Hessian is worth."""
        now, before = self.history[-1].rms_force, self.history[-1 - _HORIZON].rms_force
        return now * (now / before) ** 3 < self.tolerance

    def _chart(self) -> Chart:
        landscape, positions = self.landscape, self.point.positions
        bonds = np.concatenate([covalent_bonds(landscape.numbers, positions, landscape.box), landscape.rods])
        return Chart(positions, landscape.box, landscape.moving, bonds)

    def _new_metric(self, chart: Chart) -> tuple[Metric, int]:
        landscape, point = self.landscape, self.point
        hessian = landscape.steering_hessian(point)
        matrix = landscape.moving_block(hessian) + chart.curvature(point.gradient)
        least = max(_SHIFT_PER_FORCE * point.rms_force, _SMALLEST_SHIFT, self._shift / 16)
        factor, self._shift = positive_factor(
            with_rods(matrix, point.constraints, point.forces), point.positions[landscape.moving], least
        )
        basis = rigid_body_basis(hessian, (hessian.masses > 0).astype(float))
        rigid = basis.reshape(hessian.n_atoms, 3, -1)[landscape.rows(hessian)].reshape(
            len(point.gradient), -1
        )
        # A PME grid exerts a small net force, which only a translation can remove.
        if np.linalg.norm(point.gradient @ rigid) > 0.1 * self.tolerance * np.sqrt(len(rigid)):
            rigid = rigid[:, :0]
        return Metric(factor, self._shift, rigid, point.constraints), hessian.stats.n_hvps

    def _check(self) -> np.ndarray | None:
        """A direction of negative curvature, or None."""
        if self.landscape.exact_is_affordable:
            self.hessian = self.landscape.exact_hessian(self.point)
            return imaginary_direction(self.landscape, self.point, self.hessian)
        self._metric = None
        self._metric = self._new_metric(self._chart())[0]
        return imaginary_direction_from_forces(self.landscape, self.point, self._metric)

    def _record(self, point: Point) -> None:
        if len(self.history) > self.max_iterations:
            raise Stop(
                "iterations",
                f"it took the {self.max_iterations} steps allowed; go on from here, "
                "or allow more (max_iterations, --max-iterations)",
            )
        landscape, best = self.landscape, self.best
        self.point, self.hessian = point, None
        tie = abs(point.energy - best.energy) <= landscape.noise
        if point.rms_force < best.rms_force if tie else point.energy < best.energy:
            self.best = point
        counts = landscape.n_force_calls, landscape.n_hessians, perf_counter() - self.started
        self.history.append(Iterate(len(self.history), point.energy, point.rms_force, *counts))
        if self.progress:
            self.progress(self.history[-1])

    def _refuse_collapse(self, center: Point, best: Point) -> None:
        """Atoms that overlapped at the start of the cycle are a clash of the input's, and may yet part."""
        numbers, box = self.landscape.numbers, self.landscape.box
        pairs = collapsed_pairs(numbers, self.point.positions, box)
        if len(pairs) and self.point.rms_force > self.tolerance:
            known = set(map(tuple, collapsed_pairs(numbers, center.positions, box)))
            pairs = pairs[[tuple(pair) not in known for pair in pairs]]
        if len(pairs):
            self.best = best
            raise Stop(
                "collapsed",
                f"{name_pairs(numbers, pairs)} fell onto each other, into a hole of the potential, and the "
                "structure returned is an earlier one; relax clashes with a force field first, "
                "or change the model",
            )
