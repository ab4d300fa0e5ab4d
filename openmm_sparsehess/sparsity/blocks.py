"""A matrix of 3×3 blocks on an atom pattern, and its torch and scipy forms."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse

from ..errors import SparseHessError
from .patterns import entry_rows


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    pattern: sparse.csr_array
    blocks: torch.Tensor
    """(entries of the pattern, 3, 3), in the pattern's order."""

    def to_scipy(self) -> sparse.bsr_array:
        size = 3 * self.pattern.shape[0]
        blocks = self.blocks.detach().cpu().double().numpy()
        return sparse.bsr_array((blocks, self.pattern.indices, self.pattern.indptr), shape=(size, size))

    def to_torch(self, dtype: torch.dtype) -> torch.Tensor:
        """A coalesced COO tensor: the one sparse layout that autograd supports throughout."""
        pattern, device = self.pattern, self.blocks.device
        size, rows = 3 * pattern.shape[0], entry_rows(pattern)
        lengths, axis = np.diff(pattern.indptr), np.arange(3)
        # Row-major order needs no sort: row `axis` of each block goes, as a triple, to a known place.
        place = (np.arange(pattern.nnz) + 2 * pattern.indptr[rows].astype(np.int64))[:, None]
        order = np.empty(3 * pattern.nnz, np.int64)
        order[(place + lengths[rows, None] * axis).ravel()] = np.arange(len(order))
        indices = np.empty((2, len(order), 3), np.int64)
        indices[0] = np.repeat(np.arange(size), np.repeat(lengths, 3))[:, None]
        np.add(3 * pattern.indices[order // 3, None], axis, out=indices[1])
        values = self.blocks.to(dtype).reshape(-1, 3)[torch.as_tensor(order, device=device)]
        return torch.sparse_coo_tensor(
            torch.as_tensor(indices.reshape(2, -1), device=device),
            values.reshape(-1),
            (size, size),
            device=device,
            is_coalesced=True,
            check_invariants=False,
        )


def to_bsr(hessian: torch.Tensor) -> sparse.bsr_array:
    """A (3N, 3N) torch Hessian as a float64 scipy matrix of 3×3 blocks."""
    shape = tuple(hessian.shape)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] % 3:
        raise SparseHessError(f"a Hessian must have shape (3N, 3N), not {shape}")
    entries = hessian.detach().cpu().to_sparse_coo().coalesce()
    rows, columns = entries.indices().numpy()
    indptr = np.searchsorted(rows, np.arange(shape[0] + 1))
    matrix = sparse.csr_array((entries.values().numpy(), columns, indptr), shape=shape).tobsr((3, 3))
    return matrix.astype(np.float64, copy=False)
