"""The benchmark's results as a table and as a figure."""

from __future__ import annotations

import itertools
from typing import Any

from .richardson_lucy import STEPS


def table(results: dict[str, Any]) -> str:
    """Return the results as text."""
    gpu = results["devices"]["cuda"]
    last = "cuda" if gpu else "cpu"
    rows = [
        [
            "size",
            "dtype",
            "solver",
            "CPU ms",
            *["GPU ms", "transfer ms", "speed-up", "same image"] * bool(gpu),
            "FFT",
            "Gram-Schmidt",
            "preconditioner",
        ]
    ]
    for case in results["cases"]:
        row = [str(case["size"]), case["dtype"], case["solver"]]
        if "skipped" in case:
            rows.append([*row, case["skipped"]])
            continue
        row.append(f"{1e3 * case['cpu']['seconds']:.1f}")
        if gpu:
            row += [f"{1e3 * case['cuda'][key]:.1f}" for key in ("seconds", "transfer_seconds")]
            row += [
                f"{case['speedup']:.2f}",
                "yes" if case["same_image"] else f"NO: {case['difference']:.0e}",
            ]
        rows.append(row + [f"{share:.0%}" for share in case[last]["shares"].values()])
    widths = [max(map(len, column)) for column in itertools.zip_longest(*rows, fillvalue="")]
    return "\n".join(
        [
            f"CPU: {results['devices']['cpu']}",
            f"GPU: {gpu or 'none'}",
            f"Median of {results['repeats']} runs; a solver takes {results['iterations']} steps, "
            f"and Richardson-Lucy {STEPS}. "
            f"The shares of the time are the {'GPU' if gpu else 'CPU'}'s.",
            *("  ".join(map(str.rjust, row, widths)) for row in rows),
        ]
    )


def draw(figure: Any, results: dict[str, Any]) -> None:
    """Draw time against size into a matplotlib `figure`, a panel for each precision."""
    for axes, dtype in zip(figure.subplots(1, 2, sharey=True), ("float32", "float64"), strict=True):
        cases = [case for case in results["cases"] if case["dtype"] == dtype]
        for color, solver in enumerate(dict.fromkeys(case["solver"] for case in cases)):
            for device, style in (("cpu", "o-"), ("cuda", "s--")):
                points = [
                    (c["size"], c[device]["seconds"])
                    for c in cases
                    if c["solver"] == solver and device in c
                ]
                if points:
                    axes.loglog(
                        *zip(*points, strict=True), f"C{color}{style}", label=f"{solver}, {device}"
                    )
        sizes = sorted({case["size"] for case in cases})
        axes.set(title=dtype, xlabel="image side", ylabel="seconds")
        axes.set_xticks([], minor=True)
        axes.set_xticks(sizes, map(str, sizes))
        axes.legend()
    figure.suptitle(" against ".join(filter(None, results["devices"].values())))
