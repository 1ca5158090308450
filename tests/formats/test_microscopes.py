"""Microscopes' own files, which no library writes, so these are real ones."""

import shutil
import sys
from pathlib import Path

import ome_types
import pytest
import tifffile

import flexkrylov as fk

pytestmark = [pytest.mark.usefixtures("run"), pytest.mark.filterwarnings("ignore::UserWarning")]

#: The axes, the sum of the pixels and the step along X in µm.
FILES = {
    "example-zstack.nd2": ("ZYX", 95146474, 0.32339),
    "example-multichannel.nd2": ("CYX", 988679988, 0.32339),
    "s_1_t_1_c_1_z_1.czi": ("YX", 563709458, 1.08333),
    "RGB-multichannel.czi": ("CYXS", 18277837, 2.95849),
    "tiles_z.czi": ("CZYX", 195, 0.83027),
    "xz-example.lif": ("TCZX", 5529504, 0.14028),
}


@pytest.mark.parametrize("name", FILES)
def test_the_values_reach_the_output(data, name):
    (axes, total, step), source = FILES[name], data / "formats/microscopes" / name
    image = fk.read_image(source)
    assert (image.axes, image.pixels.sum()) == (axes, total)
    for output in ("out.ome.tif", "out.ome.zarr"):
        fk.deblur_file(source, [[1.0]], output, image=0, saturation=float("inf"))
        copy = fk.read_image(output)
        assert copy.pixels.sum() == pytest.approx(total, rel=1e-3, abs=200)
        assert "Y" not in axes or copy.spacing[-1] == pytest.approx(step, rel=1e-4)
    (stated,) = ome_types.from_xml(tifffile.tiffcomment("out.ome.tif"), validate=True).images
    assert stated.pixels.physical_size_x == pytest.approx(step, rel=1e-4)


def test_widefield_needs_no_numbers(data):
    done = fk.deblur_file(
        data / "formats/microscopes/example-zstack.nd2", "widefield", "./", quality="fast"
    )
    assert "NA 0.75, 512 nm, index 1," in done.psf_origin
    ome = ome_types.from_xml(tifffile.tiffcomment("example-zstack.ome.tif"), validate=True)
    assert ome.images[0].pixels.channels[0].name == "FITC BP"
    assert fk.write_psf(done.output, "widefield", "psf.tif")[1] == done.psf_origin


@pytest.mark.parametrize("name", ["example-zstack.nd2", "tiles_z.czi", "xz-example.lif"])
@pytest.mark.parametrize("share", [0.05, 0.5, 0.9])
def test_a_file_that_is_cut_is_refused(data, name, share):
    whole = Path(shutil.copyfile(data / "formats/microscopes" / name, name)).read_bytes()
    Path(name).write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(fk.InputError, match="cut short"):
        fk.read_image(name)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "czifile", None)
    Path("in.czi").write_bytes(b"ZISRAWFILE" + bytes(99))
    with pytest.raises(fk.InputError, match=r'pip install "\.\[microscopes\]"'):
        fk.read_image("in.czi")
