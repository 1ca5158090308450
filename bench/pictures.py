"""Picture against time: flexkrylov at its defaults, and each peer tuned on the true image."""

from __future__ import annotations

import functools
import itertools

import numpy as np

import flexkrylov as fk

import peers
import scenes
from record import Record, panels, timed

NOISES = (0.003, 0.01, 0.05)
QUALITIES = ("fast", "balanced", "best")
#: For each method, the PSNR and the seconds.
Scores = dict[str, tuple[float, float]]


def measure(case: scenes.Case) -> Scores:
    """Run every method on `case`. A peer's time leaves out the search for its parameter."""
    runs = {"input": lambda: case.blurred} | peers.tuned(case)
    for quality in QUALITIES:
        runs[quality] = lambda q=quality: fk.deblur(case.blurred, case.psf, quality=q).image
    results = {name: timed(run) for name, run in runs.items()}
    return {name: (case.psnr(image), seconds) for name, (seconds, image) in results.items()}


def main(record: Record) -> None:
    """Tabulate and plot the means over the images."""
    source, photographs = scenes.photographs()
    side = 64 if record.quick else 256
    kinds = {
        f"photographs ({source})": ([x[:side, :side] for x in photographs], scenes.BLURS),
        "star field": ([fk.problems.star_field(side, seed=3)], scenes.BLURS),
        "volume": (
            [scenes.cells((28 + side // 8, 16 + side // 4, 16 + side // 4), seed=3)],
            {"gaussian": fk.psfs.gaussian(2, 1.2, 1.2)},
        ),
    }
    for scene in (photographs[0], np.dstack([photographs[0]] * 16)):  # Loads the kernels.
        fk.deblur(scene.astype(np.float32), np.ones([2] * scene.ndim))
    figure, axes = panels(len(kinds), len(NOISES))
    rows, gains = [], []
    for panel, (kind, noise) in zip(axes, itertools.product(kinds, NOISES), strict=True):
        images, blurs = kinds[kind]
        found = [
            [measure(scenes.observe(x, psf, noise, seed)) for psf in blurs.values()]
            for seed, x in enumerate(images[: 1 if record.quick else None])
        ]
        names = list(found[0][0])
        values = np.array([[list(scores.values()) for scores in row] for row in found])
        gains.append((values[:, :, -len(QUALITIES) :, 0] - values[:, :, :1, 0]).min())
        by_blur = dict(zip(blurs, values.mean(axis=0)[..., 0], strict=True))
        mean = values.mean(axis=(0, 1))
        if len(blurs) > 1:
            by_blur = (by_blur if kind != "star field" else {}) | {"all three": mean[:, 0]}
        for blur, psnrs in by_blur.items():
            cells = map(functools.partial(_cell, best=psnrs.max()), psnrs)
            rows.append([kind.split(" (")[0], f"{100 * noise:g} %", blur, *cells])
        for name, (psnr, seconds) in zip(names[1:-3], mean[1:-3], strict=True):
            panel.semilogx(seconds, psnr, "s", label=name)
        panel.semilogx(*mean[-3:, ::-1].T, "ko-", label="flexkrylov: fast, balanced, best")
        panel.set(title=f"{kind}, noise {100 * noise:g} %", xlabel="seconds", ylabel="PSNR, dB")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    record.figure("peers", figure)
    record.table("peers", ["Image", "Noise", "Blur", *names], rows)
    record.table(
        "least-gain",
        ["Least gain over the input, in any case and quality"],
        [[f"{min(gains):+.2f} dB"]],
    )


def _cell(psnr: float, best: float) -> str:
    return f"**{psnr:.2f}**" if psnr == best else f"{psnr:.2f}"
