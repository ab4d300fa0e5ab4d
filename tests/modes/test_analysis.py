from dataclasses import replace

import numpy as np
import pytest
from modes.springs import lattice, network
from openmm import unit
from scipy.spatial.transform import Rotation

import openmm_sparsehess as sh
from openmm_sparsehess.units import EV

KT = 8.314462618e-3 * 300
HBAR = 0.06350779923  # kJ/mol·ps


@pytest.fixture(scope="module")
def tethered():
    """A network with no rigid motion, so that its covariance is kT·H⁻¹."""
    free = network(lattice((2, 2, 3)))
    hessian = replace(free, matrix=free.matrix.toarray() + 500 * np.eye(36), restrained=True)
    return sh.normal_modes(hessian), KT * np.linalg.inv(hessian.matrix.toarray())


def oscillator(wavenumber, mass=2.0):
    """One atom in an isotropic well."""
    matrix = mass * (wavenumber / 5.308837459) ** 2 * np.eye(3)
    return sh.normal_modes(sh.Hessian(matrix, [[0, 0, 0]], [mass], restrained=True))


def test_fluctuations_and_correlations_follow_from_the_inverse_hessian(tethered):
    modes, covariance = tethered
    products = np.einsum("aibi->ab", covariance.reshape(12, 3, 12, 3))
    squares = np.diag(products)
    np.testing.assert_allclose(modes.fluctuations(300 * unit.kelvin), squares)
    np.testing.assert_allclose(modes.b_factors(300), 26.318945 * squares)
    correlation = products / np.sqrt(np.outer(squares, squares))
    np.testing.assert_allclose(modes.cross_correlation(), correlation)
    np.testing.assert_allclose(modes.cross_correlation([7, 2]), correlation[np.ix_([7, 2], [7, 2])])


def test_quantum_fluctuations_reach_the_ground_state_and_the_classical_limit():
    modes = oscillator(500)
    assert modes.fluctuations(0.01, quantum=True) == pytest.approx(3 * HBAR / (2 * 2.0 * 500 / 5.308837459))
    assert modes.fluctuations(1e6, quantum=True) == pytest.approx(modes.fluctuations(1e6))


def test_samples_have_the_boltzmann_covariance(tethered):
    modes, covariance = tethered
    steps = (modes.sample(40000, 300, seed=0) - modes.positions).reshape(40000, -1)
    assert np.linalg.norm(steps.T @ steps / 40000 - covariance) < 0.03 * np.linalg.norm(covariance)
    np.testing.assert_equal(modes.sample(2, seed=1), modes.sample(2, seed=1))


def test_collectivity_runs_from_one_atom_to_all(tethered):
    assert tethered[0].collectivity().max() > 0.9
    apart = sh.Hessian(np.diag(np.arange(1.0, 13)), lattice((2, 2, 1)), np.ones(4), restrained=True)
    np.testing.assert_allclose(sh.normal_modes(apart).collectivity(), 1 / 4)
    diatomic = network(lattice((2, 1, 1)), [1, 3])  # amplitudes 3 : 1
    assert sh.normal_modes(diatomic).collectivity() == pytest.approx(0.9**-0.9 * 0.1**-0.1 / 2)


def test_overlap_finds_the_modes_in_a_displacement(tethered):
    modes = tethered[0]
    displacement = (3 * modes.vectors[1] - 4 * modes.vectors[5]) / np.sqrt(modes.masses)[:, None]
    np.testing.assert_allclose(
        modes.overlap(displacement), 0.6 * np.eye(36)[1] - 0.8 * np.eye(36)[5], atol=1e-12
    )


def test_rmsip_does_not_depend_on_how_a_frame_is_turned():
    positions = lattice((3, 2, 2))
    pairs = [(i, j) for i in range(12) for j in range(i)]
    turned = Rotation.from_rotvec([1, -2, 0.5]).apply(positions) + 3
    first, second = (sh.normal_modes(network(x, pairs=pairs)) for x in (positions, turned))
    assert first.rmsip(second, 5) == pytest.approx(1)
    assert first.rmsip(second, 5, superpose=False) < 0.8
    shifted = replace(first, vectors=np.roll(first.vectors, 3, axis=0))
    assert first.rmsip(shifted, 4) == pytest.approx(np.sqrt(1 / 4))


def test_the_density_of_states_counts_the_modes(tethered):
    grid, density = tethered[0].density_of_states(width=4)
    assert density.sum() * (grid[1] - grid[0]) == pytest.approx(36, rel=1e-6)
    assert oscillator(100).density_of_states(2, [102])[1] == pytest.approx(3 * 0.24197072 / 2)


def test_argon_has_its_tabulated_entropy():
    modes = sh.normal_modes(sh.Hessian(np.zeros((3, 3)), [[0, 0, 0]], [39.948]))
    assert modes.thermochemistry(298.15, 1 * unit.bar).entropy == pytest.approx(0.154846, abs=1e-6)


def test_a_linear_triplet_matches_ase():
    ase = pytest.importorskip("ase")
    from ase.thermochemistry import IdealGasThermo

    positions = np.array([[0, 0, 0], [0.07, 0.07, 0.07]])
    modes = sh.normal_modes(network(positions, [16, 16], stiffness=7e5))
    theirs = IdealGasThermo(
        modes.wavenumbers * ase.units.invcm,
        "linear",
        atoms=ase.Atoms("O2", 10 * positions, masses=[16, 16]),
        symmetrynumber=2,
        spin=1,
    )
    ours = modes.thermochemistry(500, 2.0, symmetry_number=2, multiplicity=3)
    assert ours.free_energy == pytest.approx(theirs.get_gibbs_energy(500, 2e5, verbose=False) * EV, rel=1e-5)


def test_a_held_system_has_vibrations_only():
    result = oscillator(200).thermochemistry(300)
    quantum = HBAR * 200 / 5.308837459
    assert result.free_energy == pytest.approx(3 * KT * np.log(2 * np.sinh(quantum / (2 * KT))))
    assert result.translational_entropy == result.rotational_entropy == 0


def test_truhlars_correction_raises_soft_modes_to_the_cutoff():
    corrected = oscillator(5).thermochemistry(quasi_harmonic="truhlar", cutoff=80)
    assert corrected.entropy == pytest.approx(oscillator(80).thermochemistry().entropy)


@pytest.mark.parametrize("wavenumber", [1, 100, 1000])
def test_grimmes_correction_blends_in_a_free_rotor(wavenumber):
    h, k, gas = 6.62607015e-34, 1.380649e-23, 8.314462618e-3
    moment = h / (8 * np.pi**2 * wavenumber * 2.99792458e10)
    moment = moment * 1e-44 / (moment + 1e-44)
    rotor = 3 * gas * (0.5 + np.log(np.sqrt(8 * np.pi**3 * moment * k * 300 / h**2)))
    weight = 1 / (1 + (100 / wavenumber) ** 4)
    modes = oscillator(wavenumber)
    expected = weight * modes.thermochemistry(300).entropy + (1 - weight) * rotor
    assert modes.thermochemistry(300, quasi_harmonic="grimme").entropy == pytest.approx(expected)


def test_missing_modes_are_never_summed_silently():
    with pytest.warns(sh.SparseHessWarning, match="covers 3 of 18 modes; compute all"):
        sh.normal_modes(network(lattice((2, 2, 2))), 3).thermochemistry()
    snapshot = sh.normal_modes(network(lattice((2, 2, 2)), strain=-0.3), warn=False)
    with pytest.warns(sh.SparseHessWarning, match="imaginary"):
        assert np.isfinite(snapshot.thermochemistry().entropy)
    with pytest.raises(sh.SparseHessError, match="minimise"):
        snapshot.lowest(1).b_factors()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda modes: modes.thermochemistry(0), "temperature is 0"),
        (lambda modes: modes.thermochemistry(300 * unit.bar), "kelvin"),
        (lambda modes: modes.thermochemistry(symmetry_number=0), "symmetry_number"),
        (lambda modes: modes.thermochemistry(quasi_harmonic=True), '"grimme"'),
        (lambda modes: modes.overlap(np.zeros((12, 3))), "move at least one atom"),
        (lambda modes: modes.overlap(np.ones(36)), r"shape \(12, 3\)"),
        (lambda modes: modes.cross_correlation([12]), "below 12"),
        (lambda modes: modes.rmsip(oscillator(1)), "12 atoms and the others 1"),
        (lambda modes: modes.sample(10**12), "GB"),
        (lambda modes: modes.density_of_states(1e-12), "GB"),
    ],
)
def test_bad_arguments_are_named(tethered, call, message):
    with pytest.raises(sh.SparseHessError, match=message):
        call(tethered[0])
