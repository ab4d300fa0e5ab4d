"""What a minimisation returns."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ..hessian import Hessian

Status = Literal["converged", "iterations", "stalled", "saddle", "collapsed", "interrupted", "failed"]


class Iterate(NamedTuple):
    """The state after one step. The counts and the time are totals since the start."""

    iteration: int
    energy: float
    rms_force: float
    n_force_calls: int
    n_hessians: int
    seconds: float


@dataclass(frozen=True, eq=False)
class Minimum:
    """The best structure that a minimisation found, and how it ended."""

    positions: np.ndarray = field(repr=False)
    """(N, 3), nm."""
    energy: float
    """kJ/mol."""
    rms_force: float
    """kJ/mol/nm, over the components of the atoms that move, without the part that constraints carry."""
    status: Status
    message: str
    notes: tuple[str, ...]
    """What else the user should know, such as the bonds that broke or formed."""
    broken_bonds: np.ndarray = field(repr=False)
    """(K, 2) atoms that were bonded at the start and are not any more."""
    formed_bonds: np.ndarray = field(repr=False)
    history: tuple[Iterate, ...] = field(repr=False)
    n_force_calls: int
    n_hessians: int
    seconds: float
    hessian: Hessian | None = field(repr=False)
    """The exact Hessian at `positions`, where the final check computed one."""

    @property
    def converged(self) -> bool:
        """Whether the RMS force is within the tolerance and no mode is imaginary."""
        return self.status == "converged"
