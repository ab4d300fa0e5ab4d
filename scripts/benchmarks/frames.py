"""Frames per minute and peak memory of `sparsehess trajectory`, in one process and on Dask workers.

    python scripts/benchmarks/frames.py [--frames N] [--workers N]

Each case is the whole command in a new process. The table goes to benchmark-output/frames.md.
"""

import argparse
import contextlib
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import mdtraj
import numpy as np
import psutil
from cases import OUTPUT, molecule

_SAMPLE_SECONDS = 0.1


@dataclass(frozen=True)
class Run:
    seconds: float
    frames_per_minute: float
    """Counted from the moment when each worker has finished one frame, so without start-up."""
    main_peak: float
    total_peak: float
    """Resident bytes, sampled; the total adds the workers'."""
    bytes_per_frame: float


def write_trajectory(folder: Path, n_frames: int) -> Path:
    """Villin with each atom displaced by 0.003 nm at random, anew in each frame."""
    villin = molecule("villin")
    noise = np.random.default_rng(0).normal(0, 0.003, (n_frames, *villin.positions.shape))
    frames = mdtraj.Trajectory(villin.positions + noise, mdtraj.Topology.from_openmm(villin.topology))
    path = folder / f"villin-{n_frames}.dcd"
    frames[0].save(str(folder / "villin.pdb"))
    frames.save(str(path))
    return path


def measure(trajectory: Path, options: list[str], n_workers: int) -> Run:
    with tempfile.TemporaryDirectory(dir=trajectory.parent) as output:
        command = ["trajectory", str(trajectory), "--top", str(trajectory.with_name("villin.pdb")), "-q"]
        start, main_peak, total_peak = time.perf_counter(), 0, 0
        process = psutil.Popen(
            [sys.executable, "-m", "openmm_sparsehess", *command, *options, "-o", output],
            stdout=subprocess.DEVNULL,
        )
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                sizes = [each.memory_info().rss for each in (process, *process.children(recursive=True))]
                main_peak, total_peak = max(main_peak, sizes[0]), max(total_peak, sum(sizes))
            time.sleep(_SAMPLE_SECONDS)
        seconds = time.perf_counter() - start
        if process.returncode:
            sys.exit(f"sparsehess trajectory {' '.join(options)} ended with status {process.returncode}")
        files = [path.stat() for path in Path(output).glob("*/*.npz")]
    ends = np.sort([file.st_mtime for file in files])
    ends = ends[n_workers - 1 :]
    rate = 60 * (len(ends) - 1) / (ends[-1] - ends[0])
    return Run(seconds, rate, main_peak, total_peak, float(np.mean([file.st_size for file in files])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--frames", type=int, default=12, help="of the short run; the long one has ten times more"
    )
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    short, long = arguments.frames, 10 * arguments.frames
    places = {"in process": [], f"{arguments.workers} workers": ["--workers", str(arguments.workers)]}
    outputs = {"Hessians": [], "20 modes": ["--n-modes", "20", "--no-hessians"]}
    cases = [("Hessians", place, count) for count in (short, long) for place in places]
    cases += [("20 modes", place, short) for place in places]

    lines = [
        "| Output | Where | Frames | Whole command (s) | Frames per minute | Of the fastest "
        "| Peak memory, main process (MB) | With workers (MB) | Disk per frame (MB) |",
        "| --- | --- |" + " ---: |" * 7,
    ]
    OUTPUT.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=OUTPUT) as scratch:
        files = {count: write_trajectory(Path(scratch), count) for count in (short, long)}
        runs = {
            case: measure(files[case[2]], outputs[case[0]] + places[case[1]], arguments.workers)
            for case in cases
        }
    for (output, place, count), run in runs.items():
        fastest = max(runs[output, other, count].frames_per_minute for other in places)
        lines.append(
            f"| {output} | {place} | {count} | {run.seconds:.1f} | {run.frames_per_minute:.0f} "
            f"| {run.frames_per_minute / fastest:.2f} | {run.main_peak / 1e6:.0f} "
            f"| {run.total_peak / 1e6:.0f} | {run.bytes_per_frame / 1e6:.2f} |"
        )
    (OUTPUT / "frames.md").write_text("\n".join(lines) + "\n")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
