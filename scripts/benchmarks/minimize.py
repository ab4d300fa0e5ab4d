"""Time to an RMS force of 1e-3 kJ/mol/nm: `sh.minimize` beside OpenMM's and SciPy's L-BFGS.

All three call the same float64 forces. An L-BFGS run ends as soon as any call meets the tolerance, and is
restarted if it gives up before that. Our time includes the final check for imaginary modes.
"""

import argparse
import json
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from time import perf_counter
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import openmm
import scipy.optimize
from cases import DATA, OUTPUT, ROOT
from openmm import app

import openmm_sparsehess as sh
from openmm_sparsehess.files import atomic_path
from openmm_sparsehess.system import EnergySurface

VILLIN = Path(app.__file__).parent / "data" / "test.pdb"
TOLERANCE = 1e-3
CASES = {
    "trpcage": (DATA / "trajectories/trpcage_1l2y/1l2y.pdb", "default"),
    "villin": (VILLIN, "default"),
    "crambin": (DATA / "structures/crambin_1ejg.pdb", "default"),
    "chignolin-ani2x": (DATA / "structures/chignolin_cln025.pdb", f"ani2x:{DATA / 'models/ani2x'}"),
    "villin-amber14": (VILLIN, "amber14"),
    "dhfr": (DATA / "structures/dhfr.pdb", "default"),
}
RACED = ("trpcage", "villin", "crambin")
OURS, TRUST_REGION = "sh.minimize", "SciPy trust-ncg"


@dataclass
class Run:
    """One minimiser on one case. `trace` holds (seconds, RMS force)."""

    trace: list[tuple[float, float]] = field(default_factory=list)
    seconds: float = 0.0
    n_force_calls: int = 0
    n_hessians: int = 0
    energy: float = np.inf
    rms_force: float = np.inf
    remark: str = ""


class Watched:
    """The forces that an L-BFGS sees, with a record of its calls."""

    def __init__(self, surface: EnergySurface, start: np.ndarray, seconds: float) -> None:
        self.surface, self.best, self.allowed = surface, start, seconds
        self.run, self.started = Run(), perf_counter()

    def __call__(self, positions: np.ndarray) -> tuple[float, np.ndarray]:
        energy, forces = self.surface.energy_forces(positions)
        if not self.done:
            run, rms = self.run, float(np.sqrt(np.mean(forces**2)))
            run.seconds, run.n_force_calls = perf_counter() - self.started, run.n_force_calls + 1
            if energy <= run.energy or rms <= TOLERANCE:
                run.energy, run.rms_force, self.best = energy, rms, positions.copy()
                run.trace.append((run.seconds, rms))
        return energy, forces

    @property
    def done(self) -> bool:
        return self.run.rms_force <= TOLERANCE or self.run.seconds > self.allowed


def _scipy(forces: Watched, **settings: Any) -> None:
    def energy_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        energy, force = forces(x.reshape(-1, 3))
        return energy, -force.ravel()

    def stop(_: np.ndarray) -> None:
        if forces.done:
            raise StopIteration

    scipy.optimize.minimize(energy_gradient, forces.best.ravel(), jac=True, callback=stop, **settings)


def scipy_lbfgs(forces: Watched) -> None:
    _scipy(forces, method="L-BFGS-B", options={"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6})


def openmm_lbfgs(forces: Watched) -> None:
    class Stop(openmm.MinimizationReporter):
        def report(self, *_: object) -> bool:
            return forces.done

    system = openmm.System()
    for mass in forces.surface.masses:
        system.addParticle(mass)
    system.addForce(openmm.PythonForce(lambda state: forces(state.getPositions(asNumpy=True)._value)))
    context = openmm.Context(system, openmm.VerletIntegrator(1.0), openmm.Platform.getPlatform("Reference"))
    context.setPositions(forces.best)
    openmm.LocalEnergyMinimizer.minimize(context, TOLERANCE / 100, 0, Stop())


def trust_region(forces: Watched, steering: EnergySurface) -> None:
    """The alternative that we did not take: Newton in a trust region, with a new Hessian at every step."""

    @lru_cache(1)
    def hessian(x: bytes) -> Any:
        forces.run.n_hessians += 1
        return steering.hessian(np.frombuffer(x).reshape(-1, 3), check=False).matrix

    options = {"gtol": 0, "maxiter": 10**6, "initial_trust_radius": 0.1}
    _scipy(forces, method="trust-ncg", hessp=lambda x, v: hessian(x.tobytes()) @ v, options=options)


PEERS: dict[str, Callable[[Watched], None]] = {"OpenMM L-BFGS": openmm_lbfgs, "SciPy L-BFGS-B": scipy_lbfgs}


def race(name: str, patience: float) -> dict[str, Run]:
    path, model = CASES[name]
    protein = sh.read_structure(path, frame=0, select="protein")
    if model == "amber14":
        system = app.ForceField("amber14-all.xml").createSystem(protein.topology)
    else:
        system = sh.load_potential(model).create_system(protein.topology)
    start = protein.positions
    precise = EnergySurface(system).in_float64()
    precise.energy_forces(start)  # loads the model for everyone

    result = sh.minimize(system, start, TOLERANCE, warn=False)
    lowest = sh.normal_modes(result.hessian or precise.hessian(result.positions), 1, warn=False).wavenumbers[
        0
    ]
    remark = "; ".join([result.status, f"lowest mode {lowest:.2f} cm⁻¹", *(result.notes or ["bonds intact"])])
    trace = [(step.seconds, step.rms_force) for step in result.history]
    counts = result.n_force_calls, result.n_hessians
    runs = {OURS: Run(trace, result.seconds, *counts, result.energy, result.rms_force, remark)}
    allowed = patience * result.seconds
    if name == RACED[0] and patience:
        newton = partial(trust_region, steering=EnergySurface(system))
        runs[TRUST_REGION] = _follow(newton, Watched(precise, start, allowed))
    for peer, minimize in PEERS.items() if name in RACED and patience else ():
        runs[peer] = _follow(minimize, Watched(precise, start, allowed))
        allowed = min(allowed, runs[peer].seconds)  # only the better of the two counts
    return runs


def _follow(minimize: Callable[[Watched], None], forces: Watched) -> Run:
    while not forces.done:
        minimize(forces)
    forces.run.remark = "reached the tolerance" if forces.run.rms_force <= TOLERANCE else "stopped"
    return forces.run


def speed_up(runs: dict[str, Run]) -> float:
    """A lower bound where no peer reached the tolerance, and zero if we did not."""
    ours = runs[OURS]
    return min(runs[peer].seconds for peer in PEERS) / ours.seconds * ours.remark.startswith("converged")


def table(results: dict[str, dict[str, Run]]) -> str:
    lines = [
        "| case | minimiser | seconds | force calls | Hessians | energy, kJ/mol | RMS force | outcome |",
        "| --- " * 8 + "|",
    ]
    ratios = {}
    for name, runs in results.items():
        for label, run in runs.items():
            lines.append(
                f"| {name} | {label} | {run.seconds:.1f} | {run.n_force_calls} | {run.n_hessians} "
                f"| {run.energy:.1f} | {run.rms_force:.1e} | {run.remark} |"
            )
        if len(runs) > 1:
            ratios[name] = speed_up(runs)
    lines.append("")
    for name, ratio in ratios.items():
        reached = any(results[name][peer].rms_force <= TOLERANCE for peer in PEERS)
        lines.append(f"{name}: {'' if reached else 'over '}{ratio:.1f}× faster than the better L-BFGS")
    if ratios:
        lines.append(f"median: {np.median(list(ratios.values())):.1f}×")
    return "\n".join(lines)


def plot(results: dict[str, dict[str, Run]], path: Path) -> None:
    figure, axes = plt.subplots(
        1, len(results), figsize=(4 * len(results), 3.4), sharey=True, squeeze=False, layout="constrained"
    )
    for axis, (name, runs) in zip(axes[0], results.items(), strict=True):
        for label, run in runs.items():
            color = f"C{[OURS, *PEERS, TRUST_REGION].index(label)}"
            axis.semilogy(*np.transpose(run.trace), color, label=label, linewidth=0.9)
        axis.axhline(TOLERANCE, color="gray", linestyle=":")
        axis.set(title=name, xlabel="seconds")
    axes[0, 0].set_ylabel("RMS force, kJ/mol/nm")
    axes[0, 0].legend(frameon=False)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=[c for c in CASES if c != "dhfr"])
    parser.add_argument(
        "--patience", type=float, default=15, help="stop an L-BFGS at this multiple of our time; 0 skips both"
    )
    parser.add_argument("-o", "--output", type=Path, default=OUTPUT)
    args = parser.parse_args()

    results: dict[str, dict[str, Run]] = {}
    for name in args.cases:
        if not CASES[name][0].exists():
            print(f"skipping {name}: {os.path.relpath(CASES[name][0], ROOT)} is absent")
            continue
        results[name] = race(name, args.patience)
        print(f"{name}: done", flush=True)
        record = {case: {label: asdict(run) for label, run in runs.items()} for case, runs in results.items()}
        with atomic_path(args.output / "minimize.json") as scratch:
            scratch.write_text(json.dumps(record))
    print(table(results))
    if raced := {name: runs for name, runs in results.items() if len(runs) > 1}:
        plot(raced, args.output / "minimize.png")


if __name__ == "__main__":
    main()
