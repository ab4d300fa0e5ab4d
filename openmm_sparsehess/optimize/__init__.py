"""Minimisation on the sparse Hessian. The ASE calculator is in `calculator`, which needs ASE."""

from .minimizer import minimize
from .result import Iterate, Minimum

__all__ = ["Iterate", "Minimum", "minimize"]
