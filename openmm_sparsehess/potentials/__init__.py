"""One adapter per model library, each imported on first use, and the OpenMM forces that hold them."""

from .base import Potential
from .forces import Recognized
from .recognition import recognize
from .registry import load_potential

__all__ = ["Potential", "Recognized", "load_potential", "recognize"]
