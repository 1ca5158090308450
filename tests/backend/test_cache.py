"""The compiled kernels on disk."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np, llvmlite.binding as llvm
from flexkrylov.backend.vectors import combine, fused
compiled, emit = [], llvm.TargetMachine.emit_object
llvm.TargetMachine.emit_object = lambda *a: compiled.append(1) or emit(*a)
x = np.arange(1e5)
assert (combine(2.0, x, 3.0, x) == 5 * x).all()
fused(lambda m, x: m.sqrt(abs(x)))(x)
print(len(compiled))
"""


def compilations(cache):
    command, variables = (
        [sys.executable, "-W", "error", "-c", SCRIPT],
        {"FLEXKRYLOV_CACHE": str(cache)},
    )
    return int(subprocess.check_output(command, env=os.environ | variables, timeout=60))


@pytest.mark.parametrize(
    "damage", [lambda x: x[:-9], lambda x: x[:99] + bytes(9) + x[108:-1] + b"?", lambda x: b""]
)
def test_a_second_run_compiles_nothing_and_damage_is_mended(tmp_path, damage):
    first = compilations(tmp_path)
    assert (first > 0, compilations(tmp_path)) == (True, 0)
    for path in tmp_path.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert (compilations(tmp_path), compilations(tmp_path)) == (first, 0)


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX modes")
def test_code_that_others_may_write_is_not_run(tmp_path):
    first = compilations(tmp_path)
    for path in tmp_path.iterdir():
        path.chmod(0o666)
    assert compilations(tmp_path) == first


@pytest.mark.skipif(os.name != "posix", reason="uses named pipes")
def test_a_pipe_is_passed_over(tmp_path):
    first = compilations(tmp_path)
    for path in tmp_path.iterdir():
        path.unlink()
        os.mkfifo(path, 0o600)
    assert compilations(tmp_path) == first


def test_the_hash_seed_does_not_change_a_kernel(tmp_path, monkeypatch):
    counts = []
    for seed in "1234":
        monkeypatch.setenv("PYTHONHASHSEED", seed)
        counts.append(compilations(tmp_path))
    assert counts[1:] == [0, 0, 0]


def test_no_cache_and_one_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    assert compilations("") == compilations(tmp_path / "file/folder") > 0
