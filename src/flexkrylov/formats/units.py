"""Lengths and times, by OME's symbols and by the names that other files have for them."""

from __future__ import annotations

_SMALL = "yocto", "zepto", "atto", "femto", "pico", "nano", "micro", "milli", "centi", "deci"
_LARGE = "deca", "hecto", "kilo", "mega", "giga", "tera", "peta", "exa", "zetta", "yotta"
_PREFIXES = zip(
    [*_SMALL, "", *_LARGE],
    [*"yzafpnµmcd", "", "da", *"hkMGTPEZY"],
    [*range(-24, -3, 3), *range(-3, 3), *range(3, 25, 3)],
    strict=True,
)
SYMBOLS = {"micron": "µm", "um": "µm", "âµm": "µm", "us": "µs", "sec": "s", "msec": "ms"}
SYMBOLS |= {"a": "Å", "pixel": "pixel", "px": "pixel"}
SYMBOLS |= {"inch": "in", "inche": "in", "foot": "ft", "yard": "yd", "mile": "mi", "angstrom": "Å"}
SYMBOLS |= {"parsec": "pc", "minute": "min", "hour": "h", "hr": "h", "day": "d"}
MICROMETRES = {"Å": 1e-4, "thou": 25.4, "pt": 25400 / 72, "li": 25400 / 12, "in": 25400.0}
MICROMETRES |= {"ft": 304800.0, "yd": 914400.0, "mi": 1.609344e9}
MICROMETRES |= {"ua": 1.495978707e17, "ly": 9.4607304725808e21, "pc": 3.0856775814914e22}
SECONDS = {"min": 60.0, "h": 3600.0, "d": 86400.0}
for _name, _symbol, _power in _PREFIXES:
    SYMBOLS |= {f"{_name}meter": f"{_symbol}m", f"{_name}second": f"{_symbol}s"}
    MICROMETRES[f"{_symbol}m"], SECONDS[f"{_symbol}s"] = 10.0 ** (_power + 6), 10.0**_power


def symbol(name: str) -> str:
    """Return the symbol that OME has for a unit, however it is spelt."""
    for other, usual in ("\\u00B5", "µ"), ("\\u00b5", "µ"), ("\u03bc", "µ"), ("\u212b", "Å"):
        name = name.replace(other, usual).strip()
    word = ("µm" if name == "µ" else name).lower().replace("metre", "meter")
    name = word if word in MICROMETRES and name not in MICROMETRES else name  # But Mm is no mm.
    return SYMBOLS.get(word) or SYMBOLS.get(word.removesuffix("s"), name)


def converted(size: float, unit: str, table: dict[str, float] = MICROMETRES) -> float:
    """Return `size` in µm, or with `SECONDS` in seconds; 0 if `unit` is no such measure."""
    return size * table.get(symbol(unit), 0.0)
