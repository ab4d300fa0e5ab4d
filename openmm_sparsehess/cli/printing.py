"""Progress and warnings, on standard error."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

from tqdm import tqdm

from ..errors import SparseHessWarning

_LOG_SECONDS = 10


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Ours as one line, each once. Those of other libraries only if Python was started with -W."""
    shown: set[str] = set()

    def show(message: Any, category: type[Warning], *location: Any) -> None:
        if (issubclass(category, SparseHessWarning) or sys.warnoptions) and str(message) not in shown:
            shown.add(str(message))
            tqdm.write(f"sparsehess: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", SparseHessWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


class ProgressBar:
    """One bar for the current stage. In a log file, a line when a stage starts and every ten seconds."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._stage = ""
        self._bar: tqdm | None = None
        self._logged = 0.0

    def __call__(self, stage: str, done: int, total: int | None, detail: str = "") -> None:
        if self._quiet:
            return
        if stage != self._stage:
            self.close()
            self._stage, self._logged = stage, -float("inf")
            if sys.stderr.isatty():
                self._bar = tqdm(desc=stage, total=total, initial=done, unit="", leave=False, file=sys.stderr)
        if self._bar is not None:
            self._bar.total = total
            self._bar.set_postfix_str(detail, refresh=False)
            self._bar.update(done - self._bar.n)
        elif monotonic() > self._logged + _LOG_SECONDS:
            self._logged = monotonic()
            print(
                f"{stage}: {done}{f'/{total}' if total else ''} {detail}".rstrip(),
                file=sys.stderr,
                flush=True,
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._stage, self._bar = "", None
