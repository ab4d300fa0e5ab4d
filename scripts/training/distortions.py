"""Geometries that thermal motion does not visit, so that the model has walls there. Lengths are in Å."""

from dataclasses import replace

import numpy as np
from ase.build import molecule
from ase.data import covalent_radii
from fragments import Fragment
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

SMALL_MOLECULES = (
    *("NH3", "C2H6", "H2O") * 4,
    *("CH4", "SH2", "CH3OH", "CH3SH", "H3CNH2", "H2CO", "HCOOH", "CH3COOH", "CH3CONH2", "CH3CH2OH"),
    *("C2H4", "C3H8", "C6H6", "C2H6NH", "CH3OCH3", "CH3SCH3", "CO2", "HCN", "C2H2", "C5H5N"),
)


def _bonded(fragment: Fragment) -> np.ndarray:
    radii = covalent_radii[fragment.numbers]
    return cdist(fragment.positions, fragment.positions) < 1.25 * (radii[:, None] + radii)


def jitter(fragment: Fragment, rng: np.random.Generator) -> Fragment:
    width = rng.choice([0.005, 0.02, 0.04, 0.08], p=[0.35, 0.35, 0.22, 0.08])
    return replace(fragment, positions=fragment.positions + rng.normal(0, width, fragment.positions.shape))


def squeeze(fragment: Fragment, rng: np.random.Generator) -> Fragment:
    """Push one molecule of the fragment towards its nearest neighbour."""
    count, labels = connected_components(_bonded(fragment))
    if count == 1:
        return fragment
    moved = labels == rng.integers(count)
    positions = fragment.positions.copy()
    distances = cdist(positions[moved], positions[~moved])
    near, far = np.unravel_index(distances.argmin(), distances.shape)
    gap = positions[~moved][far] - positions[moved][near]
    positions[moved] += gap * (1 - rng.uniform(1.15, 1.8) / distances.min())
    return replace(fragment, kind="squeezed", positions=positions)


def stretch(fragment: Fragment, rng: np.random.Generator) -> Fragment:
    """Stretch or compress one bond. Half the time it is a polar hydrogen's, as in a proton transfer."""
    bonded = _bonded(fragment)
    np.fill_diagonal(bonded, False)
    pairs = np.argwhere(bonded)
    polar = pairs[(fragment.numbers[pairs[:, 0]] == 1) & (fragment.numbers[pairs[:, 1]] > 6)]
    a, b = rng.choice(polar if len(polar) and rng.random() < 0.5 else pairs)
    bonded[a, b] = bonded[b, a] = False
    labels = connected_components(bonded)[1]
    moved = labels == labels[a] if labels[a] != labels[b] else np.arange(len(labels)) == a
    positions = fragment.positions.copy()
    positions[moved] += (positions[a] - positions[b]) * rng.uniform(-0.22, 0.5)
    return replace(fragment, kind="stretched", positions=positions)


def small_molecule(rng: np.random.Generator) -> Fragment:
    """A molecule of the G2 set, with ammonia anywhere on its inversion and ethane on its torsion."""
    name = rng.choice(SMALL_MOLECULES)
    atoms = molecule(name)
    if name == "NH3":
        atoms.positions[:, 2] *= rng.uniform(0, 1.5)
        for hydrogen in (1, 2, 3):
            atoms.set_distance(0, hydrogen, 1.01, fix=0)
    if name == "C2H6":
        atoms.rotate_dihedral(2, 0, 1, 5, rng.uniform(0, 120), indices=[5, 6, 7])
    return Fragment("molecule", atoms.numbers, atoms.positions)
