"""The report on one structure."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..hessian import Hessian
from ..modes import NormalModes, Thermochemistry
from ..units import ANGSTROM
from .labels import Label, site_titles, sites
from .page import asset, card, plot, table, write_page
from .tables import thermochemistry_rows
from .viewer import viewer_data

_MOST_PIXELS = 400  # along each side of a map
_MOST_SITES = 2000


@dataclass(frozen=True)
class SiteMotion:
    """Thermal motion by residue, or by atom for a small molecule."""

    kind: str
    temperature: float
    titles: list[str]
    rmsf: np.ndarray
    """nm, over all the atoms of each site."""
    stride: int
    correlation: np.ndarray
    """Among the leading atoms of every `stride`-th site."""


def site_motion(labels: list[Label], modes: NormalModes, temperature: float) -> SiteMotion:
    moving = [label for label in labels if modes.masses[label.row] > 0]
    groups = sites(moving)
    squares = modes.fluctuations(temperature)
    stride = -(-len(groups) // _MOST_SITES)
    return SiteMotion(
        kind="atom" if len(groups) == len(moving) else "residue",
        temperature=temperature,
        titles=site_titles(groups),
        rmsf=np.sqrt([squares[[atom.row for atom in group]].mean() for group in groups]),
        stride=stride,
        correlation=modes.cross_correlation([group[0].row for group in groups[::stride]]),
    )


def spectrum(modes: NormalModes) -> tuple[np.ndarray, np.ndarray]:
    """The density of states, broadened to suit the range of the modes."""
    return modes.density_of_states(
        max(float(np.ptp(modes.wavenumbers)) / min(250, 2 * len(modes) + 100), 0.1)
    )


def write_modes_page(
    path: Path,
    hessian: Hessian,
    modes: NormalModes,
    labels: list[Label],
    motion: SiteMotion | None,
    thermochemistry: Thermochemistry | None,
    n_shown: int,
    title: str,
    notes: Iterable[str],
) -> None:
    cards: list[str] = []
    data: dict[str, Any] = {"pattern": _pattern(hessian)}
    if len(modes):
        grid, density = spectrum(modes)
        data["wavenumbers"], data["collectivity"] = modes.wavenumbers.round(2), modes.collectivity().round(3)
        data["density"] = {"grid": grid.round(3), "values": density.round(6)}
        data["viewer"] = viewer_data(labels, modes.lowest(n_shown))
        cards += [
            card(
                "Motion",
                "Drag to turn, scroll to zoom. Amplitudes are exaggerated.",
                asset("viewer.html"),
                "tall",
            ),
            card("Spectrum", "Density of states, with a tick for each mode.", plot("spectrum")),
        ]
    if motion:
        step = -(-len(motion.correlation) // _MOST_PIXELS)
        data["sites"] = {
            "kind": motion.kind,
            "titles": motion.titles,
            "rmsf": (motion.rmsf / ANGSTROM).round(4),
            "stride": motion.stride * step,
            "correlation": motion.correlation[::step, ::step].round(2),
        }
        basis = f"Harmonic, at {motion.temperature:g} K, from {modes.n_real} of {modes.n_vibrations} modes."
        cards += [
            card(f"Fluctuations by {motion.kind}", basis, plot("fluctuations")),
            card(
                "Cross-correlation", "Red moves together, blue in opposition.", plot("correlation"), "square"
            ),
        ]
    elif len(modes):
        cards.append(card("Fluctuations", "None: no mode here is real. Minimise the structure first."))
    n_blocks = len(hessian.matrix.indices)
    filled = f"{n_blocks:,} blocks of 3×3, {100 * n_blocks / hessian.n_atoms**2:.3g}% of the matrix."
    cards.append(card("Sparsity pattern", filled, plot("pattern"), "square"))
    if thermochemistry:
        rows = [
            (name.replace("_", " "), _text(v), unit)
            for name, v, unit in thermochemistry_rows(thermochemistry)
        ]
        basis = f"From {thermochemistry.n_modes} of {modes.n_vibrations} modes, above the potential energy."
        cards.append(card("Thermochemistry", basis, table(["quantity", "value", "unit"], rows)))
    cards.append(card("Calculation", "How the Hessian was obtained.", table(["", ""], _provenance(hessian))))
    write_page(
        path,
        kind="Normal modes",
        title=title,
        facts=_facts(hessian, modes),
        notes=notes,
        warnings=modes.notes,
        cards=cards,
        scripts=["viewer.js", "modes.js"],
        data=data,
    )


def _facts(hessian: Hessian, modes: NormalModes) -> dict[str, str]:
    stats = hessian.stats
    accuracy = "" if stats.method == "external" else ", exact" if stats.exact else ", approximate"
    facts = {
        "atoms": f"{hessian.n_atoms:,}",
        "modes": f"{len(modes):,}" + ("" if modes.complete else f" of {modes.n_vibrations:,}"),
        "imaginary": f"{modes.n_imaginary:,}"
        + ("+" if modes.n_imaginary == len(modes) < modes.n_vibrations else ""),
        "lowest": f"{modes.wavenumbers[0]:.2f} cm⁻¹" if len(modes) else "",
        "RMS force": "" if modes.rms_force is None else f"{modes.rms_force:.3g} kJ/mol/nm",
        "Hessian": stats.method + accuracy,
    }
    return {name: text for name, text in facts.items() if text}


def _provenance(hessian: Hessian) -> list[tuple[str, str]]:
    stats = hessian.stats
    rows = [
        ("energy, kJ/mol", None if hessian.energy is None else f"{hessian.energy:.4f}"),
        ("method", stats.method),
        ("periodic", "no" if hessian.box is None else "yes"),
        ("constraints", len(hessian.constraints)),
        ("precision", None if stats.method == "external" else stats.dtype),
        ("Hessian-vector products", stats.n_hvps or None),
        ("mismatch with differenced forces", stats.residual and f"{stats.residual:.1e}"),
        ("estimated relative error", stats.error_estimate and f"{stats.error_estimate:.1e}"),
        *((term.name, f"{term.method}, {'exact' if term.exact else 'approximate'}") for term in stats.terms),
        *((f"seconds: {stage}", f"{seconds:.3f}") for stage, seconds in stats.seconds.items()),
        *(("note", note) for note in stats.notes),
    ]
    return [(name, _text(value)) for name, value in rows if value is not None]


def _text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else "no" if value is None else str(value)


def _pattern(hessian: Hessian) -> dict[str, Any]:
    """log₁₀ of the largest block norm in each pixel."""
    matrix, step = hessian.matrix, -(-hessian.n_atoms // _MOST_PIXELS)
    rows = np.repeat(np.arange(hessian.n_atoms) // step, np.diff(matrix.indptr))
    largest = np.zeros((-(-hessian.n_atoms // step),) * 2)
    np.maximum.at(largest, (rows, matrix.indices // step), np.einsum("bij,bij->b", matrix.data, matrix.data))
    with np.errstate(divide="ignore"):
        return {"step": step, "values": (np.log10(largest) / 2).round(1)}
