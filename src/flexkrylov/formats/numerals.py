"""Numbers as people and programs spell them."""

from __future__ import annotations

import re
import unicodedata

import numpy as np

from ..errors import InputValueError

NUMBER = re.compile(
    r"""(?P<sign>[+-]?)\ ?(?:(?P<word>nan|inf)
    |(?P<digits>\d+(?:[.,'’\ _]\d{3})*(?:[.,]\d*)?|[.,]\d+)
     (?:(?:[ed]|\*\^|\ ?[x×*·]\ ?10\^?)(?P<power>[+-]?\d+)|/(?P<below>[1-9]\d*))?
     f?\ ?(?P<percent>%?))""",
    re.IGNORECASE | re.VERBOSE,
)
#: A number whose mark may be one of thousands.
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _match(cell: str) -> re.Match[str] | None:
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    # Accountants write a negative number in brackets, or with its sign last.
    return NUMBER.fullmatch(re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", cell))


def is_number(cell: str) -> bool:
    """Say whether `cell` is a number in any spelling."""
    return _match(cell) is not None


def are_plain(cells: list[str]) -> bool:
    """Say whether `cells` have only the characters with which programs write numbers."""
    return not "".join(cells).encode(errors="replace").translate(None, b"0123456789.eE+-")


def _as_floats(cells: list[str]) -> np.ndarray | None:
    """Read plain numbers, many times faster than other spellings; None if any is not plain."""
    try:
        return np.array(list(map(float, cells))) if are_plain(cells) else None
    except ValueError:
        return None


def others(cells: list[str]) -> list[str]:
    """Return those of `cells` that are not numbers."""
    return [] if _as_floats(cells) is not None else [x for x in cells if not is_number(x)]


def values(cells: list[str]) -> np.ndarray:
    """Return the values of `cells`, which between them must show what the decimal mark is."""
    pointed = (cell for cell in cells if "." in cell)
    doubtful = "." in "".join(cells) and all(map(THOUSANDS.fullmatch, pointed))
    if not doubtful and (plain := _as_floats(cells)) is not None:
        return plain
    mark = _decimal_mark([_digits(match) for match in map(_match, cells) if match])

    def value(match: re.Match[str]) -> float:
        text = _digits(match).replace("," if mark == "." else ".", "").replace(",", ".")
        number = float(match["sign"] + (match["word"] or f"{text}e{match['power'] or 0}"))
        return number / int(match["below"] or 1) / (100 if match["percent"] else 1)

    return np.fromiter(map(value, filter(None, map(_match, cells))), float)


def _digits(match: re.Match[str]) -> str:
    return re.sub("['’ _]", "", match["digits"] or "0")


def _decimal_mark(digits: list[str]) -> str:
    """Return the mark that some number shows cannot be one of thousands."""
    shown, doubtful = {}, {}
    for text in digits:
        marks = re.findall("[.,]", text)
        if len(marks) == 1 and THOUSANDS.fullmatch(text):
            doubtful[marks[0]] = text
        elif marks:
            shown[{".": ",", ",": "."}[marks[0]] if marks.count(marks[-1]) > 1 else marks[-1]] = (
                text
            )
    if len(shown) > 1:
        raise InputValueError(f"has both {shown['.']!r} and {shown[',']!r}; use one decimal mark")
    # Among whole numbers, 1,234 may be either.
    whole = any(text.isdecimal() and int(text) >= 10 for text in digits)
    if not shown and (len(doubtful) > 1 or (doubtful and whole)):
        raise InputValueError(
            f"has {next(iter(doubtful.values()))!r}, which may be a fraction or thousands; "
            "save it without thousands separators, or with another number of decimals"
        )
    return next(iter(shown or doubtful), ".")
