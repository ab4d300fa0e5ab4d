"""Rigid-body motion: the translations and rotations that leave the energy unchanged."""

import numpy as np

from ..hessian import Hessian

LINEAR_WIDTH = 2e-4
"""nm. Atoms within this RMS distance of a line count as linear; a PDB file rounds to 1e-4."""

_ROUNDING = {"float64": 1e-7, "float32": 3e-6}  # of the largest entry; differenced terms set the first


def rigid_body_basis(hessian: Hessian, masses: np.ndarray | None = None) -> np.ndarray:
    """Orthonormal columns, (3N, r), in coordinates weighted with `masses` (by default the Hessian's).

    r is a rank: 6 in general, 5 for a linear molecule, 3 for one atom or a periodic box, and fewer
    as far as frozen atoms, surroundings or restraints hold the system in place.
    """
    masses = hessian.masses if masses is None else masses
    if not masses.any():
        return np.zeros((3 * hessian.n_atoms, 0))
    center = np.average(hessian.positions, axis=0, weights=masses)
    motions = _motions(hessian.positions - center)
    allowed = np.eye(6)[:, : 6 if hessian.box is None else 3]

    frozen = masses == 0
    frozen[hessian.virtual_sites] = False
    fixed = np.concatenate([hessian.positions[frozen], hessian.anchors])
    if len(fixed):
        allowed = allowed @ _null_space(_motions(fixed - center).reshape(-1, 6) @ allowed, LINEAR_WIDTH)
    if (tolerance := _invariance_tolerance(hessian)) is not None:
        allowed = allowed @ _null_space(_resistance(hessian, motions) @ allowed, tolerance)

    weighted = (np.sqrt(masses / masses.sum())[:, None, None] * motions).reshape(-1, 6) @ allowed
    basis, widths, _ = np.linalg.svd(weighted, full_matrices=False)
    return basis[:, widths > LINEAR_WIDTH]


def _motions(positions: np.ndarray) -> np.ndarray:
    """(N, 3, 6): each atom's velocity under unit translations, then under unit rotations about the origin."""
    rotations = np.stack([np.cross(axis, positions) for axis in np.eye(3)], axis=2)
    return np.concatenate([np.broadcast_to(np.eye(3), rotations.shape), rotations], axis=2)


def _null_space(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """Judged by the largest entry, so that one held atom is noticed among any number of free ones."""
    vectors = np.linalg.eigh(matrix.T @ matrix)[1]
    return vectors[:, np.abs(matrix @ vectors).max(axis=0) <= tolerance]


def _invariance_tolerance(hessian: Hessian) -> float | None:
    """How much resistance to rigid motion passes for rounding; None where invariance is taken on trust.

    Other programs' matrices, truncated patterns and PME all break the invariance a little by themselves, so
    it is tested only when something is known to hold the atoms.
    """
    if hessian.restrained or hessian.atoms is not None:
        return _ROUNDING.get(hessian.stats.dtype, _ROUNDING["float32"])
    return None


def _resistance(hessian: Hessian, motions: np.ndarray) -> np.ndarray:
    """(3N, 6): how far each motion breaks the energy's invariance, relative to the matrix's entries.

    Under a translation an invariant energy keeps its forces, and under a rotation they turn along with it.
    """
    change = (hessian.matrix @ motions.reshape(-1, 6)).reshape(motions.shape)
    if hessian.forces is not None:
        change[:, :, 3:] += _motions(hessian.forces)[:, :, 3:]
    change[hessian.virtual_sites] = 0.0
    return change.reshape(-1, 6) / (np.abs(hessian.matrix.diagonal()).max() or 1.0)
