"""A PSF as a file or a model on the command line."""

import numpy as np
import pytest
from PIL import Image

import flexkrylov as fk
from flexkrylov.psfs.sources import named


def load_psfs(names):
    return [source.values for name in names for source in named(name)]


TABLE = np.array([[0, 0.125, 0], [1.5, 4, 0.25], [0, 2e-5, 0]])
PLAIN = "0 0.125 0\n1.5 4 0.25\n0 2e-05 0\n"
TEXTS = {
    "spaces": PLAIN,
    "tabs": PLAIN.replace(" ", "\t"),
    "commas": PLAIN.replace(" ", ","),
    "commas and spaces": PLAIN.replace(" ", ", "),
    "semicolons": PLAIN.replace(" ", ";"),
    "decimal commas": PLAIN.replace(".", ","),
    "semicolons and decimal commas": PLAIN.replace(" ", ";").replace(".", ","),
    "quoted decimal commas": '0,"0,125",0\n"1,5",4,"0,25"\n0,2E-05,0',
    "windows": PLAIN.replace("\n", "\r\n") + "\r\n",
    "trailing separators": PLAIN.replace(" ", ",").replace("\n", ",\n") + ",,,\n",
    "comments": "# measured\n" + PLAIN,
    "row numbers": ",0,1,2\n0,0,0.125,0\n1,1.5,4,0.25\n2,0,2e-05,0\n",
    "other spellings": "0 1/8 0\n1.5d0 400% .25\n0 2×10^-5 0\n",
    "a list of pixels": "X,Y,value\n"
    + "".join(f"{x},{y},{v}\n" for (y, x), v in np.ndenumerate(TABLE)),
    "titles": "sep=;\nleft;middle;right\n" + PLAIN.replace(" ", ";"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(tmp_path, name, encoding):
    (path := tmp_path / "psf.CSV").write_bytes(TEXTS[name].encode(encoding))
    np.testing.assert_array_equal(load_psfs([str(path)]), [TABLE])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("1 2 3\n4 5\n", "line 2 has 2 numbers"),
        ("1 2 3\n4 x 6\n", "line 2 has 'x'"),
        ("1,2,3\n4,,6\n", "line 2"),
        ("#DIV/0!,2,3\n4,5,6\n", "line 1 has '#DIV/0!'"),
        ("1;2;#N/A\n4;5;6\n", "line 1 has '#N/A'"),
        ("0 0\n0 0\n", "psf"),
    ],
)
def test_bad_text_is_named(tmp_path, text, message):
    (path := tmp_path / "psf.txt").write_text(text)
    with pytest.raises(ValueError, match=rf"psf\.txt.*{message}"):
        load_psfs([str(path)])


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "P"])
def test_a_grey_psf_saved_in_colour_is_grey(tmp_path, mode):
    pixels = (TABLE * 60).astype(np.uint8)
    Image.fromarray(pixels).convert(mode).save(tmp_path / "psf.png")
    np.testing.assert_array_equal(load_psfs([str(tmp_path / "psf.png")]), [pixels])


@pytest.mark.parametrize(
    ("text", "model"),
    [
        ("gaussian:2", fk.psfs.gaussian(2)),
        ("Gaussian: 1, 2.5, 2.5", fk.psfs.gaussian(1, 2.5, 2.5)),
        ("disk:5", fk.psfs.disk(5)),
        ("motion:15,-30", fk.psfs.motion(15, -30)),
        ("moffat:3,2.5", fk.psfs.moffat(3, 2.5)),
        ("airy:2", fk.psfs.airy(2)),
    ],
)
def test_models(text, model):
    np.testing.assert_array_equal(load_psfs([text]), [model])


def test_the_models_have_their_stated_size():
    def moment(psf, axis):
        return np.sum(psf * (np.indices(psf.shape)[axis] - psf.shape[axis] // 2) ** 2)

    assert moment(fk.psfs.gaussian(2), 0) == pytest.approx(4, rel=1e-3)
    assert fk.psfs.disk(5).max() == pytest.approx(1 / (np.pi * 25), rel=1e-3)
    np.testing.assert_allclose(fk.psfs.motion(15)[7], 1 / 15)
    assert fk.psfs.motion(15, 45)[2, -3] > 0  # Anticlockwise: up and to the right.
    airy, moffat = fk.psfs.airy(4), fk.psfs.moffat(3, 2.5)
    assert airy[len(airy) // 2, len(airy) // 2 + 4] < 1e-12
    assert moffat[len(moffat) // 2, len(moffat) // 2 + 3] == pytest.approx(moffat.max() / 2**2.5)


@pytest.mark.parametrize(
    "text", ["gauss:2", "gaussian", "disk:-1", "disk:1,2", "motion:x", "no.png"]
)
def test_a_bad_model_is_named(text):
    with pytest.raises(ValueError, match=text):
        load_psfs([text])


COMET = np.array(
    [[0, 1, 2, 1, 0], [1, 6, 14, 5, 1], [2, 15, 40, 12, 2], [3, 12, 18, 6, 1], [4, 5, 4, 1, 0]]
)


@pytest.mark.parametrize("table", [COMET, COMET.T, COMET[:, :3], COMET / 1], ids=range(4))
@pytest.mark.parametrize("style", ["%d", "%.1f"])
def test_an_edge_that_happens_to_count_up_is_kept(tmp_path, table, style):
    np.savetxt(path := tmp_path / "psf.txt", table, style)
    np.testing.assert_array_equal(load_psfs([str(path)]), [table])


@pytest.mark.parametrize("table", [COMET[::-1], COMET[:, 1:] / 100], ids=["counts", "fractions"])
def test_row_numbers_with_no_header_are_taken_off(tmp_path, table):
    lines = (" ".join(map(str, [n, *row])) for n, row in enumerate(table.tolist()))
    (path := tmp_path / "psf.txt").write_text("\n".join(lines))
    np.testing.assert_array_equal(load_psfs([str(path)]), [table])


def write_list(path, heading, stray=()):
    y, x = np.indices((3, 4)).reshape(2, -1)
    columns = {"x": x, "y": y, "value": 1 + x + 10 * y, "z": 1 + x + 10 * y, "n": range(12)}
    columns |= {"i": columns["z"], "# x": x}
    table = np.column_stack([columns.get(name.lower(), x * y) for name in heading.split(",")])
    np.savetxt(path, [*table, *stray], "%d", ",", header=heading, comments="")


@pytest.mark.parametrize(
    "heading", ["Value,X,Y", "y,value,x", "z,y,x", "I,X,Y", "# x,y,value", "n,x,y,value,error"]
)
def test_a_list_is_read_by_its_headings(tmp_path, heading):
    write_list(tmp_path / "psf.csv", heading)
    (psf,) = load_psfs([tmp_path / "psf.csv"])
    assert np.array_equal(psf, np.add.outer([0, 10, 20], [1, 2, 3, 4]))


@pytest.mark.parametrize(
    ("heading", "stray", "message"),
    [
        ("x,y,value", [(40000, 40000, 1)], "stray coordinate"),
        ("x,y,value", [(0, 0, 1)], "a place twice"),
        ("x,y,left,right", [], "call one of them value"),
    ],
)
def test_a_list_that_is_no_psf_is_refused(tmp_path, heading, stray, message):
    write_list(tmp_path / "psf.csv", heading, stray)
    with pytest.raises(fk.InputError, match=f"psf.csv.*{message}"):
        load_psfs([tmp_path / "psf.csv"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("value,x\n0.5,2\n1.5,0\n4,1\n", [1.5, 4, 0.5]),
        ("x,value\n0,1.5\n1,4\n2,0.5\n3,0\n", [1.5, 4, 0.5, 0]),
        ("row,a,b\n1,0.5,1\n2,2,3\n3,4,5\n4,1,0\n", [0.5, 1, 2, 3, 4, 5, 1, 0]),
    ],
)
def test_one_named_coordinate_is_no_part_of_the_psf(tmp_path, text, expected):
    (tmp_path / "psf.csv").write_text(text)
    assert load_psfs([tmp_path / "psf.csv"])[0].ravel().tolist() == expected
