"""The whole `compute_hessian` call against the paper's method, in one run, in float32.

The paper's method is an estimate: the acyclic HVP count × the median HVP time of the upstream model.
With --large, the time per atom and the peak memory on large proteins instead, each in a fresh process.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import cases

import openmm_sparsehess as sh

# structure, hops (0 for ANI-2x), units
CASES = [
    ("villin", 1, 64),
    ("villin", 2, 64),
    ("villin", 0, 0),
    ("crambin_1ejg", 1, 32),
    ("bpti", 1, 128),
    ("crambin_1ejg", 2, 48),
    ("chignolin_cln025", 2, 128),
    ("crambin_1ejg", 0, 0),
]
LARGE = [("villin", 1, 5), ("spike_chain_a", 1, 2), ("dhfr", 2, 1)]  # structure, hops, repeats


def compare(name: str, hops: int, units: int, data: Path) -> dict[str, Any]:
    case = cases.molecule(name, data)
    if hops:
        potential, model = cases.tensornet(hops, units), f"TensorNet, {units} units, {hops} hop(s)"
    else:
        potential, model = sh.load_potential(f"ani2x:{data / 'models' / 'ani2x'}", "float32", "cpu"), "ANI-2x"
    system = potential.create_system(case.topology)
    first = cases.median_seconds(lambda: sh.compute_hessian(system, case.positions), 1)
    results = []
    seconds = cases.median_seconds(
        lambda: results.append(sh.compute_hessian(system, case.positions).stats), 3
    )
    n_hvps = sh.color(sh.receptive_field_pattern(case.positions, potential.cutoff, potential.hops)).n_hvps
    hvp = cases.hvp_seconds(potential, case, 7)
    if not hops:  # torchani can batch its HVPs; the Warp kernels cannot
        hvp = min(hvp, cases.hvp_seconds(potential, case, 3, batch_size=8))
    return {
        "structure": name,
        "atoms": len(case.positions),
        "model": model,
        "method": results[-1].method,
        "n_hvps": n_hvps,
        "hvp_s": hvp,
        "paper_estimated_s": n_hvps * hvp,
        "first_call_s": first,
        "ours_s": seconds,
        "speed_up": n_hvps * hvp / seconds,
        "residual": results[-1].residual,
        **{f"{stage}_s": value for stage, value in results[-1].seconds.items()},
    }


def measure_large(name: str, hops: int, repeats: int, data: Path) -> dict[str, Any]:
    case = cases.molecule(name, data)
    system = cases.tensornet(hops).create_system(case.topology)
    seconds = cases.median_seconds(lambda: sh.compute_hessian(system, case.positions), repeats)
    n = len(case.positions)
    timing = {"seconds": seconds, "ms_per_atom": 1e3 * seconds / n}
    return {"structure": name, "atoms": n, "hops": hops, **timing, "process_peak_gb": cases.peak_gb()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--first", type=int, metavar="N", help="run the first N cases only; two need no data")
    parser.add_argument("--data", type=Path, default=cases.DATA)
    parser.add_argument("--output", type=Path, default=cases.OUTPUT)
    arguments = parser.parse_args()
    rows = []
    for case in (LARGE if arguments.large else CASES)[: arguments.first]:
        if arguments.large:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                rows.append(process.submit(measure_large, *case, arguments.data).result())
        else:
            rows.append(compare(*case, arguments.data))
        print(", ".join(f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in rows[-1].items()))
        cases.write_rows(arguments.output / ("large.csv" if arguments.large else "speed.csv"), rows)


if __name__ == "__main__":
    main()
