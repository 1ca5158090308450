"""Sharing the GPUs of a machine among tasks, so that each works on one tile at a time."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .. import devices
from ..arrays import Array, is_cupy


class _Cards:
    """The cards that this process may use, and those on which a task is working."""

    def __init__(self) -> None:
        self.allowed: list[int] | None = None
        self.busy: set[int] = set()
        self.changed = threading.Condition()

    def free(self, wanted: int | None) -> list[int]:
        """Return those that a task may take. The first is a dask-cuda worker's own."""
        import cupy

        every = self.allowed or range(cupy.cuda.runtime.getDeviceCount())
        return [n for n in (every if wanted is None else [wanted]) if n not in self.busy]


_cards = _Cards()


def _numbers() -> list[int]:
    """Return the cards by their place on the bus, since dask-cuda numbers them for each worker."""
    import cupy

    runtime = cupy.cuda.runtime
    return sorted(range(runtime.getDeviceCount()), key=runtime.deviceGetPCIBusId)


@contextmanager
def one_to_itself(device: str | None, data: Array = None) -> Iterator[None]:
    """Wait for a card that no other task of this process has, and work on it; not on the CPU.

    If `data` are on a card, it is that one.
    """
    if device is None or devices.choose(device)[0].name == "cpu":
        yield
        return
    import cupy

    with _cards.changed:
        wanted = data.device.id if is_cupy(data) else None
        _cards.busy.add(number := _cards.changed.wait_for(lambda: _cards.free(wanted))[0])
    try:
        with cupy.cuda.Device(number):
            try:
                yield
            finally:  # Each thread has plans of its own, whose work areas would add up.
                cupy.fft.config.get_plan_cache().clear()
    finally:
        with _cards.changed:
            _cards.busy.remove(number)
            _cards.changed.notify_all()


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
        with _cards.changed:
            _cards.allowed = mine
            _cards.changed.notify_all()
    for number in mine:
        with cupy.cuda.Device(number):
            amounts.append(devices.free_memory(found.like()))
    return min(amounts), len(numbers)
