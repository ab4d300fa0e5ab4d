"""The whole `compute_hessian` call beside MACE's own `get_hessian`, on one model and one extended peptide.

The weights are seeded and random: neither time depends on their values. Both times are measured in full.
"""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from time import perf_counter, process_time
from typing import Any

import numpy as np
import torch
from cases import DATA, OUTPUT, Molecule, molecule, write_rows
from openmm.app import Modeller

import openmm_sparsehess as sh
from openmm_sparsehess.units import ANGSTROM, EV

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


def first_atoms(case: Molecule, count: int) -> Molecule:
    editor = Modeller(case.topology, case.positions)
    editor.delete(list(case.topology.atoms())[count:])
    return Molecule(editor.topology, case.positions[:count])


def our_hessian(
    potential: sh.Potential, case: Molecule, clock: Callable[[], float]
) -> tuple[float, sh.Hessian]:
    system = potential.create_system(case.topology)
    start = clock()
    hessian = sh.compute_hessian(system, case.positions)
    return clock() - start, hessian


def maces_hessian(model: Any, case: Molecule, clock: Callable[[], float]) -> tuple[float, np.ndarray]:
    from ase import Atoms
    from mace.calculators import MACECalculator

    calculator = MACECalculator(models=model, default_dtype="float64")
    atoms = Atoms(case.numbers, case.positions / ANGSTROM)
    start = clock()
    hessian = calculator.get_hessian(atoms)
    return clock() - start, hessian.reshape(3 * len(atoms), -1) * EV / ANGSTROM**2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "structure", nargs="?", default="abeta40_0894", help="a name in the data's structures"
    )
    parser.add_argument("--atoms", type=int, default=300, help="keep only the first so many")
    parser.add_argument("--channels", type=int, default=4)
    parser.add_argument("--cutoff", type=float, default=4.5, help="in Å")
    parser.add_argument(
        "--cpu-time", action="store_true", help="not wall time; for one thread on a busy machine"
    )
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("-o", "--output", type=Path, default=OUTPUT)
    arguments = parser.parse_args()

    clock = process_time if arguments.cpu_time else perf_counter
    torch.set_default_dtype(torch.float64)
    case = first_atoms(molecule(arguments.structure, arguments.data), arguments.atoms)
    model = seeded_mace(sorted({1, 6, *case.numbers.tolist()}), arguments.channels, arguments.cutoff)
    potential = sh.load_potential(model, device="cpu")
    for _ in range(2):  # TorchScript compiles on the first calls
        our_hessian(potential, molecule("C2"), clock)
        maces_hessian(model, molecule("C2"), clock)
    our_seconds, hessian = our_hessian(potential, case, clock)
    their_seconds, expected = maces_hessian(model, case, clock)
    error = np.linalg.norm(hessian.matrix.toarray() - expected) / np.linalg.norm(expected)
    row = {
        "structure": arguments.structure,
        "atoms": len(case.numbers),
        "channels": arguments.channels,
        "cutoff": arguments.cutoff,
        "threads": torch.get_num_threads(),
        "clock": clock.__name__,
        "method": hessian.stats.method,
        "our_hvps": hessian.stats.n_hvps,
        "mace_hvps": len(expected),
        "our_seconds": round(our_seconds, 2),
        "mace_seconds": round(their_seconds, 2),
        "ratio": round(their_seconds / our_seconds, 1),
        "relative_error": f"{error:.1e}",
    }
    write_rows(arguments.output / "mace.csv", [row])
    for name, value in row.items():
        print(f"{name:>15}  {value}")


if __name__ == "__main__":
    main()
