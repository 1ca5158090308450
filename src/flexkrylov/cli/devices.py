"""List the devices, and check each against the CPU's answer."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

from . import console


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    add = parser.add_argument
    add("--report", type=Path, metavar="FILE.json", help="write all that was tried, and its errors")
    add("--force", action="store_true", help="replace a report that exists")


def run(arguments: argparse.Namespace) -> int:
    """Print a line for each device. Exit 1 if one gives a wrong answer, or a kernel fails."""
    from ..backend import devices
    from ..comparison.agreement import check_device
    from ..comparison.versions import versions
    from ..formats import atomic

    if arguments.report:
        atomic.check_target(arguments.report, force=arguments.force, keep=atomic.Inputs([]))
    found: dict[str, dict[str, Any]] = {}
    try:
        for label, device in devices.all_devices():
            if isinstance(device, str):
                found[label] = {"unusable": device}
            else:
                if device.name == "cuda":
                    console.mention_compiling()
                free = devices.free_memory(device.like())
                found[label] = {"description": device.description, "free_bytes": free}
                found[label] |= check_device(device)
            print(f"{label}: {_in_words(found[label])}")
    except Exception as error:
        if not devices.is_card_failure(error):
            raise
        found["cuda"] = {"unusable": devices.cause_of(error), "passed": False}
        print(f"cuda: {_in_words(found['cuda'])}")
    if arguments.report:
        report = json.dumps({"versions": versions(with_gpu=True), "devices": found}, indent=2)
        with (
            atomic.replacing(arguments.report, force=arguments.force) as draft,
            atomic.checked_writes(draft) as file,
        ):
            file.write(f"{report}\n".encode())
    return int(any(entry.get("passed") is False for entry in found.values()))


def _in_words(entry: dict[str, Any]) -> str:
    if "unusable" in entry:
        return str(entry["unusable"])
    start = f"{entry['description']}, {entry['free_bytes'] / 1e9:.1f} GB free; check"
    if errors := entry["errors"]:
        return f"{start} FAILED ({errors[0]}{f'; and {len(errors) - 1} more' * (len(errors) > 1)})"
    worst = max(job["difference"] for job in entry["jobs"].values())
    return f"{start} passed (differs from the CPU's float64 by {worst:.1e})"
