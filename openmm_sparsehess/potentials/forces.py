"""A potential as an OpenMM force."""

import warnings
from collections import OrderedDict
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import openmm
import torch
from openmm import unit
from openmm.app import Topology
from torch import Tensor, nn

from ..errors import SparseHessError
from .cell_list import half_list
from .modules import digest, private_copy
from .plugin import load_plugin

if TYPE_CHECKING:
    from .base import Potential

FORMAT_VERSION = 1
_REMEMBERED = 8


@dataclass(frozen=True)
class Recognized:
    """The model inside a force."""

    potential: "Potential"
    numbers: np.ndarray
    """The atomic numbers of the particles that the model sees."""
    atoms: np.ndarray | None = None
    """Those particles' indices in the System, in the model's order. None for all of them."""
    periodic: bool = False
    ours: bool = False
    """Made by `create_system`. Any other force may add terms of its own, and must be verified."""
    caveat: str = ""
    """A fault of the force itself, which the user is warned of."""


known: OrderedDict[str, Recognized | None] = OrderedDict()
"""The latest forces by their key, so that their weights need not be read back."""


def remember(key: str, found: Recognized | None) -> None:
    known[key] = found
    known.move_to_end(key)
    while len(known) > _REMEMBERED:
        known.popitem(last=False)


class SparseHessModule(nn.Module):
    """What our TorchForce holds: a converted model behind a neighbour search, in OpenMM's units."""

    species: Tensor

    def __init__(self, potential: "Potential", numbers: np.ndarray, key: str) -> None:
        super().__init__()
        assert potential.network is not None
        self.network = private_copy(potential.network).cpu()  # the plugin moves it to the Context's device
        self.register_buffer("species", torch.tensor([potential.elements.index(z) for z in numbers.tolist()]))
        self.format_version = FORMAT_VERSION
        self.key = key
        self.name = potential.name
        self.length_unit = potential.length_unit
        self.energy_unit = potential.energy_unit

    def forward(self, positions: Tensor, box: Tensor | None = None) -> Tensor:
        if box is not None:
            box = box.to(positions) / self.length_unit
        first, second, vectors = half_list(positions / self.length_unit, box, self.network.cutoff)
        energies = self.network(self.species, first, second, vectors.to(self.network.offsets.dtype))
        return energies.sum() * self.energy_unit


@dataclass(frozen=True)
class SparseHessFunction:
    """What our PythonForce calls."""

    potential: "Potential"
    numbers: np.ndarray
    periodic: bool
    format_version: int = FORMAT_VERSION

    def __call__(self, state: openmm.State) -> tuple[float, np.ndarray]:
        positions = state.getPositions(asNumpy=True).value_in_unit(unit.nanometer)
        box = state.getPeriodicBoxVectors(asNumpy=True) if self.periodic else None
        return self.potential.energy_forces(self.numbers, positions, box)


def build_system(
    potential: "Potential", topology: Topology, numbers: np.ndarray, periodic: bool, kind: str
) -> openmm.System:
    if kind not in ("auto", "python"):
        raise SparseHessError(f"force must be 'auto' or 'python', not {kind!r}")
    if len(numbers) == 0:
        raise SparseHessError("the topology has no atoms; check the file or the selection")
    system = openmm.System()
    for atom in topology.atoms():
        system.addParticle(atom.element.mass)
    if periodic:
        if topology.getPeriodicBoxVectors() is None:
            raise SparseHessError(
                "periodic=True, but the topology has no box; set one with topology.setPeriodicBoxVectors"
            )
        system.setDefaultPeriodicBoxVectors(*topology.getPeriodicBoxVectors())

    key = digest(None, potential.fingerprint, str(potential.device), numbers)[:20]
    plugin = load_plugin() if kind == "auto" and potential.has_layerwise else None
    if plugin is None:
        force = openmm.PythonForce(SparseHessFunction(potential, numbers, bool(periodic)))
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of TorchScript, which the plugin needs
            force = plugin(torch.jit.script(SparseHessModule(potential, numbers, key)))
    force.setUsesPeriodicBoundaryConditions(bool(periodic))
    force.setName(f"{force.getName()} sparsehess:{key}")
    remember(key, Recognized(potential, numbers, ours=True))
    system.addForce(force)
    return system
