"""The fixed neighbour list that an adapter hands to its model, in the model's own units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

EnergyFunction = Callable[[Tensor], Tensor]


class Graph(NamedTuple):
    """Edge e runs from `first[e]` to `second[e]`. It is a half list unless it came from `directed`.

    A local model is given displacements from the reference geometry in place of positions, and `offsets`
    holds the reference's edge vectors. Float32 then loses no digits far from the origin. A non-local
    model is given the positions themselves, and `offsets` holds the periodic shifts.
    """

    numbers: Tensor
    species: Tensor
    """(N,) indices into `Potential.elements`."""
    first: Tensor
    second: Tensor
    offsets: Tensor
    images: Tensor
    """(E, 3), in box vectors."""
    lengths: Tensor
    """(E,), at the reference geometry."""
    box: Tensor | None

    def vectors(self, positions: Tensor) -> Tensor:
        """(N, 3) to (E, 3)."""
        return positions.index_select(0, self.second) - positions.index_select(0, self.first) + self.offsets

    def directed(self) -> "Graph":
        """Every pair in both directions, sorted by `first`."""
        both = self._replace(
            first=torch.cat([self.first, self.second]),
            second=torch.cat([self.second, self.first]),
            offsets=torch.cat([self.offsets, -self.offsets]),
            images=torch.cat([self.images, -self.images]),
            lengths=self.lengths.repeat(2),
        )
        return both.select(torch.argsort(both.first, stable=True))

    def select(self, edges: Tensor) -> "Graph":
        """The edges picked by a mask or by indices."""
        fields = ("first", "second", "offsets", "images", "lengths")
        return self._replace(**{name: getattr(self, name)[edges] for name in fields})


def probe_positions(n_atoms: int, cutoff: float, cluster: int = 16) -> np.ndarray:
    """A geometry to compare two models on: isolated clusters, with distances from 0.2 to 1.1 cutoffs."""
    group, place = np.divmod(np.arange(n_atoms), cluster)
    side = int(np.ceil(np.cbrt(group[-1] + 1)))
    within = np.stack(np.unravel_index(place, (4, 2, 2)), axis=1)
    between = np.stack(np.unravel_index(group, (side, side, side)), axis=1)
    jitter = np.random.default_rng(0).uniform(-0.05, 0.05, (n_atoms, 3))
    return cutoff * (0.3 * within + 2.5 * between + jitter)
