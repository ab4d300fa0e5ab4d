"""The surroundings of a selection: the only atoms that a local term needs for a partial Hessian."""

from itertools import product

import numpy as np
from scipy.spatial import KDTree

_WHOLE_RATIO = 10  # a Hessian costs more than ten force calls


def surroundings(
    positions: np.ndarray, box: np.ndarray | None, atoms: np.ndarray, cutoff: float, hops: int = 1
) -> np.ndarray:
    """The atoms within `hops` steps of `cutoff` from `atoms`, and those themselves, ascending."""
    if len(atoms) == len(positions):
        return atoms
    shifts = np.zeros((1, 3))
    if box is not None:
        inverse = np.linalg.inv(box)
        positions = (positions @ inverse % 1.0) @ box
        counts = np.ceil(cutoff * np.linalg.norm(inverse, axis=0)).astype(int)
        shifts = np.array(list(product(*(range(-count, count + 1) for count in counts)))) @ box
    inside, front = np.zeros(len(positions), bool), atoms
    inside[atoms] = True
    for _ in range(hops):
        if not len(front) or inside.all():
            break
        images = KDTree((positions[front] + shifts[:, None]).reshape(-1, 3))
        outside = np.flatnonzero(~inside)
        distances, _ = images.query(positions[outside], distance_upper_bound=cutoff * (1 + 1e-5))
        front = outside[np.isfinite(distances)]
        inside[front] = True
    return np.flatnonzero(inside)


def whole_is_cheap(n_atoms: int, n_used: int, always_below: int = 0) -> bool:
    """Whether one call on all atoms, for the energy, is cheap beside a Hessian that needs `n_used`."""
    return n_atoms <= max(always_below, _WHOLE_RATIO * n_used)
