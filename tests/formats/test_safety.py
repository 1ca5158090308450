"""Every writer on a disk that fills, and every reader on a file that is cut, from the registry."""

import contextlib
import json
import os
import shutil
import stat
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import flexkrylov as fk
from flexkrylov.formats.registry import FORMATS

from helpers import observed, write_dng

pytestmark = [pytest.mark.usefixtures("run"), pytest.mark.filterwarnings("ignore::UserWarning")]
posix = pytest.mark.skipif(os.name != "posix", reason="uses POSIX limits, modes and links")

IMAGE = (255 * observed((64, 72), fk.psfs.disk(2), noise=0.02)[1]).astype(np.uint8)
STACK = np.stack([np.roll(IMAGE, 5 * n) for n in range(4)])
WRITTEN = [s for entry in FORMATS.values() if not entry.instead for s in entry.suffixes]
WRITTEN.remove(".svs")  # Only a slide is written as one.
SHARES = (0.02, 0.2, 0.45, 0.7, 0.9, 0.99)


def write(source, name, **options):
    return fk.deblur_file(source, [[1.0]], name, force=True, device="cpu", **options)


def contents(name):
    files = sorted(Path(name).rglob("*")) if Path(name).is_dir() else [Path(name)]
    return {path: path.read_bytes() for path in files if path.is_file()}


@contextlib.contextmanager
def room_for(size):
    import resource

    before, caching = resource.getrlimit(resource.RLIMIT_FSIZE), sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # Python would leave a module's bytecode cut short.
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        sys.dont_write_bytecode = caching


@posix
@pytest.mark.parametrize("suffix", [*WRITTEN, ".ome.tif", ".ome.zarr", ".map.tif"])
def test_a_disk_that_fills_leaves_the_earlier_output(suffix):
    np.save(source := "in.npy", IMAGE)
    if suffix == ".map.tif":
        Path(source).unlink()
        tifffile.imwrite(
            source := "in.tif", IMAGE, tile=(32, 32), extratags=[(33550, "d", 3, (1, 1, 0))]
        )
    write(source, name := f"out{suffix}")
    earlier = contents(name)
    size = max(map(len, earlier.values()))
    for room in (*(int(share * size) for share in SHARES), size - 1):
        with room_for(room), pytest.raises(OSError, match=name):
            write(source, name)
        assert contents(name) == earlier
        assert {path.name for path in Path().iterdir()} == {source, name}


@posix
@pytest.mark.parametrize("figure", ["figure.png", "figure.jpg", "figure.pdf"])
def test_a_report_that_finds_no_room_is_named(run, figure):
    np.save("in.npy", IMAGE)
    import matplotlib.font_manager  # noqa: F401  Its cache is written now.

    with room_for(20_000):
        outcome = run("deblur", "in.npy", "--psf", "disk:2", "-o", "out.png", "--report", figure)
    assert outcome.code == 1
    assert f"error: {figure}: " in outcome.err
    assert "make room" in outcome.err
    assert "out.png was written" in outcome.err
    assert {path.name for path in Path().iterdir()} == {"in.npy", "out.png"}


def frames(name):
    first, *others = map(Image.fromarray, STACK)
    first.save(name, save_all=True, append_images=others)


def pages(name):
    with tifffile.TiffWriter(name) as file:
        for plane in STACK:
            file.write(plane, metadata=None, contiguous=False)


def extensions(name):
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(x, name="SCI") for x in STACK)]).writeto(name)


#: Files that our own writers do not make. A format that is only read must have one here, or in
#: `test_microscopes.py`.
MAKERS = {
    "in.dng": write_dng,
    "in.heic": lambda name: pillow_heif.from_pillow(Image.fromarray(IMAGE)).save(name),
    "frames.gif": frames,
    "frames.png": frames,
    "frames.webp": frames,
    "frames.tif": frames,
    "pages.tif": pages,
    "stack.ome.tif": lambda name: tifffile.imwrite(name, STACK, metadata={"axes": "ZYX"}),
    "imagej.tif": lambda name: tifffile.imwrite(name, STACK, imagej=True),
    "tiled.btf": lambda name: tifffile.imwrite(
        name, STACK, bigtiff=True, tile=(32, 32), compression="zlib", photometric="minisblack"
    ),
    "extensions.fits": extensions,
    "extensions.fits.gz": extensions,
}


@pytest.mark.parametrize(
    "kind", [kind for kind, entry in FORMATS.items() if entry.instead and "microscopes" not in kind]
)
def test_a_format_that_is_only_read_has_a_sample(kind):
    assert any(name.endswith(FORMATS[kind].suffixes) for name in MAKERS)


@pytest.mark.parametrize("name", [*MAKERS, *(f"own{suffix}" for suffix in WRITTEN)])
def test_a_file_that_is_cut_is_refused_unless_nothing_is_missing(name):
    np.save("source.npy", IMAGE)
    MAKERS.get(name, lambda name: write("source.npy", name))(name)

    def read():
        shutil.rmtree("out", ignore_errors=True)
        return [np.load(path).tolist() for path in write(name, fresh("out") / "x.npy").outputs]

    whole, refused = read(), 0
    for path, content in contents(name).items():
        for size in (*(int(share * len(content)) for share in SHARES), len(content) - 1):
            path.write_bytes(content[:size])
            try:
                assert read() == whole, size
            except fk.InputError:
                refused += 1
        path.write_bytes(content)
    assert refused >= len(SHARES) - 1


def fresh(folder):
    Path(folder).mkdir()
    return Path(folder)


@posix
@pytest.mark.parametrize(("name", "mode"), [("out.png", 0o600), ("out.zarr", 0o700)])
def test_force_keeps_the_mode(name, mode):
    np.save("in.npy", IMAGE)
    write("in.npy", name)
    Path(name).chmod(mode)
    write("in.npy", name)
    assert stat.S_IMODE(Path(name).stat().st_mode) == mode


@posix
@pytest.mark.parametrize("name", ["loop.png", "x" * 300 + ".png"], ids=["loop", "long"])
def test_a_name_that_cannot_be_a_file_is_bad_input(run, name):
    np.save("in.npy", IMAGE)
    Path("loop.png").symlink_to("loop.png")
    for source, psf, output in (
        ("in.npy", "disk:2", name),
        (name, "disk:2", "out/"),
        ("in.npy", name, "a.png"),
    ):
        outcome = run("deblur", source, "--psf", psf, "-o", output, "--force")
        assert (outcome.code, f"{name}: " in outcome.err) == (2, True)


@posix
@pytest.mark.parametrize("name", [b"0.1\xb5m.npy", "a\uffffb\x01.npy", "<a&b> \U0001f52c.npy"])
@pytest.mark.parametrize("output", ["out.ome.tif", "out.tif", "out.fits", "out.png"])
def test_any_name_can_go_into_the_history(run, name, output):
    np.save(name := os.fsdecode(name), fk.psfs.disk(2))
    tifffile.imwrite("in.tif", IMAGE, description="a plain file", metadata=None)
    outcome = run("deblur", "in.tif", "--psf", name, "-o", output, "--json")
    assert json.loads(outcome.out)["output"] == output
    assert fk.read_image(output).pixels.shape == IMAGE.shape
    if output == "out.ome.tif":
        root = ElementTree.fromstring(tifffile.tiffcomment(output))
        assert ".npy" in root.find(".//{*}Description").text


@pytest.mark.parametrize("suffix", [".bmp", ".gif", ".webp"])
def test_pillows_own_limit_does_not_apply(monkeypatch, suffix):
    Image.fromarray(IMAGE).save(f"in{suffix}")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    assert fk.read_image(f"in{suffix}").pixels.shape[:2] == IMAGE.shape
    with pytest.raises(fk.InputError, match="--max-pixels"):
        fk.read_image(f"in{suffix}", max_pixels=100)
