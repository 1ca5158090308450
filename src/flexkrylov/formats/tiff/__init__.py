"""TIFF, through tifffile: plain, ImageJ, OME, GeoTIFF and Aperio's slides."""

from ..picture import Format
from ..statements import Stated
from .reading import read
from .writing import create, encoding

FORMAT = Format(
    read,
    create,
    encoding=encoding,
    several=True,
    keeps=~(Stated.COLOR_SPACE | Stated.HEADER | Stated.PLANES | Stated.ATTRIBUTES),
)
