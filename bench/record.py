"""Where a benchmark's tables and figures go, and how it times things."""

from __future__ import annotations

import re
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parent.parent


@dataclass(frozen=True)
class Record:
    """Prints tables and saves figures; with `docs`, in place of those in the manual."""

    quick: bool
    docs: bool

    def table(self, name: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
        """Print a Markdown table. Its place in the manual is after `<!-- name -->`."""
        lines = [header, ["---"] * len(header), *rows]
        text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
        print(f"\n{name}\n{text}", flush=True)
        place, found = re.compile(rf"(<!-- {name} -->\n)(\n(\|.*\n)+)?"), 0
        for page in (ROOT / "docs").glob("*.md") if self.docs else ():
            content, count = place.subn(
                lambda match: f"{match[1]}\n{text}", page.read_text("utf-8")
            )
            page.write_text(content, "utf-8")
            found += count
        if self.docs and not found:
            raise LookupError(f"no page of the manual has the marker <!-- {name} -->")

    def figure(self, name: str, figure: Figure) -> None:
        """Save a figure as a PNG file."""
        folder = ROOT / ("docs/images" if self.docs else "build/bench")
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=80)


def panels(rows: int, columns: int, size: tuple[float, float] = (4.4, 3.4)) -> tuple[Figure, Any]:
    """Return a figure and the flat array of its axes, each of `size` inches."""
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def medians(*functions: Callable[[], object], repeats: int = 5) -> list[float]:
    """Time the functions in turn, so that a slow spell of the machine hits them all alike."""
    rounds = [[timed(function)[0] for function in functions] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]
