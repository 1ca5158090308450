"""LLVM's just-in-time compiler, and whether it works in this process."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import sys
from typing import Any

from .... import notices
from ....forking import exclusive
from ... import cache, interrupts

_PROBE = "define i32 @probe() { ret i32 42 }"


def is_usable() -> bool:
    """Say whether kernels can be compiled. The first time that they cannot, warn."""
    return os.environ.get("FLEXKRYLOV_COMPILE", "").strip() != "0" and _works()


@functools.cache
def _works() -> bool:
    with exclusive:
        cause = _failure()
        if cause and not _told:
            _told.append(cause)
            notices.warn(
                f"the CPU's kernels cannot be compiled ({cause}), so this will be several times "
                "slower, with the same result; reinstall llvmlite or allow executable memory, or "
                "set FLEXKRYLOV_COMPILE=0 to accept it",
                UserWarning,
            )
    return not cause


#: Several threads may ask at once, and only the first is to warn.
_told: list[str] = []


@functools.cache
def _failure() -> str:
    """Return why a small kernel does not compile and run, if it does not."""
    try:
        answer = ctypes.CFUNCTYPE(ctypes.c_int32)(address_of("probe", _PROBE))()
    except Exception as error:  # A broken installation fails with errors of any type.
        return next(iter(str(error).strip().splitlines()), type(error).__name__)
    return "" if answer == 42 else "a test kernel gave a wrong answer"


def address_of(name: str, assembly: str) -> int:
    """Return the address of the function `name` of LLVM `assembly`, which need not be unique."""
    # An interrupt between two of llvmlite's lines would have it free a module twice.
    with interrupts.deferred(), exclusive:
        llvm, machine, engine, target = _engine()
        key = "k" + hashlib.sha256((target + assembly).encode()).hexdigest()[:40]
        if key not in _addresses:
            if (code := cache.load(key)) is None:
                # Freeing it takes llvmlite's lock, which a fork must not find held.
                with llvm.parse_assembly(assembly.replace(f"@{name}(", f"@{key}(")) as module:
                    module.triple, module.data_layout = machine.triple, str(machine.target_data)
                    cache.store(key, code := machine.emit_object(module))
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _addresses[key], _objects[key] = int(engine.get_function_address(key)), code
        return _addresses[key]


#: The kernels that are loaded; LLVM goes on reading their object code.
_addresses: dict[str, int] = {}
_objects: dict[str, bytes] = {}


@functools.cache
def _engine() -> tuple[Any, Any, Any, str]:
    """Return LLVM, the compiler for this CPU, its loader, and in words all that its code needs."""
    import llvmlite
    import llvmlite.binding as llvm

    if sys.platform != "win32":  # There the check itself can crash (numba/llvmlite#1397).
        llvm.check_jit_execution()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell them on every system.
        features = ""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    triple, cpu = llvm.get_process_triple(), llvm.get_host_cpu_name()
    machine = target.create_target_machine(cpu, features, opt=1, jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    return (
        llvm,
        machine,
        engine,
        f"{llvmlite.__version__} {llvm.llvm_version_info} {triple} {cpu} {features}",
    )
