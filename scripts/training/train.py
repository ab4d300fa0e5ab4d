"""Train the bundled one-hop TensorNet on the files that label.py wrote."""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from batches import CUTOFF, ELEMENTS, Batch, as_batch, join, predict, read_records
from soap import Soap

from openmm_sparsehess.layerwise.tensornet import TensorNet, TensorNetConfig
from openmm_sparsehess.layerwise.weights import load_model, save_model

BATCH_SIZE = 12
LARGEST_FORCE = 40.0  # eV/Å
ENERGY_WEIGHT = 0.5


def new_model() -> TensorNet:
    config = TensorNetConfig(
        ELEMENTS, cutoff=CUTOFF, n_basis=16, envelope="polynomial", repulsion=("polynomial", 1.8)
    )
    model = TensorNet(config)
    # Gaussians that widen with distance resolve bonds, yet leave no ripples in the curvature of contacts.
    centers = torch.tensor(np.geomspace(0.7, CUTOFF, config.n_basis), dtype=torch.float32)
    model.basis.centers.copy_(centers)
    model.basis.widths.copy_(0.5 / (0.16 * centers) ** 2)
    return model


def fit_offsets(model: TensorNet, samples: list[Batch]) -> None:
    """Least squares for each element's energy, given the rest of the model."""
    counts = torch.stack([torch.bincount(s.species, minlength=len(ELEMENTS)) for s in samples]).double()
    batches = [join(samples[i : i + 32]) for i in range(0, len(samples), 32)]
    errors = torch.cat([batch.energies - predict(model, batch)[0].detach() for batch in batches])
    model.offsets += torch.linalg.lstsq(counts, errors[:, None]).solution[:, 0].float()


def loss(model: TensorNet, batch: Batch) -> torch.Tensor:
    """Smoothed absolute errors. A fragment's atoms count for more when it is small."""
    energies, forces = predict(model, batch, create_graph=True)
    weights = (batch.sizes.float() ** -0.5).repeat_interleave(batch.sizes)
    force_errors = (((forces - batch.forces) ** 2).sum(1) + 0.02**2).sqrt()
    energy_errors = ((energies - batch.energies) ** 2 / batch.sizes + 0.02**2).sqrt()
    return (weights * force_errors).sum() / weights.sum() + ENERGY_WEIGHT * energy_errors.mean().float()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+", type=Path)
    parser.add_argument("--start", type=Path, help="weights to continue from")
    parser.add_argument("--epochs", type=int, default=30)
    parser.add_argument("--rate", type=float, default=4e-3)
    parser.add_argument("-o", "--output", type=Path, required=True, help="rewritten after every epoch")
    args = parser.parse_args()

    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    samples = [as_batch(r) for r in read_records(args.data) if np.abs(r["forces"]).max() < LARGEST_FORCE]
    samples = [samples[i] for i in torch.randperm(len(samples))]
    validation, samples = join(samples[:100]), samples[100:]
    model = load_model(args.start).requires_grad_() if args.start else new_model()
    assert isinstance(model, TensorNet)
    fit_offsets(model, samples[:600])

    parameters = list(model.parameters())
    optimizer = Soap(parameters, weight_decay=0.01)
    n_steps = args.epochs * -(-len(samples) // BATCH_SIZE)
    start = time.process_time()
    for epoch in range(args.epochs):
        for chosen in torch.randperm(len(samples)).split(BATCH_SIZE):
            loss(model, join([samples[i] for i in chosen])).backward(inputs=parameters)
            torch.nn.utils.clip_grad_norm_(parameters, 1.0)
            optimizer.step(args.rate * min((optimizer.steps + 1) / 200, 1 - optimizer.steps / n_steps))
        save_model(model, args.output)
        error = (predict(model, validation)[1] - validation.forces).abs().mean()
        print(f"epoch {epoch + 1}: {time.process_time() - start:.0f} s, {error:.4f} eV/Å", flush=True)


if __name__ == "__main__":
    main()
