"""The structures, models and timers that the speed benchmarks share."""

import csv
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import openmm.app
import torch

import openmm_sparsehess as sh
from openmm_sparsehess.files import atomic_path
from openmm_sparsehess.sparsity.autograd import AutogradProducts
from openmm_sparsehess.stats import timed

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"
OUTPUT = ROOT / "benchmark-output"


@dataclass(frozen=True)
class Molecule:
    topology: openmm.app.Topology
    positions: np.ndarray

    @property
    def numbers(self) -> np.ndarray:
        return np.array([atom.element.atomic_number for atom in self.topology.atoms()])


def molecule(name: str, data: Path = DATA) -> Molecule:
    """villin, an alkane such as C300, or the stem of a file in the data's `structures`."""
    if name[0] == "C" and name[1:].isdigit():
        return _alkane(int(name[1:]))
    if name == "villin":
        structure = sh.read_structure(
            Path(openmm.app.__file__).parent / "data" / "test.pdb", select="protein"
        )
    elif found := sorted((data / "structures").glob(f"{name}.*")):
        structure = sh.read_structure(found[0], frame=0)
    else:
        raise SystemExit(f"{data / 'structures'} has no {name}; name the data folder with --data")
    return Molecule(structure.topology, structure.positions)


def _alkane(n_carbons: int) -> Molecule:
    """All-trans, with tetrahedral angles and bonds of 1.53 Å (C-C) and 1.09 Å (C-H)."""
    along, across = np.sqrt(2 / 3), np.sqrt(1 / 3)
    topology, positions = openmm.app.Topology(), []
    residue = topology.addResidue("ALK", topology.addChain())
    for index in range(n_carbons):
        side = (-1) ** index
        carbon = 0.153 * np.array([index * along, side * across / 2, 0])
        bonds = [(0, side * across, along), (0, side * across, -along)]
        bonds += [
            (end * along, -side * across, 0) for end, at in ((-1, 0), (1, n_carbons - 1)) if at == index
        ]
        positions += [carbon, *(carbon + 0.109 * np.array(bonds))]
        for symbol in "C" + "H" * len(bonds):
            topology.addAtom(symbol, openmm.app.Element.getBySymbol(symbol), residue)
    return Molecule(topology, np.array(positions))


def tensornet(hops: int, units: int = 64) -> Any:
    """matgl's TensorNet at 5 Å with seeded weights, on its Warp kernels: the fastest HVPs that we found."""
    from matgl.models import TensorNet

    torch.manual_seed(0)
    elements = ("H", "C", "N", "O", "S")
    model = TensorNet(elements, units=units, nblocks=hops - 1, cutoff=5.0, is_intensive=False, use_warp=True)
    return sh.load_potential(model, dtype="float32", device="cpu")


def median_seconds(action: Callable[[], Any], repeats: int) -> float:
    ticks = [perf_counter()]
    for _ in range(repeats):
        action()
        ticks.append(perf_counter())
    return float(np.median(np.diff(ticks)))


def hvp_seconds(potential: Any, case: Molecule, repeats: int = 3, batch_size: int = 1) -> float:
    """The median time of one HVP through the upstream model, its forward and first backward pass kept."""
    x = torch.tensor(case.positions.ravel(), dtype=potential.torch_dtype)
    energy = potential.energy_function(case.numbers, case.positions)
    products = AutogradProducts(energy, x, batch_size=batch_size)
    directions = np.random.default_rng(0).normal(size=(batch_size, len(x)))
    list(products(directions))
    return median_seconds(lambda: list(products(directions)), repeats) / batch_size


def coloring_seconds(potential: Any, positions: np.ndarray, method: str) -> tuple[int, dict[str, float]]:
    """The HVP count, and the time of the colouring engine's other stages."""
    seconds: dict[str, float] = {}
    with timed(seconds, "pattern"):
        pattern = sh.receptive_field_pattern(positions, potential.cutoff, potential.hops)
    with timed(seconds, "coloring"):
        coloring = sh.color(pattern, method)
    compressed = torch.randn(positions.size, coloring.n_hvps)  # its values do not affect the time
    with timed(seconds, "recovery"):
        sh.to_bsr(coloring.recover(compressed))
    return coloring.n_hvps, seconds


def peak_gb(reset: bool = False) -> float:
    """The process's peak resident memory (Linux). `reset` first lowers it to the present use."""
    if reset:
        Path("/proc/self/clear_refs").write_text("5")
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def write_rows(path: Path, rows: list[dict[str, Any]]) -> None:
    with atomic_path(path) as scratch, scratch.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows(rows)
