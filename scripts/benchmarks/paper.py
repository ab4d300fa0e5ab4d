"""The paper's experiments: alkanes, water clusters and Aβ40, with one and two hops, by all four methods.

Layer-wise is the whole `compute_hessian` call. For dense, star and acyclic, the pattern, the colouring and
the recovery are measured, and the time of the HVPs is an estimate: their count × the median of a few.
Memory is the peak above what the process held before. It writes paper.csv, paper.md and paper.png.
"""

import argparse
import ctypes
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cases
import matplotlib.pyplot as plt

import openmm_sparsehess as sh
from openmm_sparsehess.files import atomic_path

FAMILIES = {
    "alkanes": ["C10", "C30", "C100", "C300"],
    "water clusters": [f"water_{count:04}" for count in (47, 100, 190, 237, 573, 964)],
    "Aβ40": ["abeta40_0894", "abeta40_0105"],
}
METHODS = ("dense", "star", "acyclic", "layerwise")
OVERHEAD = ("pattern_s", "coloring_s", "recovery_s")

Row = dict[str, Any]


def with_memory(action: Callable[[], Any]) -> tuple[Any, float]:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    before = cases.peak_gb(reset=True)
    return action(), cases.peak_gb() - before


def measure(potential: Any, case: cases.Molecule) -> dict[str, Row]:
    hvp, hvp_gb = with_memory(lambda: cases.hvp_seconds(potential, case))
    size = case.positions.size
    results = {"dense": {"n_hvps": size, "hvps_s": size * hvp, "total_s": size * hvp, "gb": hvp_gb}}
    for method in ("star", "acyclic"):
        (n_hvps, seconds), gb = with_memory(
            lambda m=method: cases.coloring_seconds(potential, case.positions, m)
        )
        stages = {"hvps_s": n_hvps * hvp, **{f"{stage}_s": value for stage, value in seconds.items()}}
        results[method] = {"n_hvps": n_hvps, **stages, "total_s": sum(stages.values()), "gb": max(gb, hvp_gb)}

    system, stats = potential.create_system(case.topology), []

    def layerwise() -> None:
        stats.append(sh.compute_hessian(system, case.positions, method="layerwise").stats)

    repeats = 3 if results["acyclic"]["total_s"] < 100 else 1
    total, gb = with_memory(lambda: cases.median_seconds(layerwise, repeats))
    stages = {f"{stage}_s": value for stage, value in stats[-1].seconds.items()}
    return {**results, "layerwise": {"n_hvps": 0, **stages, "total_s": total, "gb": gb}}


def table(rows: list[Row]) -> str:
    lines = [
        "| system | atoms | hops | HVPs: dense / star / acyclic | dense, s* | star, s* | acyclic, s* "
        "| its pattern / colouring / recovery, s | layer-wise, s | acyclic ÷ layer-wise "
        "| GB: acyclic / layer-wise |",
        "|---|" + "--:|" * 10,
    ]
    for dense, star, acyclic, ours in zip(*[iter(rows)] * len(METHODS), strict=True):
        cells = [
            *(ours[name] for name in ("system", "atoms", "hops")),
            " / ".join(str(row["n_hvps"]) for row in (dense, star, acyclic)),
            *(f"{row['total_s']:.{1 if row['total_s'] < 100 else 0}f}" for row in (dense, star, acyclic)),
            " / ".join(f"{acyclic[stage]:.2f}" for stage in OVERHEAD),
            f"{ours['total_s']:.3g}",
            f"{acyclic['total_s'] / ours['total_s']:.0f}×",
            f"{acyclic['gb']:.2f} / {ours['gb']:.2f}",
        ]
        lines.append("| " + " | ".join(map(str, cells)) + " |")
    return "\n".join(lines) + "\n"


def plot(rows: list[Row], path: Path) -> None:
    figure, axes = plt.subplots(2, 4, figsize=(14, 6.5), sharex="col", layout="constrained")
    panels = [("alkanes", "total_s", "seconds"), ("water clusters", "total_s", "seconds")]
    panels += [("water clusters", "n_hvps", "HVPs"), ("water clusters", "gb", "peak memory, GB")]
    for hops, line in enumerate(axes, 1):
        for (family, quantity, label), axis in zip(panels, line, strict=True):
            for method in METHODS:
                chosen = [r for r in rows if (r["hops"], r["method"]) == (hops, method)]
                points = [
                    (r["atoms"], r[quantity])
                    for r in chosen
                    if r["system"] in FAMILIES[family] and r[quantity] > 0
                ]
                name = "layer-wise" if method == "layerwise" else f"{method} (time estimated)"
                axis.loglog([p[0] for p in points], [p[1] for p in points], "o-", label=name)
            axis.set(title=f"{family}, {'one hop' if hops == 1 else 'two hops'}", ylabel=label)
            axis.set_xlabel("atoms" if hops == 2 else "")
            axis.tick_params(which="minor", labelbottom=False, labelleft=False)
            axis.grid(alpha=0.3)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--systems", nargs="+", default=[name for names in FAMILIES.values() for name in names]
    )
    parser.add_argument("--data", type=Path, default=cases.DATA)
    parser.add_argument("--output", type=Path, default=cases.OUTPUT)
    arguments = parser.parse_args()
    rows: list[Row] = []
    for hops in (1, 2):
        potential = cases.tensornet(hops)
        measure(potential, cases.molecule("C2"))  # loads and compiles all that the first case would
        for name in arguments.systems:
            case = cases.molecule(name, arguments.data)
            for method, result in measure(potential, case).items():
                rows.append(
                    {"system": name, "atoms": len(case.positions), "hops": hops, "method": method, **result}
                )
            print(table(rows).splitlines()[-1], flush=True)
            cases.write_rows(arguments.output / "paper.csv", rows)
    with atomic_path(arguments.output / "paper.md") as scratch:
        scratch.write_text(table(rows), encoding="utf-8")
    plot(rows, arguments.output / "paper.png")


if __name__ == "__main__":
    main()
