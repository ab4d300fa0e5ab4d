"""From the compressed Hessian Y = H·S back to the blocks of H.

Cell (i, c) of Y is the sum of the blocks H_ij over the atoms j of colour c. An edge (i, j) of the pattern
shows in two cells: in (i, colour of j) as H_ij, and in (j, colour of i) as its transpose. Both recoveries
are a few gathers, linear in Y, so autograd passes through them on any device.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph

from .blocks import BlockMatrix
from .patterns import entry_rows


class Edges(NamedTuple):
    """Each edge (i, j) of a coloured pattern once, with colour of i < colour of j."""

    low: np.ndarray
    """The cell i·n_colors + colour of j, which holds H_ij."""
    high: np.ndarray
    """The cell j·n_colors + colour of i, which holds its transpose."""


@dataclass(frozen=True, eq=False)
class DirectRecovery:
    """For a star colouring: each block is alone in one of its two cells, or in both."""

    edges: Edges
    low_share: np.ndarray
    """1 where only the low cell holds the block alone, 0 where only the high one does, else 1/2."""
    amplification = 1.0

    @classmethod
    def plan(cls, edges: Edges) -> "DirectRecovery | None":
        crowd = np.bincount(np.concatenate(edges))
        low_alone, high_alone = crowd[edges.low] == 1, crowd[edges.high] == 1
        if not (low_alone | high_alone).all():
            return None
        return cls(edges, low_alone / (low_alone + high_alone.astype(float)))

    def edge_blocks(self, cells: torch.Tensor) -> torch.Tensor:
        low, high = _take(cells, self.edges.low).double(), _take(cells, self.edges.high).double()
        return torch.lerp(high.mT, low, _per_block(self.low_share, cells))


@dataclass(frozen=True, eq=False)
class SubstitutionRecovery:
    """For an acyclic colouring: the cells, joined by the edges, form the two-coloured trees.

    Peeling leaves off a tree finds, for each edge, the alternating sum of the cells below it. In
    depth-first order those cells are consecutive, so one running sum peels all trees at once.
    """

    cells: np.ndarray
    """In depth-first order."""
    is_high: np.ndarray
    tree: np.ndarray
    plus: np.ndarray
    minus: np.ndarray
    """The block of an edge is running_sum[plus] - running_sum[minus]."""
    amplification: float
    """The RMS factor by which independent errors in the cells grow."""

    @classmethod
    def plan(cls, edges: Edges) -> "SubstitutionRecovery | None":
        cells, ends = np.unique(np.concatenate(edges), return_inverse=True)
        low, high = ends.reshape(2, -1)
        n_trees, tree = csgraph.connected_components(_graph(low, high, len(cells)), directed=False)
        if len(low) != len(cells) - n_trees:  # a two-coloured cycle
            return None
        order, rank, last = _depth_first(low, high, tree)
        low, high = rank[low], rank[high]
        start = np.maximum(low, high)  # the end of the edge that is further from the root
        stop = last[start] + 1
        is_high = np.zeros(len(cells), bool)
        is_high[high] = True
        plus, minus = np.where(is_high[start], (start, stop), (stop, start))
        tree = tree[order].astype(np.int64)
        below, total = stop - start, np.bincount(tree)[tree[start]]
        amplification = float(np.sqrt(np.mean(below * (total - below) / total)))
        return cls(cells[order], is_high, tree, plus, minus, max(amplification, 1.0))

    def edge_blocks(self, cells: torch.Tensor) -> torch.Tensor:
        signed = _take(cells, self.cells).double()
        signed = torch.where(_per_block(self.is_high, cells), -signed.mT, signed)
        # A tree has one cell more than it has edges, and without noise its signed cells add up to zero.
        # Spreading their sum evenly gives the least-squares blocks, whichever cell is the root.
        sizes = np.bincount(self.tree)
        sums = signed.new_zeros(len(sizes), 3, 3)
        sums = sums.index_add(0, torch.as_tensor(self.tree, device=cells.device), signed)
        signed = signed - _take(sums / _per_block(sizes, cells), self.tree)
        running_sum = torch.cat([signed.new_zeros(1, 3, 3), signed]).cumsum(0)
        return _take(running_sum, self.plus) - _take(running_sum, self.minus)


@dataclass(frozen=True, eq=False)
class Recovery:
    """All the index arithmetic for one coloured pattern."""

    pattern: sparse.csr_array
    diagonal: np.ndarray
    """The cell of each atom's own block."""
    off_diagonal: DirectRecovery | SubstitutionRecovery
    layout: np.ndarray
    """Where each entry of the pattern lies in [diagonal blocks, edge blocks, their transposes]."""

    @classmethod
    def plan(cls, pattern: sparse.csr_array, colors: np.ndarray, substitute: bool) -> "Recovery | None":
        """None if `colors` is not an acyclic colouring of `pattern` or, without `substitute`, a star one."""
        n, n_colors = len(colors), colors.max(initial=-1) + 1
        rows, columns = entry_rows(pattern), pattern.indices.astype(np.int64)
        forward = np.flatnonzero(colors[rows] < colors[columns])
        if n + 2 * len(forward) != pattern.nnz:  # two neighbours share a colour
            return None
        i, j = rows[forward], columns[forward]
        edges = Edges(i * n_colors + colors[j], j * n_colors + colors[i])
        method = SubstitutionRecovery if substitute and len(forward) else DirectRecovery
        if (off_diagonal := method.plan(edges)) is None:
            return None
        mirror = (
            sparse.csr_array((np.arange(pattern.nnz), pattern.indices, pattern.indptr), (n, n)).tocsc().data
        )
        layout = np.empty(pattern.nnz, np.int64)
        layout[np.concatenate([np.flatnonzero(rows == columns), forward, mirror[forward]])] = np.arange(
            pattern.nnz
        )
        return cls(pattern, np.arange(n) * n_colors + colors, off_diagonal, layout)

    def __call__(self, compressed: torch.Tensor) -> BlockMatrix:
        """The symmetric float64 matrix behind `compressed`: (3N, 3·n_colors)."""
        n, n_colors = compressed.shape[0] // 3, compressed.shape[1] // 3
        cells = compressed.reshape(n, 3, n_colors, 3).transpose(1, 2).reshape(n * n_colors, 3, 3)
        diagonal = _take(cells, self.diagonal).double()
        edges = self.off_diagonal.edge_blocks(cells)
        blocks = torch.cat([(diagonal + diagonal.mT) / 2, edges, edges.mT])
        return BlockMatrix(self.pattern, _take(blocks, self.layout))


def _depth_first(first: np.ndarray, second: np.ndarray, tree: np.ndarray) -> tuple[np.ndarray, ...]:
    """A forest's vertices in depth-first order, their ranks in it, and by rank each one's last descendant."""
    n = len(tree)
    roots = np.unique(tree, return_index=True)[1]
    # A path through the roots lets one search visit every tree, and changes no other vertex's descendants.
    forest = _graph(np.concatenate([first, roots[:-1]]), np.concatenate([second, roots[1:]]), n)
    order, parent = csgraph.depth_first_order(forest, roots[0], directed=False)
    rank = np.empty(n, np.int64)
    rank[order] = np.arange(n)
    last = np.arange(n)
    np.maximum.at(last, rank[parent[order[1:]]], np.arange(1, n))  # the last child
    while not np.array_equal(further := last[last], last):
        last = further
    return order, rank, last


def _graph(first: np.ndarray, second: np.ndarray, n: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(first)), (first.astype(np.int32), second.astype(np.int32))), (n, n))


def _take(blocks: torch.Tensor, index: np.ndarray) -> torch.Tensor:
    return blocks.index_select(0, torch.as_tensor(index, device=blocks.device))


def _per_block(values: np.ndarray, like: torch.Tensor) -> torch.Tensor:
    return torch.as_tensor(values, device=like.device)[:, None, None]
