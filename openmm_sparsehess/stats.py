"""How a Hessian was obtained."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter

Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the steps done and the steps in all."""


@dataclass(frozen=True)
class TermStats:
    """One energy term of a System."""

    name: str
    method: str
    exact: bool
    n_hvps: int = 0
    seconds: float = 0.0
    note: str = ""


@dataclass(frozen=True)
class HessianStats:
    """The method, cost and accuracy of one Hessian."""

    method: str
    exact: bool
    n_hvps: int = 0
    seconds: dict[str, float] = field(default_factory=dict)
    """Wall time of each stage."""
    dtype: str = "float64"
    """The precision that the model really computed in."""
    residual: float | None = None
    """Relative mismatch between H·v and a finite difference of forces along a random v."""
    error_estimate: float | None = None
    """For an approximate pattern, the estimated relative error of the matrix (Frobenius norm)."""
    terms: tuple[TermStats, ...] = ()
    notes: tuple[str, ...] = ()


@contextmanager
def timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    """Add the wall time of the block to `seconds[stage]`."""
    start = perf_counter()
    try:
        yield
    finally:
        seconds[stage] = seconds.get(stage, 0.0) + perf_counter() - start
