"""Exact Hessians of machine-learned potentials for OpenMM, in O(N) time."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Public names load on first use, so that `sparsehess --help` does not wait for torch.
_HOMES = {
    "EnergySurface": "system",
    "compute_hessian": "system",
    "load_system": "system",
    "Approximation": "sparsity",
    "Coloring": "sparsity",
    "Hessian": "hessian",
    "HessianCheckError": "errors",
    "HessianStats": "stats",
    "Potential": "potentials",
    "NormalModes": "modes",
    "SparseHessError": "errors",
    "SparseHessWarning": "errors",
    "Thermochemistry": "modes",
    "TooLargeError": "errors",
    "normal_modes": "modes",
    "to_ase": "report",
    "write_animation": "report",
    "write_b_factors": "report",
    "write_modes": "report",
    "write_nmd": "report",
    "Trajectory": "trajectory.reading",
    "ase_hessian": "sparsity",
    "batched_hessians": "sparsity",
    "bond_pattern": "sparsity",
    "charged_group_pattern": "sparsity",
    "charged_groups": "sparsity",
    "color": "sparsity",
    "compressed_hessian_loss": "sparsity",
    "cubic_force_constants": "sparsity",
    "cutoff_pattern": "sparsity",
    "finite_difference_hessian": "sparsity",
    "finite_difference_products": "sparsity",
    "group_pattern": "sparsity",
    "hessian_products": "sparsity",
    "load_potential": "potentials",
    "Minimum": "optimize",
    "minimize": "optimize",
    "read_structure": "trajectory.reading",
    "receptive_field_pattern": "sparsity",
    "sparse_hessian": "sparsity",
    "sparse_third_derivatives": "sparsity",
    "threshold_pattern": "sparsity",
    "to_bsr": "sparsity",
    "union_pattern": "sparsity",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
