"""Colouring against dense autograd through each library's own interface."""

import pytest
import torch
from potentials import upstream

import openmm_sparsehess as sh

pytestmark = pytest.mark.filterwarnings("error::openmm_sparsehess.errors.SparseHessWarning", "ignore:ColPack")
LIBRARIES = {
    "matgl": (lambda: upstream.matgl_model(nblocks=0), upstream.matgl_derivatives, 1.3),
    "matgl with Warp kernels": (lambda: upstream.matgl_model(use_warp=True), upstream.matgl_derivatives, 1.7),
    "torchmd-net": (upstream.torchmdnet_model, upstream.torchmdnet_derivatives, 1.7),
    "torchani": (upstream.ani_model, upstream.ani_derivatives, 2.0),
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_both_colorings_give_the_librarys_dense_hessian(library):
    build, derivatives, spacing = LIBRARIES[library]
    model = build().double()
    numbers, positions = upstream.chain(12, spacing)
    expected = derivatives(model, numbers, positions)[2]
    for dtype, tolerance in upstream.TOLERANCE.items():
        potential = sh.load_potential(model, dtype, "cpu")
        energy = potential.energy_function(numbers, positions / 10)
        x = torch.tensor(positions.ravel() / 10, dtype=potential.torch_dtype)
        pattern = sh.receptive_field_pattern(positions / 10, potential.cutoff, potential.hops)
        for method in ("acyclic", "star"):
            hessian, stats = sh.sparse_hessian(energy, x, pattern, method)
            assert upstream.relative(hessian.to_dense().numpy(), expected) < tolerance
            assert stats.exact
            assert stats.n_hvps < len(x)
