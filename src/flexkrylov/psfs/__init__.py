"""Point spread functions: models of them, and ways to find one."""

from ..operators.field import Field
from .finding import estimate, from_edge, from_points
from .models import airy, disk, gaussian, moffat, motion, mtf, shake
from .optics import microscope

__all__ = [
    "Field",
    "airy",
    "disk",
    "estimate",
    "from_edge",
    "from_points",
    "gaussian",
    "microscope",
    "moffat",
    "motion",
    "mtf",
    "shake",
]
