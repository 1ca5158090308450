"""The wide benchmark's cases: eleven kinds of scene, under three blurs and five levels of noise.

Each kind has a scene on which the restoration's constants are fitted, and another that is only
ever reported on.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.ndimage
import scipy.signal
from PIL import Image, ImageDraw, ImageFont
from skimage import data, draw

import flexkrylov as fk

import scenes
from scenes import Case

SIDE = 220
FITTED, REPORTED = 0, 1
#: A standard deviation as a share of white, or photon noise with this many photons at white.
NOISES = {"0.1 %": 0.001, "0.5 %": 0.005, "2 %": 0.02, "5 %": 0.05, "photons": 2000}
BLURS = (
    {"gaussian": fk.psfs.gaussian(2), "disk": fk.psfs.disk(3), "shake": fk.psfs.shake(21, 3)},
    {"gaussian": fk.psfs.gaussian(1.6), "disk": fk.psfs.disk(4), "shake": fk.psfs.shake(21, 7)},
)


def _middle(image: np.ndarray) -> np.ndarray:
    return image[tuple(slice(max(n - SIDE, 0) // 2, (n + SIDE) // 2) for n in image.shape)]


def _portrait(which: int) -> np.ndarray:
    return _middle(scenes.bundled(("astronaut", "camera")[which], 0.5))


def _close_up(which: int) -> np.ndarray:
    return _middle(scenes.bundled(("coffee", "chelsea")[which]))


def _texture(which: int) -> np.ndarray:
    return _middle(scenes.bundled(("grass", "gravel")[which]))


def _facade(which: int) -> np.ndarray:
    if which == REPORTED:
        return data.brick()[:SIDE, :SIDE] / 255
    y, x = np.indices((3 * SIDE,) * 2) / 3
    wall = 0.55 + 0.12 * np.sign(np.sin((x + 0.05 * y) / 1.7))
    wall[((x + 0.05 * y) % 37 < 19) & (y % 48 < 27)] = 0.2
    return wall.reshape(SIDE, 3, SIDE, 3).mean(axis=(1, 3))


def _print(which: int) -> np.ndarray:
    if which == REPORTED:
        return _middle(data.page() / 255)
    rng, page = np.random.default_rng(0), Image.new("L", (SIDE, SIDE), 230)
    for top in range(0, SIDE, 17):
        line = "".join(rng.choice(list("etaoinshrdlu  KMW"), 40))
        ImageDraw.Draw(page).text((2, top), line, 25, ImageFont.load_default(14))
    return np.asarray(page) / 255


def _bar_code(which: int) -> np.ndarray:
    rng, label = np.random.default_rng(which), np.full((SIDE, SIDE), 0.9)
    bars = np.repeat(np.arange(90) % 2, rng.integers(2, 8, 90))[:180]
    label[20:110, 20:200] -= 0.8 * bars
    label[125:200, 20:200] -= 0.8 * np.kron(rng.integers(0, 2, (15, 36)), np.ones((5, 5)))
    return label.T if which else label


def _flat_shapes(which: int) -> np.ndarray:
    if which == FITTED:
        return data.shepp_logan_phantom()[::2, ::2]
    scene, rng = 0.25 + 0.5 * data.horse()[::2, ::2], np.random.default_rng(0)
    for place in rng.uniform(0, scene.shape, (12, 2)):
        scene[draw.disk(place, rng.uniform(4, 16), shape=scene.shape)] = rng.uniform(0.1, 0.9)
    return scene


def _smooth_cells(which: int) -> np.ndarray:
    if which == REPORTED:
        return data.cell()[260:480, 300:520] / 255
    return scipy.ndimage.gaussian_filter(scenes.cells((SIDE, SIDE), 0), 1.2)


def _stars(count: int, which: int) -> np.ndarray:
    rng, sky = np.random.default_rng(which), np.zeros((SIDE, SIDE))
    np.add.at(sky, tuple(rng.integers(0, SIDE, (2, count))), 10 ** rng.uniform(-1.5, 0, count))
    sky = scipy.ndimage.gaussian_filter(sky, 0.5)
    return 0.05 + 0.95 * sky / sky.max()


def _galaxies(which: int) -> np.ndarray:
    return scenes.bundled("hubble_deep_field")[400 * which :, 350:][:SIDE, :SIDE]


KINDS: dict[str, Callable[[int], np.ndarray]] = {
    "portrait": _portrait,
    "close-up": _close_up,
    "texture": _texture,
    "façade": _facade,
    "print": _print,
    "bar code": _bar_code,
    "flat shapes": _flat_shapes,
    "smooth cells": _smooth_cells,
    "sparse stars": functools.partial(_stars, 80),
    "crowded stars": functools.partial(_stars, 3000),
    "galaxies": _galaxies,
}


def with_photons(clean: Case, photons: float, seed: int = 0) -> Case:
    """Return `clean` with the noise of this many photons at white."""
    counts = np.random.default_rng(seed).poisson(photons * clean.blurred.clip(0))
    noise = float(np.sqrt(clean.blurred.mean() / photons))
    return Case(clean.truth, (counts / photons).astype(np.float32), clean.psf, noise)


def cases(which: int) -> Iterator[tuple[tuple[str, str, str], Case]]:
    """Yield the `FITTED` or the `REPORTED` cases, each with its kind, blur and noise."""
    for kind, make in KINDS.items():
        scene = make(which)
        for (blur, psf), (name, noise) in itertools.product(BLURS[which].items(), NOISES.items()):
            if noise < 1:
                yield (kind, blur, name), scenes.observe(scene, psf, noise, which)
            else:
                yield (kind, blur, name), with_photons(scenes.observe(scene, psf, 0), noise, which)
