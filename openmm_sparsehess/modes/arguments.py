"""Checks of the scalar arguments that the analyses share."""

from numbers import Integral
from typing import Any

import numpy as np

from ..errors import SparseHessError
from ..units import as_array


def positive(value: Any, name: str, unit: str = "dimensionless") -> float:
    """One finite number above zero, from a plain number or a `Quantity`."""
    number = as_array(value, unit, name)
    if number.shape != () or not 0 < number < np.inf:
        raise SparseHessError(f"{name} is {value!r}; give one number above zero")
    return float(number)


def whole(value: Any, name: str) -> int:
    """An integer above zero."""
    if not isinstance(value, Integral) or int(value) < 1:
        raise SparseHessError(f"{name} is {value!r}; give a whole number, 1 or more")
    return int(value)
