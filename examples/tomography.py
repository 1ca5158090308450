"""Reconstruct a head phantom from noisy projections, with three preconditioners."""

import flexkrylov as fk

problem = fk.problems.tomography(128)
b, noise_norm = fk.problems.add_noise(problem.b, 0.01)
preconditioners = {
    "none": None,
    "sparse": fk.preconditioners.Sparse(),
    "wavelet": fk.preconditioners.Wavelet(problem.shape),
}
for name, preconditioner in preconditioners.items():
    result = fk.faflsqr(problem.A, b, preconditioner=preconditioner, noise_norm=noise_norm)
    print(f"{name}: error {problem.error(result.x):.3f} after {result.iterations} steps")
