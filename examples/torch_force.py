"""The Hessian of your own TorchForce. Nothing about the module is declared: its reach is found by probing."""

import sys

import numpy as np
import openmm
import torch

import openmm_sparsehess as sh

try:
    from openmmtorch import TorchForce
except ImportError:
    print("This example needs the TorchForce plugin (openmmtorch).")
    sys.exit()


class EmbeddedAtoms(torch.nn.Module):
    """A many-body energy in kJ/mol, from positions in nm and one global parameter."""

    def forward(self, positions: torch.Tensor, depth: torch.Tensor) -> torch.Tensor:
        pairs = torch.triu_indices(len(positions), len(positions), 1)
        r = (positions[pairs[0]] - positions[pairs[1]]).square().sum(dim=1).sqrt()
        bond = (1 - r / 0.4).clamp(min=0) ** 3
        density = torch.zeros_like(positions[:, 0]).index_add(0, pairs.flatten(), bond.repeat(2))
        return depth * (12 * bond.square().sum() - density.sqrt().sum())


# A wire of 90 copper atoms: a helix of tetrahedra.
step = np.arange(90)
turn = np.arccos(-2 / 3) * step
positions = 0.25 * np.stack([0.316 * step, 0.52 * np.cos(turn), 0.52 * np.sin(turn)], axis=1)

system = openmm.System()
for _ in positions:
    system.addParticle(63.546)
force = TorchForce(torch.jit.script(EmbeddedAtoms()))
force.addGlobalParameter("depth", 400.0)
system.addForce(force)

minimum = sh.minimize(system, positions)
hessian = sh.compute_hessian(system, minimum.positions)
stats = hessian.stats
print(f"{stats.method}: {stats.n_hvps} Hessian-vector products, where dense takes {positions.size}")
print(*stats.notes, sep="\n")
print(f"mismatch with a finite difference of the forces: {stats.residual:.1e}")
print("lowest modes (cm⁻¹):", sh.normal_modes(hessian, n_modes=5).wavenumbers.round(2))
