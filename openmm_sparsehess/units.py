"""OpenMM's units (nm, kJ/mol, dalton, ps), and the checks where an array enters the package."""

from typing import Any

import numpy as np
from scipy import constants

from .errors import SparseHessError

ANGSTROM = 0.1
BOHR = constants.value("Bohr radius") * 1e9
EV = constants.e * constants.N_A / 1e3
HARTREE = constants.value("Hartree energy") * constants.N_A / 1e3


def as_array(value: Any, unit: str, name: str) -> np.ndarray:
    """A float64 copy of plain numbers, or of a `Quantity` converted to `unit`, a name in `openmm.unit`."""
    try:
        return np.array(_without_unit(value, unit), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise SparseHessError(f"{name} must be numbers in {unit}, or a Quantity: {error}") from error


def _without_unit(value: Any, unit: str) -> Any:
    if hasattr(value, "value_in_unit"):
        import openmm.unit

        return value.value_in_unit(getattr(openmm.unit, unit))
    if hasattr(value, "detach"):
        return value.detach().cpu().numpy()
    if isinstance(value, list | tuple):
        return [_without_unit(item, unit) for item in value]
    return value


def as_positions(positions: Any, n_atoms: int | None = None) -> np.ndarray:
    """Finite positions: (N, 3), nm."""
    array = as_array(positions, "nanometer", "positions")
    if array.ndim != 2 or array.shape[1] != 3 or len(array) == 0:
        raise SparseHessError(f"positions must have shape (N, 3) with N > 0, not {array.shape}")
    if n_atoms is not None and len(array) != n_atoms:
        raise SparseHessError(f"there are {len(array)} positions for {n_atoms} atoms; give one for each")
    bad = np.flatnonzero(~np.isfinite(array).all(axis=1))
    if len(bad):
        raise SparseHessError(f"the position of atom {bad[0]} is {array[bad[0]]}; positions must be finite")
    return array


def as_box(box: Any) -> np.ndarray | None:
    """Box vectors as rows: (3, 3), nm. Three lengths stand for a rectangular box, None for no box."""
    if box is None:
        return None
    array = as_array(box, "nanometer", "box")
    if array.shape == (3,):
        array = np.diag(array)
    if array.shape != (3, 3):
        raise SparseHessError(f"box must be three vectors or three lengths, not shape {array.shape}")
    if not np.isfinite(array).all() or np.linalg.matrix_rank(array) < 3:
        raise SparseHessError(f"the box {array.tolist()} has no volume; give three independent vectors")
    return array
