"""The accuracy of approximate patterns on stretched chignolin, for CHGNet and GFN2-xTB.

Each reference Hessian H is computed once and cached. Every other result comes from running the engine on
the gradient H·(x - x₀), so its probes are H·S: the errors are those of the pattern, without a model's noise.
With --direct, one case instead runs on CHGNet itself, in float64: 17 Å against dense.
"""

import argparse
import csv
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import mdtraj
import numpy as np
import torch

import openmm_sparsehess as sh
from openmm_sparsehess.files import atomic_path
from openmm_sparsehess.units import ANGSTROM, BOHR, EV, HARTREE

ROOT = Path(__file__).resolve().parents[2]
RADII = (4, 6, 8, 10, 12, 14, 17, 20, 24)  # Å
TARGETS = (1e-2, 1e-3, 1e-4)
CHARGE = -2
EIGENVALUE_UNIT = EV / ANGSTROM**2  # eV/(Å² Da) in ps⁻²; the score's 1e-5 is taken in that unit


def chgnet_hessian(numbers: np.ndarray, positions: np.ndarray) -> torch.Tensor:
    energy = sh.load_potential("chgnet", dtype="float32").energy_function(numbers, positions, None)
    x = torch.tensor(positions.ravel(), dtype=torch.float32)
    return sh.sparse_hessian(energy, x, None, "dense", progress=report)[0]


def xtb_hessian(numbers: np.ndarray, positions: np.ndarray) -> torch.Tensor:
    """In ALPB water: the zwitterion's charges do not converge in a vacuum."""
    from tblite.interface import Calculator

    calculator = Calculator("GFN2-xTB", numbers, positions / BOHR, CHARGE)
    calculator.set("verbosity", 0)
    calculator.set("accuracy", 1e-4)
    calculator.add("alpb-solvation", "water")
    converged = calculator.singlepoint()
    calculator.set("accuracy", 1e-2)

    def gradient(x: np.ndarray) -> np.ndarray:
        calculator.update(x.reshape(-1, 3) / BOHR)
        return calculator.singlepoint(converged, copy=True).get("gradient") * (HARTREE / BOHR)

    x = positions.ravel()
    return sh.finite_difference_hessian(gradient, x, None, "dense", step=0.01 * BOHR, progress=report)[0]


MODELS: dict[str, Callable[[np.ndarray, np.ndarray], torch.Tensor]] = {
    "chgnet": chgnet_hessian,
    "xtb": xtb_hessian,
}
TITLES = {"chgnet": "CHGNet", "xtb": "GFN2-xTB (standing in for DFT)"}


def report(stage: str, done: int, total: int) -> None:
    if done % 50 == 0:
        print(f"  {stage} {done}/{total}", flush=True)


def reference_hessian(model: str, structure: mdtraj.Trajectory, folder: Path) -> np.ndarray:
    positions = structure.xyz[0].astype(float)
    path = folder / f"accuracy-{model}.npz"
    if not path.exists() or not np.array_equal(sh.Hessian.load(path).positions, positions):
        numbers = np.array([atom.element.atomic_number for atom in structure.topology.atoms])
        sh.Hessian(sh.to_bsr(MODELS[model](numbers, positions)), positions, masses_of(structure)).save(path)
    return sh.Hessian.load(path).matrix.toarray()


def masses_of(structure: mdtraj.Trajectory) -> np.ndarray:
    return np.array([atom.element.mass for atom in structure.topology.atoms])


def cases(structure: mdtraj.Trajectory) -> list[tuple[str, float | None, Any, str]]:
    """Name, radius in Å where it is a plain cutoff, pattern, and colouring."""
    charged = sh.charged_group_pattern(structure.topology)
    others = {
        "6 bonds": sh.bond_pattern(structure.topology, 6),
        "4 hops of 2 Å": sh.Approximation(radius=2 * ANGSTROM, hops=4),
        "8 Å and charged groups": sh.Approximation(radius=8 * ANGSTROM, include=charged),
        **{f"target {target:g}": sh.Approximation(target_error=target) for target in TARGETS},
    }
    cutoffs = [
        (f"{radius} Å", radius, sh.Approximation(radius=radius * ANGSTROM), method)
        for method in ("acyclic", "star")
        for radius in RADII
    ]
    return [*cutoffs, *((name, None, pattern, "acyclic") for name, pattern in others.items())]


def eigenvalue_error(modes: sh.NormalModes, exact: sh.NormalModes) -> float:
    scale = np.abs(exact.eigenvalues) + 1e-5 * EIGENVALUE_UNIT
    return float(np.mean(np.abs(modes.eigenvalues - exact.eigenvalues) / scale))


def direct(structure: mdtraj.Trajectory) -> None:
    system = sh.load_potential("chgnet", dtype="float64").create_system(structure.topology.to_openmm())
    positions, pattern = structure.xyz[0].astype(float), sh.Approximation(radius=17 * ANGSTROM)
    cut = sh.compute_hessian(system, positions, pattern=pattern, progress=report)
    dense = sh.compute_hessian(system, positions, method="dense", progress=report)
    error = eigenvalue_error(sh.normal_modes(cut), sh.normal_modes(dense))
    print(f"{cut.stats.n_hvps} HVPs against {dense.stats.n_hvps}: eigenvalue error {error:.1e}")


def study(model: str, structure: mdtraj.Trajectory, reference: np.ndarray) -> list[dict[str, Any]]:
    positions, masses = structure.xyz[0].astype(float), masses_of(structure)
    x = positions.ravel()
    exact = sh.normal_modes(sh.Hessian(reference, positions, masses))
    rows = []
    for name, radius, pattern, method in cases(structure):
        tensor, stats = sh.finite_difference_hessian(
            lambda y: reference @ (y - x), x, pattern, method, step=1.0
        )
        matrix = sh.to_bsr(tensor)
        modes = sh.normal_modes(sh.Hessian(matrix, positions, masses))
        rows.append(
            {
                "model": model,
                "pattern": name,
                "radius": radius,
                "coloring": method,
                "hvps": stats.n_hvps,
                "eigenvalue_error": eigenvalue_error(modes, exact),
                "wavenumber_error": np.mean(np.abs(modes.wavenumbers - exact.wavenumbers)),
                "matrix_error": np.linalg.norm(matrix.toarray() - reference) / np.linalg.norm(reference),
                "estimate": stats.error_estimate,
            }
        )
    return rows


def print_table(rows: list[dict[str, Any]]) -> None:
    print("| pattern | colouring | HVPs | eigenvalue error | mean Δν, cm⁻¹ | matrix error | estimate |")
    print("| --- " * 7 + "|")
    for row in rows:
        errors = " | ".join(f"{value:.1e}" for value in list(row.values())[5:])
        print(f"| {row['pattern']} | {row['coloring']} | {row['hvps']} | {errors} |")


def plot(rows: list[dict[str, Any]], n_coordinates: int, path: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    for model, color in zip(MODELS, ("C0", "C1"), strict=True):
        for method, style in (("acyclic", "o-"), ("star", "s--")):
            curve = [r for r in rows if r["radius"] and (r["model"], r["coloring"]) == (model, method)]
            for axis, key in zip(axes, ("radius", "hvps"), strict=True) if curve else ():
                errors, label = [r["eigenvalue_error"] for r in curve], f"{TITLES[model]}, {method}"
                axis.semilogy([r[key] for r in curve], errors, style, color=color, markersize=4, label=label)
    axes[0].set(xlabel="radius, Å", ylabel="mean relative eigenvalue error")
    axes[1].set(xlabel=f"HVPs (dense: {n_coordinates})")
    axes[1].axvline(n_coordinates, color="grey", linewidth=0.8)
    axes[0].legend(fontsize=8)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--direct", action="store_true")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    parser.add_argument("--output", type=Path, default=ROOT / "benchmark-output")
    arguments = parser.parse_args()
    path = arguments.data / "structures" / "chignolin_stretched.pdb"
    if not path.exists():
        parser.error(f"{path} is missing; name the data folder with --data")
    warnings.filterwarnings("ignore", ".* imaginary")  # the stretched chain is no minimum
    structure, rows = mdtraj.load(path), []
    if arguments.direct:
        return direct(structure)
    for model in arguments.models:
        print(f"\n{TITLES[model]}\n")
        results = study(model, structure, reference_hessian(model, structure, arguments.output))
        print_table(results)
        rows += results
    with (
        atomic_path(arguments.output / "accuracy.csv") as scratch,
        scratch.open("w", encoding="utf-8") as file,
    ):
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    plot(rows, 3 * structure.n_atoms, arguments.output / "accuracy.png")


if __name__ == "__main__":
    main()
