"""Random scenes of many trades. Each function draws one of `shape`, from 0 to about 1."""

from __future__ import annotations

import functools

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import color, data, util

Random = np.random.Generator
Shape = tuple[int, ...]

PHOTOGRAPHS = ("astronaut", "camera", "chelsea", "coffee", "coins", "rocket", "brick", "grass")
IN_COLOUR = ("astronaut", "chelsea", "coffee", "immunohistochemistry")


def _field(rng: Random, shape: Shape, width: float | tuple[float, ...]) -> np.ndarray:
    """Return a smooth Gaussian random field of variance 1."""
    x = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return (x - x.mean()) / x.std()


def _points(rng: Random, shape: Shape, sizes: np.ndarray, width: float) -> np.ndarray:
    x = np.zeros(shape)
    np.add.at(x, tuple(rng.integers(0, n, len(sizes)) for n in shape), sizes)
    return ndimage.gaussian_filter(x, width)


def _on_background(rng: Random, x: np.ndarray) -> np.ndarray:
    level = 10 ** rng.uniform(-2.5, -0.7)
    return level + (1 - level) * x / x.max()


@functools.cache
def _bundled(name: str, halved: bool) -> np.ndarray:
    x = util.img_as_float(getattr(data, name)())
    if halved and min(x.shape[:2]) >= 400:
        x = ndimage.uniform_filter(x, 2, axes=(0, 1))[::2, ::2]
    return x


def _crop(rng: Random, image: np.ndarray, shape: Shape) -> np.ndarray:
    starts = [rng.integers(n - k + 1) for n, k in zip(image.shape, shape, strict=False)]
    return image[*(slice(i, i + k) for i, k in zip(starts, shape, strict=True))]


def spectrum(rng: Random, shape: Shape) -> np.ndarray:
    """Return lines in emission or in absorption, on a continuum."""
    count = rng.integers(5, 40)
    lines = _points(rng, shape, 10 ** rng.uniform(-1.5, 0, count), 10 ** rng.uniform(-0.2, 0.9))
    lines, continuum = lines / lines.max(), 1 + 0.15 * _field(rng, shape, 120)
    if rng.random() < 0.3:
        return 0.7 * continuum * (1 - 0.8 * lines)
    return lines + rng.uniform(0.02, 0.3) * continuum


def steps(rng: Random, shape: Shape) -> np.ndarray:
    """Return a signal that jumps between levels."""
    jumps = np.cumsum(rng.random(shape) < 1 / rng.uniform(20, 120))
    return rng.uniform(0.05, 1, jumps[-1] + 1)[jumps]


def pulses(rng: Random, shape: Shape) -> np.ndarray:
    """Return pulses that rise at once and decay, on a baseline that drifts."""
    onsets = _points(rng, shape, rng.uniform(0.2, 1, rng.integers(5, 25)), 0.5)
    x = np.convolve(onsets, np.exp(-np.arange(200) / rng.uniform(5, 30)))[: shape[0]]
    return 0.2 + 0.04 * _field(rng, shape, 80) + 0.7 * x / x.max()


def photograph(rng: Random, shape: Shape) -> np.ndarray:
    """Return a crop of one of scikit-image's photographs, in grey."""
    x = _crop(rng, _bundled(rng.choice(PHOTOGRAPHS), rng.random() < 0.6), shape)
    return color.rgb2gray(x) if x.ndim == 3 else x


def colour(rng: Random, shape: Shape) -> np.ndarray:
    """Return a crop of a photograph, with its colours along a last axis."""
    return _crop(rng, _bundled(rng.choice(IN_COLOUR), rng.random() < 0.6), shape)


def printed(rng: Random, shape: Shape) -> np.ndarray:
    """Return lines of letters, mostly dark on light."""
    size, page = int(rng.integers(11, 26)), Image.new("L", shape[::-1], 0)
    for top in range(0, shape[0], int(size * rng.uniform(1.15, 1.8))):
        line = "".join(rng.choice(list("etaoinshrdlu  KMW"), 50))
        ImageDraw.Draw(page).text((0, top), line, 255, ImageFont.load_default(size))
    ink = np.asarray(page) / 255
    return 0.9 - 0.8 * ink if rng.random() < 0.75 else 0.1 + 0.8 * ink


def two_levels(rng: Random, shape: Shape) -> np.ndarray:
    """Return a silhouette."""
    inside = _field(rng, shape, rng.uniform(3, 10)) > rng.uniform(-0.6, 0.6)
    return rng.uniform(0.05, 0.3) + 0.65 * inside


def codes(rng: Random, shape: Shape) -> np.ndarray:
    """Return a bar code or a matrix code, which may be slanted."""
    size, side = rng.integers(3, 9), 2 * max(shape)
    if rng.random() < 0.4:
        ink = np.tile(
            np.repeat(np.arange(side) % 2, rng.integers(2, size + 4, side))[:side], (side, 1)
        )
    else:
        ink = np.kron(rng.integers(0, 2, (side // size + 1,) * 2), np.ones((size, size)))
    ink = ndimage.rotate(
        1.0 * ink, rng.uniform(0, 45) * (rng.random() < 0.5), reshape=False, order=1
    )
    return 0.9 - 0.8 * ink[*(slice((side - n) // 2, (side + n) // 2) for n in shape)]


def windows(rng: Random, shape: Shape) -> np.ndarray:
    """Return a photograph with large areas of up to 12 times white."""
    lit = _field(rng, shape, rng.uniform(5, 20)) > rng.uniform(0.5, 1.3)
    outside = 10 ** rng.uniform(0.05, 1.1) * (1 + 0.1 * _field(rng, shape, 3))
    return np.where(lit, outside, rng.uniform(0.3, 0.9) * photograph(rng, shape))


def lamps(rng: Random, shape: Shape) -> np.ndarray:
    """Return a photograph in the dark, with lamps of 2 to 30 times white."""
    x = rng.uniform(0.15, 0.7) * photograph(rng, shape)
    rows, columns = np.indices(shape)
    for row, column in rng.uniform(20, np.subtract(shape, 20), (rng.integers(1, 6), 2)):
        lit = np.hypot(rows - row, columns - column) < rng.uniform(1.2, 3.5)
        x[lit] = 10 ** rng.uniform(0.3, 1.5)
    return x


def puncta(rng: Random, shape: Shape) -> np.ndarray:
    """Return bright spots in the faint bodies of cells."""
    bodies = (_field(rng, shape, 9) > 0.2) * np.exp(0.3 * _field(rng, shape, 2))
    spots = _points(rng, shape, rng.uniform(0.2, 1, rng.integers(15, 120)), rng.uniform(0.6, 1.6))
    bodies = ndimage.gaussian_filter(bodies, rng.uniform(0.6, 2))
    return _on_background(rng, spots / spots.max() + rng.uniform(0, 0.25) * bodies)


def stars(rng: Random, shape: Shape) -> np.ndarray:
    """Return a sparse or a crowded field of stars."""
    count = int(10 ** rng.uniform(1, 3))
    sizes = np.minimum(rng.pareto(1.0, count) + 0.5, 200)
    return _on_background(rng, _points(rng, shape, sizes, rng.uniform(0.3, 0.8)))


def crowd(rng: Random, shape: Shape) -> np.ndarray:
    """Return a field so crowded that no sky shows between its stars."""
    sizes = np.minimum(rng.pareto(1.0, int(np.prod(shape) * rng.uniform(0.03, 0.25))) + 1, 2000)
    return _points(rng, shape, sizes, 0.4)


def nebula(rng: Random, shape: Shape) -> np.ndarray:
    """Return stars in front of clouds of every size."""
    clouds = np.exp(sum(0.15 * w**0.5 * _field(rng, shape, w) for w in (1.5, 4, 12)))
    return _on_background(rng, stars(rng, shape) + 10 ** rng.uniform(-2, -0.5) * clouds)


def galaxies(rng: Random, shape: Shape) -> np.ndarray:
    """Return elliptical galaxies with Sérsic's profiles."""
    x, places = np.zeros(shape), np.indices(shape)
    for centre in rng.uniform(0, shape, (rng.integers(3, 15), 2)):
        stretch = np.eye(2) + 0.3 * rng.standard_normal((2, 2))
        offsets = np.tensordot(stretch, places - centre[:, None, None], 1)
        radii = np.sqrt(0.5 + (offsets**2).sum(axis=0)) / rng.uniform(1, 6)
        x += 10 ** rng.uniform(-1.3, 0) * np.exp(-(radii ** rng.uniform(0.5, 1.2)))
    return _on_background(rng, x)


def filaments(rng: Random, shape: Shape) -> np.ndarray:
    """Return thin curved lines of even brightness."""
    x = np.zeros(shape)
    for _ in range(rng.integers(6, 30)):
        angles = rng.uniform(0, 7) + np.cumsum(rng.normal(0, 0.02, 500))
        path = rng.uniform(0, shape) + 0.25 * np.cumsum(np.c_[np.sin(angles), np.cos(angles)], 0)
        x += rng.uniform(0.3, 1) * np.histogram2d(*path.T, shape, [(0, n) for n in shape])[0]
    return _on_background(rng, ndimage.gaussian_filter(x, rng.uniform(0.6, 1.1)))


def parcels(rng: Random, shape: Shape) -> np.ndarray:
    """Return a map of textured fields, with roads between them."""
    seeds = _points(rng, shape, np.ones(rng.integers(10, 60)), 0) == 0
    nearest = ndimage.distance_transform_edt(seeds, return_distances=False, return_indices=True)
    x = rng.uniform(0.2, 0.7, shape)[*nearest]
    roads = ndimage.morphological_gradient(x, 2) > 0.15
    x = np.where(roads, 0.9, x + 0.03 * _field(rng, shape, 1))
    return ndimage.gaussian_filter(x, 0.5)


def layers(rng: Random, shape: Shape) -> np.ndarray:
    """Return one or two thin layers of cells in a stack."""
    x, depth = np.zeros(shape), np.arange(shape[0])[:, None, None]
    for middle in rng.uniform(0.3, 0.7, rng.integers(1, 3)) * shape[0]:
        cells = _field(rng, shape[1:], rng.uniform(2, 5)) > rng.uniform(-0.5, 0.5)
        x += np.exp(-(((depth - middle) / rng.uniform(0.8, 2)) ** 2)) * cells
    return _on_background(rng, x)


def nuclei(rng: Random, shape: Shape) -> np.ndarray:
    """Return textured ellipsoids."""
    inside, places = np.zeros(shape, bool), np.moveaxis(np.indices(shape), 0, -1)
    for centre in rng.uniform(0.25, 0.75, (rng.integers(2, 5), 3)) * shape:
        inside |= (((places - centre) / rng.uniform((4, 7, 7), (8, 14, 14))) ** 2).sum(-1) < 1
    texture = np.exp(rng.uniform(0.1, 0.5) * _field(rng, shape, (0.8, 2, 2)))
    return _on_background(rng, ndimage.gaussian_filter(inside * texture, rng.uniform(0, 0.8)))


def membranes(rng: Random, shape: Shape) -> np.ndarray:
    """Return thin curved sheets."""
    sheets = np.exp(-((_field(rng, shape, rng.uniform(4, 7)) / rng.uniform(0.12, 0.25)) ** 2))
    return _on_background(rng, sheets)


def beads(rng: Random, shape: Shape) -> np.ndarray:
    """Return small bright spheres."""
    sizes = rng.uniform(0.5, 1, rng.integers(20, 150))
    return _on_background(rng, _points(rng, shape, sizes, rng.uniform(0.5, 1.2)))


def _clouds(rng: Random, shape: Shape) -> np.ndarray:
    """Return a field of variance 1 with detail of every size."""
    slope = rng.uniform(0, 0.7)
    x = sum(width**slope * _field(rng, shape, width) for width in (0.7, 1.5, 3, 6, 12))
    return x / x.std()


def cells(rng: Random, shape: Shape) -> np.ndarray:
    """Return the textured bodies of cells, some with puncta."""
    bodies = ndimage.gaussian_filter(1.0 * (_field(rng, shape, 10) > 0), rng.uniform(0.5, 2))
    spots = _points(rng, shape, rng.uniform(0.2, 1, rng.integers(1, 90)), rng.uniform(0.5, 1.2))
    texture = np.exp(rng.uniform(0.1, 0.6) * _clouds(rng, shape))
    return bodies * (texture + rng.uniform(0, 4) * spots / spots.max())


def cytoskeleton(rng: Random, shape: Shape) -> np.ndarray:
    """Return filaments on a haze."""
    x = sum(filaments(rng, shape) for _ in range(rng.integers(1, 4)))
    return x + rng.uniform(0, 0.5) * np.exp(0.4 * _field(rng, shape, 20))


def cluster(rng: Random, shape: Shape) -> np.ndarray:
    """Return a large galaxy with a bright core and a mottled disc, among small ones and stars."""
    offsets = np.moveaxis(np.indices(shape), 0, -1) - rng.uniform(0.3, 0.7, 2) * shape
    radii = np.sqrt(0.4 + ((offsets @ (np.eye(2) + 0.3 * rng.normal(size=(2, 2)))) ** 2).sum(-1))
    index = rng.uniform(1, 4)
    x = np.exp(-2 * index * (radii / rng.uniform(4, 20)) ** (1 / index))
    x *= np.exp(rng.uniform(0, 0.4) * _clouds(rng, shape))
    others = 10 ** rng.uniform(-2, -0.5, 2)
    return x / x.max() + others[0] * galaxies(rng, shape) + others[1] * stars(rng, shape)


def dust(rng: Random, shape: Shape) -> np.ndarray:
    """Return dark lanes and globules before a glow."""
    depth = np.maximum(_clouds(rng, shape) - rng.uniform(0, 1.5), 0)
    return np.exp(0.3 * _field(rng, shape, 20) - rng.uniform(1, 4) * depth)


def vesicles(rng: Random, shape: Shape) -> np.ndarray:
    """Return thin rings, or in a volume hollow spheres."""
    x, places = np.zeros(shape), np.moveaxis(np.indices(shape), 0, -1)
    for centre in rng.uniform(0, shape, (rng.integers(5, 25), len(shape))):
        distance = np.linalg.norm(places - centre, axis=-1) - rng.uniform(2, 10)
        x += rng.uniform(0.3, 1) * np.exp(-(distance**2))
    return x


def planet(rng: Random, shape: Shape) -> np.ndarray:
    """Return a banded disc that darkens toward its limb."""
    rows, columns = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    height = np.maximum(1 - (rows**2 + columns**2) / (rng.uniform(0.2, 0.4) * min(shape)) ** 2, 0)
    bands = np.exp(0.2 * _field(rng, shape, (1.5, 12)) + 0.1 * _clouds(rng, shape))
    return ndimage.gaussian_filter(height**0.25 * bands, 0.5)
