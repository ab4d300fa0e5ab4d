"""One pass of the paper's pipeline (probe, then recover), and what a few extra probes say about it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import sparse

from ..memory import require_memory
from ..stats import Progress, timed
from .blocks import BlockMatrix
from .coloring import Coloring
from .patterns import as_pattern
from .products import Products, multiply, multiply_numpy, random_directions, relative

ERROR_PROBES = 4
_NEGLIGIBLE = 1e-12  # no smaller error is worth a wider pattern
_BYTES_PER_BLOCK = 400  # the recovery's indices and float64 copies, then nine COO entries


@dataclass(frozen=True, eq=False)
class Recovered:
    coloring: Coloring
    compressed: torch.Tensor
    """H·S: (3N, n_hvps)."""
    matrix: BlockMatrix

    @cached_property
    def scipy(self) -> sparse.bsr_array:
        return self.matrix.to_scipy()


def probe_and_recover(
    products: Products, coloring: Coloring, seconds: dict[str, float], progress: Progress | None
) -> Recovered:
    _require_room(len(coloring.colors), coloring.n_hvps, coloring.pattern.nnz, products.dtype)
    with timed(seconds, "recovery"):
        recovery = coloring.recovery  # before the probes, so that wrong colours cost nothing
    with timed(seconds, "hvps"):
        compressed = multiply(products, coloring.probes(), coloring.n_hvps, progress)
    with timed(seconds, "recovery"):
        return Recovered(coloring, compressed, recovery(compressed))


def probe_every_coordinate(
    products: Products, seconds: dict[str, float], progress: Progress | None
) -> Recovered:
    """The dense method. It assumes no pattern, and stores the blocks that turn out to be non-zero."""
    n = len(products.positions)
    _require_room(n, 3 * n, n, products.dtype)
    with timed(seconds, "hvps"):
        probes = (np.eye(1, 3 * n, k)[0] for k in range(3 * n))
        compressed = multiply(products, probes, 3 * n, progress)
    with timed(seconds, "recovery"):
        # A block that is zero here may still have a gradient.
        kept = ((compressed != 0) | compressed.requires_grad).reshape(n, 3, n, 3).any(dim=3).any(dim=1)
        _require_room(n, 0, int(kept.sum()), products.dtype)
        coloring = Coloring(as_pattern(kept.cpu().numpy()), np.arange(n), "dense")
        return Recovered(coloring, compressed, coloring.recovery(compressed))


class ErrorProbes:
    """Products with random directions v. The mean of ‖(H - Ĥ)v‖² is proportional to ‖H - Ĥ‖²."""

    def __init__(self, products: Products) -> None:
        self.products = products
        self.directions = random_directions(products.positions.size, ERROR_PROBES)
        self.results = np.empty((products.positions.size, 0))

    def first(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The first `count` directions and their products, each computed once."""
        if (known := self.results.shape[1]) < count:
            more = multiply_numpy(self.products, self.directions[:, known:count])
            self.results = np.hstack([self.results, more])
        return self.directions[:, :count], self.results[:, :count]

    def error(self, recovered: Recovered, count: int = ERROR_PROBES) -> float:
        """An estimate of ‖H - Ĥ‖ / ‖H‖ in the Frobenius norm."""
        directions, results = self.first(count)
        return relative(results - recovered.scipy @ directions, results)

    def noise(self, recovered: Recovered, sample: int = 0) -> float:
        """The error that rounding and differencing alone would give.

        H·(S·w) = (H·S)·w holds whatever the pattern, so any difference between the two is noise.
        """
        coloring = recovered.coloring
        weights = random_directions(coloring.n_hvps, 1, seed=2 + sample)
        direction = weights.reshape(-1, 3)[coloring.colors].reshape(-1, 1)
        combined = recovered.compressed.detach().cpu().double().numpy() @ weights
        noise = relative(multiply_numpy(self.products, direction) - combined, self.first(1)[1])
        return max(noise, torch.finfo(self.products.dtype).eps) * coloring.recovery.off_diagonal.amplification

    def asymmetry(self, recovered: Recovered) -> float:
        """The error that asymmetric products alone would give, as those of Warp's kernels are at 1e-10.

        SᵀHS is symmetric whatever the pattern.
        """
        coloring = recovered.coloring
        compressed = recovered.compressed.detach().cpu().double().numpy()
        n = len(coloring.colors)
        members = sparse.csr_array((np.ones(n), (coloring.colors, np.arange(n))))
        square = (members @ compressed.reshape(n, -1)).reshape(coloring.n_hvps, -1)
        size = np.sqrt(3) * self.first(1)[1]  # its norm is about ‖H‖: the entries of v have variance 1/3
        return relative(square - square.T, size) * coloring.recovery.off_diagonal.amplification

    def floor(self, recovered: Recovered) -> float:
        """The error that no wider pattern would remove."""
        return max(self.noise(recovered), self.asymmetry(recovered))

    def finds_missing_blocks(self, recovered: Recovered) -> bool:
        """Whether the error is ten times what anything but the pattern can explain."""
        if recovered.coloring.pattern.nnz == len(self.products.positions) ** 2:
            return False
        bound = self.error(recovered, count=1) / 10
        if bound <= max(torch.finfo(self.products.dtype).eps, _NEGLIGIBLE / 10) or bound <= self.floor(
            recovered
        ):
            return False
        # With few atoms, one sample of the noise can be small by chance.
        return all(bound > self.noise(recovered, sample) for sample in range(1, ERROR_PROBES))


def _require_room(n_atoms: int, n_hvps: int, n_blocks: int, dtype: torch.dtype) -> None:
    require_memory(
        3 * (3 * n_atoms * n_hvps * dtype.itemsize) + n_blocks * _BYTES_PER_BLOCK,
        f"the Hessian of {n_atoms} atoms",
        "select fewer atoms, or use an approximate pattern",
    )
