"""What the engine needs from a model: Hessian-vector products, by autograd or by finite differences."""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import numpy as np
import torch
from scipy.spatial import KDTree

from ..errors import SparseHessError
from ..stats import Progress


class Products(Protocol):
    """H·v at one fixed point."""

    positions: np.ndarray
    """(N, 3) float64."""
    dtype: torch.dtype
    """The precision that the model really computes in."""

    def __call__(self, directions: Iterable[np.ndarray]) -> Iterator[torch.Tensor]:
        """One product (3N,) for each direction (3N,), in order."""


def multiply(
    products: Products, directions: Iterable[np.ndarray], count: int, progress: Progress | None = None
) -> torch.Tensor:
    """The products with `count` directions as columns: (3N, count)."""
    columns = []
    for column in products(directions):
        columns.append(column)
        if progress is not None:
            progress("probing", len(columns), count)
    result = torch.stack(columns).T
    require_finite(result, "second derivative")
    return result


def multiply_numpy(products: Products, directions: np.ndarray) -> np.ndarray:
    """H·directions for a few columns, in float64 and outside any graph."""
    return multiply(products, directions.T, directions.shape[1]).detach().cpu().double().numpy()


def require_finite(values: torch.Tensor, name: str) -> None:
    """values: (3N, ...)."""
    atoms = (~values.isfinite()).reshape(len(values) // 3, -1).any(dim=1).nonzero().ravel().tolist()
    if atoms:
        listed = ", ".join(map(str, atoms[:8])) + (f" and {len(atoms) - 8} more" if len(atoms) > 8 else "")
        raise SparseHessError(
            f"the {name} of the energy is not finite at atom{'s' * (len(atoms) > 1)} {listed}; look there "
            "for atoms that coincide, or for the norm of a zero vector (a straight angle, a lone atom)"
        )


def as_point(x: Any) -> torch.Tensor:
    """Finite, flat coordinates (3N,). A tensor keeps its precision, device and graph."""
    try:
        point = x if isinstance(x, torch.Tensor) else torch.from_numpy(np.array(x))
    except (TypeError, ValueError) as error:
        raise SparseHessError(f"x must be a tensor or an array of numbers: {error}") from error
    if point.ndim != 1 or len(point) % 3 or len(point) == 0:
        raise SparseHessError(f"x must be flat, (3N,), not {tuple(point.shape)}; pass positions.reshape(-1)")
    if point.dtype not in (torch.float32, torch.float64):
        raise SparseHessError(f"x must be float32 or float64, not {point.dtype}")
    if len(bad := (~point.isfinite()).nonzero()):
        raise SparseHessError(f"the position of atom {int(bad[0]) // 3} is not finite")
    return point


def as_directions(directions: Any, n_coordinates: int) -> np.ndarray:
    """Finite float64 columns: (3N, k)."""
    if isinstance(directions, torch.Tensor):
        directions = directions.detach().cpu().numpy()
    columns = np.asarray(directions, dtype=np.float64)
    if columns.ndim != 2 or len(columns) != n_coordinates or not columns.size:
        raise SparseHessError(f"the directions must be columns, ({n_coordinates}, k), not {columns.shape}")
    if not np.isfinite(columns).all():
        raise SparseHessError("the directions must be finite")
    return columns


def random_directions(n_coordinates: int, count: int, seed: int = 0) -> np.ndarray:
    """Columns with independent entries, the same on each run."""
    return np.random.default_rng(seed).uniform(-1, 1, (count, n_coordinates)).T


def length_scale(positions: np.ndarray) -> float:
    """The typical distance between nearest atoms, which sets step sizes whatever the unit is."""
    distinct = np.unique(positions, axis=0)
    if len(distinct) == 1:
        return 1.0
    return float(np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1]))


def relative(error: np.ndarray, reference: np.ndarray) -> float:
    """‖error‖ / ‖reference‖, and 0 for 0/0."""
    size, scale = float(np.linalg.norm(error)), float(np.linalg.norm(reference))
    return size / scale if scale else float(size > 0)


def dtype_name(products: Products) -> str:
    return str(products.dtype).removeprefix("torch.")
