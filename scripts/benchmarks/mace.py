"""The whole `compute_hessian` call beside MACE's own `get_hessian`, on one model and one extended peptide.

The weights are seeded and random: neither time depends on their values. Both times are measured in full.
"""

import argparse
import csv
import sys
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch
from openmm import app

import openmm_sparsehess as sh
from openmm_sparsehess.files import atomic_path
from openmm_sparsehess.units import ANGSTROM, EV

ROOT = Path(__file__).resolve().parents[2]
PEPTIDE = ROOT.parent / "shared" / "data" / "structures" / "abeta40_0894.xyz"

# This file would shadow the library of the same name.
sys.path = [entry for entry in sys.path if Path(entry).resolve() != Path(__file__).resolve().parent]


def seeded_mace(numbers: list[int], channels: int, cutoff: float) -> Any:
    """Two interactions, as in the published MACE models, but narrower."""
    from mace import modules  # before e3nn, which it makes importable

    # isort: split
    from e3nn import o3

    torch.manual_seed(0)
    return modules.ScaleShiftMACE(
        r_max=cutoff,
        num_bessel=8,
        num_polynomial_cutoff=5,
        max_ell=1,
        interaction_cls=modules.RealAgnosticResidualInteractionBlock,
        interaction_cls_first=modules.RealAgnosticInteractionBlock,
        num_interactions=2,
        num_elements=len(numbers),
        hidden_irreps=o3.Irreps(f"{channels}x0e+{channels}x1o"),
        MLP_irreps=o3.Irreps("16x0e"),
        radial_MLP=[16],
        atomic_energies=np.zeros(len(numbers)),
        avg_num_neighbors=25.0,
        atomic_numbers=numbers,
        correlation=2,
        gate=torch.nn.functional.silu,
        atomic_inter_scale=1.0,
        atomic_inter_shift=0.0,
    )


def topology_of(numbers: np.ndarray) -> app.Topology:
    topology = app.Topology()
    residue = topology.addResidue("MOL", topology.addChain())
    for number in numbers:
        element = app.Element.getByAtomicNumber(int(number))
        topology.addAtom(element.symbol, element, residue)
    return topology


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("structure", nargs="?", type=Path, default=PEPTIDE, help="any file that ASE reads")
    parser.add_argument("--channels", type=int, default=4)
    parser.add_argument("--cutoff", type=float, default=4.0, help="in Å")
    parser.add_argument("-o", "--output", type=Path, default=ROOT / "benchmark-output")
    arguments = parser.parse_args()
    if not arguments.structure.is_file():
        parser.error(f"{arguments.structure} does not exist; give a structure file")

    import ase.io
    from mace.calculators import MACECalculator

    torch.set_default_dtype(torch.float64)
    atoms = ase.io.read(arguments.structure)
    atoms.pbc = False
    model = seeded_mace(sorted(set(atoms.numbers.tolist())), arguments.channels, arguments.cutoff)
    calculator, potential = (
        MACECalculator(models=model, default_dtype="float64"),
        sh.load_potential(model, device="cpu"),
    )

    def ours(some: Any) -> tuple[float, sh.Hessian]:
        system = potential.create_system(topology_of(some.numbers))
        start = perf_counter()
        hessian = sh.compute_hessian(system, some.positions * ANGSTROM)
        return perf_counter() - start, hessian

    def theirs(some: Any) -> tuple[float, np.ndarray]:
        start = perf_counter()
        hessian = calculator.get_hessian(some)
        return perf_counter() - start, hessian.reshape(3 * len(some), -1) * EV / ANGSTROM**2

    for warm_up in (ours, theirs, ours, theirs):  # TorchScript compiles on the first calls
        warm_up(atoms[:6])
    (our_seconds, hessian), (their_seconds, expected) = ours(atoms), theirs(atoms)
    error = np.linalg.norm(hessian.matrix.toarray() - expected) / np.linalg.norm(expected)
    row = {
        "structure": arguments.structure.stem,
        "atoms": len(atoms),
        "channels": arguments.channels,
        "threads": torch.get_num_threads(),
        "method": hessian.stats.method,
        "our_hvps": hessian.stats.n_hvps,
        "mace_hvps": 3 * len(atoms),
        "our_seconds": round(our_seconds, 2),
        "mace_seconds": round(their_seconds, 2),
        "ratio": round(their_seconds / our_seconds, 1),
        "relative_error": f"{error:.1e}",
    }
    with atomic_path(arguments.output / "mace.csv") as path, path.open("w", newline="") as stream:
        csv.writer(stream).writerows([row, row.values()])
    for name, value in row.items():
        print(f"{name:>15}  {value}")


if __name__ == "__main__":
    main()
