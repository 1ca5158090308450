"""The default algorithm: plug-and-play half-quadratic splitting (Geman and Yang, 1995).

Each pass makes a data step and a prior step, with the variances V and D, and a threshold τ:

    x ← argmin Σ (b − A x)² / V + Σ (x − z)² / D,    z ← max(shrink(x, τ), floor).

τ falls from the image's contrast to its noise, so strong structure settles first. The number of
passes is set beforehand, and no objective is evaluated: the result is not the minimiser of one.
"""
