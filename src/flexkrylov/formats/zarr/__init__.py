"""Zarr: bare arrays, xarray's stores, and OME-Zarr images with their pyramids."""

from ..picture import Format
from .reading import read
from .writing import create, is_of_a_plate, kept

FORMAT = Format(read, create, several=is_of_a_plate, bottom_up=None, keeps=kept)
