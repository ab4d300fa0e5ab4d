"""Sparse differentiation by colouring. It knows no model, no units and no OpenMM."""

from .approximation import Approximation, as_approximation
from .blocks import to_bsr
from .calculators import ase_hessian
from .coloring import Coloring, color, colpack_available
from .compressed import compressed_hessian_loss, finite_difference_products, hessian_products
from .engine import finite_difference_hessian, sparse_hessian
from .molecules import batched_hessians
from .patterns import cutoff_pattern, group_pattern, receptive_field_pattern, threshold_pattern, union_pattern
from .third import cubic_force_constants, sparse_third_derivatives
from .topology import bond_pattern, charged_group_pattern, charged_groups

__all__ = [
    "Approximation",
    "Coloring",
    "as_approximation",
    "ase_hessian",
    "batched_hessians",
    "bond_pattern",
    "charged_group_pattern",
    "charged_groups",
    "color",
    "colpack_available",
    "compressed_hessian_loss",
    "cubic_force_constants",
    "cutoff_pattern",
    "finite_difference_hessian",
    "finite_difference_products",
    "group_pattern",
    "hessian_products",
    "receptive_field_pattern",
    "sparse_hessian",
    "sparse_third_derivatives",
    "threshold_pattern",
    "to_bsr",
    "union_pattern",
]
