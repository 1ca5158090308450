"""The extensions of a FITS file that are no pictures: errors, masks and tables of coordinates."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

#: By a word in an extension's name, the power of it that is a standard deviation; the best first.
ERRORS = {
    **dict.fromkeys(("ERR", "ERROR", "UNCERT", "SIGMA", "RMS", "STDDEV"), 1.0),
    **dict.fromkeys(("VAR", "VARIANCE", "STAT"), 0.5),
    **dict.fromkeys(("IVAR", "INVVAR", "WHT", "WEIGHT"), -0.5),
}
#: astropy's CCDData says in UTYPE what its UNCERT holds.
UNCERTAINTIES = {"VarianceUncertainty": 0.5, "InverseVariance": -0.5}
#: The words that make an extension no picture; and the names that do, but not as a part of one.
WORDS = (*ERRORS, "DQ", "MASK", "BPM", "BADPIX", "FLAG", "QUAL", "QUALITY", "NOISE", "PSF")
NAMES = (
    *("CTX", "CON", "EXP", "EXPOSURE", "EXPMAP", "SEGMAP", "SAMP", "AREA", "WAVELENGTH"),
    *("PSFIMAGE", "WCSDVARR", "D2IMARR"),
)
#: The bits of a mask that say that a pixel holds no measurement, by their names in its MP_ cards.
BAD_BITS = ("BAD", "SAT", "INTRP", "CR", "NO_DATA", "UNMASKEDNAN")


def role(unit: Any) -> str:
    """Return which of `WORDS` or `NAMES` an extension is; nothing for a picture."""
    words = (
        word.removesuffix("S") if word != "RMS" else word
        for word in re.findall("[A-Z]+", unit.name)
    )
    return next((word for word in words if word in WORDS), str(unit.name) * (unit.name in NAMES))


def _owners(units: Any, plane: int, pictures: Sequence[int], alike: Sequence[int]) -> Sequence[int]:
    """Return the pictures of a plane: by its name, its version, its turn, or else its place."""

    def words(index: int) -> set[str]:
        return set(re.findall("[A-Z]+|[0-9]+", units[index].name)) - {"SCI", "IMAGE", "DATA"}

    if named := [i for i in pictures if words(i) and words(i) <= words(plane)]:
        return named
    if "EXTVER" in units[plane].header and len({units[i].ver for i in pictures}) == len(pictures):
        return [i for i in pictures if units[i].ver == units[plane].ver]
    if len(alike) == len(pictures):
        return [pictures[alike.index(plane)]]
    before = itertools.dropwhile(lambda i: i not in pictures, range(plane, -1, -1))
    return list(itertools.takewhile(lambda i: i in pictures, before))


def beside(units: Any, index: int, pictures: Sequence[int]) -> list[Any]:
    """Return the planes that describe the picture at `index`."""
    # The ERR of Webb's pipeline is the sum of its parts, such as VAR_POISSON.
    roles = {
        i: role(unit)
        for i, unit in enumerate(units)
        if unit.is_image
        and i not in (index, *pictures)
        and not re.match("VAR_(POI|RNO|FLA)", unit.name)
    }
    return [
        units[i]
        for i, name in roles.items()
        if name
        and (
            len(pictures) == 1
            or index in _owners(units, i, pictures, [j for j in roles if roles[j] == name])
        )
    ]


def errors(pixels: np.ndarray, planes: Sequence[Any], mask: np.ndarray | None) -> dict[str, Any]:
    """Return the fields of a `Picture` that state the errors of the known `pixels`, if any do."""
    for name, unit in ((name, u) for name in ERRORS for u in planes if role(u) == name):
        if unit.shape != pixels.shape:
            if unit.shape and all(unit.shape):  # Hubble's may have no values, only a header.
                return {"errors": unit.data}  # Whoever would use it is told.
            continue
        known = np.isfinite(pixels) & (True if mask is None else ~mask)
        values = np.where(known, unit.data, np.nan).astype(np.float32)
        if np.fmin.reduce(values, None) < np.fmax.reduce(values, None):  # Else it is a filler.
            power = UNCERTAINTIES.get(unit.header.get("UTYPE"), ERRORS[name])
            with np.errstate(divide="ignore"):
                sigmas = np.copysign(abs(values) ** power, values)
            if np.mean(sigmas == 0) < 0.5:  # Then that is how the file marks missing data.
                sigmas[sigmas == 0] = np.nan
            # A weight may be an inverse variance, or as well an exposure time.
            return {"errors": sigmas, "errors_are_relative": name in ("WHT", "WEIGHT")}
    return {}


def _flagged(unit: Any) -> np.ndarray | None:
    """Return where a plane says that a pixel holds no data, if it can say so."""
    name, header = role(unit), unit.header
    if name in ("MASK", "BPM", "BADPIX"):
        if any(key.startswith("MP_") for key in header) and unit.data.dtype.kind in "iu":
            bits = sum(1 << header[key] for bit in BAD_BITS if (key := f"MP_{bit}") in header)
            return np.asarray(unit.data.astype(np.int64) & bits != 0)
        return np.asarray(unit.data != 0)
    if name == "DQ":  # The lowest bit, for Hubble and for Webb. The others are often mere remarks.
        return np.asarray(unit.data % 2 == 1)
    if name in ERRORS and name != "UNCERT":
        return np.asarray(~(unit.data > 0) if ERRORS[name] < 0 else ~np.isfinite(unit.data))
    return None


def mask(pixels: np.ndarray, planes: Sequence[Any], header: dict[str, str]) -> np.ndarray | None:
    """Return where the file says that a pixel holds no data."""
    flagged = (_flagged(unit) for unit in planes if unit.shape == pixels.shape)
    # A plane that flags all was never filled in.
    masks = [bad for bad in flagged if bad is not None and not bad.all()]
    if pixels.dtype.kind in "iu" and "BLANK" in header:  # astropy makes NaN of it only in floats.
        masks.append(pixels == float(header["BLANK"]) + float(header.get("BZERO", 0)))
    return np.any(masks, axis=0) if masks else None
