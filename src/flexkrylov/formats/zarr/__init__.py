"""Zarr: bare arrays, xarray's stores, and OME-Zarr images with their pyramids."""

from ..picture import Format
from ..statements import Stated
from .reading import read
from .writing import create

KEPT = Stated.PYRAMID | Stated.SPACING | Stated.NAMES | Stated.NODATA | Stated.ATTRIBUTES
FORMAT = Format(read, create, bottom_up=None, keeps=KEPT)
