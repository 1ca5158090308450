"""The benchmark's reports as tables and as a figure."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from ..imaging.restoration.richardson_lucy import STEPS

Report = dict[str, Any]
LABELS = {"cpu": "CPU", "cuda": "GPU"}


def rows_of(report: Report) -> dict[tuple[str, ...], dict[str, Any]]:
    """Return the cases and the jobs by their size, dtype and name."""
    every = (*report["cases"], *report.get("jobs", ()))
    return {(str(c["size"]), c["dtype"], c["solver"]): c for c in every}


def _aligned(rows: Sequence[Sequence[str]]) -> Iterable[str]:
    widths = [max(map(len, column)) for column in itertools.zip_longest(*rows, fillvalue="")]
    return ("  ".join(map(str.rjust, row, widths)) for row in rows)


def _figure(case: dict[str, Any], device: str, key: str = "seconds", unit: float = 1e-3) -> str:
    value = case.get(device, {}).get(key)
    return "-" if value is None else f"{value / unit:.1f}"


def table(report: Report) -> str:
    """Return one report as text."""
    gpu = report["devices"]["cuda"]
    last, on_gpu = "cuda" if gpu else "cpu", ["GPU ms", "transfer ms", "speed-up", "same image"]
    rows = [["size", "dtype", "solver", "CPU ms", *on_gpu * bool(gpu), "dB", "peak MB"]]
    rows[0] += ["FFT", "Gram-Schmidt", "preconditioner"]
    notes = [f"error: {error}" for error in report.get("errors", ())]
    for key, case in rows_of(report).items():
        row = [*key, _figure(case, "cpu")]
        if gpu:
            row += [_figure(case, "cuda"), _figure(case, "cuda", "transfer_seconds")]
            same = "yes" if case.get("same_image") else f"NO: {case.get('difference') or 1:.0e}"
            row += [f"{case['speedup']:.2f}", same] if "speedup" in case else ["-", "-"]
        row += [_figure(case, last, "psnr", 1), _figure(case, last, "peak_bytes", 1e6)]
        row += [f"{share:.0%}" for share in case.get(last, {}).get("shares", {}).values()]
        rows.append([*row, case["skipped"]] if "skipped" in case else row)
        if share := case.get(last, {}).get("bandwidth_share"):
            notes.append(
                f"The {key[2]} reaches {share:.0%} of the {LABELS[last]}'s rate in a copy."
            )
    return "\n".join(
        [
            f"CPU: {report['devices']['cpu']}",
            f"GPU: {gpu or 'none'}",
            ", ".join(map(" ".join, report["versions"].items())),
            f"Median of {report['repeats']} runs; a solver takes {report['iterations']} steps, "
            f"and Richardson-Lucy {STEPS}. The PSNR, memory and shares are the {LABELS[last]}'s.",
            *_aligned(rows),
            *notes,
        ]
    )


def side_by_side(reports: dict[str, Report]) -> str:
    """Return the times of several reports as text, and the first one's best over each other's."""
    tables = {name: rows_of(report) for name, report in reports.items()}
    columns = [
        (name, d) for name, report in reports.items() for d in LABELS if report["devices"][d]
    ]
    first, *others = reports
    rows = [["size", "dtype", "solver", *(f"{name} {LABELS[d]} ms" for name, d in columns)]]
    rows[0] += [f"{first} / {name}" for name in others]
    for key in dict.fromkeys(key for found in tables.values() for key in found):
        cases = {name: found.get(key, {}) for name, found in tables.items()}
        best = {
            name: min((c[d]["seconds"] for d in LABELS if d in c), default=0)
            for name, c in cases.items()
        }
        ratios = (
            f"{best[first] / best[name]:.2f}" if best[first] and best[name] else "-"
            for name in others
        )
        rows.append([*key, *(_figure(cases[name], d) for name, d in columns), *ratios])
    return "\n".join(
        [*(f"{name}: {_machine(report)}" for name, report in reports.items()), *_aligned(rows)]
    )


def _machine(report: Report) -> str:
    return " against ".join(filter(None, report["devices"].values()))


def draw(figure: Any, reports: dict[str, Report]) -> None:
    """Draw into a matplotlib `figure`, a row for each report: time by size, and the speed-up."""
    panels = figure.subplots(len(reports), 3, squeeze=False)
    for (single, double, gain), (name, report) in zip(panels, reports.items(), strict=True):
        cases = list(rows_of(report).values())
        for color, solver in enumerate(dict.fromkeys(case["solver"] for case in cases)):
            for axes, dtype, width in ((single, "float32", 1.5), (double, "float64", 0.6)):
                own = [c for c in cases if (c["solver"], c["dtype"]) == (solver, dtype)]
                for device, style in (("cpu", "o-"), ("cuda", "s--")):
                    points = [(c["size"], c[device]["seconds"]) for c in own if device in c]
                    _plot(
                        axes, points, f"C{color}{style}", label=solver if device == "cpu" else None
                    )
                points = [(c["size"], c["speedup"]) for c in own if "speedup" in c]
                _plot(gain, points, f"C{color}o-", linewidth=width)
        single.set(title=f"{name} float32 (dashed: GPU)".strip(), ylabel="seconds")
        single.legend(fontsize="small", ncols=2)
        double.set(title="float64")
        gain.set(title="GPU's speed-up (thin: float64)" if gain.lines else "No GPU, so no speed-up")
        for axes in (single, double, gain):
            sizes = sorted({case["size"] for case in cases})
            axes.set_xticks([], minor=True)
            axes.set_xticks(sizes, map(str, sizes))
            axes.set(xlabel="image side")
    figure.suptitle("\n".join(map(_machine, reports.values())))


def _plot(axes: Any, points: list[tuple[int, float]], style: str, **keywords: Any) -> None:
    if points:
        axes.loglog(*zip(*points, strict=True), style, **keywords)
