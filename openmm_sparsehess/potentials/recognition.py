"""Finding a known model inside a TorchForce or a PythonForce."""

import functools
import hashlib
import pickle
import re
from typing import Any

import numpy as np
import openmm

from ..errors import SparseHessError
from ..layerwise.weights import build_model
from .base import Potential, default_device
from .forces import FORMAT_VERSION, Recognized, SparseHessFunction, known, remember
from .modules import class_name
from .network import NetworkPotential
from .plugin import as_torch_force
from .registry import load_potential
from .wrappers import recognize_wrapper

_OPENMM_ML_MACE_EV = 96.4853  # its own rounding


def recognize(force: openmm.Force) -> Recognized | None:
    """The model in a force of ours, of openmm-ml, or around a scripted TensorNet or ANI. Else None."""
    if isinstance(force, openmm.PythonForce):
        return _from_python_force(force)
    torch_force = as_torch_force(force)
    return None if torch_force is None else _from_torch_force(torch_force)


def _key_in_name(force: openmm.Force) -> str:
    return force.getName().partition(" sparsehess:")[2]


def _from_torch_force(force: Any) -> Recognized | None:
    if force.getNumGlobalParameters():  # the energy then depends on the Context
        return None
    key = _key_in_name(force)
    if key not in known:
        module = force.getModule()
        if class_name(module) != "SparseHessModule":
            return recognize_wrapper(module, force.usesPeriodicBoundaryConditions())
        _check_version(module.format_version)
        key = module.key
        if key not in known:
            network = build_model(module.network.description, module.network.state_dict())
            potential = NetworkPotential(network, module.name).with_units(
                module.length_unit, module.energy_unit
            )
            numbers = np.array(potential.elements)[module.species.cpu().numpy()]
            remember(key, potential.to(device=default_device()), numbers)
    return Recognized(*known[key], None, force.usesPeriodicBoundaryConditions(), ours=True)


def _from_python_force(force: openmm.PythonForce) -> Recognized | None:
    key, periodic = _key_in_name(force), force.usesPeriodicBoundaryConditions()
    if key not in known:
        pickled = _pickled_function(force)
        # Only the callable's own module is named this early. Other people's functions stay pickled.
        if not re.search(rb"openmm_sparsehess\.potentials\.forces|openmmml\.models\.", pickled[:200]):
            return None
        key = hashlib.sha256(pickled).hexdigest()
        key = key if b"openmm_sparsehess" in pickled[:200] else f"openmm-ml:{key}"
        if key not in known:
            found = _unpack(pickle.loads(pickled))
            if found is None:
                return None
            remember(key, *found)
    atoms = np.array(force.getParticles(), dtype=np.int64)
    return Recognized(*known[key], atoms if len(atoms) else None, periodic, ours=":" not in key)


def _pickled_function(force: openmm.PythonForce) -> bytes:
    """OpenMM hands the callable back only as the pickle inside the force's XML."""
    try:
        text = openmm.XmlSerializer.serialize(force)
    except openmm.OpenMMException:  # a lambda or a closure
        return b""
    return bytes.fromhex(text.partition(' function="')[2].partition('"')[0])


def _unpack(function: Any) -> tuple[Potential, np.ndarray] | None:
    if isinstance(function, SparseHessFunction):
        _check_version(function.format_version)
        return function.potential, function.numbers
    try:
        return _from_openmm_ml(function)
    except (SparseHessError, AttributeError, KeyError):  # a model, or a release, that is laid out otherwise
        return None


def _from_openmm_ml(function: Any) -> tuple[Potential, np.ndarray] | None:
    if type(function).__name__ == "_ComputeTorchMDNet" and not function.batch.any():
        units = {"length_unit": function.lengthScale, "energy_unit": function.energyScale}
        potential = load_potential(function.model, charge=function.charge.item(), **units)
        return potential, function.numbers.cpu().numpy()
    if not isinstance(function, functools.partial):
        return None
    given = function.keywords
    if function.func.__name__ == "_computeANI":
        from torchani.units import hartree2kjoulemol

        potential = load_potential(given["model"], energy_unit=hartree2kjoulemol(1))
        return potential, given["species"][0].cpu().numpy()
    if function.func.__name__ == "_computeMACE":
        potential = load_potential(
            given["model"],
            energy_unit=_OPENMM_ML_MACE_EV,
            charge=given["charge"].item(),
            multiplicity=given["multiplicity"].item(),
            head=0,
            output=given["returnEnergyType"],
        )
        return potential, np.array(potential.elements)[given["node_attrs"].argmax(1).cpu().numpy()]
    return None


def _check_version(version: int) -> None:
    if version != FORMAT_VERSION:
        raise SparseHessError(
            f"the System's force has format {version}, and this release reads {FORMAT_VERSION}; "
            "make the System again with create_system"
        )
