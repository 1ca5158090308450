"""Keeping a card busy: transfers beside the kernels, and small frames in one set of launches."""

import threading

import numpy as np
import pytest
import tifffile

import flexkrylov as fk
from flexkrylov.imaging.tiling.worker import Worker

from helpers import difference, observed, psnr, scene

PSF = fk.psfs.shake(7, seed=2)
BLURRED = (observed((60, 150), PSF)[1].clip(0, 1) * 255).astype(np.uint8)
IN_TILES = {"quality": "fast", "tile": 50}
KERNELS = 0  # The default stream.


def in_tiles(device, folder=None):
    if folder is None:
        return fk.deblur(BLURRED, PSF, device=device, **IN_TILES).image
    tifffile.imwrite(folder / "in.tif", BLURRED)
    fk.deblur_file(
        folder / "in.tif", PSF, folder / "out.tif", device=device, force=True, **IN_TILES
    )
    return tifffile.imread(folder / "out.tif").astype(float)


@pytest.mark.cupy
@pytest.mark.parametrize("files", [False, True])
def test_overlapped_tiles_give_the_cpus_image(files, tmp_path):
    images = [in_tiles(device, tmp_path if files else None) for device in ("cuda", "cpu")]
    assert difference(*images) < 1e-3


@pytest.mark.hostcupy
@pytest.mark.parametrize("files", [False, True])
def test_each_copy_waits_for_the_kernels_before_it(files, tmp_path, monkeypatch):
    import hostcupy
    from hostcupy.tracing import enqueue

    restore, conclude = Worker.restore, Worker.conclude

    def marked(*arguments, **keywords):
        enqueue("begun", KERNELS)
        result = restore(*arguments, **keywords)
        enqueue("restored", KERNELS)
        return result

    monkeypatch.setattr(Worker, "restore", marked)
    monkeypatch.setattr(Worker, "conclude", lambda *a: (conclude(*a), enqueue("measured", 0))[0])
    with hostcupy.trace() as trace:
        in_tiles("cuda", tmp_path if files else None)
    # How many tiles' kernels each stream is certain to run after, and each event to follow.
    after, events, copies, unfinished = {KERNELS: 0}, {}, {"upload": [], "download": []}, {}
    arrived = begun = 0
    for what, stream, detail in trace.order:
        if what == "restored":
            after[KERNELS] += 1
        elif what == "record":
            events[detail] = after.get(stream, 0)
        elif what == "wait":
            after[stream] = max(after.get(stream, 0), events[detail])
        elif what == "synchronize":
            arrived += unfinished.pop(stream, 0)
        elif what == "measured":  # What has been copied so far was for that.
            copies, arrived, unfinished = {"upload": [], "download": []}, 0, {}
        elif what == "begun":
            assert (begun := begun + 1) <= arrived
        elif what.startswith("pinned") and stream != KERNELS and detail >= 30 * 50:
            copies[what.split()[1]].append(after[stream])
            unfinished[stream] = int(what == "pinned upload")
    # A tile may be uploaded into the memory of the last but one.
    assert copies == {"upload": [0, 0, 1, 2, 3, 4], "download": [1, 2, 3, 4, 5, 6]}


@pytest.mark.cupy
def test_the_next_frame_is_measured_while_this_one_is_restored(monkeypatch):
    measured, conclude, restore = threading.Semaphore(0), Worker.conclude, Worker.restore
    waits = []

    def waiting(*arguments, **keywords):
        waits.extend(measured.acquire(timeout=60) for _ in range(0 if waits else 2))
        return restore(*arguments, **keywords)

    monkeypatch.setattr(Worker, "conclude", lambda *a: (conclude(*a), measured.release())[0])
    monkeypatch.setattr(Worker, "restore", waiting)
    fk.deblur(np.stack([BLURRED] * 2), PSF, axes=(1, 2), device="cuda", prior="none")
    assert waits == [True, True]


@pytest.mark.cupy
@pytest.mark.parametrize("stage", ["conclude", "restore"])
def test_an_error_on_either_side_reaches_the_caller_and_leaves_no_thread(stage, monkeypatch):
    monkeypatch.setattr(Worker, stage, lambda *arguments, **keywords: 1 / 0)
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        in_tiles("cuda")
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
        assert not thread.is_alive()


def series(count, side=48):
    """Return one scene, and frames of it that differ in their noise's draw and in their units."""
    A = fk.operators.Blur(PSF, (side, side))
    x, rng = scene(A.scene_shape, 0).ravel(), np.random.default_rng(0)
    frames = (A @ x).reshape(side, side) + rng.normal(0, 0.01, (count, side, side))
    units = np.geomspace(1, 1000, count)[:, None, None]
    return A.crop(x), np.float32(frames * units), units


@pytest.mark.hostcupy
@pytest.mark.parametrize("keywords", [{"axes": (1, 2)}, {"channel_axis": 0}])
def test_small_frames_and_channels_share_their_launches(keywords):
    import hostcupy

    frames = series(12)[1]
    with hostcupy.trace() as one:
        fk.deblur(frames[0], PSF, device="cuda")
    with hostcupy.trace() as twelve:
        fk.deblur(frames, PSF, device="cuda", **keywords)
    assert twelve.launches + twelve.library_calls < 3 * (one.launches + one.library_calls)


@pytest.mark.cupy
@pytest.mark.parametrize("colours", [False, True])
def test_a_stack_gives_each_frame_its_own_picture(colours):
    import cupy

    truth, frames, units = series(6)
    frames[1, 20, 20] += 5 * units[1].item()
    frames[2, 10:14, 30:34] = np.nan
    frames[3] = np.minimum(frames[3], np.quantile(frames[3], 0.98))
    frames[4] += np.random.default_rng(1).normal(0, 0.05, truth.shape) * units[4]
    frames = frames[..., None] * np.float32([1, 0.9, 0.8] if colours else [1])
    keywords = {"axes": (1, 2), "channel_axis": -1}
    stacked, alone = (fk.deblur(x, PSF, **keywords) for x in (cupy.asarray(frames), frames))
    assert (stacked.noise, stacked.defects) == (pytest.approx(alone.noise, 1e-5), alone.defects)
    for ours, theirs in zip(
        *(x[..., 0] / units for x in (stacked.image.get(), alone.image)), strict=True
    ):
        assert psnr(ours, truth) > psnr(theirs, truth) - 0.1
        # A frame by itself may take more steps than its stack does.
        assert difference(ours, theirs) < 0.15 * difference(theirs, truth)


@pytest.mark.cupy
@pytest.mark.parametrize("count", [1, 3])
def test_bayer_frames_whose_result_is_woven_on_the_host(count, tmp_path):
    from astropy.io import fits

    header = fits.Header({"BAYERPAT": "RGGB"})
    fits.writeto(tmp_path / "in.fits", (s := series(count, 64))[1] / np.float32(s[2]), header)
    keywords = {"axes": (1, 2), "prior": "wavelet", "force": True}
    images = []
    for device in ("cuda", "cpu"):
        fk.deblur_file(tmp_path / "in.fits", PSF, tmp_path / "out.fits", device=device, **keywords)
        images.append(fits.getdata(tmp_path / "out.fits", memmap=False))
    assert difference(*images) < 0.02


@pytest.mark.cupy
def test_two_jobs_at_once_upload_on_streams_of_their_own():
    import cupy

    from flexkrylov.backend.gpu import transfers

    jobs = [transfers.ahead(iter(cupy.cuda.get_current_stream, None)) for _ in range(2)]
    assert next(jobs[0]).ptr != next(jobs[1]).ptr
    for job in jobs:
        job.close()
