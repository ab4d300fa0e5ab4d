"""The results, as lines for standard output."""

from pathlib import Path
from typing import TYPE_CHECKING

from .inputs import Inputs

if TYPE_CHECKING:
    from ..hessian import Hessian
    from ..modes import NormalModes, Thermochemistry
    from ..optimize import Minimum
    from ..trajectory.batch import BatchResult

_SHOWN = 10


def line(label: str, text: str) -> str:
    return f"{label:<11}{text}"


def of_inputs(inputs: Inputs, frame: int | None = None) -> list[str]:
    trajectory = inputs.trajectory
    parts = [
        trajectory.path.name,
        "" if frame is None else f"frame {frame}",
        f"{len(trajectory.atoms)} atoms" + ("" if inputs.atoms is None else f" ({len(inputs.atoms)} move)"),
        f"{trajectory.n_virtual_sites} virtual sites left out" if trajectory.n_virtual_sites else "",
    ]
    return [
        line("structure", ", ".join(filter(None, parts))),
        line("boundary", trajectory.boundary),
        line("model", inputs.description),
    ]


def of_minimum(minimum: "Minimum", seconds: float) -> list[str]:
    outcome = "converged" if minimum.converged else f"NOT converged ({minimum.status})"
    hessians = f"{minimum.n_hessians} Hessian{'s' * (minimum.n_hessians != 1)}"
    cost = f"{minimum.n_force_calls} force calls, {hessians}, {seconds:.1f} s"
    return [line("minimum", f"{outcome}, {cost}")]


def of_energy(energy: float | None, rms_force: float | None) -> str:
    value = "not computed" if energy is None else f"{energy:.4f} kJ/mol"
    return line("energy", f"{value}, RMS force {rms_force:.3g} kJ/mol/nm")


def of_folder(folder: Path, table: str) -> str:
    return line("wrote", f"{folder / table} and more; open {folder / 'report.html'}")


def of_hessian(hessian: "Hessian", seconds: float | None) -> list[str]:
    from ..modes.normal import rms_force

    stats, size = hessian.stats, hessian.matrix.shape[0]
    quality = "exact" if stats.exact else "approximate"
    if stats.error_estimate is not None:
        quality += f" (relative error about {stats.error_estimate:.1e})"
    cost = "from the minimiser's last check" if seconds is None else f"{seconds:.2f} s"
    parts = [stats.method, quality, stats.dtype, f"{stats.n_hvps} HVPs" if stats.n_hvps else "", cost]
    matrix = f"{size} x {size}, {hessian.matrix.nnz / size**2:.1%} filled"
    if stats.residual is not None:
        matrix += f", off a finite difference of forces by {stats.residual:.1e}"
    return [
        of_energy(hessian.energy, rms_force(hessian, hessian.masses)),
        line("Hessian", ", ".join(filter(None, parts))),
        line("matrix", matrix),
        *(line("term", f"{term.name}: {term.method}") for term in stats.terms if len(stats.terms) > 1),
        *(line("note", note) for note in stats.notes),
    ]


def of_modes(modes: "NormalModes", seconds: float, thermo: "Thermochemistry | None") -> list[str]:
    counts = f"{len(modes)} of {modes.n_vibrations}, {modes.n_imaginary} imaginary"
    lines = [line("modes", f"{counts}, {modes.n_rigid} rigid-body motions removed, {seconds:.2f} s")]
    if thermo is not None:
        energy = f"zero-point energy {thermo.zero_point_energy:.3f} kJ/mol"
        entropy = f"vibrational entropy {1000 * thermo.vibrational_entropy:.2f} J/mol/K"
        subset = "" if thermo.n_modes == len(modes) else f" ({thermo.n_modes} real modes only)"
        lines.append(line(f"{thermo.temperature:g} K", f"{energy}, {entropy}{subset}"))
    rows = [f"{number:>6}  {value:>17.3f}" for number, value in enumerate(modes.wavenumbers[:_SHOWN], 1)]
    return [*lines, "", "  mode  wavenumber (cm-1)", *rows, ""]


def of_batch(result: "BatchResult", seconds: float) -> list[str]:
    failed = result.failed
    n_computed = len(result.rows) - len(failed) - result.n_resumed
    counts = f"{n_computed} computed, {result.n_resumed} from an earlier run, {len(failed)} failed"
    lines = [line("frames", f"{counts}, {seconds:.1f} s")]
    done = [row for row in result.rows if not row["error"]]
    if done:
        quality = "exact" if all(row["exact"] for row in done) else "approximate"
        if estimates := [row["error_estimate"] for row in done if row["error_estimate"] is not None]:
            quality += f" (relative error up to about {max(estimates):.1e})"
        lines.append(line("Hessians", ", ".join([*sorted({row["method"] for row in done}), quality])))
    if n_imaginary := sum(bool(row.get("n_imaginary")) for row in done):
        lines.append(line("modes", f"{n_imaginary} frames have imaginary ones, so they are not at a minimum"))
    if result.not_converged:
        lines.append(line("minimum", f"NOT converged in {len(result.not_converged)} frames"))
    return lines + [line("failed", f"frame {index}: {failed[index]}") for index in list(failed)[:_SHOWN]]
