"""Point spread functions: models of them, and ways to find one."""

from ..operators.field import Field
from .finding import estimate, from_points
from .models import airy, disk, gaussian, moffat, motion, shake
from .optics import microscope

__all__ = [
    "Field",
    "airy",
    "disk",
    "estimate",
    "from_points",
    "gaussian",
    "microscope",
    "moffat",
    "motion",
    "shake",
]
