"""Point spread functions: models of them, and ways to find one."""

from .models import airy, disk, gaussian, moffat, motion, shake

__all__ = ["airy", "disk", "gaussian", "moffat", "motion", "shake"]
