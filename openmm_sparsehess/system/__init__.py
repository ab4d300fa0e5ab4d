"""OpenMM: splits a System into energy terms, and adds their Hessians."""

from .compute import compute_hessian
from .reading import load_system
from .surface import EnergySurface
from .term import METHODS

__all__ = ["METHODS", "EnergySurface", "compute_hessian", "load_system"]
