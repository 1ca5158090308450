"""Which points are stacked: the narrowest group of like ones, or those of a list."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from astropy.io import fits

import flexkrylov as fk
from flexkrylov.files import report
from flexkrylov.psfs.positions import positions_of

from skies import psf_error, sampled, seeing

CELL, REACH = 40, 19
STAR = sampled(seeing(3.0))


def field(stars, galaxies, fwhm=3.0, *, flattest=1.0, growth=0.0, fluxes=(1e4, 3e4), noise=2.0):
    """Return an image with an object in each of some cells, and the positions of its stars."""
    rng, (y, x) = np.random.default_rng(1), np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1]
    columns = 7
    rows = max((stars + galaxies) // columns + 1, 4)
    image, places = rng.normal(100, noise, (rows * CELL, columns * CELL)), []
    for n, cell in enumerate(rng.permutation(rows * columns)[: stars + galaxies]):
        (i, j), (dy, dx) = np.multiply(divmod(cell, columns), CELL), rng.uniform(-3, 3, 2)
        profile = seeing(fwhm * (1 + growth * (j + REACH) / image.shape[1]))
        stamp = profile(np.full(2, 0.5), y - dy, x - dx) * np.exp(rng.uniform(*np.log(fluxes)))
        if n < stars:
            places.append((i + REACH + dy, j + REACH + dx))
        else:
            turned = (y + 1j * x) * np.exp(1j * rng.uniform(0, np.pi))
            radii = np.hypot(turned.real, turned.imag / rng.uniform(flattest, 1))
            disc = np.exp(-radii / rng.uniform(1.2, 1.8))
            stamp = scipy.signal.fftconvolve(stamp, 2 * disc / disc.sum(), "same")
        image[i : i + len(y), j : j + len(x)] += stamp
    return image, np.array(places)


def cosmic_rays(shape, spread):
    rng, charge = np.random.default_rng(2), np.zeros(shape)
    for _ in range(60):
        start, angle = rng.uniform(6, np.subtract(shape, 6)), rng.uniform(0, 2 * np.pi)
        for step in range(rng.integers(1, 6)):
            place = start + step * np.array([np.sin(angle), np.cos(angle)])
            charge[*place.astype(int)] += rng.uniform(1000, 4000)
    return scipy.ndimage.gaussian_filter(charge, spread)


def beads(singles, clumps):
    rng, volume, places = np.random.default_rng(3), np.zeros((30, 90, 120)), []
    for n, cell in enumerate(rng.permutation(12)[: singles + clumps]):
        places.append(np.array([rng.integers(13, 17), 15 + 30 * (cell // 4), 15 + 30 * (cell % 4)]))
        volume[*places[-1]] += 2e5
        for offset in rng.normal(size=(rng.integers(1, 4) * (n >= singles), 3)):
            volume[*places[-1] + (3 * offset / np.linalg.norm(offset)).round().astype(int)] += 2e5
    psf = fk.psfs.gaussian(2.0, 1.3, 1.3)
    return rng.poisson(scipy.signal.fftconvolve(volume, psf, "same") + 100), psf, places[:singles]


@pytest.mark.parametrize(
    "scene",
    [
        {"stars": 5, "galaxies": 25},
        {"stars": 3, "galaxies": 50},
        {"stars": 25, "galaxies": 5},
        {"stars": 5, "galaxies": 25, "flattest": 0.25},
        {"stars": 6, "galaxies": 20, "noise": 25},
    ],
    ids=str,
)
def test_stars_are_told_from_galaxies(scene):
    assert psf_error(fk.psfs.from_points(field(**scene)[0]), STAR) < 0.05


def test_undersampled_stars_are_not_taken_for_defects():
    assert psf_error(fk.psfs.from_points(field(8, 20, 1.8)[0]), sampled(seeing(1.8))) < 0.15


@pytest.mark.parametrize("spread", [0, 0.6])
def test_cosmic_rays_are_narrower_and_no_stars(spread):
    image = field(8, 12)[0]
    assert psf_error(fk.psfs.from_points(image + cosmic_rays(image.shape, spread)), STAR) < 0.05


def test_blocks_of_hot_pixels_are_alike_and_no_stars():
    image = field(5, 10)[0]
    for n, (i, j) in enumerate(np.ndindex(3, 6), 1):
        image[CELL * (i + 1) :, CELL * (j + 1) :][: 2 + n % 2, : 2 + n % 2] += 300 * n
    assert psf_error(fk.psfs.from_points(image), STAR) < 0.05


def test_saturated_stars_are_left_out():
    image = field(25, 0, fluxes=(5e3, 1e6))[0].clip(max=4000)
    assert psf_error(fk.psfs.from_points(image), STAR) < 0.05


def test_the_group_is_followed_as_the_psf_varies():
    found = fk.psfs.from_points(field(20, 30, growth=0.5)[0], grid=(1, 2))
    assert psf_error(found.psfs[0, 0], STAR) < 0.1
    assert psf_error(found.psfs[0, 1], sampled(seeing(4.5))) < 0.1


def test_single_beads_are_told_from_clumps():
    volume, psf, _ = beads(3, 9)
    assert psf_error(fk.psfs.from_points(volume), psf) < 0.05


@pytest.mark.parametrize(("stars", "flattest"), [(0, 1), (0, 0.25), (2, 1)])
def test_with_no_convincing_group_it_says_so(stars, flattest):
    with pytest.warns(fk.DeblurWarning, match="may not be stars.*--psf-points"):
        fk.psfs.from_points(field(stars, 25, flattest=flattest)[0])


def test_with_nothing_but_cosmic_rays_it_refuses():
    image = field(0, 0)[0]
    with pytest.raises(ValueError, match=r"too few stars.*--psf-points"):
        fk.psfs.from_points(image + cosmic_rays(image.shape, 0))


def test_listed_points_are_stacked_though_others_are_narrower():
    narrow, (wide, places) = field(10, 0)[0], field(2, 0, 4.5)
    found = fk.psfs.from_points(np.vstack([wide, narrow]), positions=places + np.array([2, -1]))
    assert psf_error(found, sampled(seeing(4.5))) < 0.05


def test_one_listed_bead_is_enough():
    volume, psf, places = beads(1, 5)
    assert psf_error(fk.psfs.from_points(volume, positions=places[0]), psf) < 0.05


def test_a_position_with_no_star_is_named():
    image, places = field(3, 0)
    with pytest.warns(fk.DeblurWarning, match="no star or bead at position 4"):
        found = fk.psfs.from_points(image, positions=[*places, (CELL, CELL)])
    assert psf_error(found, STAR) < 0.05


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ([], "is empty"),
        ([(20, 20, 20)], "3 coordinates a point, but the image has 2 axes"),
        ([(20, 20), (200, 20)], r"position 2 \(y=200, x=20\) is outside"),
        ([(20, np.nan)], "finite numbers"),
        ([(20, 20), (20,)], "finite numbers"),
        ([(CELL, CELL)], "no star or bead at position 1; check the list"),
        ("absent.csv", "no such file"),
    ],
)
def test_bad_positions(positions, message):
    with pytest.raises(ValueError, match=message):
        fk.psfs.from_points(field(3, 0)[0], positions=positions)


@pytest.mark.parametrize(
    "text",
    [
        "10.5 20\n30 40.25\n",
        "\ufeffx,y\r\n20,10.5\r\n40.25,30\r\n",
        "Stars of 3 May\nX;Y;flux\n20;10,5;7\n40,25;30;8\n",
        "# x y\n2.0e+01 1.05e+01\n4.025e+01 3.0e+01\n",
        "# x y\n20,10.5\n40.25,30\n",
        "name\trow\tcol\nVega\t10.5\t20\nDeneb\t30\t40.25\n",
        " ,Area,XM,YM,Slice\n1,0,20,10.5,1\n2,0,40.25,30,1\n",
        "index,axis-0,axis-1\n0,10.5,20\n1,30,40.25\n",
        '"x","y"\n"1",20,10.5\n"2",40.25,30\n',
        "x (px) y (px)\n20 10.5\n40.25 30\n",
        "#   1 NUMBER  Running number\n#   2 X_IMAGE  Along x  [pixel]\n#   3 Y_IMAGE  Along y\n"
        "  1  20.0  10.5\n  2  40.25  30.0\n",
        "star_x,star_y\n20,10.500\n40.250,30\n",
        "(10.5, 20)\n(30, 40.25)\n",
    ],
)
def test_lists_as_they_are_saved(tmp_path, text):
    (tmp_path / "list.txt").write_bytes(text.encode())
    found = positions_of(tmp_path / "list.txt", "positions").within((50, 50))
    assert found.tolist() == [[10.5, 20], [30, 40.25]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n", "lists no positions"),
        ("x,y\n1,2\n3\n", "line 3 has 1 column"),
        ("x,y\n1,2\n3,n/a\n", "line 3 has 'n/a'"),
        ("x,y\n20,10,7\n40,30,8\n", "3 columns but 2 names"),
        ("x,y\n#DIV/0!,2\n3,4\n", "line 2 has '#DIV/0!'"),
        ("x [µm],y [µm]\n1,2\n", "convert them to pixels"),
    ],
)
def test_bad_lists(tmp_path, text, message):
    (tmp_path / "list.txt").write_bytes(text.encode())
    with pytest.raises(ValueError, match=message):
        positions_of(tmp_path / "list.txt", "positions")


@pytest.fixture
def listed(run):
    """Write a FITS image and the list of its two stars, counted from 1 as its viewers do."""
    image, places = field(2, 12)
    fits.writeto("sky.fits", image.astype(np.float32))
    np.savetxt("stars.csv", places[:, ::-1] + 1, delimiter=",", header="x,y")
    return image, places


@pytest.mark.parametrize("command", ["psf", "deblur"])
def test_the_flag_implies_points_and_the_report_marks_them(run, listed, monkeypatch, command):
    pytest.importorskip("matplotlib")
    (image, places), marks, mark = listed, [], report._mark
    monkeypatch.setattr(report, "_mark", lambda *given: marks.append(given[1]) or mark(*given))
    flags = ("--psf-points", "stars.csv", "-o", "out.fits", "--report", "report.png")
    outcome = run(command, "sky.fits", *flags)
    assert (outcome.code, "from 2 of 2 listed points, FWHM 3." in outcome.err) == (0, True)
    upright = [(len(image) - 1 - y, x) for y, x in places]
    np.testing.assert_allclose(sorted(marks[0].tolist()), sorted(upright), atol=0.2)


def test_the_flag_is_refused_with_another_psf(run, listed):
    outcome = run("psf", "sky.fits", "--psf", "disk:2", "--psf-points", "stars.csv", "-o", "p.npy")
    assert (outcome.code, "but the PSF is disk:2" in outcome.err) == (2, True)


def test_an_array_of_positions_is_recorded_in_the_output(listed):
    done = fk.deblur_file("sky.fits", None, "out.fits", psf_points=listed[1], quality="fast")
    assert psf_error(done.psf, STAR) < 0.05
    assert "psf_points=2 positions" in str(fits.getheader("out.fits")["HISTORY"])


def test_positions_may_be_on_the_device_of_the_image(xp):
    image, places = field(2, 4)
    found = fk.psfs.from_points(xp(image), positions=xp(places))
    assert psf_error(found, STAR) < 0.05
