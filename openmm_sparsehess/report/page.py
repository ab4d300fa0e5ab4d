"""A self-contained HTML page: styles, plotly.js, our script and the data, all inline."""

import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from .. import __version__
from ..files import atomic_path


def write_page(
    path: Path,
    *,
    kind: str,
    title: str,
    facts: dict[str, str],
    notes: Iterable[str],
    cards: Iterable[str],
    scripts: Sequence[str],
    data: dict[str, Any],
    warnings: Sequence[str] = (),
) -> None:
    """`cards` is HTML; all other text is escaped here. `scripts` names files in assets/."""
    page = Template(asset("page.html")).substitute(
        version=__version__,
        kind=escape(kind),
        title=escape(title or kind),
        style=asset("page.css"),
        facts="".join(f"<div><dt>{escape(k)}</dt><dd>{escape(v)}</dd></div>" for k, v in facts.items()),
        notes="".join(f"<li>{escape(note)}</li>" for note in notes if note not in warnings),
        warnings="".join(f"<li>{escape(warning)}</li>" for warning in warnings),
        cards="\n".join(cards),
        data=json.dumps(data, default=_plain, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        plotly=(files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"),
        script="\n".join(asset(name) for name in ("plots.js", *scripts)),
    )
    with atomic_path(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text(encoding="utf-8")


def card(heading: str, caption: str, body: str = "", style: str = "") -> str:
    """A titled box around `body`, which is HTML."""
    return f'<section class="{style}"><h2>{escape(heading)}</h2><p>{escape(caption)}</p>{body}</section>'


def plot(name: str) -> str:
    """The place where a script draws."""
    return f'<div class="plot" id="{name}"></div>'


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
    body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return f'<div class="table"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def _plain(array: np.ndarray) -> Any:
    """JSON has no NaN, and plotly draws a gap for null."""
    values = array.astype(object)
    values[~np.isfinite(array)] = None
    return values.tolist()
