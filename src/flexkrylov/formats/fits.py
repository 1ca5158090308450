"""FITS, through astropy. The pixels stay in their stored order, with the bottom row first."""

from __future__ import annotations

import gzip
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import notices
from ..checks import import_extra
from ..errors import FileError
from .picture import Draft, Format, Picture, Request
from .statements import Stated

#: These describe how the old values were stored.
STALE_CARDS = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
#: Extensions that describe an image's pixels, and are copied as they are.
COMPANIONS = (
    *("ERR", "ERROR", "UNCERT", "SIGMA", "VAR", "VARIANCE", "IVAR", "RMS", "WHT", "WEIGHT"),
    *("INVVAR", "DQ", "MASK", "BPM", "FLAGS", "CTX", "CON", "EXP", "EXPOSURE", "PSF", "PSFIMAGE"),
)
#: By an extension's name, where it says that a pixel holds no data. The lowest bit of a DQ plane
#: does so for Hubble and for Webb; its others are often mere remarks.
BAD: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **dict.fromkeys(("MASK", "BPM"), lambda x: x != 0),
    **dict.fromkeys(("WHT", "WEIGHT", "IVAR", "INVVAR"), lambda x: ~(x > 0)),
    **dict.fromkeys(("ERR", "ERROR", "VAR", "VARIANCE", "RMS", "SIGMA"), lambda x: ~np.isfinite(x)),
    "DQ": lambda x: x % 2 == 1,
}
#: By an extension's name, the power of it that is a standard deviation; the best first.
ERRORS = {
    **dict.fromkeys(("ERR", "ERROR", "UNCERT", "SIGMA", "RMS"), 1.0),
    **dict.fromkeys(("VAR", "VARIANCE"), 0.5),
    **dict.fromkeys(("IVAR", "INVVAR", "WHT", "WEIGHT"), -0.5),
}
#: astropy's CCDData says in UTYPE what its UNCERT holds.
UNCERTAINTIES = {"VarianceUncertainty": 0.5, "InverseVariance": -0.5}
#: The types of axis in the FITS standard that are not in space, and some usual others.
TIMES = "TIME|UTC|TAI|TT|TDB|MJD|JD"
NOT_IN_SPACE = f"{TIMES}|WAV|AWAV|FREQ|ENER|VRAD|VOPT|VELO|FELO|ZOPT|BETA|STOKES|LAMBDA|BAND|FILTER"


def _read(request: Request) -> Picture:
    fits = import_extra("astropy.io.fits", "fits", "a FITS file")
    with notices.silenced():  # Real headers break many rules that do not matter here.
        units = request.stack.enter_context(
            fits.open(request.path, memmap=False, lazy_load_hdus=False)
        )
        for unit in units:
            _mend(unit.header)
        _check_whole(request.path, units)
        images = [i for i, u in enumerate(units) if u.is_image and u.shape and all(u.shape)]
        if not images:
            raise FileError(request.path, "holds no image; pass a FITS file with an image HDU")
        science = [i for i in images if units[i].name == "SCI"]
        science = science or [i for i in images if units[i].name not in COMPANIONS] or images
        index = _numbered(request, units).choose(science, images)
        unit = units[index]
        request.admit(unit.shape, streamed=False)
        header = {**_cards(units[0].header), **_cards(unit.header)}
        beside = _beside(units, index, len(science))
        pixels, mask = unit.data, _mask(unit.data, beside, header)
        errors = _errors(pixels, beside, mask)
    # Three planes are how colour is stored, unless the third axis is something that has a name.
    color = pixels.shape[:-2] == (3,) and header.get("CTYPE3", "RGB").upper() in (
        "",
        "RGB",
        "LINEAR",
    )
    pattern = header.get("BAYERPAT") or header.get("COLORTYP", "")
    return Picture(
        pixels,
        "SYX" if color else _axes(header, pixels.ndim),
        "rgb" if color else "grey",
        bottom_up=header.get("ROWORDER", "").upper() != "TOP-DOWN",
        mosaic=pattern if sorted(pattern.upper()) == list("BGGR") and not color else "",
        mask=mask,
        **errors,
        instrument=True,
        number=index,
        numbers=tuple(science),
        oversampling=_oversampling(header),
        native={
            "fits": units,
            "row order stated": "ROWORDER" in header,
            "has coordinates": "CTYPE1" in header,
        },
    )


def _axes(header: dict[str, str], ndim: int) -> str:
    """Return the letters of the axes. One that is named as bands or as time is no depth."""
    axes = "YX"[-ndim:]
    for n in range(3, ndim + 1):
        in_space = not re.match(NOT_IN_SPACE, kind := header.get(f"CTYPE{n}", "").upper())
        wanted = "Z" if in_space else "TC" if re.match(TIMES, kind) else "CT"
        axes = next((letter for letter in wanted if letter not in axes), "Q") + axes
    return axes


def _oversampling(header: dict[str, str]) -> float:
    """Return what STPSF and similar programs state in a PSF's header."""
    stated = header.get("DET_SAMP", header.get("OVERSAMP", ""))
    return float(stated) or 1.0 if re.fullmatch(r"\d+\.?\d*", stated) else 1.0


def _check_whole(path: Path, units: Any) -> None:
    """Refuse a file that is cut short. astropy drops an HDU that it cannot finish reading."""
    last = units.fileinfo(len(units) - 1)
    end = last["datLoc"] + last["datSpan"]
    with path.open("rb") as plain:
        packed = plain.read(2) == b"\x1f\x8b"
    with (gzip.open if packed else open)(path, "rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(min(end, size))
        following = bytes(file.read(8))
    promised = units[0].header.get("NEXTEND")
    if size < end or (following and b"XTENSION".startswith(following)):
        raise FileError(path, "cut short in its last HDU; copy or export it again")
    if isinstance(promised, int) and promised >= len(units):
        notices.warn(
            f"{path}: has {len(units) - 1} extensions where its header names {promised}, so it may "
            "be cut short"
        )


def _cards(header: Any) -> dict[str, str]:
    names = ["BAYERPAT", "COLORTYP", "ROWORDER", "BLANK", "BZERO", "DET_SAMP", "OVERSAMP"]
    names += [f"CTYPE{n}" for n in range(1, 6)]
    return {name: str(header[name]).strip() for name in names if name in header}


def _numbered(request: Request, units: Any) -> Request:
    """Return the request with the number of an HDU that it gives by name, or name and version."""
    if not isinstance(request.image, str):
        return request
    name, _, version = (part.strip() for part in request.image.partition(","))
    for i, unit in enumerate(units):
        if unit.name == name.upper() and version in ("", str(unit.ver)):
            return replace(request, image=i)
    return request


def _beside(units: Any, index: int, images: int) -> list[Any]:
    """Return the planes that describe the pixels of the image at `index`."""
    image = units[index]
    mine = (unit for unit in units if unit is not image and (images == 1 or unit.ver == image.ver))
    return [unit for unit in mine if unit.name in COMPANIONS and unit.is_image]


def _errors(pixels: np.ndarray, beside: Sequence[Any], mask: np.ndarray | None) -> dict[str, Any]:
    """Return the fields of a `Picture` that state the errors of the known `pixels`, if any do."""
    for unit in (unit for name in ERRORS for unit in beside if unit.name == name):
        if unit.shape != pixels.shape:
            if unit.shape and all(unit.shape):  # Hubble's may have no values, only a header.
                return {"errors": unit.data}  # Whoever would use it is told.
            continue
        known = np.isfinite(pixels) & (True if mask is None else ~mask)
        values = np.where(known, unit.data, np.nan).astype(np.float32)
        if np.fmin.reduce(values, None) < np.fmax.reduce(values, None):  # Else it is a filler.
            power = UNCERTAINTIES.get(unit.header.get("UTYPE"), ERRORS[unit.name])
            with np.errstate(divide="ignore"):
                errors = np.copysign(abs(values) ** power, values)
            if np.mean(errors == 0) < 0.5:  # Then that is how the file marks missing data.
                errors[errors == 0] = np.nan
            # A weight may be an inverse variance, or as well an exposure time.
            return {"errors": errors, "errors_are_relative": unit.name in ("WHT", "WEIGHT")}
    return {}


def _mask(pixels: np.ndarray, beside: Sequence[Any], header: dict[str, str]) -> np.ndarray | None:
    flagged = (
        BAD[unit.name](unit.data)
        for unit in beside
        if unit.name in BAD and unit.shape == pixels.shape
    )
    masks = [bad for bad in flagged if not bad.all()]  # Else the plane was never filled in.
    if pixels.dtype.kind in "iu" and "BLANK" in header:  # astropy makes NaN of it only in floats.
        masks.append(pixels == float(header["BLANK"]) + float(header.get("BZERO", 0)))
    return np.any(masks, axis=0) if masks else None


@contextmanager
def _create(path: Path, drafts: Sequence[Draft]) -> Iterator[list[np.ndarray]]:
    fits = import_extra("astropy.io.fits", "fits", "a FITS file")
    stores = [np.empty(picture.pixels.shape, dtype) for picture, dtype in drafts]
    yield stores
    source, checksum = drafts[0].picture.native.get("fits"), False
    units = list(
        source or [fits.ImageHDU() if i else fits.PrimaryHDU() for i in range(len(drafts))]
    )
    for n, ((picture, _), pixels) in enumerate(zip(drafts, stores, strict=True)):
        index = picture.number if source else n
        header = fits.Header(units[index].header.cards, copy=True)
        checksum |= "CHECKSUM" in header
        for card in STALE_CARDS:
            header.remove(card, ignore_missing=True)
        if not source and picture.bottom_up is False:
            header["ROWORDER"] = "BOTTOM-UP"
        for name, lines in (
            ("COMMENT", picture.description.splitlines()),
            ("HISTORY", picture.history),
        ):
            for line in lines:
                header[name] = line.encode("unicode_escape").decode()
        if picture.beam:
            header.update(_beam_cards(header, picture.beam))
            if "/BEAM" in str(header.get("BUNIT", "")).upper():
                notices.warn(
                    f"the values stay in {header['BUNIT']} of the input's beam, but BMAJ and BMIN "
                    "now state the restoring beam; take fluxes with the input's beam"
                )
        data = np.moveaxis(pixels, picture.axes.index("S"), 0) if "S" in picture.axes else pixels
        if path.suffix.lower() == ".fz":  # With no quantisation, which would lose digits.
            units[index] = fits.CompImageHDU(
                data, header, compression_type="GZIP_2", quantize_level=0
            )
        else:
            units[index] = (fits.ImageHDU if index else fits.PrimaryHDU)(data, header)
    if not isinstance(units[0], fits.PrimaryHDU):
        units.insert(0, fits.PrimaryHDU())
    with notices.silenced():
        fits.HDUList(units).writeto(path, output_verify="silentfix+ignore", checksum=checksum)


def _beam_cards(header: Any, fwhm: Sequence[float]) -> dict[str, tuple[float, str]]:
    """Return a beam with `fwhm` along X and Y as AIPS states one: in degrees, east of north."""
    WCS = import_extra("astropy.wcs", "fits", "a FITS file").WCS
    matrix, unit = np.eye(2), "pixel"
    with notices.silenced(), suppress(ValueError, KeyError, MemoryError, AttributeError):
        if (sky := WCS(header, naxis=2, fix=False)).has_celestial:
            matrix, unit = sky.pixel_scale_matrix[[sky.wcs.lng, sky.wcs.lat]], "deg"
    directions, (major, minor), _ = np.linalg.svd(matrix * fwhm)
    angle = np.degrees(np.arctan2(*directions[:, 0])) % 180
    return {
        "BMAJ": (float(major), f"[{unit}] FWHM of the restoring beam"),
        "BMIN": (float(minor), f"[{unit}]"),
        "BPA": (float(angle), "[deg]"),
    }


def _mend(header: Any) -> None:
    """Put a space for each character that FITS does not allow in a header, such as a tab."""
    for card in header.cards:
        if card._image:  # Every public way to the text would raise the error that is to be avoided.
            card._image = re.sub(r"[^ -~]", " ", card._image)


FORMAT = Format(_read, _create, streams=False, several=True, bottom_up=True, keeps=Stated.HEADER)
