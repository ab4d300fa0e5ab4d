"""Force errors of a model on files from label.py, by kind of fragment, through the package's engine."""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
from batches import read_records

from openmm_sparsehess.layerwise.engine import Engine
from openmm_sparsehess.layerwise.weights import load_model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("data", nargs="+", type=Path)
    args = parser.parse_args()

    engine = Engine(load_model(args.model))
    rows = defaultdict(list)
    for record in read_records(args.data):
        reference = np.array(record["forces"])
        forces = engine.energy_forces(np.array(record["numbers"]), np.array(record["positions"]), None)[1]
        is_cut = record["kind"] not in ("molecule", "whole")
        for kind in [record["kind"], *["all fragments"] * is_cut]:
            rows[kind].append(np.stack([forces - reference, reference]).reshape(2, -1))
    print("| kind | structures | MAE, eV/Å | RMSE, eV/Å | mean absolute force, eV/Å |")
    print("| --- | --- | --- | --- | --- |")
    for kind, values in sorted(rows.items()):
        errors, sizes = np.abs(np.hstack(values))
        rmse = np.sqrt(np.mean(errors**2))
        print(f"| {kind} | {len(values)} | {errors.mean():.3f} | {rmse:.3f} | {sizes.mean():.2f} |")


if __name__ == "__main__":
    main()
