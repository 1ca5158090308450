"""Deblur one photograph by FaFLSQR, FLSQR and FCGLS, and plot the error against step and time.

python examples/compare_methods.py [SHARP_IMAGE] writes methods.png.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from PIL import Image

import flexkrylov as fk


def compare(sharp: np.ndarray, steps: int = 40) -> Any:
    """Blur the grey image `sharp`, add 1 % noise, and return the figure of the three solves."""
    A = fk.operators.Blur(fk.psfs.shake(21, seed=1), sharp.shape, "reflective")
    b, _ = fk.problems.add_noise(A @ sharp.ravel(), 0.01)
    keywords = {"x0": b, "preconditioner": fk.preconditioners.Wavelet(sharp.shape), "rtol": 0}
    fk.flsqr(A, b, max_iterations=3, **keywords)  # The kernels are compiled before the clock runs.
    histories = {}
    for name, solver in {"FaFLSQR": fk.faflsqr, "FLSQR": fk.flsqr, "FCGLS": fk.fcgls}.items():
        histories[name] = history = fk.diagnostics.History(truth=sharp)
        solver(A, b, max_iterations=steps, callback=history, **keywords)
        best = int(np.argmin(history.errors))
        print(f"{name}: lowest error {history.errors[best]:.4f}, at step {best + 1}")
    return fk.diagnostics.plot_history(histories, against_time=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        photograph = np.asarray(Image.open(sys.argv[1]).convert("L"))
    else:
        from skimage import data

        photograph = data.camera()
    compare(photograph / 255).savefig("methods.png", dpi=80)
