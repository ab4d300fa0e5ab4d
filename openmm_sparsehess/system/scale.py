"""Positions in the wrong unit. In Å no atom sees another, and a Hessian of zeros would pass its check."""

import warnings

import numpy as np

from ..errors import SparseHessError, SparseHessWarning

_SAMPLE = 16
# Ranges of the median distance to the nearest atom, in nm.
_USUAL_FOR_HYDROGEN, _POSSIBLE_FOR_HYDROGEN, _USUAL = (0.06, 0.16), (0.02, 0.7), (0.04, 0.9)
_REMEDY = "positions are in nm (in Å in PDB and XYZ files), so check their unit"


def check_scale(numbers: np.ndarray, positions: np.ndarray, box: np.ndarray | None) -> None:
    """Hydrogen among C, N or O is nearly always bonded, so it is a good ruler. Other atoms are rough ones."""
    if (numbers > 0).sum() < 3:
        return
    organic = (numbers == 1).any() and np.isin(numbers, (6, 7, 8)).any()
    rulers = np.flatnonzero(numbers == 1 if organic else numbers > 0)
    rulers = rulers[:: max(1, len(rulers) // _SAMPLE)]
    vectors = positions - positions[rulers, None]
    if box is not None:
        vectors -= np.round(vectors @ np.linalg.inv(box)) @ box
    squares = np.einsum("rnk,rnk->rn", vectors, vectors)
    squares[np.arange(len(rulers)), rulers] = squares[:, numbers == 0] = np.inf
    distance = float(np.sqrt(np.median(squares.min(axis=1))))
    low, high = _USUAL_FOR_HYDROGEN if organic else _USUAL
    if low < distance < high or distance == 0:  # coincident atoms get an error of their own
        return
    subject = "a typical hydrogen" if organic else "a typical atom"
    message = f"{subject} is {distance:.3g} nm from the nearest atom, and a bond is 0.1 to 0.3 nm; {_REMEDY}"
    if organic and not _POSSIBLE_FOR_HYDROGEN[0] < distance < _POSSIBLE_FOR_HYDROGEN[1]:
        raise SparseHessError(message)
    warnings.warn(message, SparseHessWarning, stacklevel=3)
