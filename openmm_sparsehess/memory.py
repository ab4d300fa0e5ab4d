"""Refusing a job before it exhausts the memory."""

import os
from pathlib import Path

import psutil

from .errors import SparseHessError, TooLargeError

LIMIT_VARIABLE = "SPARSEHESS_MEMORY_GB"


def available_bytes() -> float:
    """Free memory, within the limit of the process's control group; or `SPARSEHESS_MEMORY_GB` if set."""
    if setting := os.environ.get(LIMIT_VARIABLE):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise SparseHessError(f"{LIMIT_VARIABLE} is {setting!r}; set it to a number, such as 8") from None
    return min(float(psutil.virtual_memory().available), _control_group_room())


def _control_group_room() -> float:
    """What a container or a batch scheduler (cgroup v2) still allows this process."""
    try:
        group = Path(Path("/proc/self/cgroup").read_text().rsplit("::/", 1)[1].strip())
    except (OSError, IndexError):
        return float("inf")
    limit = float("inf")
    for folder in (group, *group.parents):
        try:
            limit = min(limit, float(Path("/sys/fs/cgroup", folder, "memory.max").read_text()))
        except (OSError, ValueError):  # no such controller, or "max"
            continue
    return limit - psutil.Process().memory_info().rss


def require_memory(n_bytes: float, job: str, remedy: str, available: float | None = None) -> None:
    """Raise `TooLargeError` unless `n_bytes` fit in `available`, which defaults to the host's memory."""
    available = available_bytes() if available is None else available
    if n_bytes > available:
        raise TooLargeError(
            f"{job} needs about {n_bytes / 1e9:.3g} GB, but {available / 1e9:.3g} GB is available; {remedy}"
        )
