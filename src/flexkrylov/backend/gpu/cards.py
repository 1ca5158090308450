"""Sharing the GPUs of a machine among tasks, so that each works on one tile at a time."""

from __future__ import annotations

import functools
import queue
from collections.abc import Iterator
from contextlib import contextmanager

from ...forking import exclusive
from .. import devices


def _numbers() -> list[int]:
    import cupy

    return list(range(cupy.cuda.runtime.getDeviceCount()))


@functools.cache
def _free() -> queue.SimpleQueue[int]:
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for number in _numbers():
        free.put(number)
    return free


@contextmanager
def one_to_itself(device: str | None) -> Iterator[None]:
    """Wait for a card that no other task of this process has, and work on it; not on the CPU."""
    if device is None or devices.choose(device)[0].name == "cpu":
        yield
        return
    import cupy

    with exclusive:
        free = _free()
    number = free.get()
    try:
        with cupy.cuda.Device(number):
            yield
    finally:
        free.put(number)


def least_memory(device: str | None, place: int | None = None) -> tuple[int | None, int]:
    """Return the free memory of the fullest card, or None for the CPU; and the number of cards.

    A process that is at `place` among a machine's workers keeps to one card from then on.
    """
    if device is None or (found := devices.choose(device)[0]).name == "cpu":
        return None, 0
    import cupy

    numbers, amounts = _numbers(), []
    mine = numbers if place is None else [numbers[place % len(numbers)]]
    if place is not None:
        for number in [_free().get() for _ in range(_free().qsize())]:
            if number in mine:
                _free().put(number)
    for number in mine:
        with cupy.cuda.Device(number):
            amounts.append(devices.free_memory(found.like()))
    return min(amounts), len(numbers)
