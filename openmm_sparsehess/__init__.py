"""Exact Hessians of machine-learned potentials for OpenMM, in O(N) time."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Public names load on first use, so that `sparsehess --help` does not wait for torch.
_HOMES = {
    "Hessian": "hessian",
    "HessianCheckError": "errors",
    "HessianStats": "stats",
    "SparseHessError": "errors",
    "SparseHessWarning": "errors",
    "TooLargeError": "errors",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
