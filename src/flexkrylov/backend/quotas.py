"""The limits that a container or a cluster's scheduler puts on this process, through cgroups."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

MEMBERSHIP, ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _number(path: Path, place: int = 0) -> float:
    """Return a word of a file as a number; infinity for "max", −1, or no such file."""
    word = "".join(_words(path)[place : place + 1])
    return int(word) if word.isdecimal() else math.inf


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and of those above it, which all bind it."""
    for line in _words(MEMBERSHIP):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):  # Version 2, or version 1.
            own = Path(path.lstrip("/"))
            top = ROOT / controller if controllers else ROOT
            yield from (top / group for group in (own, *own.parents))


def cores() -> float:
    """Return how many cores' worth of time the quota allows; infinity if there is none."""
    quotas = [
        (_number(group / quota), _number(group / period, place))
        for group in _groups("cpu")
        for quota, period, place in (
            ("cpu.max", "cpu.max", 1),
            ("cpu.cfs_quota_us", "cpu.cfs_period_us", 0),
        )
    ]
    return min((quota / period for quota, period in quotas if quota < math.inf), default=math.inf)


def free_memory(resident: int) -> float:
    """Return the bytes left under the tightest limit, for a process that holds `resident`."""
    free = math.inf
    for group in _groups("memory"):
        names = ("memory.max", "memory.high", "memory.limit_in_bytes")
        words = _words(group / "memory.stat")
        counts = dict(zip(words[::2], words[1::2], strict=False))
        # The job's other processes count too, but not the cache of files, which gives way.
        used = max(resident, int(counts.get("anon", counts.get("total_rss", 0))))
        free = min(free, min(_number(group / name) for name in names) - used)
    return free
