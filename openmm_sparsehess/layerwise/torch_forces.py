"""The first-order pass of the torch engine: energy, gradient, and every stage's inputs and adjoints."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.func import vjp

from .stages import Stage
from .tiles import Tile, make_tiles


@dataclass(frozen=True)
class FirstOrder:
    """Lists run over stages, then over a node function's arguments or results; tensors are (N, features)."""

    energy: Tensor
    gradient: Tensor
    inputs: list[list[Tensor]]
    input_adjoints: list[list[Tensor]]
    """μ = ∂E/∂message comes first."""
    output_adjoints: list[list[Tensor]]
    """λ = ∂E/∂(s, y)."""


def tile_budget(stage: Stage, like: Tensor) -> int:
    """Atoms × field per tile: a Jacobian of a few MB on a CPU, and large enough to fill a GPU."""
    elements = 2**21 if like.device.type == "cpu" else 2**25
    return elements // (3 * sum(group.width * group.n_slots for group in stage.terms))


def first_order(stages: list[Stage], like: Tensor) -> FirstOrder:
    n = len(stages[0].kinds)
    degrees = np.bincount(stages[0].terms[0].center, minlength=n) + 1
    tiles = [make_tiles(s.terms, s.kinds, degrees, 3 * tile_budget(s, like), like) for s in stages]

    inputs: list[list[Tensor]] = []
    state: list[Tensor] = []
    for stage, stage_tiles in zip(stages, tiles, strict=True):
        inputs.append(_messages(stage, stage_tiles, state, like) + state)
        results = [stage.node(tile.kind, *(x[tile.atoms] for x in inputs[-1])) for tile in stage_tiles]
        order = torch.argsort(torch.cat([tile.atoms for tile in stage_tiles]))
        state = [torch.cat(parts)[order] for parts in zip(*results, strict=True)]

    gradient = like.new_zeros(n, 3, dtype=torch.float64)
    output_adjoints = [[torch.ones_like(state[0])]]
    input_adjoints: list[list[Tensor]] = []
    for index in reversed(range(len(stages))):
        adjoints = _backward(stages[index], tiles[index], inputs[index], output_adjoints[0], gradient)
        input_adjoints.insert(0, adjoints)
        output_adjoints.insert(0, adjoints[len(stages[index].terms) :])
    return FirstOrder(state[0].double().sum(), gradient, inputs, input_adjoints, output_adjoints[1:])


def _messages(stage: Stage, tiles: list[Tile], state: list[Tensor], like: Tensor) -> list[Tensor]:
    messages = [like.new_zeros(len(stage.kinds), group.n_slots * group.width) for group in stage.terms]
    for tile in tiles:
        for terms, message in zip(tile.terms, messages, strict=True):
            group, features = terms.group, terms(terms.vectors)
            if group.carries:
                features = features * state[-1][terms.others[:, 0]]
            message.view(-1, group.width).index_add_(0, terms.center * group.n_slots + terms.slot, features)
    return messages


def _backward(
    stage: Stage, tiles: list[Tile], inputs: list[Tensor], seeds: list[Tensor], gradient: Tensor
) -> list[Tensor]:
    """The adjoints of a stage's inputs. Its terms' share is added to `gradient`."""
    adjoints = [torch.zeros_like(x) for x in inputs]
    for tile in tiles:
        pull = vjp(partial(stage.node, tile.kind), *(x[tile.atoms] for x in inputs))[1]
        for adjoint, part in zip(adjoints, pull(tuple(seed[tile.atoms] for seed in seeds)), strict=True):
            adjoint.index_add_(0, tile.atoms, part)
        for terms, adjoint in zip(tile.terms, adjoints, strict=False):
            group = terms.group
            mu = adjoint.view(-1, group.n_slots, group.width)[terms.center, terms.slot]
            features, pull = vjp(terms, terms.vectors)[:2]
            if group.carries:
                adjoints[-1].index_add_(0, terms.others[:, 0], features * mu)
                mu = mu * inputs[-1][terms.others[:, 0]]
            slopes = pull(mu)[0].double()
            gradient.index_add_(0, terms.others.flatten(), slopes.flatten(0, 1))
            gradient.index_add_(0, terms.center, -slopes.sum(1))
    return adjoints
