"""Labelled fragments as tensors, and a forward pass that is quick to train through. Å and eV.

A one-hop TensorNet's message is linear in the density Σ_neighbours basis(r) ⊗ harmonics(u) of each
species. Summing that density first keeps the 9 × 64 features off the edges.
"""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from openmm_sparsehess.layerwise.tensornet import TensorNet, harmonics
from openmm_sparsehess.sparsity.neighbors import neighbor_pairs

ELEMENTS = (1, 6, 7, 8, 16)
CUTOFF = 5.0
RUN = 6  # edges of one centre and one species that are summed by one small matrix product


class Batch(NamedTuple):
    species: Tensor
    """(N,)"""
    sizes: Tensor
    """(B,) atoms in each fragment."""
    centers: Tensor
    """(R,) the centre of each run of edges."""
    neighbors: Tensor
    """(R, RUN); a short run is padded with edges longer than the cutoff."""
    vectors: Tensor
    """(R, RUN, 3)"""
    energies: Tensor
    forces: Tensor


def read_records(paths: list[Path]) -> list[dict]:
    return [json.loads(line) for path in paths for line in path.read_text().splitlines()]


def as_batch(record: dict) -> Batch:
    species = np.searchsorted(ELEMENTS, record["numbers"])
    pairs = neighbor_pairs(record["positions"], CUTOFF)
    center, neighbor = np.r_[pairs.first, pairs.second], np.r_[pairs.second, pairs.first]
    keys = center * len(ELEMENTS) + species[neighbor]
    order = np.argsort(keys, kind="stable")
    rank = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    starts = rank % RUN == 0
    run = np.cumsum(starts) - 1
    neighbors = np.repeat(neighbor[order][starts, None], RUN, axis=1)
    vectors = np.full((len(neighbors), RUN, 3), CUTOFF, np.float32)
    neighbors[run, rank % RUN] = neighbor[order]
    vectors[run, rank % RUN] = np.r_[pairs.vectors, -pairs.vectors][order]
    arrays = species, [len(species)], center[order][starts], neighbors, vectors, np.array([record["energy"]])
    return Batch(*map(torch.as_tensor, arrays), torch.tensor(record["forces"]))


def join(batches: list[Batch]) -> Batch:
    whole = Batch(*map(torch.cat, zip(*batches, strict=True)))
    runs = torch.tensor([len(batch.centers) for batch in batches])
    offsets = (whole.sizes.cumsum(0) - whole.sizes).repeat_interleave(runs)
    return whole._replace(centers=whole.centers + offsets, neighbors=whole.neighbors + offsets[:, None])


def predict(model: TensorNet, batch: Batch, create_graph: bool = False) -> tuple[Tensor, Tensor]:
    """The energy of each fragment and the forces, equal to those of `model.forward`."""
    n, embedding = len(batch.species), model.embedding
    vectors = batch.vectors.flatten(0, 1).requires_grad_()
    centers, neighbors = batch.centers.repeat_interleave(RUN), batch.neighbors.flatten()
    r = torch.linalg.vector_norm(vectors, dim=-1)
    radial = torch.cat([model.basis(r[:, None]), torch.ones(len(r), 1)], dim=1) * model.envelope(r)[:, None]
    runs = harmonics(vectors / r[:, None]).unflatten(0, (-1, RUN)).mT @ radial.unflatten(0, (-1, RUN))
    slots = batch.centers * len(ELEMENTS) + batch.species[batch.neighbors[:, 0]]
    density = runs.new_zeros(n * len(ELEMENTS), *runs.shape[1:]).index_add(0, slots, runs)
    density = density.unflatten(0, (n, -1)).transpose(1, 2).flatten(2)  # (N, 9, species × basis)

    filters = torch.cat([embedding.filter.weight, embedding.filter.bias[:, None]], dim=1)
    filters = filters.unflatten(0, (3, -1)).mT  # (3, basis, C)
    parts = density.split([1, 3, 5], dim=1)
    by_neighbor = (filters[:, None] * embedding.neighbor[:, None]).flatten(1, 2)
    messages = torch.cat([p @ w for p, w in zip(parts, by_neighbor, strict=True)], dim=1)
    totals = [part.unflatten(2, (len(ELEMENTS), -1)).sum(2) for part in parts]
    by_center = torch.cat([p @ w for p, w in zip(totals, filters, strict=True)], dim=1)
    atomic = model.readout(embedding(messages + by_center * embedding.center[batch.species, None]))

    assert model.repulsion is not None
    close = torch.nonzero(r < model.repulsion.envelope.upper)[:, 0]
    core = model.repulsion(r[close], batch.species[centers[close]], batch.species[neighbors[close]])
    atomic = atomic.index_add(0, centers[close], 0.5 * core)
    (gradient,) = torch.autograd.grad(atomic.sum(), vectors, create_graph=create_graph)
    forces = torch.zeros(n, 3).index_add(0, centers, gradient).index_add(0, neighbors, -gradient)
    atomic = atomic.double() + model.offsets[batch.species]
    owners = torch.repeat_interleave(batch.sizes)
    return atomic.new_zeros(len(batch.sizes)).index_add(0, owners, atomic), forces
