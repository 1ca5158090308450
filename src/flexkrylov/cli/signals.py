"""A signal ends the command with an exception, so that its drafts are removed on the way out.

Python raises that exception wherever the program happens to be, and some places drop it: a callback
of the garbage collector, or an extension module while it is imported. So the signal is sent again
until the program is seen to be on its way out.
"""

from __future__ import annotations

import _thread
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: What Ctrl-C, a closed terminal, `kill` or a cluster's scheduler sends.
NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU", "SIGUSR1", "SIGUSR2", "SIGBREAK")
REPEAT_SECONDS = 0.02
#: A step of the tidying that takes longer than this is stuck, and is cut short.
TIDYING_SECONDS = 30.0


class _Interrupt(KeyboardInterrupt):
    """After a plain one has passed through any `exec`, Python kills itself at the end by SIGINT."""


class _Ending:
    """The handler of all the signals. The first that comes decides the exit code."""

    def __init__(self) -> None:
        self.number = 0
        self._raised_at = -math.inf
        self._sending, self._over = threading.Lock(), False
        self._main_thread = threading.get_ident()

    def exception(self) -> BaseException:
        return _Interrupt() if self.number == signal.SIGINT else SystemExit(128 + self.number)

    def __call__(self, number: int, _: object) -> None:
        if not self.number:
            self.number = number
            # `threading` takes locks, which the code that was interrupted may hold.
            _thread.start_new_thread(self._repeat, ())
        now = time.monotonic()
        if not self._over and not (_is_leaving() and now < self._raised_at + TIDYING_SECONDS):
            self._raised_at = now
            raise self.exception()

    def _repeat(self) -> None:
        while True:
            time.sleep(REPEAT_SECONDS)
            with self._sending:
                if self._over:
                    return
                if hasattr(signal, "pthread_kill"):  # It also wakes a thread that waits.
                    signal.pthread_kill(self._main_thread, self.number)
                else:
                    _thread.interrupt_main(signal.Signals(self.number))

    def close(self) -> None:
        """Raise and send nothing more."""
        self._over = True
        with self._sending:
            pass


def _is_leaving() -> bool:
    """Say whether this code runs because of an interrupt or an exit, as a `finally` does."""
    error = sys.exception()
    while isinstance(error, Exception):
        error = error.__context__
    return error is not None


@contextmanager
def ending_the_command() -> Iterator[None]:
    """End this block on a signal, with `KeyboardInterrupt` or `SystemExit`.

    A signal that is ignored, as under `nohup`, or that has a handler of its own, stays so.
    """
    numbers = [getattr(signal, name) for name in NAMES if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    defaults = signal.SIG_DFL, signal.default_int_handler
    before = {n: handler for n in numbers if (handler := signal.getsignal(n)) in defaults}
    ending, report = _Ending(), sys.unraisablehook

    def report_others(dropped: Any) -> None:
        if not (ending.number and issubclass(dropped.exc_type, KeyboardInterrupt | SystemExit)):
            report(dropped)

    try:
        sys.unraisablehook = report_others
        for number in before:
            signal.signal(number, ending)
        yield
    finally:
        try:
            ending.close()
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
            sys.unraisablehook = report
        if ending.number:  # Also if the exception was dropped, or was turned into another.
            raise ending.exception() from None
