from functools import cache

import numpy as np
import pytest
from openmm import app, unit


@pytest.fixture(scope="session")
def force_field():
    return cache(app.ForceField)


@pytest.fixture(scope="session")
def dipeptide(data):
    """Alanine dipeptide, with its positions in nm as `.x`."""
    pdb = app.PDBFile(str(data / "structures" / "alanine_dipeptide.pdb"))
    pdb.topology.setPeriodicBoxVectors(None)
    pdb.x = np.array(pdb.positions.value_in_unit(unit.nanometer))
    return pdb


@pytest.fixture(scope="session")
def torch_force():
    """Makes a TorchForce from a module."""
    import torch

    from openmm_sparsehess.potentials.plugin import load_plugin

    if load_plugin() is None:
        pytest.skip("the TorchForce plugin does not load")
    return lambda module: load_plugin()(torch.jit.script(module))
