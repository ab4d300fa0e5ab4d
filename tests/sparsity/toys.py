"""Small models with a known reach, and dense references that use none of the code under test."""

import itertools

import numpy as np
import torch


def chain(n_atoms, seed=0):
    """A jittered zigzag with a spacing of about 1."""
    along = np.arange(n_atoms)
    line = np.stack([0.9 * along, 0.4 * (along % 2), 0 * along], axis=1)
    return line + np.random.default_rng(seed).normal(scale=0.04, size=line.shape)


def all_pairs(positions, cutoff, box=None, images=3):
    """(i, j, shift) for both directions of every pair within the cutoff, by brute force."""
    span = [0] if box is None else range(-images, images + 1)
    cell = np.zeros((3, 3)) if box is None else np.asarray(box)
    found = []
    for shift in itertools.product(span, repeat=3):
        distances = np.linalg.norm(positions[None] - positions[:, None] + shift @ cell, axis=2)
        found += [(i, j, *shift) for i, j in np.argwhere((distances < cutoff) & (distances > 0)).tolist()]
    return found


class MessagePassing(torch.nn.Module):
    """An energy whose atomic terms see exactly `hops` hops of the cutoff graph."""

    def __init__(self, positions, cutoff=1.3, hops=1, box=None):
        super().__init__()
        pairs = np.array(all_pairs(positions, cutoff, box)).reshape(-1, 5)
        self.register_buffer("first", torch.tensor(pairs[:, 0], dtype=torch.int64))
        self.register_buffer("second", torch.tensor(pairs[:, 1], dtype=torch.int64))
        cell = np.zeros((3, 3)) if box is None else box
        self.register_buffer("offsets", torch.tensor(pairs[:, 2:] @ cell))
        self.weights = torch.nn.Parameter(torch.tensor(np.random.default_rng(1).uniform(0.5, 1.5, (hops, 2))))

    def forward(self, x):
        positions = x.reshape(-1, 3)
        vectors = positions[self.second] - positions[self.first] + self.offsets
        distances = vectors.square().sum(1).sqrt()
        state = torch.ones_like(positions[:, 0])
        for weights in self.weights.unbind(0):
            messages = torch.exp(-weights[0] * distances) * state[self.second]
            state = torch.sin(weights[1] * state.index_add(0, self.first, messages))
        return state.sum()


def screened(x):
    """Every pair interacts, ever more weakly: no pattern is exact."""
    positions = x.reshape(-1, 3)
    first, second = torch.triu_indices(len(positions), len(positions), 1, device=x.device)
    distances = (positions[first] - positions[second]).square().sum(1).sqrt()
    return (torch.exp(-distances) / distances).sum()


def flat(positions):
    return torch.tensor(positions).reshape(-1)


def dense_hessian(energy_fn, x):
    return torch.autograd.functional.hessian(energy_fn, x)


def gradient_function(energy_fn):
    def gradient(x):
        point = torch.tensor(x, requires_grad=True)
        return torch.autograd.grad(energy_fn(point), point)[0].numpy()

    return gradient


def error(found, expected):
    found, expected = found.to_dense().detach().cpu().double(), expected.detach().cpu().double()
    return float((found - expected).norm() / expected.norm())
