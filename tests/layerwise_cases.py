"""Small seeded models and structures for the layer-wise engine, and their dense reference."""

import itertools

import numpy as np
import torch

from openmm_sparsehess.layerwise import Ani, AniConfig, TensorNet, TensorNetConfig

ELEMENTS = (1, 8, 6)
THIN_BOX = np.array([[2.6, 0.0, 0.0], [0.7, 5.0, 0.0], [-0.9, 1.2, 9.0]])


def tensornet(units=6, **options):
    options = {"cutoff": 3.0, "n_basis": 5, "readout": (7, 5), **options}
    return lambda: TensorNet(TensorNetConfig(ELEMENTS, units, **options))


def ani(hidden=((9, 7), (20, 5), (6, 6)), **options):
    shape = (3, 3.4, 4.0, (0.9, 1.6, 2.3), 2.6, 3.0, (1.0, 1.9), 14.1, (0.4, 1.2, 2.4))
    return lambda: Ani(AniConfig(ELEMENTS, hidden, *shape, **options))


MODELS = {
    "one hop": tensornet(envelope="polynomial", repulsion=("polynomial", 2.0)),
    "one hop, wide and gated": tensornet(35, gated=True, self_loops=True, activation=("tanh", 0.0)),
    "two hops": tensornet(16, blocks=1, gated=True, basis="bessel", activation=("softplus", 0.7)),
    "three hops, SO(3)": tensornet(blocks=2, group="SO(3)", activation=("softexp", 0.1), charge_factor=0.9),
    "torchmd-net style": tensornet(
        blocks=1,
        basis="expnorm",
        self_loops=True,
        charge_factor=1.2,
        activate_projection=True,
        activation=("mish", 0.0),
        readout_activation=("sigmoid", 0.0),
        repulsion=("cosine", 3.3),
    ),
    "lower cutoff": tensornet(blocks=1, cutoff_lower=1.2, readout=(), activation=("softexp", -0.1)),
    "ani": ani(),
    "ani, deep and smooth": ani(((5, 4, 3), (6,), (4, 18)), activation=("gelu", 0.0)),
}


def build(name, dtype=torch.float64):
    torch.manual_seed(1)
    model = MODELS[name]()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(0.2 * torch.randn_like(parameter))
        model.offsets.normal_()
    return model.to(dtype)


def chain(n_atoms=14):
    """A zigzag longer than most models' reach, with its last atom alone in space."""
    rng = np.random.default_rng(0)
    index = np.arange(n_atoms)
    positions = np.stack([0.9 * (index % 2), 0.8 * (index % 3), 0.9 * index], axis=1)
    positions += rng.normal(0, 0.1, positions.shape)
    positions[-1] += 20
    return rng.choice(ELEMENTS, n_atoms), positions


def autograd_reference(model, numbers, positions, box=None):
    """Energy, forces and dense Hessian, with the pairs found by brute force."""
    n = len(numbers)
    images = [(0, 0, 0)] if box is None else itertools.product(range(-2, 3), repeat=3)
    cell = np.eye(3) if box is None else box
    if box is not None:
        positions = positions - np.floor(positions @ np.linalg.inv(box)) @ box
    found = [
        (i, j, image)
        for image in images
        for i in range(n)
        for j in range(i if image > (0, 0, 0) else i + 1, n)
        if np.linalg.norm(positions[j] - positions[i] + image @ cell) < model.cutoff
    ]
    first, second, shifts = (torch.tensor(part) for part in zip(*found, strict=True))
    species = torch.tensor([ELEMENTS.index(number) for number in numbers])
    x = torch.tensor(positions, requires_grad=True)
    energy = model(species, first, second, x[second] - x[first] + shifts.double() @ torch.tensor(cell)).sum()
    gradient = torch.autograd.grad(energy, x, create_graph=True)[0].flatten()
    rows = [torch.autograd.grad(g, x, retain_graph=True)[0].flatten() for g in gradient]
    return energy.item(), -gradient.detach().numpy().reshape(n, 3), torch.stack(rows).numpy()


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
