"""Zarr: bare arrays, xarray's stores, and OME-Zarr images with their pyramids."""

from ..picture import Format
from .reading import read
from .writing import create, kept

FORMAT = Format(read, create, bottom_up=None, keeps=kept)
