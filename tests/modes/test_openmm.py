"""Constraints, virtual sites and repartitioned masses as OpenMM's force fields make them."""

import numpy as np
import openmm
import pytest
from openmm import app, unit
from scipy import linalg, optimize
from scipy.spatial.transform import Rotation

import openmm_sparsehess as sh

DIMER = [
    [0, 0, 0],
    [0.096, 0, 0],
    [-0.024, 0.093, 0],
    [0.28, 0, 0],
    [0.32, -0.04, 0.076],
    [0.32, -0.04, -0.076],
]


def water_dimer(model, **options):
    topology = app.Topology()
    chain = topology.addChain()
    for _ in range(2):
        residue = topology.addResidue("HOH", chain)
        oxygen = topology.addAtom("O", app.element.oxygen, residue)
        for name in ("H1", "H2"):
            topology.addBond(oxygen, topology.addAtom(name, app.element.hydrogen, residue))
    modeller, force_field = app.Modeller(topology, np.array(DIMER) * unit.nanometer), app.ForceField(model)
    modeller.addExtraParticles(force_field)
    system = force_field.createSystem(modeller.topology, **options)
    context = openmm.Context(
        system, openmm.VerletIntegrator(1e-3), openmm.Platform.getPlatformByName("Reference")
    )
    context.setPositions(modeller.positions)
    context.applyConstraints(1e-12)
    return context


@pytest.mark.parametrize("model", ["tip3p.xml", "tip4pew.xml", "tip5p.xml"])
def test_rigid_waters_vibrate_as_two_rigid_bodies(model):
    context = water_dimer(model)
    start = context.getState(positions=True).getPositions(asNumpy=True)._value.reshape(2, -1, 3)

    def place(q):
        """Each molecule moved and turned as a whole, in units of 1e-4 nm and rad."""
        pairs = zip(start, 1e-4 * q.reshape(2, 2, 3), strict=True)
        return np.concatenate([Rotation.from_rotvec(r).apply(x - x[0]) + x[0] + t for x, (t, r) in pairs])

    def energy(q):
        context.setPositions(place(q))
        context.computeVirtualSites()
        return context.getState(energy=True).getPotentialEnergy()._value

    q = 1e3 * optimize.minimize(lambda p: energy(1e3 * p), np.zeros(12), jac="3-point", tol=1e-8).x
    steps = np.eye(12)
    curvature = [
        [(energy(q + a + b) - energy(q + a - b) - energy(q - a + b) + energy(q - a - b)) / 4 for a in steps]
        for b in steps
    ]
    context.setPositions(place(q))
    context.computeVirtualSites()
    hessian = sh.compute_hessian(context)
    velocities = np.array([(place(q + a) - place(q - a)).ravel() / 2 for a in steps])
    expected = linalg.eigvalsh(curvature, velocities * np.repeat(hessian.masses, 3) @ velocities.T)

    modes = sh.normal_modes(hessian)
    np.testing.assert_allclose(modes.eigenvalues, expected[6:], rtol=1e-4)
    assert modes.rms_force < 1e-2 < np.abs(hessian.forces).max()


def test_the_elements_masses_undo_openmms_repartitioning():
    plain = sh.normal_modes(sh.compute_hessian(water_dimer("tip3p.xml", rigidWater=False)), warn=False)
    heavy = sh.compute_hessian(water_dimer("tip3p.xml", rigidWater=False, hydrogenMass=3 * unit.dalton))
    assert any("repartitioned" in note for note in sh.normal_modes(heavy, warn=False).notes)
    undone = sh.normal_modes(heavy, masses="elements", warn=False)
    np.testing.assert_allclose(undone.eigenvalues, plain.eigenvalues, rtol=1e-6)
