"""What an image file holds, in a form that does not depend on its format."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import FileError
from . import memory, units
from .gaps import NoData
from .statements import Stated

#: The most pixels that a file may claim: one that is decoded whole, and one that is read in pieces.
MAX_DECODED_PIXELS = 500_000_000
MAX_STREAMED_PIXELS = 5_000_000_000

#: More dots an inch than any print has. Such a resolution states the size of a microscope's pixel.
MAX_PRINT_DPI = 1200
#: The refractive index of an immersion, by the first letters of its name.
IMMERSIONS = {"oil": 1.515, "wat": 1.333, "gly": 1.47, "sil": 1.406, "air": 1.0, "dry": 1.0}


class Storage(NamedTuple):
    """How a file that is tiled, compressed or has a pyramid holds its pixels."""

    #: The rows and columns of a tile, if it has tiles.
    tile: tuple[int, ...] | None = None
    #: The shape of each coarser level, finest first.
    levels: tuple[tuple[int, ...], ...] = ()


@dataclass(frozen=True, eq=False)
class Picture:
    """Pixels as a viewer shows them, with what must survive a trip through this program."""

    #: An array, or something with `shape` and `dtype` that reads an array when it is sliced.
    pixels: Any
    #: A letter for each axis: Z, Y and X for space, T for time, C for channels and S for the
    #: samples of a colour. Empty if the file does not say.
    axes: str = ""
    #: "grey", "rgb" or "cmyk": what the first samples mean.
    color: str = "grey"
    #: The sample that is alpha, if any.
    alpha: int | None = None
    #: The bits in use, if fewer than the dtype has.
    bits: int | None = None
    _: KW_ONLY
    #: Whether the colours are stored times their alpha. `pixels` has the colours themselves.
    premultiplied: bool = False
    #: Whether it only accompanies the file's pictures, as the label of a slide does.
    is_companion: bool = False
    #: The step to which integer pixels were rounded; a lossy format's is above 1.
    step: float = 1.0
    icc: bytes | None = None
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None
    #: For each axis letter, the size of a step and its unit.
    spacing: dict[str, tuple[float, str]] = field(default_factory=dict)
    #: The size of a pixel on the sky, along Y and X.
    arcseconds: tuple[float, ...] = ()
    xmp: bytes | None = None
    description: str = ""
    #: Whether the first row is the bottom one, as in FITS. None for a bare array, which has no top.
    bottom_up: bool | None = False
    #: Whether the values of a photograph are light itself, with no curve.
    linear: bool = False
    #: The pattern of the colour filters, such as "RGGB", if the pixels are a sensor's mosaic.
    mosaic: str = ""
    #: Like `pixels`, and true at those that the file marks as bad; or None.
    mask: Any = None
    #: Like `pixels`, and each one's standard deviation; or None. Of weights, only a multiple of it.
    errors: Any = None
    errors_are_relative: bool = False
    #: Whether the kind of file says that it is a telescope's or a microscope's.
    instrument: bool = False
    #: What marks the pixels that hold no data, if the output is to have the same gaps.
    nodata: NoData | None = None
    storage: Storage | None = None
    channel_names: tuple[str, ...] = ()
    #: The primaries and the curve, by their numbers in ITU-T H.273, unless they are those of sRGB.
    cicp: tuple[int, int] | None = None
    #: For a PSF, how many of its pixels make one of the detector's.
    oversampling: float = 1.0
    #: In words, what the file holds that no output can take.
    left_behind: tuple[str, ...] = ()
    #: What the file says of the microscope, in the keywords of `psfs.microscope`, for each channel.
    optics: tuple[dict[str, float], ...] = ()
    #: A map's GeoTIFF and GDAL tags, by their codes: each one's type and value.
    geo: dict[int, tuple[int, Any]] = field(default_factory=dict)
    #: This image's number in its file, and those of all the file's images.
    number: int = 0
    numbers: tuple[int, ...] = (0,)
    #: Lines on what was done to it, which a writer records once the pixels are complete.
    history: list[str] = field(default_factory=list)
    #: The FWHM in pixels of the restoring beam along X and Y, if it has one; likewise recorded.
    beam: list[float] = field(default_factory=list)
    #: What only one format understands, under the name of that format.
    native: dict[str, Any] = field(default_factory=dict)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of the pixels, in this machine's byte order."""
        stored: np.dtype[Any] = np.dtype(self.pixels.dtype)
        return stored.newbyteorder("=")

    @property
    def limits(self) -> tuple[float, float]:
        """Black and white."""
        return (0.0, 2.0**self.bits - 1) if self.bits else limits_of(self.dtype)

    @property
    def steps(self) -> dict[str, tuple[float, str]]:
        """The `spacing`, or else what the resolution says of it."""
        if self.spacing or not self.dpi or min(self.dpi) <= MAX_PRINT_DPI:
            return self.spacing
        inch = units.MICROMETRES["in"]
        return {a: (round(inch / n, 9), "µm") for a, n in zip("XY", self.dpi, strict=True)}

    @property
    def micrometres(self) -> dict[str, float]:
        """The size of a pixel along each axis for which the file gives one, in µm."""
        return {a: size for a, step in self.steps.items() if (size := units.converted(*step))}

    @property
    def is_photograph(self) -> bool:
        """Whether it is one picture that states nothing that an instrument's would."""
        plain = self.axes in ("YX", "YXS") and not (self.spacing or self.optics or self.geo)
        return plain and self.bottom_up is False and (self.color != "grey" or self.dtype == "u1")

    @property
    def is_of_sky_or_cells(self) -> bool:
        """Whether it is a FITS file, or a microscope's that is not in colour as a slide is."""
        return self.instrument and ("fits" in self.native or self.color == "grey")

    def whole(self) -> np.ndarray:
        """Return all the pixels."""
        return np.asarray(self.pixels[tuple(slice(0, n) for n in self.pixels.shape)])


def printable(text: str) -> str:
    """Return `text` with an escape for what no header can hold, such as a name's stray bytes."""
    unfit = r"[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]"
    return re.sub(unfit, lambda match: match[0].encode("unicode_escape").decode(), text)


def stated_optics(immersion: str | None = None, **numbers: Any) -> dict[str, float]:
    """Return those of the keywords of `psfs.microscope` that are given, as numbers or as texts."""
    numbers["index"] = numbers.get("index") or IMMERSIONS.get((immersion or "").lower()[:3])
    return {key: float(value) for key, value in numbers.items() if value and float(value) > 0}


def limits_of(dtype: np.dtype[Any]) -> tuple[float, float]:
    """Return the values of black and white in `dtype`."""
    return (
        (float(np.iinfo(dtype).min), float(np.iinfo(dtype).max))
        if dtype.kind in "iu"
        else (0.0, 1.0)
    )


@dataclass(frozen=True)
class Request:
    """A file to read."""

    path: Path
    #: Closes what a reader leaves open.
    stack: ExitStack
    #: The user's limit, in place of the default ones.
    max_pixels: int | None = None
    #: A compressed file larger than this, in bytes, should not be decoded whole.
    max_bytes: float = math.inf
    #: Which of the file's images: a number, a FITS name, or None for the first.
    image: int | str | None = None

    def choose(self, numbers: Sequence[int], others: Sequence[int] = ()) -> int:
        """Return the image that is asked for; `others` may be chosen, but never by default."""
        if self.image is None:
            return numbers[0]
        if self.image not in (*numbers, *others):
            choices = ", ".join(map(str, sorted({*numbers, *others})))
            raise FileError(self.path, f"has no image {self.image}; choose from {choices}")
        return int(self.image)

    def whole_file(self) -> bytes:
        """Return the file's bytes."""
        memory.require(self.path, self.path.stat().st_size, "reading", "save it as a TIFF")
        return self.path.read_bytes()

    def admit(self, shape: tuple[int, ...], peak: float, *, streamed: bool = False) -> None:
        """Refuse too many pixels, or a `peak` of memory while they, or a piece, are decoded."""
        limit = self.max_pixels or (MAX_STREAMED_PIXELS if streamed else MAX_DECODED_PIXELS)
        if math.prod(shape) > limit:
            raise FileError(
                self.path,
                f"its header claims {' x '.join(map(str, shape))} pixels, over the limit of "
                f"{limit:,}; if that is right, raise the limit with --max-pixels",
            )
        memory.require(self.path, peak, "decoding", "save it as a tiled or uncompressed TIFF")


class Draft(NamedTuple):
    """An image to be written: the picture that it takes after, and its dtype."""

    picture: Picture
    dtype: np.dtype[Any]


@dataclass(frozen=True)
class Format:
    """A file format. Its module holds one of these as `FORMAT`."""

    read: Callable[[Request], Picture]
    #: Given a path with the final name and the drafts, yields an array for each to fill by slices.
    create: Callable[[Path, Sequence[Draft]], AbstractContextManager[Sequence[Any]]] | None
    #: The dtypes that it can store, shallowest first; None for all.
    dtypes: tuple[str, ...] | None = None
    #: The bytes for each value that encoding takes beside the whole image, as measured on noise;
    #: 0 if it writes piece by piece.
    encoding: float | Callable[[Path, Draft], float] = 0.0
    #: Whether a file can hold several images; or whether it can hold a picture and its fellows.
    several: bool | Callable[[Picture], bool] = False
    #: The order of its rows; see `Picture.bottom_up`.
    bottom_up: bool | None = False
    #: Whether viewers take its values as sRGB, whatever the file says.
    only_srgb: bool = False
    #: What it can state; or the function that says so for a file's name and a draft.
    keeps: Stated | Callable[[Path, Draft], Stated] = Stated.NOTHING
