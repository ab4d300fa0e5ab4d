"""A Hessian as ASE's `VibrationsData`."""

from typing import Any

import numpy as np

from ..errors import SparseHessError
from ..hessian import Hessian
from ..memory import require_memory
from ..units import ANGSTROM, EV


def to_ase(hessian: Hessian) -> Any:
    """The same matrix in eV/Å², with the same masses. Frozen atoms stay frozen; virtual sites are left out.

    ASE projects nothing out, so its frequencies include the rigid-body motions.
    """
    try:
        from ase import Atoms
        from ase.vibrations import VibrationsData
    except ImportError as error:
        raise SparseHessError("to_ase needs ASE; install it with `pip install ase`") from error
    if len(hessian.constraints):
        raise SparseHessError(
            "VibrationsData cannot hold constraints, so its frequencies would be wrong; "
            "use normal_modes, or build the System with constraints=None and rigidWater=False"
        )
    size = 3 * hessian.n_atoms
    require_memory(3 * 8 * size**2, "ASE's dense matrix", "use normal_modes(hessian, n_modes=20) instead")
    real = np.setdiff1d(np.arange(hessian.n_atoms), hessian.virtual_sites)
    masses = hessian.masses[real]
    atoms = Atoms(
        numbers=np.zeros(len(real), int) if hessian.numbers is None else hessian.numbers[real],
        positions=hessian.positions[real] / ANGSTROM,
        masses=[mass or None for mass in masses],  # ASE refuses zeros, and takes None for the element's
        cell=None if hessian.box is None else hessian.box / ANGSTROM,
        pbc=hessian.box is not None,
    )
    moving = np.repeat(hessian.masses > 0, 3)
    matrix = hessian.matrix.toarray()[np.ix_(moving, moving)] * (ANGSTROM**2 / EV)
    return VibrationsData.from_2d(atoms, matrix, indices=np.flatnonzero(masses).tolist())
