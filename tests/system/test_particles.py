"""Constraints, virtual sites, frozen atoms and repartitioned masses, from the System to the modes."""

import numpy as np
import openmm
import pytest
from openmm import app
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation
from system.reference import assert_matches_openmm, context_of, energy_forces, helix, system_of

import openmm_sparsehess as sh

AMBER = "amber14/protein.ff14SB.xml"
SITES = {
    "two": lambda: openmm.TwoParticleAverageSite(0, 1, 0.3, 0.7),
    "three": lambda: openmm.ThreeParticleAverageSite(0, 1, 2, 0.5, 0.2, 0.3),
    "out of plane": lambda: openmm.OutOfPlaneSite(1, 0, 2, 0.3, 0.4, 5.0),
    "local": lambda: openmm.LocalCoordinatesSite(
        [0, 1, 2], [0.5, 0.2, 0.3], [-1, 1, 0], [-1, 0, 1], [0.03, 0.02, 0.05]
    ),
    "link atom": lambda: openmm.LocalCoordinatesSite([1, 2], [1, 0], [-1, 1], [0, 0], [0.1, 0, 0]),
    "symmetry": lambda: openmm.SymmetrySite(1, [0, 1, 0], [-1, 0, 0], [0, 0, 1], [0.1, 0.2, 0.3], False),
    "fractional": lambda: openmm.SymmetrySite(1, [-1, 0, 0], [0, -1, 0], [0, 0, 1], [0.1, 0.2, 0.1], True),
}


@pytest.mark.parametrize("atoms", [None, [4, 1], [5, 0, 2]])
@pytest.mark.parametrize("kind", SITES)
def test_a_sites_share_moves_to_its_parents(kind, atoms):
    force = openmm.NonbondedForce()
    for charge in (0.3, -0.2, 0.1, 0.5, -0.4, 0.6, -0.7):
        force.addParticle(charge, 0.1, 0.0)
    system = system_of(7, force, box=np.diag([2.0, 2.5, 3.0]))
    for index, site in (
        (5, SITES[kind]()),
        (6, openmm.OutOfPlaneSite(5, 3, 4, 0.2, 0.3, 4.0)),
    ):  # one on another
        system.setParticleMass(index, 0.0)
        system.setVirtualSite(index, site)
    hessian = sh.compute_hessian(system, helix(7), atoms=atoms)
    assert_matches_openmm(hessian, system, helix(7))
    assert hessian.virtual_sites.tolist() == [k for k, atom in enumerate(atoms or range(7)) if atom >= 5]
    forces = energy_forces(context_of(system, helix(7)), helix(7))[1]
    assert sh.EnergySurface(system).energy_forces(helix(7))[1] == pytest.approx(forces)


def water_dimer(field, **options):
    topology = app.Topology()
    chain = topology.addChain()
    for _ in range(2):
        residue = topology.addResidue("HOH", chain)
        oxygen = topology.addAtom("O", app.element.oxygen, residue)
        for name in ("H1", "H2"):
            topology.addBond(oxygen, topology.addAtom(name, app.element.hydrogen, residue))
    water = 0.09572 * np.array([[0, 0, 0], [1, 0, 0], [np.cos(1.82422), np.sin(1.82422), 0]])
    acceptor = Rotation.from_euler("zy", [-0.9, 0.6]).apply(water)[:, [0, 2, 1]] + [0.28, 0, 0]
    modeller = app.Modeller(topology, np.concatenate([water, acceptor]) * openmm.unit.nanometer)
    modeller.addExtraParticles(field)
    return field.createSystem(modeller.topology, **options), np.array(modeller.positions._value)


@pytest.mark.parametrize("model", ["tip3p.xml", "tip4pew.xml", "tip5p.xml"])
def test_rigid_water_has_the_modes_of_two_rigid_bodies(force_field, model):
    """The reference moves each molecule by a translation and a rotation, so it needs no constraints."""
    system, start = water_dimer(force_field(model))
    context = context_of(system, start)
    masses = np.array([system.getParticleMass(i)._value for i in range(len(start))])

    def place(q, origin):
        bodies = zip(np.split(origin, 2), q.reshape(2, 2, 3), strict=True)
        return np.concatenate(
            [Rotation.from_rotvec(turn).apply(x - x[0]) + x[0] + 0.1 * shift for x, (shift, turn) in bodies]
        )

    def energy(q, origin):
        return energy_forces(context, place(q, origin))[0]

    positions = place(minimize(energy, np.zeros(12), start, jac="3-point", options={"gtol": 1e-6}).x, start)
    steps = 1e-3 * np.eye(12)
    curvature = [
        [
            sum(s * t * energy(s * a + t * b, positions) for s in (1, -1) for t in (1, -1)) / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    motion = np.array([(place(a, positions) - place(-a, positions)).ravel() / 2e-3 for a in steps])
    expected = np.sort(
        np.linalg.eigvals(np.linalg.solve(motion * masses.repeat(3) @ motion.T, curvature)).real
    )
    modes = sh.normal_modes(sh.compute_hessian(system, positions))
    assert modes.eigenvalues == pytest.approx(expected[6:], rel=1e-3)


def test_oxygen_that_has_given_away_its_mass_is_not_taken_for_carbon(force_field):
    system, positions = water_dimer(force_field("tip3p.xml"), rigidWater=False, hydrogenMass=3.0)
    assert sh.compute_hessian(system, positions).numbers.tolist() == [8, 1, 1] * 2


@pytest.fixture(scope="module")
def relaxed(dipeptide, force_field):
    """A minimum of alanine dipeptide whose bonds to hydrogen are 1e5 times stiffer than usual."""
    system = force_field(AMBER).createSystem(dipeptide.topology)
    (bonds,) = (force for force in system.getForces() if isinstance(force, openmm.HarmonicBondForce))
    context = context_of(system, dipeptide.x)
    openmm.LocalEnergyMinimizer.minimize(context, 1e-3)
    positions = context.getState(getPositions=True).getPositions(asNumpy=True)._value
    for index in range(bonds.getNumBonds()):
        i, j, length, k = bonds.getBondParameters(index)
        if min(system.getParticleMass(i), system.getParticleMass(j))._value < 2:
            # The same tension at this geometry, so it stays a minimum.
            r = np.linalg.norm(positions[i] - positions[j])
            bonds.setBondParameters(index, i, j, r - (r - length._value) / 1e5, k * 1e5)
    return system, positions


def test_constraints_are_the_limit_of_stiff_bonds(dipeptide, force_field, relaxed):
    stiff, positions = relaxed
    constrained = force_field(AMBER).createSystem(dipeptide.topology, constraints=app.HBonds)
    modes = sh.normal_modes(sh.compute_hessian(constrained, positions))
    assert len(modes.eigenvalues) == 66 - 12 - 6
    limit = sh.normal_modes(sh.compute_hessian(stiff, positions))
    assert modes.wavenumbers == pytest.approx(limit.wavenumbers[:48], abs=0.02)


def test_a_constraint_to_an_atom_outside_the_selection_still_holds(dipeptide, force_field, relaxed):
    stiff, positions = relaxed
    constrained = force_field(AMBER).createSystem(dipeptide.topology, constraints=app.HBonds)
    i, j, _ = constrained.getConstraintParameters(0)
    hydrogen = min(i, j, key=constrained.getParticleMass)
    modes = sh.normal_modes(sh.compute_hessian(constrained, positions, atoms=[hydrogen]))
    limit = sh.normal_modes(sh.compute_hessian(stiff, positions, atoms=[hydrogen]))
    assert modes.wavenumbers == pytest.approx(limit.wavenumbers[:2], abs=0.02)


def test_a_massless_atom_is_frozen():
    bonds = openmm.HarmonicBondForce()
    for anchor in (1, 2, 3):
        bonds.addBond(0, anchor, 0.1, 1000.0 * anchor)
    system = system_of(4, bonds)
    for anchor in (1, 2, 3):
        system.setParticleMass(anchor, 0.0)
    modes = sh.normal_modes(sh.compute_hessian(system, np.vstack([np.zeros(3), 0.1 * np.eye(3)])))
    assert modes.eigenvalues == pytest.approx(np.array([1000, 2000, 3000]) / 12.011)


def test_position_restraints_turn_rigid_motion_into_vibrations():
    restraint = openmm.CustomExternalForce("50*(x^2+y^2+z^2)")
    restraint.addParticle(0)
    hessian = sh.compute_hessian(system_of(1, restraint), np.zeros((1, 3)))
    assert hessian.restrained
    assert sh.normal_modes(hessian).eigenvalues == pytest.approx([100 / 12.011] * 3)


@pytest.mark.parametrize(("mass", "constraints"), [(1.5, app.HBonds), (2.0, None), (4.0, app.HAngles)])
def test_repartitioned_masses_are_noticed_without_a_topology(
    dipeptide, force_field, relaxed, mass, constraints
):
    def hessian(**options):
        system = force_field(AMBER).createSystem(dipeptide.topology, constraints=constraints, **options)
        return sh.compute_hessian(system, relaxed[1])

    heavy = hessian(hydrogenMass=mass * openmm.unit.dalton)
    assert heavy.numbers.tolist() == [atom.element.atomic_number for atom in dipeptide.topology.atoms()]
    assert any("repartition" in note for note in sh.normal_modes(heavy, warn=False).notes)
    restored = sh.normal_modes(heavy, masses="elements", warn=False)
    assert restored.wavenumbers == pytest.approx(sh.normal_modes(hessian(), warn=False).wavenumbers, rel=1e-3)
