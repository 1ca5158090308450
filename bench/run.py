"""Run benchmarks by name; with --docs, write their tables and figures into the manual."""

from __future__ import annotations

import argparse
import importlib

from flexkrylov.backend import devices

from record import Record

BENCH = (
    "pictures",
    "quality.net",
    "quality.starlet",
    "quality.crops",
    "wide",
    "algorithms",
    "levin",
    "instruments",
    "frames",
    "lens",
    "finding",
    "solvers",
    "minimization",
    "speed",
    "lucy",
    "earlier",
    "half",
    "own_parts",
    "large",
    "pyramid",
)
PAPER = ("processes", "timing", "heat", "blur", "tomography", "extensions")
GROUPS = {"bench": BENCH, "paper": tuple(f"paper.{name}" for name in PAPER)}
GROUPS["card"] = ("card.times", "card.peers")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    choices = [*GROUPS, *BENCH, *GROUPS["paper"], *GROUPS["card"], "card.counts"]
    parser.add_argument("names", nargs="+", choices=choices)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="small sizes, to show that it runs")
    mode.add_argument("--docs", action="store_true", help="update the manual, not build/bench")
    arguments = parser.parse_args()
    print(devices.cpu().description)
    for name in arguments.names:
        for module in GROUPS.get(name, [name]):
            importlib.import_module(module).main(Record(arguments.quick, arguments.docs))
