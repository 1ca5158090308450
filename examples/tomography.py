"""Reconstruct a head phantom from 30 noisy projections, and draw the results.

Run `python examples/tomography.py FIGURE.png`, with the extra `plot`.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import lsqr

import flexkrylov as fk

problem = fk.problems.tomography(128, angles=np.arange(0, 180, 6))
A, shape = problem.A, problem.shape
b, delta = fk.problems.add_noise(problem.b, 0.01)

results = {"SciPy's LSQR": lsqr(A, b, atol=0, btol=0.01)[0]}  # It too stops at the noise.
for kind in (fk.preconditioners.Wavelet, fk.preconditioners.TotalVariation):
    results[kind.__name__] = fk.faflsqr(A, b, preconditioner=kind(shape), noise_norm=delta).x

figure = Figure((13, 3.6), layout="constrained")
data, *panels = figure.subplots(1, 4)
data.imshow(b.reshape(30, -1), cmap="gray", aspect="auto")
data.set(title="The data", xlabel="ray", ylabel="angle")
for axes, (name, x) in zip(panels, results.items(), strict=True):
    axes.imshow(x.reshape(shape), cmap="gray", vmin=0, vmax=0.5)
    axes.set(title=f"{name}: error {problem.error(x):.2f}", xticks=[], yticks=[])
figure.savefig(sys.argv[1], dpi=80)
