"""Any ASE calculator as a black box, in ASE's units: Å and eV."""

import uuid
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..errors import SparseHessError
from ..stats import HessianStats, Progress
from .approximation import Approximation, as_approximation
from .coloring import Coloring
from .engine import finite_difference_hessian


def ase_hessian(
    atoms: Any,
    pattern: Any = None,
    coloring: str | Coloring = "acyclic",
    *,
    calculator: Any = None,
    step: float | None = 0.005,
    client: Any = None,
    progress: Progress | None = None,
) -> tuple[torch.Tensor, HessianStats]:
    """The Hessian of `ase.Atoms` in eV/Å², by compressed finite differences; dense without a pattern.

    calculator: one to use in place of `atoms.calc`, or a function that builds one.
    step: in Å. The default suits self-consistent forces; None fits it to the calculator's noise.
    """
    if not hasattr(atoms, "get_positions"):
        raise SparseHessError(f"atoms must be an ase.Atoms, not {type(atoms).__name__}")
    gradient = CalculatorGradient(atoms, atoms.calc if calculator is None else calculator, client is not None)
    if isinstance(pattern, Approximation) and pattern.box is None and atoms.pbc.any():
        pattern = as_approximation(pattern, len(atoms), _periodic_box(atoms, pattern.radius or 0.0))
    if pattern is None and not isinstance(coloring, Coloring):
        coloring = "dense"
    x = atoms.get_positions().ravel()
    return finite_difference_hessian(
        gradient, x, pattern, coloring, step=step, client=client, progress=progress
    )


class CalculatorGradient:
    """x ↦ minus the forces on a copy of `atoms`, without its constraints."""

    def __init__(self, atoms: Any, calculator: Any, shared: bool = False) -> None:
        if not hasattr(calculator, "get_forces") and not callable(calculator):
            raise SparseHessError("the atoms have no calculator; set atoms.calc, or pass calculator=")
        self.atoms, self.source, self.shared = atoms.copy(), calculator, shared
        self.atoms.set_constraint()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.atoms.calc is None:
            self.atoms.calc = self._calculator()
        self.atoms.set_positions(x.reshape(-1, 3))
        return -self.atoms.get_forces().ravel()

    def _calculator(self) -> Any:
        from ase.calculators.calculator import FileIOCalculator
        from ase.calculators.genericfileio import GenericFileIOCalculator

        is_built = hasattr(self.source, "get_forces") and not isinstance(self.source, type)
        calculator = self.source if is_built else self.source()
        writes_files = isinstance(calculator, FileIOCalculator | GenericFileIOCalculator)
        if self.shared and (writes_files or hasattr(calculator, "command")):
            # Workers that share a disk would overwrite each other's input files.
            calculator.directory = Path(calculator.directory) / f"worker-{uuid.uuid4().hex[:8]}"
        return calculator


def _periodic_box(atoms: Any, radius: float) -> np.ndarray:
    """The cell, with its open directions made too long for any atom to see an image along them."""
    box = np.array(atoms.cell.complete())
    far = 4 * (np.ptp(atoms.get_positions(), axis=0).sum() + np.abs(box).sum() + radius)
    box[~atoms.pbc] *= far / np.linalg.norm(box[~atoms.pbc], axis=1, keepdims=True)
    return box
