"""Point spread functions: models of them, and ways to find one."""

from ..operators.field import Field
from .models import airy, disk, gaussian, moffat, motion, shake

__all__ = ["Field", "airy", "disk", "gaussian", "moffat", "motion", "shake"]
