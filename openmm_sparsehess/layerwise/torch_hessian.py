"""The layer-wise Hessian in batched torch operations: the GPU path, and the native kernels' reference.

Each stage adds three kinds of term (docs/method.md): node, edge and crossed. A Jacobian is stored with
one (3, features) row for each atom of each atom's field, and a last row of zeros for padding.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.func import jvp, vjp, vmap

from ..sparsity.patterns import entry_rows
from ..stats import Progress
from .graph import reach
from .stages import Stage
from .tiles import Table, Tile, TileTerms, make_tiles
from .torch_forces import FirstOrder, tile_budget


@dataclass(frozen=True)
class _Jacobians:
    """∂(s, y)/∂x of every atom over its field."""

    field: Table
    values: list[Tensor]


class _Blocks:
    """Accumulates half of the Hessian, X, in H = X + Xᵀ."""

    def __init__(self, pattern: sparse.csr_array, like: Tensor) -> None:
        self.table = Table(pattern, like.device)
        self.values = like.new_zeros(self.table.size + 1, 3, 3, dtype=torch.float64)

    def add(self, rows: Tensor, columns: Tensor, values: Tensor) -> None:
        """rows: (n, p) and columns: (n, q) atoms; values: (n, p, 3, q, 3)."""
        where = self.table.find(rows[:, :, None], columns[:, None, :])
        self.values.index_add_(0, where.flatten(), values.transpose(2, 3).reshape(-1, 3, 3).double())


def second_order(
    stages: list[Stage],
    first: FirstOrder,
    step: sparse.csr_array,
    moving: np.ndarray,
    like: Tensor,
    progress: Progress,
) -> sparse.bsr_array:
    """The Hessian over the atoms `moving`. `step` is A + I."""
    n = step.shape[0]
    select = sparse.csr_array(
        (np.ones(len(moving), bool), (moving, np.arange(len(moving)))), (n, len(moving))
    )
    fields = [sparse.csr_array((select @ power).T) for power in reach(step, moving, len(stages))]
    blocks = _Blocks(sparse.csr_array(fields[-1].T @ fields[-1]), like)
    tables = [Table(field, like.device) for field in fields]
    # A tile also lists the terms that carry its atoms' y into the next stage.
    carried = [[group for group in stage.terms if group.carries] for stage in stages[1:]] + [[]]
    tiles = [
        make_tiles(stage.terms + onward, stage.kinds, table.lengths, tile_budget(stage, like), like)
        for stage, onward, table in zip(stages, carried, tables, strict=True)
    ]

    before, done, total = None, 0, sum(map(len, tiles))
    for index, (stage, field) in enumerate(zip(stages, tables, strict=True)):
        widths = [x.shape[1] for x in first.output_adjoints[index]] if carried[index] else []
        after = _Jacobians(field, [like.new_zeros(field.size + 1, 3, width) for width in widths])
        for tile in tiles[index]:
            _add_tile(stage, index, tile, first, before, after, blocks)
            done += 1
            progress("hessian", done, total)
        before = after

    pattern = blocks.table.pattern
    mirror = np.lexsort((entry_rows(pattern), pattern.indices))
    values = blocks.values[:-1].cpu().numpy()
    values = values + values[mirror].transpose(0, 2, 1)
    indptr = np.append(pattern.indptr[moving], pattern.nnz)
    size = 3 * len(moving)
    return sparse.bsr_array((values, np.searchsorted(moving, pattern.indices), indptr), shape=(size, size))


def _add_tile(
    stage: Stage,
    index: int,
    tile: Tile,
    first: FirstOrder,
    before: _Jacobians | None,
    after: _Jacobians,
    blocks: _Blocks,
) -> None:
    field, inputs = after.field, first.inputs[index]
    own, onward = tile.terms[: len(stage.terms)], tile.terms[len(stage.terms) :]
    jacobians = [
        _message_jacobian(tile, terms, mu, inputs[-1], before, field, blocks)
        for terms, mu in zip(own, first.input_adjoints[index], strict=False)
    ]
    entries = field.entries(tile.atoms, tile.width)
    columns = field.columns[entries]
    if before is not None:
        inner = before.field.find(tile.atoms[:, None], columns)
        jacobians += [values[inner].flatten(1, 2) for values in before.values]

    outputs, curvatures = _push(
        partial(stage.node, tile.kind),
        [x[tile.atoms] for x in inputs],
        [seed[tile.atoms] for seed in first.output_adjoints[index]],
        jacobians,
    )
    node = torch.stack([j @ c.transpose(1, 2) for j, c in zip(jacobians, curvatures, strict=True)]).sum(0)
    blocks.add(columns, columns, 0.5 * node.view(-1, tile.width, 3, tile.width, 3))

    for stored, output in zip(after.values, outputs, strict=False):
        stored[entries] = output.unflatten(1, (-1, 3))
    for terms in onward:
        _add_crossed(tile, terms, first.input_adjoints[index + 1][0], outputs[-1], columns, blocks)


def _push(
    function: Callable[..., tuple[Tensor, ...]],
    inputs: Sequence[Tensor],
    seeds: Sequence[Tensor],
    directions: Sequence[Tensor],
) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    """∂function·d and ∇²(seeds·function)·d, for the directions d along axis 1."""

    def value_and_gradient(*arguments: Tensor) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        outputs, pull = vjp(function, *arguments)[:2]
        return outputs, pull(tuple(seeds))

    def along(*direction: Tensor) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        return jvp(value_and_gradient, tuple(inputs), direction)[1]

    slopes, curvatures = vmap(along, in_dims=1)(*directions)
    return tuple(x.movedim(0, 1) for x in slopes), tuple(x.movedim(0, 1) for x in curvatures)


def _with_center(x: Tensor, axis: int) -> Tensor:
    """Derivatives by the vectors of a term, to derivatives by its centre and its other atoms."""
    return torch.cat([-x.sum(axis, keepdim=True), x], dim=axis)


def _message_jacobian(
    tile: Tile,
    terms: TileTerms,
    mu: Tensor,
    y: Tensor,
    before: _Jacobians | None,
    field: Table,
    blocks: _Blocks,
) -> Tensor:
    """∂message/∂x over the field, (atoms, 3·field, features). The edge term goes to `blocks`."""
    group, (n, p) = terms.group, terms.others.shape
    jacobian = mu.new_zeros(len(tile.atoms), tile.width + 1, group.n_slots, 3, group.width)
    rows = jacobian.view(-1, 3, group.width)

    def place(part: TileTerms, atoms: Tensor, values: Tensor) -> None:
        rank = field.rank(part.center[:, None], atoms, tile.width)
        where = (part.owner[:, None] * (tile.width + 1) + rank) * group.n_slots + part.slot[:, None]
        rows.index_add_(0, where.flatten(), values.flatten(0, 1))

    if n:
        factor = y[terms.others[:, 0]] if group.carries else 1.0
        seed = mu.view(-1, group.n_slots, group.width)[terms.center, terms.slot]
        axes = torch.eye(3 * p, dtype=mu.dtype, device=mu.device).view(1, 3 * p, p, 3).expand(n, -1, -1, -1)
        (slopes,), (curvature,) = _push(lambda v: (terms(v) * factor,), [terms.vectors], [seed], [axes])
        atoms = torch.cat([terms.center[:, None], terms.others], dim=1)
        place(terms, atoms, _with_center(slopes.unflatten(1, (p, 3)), 1))
        blocks.add(atoms, atoms, 0.5 * _with_center(_with_center(curvature.unflatten(1, (p, 3)), 1), 3))

    if n and group.carries and before is not None:
        weights, width = terms(terms.vectors), int(before.field.lengths.max())
        for start in range(0, n, size := max(1, len(tile.atoms) * tile.width // width)):
            part = slice(start, start + size)
            entries = before.field.entries(terms.others[part, 0], width)
            chunk = replace(terms, owner=terms.owner[part], center=terms.center[part], slot=terms.slot[part])
            values = before.values[-1][entries] * weights[part, None, None]
            place(chunk, before.field.columns[entries], values)
    return jacobian[:, :-1].transpose(2, 3).flatten(3).flatten(1, 2)


def _add_crossed(
    tile: Tile, terms: TileTerms, mu: Tensor, jy: Tensor, columns: Tensor, blocks: _Blocks
) -> None:
    """Σ_e (∂_r w ⊙ μ_a)ᵀ·J_y,b over the edges from each atom b of the tile to its neighbours a."""
    if not terms.most:
        return
    directions = torch.nn.functional.normalize(terms.vectors, dim=-1)
    slopes = jvp(terms, (terms.vectors,), (directions,))[1] * mu[terms.others[:, 0]]
    padded = jy.new_zeros(len(tile.atoms), terms.most, jy.shape[-1])
    padded[terms.owner, terms.rank] = slopes
    along = (padded @ jy.transpose(1, 2))[terms.owner, terms.rank]
    values = directions[:, :, :, None, None] * along.view(-1, 1, 1, tile.width, 3)
    atoms = torch.cat([terms.center[:, None], terms.others], dim=1)
    blocks.add(atoms, columns[terms.owner], _with_center(values, 1))
