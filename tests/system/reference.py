"""Small Systems, and their Hessians as plain differences of OpenMM's own forces."""

import numpy as np
import openmm
from openmm import app, unit


def relative(value, reference):
    return np.linalg.norm(value - reference) / np.linalg.norm(reference)


def context_of(system, positions, platform="Reference", **parameters):
    context = openmm.Context(
        system, openmm.VerletIntegrator(1e-3), openmm.Platform.getPlatformByName(platform)
    )
    context.setPositions(positions)
    for name, value in parameters.items():
        context.setParameter(name, value)
    return context


def energy_forces(context, positions):
    context.setPositions(positions)
    context.computeVirtualSites()
    state = context.getState(getEnergy=True, getForces=True)
    forces, system = np.array(state.getForces(asNumpy=True)._value), context.getSystem()
    forces[[system.isVirtualSite(i) for i in range(len(forces))]] = 0.0
    return state.getPotentialEnergy()._value, forces


def differenced(system, positions, atoms=None, step=1e-7, **parameters):
    context = context_of(system, positions, **parameters)
    atoms = list(range(len(positions)) if atoms is None else atoms)
    columns = []
    for atom in atoms:
        for axis in range(3):
            move = np.zeros_like(positions)
            move[atom, axis] = step
            change = energy_forces(context, positions - move)[1] - energy_forces(context, positions + move)[1]
            columns.append(change[atoms].ravel() / (2 * step))
    return np.array(columns).T


def assert_matches_openmm(hessian, system, positions, tolerance=1e-7, step=1e-7, **parameters):
    atoms = range(len(positions)) if hessian.atoms is None else hessian.atoms
    assert (
        relative(hessian.matrix.toarray(), differenced(system, positions, atoms, step, **parameters))
        < tolerance
    )
    energy, forces = energy_forces(context_of(system, positions, **parameters), positions)
    assert abs(hessian.energy - energy) < tolerance * max(1.0, abs(energy))
    assert np.linalg.norm(hessian.forces - forces[atoms]) < tolerance * max(1.0, np.linalg.norm(forces))


def block_of(matrix, atoms):
    rows = (3 * np.asarray(atoms)[:, None] + np.arange(3)).ravel()
    return matrix[np.ix_(rows, rows)]


def system_of(n_atoms, *forces, box=None):
    system = openmm.System()
    for _ in range(n_atoms):
        system.addParticle(12.011)
    for force in forces:
        system.addForce(force)
    if box is not None:
        system.setDefaultPeriodicBoxVectors(*box)
    return system


def helix(n_atoms):
    """Atoms 0.15 nm apart along a slightly irregular helix, in nm."""
    turn = 1.3 * np.arange(n_atoms)
    positions = np.stack([0.07 * turn, 0.1 * np.cos(turn), 0.1 * np.sin(turn)], axis=1)
    return positions + np.random.default_rng(0).uniform(-0.01, 0.01, positions.shape)


def topology_of(numbers):
    topology = app.Topology()
    residue = topology.addResidue("MOL", topology.addChain())
    for number in numbers:
        element = app.Element.getByAtomicNumber(int(number))
        topology.addAtom(element.symbol, element, residue)
    return topology


def solvated(field, length, model="tip3p", pdb=None):
    """The topology and positions of a cube of water, around the molecule of `pdb` if there is one."""
    modeller = app.Modeller(app.Topology(), []) if pdb is None else app.Modeller(pdb.topology, pdb.positions)
    modeller.addSolvent(field, model=model, boxSize=openmm.Vec3(length, length, length))
    return modeller.topology, np.array(modeller.positions.value_in_unit(unit.nanometer))
