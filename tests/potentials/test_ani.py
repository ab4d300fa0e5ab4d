import numpy as np
import pytest
from potentials.upstream import (
    BOX,
    NUMBERS,
    POSITIONS,
    THIN_BOX,
    ani_derivatives,
    ani_model,
    assert_agree,
    assert_layerwise,
    assert_reach,
    through_adapter,
    topology_of,
)

import openmm_sparsehess as sh

torchani = pytest.importorskip("torchani")


@pytest.fixture(scope="module")
def ani2x(data):
    return sh.load_potential(f"ani2x:{data / 'models' / 'ani2x'}")


@pytest.mark.parametrize(("dtype", "box"), [("float64", None), ("float64", THIN_BOX), ("float32", BOX)])
@pytest.mark.parametrize("settings", [{}, {"members": 1, "activation": "gelu", "bias": False}], ids=str)
def test_ani_converts_exactly(settings, dtype, box, device):
    model = ani_model(**settings).double()
    assert_layerwise(sh.load_potential(model, dtype, device), ani_derivatives(model, box=box), box=box)


def test_only_active_members_count():
    model = ani_model(members=3).double()
    whole = sh.load_potential(model)
    model.set_active_members([0, 2])
    assert sh.load_potential(model).fingerprint != whole.fingerprint
    assert_layerwise(sh.load_potential(model), ani_derivatives(model))


def test_ani2x_matches_torchanis_own_reading_of_the_files(ani2x, data):
    from torchani.neurochem import NeurochemInfo, modules_from_info

    root = data / "models" / "ani2x" / "ani-2x_8x"
    info = NeurochemInfo(root / "sae_linfit.dat", next(root.glob("*.params")), root / "train", 8)
    aev, networks, self_energies, symbols = modules_from_info(info)
    model = torchani.arch.ANI(symbols, aev, networks, self_energies).double().requires_grad_(False)
    numbers = np.array([6, 1, 8, 7, 9, 16, 17])
    reference = ani_derivatives(model, numbers, 1.15 * POSITIONS)
    assert (ani2x.hops, ani2x.cutoff) == (1, pytest.approx(0.51))
    assert_layerwise(ani2x, reference, numbers, 1.15 * POSITIONS)
    assert_layerwise(ani2x.to("float64"), reference, numbers, 1.15 * POSITIONS)


def test_untrained_element_is_named_with_its_first_atom(ani2x):
    with pytest.raises(
        sh.SparseHessError, match=r"atom 1 \(Zn of MOL1\) is Zn, but ANI-2x covers H C N O S F Cl"
    ):
        ani2x.create_system(topology_of([6, 30, 30]))


def test_smooth_envelope_keeps_the_upstream_route_and_one_hop():
    model = ani_model(cutoff_fn="smooth").double()
    potential = sh.load_potential(model)
    assert "CutoffSmooth" in potential.notes[0]
    assert_agree(through_adapter(potential, NUMBERS, POSITIONS), ani_derivatives(model), 1e-9)
    assert_reach(potential)


def test_added_term_is_kept_and_no_reach_is_claimed():
    model = ani_model()
    repulsion = {"repulsion": torchani.potentials.RepulsionXTB(model.symbols, cutoff=6.0)}
    parts = model.symbols, model.aev_computer, model.neural_networks, model.energy_shifter
    model = torchani.arch.ANI(*parts, repulsion).double()
    potential = sh.load_potential(model)
    assert potential.hops is None
    assert_agree(through_adapter(potential, NUMBERS, POSITIONS, BOX), ani_derivatives(model, box=BOX), 1e-9)


def test_bare_name_goes_to_the_hub_and_a_wrong_folder_does_not(monkeypatch, tmp_path):
    monkeypatch.setattr(torchani.models, "ANI2x", ani_model)
    assert sh.load_potential("ani2x").elements == (1, 6, 7, 8)
    with pytest.raises(sh.SparseHessError, match="no .params file"):
        sh.load_potential(f"ani2x:{tmp_path}")
