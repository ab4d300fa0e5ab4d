"""Minimise proteins with a first model, and keep snapshots on the way, for label.py to cut.

A minimiser seeks out a model's errors, so these are the structures that it most needs to learn from.
"""

import argparse
from pathlib import Path

import numpy as np
from batches import as_batch, predict
from label import read_protein
from openmm import unit
from scipy.optimize import minimize

from openmm_sparsehess.layerwise.tensornet import TensorNet
from openmm_sparsehess.layerwise.weights import load_model

MOST_STEPS = 800
ATOM_STEPS = 300_000  # a large protein gets fewer steps


def descend(model: TensorNet, path: Path) -> np.ndarray:
    """Five snapshots, evenly spaced along an L-BFGS run: (5, N, 3), Å."""
    protein = read_protein(path)
    numbers = [atom.element.atomic_number for atom in protein.topology.atoms()]

    def energy_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        record = {"numbers": numbers, "positions": x.reshape(-1, 3), "energy": 0.0, "forces": []}
        energy, forces = predict(model, as_batch(record))
        return energy.item(), -forces.double().numpy().ravel()

    frames: list[np.ndarray] = []
    start = np.ravel(protein.positions.value_in_unit(unit.angstrom))
    options = {"maxiter": min(MOST_STEPS, ATOM_STEPS // len(numbers)), "ftol": 0, "maxcor": 30}
    minimize(energy_gradient, start, jac=True, method="L-BFGS-B", callback=frames.append, options=options)
    return np.array(frames)[np.linspace(0, len(frames) - 1, 6, dtype=int)[1:]].reshape(5, -1, 3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("proteins", nargs="+", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    args = parser.parse_args()
    model = load_model(args.model)
    assert isinstance(model, TensorNet)
    np.savez(args.output, **{path.stem: descend(model, path) for path in args.proteins})


if __name__ == "__main__":
    main()
