"""Fine-tune the bundled model on GFN2-xTB curvature, and score it on molecules that it did not see.

The model knows proteins in water; here it learns alkenes and carbonyl compounds in the gas phase.
The labels are compressed Hessians H·S: two force calls for each column of S. Needs tblite and ase.
"""

import warnings

import numpy as np
import torch
from ase.build import molecule

import openmm_sparsehess as sh

TRAINING = ["C2H4", "butadiene", "isobutene", "cyclobutene", "H2CO", "OCHCHO", "CH3CHO", "HCOOH", "HCOOCH3"]
HELD_OUT = ["C3H6_Cs", "methylenecyclopropane", "CH3COCH3", "CH3COOH"]
N_GEOMETRIES, N_STEPS = 24, 72

warnings.simplefilter("ignore", sh.SparseHessWarning)  # imaginary modes: these are not the models' minima
xtb, student = sh.load_potential("xtb"), sh.load_potential("default", device="cpu")


def xtb_gradient(atoms):
    return lambda x: -xtb.energy_forces(atoms.numbers, x.reshape(-1, 3))[1].ravel()


def flat(atoms):
    return 0.1 * atoms.positions.ravel()  # nm


def as_batch(molecules):
    """The student's energy function for molecules set too far apart to interact, and their positions."""
    positions = np.vstack([0.1 * atoms.positions + [1.5 * k, 0, 0] for k, atoms in enumerate(molecules)])
    numbers = np.concatenate([atoms.numbers for atoms in molecules])
    return student.energy_function(numbers, positions), torch.tensor(positions.ravel())


def wavenumbers(molecules, matrices):
    hessians = (
        sh.Hessian(matrix.to_dense().numpy(), 0.1 * atoms.positions, atoms.get_masses())
        for atoms, matrix in zip(molecules, matrices, strict=True)
    )
    return np.concatenate([sh.normal_modes(hessian).wavenumbers for hessian in hessians])


held_out = [molecule(name) for name in HELD_OUT]
references = [
    sh.finite_difference_hessian(xtb_gradient(a), flat(a), None, "dense", step=2e-4)[0] for a in held_out
]
expected = wavenumbers(held_out, references)


def held_out_error():
    matrices, _ = sh.batched_hessians(*as_batch(held_out), [len(atoms) for atoms in held_out])
    return np.abs(wavenumbers(held_out, matrices) - expected).mean()


def labelled_batch(rng):
    """Each training molecule, shaken, with one random column of S and its label."""
    molecules = [molecule(name) for name in TRAINING]
    seeds, labels = [], []
    for atoms in molecules:
        atoms.rattle(0.03, rng=rng)
        seeds.append(rng.choice([-1.0, 1.0], (3 * len(atoms), 1)))
        labels.append(sh.finite_difference_products(xtb_gradient(atoms), flat(atoms), seeds[-1], step=2e-4))
    return *as_batch(molecules), np.vstack(seeds), torch.vstack(labels)


batches = [labelled_batch(np.random.default_rng(seed)) for seed in range(N_GEOMETRIES)]
before = held_out_error()
optimizer = torch.optim.Adam(student.model.requires_grad_().parameters(), lr=3e-4)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, N_STEPS)
for step in range(N_STEPS):
    optimizer.zero_grad()
    sh.compressed_hessian_loss(*batches[step % N_GEOMETRIES]).backward()
    optimizer.step()
    schedule.step()
after = held_out_error()

print(
    f"Mean wavenumber error on {len(held_out)} unseen molecules: {before:.1f} cm⁻¹ before, {after:.1f} after"
)
assert after < before
