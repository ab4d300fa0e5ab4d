import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from sparsity.toys import MessagePassing, chain, dense_hessian, error, flat, gradient_function

import openmm_sparsehess as sh

pytestmark = pytest.mark.filterwarnings("error::openmm_sparsehess.errors.SparseHessWarning", "ignore:ColPack")
POSITIONS = chain(16)
X, MODEL, PATTERN = (
    POSITIONS.ravel(),
    MessagePassing(POSITIONS),
    sh.receptive_field_pattern(POSITIONS, 1.3, 1),
)
GRADIENT, EXPECTED = gradient_function(MODEL), dense_hessian(MODEL, flat(POSITIONS))


@pytest.mark.parametrize("method", ["acyclic", "star", "dense"])
@pytest.mark.parametrize("unit", [1.0, 1e-3, 1e3])
def test_differences_match_autograd_in_any_unit(method, unit):
    hessian, stats = sh.finite_difference_hessian(lambda x: GRADIENT(x / unit), X * unit, PATTERN, method)
    assert error(hessian * unit, EXPECTED) < 1e-7
    assert stats.exact
    assert stats.residual < 1e-6


@pytest.mark.parametrize(
    ("gradient", "tolerance"),
    [
        (lambda x: GRADIENT(x.astype(np.float32).astype(float)), 1e-3),
        (lambda x: GRADIENT(x).round(6), 2e-3),
        (lambda x: GRADIENT(x.round(5)), 2e-2),
    ],
    ids=["single precision inside", "printed forces", "printed positions"],
)
def test_the_step_adapts_to_noise(gradient, tolerance):
    hessian, stats = sh.finite_difference_hessian(gradient, X, PATTERN)
    assert error(hessian, EXPECTED) < tolerance
    assert stats.exact


def test_each_probe_costs_two_calls_and_a_reused_buffer_is_safe():
    buffer, calls = np.empty((16, 3)), []

    def gradient(x):
        calls.append(x)
        buffer[:] = GRADIENT(x).reshape(-1, 3)
        return buffer

    hessian, stats = sh.finite_difference_hessian(gradient, X, PATTERN, step=1e-5, check=False)
    assert error(hessian, EXPECTED) < 1e-8
    assert len(calls) == 2 * stats.n_hvps < 2 * 48


@pytest.mark.parametrize("n_atoms", [2, 3])
def test_one_stiff_bond_raises_no_false_alarm(n_atoms):
    gradient = gradient_function(lambda x: 1e5 * ((x[:3] - x[3:6]).norm() - 0.074) ** 2)
    pattern, rng = np.eye(n_atoms, dtype=bool), np.random.default_rng(0)
    pattern[0, 1] = True
    for bond in rng.normal(size=(60, 3)):
        x = np.concatenate([[0, 0, 0], 0.074 * bond / np.linalg.norm(bond), [1, 1, 1]])[: 3 * n_atoms]
        assert sh.finite_difference_hessian(gradient, x, pattern, step=1e-5)[1].exact


def test_forces_that_derive_from_no_energy_are_noticed():
    with pytest.warns(sh.SparseHessWarning, match="not the gradient of an energy"):
        _, stats = sh.finite_difference_hessian(lambda x: GRADIENT(x) + np.roll(x, 1), X, PATTERN)
    assert not stats.exact


def test_a_pattern_that_is_too_small_is_noticed():
    with pytest.warns(sh.SparseHessWarning, match="outside the pattern"):
        _, stats = sh.finite_difference_hessian(
            gradient_function(MessagePassing(POSITIONS, hops=2)), X, PATTERN
        )
    assert not stats.exact


@pytest.mark.parametrize(
    ("gradient", "options", "message"),
    [
        (lambda x: 1.0, {}, "48 floating-point numbers"),
        (lambda x: np.where(np.arange(48) == 7, np.nan, x), {}, "atom 2;"),
        (GRADIENT, {"step": 0}, "positive"),
        (GRADIENT, {"client": "localhost"}, "Client"),
    ],
)
def test_bad_input_is_explained(gradient, options, message):
    with pytest.raises(sh.SparseHessError, match=message):
        sh.finite_difference_hessian(gradient, X, PATTERN, **options)


@pytest.fixture
def wire():
    """A Morse wire, periodic along its length."""
    ase = pytest.importorskip("ase")
    from ase.calculators.morse import MorsePotential

    atoms = ase.Atoms("H10", chain(10), cell=[9.0, 0, 0], pbc=[True, False, False])
    atoms.calc = MorsePotential(rho0=2.0, rcut1=1.1, rcut2=1.5)
    return atoms


def ase_vibrations(atoms, folder):
    from ase.vibrations import Vibrations

    vibrations = Vibrations(atoms, name=str(folder / "vib"), delta=0.005)
    vibrations.run()
    return torch.tensor(vibrations.get_vibrations().get_hessian_2d())


def test_an_ase_calculator_gives_ases_own_hessian_and_the_atoms_stay_as_they_were(wire, tmp_path):
    from ase.constraints import FixAtoms

    expected, before = ase_vibrations(wire, tmp_path), wire.get_positions()
    wire.set_constraint(FixAtoms([0]))
    hessian, stats = sh.ase_hessian(wire, sh.Approximation(radius=1.5), "star")
    assert error(hessian, expected) < 1e-4
    assert stats.n_hvps < 30
    assert error(sh.ase_hessian(wire)[0], expected) < 1e-10
    assert (wire.get_positions() == before).all()
    assert len(wire.constraints) == 1


def test_atoms_without_a_calculator_are_refused(wire):
    with pytest.raises(sh.SparseHessError, match="no calculator"):
        sh.ase_hessian(wire.copy())


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def test_probes_run_on_dask_workers_each_in_a_folder_of_its_own(wire, client, tmp_path):
    from ase.calculators.calculator import FileIOCalculator
    from ase.calculators.morse import MorsePotential

    class Program(FileIOCalculator):
        """Like a quantum-chemistry code, it talks through files with fixed names."""

        implemented_properties = ("forces",)

        def write_input(self, atoms, properties=None, system_changes=None):
            super().write_input(atoms, properties, system_changes)
            np.save(Path(self.directory, "input.npy"), atoms.positions)

        def execute(self):
            atoms = self.atoms.copy()
            atoms.positions = np.load(Path(self.directory, "input.npy"))
            np.save(
                Path(self.directory, "output.npy"),
                MorsePotential(rho0=2.0, rcut1=1.1, rcut2=1.5).get_forces(atoms),
            )

        def read_results(self):
            self.results["forces"] = np.load(Path(self.directory, "output.npy"))

    recipe, folder = sh.Approximation(radius=1.5), str(tmp_path)
    expected, _ = sh.ase_hessian(wire, recipe)
    hessian, _ = sh.ase_hessian(
        wire, recipe, calculator=lambda: Program(command="none", directory=folder), client=client
    )
    assert error(hessian, expected.to_dense()) < 1e-12
    assert len(list(tmp_path.glob("worker-*/output.npy"))) > 1


def test_a_failure_on_a_worker_reaches_the_caller(client):
    def diverges(x):
        raise ArithmeticError("SCF did not converge")

    with pytest.raises(ArithmeticError, match="SCF"):
        sh.finite_difference_hessian(diverges, X, PATTERN, client=client)


def test_a_black_box_that_cannot_be_sent_is_explained(client):
    lock = threading.Lock()
    with pytest.raises(sh.SparseHessError, match="cannot be sent"):
        sh.finite_difference_hessian(lambda x: x + lock.locked(), X, PATTERN, client=client)
