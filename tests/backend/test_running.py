"""Interrupts, forks, quotas, and a compiler that does not work."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from flexkrylov.backend import interrupts, quotas, threads

posix = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals and fork")


def python(script, *arguments, **environment):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    outcome = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert outcome.returncode == 0, outcome.stderr[-2000:]
    return outcome


@posix
def test_no_share_outlives_its_call_however_often_it_is_interrupted():
    caller, begun, ended = threading.get_ident(), threading.Event(), []

    def task(start, stop):
        if threading.get_ident() == caller:
            begun.wait()
            return
        begun.set()
        for _ in range(3):
            time.sleep(0.02)
            signal.pthread_kill(caller, signal.SIGUSR1)
        time.sleep(0.05)
        ended.append(start)

    previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with threads.thread_limit(2), pytest.raises(KeyboardInterrupt):
            threads.split(task, 4, threads.MIN_ELEMENTS_PER_THREAD)
        assert len(ended) == 1
    finally:
        time.sleep(0.2)
        signal.signal(signal.SIGUSR1, previous)


def test_an_error_on_another_thread_reaches_the_caller():
    caller, failed = threading.get_ident(), threading.Event()

    def task(start, stop):
        if threading.get_ident() != caller:
            failed.set()
            raise MemoryError
        failed.wait()

    with threads.thread_limit(2), pytest.raises(MemoryError):
        threads.split(task, 4, threads.MIN_ELEMENTS_PER_THREAD)


def test_a_deferred_interrupt_comes_after_the_block():
    previous, reached = signal.signal(signal.SIGINT, signal.default_int_handler), []

    def work():
        with interrupts.deferred():
            signal.raise_signal(signal.SIGINT)
            reached.append(True)

    with pytest.raises(KeyboardInterrupt):
        work()
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert reached


INTERRUPTS = """
import signal, sys, time
import numpy as np
import flexkrylov as fk

rng = np.random.default_rng(0)
A = fk.operators.Blur(fk.psfs.disk(3), (540, 540), "zero")
x, sparse = rng.random(A.shape[1]), fk.preconditioners.Sparse()
image = np.float32(A @ x).reshape(540, 540)
calls = [
    lambda: A @ x,
    lambda: fk.faflsqr(A, x, preconditioner=sparse, max_iterations=3).x,
    lambda: fk.fcgls(A, x, max_iterations=2).x,
    lambda: fk.deblur(image, A.psf, quality="fast").image,
]
signal.signal(signal.SIGALRM, signal.default_int_handler)
for call in calls:
    right, start = call(), time.perf_counter()
    call()
    seconds = time.perf_counter() - start
    for _ in range(int(sys.argv[1]) // len(calls)):
        try:
            signal.setitimer(signal.ITIMER_REAL, rng.uniform(1e-4, seconds))
            while signal.getitimer(signal.ITIMER_REAL)[0]:
                call()
        except KeyboardInterrupt:
            pass
        assert np.array_equal(call(), right)
"""


@posix
@pytest.mark.slow
def test_the_call_after_an_interrupt_is_right():
    count = os.environ.get("FLEXKRYLOV_INTERRUPTS", 60)
    assert "Fatal" not in python(INTERRUPTS, count, FLEXKRYLOV_THREADS="4").stderr


FORKS = """
import os, signal, threading, time, warnings
import flexkrylov as fk

def work(side):
    import numpy as np
    fk.deblur(np.random.default_rng(0).random((side, side), "f4"), "disk:2", quality="fast")

warnings.simplefilter("ignore")
thread, children = threading.Thread(target=work, args=(200,)), []
thread.start()
for pause in (0.02, 0.1, 0.2, 0.3, 0.3):  # During its imports, and then while it compiles.
    time.sleep(pause)
    if not (child := os.fork()):
        signal.alarm(100)
        work(150)
        os._exit(0)
    children.append(child)
assert [os.waitpid(child, 0)[1] for child in children] == [0] * 5
"""


@posix
def test_a_fork_is_safe_during_imports_and_compiling():
    assert "Traceback" not in python(FORKS, OPENBLAS_NUM_THREADS="1", FLEXKRYLOV_CACHE="").stderr


@pytest.mark.parametrize(
    ("openmp", "own", "quota", "expected"),
    [("1", "", 8, 1), ("2,1", "", 8, 2), ("", "", 2.5, 3), ("junk", "", 99, 8), ("1", "5", 2, 5)],
)
def test_the_number_of_threads(monkeypatch, openmp, own, quota, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(threads, "_quota", lambda: quota)
    monkeypatch.setenv("OMP_NUM_THREADS", openmp)
    monkeypatch.setenv("FLEXKRYLOV_THREADS", own)
    assert threads.thread_count() == expected


@pytest.mark.parametrize(
    "files",
    [
        {
            "self": "0::/slurm/job/step",
            "slurm/job/cpu.max": "150000 100000",
            "slurm/job/step/cpu.max": "max 100000",
            "slurm/memory.max": "9000",
            "slurm/job/memory.max": "5000",
            "slurm/job/memory.stat": "anon 1000\nfile 3000",
        },
        {
            "self": "4:memory:/job/step\n3:cpu,cpuacct:/job",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/job/cpu.cfs_quota_us": "75000",
            "cpu/job/cpu.cfs_period_us": "50000",
            "memory/job/memory.limit_in_bytes": "4100",
        },
    ],
    ids=["version 2", "version 1"],
)
def test_the_limits_of_the_jobs_own_cgroup(monkeypatch, tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(quotas, "ROOT", tmp_path)
    monkeypatch.setattr(quotas, "MEMBERSHIP", tmp_path / "self")
    assert (quotas.cores(), quotas.free_memory(100)) == (1.5, 4000)


DEBLUR = """
import os, sys
{}
import numpy as np
import flexkrylov as fk

image = np.kron(np.random.default_rng(0).random((20, 20)), np.ones((8, 8)))
blurred = (fk.operators.Blur(fk.psfs.disk(2), image.shape, "reflective") @ image.ravel())
for _ in range(2):
    np.save(sys.argv[1], fk.deblur(blurred.reshape(160, 160), "disk:2", noise=0.01).image)
print("llvmlite.binding" in sys.modules)
"""
OBSTACLES = {
    "switched off": "os.environ['FLEXKRYLOV_COMPILE'] = '0'",
    "missing": "sys.modules['llvmlite'] = None",
    "broken": "import llvmlite.binding; llvmlite.binding.parse_assembly = None",
    "no executable memory": "import ctypes; ctypes.CDLL(None).prctl(65, 1, 0, 0, 0)",
}


def denies_executable_memory():
    probe = "import ctypes; print(ctypes.CDLL(None).prctl(65, 1, 0, 0, 0))"  # PR_SET_MDWE
    return sys.platform == "linux" and python(probe).stdout.strip() == "0"


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    path = tmp_path_factory.mktemp("compiled") / "sharp.npy"
    assert python(DEBLUR.format(""), path).stdout.strip() == "True"
    return np.load(path)


@pytest.mark.parametrize("obstacle", OBSTACLES)
def test_the_plain_kernels_take_over(tmp_path, compiled, obstacle):
    if obstacle == "no executable memory" and not denies_executable_memory():
        pytest.skip("this system cannot deny executable memory")
    outcome = python(DEBLUR.format(OBSTACLES[obstacle]), tmp_path / "sharp.npy")
    np.testing.assert_allclose(np.load(tmp_path / "sharp.npy"), compiled, atol=1e-8)
    assert outcome.stderr.count("slower") == (obstacle != "switched off")
    assert obstacle != "switched off" or outcome.stdout.strip() == "False"
