"""List the devices, and check each against the CPU's answer."""

from __future__ import annotations

import argparse


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments; it has none."""


def run(arguments: argparse.Namespace) -> int:
    """Print a line for each device. Exit 1 if one gives a wrong answer."""
    from ..backend import devices
    from ..comparison.agreement import TOLERANCES, check_device

    code = 0
    for label, device in devices.all_devices():
        if isinstance(device, str):
            print(f"{label}: {device}")
            continue
        difference = check_device(device)
        passed = difference <= TOLERANCES["float32"]
        code |= not passed
        free = devices.free_memory(device.like()) / 1e9
        print(
            f"{label}: {device.description}, {free:.1f} GB free; "
            f"check {'passed' if passed else 'FAILED'} "
            f"(differs from the CPU's float64 by {difference:.1e})"
        )
    return code
