"""Turning one structure onto another."""

import numpy as np


def best_rotation(moving: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The proper rotation R for which `moving @ R` fits `target` best about their centres (Kabsch, 1976)."""
    moving, target = (x - np.average(x, axis=0, weights=weights) for x in (moving, target))
    left, _, right = np.linalg.svd((weights[:, None] * moving).T @ target)
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    return left @ right
