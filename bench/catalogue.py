"""The wide benchmark's cases: eleven kinds of scene, under three blurs and five levels of noise.

Each kind has a scene on which the restoration's constants are fitted, and another that is only
ever reported on.
"""

from __future__ import annotations

import functools
import io
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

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


def _correlated(scene: np.ndarray, psf: np.ndarray, seed: int) -> Case:
    clean = scenes.observe(scene, psf, 0)
    noise = np.random.default_rng(seed).standard_normal(clean.truth.shape, np.float32)
    noise = scipy.ndimage.gaussian_filter(noise, 0.7)
    return replace(clean, blurred=clean.blurred + 0.01 * noise / noise.std(), noise=0.02)


def _wrong_psf(scene: np.ndarray, psf: np.ndarray, seed: int) -> Case:
    """Return a case whose PSF is off by 15 % of its norm, toward a thicker one."""
    psf = np.pad(psf, 2)
    error = scipy.ndimage.gaussian_filter(psf, 1.5) - psf
    given = psf + 0.15 * np.linalg.norm(psf) / np.linalg.norm(error) * error
    return replace(scenes.observe(scene, psf, 0.003, seed), psf=given, noise=0.01)


def _jpeg(scene: np.ndarray, psf: np.ndarray, seed: int) -> Case:
    case, file = scenes.observe(scene, psf, 0.005, seed), io.BytesIO()
    Image.fromarray(np.uint8(255 * case.blurred.clip(0, 1) + 0.5)).save(file, "JPEG", quality=75)
    blurred = np.asarray(Image.open(file), np.float32) / 255
    return replace(case, blurred=blurred, noise=0.01, jpeg=file.getvalue())


def at_night(scene: np.ndarray, psf: np.ndarray, seed: int) -> Case:
    """Return `scene` in the dark, with eight lamps of 5 to 30 times white, which clip."""
    rng, scene = np.random.default_rng(seed), 0.35 * scene
    for place in rng.uniform(25, np.subtract(scene.shape, 25), (8, 2)):
        scene[draw.disk(place, rng.uniform(1.5, 3.5))] = rng.uniform(5, 30)
    case = scenes.observe(scene, psf, 0.004, seed)
    return replace(case, truth=case.truth.clip(0, 1), blurred=case.blurred.clip(0, 1), clips=True)


FLAWS = {
    "correlated noise": _correlated,
    "a PSF 15 % wrong": _wrong_psf,
    "JPEG, quality 75": _jpeg,
    "clipped lamps": at_night,
}


def flawed_cases(which: int) -> Iterator[tuple[tuple[str, str, str], Case]]:
    """Yield cases with the flaws of real files, each with its flaw, scene and blur."""
    kinds = ("portrait", "close-up", "texture", "print", "galaxies")
    every = itertools.product(FLAWS, kinds, BLURS[which])
    for seed, (flaw, kind, blur) in enumerate(every, 100 * which):
        yield (flaw, kind, blur), FLAWS[flaw](KINDS[kind](which), BLURS[which][blur], seed)
