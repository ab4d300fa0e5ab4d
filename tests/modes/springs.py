"""Spring networks with closed-form Hessians, and a plain dense solver to compare with."""

import numpy as np
from scipy import linalg, sparse
from scipy.spatial import cKDTree

import openmm_sparsehess as sh


def lattice(shape, seed=0):
    """A jittered block of atoms 0.15 nm apart."""
    grid = 0.15 * np.indices(shape).reshape(3, -1).T
    return grid + np.random.default_rng(seed).normal(0, 0.015, grid.shape)


def network(positions, masses=None, *, cutoff=0.25, strain=0.0, pairs=None, stiffness=None, **fields):
    """Springs between neighbours, each longer than at rest by the fraction `strain`; at 0, a minimum."""
    n = len(positions)
    random = np.random.default_rng(1)
    if pairs is None:
        pairs = cKDTree(positions).query_pairs(cutoff, output_type="ndarray")
    first, second = np.reshape(pairs, (-1, 2)).T
    k = 10 ** random.uniform(2.5, 5.5, len(first)) if stiffness is None else np.full(len(first), stiffness)
    bonds = positions[second] - positions[first]
    units = bonds / np.linalg.norm(bonds, axis=1, keepdims=True)
    along = units[:, :, None] * units[:, None, :]
    blocks = k[:, None, None] * along + (k * strain)[:, None, None] * (np.eye(3) - along)
    matrix, forces = np.zeros((n, n, 3, 3)), np.zeros((n, 3))
    for a, b, sign in ((first, second, 1), (second, first, -1)):
        np.add.at(matrix, (a, a), blocks)
        np.add.at(matrix, (a, b), -blocks)
        np.add.at(forces, a, sign * (k * strain)[:, None] * bonds)
    matrix = sparse.csr_array(matrix.transpose(0, 2, 1, 3).reshape(3 * n, 3 * n))
    masses = random.choice([1.008, 12.011, 15.999], n) if masses is None else masses
    return sh.Hessian(matrix, positions, masses, **{"forces": forces, **fields})


def reference_modes(hessian, removed=6, matrix=None):
    """Eigenpairs in an explicit basis of what is left after `removed` rigid motions and the constraints."""
    x, roots = hessian.positions, np.repeat(np.sqrt(hessian.masses), 3)
    motions = [np.tile(axis, len(x)) for axis in np.eye(3)] + [np.cross(a, x).ravel() for a in np.eye(3)]
    rows = [roots * motion for motion in motions[:removed]]
    for first, second in hessian.constraints:
        gradient = np.zeros_like(x)
        gradient[second], gradient[first] = x[second] - x[first], x[first] - x[second]
        rows.append(gradient.ravel() / roots)
    basis = linalg.null_space(np.array(rows)) if rows else np.eye(x.size)
    weighted = (hessian.matrix.toarray() if matrix is None else matrix) / np.outer(roots, roots)
    values, vectors = np.linalg.eigh(basis.T @ weighted @ basis)
    return values, (basis @ vectors).T
