"""Finding a device that works, and asking it about its memory."""

from __future__ import annotations

import functools
import importlib.util
import os
import platform
import shutil
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .. import checks, notices
from ..errors import InputValueError
from ..forking import exclusive
from . import quotas
from .arrays import Array, is_cupy
from .autodiff import in_own_precision
from .threads import thread_count

DEVICES = ("auto", "cpu", "cuda")
INSTALL_CUPY = (
    'in the flexkrylov source folder, run: pip install ".[cuda13]" '
    '(or ".[cuda12]" for a CUDA 12 driver or a card older than the T4)'
)
#: Two wheels of CuPy would share one folder.
REMOVE_CUPY = "pip uninstall cupy cupy-cuda12x cupy-cuda13x"
#: The CPU deblurs about this many values in the two seconds that CuPy and a card take to start.
QUICK_JOB = 1 << 23
FORKED = (
    "this process was forked from one that used the GPU, which CUDA does not allow; "
    'start it with multiprocessing\'s "spawn" method'
)
#: What running out of memory looks like. cuFFT and cuBLAS fail to start with the last two.
OUT_OF_MEMORY = (
    *("ALLOC_FAILED", "cudaErrorMemoryAllocation", "OUT_OF_MEMORY"),
    *("out of memory", "Out of memory"),
    *("CUFFT_INTERNAL_ERROR", "CUBLAS_STATUS_NOT_INITIALIZED"),
)


class DeviceError(InputValueError):
    """The device that was asked for cannot be used."""


@dataclass(frozen=True)
class Device:
    """A place to compute."""

    #: "cpu" or "cuda".
    name: str
    description: str

    def like(self, dtype: object = np.float32) -> Array:
        """Return an empty array on this device, for `to_like` and others to go by."""
        return importlib.import_module("cupy" if self.name == "cuda" else "numpy").empty(0, dtype)


@functools.cache
def _model() -> str:
    model = platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        model = next(names, model).rpartition(":")[2].strip()
    return model


def cpu() -> Device:
    """Return the host."""
    count = thread_count()
    return Device("cpu", f"{_model()}, {count} thread{'s' * (count > 1)}")


def all_devices() -> Iterator[tuple[str, Device | str]]:
    """Yield each device's label and its `probe_cuda`; a GPU is the current one until the next."""
    yield "cpu", cpu()
    if isinstance(first := current_gpu(), str):
        yield "cuda", first
        return
    import cupy

    for number in range(cupy.cuda.runtime.getDeviceCount()):
        with cupy.cuda.Device(number):
            yield f"cuda:{number}", probe_cuda()


def probe_cuda() -> Device | str:
    """Return the current CUDA device if it really computes, else why not and what to do."""
    if "cupy" not in sys.modules and importlib.util.find_spec("cupy") is None:
        return f"CuPy is not installed; for an NVIDIA GPU, {INSTALL_CUPY}"
    remedy = f"to reinstall CuPy, run: {REMOVE_CUPY}; then, {INSTALL_CUPY}"
    try:
        with notices.silenced():  # The warnings of a failing CuPy repeat its error.
            import cupy

            if not cupy.cuda.is_available():
                raise RuntimeError("CuPy finds no GPU")
            # A missing cuBLAS, cuFFT or compiler shows only when it is first used.
            x = cupy.arange(16, dtype=cupy.float32).reshape(4, 4) + 1
            if abs(complex(cupy.fft.rfftn(x @ x)[0, 0]) - 4944) > 0.1:
                return f"the GPU gave a wrong answer to a test; {remedy}"
            name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"]
    except Exception as error:  # CuPy fails with errors of many unrelated types.
        cause = cause_of(error)
        if any(word in cause.lower() for word in ("driver", "no gpu", "nodevice")):
            remedy = "install the NVIDIA driver, and check that nvidia-smi lists a card"
        elif is_out_of_memory(error):
            remedy = "close the other programs that use it"
        return f"no usable GPU ({cause}); {remedy}"
    return Device("cuda", name.decode() if isinstance(name, bytes) else str(name))


def cause_of(error: BaseException) -> str:
    """Return the first line of one of CuPy's errors, which may run to pages."""
    return next(filter(str.strip, str(error).strip("=\n ").splitlines()), type(error).__name__)


_probed: dict[int, Device | str] = {}
_values_so_far = 0


def current_gpu() -> Device | str:
    """Return `probe_cuda`, which is run once in each process."""
    with exclusive:
        if os.getpid() not in _probed:
            inherited = any(isinstance(found, Device) for found in _probed.values())
            _probed[os.getpid()] = FORKED if inherited else probe_cuda()
        return _probed[os.getpid()]


def has_nvidia_card() -> bool:
    """Say whether this machine has a card, whether or not it can be used."""
    for slot in Path("/sys/bus/pci/devices").glob("*"):
        vendor, kind = ((slot / name).read_text().strip() for name in ("vendor", "class"))
        if vendor == "0x10de" and kind.startswith("0x03"):
            return True
    return shutil.which("nvidia-smi") is not None


def current(x: Array) -> AbstractContextManager[object]:
    """Return a context in which new arrays go to the card of `x`, and keep its precision."""
    if not is_cupy(x):
        return in_own_precision(x)
    import cupy

    if x.device.id == cupy.cuda.runtime.getDevice():
        return nullcontext()
    card: AbstractContextManager[object] = cupy.cuda.Device(x.device.id)
    return card


def choose(name: str) -> tuple[Device, str]:
    """Return the device for "auto", "cpu" or "cuda", and why "auto" fell back if it did."""
    if checks.choice("device", name, DEVICES) == "cpu":
        return cpu(), ""
    found = current_gpu()
    if isinstance(found, Device):
        return found, ""
    if name == "cuda":
        raise DeviceError(f"cannot use the device cuda: {found}; or choose the device cpu")
    return cpu(), found


def would_start_cupy(name: str) -> bool:
    """Say whether `name` is "auto", and choosing would mean to wait for CuPy's import."""
    is_new = name == "auto" and "cupy" not in sys.modules
    return is_new and importlib.util.find_spec("cupy") is not None


def for_job(name: str, values: int, to_come: int = 0) -> Device:
    """Return the device for an image of so many `values`: the CPU if it is done before CuPy starts.

    The jobs of a process add up, with those `to_come`, so that many small ones get the card.
    """
    global _values_so_far
    _values_so_far += values
    is_quick = _values_so_far + to_come < QUICK_JOB
    return cpu() if is_quick and would_start_cupy(name) else choose(name)[0]


def synchronize(like: Array) -> None:
    """Wait until the device of `like` has done all that it was asked."""
    if is_cupy(like):
        like.device.synchronize()


def free_memory(like: Array) -> int:
    """Return how many bytes can still be had on the device of `like`."""
    if is_cupy(like):
        import cupy

        pool = cupy.get_default_memory_pool()
        with current(like):
            free, limit = like.device.mem_info[0] + pool.free_bytes(), pool.get_limit()
            return int(min(free, limit - pool.used_bytes()) if limit else free)
    import psutil

    return int(min(psutil.virtual_memory().available, quotas.free_memory(resident_memory())))


def resident_memory() -> int:
    """Return how many bytes of host memory this process holds."""
    import psutil

    return int(psutil.Process().memory_info().rss)


def is_out_of_memory(error: BaseException) -> bool:
    """Say whether `error` means that memory ran out; cuFFT and cuBLAS have their own for it."""
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in OUT_OF_MEMORY)


def is_card_failure(error: BaseException) -> bool:
    """Say whether `error` is one of CuPy's own: from the driver, the compiler or a library."""
    return type(error).__module__.startswith("cupy")


def probe_again() -> None:
    """Forget that the GPU worked. An illegal address spoils it for the rest of the process."""
    with exclusive:
        _probed[os.getpid()] = probe_cuda()


def release_memory() -> None:
    """Give back what CuPy caches: FFT plans with their work areas, and unused blocks."""
    if "cupy" in sys.modules and isinstance(current_gpu(), Device):
        import cupy

        cupy.fft.config.get_plan_cache().clear()
        cupy.get_default_memory_pool().free_all_blocks()
