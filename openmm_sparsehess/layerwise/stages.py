"""Each architecture as a list of stages, the form that the torch engine differentiates.

A stage sums geometric terms into each atom's messages, then applies a node function to them and to
the atom's state (s, y) from the stage before. The last node function returns the atom's energy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .ani import Ani, edge_pairs
from .graph import Graph
from .tensornet import Interaction, TensorNet, spread


@dataclass(frozen=True)
class Terms:
    """n terms, sorted by centre. Each adds `width` features to one slot of its centre's message."""

    center: np.ndarray
    others: np.ndarray
    """(n, p): the other atoms of each term."""
    vectors: np.ndarray
    """(n, p, 3): from the centre to them."""
    function: Callable[[Tensor, Tensor, Tensor], Tensor]
    """(vectors, centres, others) to (n, width)."""
    width: int
    slot: np.ndarray
    n_slots: int = 1
    carries: bool = False
    """The features depend on one distance alone, and multiply the y of the other atom."""


@dataclass(frozen=True)
class Stage:
    terms: list[Terms]
    node: Callable[..., tuple[Tensor, ...]]
    """(kind, a message per group of terms, s, y) to (s, y) or (energy,). All are (atoms, features)."""
    kinds: np.ndarray
    """(N,): atoms of different kinds have different node functions."""


def _polar(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Lengths (n, 1) and directions (n, 3) of (n, 1, 3) vectors; both are zero on a self-loop."""
    squares = (vectors * vectors).sum(-1)
    r = torch.sqrt(squares + (squares == 0))
    return r * (squares > 0), vectors[:, 0] / r


def _edge_terms(graph: Graph, function: Callable[..., Tensor], width: int, carries: bool = False) -> Terms:
    slot = np.zeros_like(graph.center)
    others, vectors = graph.neighbor[:, None], graph.vectors[:, None]
    return Terms(graph.center, others, vectors, function, width, slot, carries=carries)


def tensornet_stages(model: TensorNet, species: np.ndarray, graph: Graph) -> list[Stage]:
    kinds = torch.as_tensor(species, device=model.offsets.device)
    units, blocks = model.config.units, model.interactions()

    def weights(network: torch.nn.Module, r: Tensor) -> Tensor:
        return (network(model.basis(r)) * model.envelope(r)).unflatten(-1, (3, units))

    def embed(vectors: Tensor, center: Tensor, others: Tensor) -> Tensor:
        r, directions = _polar(vectors)
        w = weights(model.embedding.filter, r)
        return model.embedding.messages(w, directions, kinds[center], kinds[others[:, 0]]).flatten(1)

    def pass_on(block: Interaction, vectors: Tensor, center: Tensor, others: Tensor) -> Tensor:
        return spread(weights(block.filter, _polar(vectors)[0])).flatten(1)

    def repel(vectors: Tensor, center: Tensor, others: Tensor) -> Tensor:
        assert model.repulsion is not None
        r = _polar(vectors)[0][:, 0]
        return (0.5 * (r > 0) * model.repulsion(r + (r == 0), kinds[center], kinds[others[:, 0]]))[:, None]

    def node(index: int, kind: int, *inputs: Tensor) -> tuple[Tensor, ...]:
        repulsion = sum(x for x in inputs if x.shape[-1] == 1)
        tensors = [x.unflatten(-1, (9, units)) for x in inputs if x.shape[-1] > 1]
        x = blocks[index - 1](*tensors) if index else model.embedding(*tensors)
        if index == len(blocks):
            return (model.readout(x)[:, None] + repulsion,)
        return tuple(part.flatten(1) for part in blocks[index].enter(x))

    terms = [[_edge_terms(graph, embed, 9 * units)]]
    terms += [[_edge_terms(graph, partial(pass_on, block), 9 * units, carries=True)] for block in blocks]
    if model.repulsion is not None:
        terms[-1].append(_edge_terms(graph, repel, 1))
    return [Stage(group, partial(node, index), np.zeros_like(species)) for index, group in enumerate(terms)]


def ani_stages(model: Ani, species: np.ndarray, graph: Graph) -> list[Stage]:
    config = model.config
    radial = Terms(
        graph.center,
        graph.neighbor[:, None],
        graph.vectors[:, None],
        lambda vectors, center, others: model.radial(vectors[:, 0]),
        width=len(config.radial_shifts),
        slot=species[graph.neighbor],
        n_slots=model.n_species,
    )
    close = np.flatnonzero(np.linalg.norm(graph.vectors, axis=1) < config.angular_cutoff)
    edges = close[torch.stack(edge_pairs(torch.from_numpy(graph.center[close])), dim=1).numpy()]
    others = graph.neighbor[edges]
    angular = Terms(
        graph.center[edges[:, 0]],
        others,
        graph.vectors[edges],
        lambda vectors, center, others: model.angular(vectors),
        width=len(config.angular_shifts) * len(config.sections),
        slot=model.pair_slots.cpu().numpy()[species[others[:, 0]], species[others[:, 1]]],
        n_slots=model.n_slots,
    )

    def node(kind: int, *features: Tensor) -> tuple[Tensor, ...]:
        return (model.networks[kind](torch.cat(features, dim=-1))[:, None],)

    return [Stage([radial, angular], node, species)]
