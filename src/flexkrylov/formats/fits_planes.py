"""The extensions of a FITS file that are no pictures: errors, masks and tables of coordinates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

#: By a word in an extension's name, the power of it that is a standard deviation; the best first.
ERRORS = {
    **dict.fromkeys(("ERR", "ERROR", "UNCERT", "SIGMA", "RMS"), 1.0),
    **dict.fromkeys(("VAR", "VARIANCE", "STAT"), 0.5),
    **dict.fromkeys(("IVAR", "INVVAR", "WHT", "WEIGHT"), -0.5),
}
#: astropy's CCDData says in UTYPE what its UNCERT holds.
UNCERTAINTIES = {"VarianceUncertainty": 0.5, "InverseVariance": -0.5}
#: Those of which an extension's name may say more, as CCD2.MASK and VAR_FLAT do.
QUALITIES = (*ERRORS, "DQ", "MASK", "BPM")
COMPANIONS = (
    *("FLAG", "FLAGS", "QUAL", "CTX", "CON", "EXP", "EXPOSURE", "SAMP", "AREA", "WAVELENGTH"),
    *("PSF", "PSFIMAGE", "WCSDVARR", "D2IMARR"),
)
#: The bits of a mask that say that a pixel holds no measurement, by their names in its MP_ cards.
BAD_BITS = ("BAD", "SAT", "INTRP", "CR", "NO_DATA", "UNMASKEDNAN")


def role(unit: Any) -> str:
    """Return which of `QUALITIES` or `COMPANIONS` an extension is; nothing for a picture."""
    if unit.name in COMPANIONS:
        return str(unit.name)
    first, *_, last = re.findall("[A-Z]+", unit.name) * 2 or ["", ""]
    return str(last if last in QUALITIES else first * (first == "VAR"))


def beside(units: Any, index: int, pictures: Sequence[int]) -> list[Any]:
    """Return the planes that describe the picture at `index`.

    They are paired by their versions, else by their order, else with the pictures before them.
    """
    planes = [
        i for i, u in enumerate(units) if u.is_image and role(u) and i not in (index, *pictures)
    ]
    # The ERR of Webb's pipeline is the sum of its parts, such as VAR_POISSON.
    planes = [i for i in planes if not re.match(r"VAR_\D", units[i].name)]
    if len(pictures) == 1 or index not in pictures:
        return [units[i] for i in planes if len(pictures) == 1]
    if len({units[i].ver for i in pictures}) == len(pictures):
        return [units[i] for i in planes if units[i].ver == units[index].ver]
    found = []
    for name in dict.fromkeys(role(units[i]) for i in planes):
        alike = [i for i in planes if role(units[i]) == name]
        if len(alike) == len(pictures):
            found.append(alike[pictures.index(index)])
        elif following := [i for i in alike if i > index]:
            between = [i in pictures for i in range(index, following[0])]
            found += following[:1] * (between == sorted(between, reverse=True))
    return [units[i] for i in found]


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
    if name in ("MASK", "BPM"):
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
