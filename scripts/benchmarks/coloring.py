"""The share of the colouring engine's time that goes to the pattern, the colouring and the recovery.

Those three are measured. The time of the HVPs is an estimate: their count × the median of a few.
"""

import argparse
import csv
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch
from openmm.app import Element

import openmm_sparsehess as sh
from openmm_sparsehess.files import atomic_path
from openmm_sparsehess.sparsity.autograd import AutogradProducts
from openmm_sparsehess.stats import timed
from openmm_sparsehess.units import ANGSTROM

ROOT = Path(__file__).resolve().parents[2]
SYSTEMS = ("water_0047", "abeta40_0894", "abeta40_0105", "water_0237", "water_0964")


def read_xyz(path: Path) -> tuple[np.ndarray, np.ndarray]:
    table = np.loadtxt(path, skiprows=2, usecols=range(4), dtype=str)
    numbers = np.array([Element.getBySymbol(symbol).atomic_number for symbol in table[:, 0]])
    return numbers, table[:, 1:].astype(float) * ANGSTROM


def fastest_tensornet(hops: int) -> Any:
    """matgl's Warp kernels give the cheapest HVPs, and so the largest share for the other stages."""
    from matgl.models import TensorNet

    torch.manual_seed(0)
    elements = ("H", "C", "N", "O", "S")
    return TensorNet(elements, units=64, nblocks=hops - 1, cutoff=5.0, is_intensive=False, use_warp=True)


def hvp_seconds(potential: Any, numbers: np.ndarray, positions: np.ndarray) -> float:
    x = torch.tensor(positions.ravel(), dtype=potential.torch_dtype)
    products = AutogradProducts(potential.energy_function(numbers, positions), x, batch_size=1)
    ticks = [perf_counter() for _ in products(np.eye(4, len(x)))]
    return float(np.median(np.diff(ticks)))


def stage_seconds(potential: Any, positions: np.ndarray, method: str) -> tuple[int, dict[str, float]]:
    seconds: dict[str, float] = {}
    with timed(seconds, "pattern"):
        pattern = sh.receptive_field_pattern(positions, potential.cutoff, potential.hops)
    with timed(seconds, "coloring"):
        coloring = sh.color(pattern, method)
    compressed = torch.randn(positions.size, coloring.n_hvps)  # its values do not affect the time
    with timed(seconds, "recovery"):
        sh.to_bsr(coloring.recover(compressed))
    return coloring.n_hvps, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", help="by default a TensorNet with 64 units and random weights")
    parser.add_argument("--hops", type=int, default=1, help="of the default model")
    parser.add_argument("--systems", nargs="+", default=SYSTEMS)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    parser.add_argument("--output", type=Path, default=ROOT / "benchmark-output")
    arguments = parser.parse_args()
    if not arguments.data.is_dir():
        parser.error(f"{arguments.data} is missing; name the data folder with --data")
    model = arguments.model or fastest_tensornet(arguments.hops)
    potential = sh.load_potential(model, dtype="float32", device="cpu")
    rows = [["system", "colouring", "HVPs", "pattern, s", "colouring, s", "recovery, s", "HVPs, s", "share"]]
    print("| " + " | ".join(rows[0]) + " |\n" + "| --- " * len(rows[0]) + "|")
    for system in arguments.systems:
        numbers, positions = read_xyz(arguments.data / "structures" / f"{system}.xyz")
        each = hvp_seconds(potential, numbers, positions)
        for method in ("acyclic", "star"):
            count, seconds = stage_seconds(potential, positions, method)
            share = sum(seconds.values()) / (sum(seconds.values()) + count * each)
            times = [f"{value:.3f}" for value in seconds.values()]
            rows.append([system, method, str(count), *times, f"{count * each:.1f}", f"{share:.1%}"])
            print("| " + " | ".join(rows[-1]) + " |", flush=True)
    with atomic_path(arguments.output / "coloring.csv") as scratch, scratch.open("w") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    main()
