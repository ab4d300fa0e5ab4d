"""Which masses the modes use, and the warning for repartitioned ones."""

from typing import Any

import numpy as np

from ..errors import SparseHessError
from ..hessian import Hessian, as_masses

_HYDROGEN_ISOTOPES = np.array([1.008, 2.014, 3.016])


def choose_masses(hessian: Hessian, masses: Any) -> np.ndarray:
    """The Hessian's own masses for None, the standard atomic weights for "elements", or those given."""
    if masses is None:
        return hessian.masses
    if not isinstance(masses, str):
        chosen = as_masses(masses, hessian.n_atoms)
        chosen[hessian.virtual_sites] = 0.0
        return chosen
    if masses != "elements":
        raise SparseHessError(f'masses is {masses!r}; give "elements", or one mass for each atom')
    if hessian.numbers is None:
        raise SparseHessError(
            "this Hessian does not know its elements; pass masses=[a.element.mass for a in topology.atoms()]"
        )
    known = (hessian.masses > 0) & (hessian.numbers > 0)  # frozen atoms stay frozen
    chosen = hessian.masses.copy()
    chosen[known] = [_atomic_weight(number) for number in hessian.numbers[known].tolist()]
    return chosen


def repartitioning_note(hessian: Hessian) -> str | None:
    """A warning if hydrogens have masses that no isotope has."""
    masses = hessian.masses
    # Without elements, a particle lighter than lithium that is not helium is taken for a hydrogen.
    guessed = (masses > 1.1) & (masses < 5) & (np.abs(masses - 4.0026) > 1e-3)
    hydrogen = guessed if hessian.numbers is None else (hessian.numbers == 1) & (masses > 1.1)
    odd = np.flatnonzero(hydrogen & (np.abs(masses[:, None] - _HYDROGEN_ISOTOPES).min(axis=1) > 0.005))
    if len(odd) == 0 or (hessian.numbers is None and hessian.stats.method == "external"):
        return None
    return (
        f"{len(odd)} hydrogens have repartitioned masses (atom {odd[0]}: {masses[odd[0]]:g} Da), so these "
        "are the frequencies of the simulation, not of the molecule; for the molecule's, pass "
        'masses="elements" (--element-masses)'
    )


def _atomic_weight(number: int) -> float:
    from openmm.app import Element
    from openmm.unit import dalton

    try:
        return Element.getByAtomicNumber(number).mass.value_in_unit(dalton)
    except KeyError:
        raise SparseHessError(f"element {number} has no standard mass; give the masses as numbers") from None
