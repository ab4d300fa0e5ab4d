import json
import pickle

import numpy as np
import pytest
import torch
from potentials.upstream import (
    BOX,
    NUMBERS,
    POSITIONS,
    THIN_BOX,
    TOLERANCE,
    assert_agree,
    assert_layerwise,
    assert_reach,
    chain,
    matgl_derivatives,
    matgl_model,
    randomize,
    relative,
    through_adapter,
    topology_of,
)

import openmm_sparsehess as sh

matgl = pytest.importorskip("matgl")
pytestmark = pytest.mark.filterwarnings("ignore:Incompatible model version")

VARIANTS = {
    "no blocks": {"nblocks": 0},
    "three blocks": {"nblocks": 3},
    "SO(3)": {"equivariance_invariance_group": "SO(3)", "nblocks": 2},
    "Warp": {"use_warp": True, "nblocks": 2},
    "Warp SO(3)": {"use_warp": True, "equivariance_invariance_group": "SO(3)"},
    "Bessel, tanh": {"rbf_type": "SphericalBessel", "activation_type": "tanh"},
    "smooth Bessel, sigmoid": {
        "rbf_type": "SphericalBessel",
        "use_smooth": True,
        "activation_type": "sigmoid",
    },
    "expnorm, softplus2": {"rbf_type": "ExpNorm", "activation_type": "softplus2"},
    "softplus": {"activation_type": "softplus", "width": 1.7},
    "softexp": {"activation_type": "softexp"},
}


def with_everything(net):
    from matgl.apps.pes import Potential

    references = torch.tensor([-1.0, -4.0, -2.0, -3.0])
    return randomize(Potential(net, data_mean=0.4, data_std=2.5, element_refs=references, calc_repuls=True))


@pytest.mark.parametrize(("dtype", "box"), [("float64", None), ("float64", THIN_BOX), ("float32", BOX)])
@pytest.mark.parametrize("variant", VARIANTS)
def test_tensornet_converts_exactly(variant, dtype, box, device):
    model = matgl_model(**VARIANTS[variant]).double()
    reference = matgl_derivatives(model, box=box)
    assert_layerwise(sh.load_potential(model, dtype, device), reference, box=box, warp="Warp" in variant)


@pytest.mark.parametrize(("dtype", "box"), [("float64", THIN_BOX), ("float32", None)])
def test_scaling_references_and_repulsion_convert(dtype, box):
    model = with_everything(matgl_model()).double()
    assert_layerwise(sh.load_potential(model, dtype), matgl_derivatives(model, box=box), box=box)


def test_pretrained_tensornet_converts_exactly(data, monkeypatch):
    folder = data / "models" / "tensornet-matpes-pbe"
    potential = sh.load_potential(f"matgl:{folder}")
    assert (potential.hops, potential.cutoff, potential.dtype) == (3, 0.5, "float32")
    monkeypatch.setattr("matgl.models._tensornet._warp_available", False)
    reference = matgl_derivatives(matgl.load_model(folder).double())
    assert_layerwise(potential, reference)
    hessian = potential.to("float64").layerwise_hessian(NUMBERS, POSITIONS / 10)
    assert_agree((hessian.energy, hessian.forces, hessian.matrix.toarray()), reference, 1e-9)


def test_changed_architecture_fails_the_check_and_keeps_the_upstream_route():
    model = matgl_model().double()
    model.out_norm.eps = 0.3
    potential = sh.load_potential(model)
    assert not potential.has_layerwise
    assert "converted weights miss" in potential.notes[0]
    assert_agree(through_adapter(potential, NUMBERS, POSITIONS), matgl_derivatives(model), 1e-9)
    with pytest.raises(sh.SparseHessError, match="no layer-wise engine"):
        potential.layerwise_hessian(NUMBERS, POSITIONS / 10)


SMALL = {"units": 8, "dim_node_embedding": 8}
SMALL_CHGNET = {"dim_atom_embedding": 8, "dim_bond_embedding": 8, "dim_angle_embedding": 8, "num_blocks": 2}
STATE = {"include_state": True, "dim_state_feats": 2, "dim_state_embedding": 2}
OTHERS = {
    "TensorNet": ("TensorNet", {}, 2),
    "intensive TensorNet": ("TensorNet", {"is_intensive": True}, None),
    "SO3Net": ("SO3Net", {"nblocks": 2, "lmax": 1, **SMALL}, 2),
    "M3GNet": ("M3GNet", {"nblocks": 2, "threebody_cutoff": 2.5, "max_l": 2, **SMALL}, 2),
    "CHGNet": ("CHGNet", {"threebody_cutoff": 2.5, **SMALL_CHGNET}, 2),
    "M3GNet with a state": ("M3GNet", {"nblocks": 2, "max_l": 1, **SMALL, **STATE}, None),
    "MEGNet": ("MEGNet", {"nblocks": 1}, None),
    "QET": ("QET", {}, None),
}


@pytest.mark.parametrize("name", OTHERS)
def test_architecture_gives_its_librarys_hessian_and_knows_its_reach(name):
    architecture, settings, hops = OTHERS[name]
    model = matgl_model(architecture, **settings).double()
    reference = matgl_derivatives(model, box=THIN_BOX)
    potential = pickle.loads(pickle.dumps(sh.load_potential(model)))
    assert potential.hops == hops
    assert_agree(through_adapter(potential, NUMBERS, POSITIONS, THIN_BOX), reference, 1e-9)
    assert_reach(potential)


def test_pretrained_so3net(data):
    folder = data / "models" / "so3net-ani1x"
    potential = sh.load_potential(f"matgl:{folder}", "float64")
    assert potential.hops == 3
    reference = matgl_derivatives(matgl.load_model(folder).double())
    assert_agree(through_adapter(potential, NUMBERS, POSITIONS), reference, 1e-9)
    assert_reach(potential)


def test_used_and_compiled_model_is_copied_and_left_as_it_was():
    model = with_everything(matgl_model())
    reference = matgl_derivatives(model)
    model.model = torch.compile(model.model, backend="eager")
    potential = sh.load_potential(torch.compile(model, backend="eager"), "float64")
    assert relative(potential.energy_forces(NUMBERS, POSITIONS / 10)[1], reference[1]) < 1e-5
    assert potential.has_layerwise
    assert model.training and model.model.linear.weight.requires_grad
    assert model.model.linear.weight.dtype == torch.float32


def test_float32_loses_nothing_far_from_the_origin():
    model = matgl_model("SO3Net", **OTHERS["SO3Net"][1])
    far = through_adapter(sh.load_potential(model), NUMBERS, POSITIONS + 1e5)
    assert_agree(far, matgl_derivatives(model.double()), 1e-4)


def test_model_that_casts_to_float32_inside_really_runs_in_float64():
    model = matgl_model("CHGNet", layer_bond_weights="both", threebody_cutoff=2.5, **SMALL_CHGNET)
    system = sh.load_potential(model, "float64").create_system(topology_of(NUMBERS))
    hessian = sh.compute_hessian(system, POSITIONS / 10)
    assert hessian.stats.dtype == "float64" and hessian.stats.residual < 1e-6
    assert relative(hessian.matrix.toarray(), matgl_derivatives(model)[2]) < 1e-4


@pytest.mark.parametrize("method", ["layerwise", "acyclic", "star", "dense"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_every_method_of_compute_hessian_gives_the_librarys_hessian(method, dtype):
    model, (numbers, positions) = matgl_model().double(), chain(12, 1.7)
    system = sh.load_potential(model, dtype).create_system(topology_of(numbers))
    hessian = sh.compute_hessian(system, positions / 10, method=method)
    assert (hessian.stats.method, hessian.stats.dtype) == (method, dtype)
    assert (
        relative(hessian.matrix.toarray(), matgl_derivatives(model, numbers, positions)[2]) < TOLERANCE[dtype]
    )


def test_fingerprint_tells_settings_apart_and_survives_use():
    potential = sh.load_potential(matgl_model())
    potential.energy_forces(NUMBERS, POSITIONS / 10)
    assert potential.fingerprint == sh.load_potential(matgl_model()).fingerprint
    others = [
        matgl_model(width=0.6),
        matgl_model(equivariance_invariance_group="SO(3)"),
        matgl_model().double(),
    ]
    assert len({potential.fingerprint, *(sh.load_potential(other).fingerprint for other in others)}) == 4


def test_model_of_several_properties_is_refused():
    with pytest.raises(sh.SparseHessError, match="returns 2 values"):
        sh.load_potential(matgl_model(is_intensive=True, ntargets=2))


def test_folder_that_names_foreign_code_is_refused(tmp_path):
    with_everything(matgl_model()).save(tmp_path)
    assert sh.load_potential(f"matgl:{tmp_path}").has_layerwise
    description = json.loads((tmp_path / "model.json").read_text())
    (tmp_path / "model.json").write_text(json.dumps(description | {"@module": "collections"}))
    with pytest.raises(sh.SparseHessError, match="asks for code from 'collections'"):
        sh.load_potential(f"matgl:{tmp_path}")
    (tmp_path / "model.pt").write_bytes(b"damaged")
    with pytest.raises(sh.SparseHessError, match="cannot load"):
        sh.load_potential(f"matgl:{tmp_path}")


def test_name_goes_to_the_hub_and_a_missing_folder_does_not(monkeypatch, tmp_path):
    asked = []
    monkeypatch.setattr(matgl, "load_model", lambda name: asked.append(name) or matgl_model())
    sh.load_potential("matgl:TensorNet-PES-MatPES-PBE-2025.2")
    with pytest.raises(sh.SparseHessError, match="does not exist"):
        sh.load_potential(f"matgl:{tmp_path}/absent")
    assert asked == ["TensorNet-PES-MatPES-PBE-2025.2"]


def test_lone_atom_has_no_force():
    potential = sh.load_potential(with_everything(matgl_model()))
    energy, forces = potential._upstream_energy_forces(np.array([8]), np.zeros((1, 3)), None)
    assert energy == pytest.approx(potential.energy_forces([8], np.zeros((1, 3)))[0], rel=1e-5)
    assert not forces.any()
