"""The command as a process of its own: its start, its interruption, and its cluster."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import distributed
import numpy as np
import pytest

import flexkrylov as fk

from helpers import observed

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals and limits")

COMMAND = [sys.executable, "-m", "flexkrylov"]
DEBLUR = ["deblur", "in.npy", "--psf", "disk:3", "--device", "cpu", "--tile", "60"]
DEBLUR += ["--quality", "fast"]


@pytest.fixture
def blurred(run):
    image = observed((360, 360), fk.psfs.disk(3))[1]
    np.save("in.npy", image)
    return image


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def imports_of(*arguments):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.rpartition("|")[2].strip() for line in lines}


def test_only_what_is_needed_is_imported(blurred):
    assert not imports_of("--help") & {"numpy", "tqdm"}
    loaded = imports_of(*DEBLUR, "-o", "out.npy", "--tile", "200")
    assert "numpy" in loaded
    assert not loaded & {"cupy", "llvmlite", "scipy.fft", "matplotlib", "dask", "astropy", "zarr"}


@pytest.mark.parametrize(
    ("number", "code"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGHUP", 129), ("SIGKILL", -9)]
)
def test_an_interruption_harms_no_file(blurred, number, code):
    Path("out.tif").write_bytes(b"earlier")
    command = [*COMMAND, *DEBLUR, "-o", "out.tif", "--force", "--tile", "20"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        # A job that a shell put in the background inherits an ignored Ctrl-C.
        preexec_fn=lambda: [
            signal.signal(n, signal.SIG_DFL) for n in (signal.SIGINT, signal.SIGHUP)
        ],
    ) as process:
        wait_for(lambda: list(Path().glob(".flexkrylov-*/out.tif")))
        process.send_signal(getattr(signal, number))
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == code
    assert Path("out.tif").read_bytes() == b"earlier"
    assert np.array_equal(np.load("in.npy"), blurred)
    assert len(list(Path().iterdir())) == 2 + (number == "SIGKILL")


#: Sends a signal from where Python drops the handler's exception, as the command starts its work.
DROPPED = """
import gc, signal, sys
from flexkrylov import cli
number, work = getattr(signal, sys.argv[1]), cli.deblur.run
signal.signal(number, signal.SIG_DFL)
def run(arguments):
    if sys.argv[2] == "collector":
        gc.callbacks.append(lambda *_: gc.callbacks.clear() or signal.raise_signal(number))
        gc.collect()
    elif sys.argv[2] == "exec":
        exec("signal.raise_signal(number)")
    else:
        try:
            signal.raise_signal(number)
        except BaseException:
            pass
    return work(arguments)
cli.deblur.run = run
sys.exit(cli.main(sys.argv[3:]))
"""


@pytest.mark.parametrize("place", ["collector", "bare except", "exec"])
@pytest.mark.parametrize(("number", "code"), [("SIGINT", 130), ("SIGTERM", 143)])
def test_a_signal_whose_exception_is_dropped_still_ends_it(blurred, place, number, code):
    Path("dropped.py").write_text(DROPPED)
    command = [sys.executable, "-B", "-m", "dropped", number, place, *DEBLUR, "-o", "out.npy"]
    outcome = subprocess.run(command, capture_output=True, text=True)
    assert (outcome.returncode, sorted(os.listdir())) == (code, ["dropped.py", "in.npy"])
    assert "Traceback" not in outcome.stderr


@pytest.mark.slow
def test_ctrl_c_reaches_the_workers_too(blurred):
    with subprocess.Popen(
        [*COMMAND, *DEBLUR, "-o", "out.zarr", "--workers", "1", "--tile", "20"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        wait_for(lambda: list(Path().glob(".flexkrylov-*/out.zarr/c")))
        os.killpg(process.pid, signal.SIGINT)
        assert process.stderr.read() == "interrupted\n"
    assert (process.returncode, os.listdir()) == (130, ["in.npy"])


@pytest.mark.parametrize("kill", [False, True])
@pytest.mark.slow
def test_a_scheduler_gives_the_local_image(blurred, kill):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, **options) as cluster:
        command = [*COMMAND, *DEBLUR, "-o", "out.npy", "--scheduler", cluster.scheduler_address]
        workers = list(cluster.workers.values())

        def done():
            log = list(cluster.scheduler.transition_log)
            return len({entry.key for entry in log if entry.finish == "memory"})

        with subprocess.Popen(command) as process:
            if kill:
                wait_for(lambda: done() >= 12)
                os.kill(workers[0].pid, signal.SIGKILL)
                assert done() < 36
        assert process.returncode == 0
        assert done() >= 36
    expected = fk.deblur(blurred, fk.psfs.disk(3), tile=60, quality="fast").image
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=1e-10)


@pytest.mark.slow
def test_local_workers_share_a_batch(blurred):
    np.save("other.npy", blurred[:70, :90])
    Path("out").mkdir()
    command = [
        *COMMAND,
        "deblur",
        "other.npy",
        *DEBLUR[1:],
        "-o",
        "out",
        "--workers",
        "2",
        "--json",
    ]
    outcome = subprocess.run(command, capture_output=True, text=True, check=True)
    assert [record["tiles"] for record in json.loads(outcome.stdout)] == [4, 36]
    expected = fk.deblur(blurred[:70, :90], fk.psfs.disk(3), tile=60, quality="fast").image
    np.testing.assert_allclose(np.load("out/other.npy"), expected, atol=1e-10)


def test_a_thread_that_outlives_the_main_one(blurred):
    script = (
        "import threading, numpy, flexkrylov\n"
        "def work():\n"
        "    threading.main_thread().join()\n"
        "    print(flexkrylov.deblur(numpy.load('in.npy'), 'disk:3').image.shape)\n"
        "threading.Thread(target=work).start()"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "(360, 360)\n"
