"""Small cards, failing libraries and a second card, as CuPy on the host can show them."""

import json
import multiprocessing
import os
import subprocess
import sys
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import flexkrylov as fk
from flexkrylov.backend import devices
from flexkrylov.backend.gpu import cards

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
    return difference(image, fk.deblur(BLURRED, PSF, quality="fast").image) < 0.012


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


@pytest.mark.parametrize("lam", [1.0, "discrepancy"])
def test_several_right_hand_sides_on_the_second_card(lam):
    import cupy

    A, b = system()
    B, given = np.column_stack([b, 2 * b]), {"regularization": lam, "noise_norm": [5, 11]}
    with cupy.cuda.Device(1):
        data = cupy.asarray(B)
    x = fk.minimize(A, data, max_iterations=10, **given).x
    assert x.device.id == 1
    assert np.allclose(x.get(), fk.minimize(A, B, max_iterations=10, **given).x)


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


def card_at(place):
    import cupy

    cards.least_memory("cuda", place)
    with cards.one_to_itself("cuda"):
        cupy.fft.rfft(cupy.ones(64, "f4"))
        return cupy.cuda.Device().pci_bus_id


def test_workers_whose_cards_are_rotated_take_different_ones(hostcupy, monkeypatch):
    monkeypatch.setattr(cards._cards, "allowed", None)
    first = card_at(0)
    monkeypatch.setattr(hostcupy.memory, "bus_order", [1, 0])
    assert card_at(1) != first


def test_a_worker_may_change_its_place_and_keeps_no_plans(monkeypatch):
    import cupy

    monkeypatch.setattr(cards._cards, "allowed", None)
    assert card_at(0) != card_at(1) != card_at(0)
    assert cupy.fft.config.get_plan_cache().get_curr_size() == 0


def test_memory_that_cannot_be_pinned_is_no_full_card(hostcupy, monkeypatch):
    import cupy

    cupy.get_default_pinned_memory_pool().free_all_blocks()
    monkeypatch.setattr(hostcupy.memory.pinned, "total", hostcupy.memory.pinned.used + 30_000)
    with hostcupy.trace() as trace, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using synchronous transfer")
        assert is_right(fk.deblur(BLURRED, PSF, tile=130, **KEYWORDS).image)
    assert trace.h2d_bytes > BLURRED.nbytes


def test_the_first_run_says_that_it_compiles(run, monkeypatch, tmp_path):
    monkeypatch.setenv("FLEXKRYLOV_CACHE", str(tmp_path / "cache"))
    np.save("in.npy", BLURRED[:40, :40])
    runs = (
        run("deblur", "in.npy", "--psf", "disk:2", "-o", "out.npy", "--force") for _ in range(2)
    )
    assert ["compil" in outcome.err for outcome in runs] == [True, False]


def test_a_task_takes_its_own_first_card_or_that_of_its_data(hostcupy, monkeypatch):
    import cupy

    monkeypatch.setattr(hostcupy.memory, "bus_order", [1, 0])
    monkeypatch.setattr(cards._cards, "allowed", None)
    with cards.one_to_itself("cuda"):
        assert cupy.cuda.Device().id == 0
    with cupy.cuda.Device(1):
        data = cupy.ones(3)
    with cards.one_to_itself("cuda", data):
        assert (cupy.cuda.Device().id, cards._cards.busy) == (1, {1})
