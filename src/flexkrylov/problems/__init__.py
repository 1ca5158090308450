"""The test problems of the FaFLSQR paper. All vectors are flat and row-major."""

from .blurs import gaussian_blur, rotation_blur
from .heat_equation import heat
from .phantoms import shepp_logan, star_field
from .problem import Problem, add_noise
from .projection import tomography

__all__ = [
    "Problem",
    "add_noise",
    "gaussian_blur",
    "heat",
    "rotation_blur",
    "shepp_logan",
    "star_field",
    "tomography",
]
