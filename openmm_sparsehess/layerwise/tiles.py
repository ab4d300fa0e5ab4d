"""Index tables for the torch engine. They are built on the host and sent to the device beforehand,
so that the engine's loops never wait for it."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..sparsity.patterns import entry_rows
from .graph import concatenated_ranges
from .stages import Terms


class Table:
    """Finds the entries of a sparse pattern. One that is absent gets the spare position, `size`."""

    def __init__(self, pattern: sparse.csr_array, device: torch.device) -> None:
        pattern.sort_indices()
        self.pattern = pattern
        self.size = pattern.nnz
        self.lengths = np.diff(pattern.indptr)
        self.stride = pattern.shape[1] + 1  # the extra column stands for "no atom"
        keys = np.append(entry_rows(pattern) * self.stride + pattern.indices, np.iinfo(np.int64).max)
        self.keys = torch.as_tensor(keys, device=device)
        self.indptr = torch.as_tensor(pattern.indptr, dtype=torch.long, device=device)
        self.columns = torch.as_tensor(np.append(pattern.indices, self.stride - 1), device=device).long()

    def find(self, rows: Tensor, columns: Tensor) -> Tensor:
        keys = (rows * self.stride + columns).contiguous()
        found = torch.searchsorted(self.keys, keys)
        return torch.where(self.keys[found] == keys, found, self.size)

    def entries(self, rows: Tensor, width: int) -> Tensor:
        """The positions of each row's entries, padded to (rows, width)."""
        found = self.indptr[rows, None] + torch.arange(width, device=rows.device)
        return torch.where(found < self.indptr[rows + 1, None], found, self.size)

    def rank(self, rows: Tensor, columns: Tensor, spare: int) -> Tensor:
        """The place of each column within its row, or `spare`."""
        found = self.find(rows, columns)
        return torch.where(found < self.size, found - self.indptr[rows], spare)


@dataclass(frozen=True)
class TileTerms:
    """The terms of one group that are centred on the atoms of a tile."""

    group: Terms
    owner: Tensor
    """The centre's place in the tile."""
    rank: Tensor
    """The term's place among its centre's terms; less than `most`."""
    most: int
    center: Tensor
    others: Tensor
    vectors: Tensor
    slot: Tensor

    def __call__(self, vectors: Tensor) -> Tensor:
        return self.group.function(vectors, self.center, self.others)


@dataclass(frozen=True)
class Tile:
    """Atoms of one kind that are processed together. `width` is the size of their largest field."""

    atoms: Tensor
    kind: int
    width: int
    terms: list[TileTerms]


def make_tiles(
    groups: list[Terms], kinds: np.ndarray, widths: np.ndarray, budget: int, like: Tensor
) -> list[Tile]:
    """Tiles of similar atoms with atoms × width within `budget`. Atoms of width zero are left out."""
    tiles = []
    for kind in np.unique(kinds):
        atoms = np.flatnonzero((kinds == kind) & (widths > 0))
        atoms = atoms[np.argsort(-widths[atoms], kind="stable")]
        while len(atoms):
            width = int(widths[atoms[0]])
            chosen, atoms = np.split(atoms, [max(1, budget // width)])
            terms = [_select(group, chosen, like) for group in groups]
            tiles.append(Tile(torch.as_tensor(chosen, device=like.device), int(kind), width, terms))
    return tiles


def _select(group: Terms, atoms: np.ndarray, like: Tensor) -> TileTerms:
    starts, stops = np.searchsorted(group.center, atoms), np.searchsorted(group.center, atoms + 1)
    index, owner = concatenated_ranges(starts, stops)

    def send(array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, dtype=torch.long, device=like.device)

    return TileTerms(
        group,
        owner=send(owner),
        rank=send(index - starts[owner]),
        most=int((stops - starts).max()),
        center=send(group.center[index]),
        others=send(group.others[index]),
        vectors=torch.as_tensor(group.vectors[index], dtype=like.dtype, device=like.device),
        slot=send(group.slot[index]),
    )
