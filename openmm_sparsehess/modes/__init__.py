"""Normal modes and their analysis, and the sparse linear algebra that the minimiser shares."""

from .constraints import Constraints
from .dissection import Dissection, dissect
from .factorization import Factorization, factorize
from .normal import normal_modes
from .result import NormalModes
from .rigid import rigid_body_basis
from .thermochemistry import Thermochemistry

__all__ = [
    "Constraints",
    "Dissection",
    "Factorization",
    "NormalModes",
    "Thermochemistry",
    "dissect",
    "factorize",
    "normal_modes",
    "rigid_body_basis",
]
