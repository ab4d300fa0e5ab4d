import itertools
import pickle

import numpy as np
import pytest
import torch

from openmm_sparsehess import SparseHessError, TooLargeError
from openmm_sparsehess.layerwise import Ani, AniConfig, Engine, TensorNet, TensorNetConfig
from openmm_sparsehess.layerwise.weights import load_model, save_model

ELEMENTS = (1, 8, 6)
BACKENDS = ["torch", "native"]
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


@pytest.mark.parametrize("box", [None, THIN_BOX], ids=["open", "thin box"])
@pytest.mark.parametrize("name", MODELS)
def test_every_backend_and_precision_agrees_with_dense_autograd(name, box, device):
    numbers, positions = chain(14 if box is None else 8)
    energy, forces, hessian = autograd_reference(build(name), numbers, positions, box)
    for backend in BACKENDS if device == "cpu" else ["torch"]:
        for dtype, tolerance in ((torch.float64, 1e-11), (torch.float32, 1e-4)):
            engine = Engine(build(name, dtype).to(device), backend)
            result = engine.hessian(numbers, positions, box)
            assert relative_error(result.matrix.toarray(), hessian) < tolerance
            assert (result.matrix != result.matrix.T).nnz == 0
            for found in ((result.energy, result.forces), engine.energy_forces(numbers, positions, box)):
                assert found[0] == pytest.approx(energy, rel=tolerance)
                assert relative_error(found[1], forces) < tolerance


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["one hop", "three hops, SO(3)", "torchmd-net style", "ani"])
def test_a_partial_hessian_is_the_block_of_the_chosen_atoms_in_their_order(name, backend):
    numbers, positions = chain()
    atoms = np.array([5, 0, 13, 2, 3])
    rows = (3 * atoms[:, None] + np.arange(3)).ravel()
    expected = autograd_reference(build(name), numbers, positions)[2][np.ix_(rows, rows)]
    found = Engine(build(name), backend).hessian(numbers, positions, atoms=atoms).matrix
    assert relative_error(found.toarray(), expected) < 1e-11


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["one hop", "two hops", "torchmd-net style", "ani"])
def test_a_lone_atom_has_a_zero_hessian(name, backend):
    result = Engine(build(name), backend).hessian([8], np.zeros((1, 3)))
    assert np.isfinite(result.energy)
    np.testing.assert_allclose(result.matrix.toarray(), np.zeros((3, 3)), atol=1e-14)


@pytest.mark.parametrize("name", ["torchmd-net style", "ani"])
def test_the_torch_path_creates_no_tensor_on_the_default_device(name):
    numbers, positions = chain()
    engine = Engine(build(name), "torch")
    expected = engine.hessian(numbers, positions).matrix.toarray()
    with torch.device("meta"):
        found = engine.hessian(numbers, positions).matrix.toarray()
    np.testing.assert_array_equal(found, expected)


def test_a_job_that_cannot_fit_is_refused_with_its_estimate(monkeypatch):
    monkeypatch.setenv("SPARSEHESS_MEMORY_GB", "0.00001")
    with pytest.raises(TooLargeError, match=r"needs about [\d.e-]+ GB.*fewer atoms"):
        Engine(build("two hops")).hessian(*chain())


def test_an_unknown_element_is_named():
    with pytest.raises(SparseHessError, match="atom 1 has atomic number 30"):
        Engine(build("one hop")).energy_forces([1, 30], np.eye(3)[:2])


@pytest.mark.parametrize("atoms", [[], [1, 1], [14], [-1]])
def test_a_bad_selection_is_refused(atoms):
    with pytest.raises(SparseHessError, match="distinct indices"):
        Engine(build("one hop")).hessian(*chain(), atoms=atoms)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_hessian_that_is_not_finite_is_an_error(backend):
    model = build("one hop")
    model.embedding.center.data[0, 0] = np.nan
    with pytest.raises(SparseHessError, match="no finite second derivative near atom"):
        Engine(model, backend).hessian(*chain())


@pytest.mark.parametrize("name", ["torchmd-net style", "ani"])
def test_a_model_survives_its_file_and_an_engine_survives_pickle(name, tmp_path):
    save_model(build(name), tmp_path / "model.npz")
    engine = pickle.loads(pickle.dumps(Engine(load_model(tmp_path / "model.npz"))))
    energy = autograd_reference(build(name), *chain())[0]
    assert engine.energy_forces(*chain())[0] == pytest.approx(energy, rel=1e-12)
