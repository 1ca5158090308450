"""Small cards, failing libraries and a second card, as CuPy on the host can show them."""

import json
import multiprocessing
import os
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import flexkrylov as fk
from flexkrylov.backend import devices

from helpers import difference, observed, system

pytestmark = pytest.mark.hostcupy

PSF = fk.psfs.shake(7, seed=2)
BLURRED = observed((260, 260), PSF)[1].astype(np.float32)
KEYWORDS = {"device": "cuda", "quality": "fast"}
SMALL = 6_000_000


@pytest.fixture
def hostcupy():
    import hostcupy

    return hostcupy


@pytest.fixture
def small_cards(hostcupy):
    import cupy

    def resize(size):
        for number in range(2):
            with cupy.cuda.Device(number):
                devices.release_memory()
                hostcupy.set_total_memory(cupy.get_default_memory_pool().total_bytes() + size)

    resize(SMALL)
    yield
    resize(8 << 30)


def is_right(image):
    return difference(image, fk.deblur(BLURRED, PSF, quality="fast").image) < 0.01


@pytest.mark.usefixtures("small_cards")
@pytest.mark.parametrize("lazy", [False, True])
def test_a_small_card_needs_no_restart(hostcupy, lazy, monkeypatch):
    monkeypatch.setattr(devices, "is_out_of_memory", lambda error: False)
    with hostcupy.trace() as trace:
        image = np.asarray(
            fk.deblur(da.from_array(BLURRED) if lazy else BLURRED, PSF, **KEYWORDS).image
        )
    assert trace.h2d_bytes > BLURRED.nbytes
    assert is_right(image)


def test_workers_share_a_small_card(tmp_path):
    np.save(tmp_path / "in.npy", BLURRED)
    start = f"import hostcupy; hostcupy.install(); hostcupy.set_total_memory({2 * SMALL})"
    (tmp_path / "sitecustomize.py").write_text(start)
    paths = os.pathsep.join(map(str, (tmp_path, Path(__file__).parents[2])))
    flags = "deblur in.npy --psf shake:7,2 -o out.npy --quality fast --workers 2 --json"
    done = subprocess.run(
        [sys.executable, "-m", "flexkrylov", *flags.split()],
        cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}, capture_output=True, text=True,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    record = json.loads(done.stdout)
    assert (record["device"], record["tiles"] > 1, "memory" in done.stderr) == ("cuda", True, False)
    assert is_right(np.load(tmp_path / "out.npy"))


@pytest.mark.parametrize("library", ["cufft", "cublas"])
def test_a_library_that_is_short_of_memory_leads_to_smaller_tiles(hostcupy, library):
    devices.release_memory()
    with hostcupy.short_of_memory(library), pytest.warns(fk.DeblurWarning, match="GPU ran out"):
        image = fk.deblur(BLURRED, PSF, **KEYWORDS).image
    assert is_right(image)


def test_data_on_the_second_card_is_worked_on_there():
    import cupy

    (A, b), part = system(), BLURRED[:40, :44]
    with cupy.cuda.Device(1):
        image, data = cupy.asarray(part), cupy.asarray(b)
    sharp, x = fk.deblur(image, PSF).image, fk.faflsqr(A, data).x
    assert (sharp.device.id, x.device.id, cupy.cuda.Device().id) == (1, 1, 0)
    assert difference(sharp.get(), fk.deblur(part, PSF).image) < 1e-3
    assert difference(x.get(), np.linalg.lstsq(A, b)[0]) < 1e-8


def test_each_card_takes_tiles_of_a_dask_array(monkeypatch):
    import cupy

    from flexkrylov.imaging.restoration import tile

    used, restore = set(), tile.restore
    monkeypatch.setattr(tile, "restore", lambda *a: used.add(cupy.cuda.Device().id) or restore(*a))
    assert is_right(fk.deblur(da.from_array(BLURRED), PSF, tile=130, **KEYWORDS).image.compute())
    assert used == {0, 1}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_knows_that_it_has_no_card():
    assert devices.current_gpu().name == "cuda"
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert "spawn" in pool.apply(devices.current_gpu)
