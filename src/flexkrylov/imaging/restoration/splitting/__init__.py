"""The default algorithm: plug-and-play half-quadratic splitting (Geman and Yang, 1995).

Each pass makes a data step and a prior step, with a damping μ and a threshold τ:

    x ← argmin ‖b − A x‖² + μ ‖x − z‖²,    z ← max(shrink(x, τ), floor).

τ falls from the image's contrast to its noise, so strong structure settles first. The number of
passes is set beforehand, and no objective is evaluated: the result is not the minimiser of one.
"""
