"""A list of the stars or beads to stack: an array, or a text file as people save it."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..backend import arrays
from ..errors import FileError, InputError, InputValueError
from ..formats import numerals, text

#: What catalogues add to the letter of a coordinate: ImageJ's XM, Source Extractor's X_IMAGE and
#: XWIN_IMAGE, photutils' xcentroid, TrackMate's POSITION_X. Not X_WORLD, nor an error.
AFFIXES = (
    "m|c|win|peak|image|cent(?:roid|er|re)?|pos(?:ition)?|coord(?:inate)?|fit|p(?:x|ix|ixels?)"
)
COORDINATE = re.compile(f"(?:{AFFIXES})*(x|y|z|row|col|column|slice|plane|axis\\d)(?:{AFFIXES})*")
NO_PIXELS = {"world", "err", "error", "sigma", "fwhm", "width", "size"}
LETTERS = {"row": "y", "col": "x", "column": "x", "slice": "z", "plane": "z"}
LENGTH = re.compile(r"\b[xyz]\W*_?([µμunm]m|microns?|deg|arcsec)\b", re.IGNORECASE)
FORM = "write a line for each star or bead, under a header such as x,y or x,y,z"


@dataclass(frozen=True, eq=False)
class Positions:
    """Positions in pixels, a row for each point."""

    values: np.ndarray
    #: The file that they came from.
    path: Path | None = None
    #: Whether a header named the columns. Then a Z column is of no concern to a flat image.
    named: bool = False

    def __str__(self) -> str:
        return self.path.name if self.path else f"{len(self.values)} positions"

    def within(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return them as indices into an image of `shape`, or say why they are none."""
        values = self.values[:, -len(shape) :] if self.named else self.values
        name = f"the list of points {self.path or '(--psf-points)'}"
        if values.shape[1] != len(shape):
            raise InputValueError(
                f"{name} has {values.shape[1]} coordinate{'s' * (values.shape[1] > 1)} a point, "
                f"but the image has {len(shape)} axes; give "
                f"{', '.join('zyx'[-len(shape) :])} for each, or name a file's columns in a header"
            )
        # The last pixel's number is its side, to a program that counts from 1.
        outside = np.flatnonzero(((values < -0.5) | (values > np.add(shape, 0.5))).any(axis=1))
        if outside.size:
            place = ", ".join(
                f"{a}={v:g}" for a, v in zip("zyx"[-len(shape) :], values[outside[0]], strict=True)
            )
            raise InputValueError(
                f"in {name}, position {outside[0] + 1} ({place}) is outside the image of shape "
                f"{shape}; give pixels in the array's order, or name a file's columns in a header "
                "such as x,y"
            )
        return values


def positions_of(given: Any, name: str) -> Positions:
    """Return the positions in an array or a file, which was `given` as the argument `name`."""
    if isinstance(given, Positions):
        return given
    if isinstance(given, str | os.PathLike):
        return _read(Path(given))
    try:
        if isinstance(given, list | tuple) or not hasattr(given, "device"):
            values = np.array(given, float, ndmin=2)
        else:
            values = np.array(arrays.to_host(given), float, ndmin=2)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not values.size:
        raise InputValueError(f"{name} is empty; list at least one star or bead, or leave it out")
    if values.ndim != 2 or not np.isfinite(values).all():
        raise InputValueError(
            f"{name} is not a table of finite numbers; pass a row for each star or bead, such as "
            "[(y, x), ...], or the name of a text file"
        )
    return Positions(values)


def _read(path: Path) -> Positions:
    if not path.is_file():
        raise FileError(path, "no such file; --psf-points takes a text file of positions")
    if path.stat().st_size > text.MAX_BYTES or not text.is_text(path):
        raise FileError(path, f"is not a list of positions in text; {FORM}, and save it as CSV")
    rows, header = _table(path)
    if not rows:
        raise FileError(path, f"lists no positions; {FORM}")
    columns, width = _columns(header), len(rows[0][1])
    # A header may have no name for a first column that numbers the rows.
    unnamed = max(min(len(cells) for _, cells in rows) - len(header), 0)
    labels = [cells[0] for _, cells in rows]
    counted = labels in ([str(n + first) for n in range(len(rows))] for first in (0, 1))
    if columns and unnamed > (counted or all(map(_is_word, labels))):
        raise FileError(
            path, f"has {width} columns but {len(header)} names for them; give each a name"
        )
    cells = []
    for n, row in rows:
        if len(row) <= max(columns) + unnamed if columns else len(row) != width:
            raise FileError(
                path, f"line {n} has {len(row)} column{'s' * (len(row) > 1)}, unlike others; {FORM}"
            )
        cells.append([row[i + unnamed] for i in columns] or row)
        if bad := [c for c in cells[-1] if not (numerals.is_number(c) and re.search(r"\d", c))]:
            found = f"{bad[0]!r}, which is not a number" if bad[0] else "an empty cell"
            raise FileError(path, f"line {n} has {found}; {FORM}")
    # A fourth decimal settles that 120.500, as ImageJ writes it, is no number of thousands.
    padded = [re.sub(r"^\d+\.\d{3}$", r"\g<0>0", cell) for row in cells for cell in row]
    try:
        values = numerals.values(padded)
    except InputError as error:
        raise FileError(path, str(error)) from None
    return Positions(values.reshape(len(rows), -1), path, bool(columns))


def _table(path: Path) -> tuple[list[text.Row], list[str]]:
    """Return the rows that have numbers, and the line above them that names coordinates."""
    content = text.content(path)
    # Python prints a pair in brackets. A header may be a comment, as NumPy saves it.
    lines = [re.sub("[()]", " ", line).strip(" ") for line in content.splitlines()]
    listed = [
        (n, text.COMMENT.sub("", line).strip(" "))
        for n, line in enumerate(lines, 1)
        if re.search(r"\d", text.COMMENT.sub("", line)) and not line.startswith(("%", "//"))
    ]
    plain = [line for _, line in listed if not re.search("[a-df-zA-DF-Z]", line)]
    delimiter = text.delimiter_of(plain or [line for _, line in listed[len(listed) // 2 :]])
    rows, header, first = list[text.Row](), list[str](), dict(listed)
    for n, line in enumerate(lines, 1):
        names = _names(line, delimiter)
        cells = text.cells_of(first.get(n, ""), delimiter)
        if _columns(names) and not any(map(numerals.is_number, names)):
            if unit := LENGTH.search(line):
                raise FileError(path, f"gives positions in {unit[1]}; convert them to pixels")
            header, rows = names, rows if header else []
        elif any(map(numerals.is_number, cells)) and not text.TOTAL.fullmatch(cells[0]):
            # Words beside a number are a title, until a header or a row has begun the table.
            begun = bool(rows or header)
            rows += [(n, cells)] * (begun or not any(map(_is_word, cells)))
    header = header or _numbered_names(lines)
    offset = 0
    while not header and rows and not any(cells[offset] for _, cells in rows):
        offset += 1
    return [(n, cells[offset:]) for n, cells in rows], header


def _is_word(cell: str) -> bool:
    return bool(cell) and not numerals.is_number(cell)


def _names(line: str, delimiter: str | None) -> list[str]:
    """Return the cells of a header, which may be a comment, or be parted unlike the numbers."""
    line = re.sub(r"^(#|%|//)+ *", "", line)
    if delimiter is None or delimiter not in line:
        line = re.sub(r"[,;]|\b(px|pix|pixels?)\b", " ", line)
        delimiter = None
    return text.cells_of(line, delimiter)


def _numbered_names(lines: list[str]) -> list[str]:
    """Return the header of a Source Extractor catalogue, which has a comment for each column."""
    names = dict(re.findall(r"^# +(\d{1,3}) +([A-Z]\w+)", "\n".join(lines), re.MULTILINE))
    header = [names.get(str(n + 1), "") for n in range(max(map(int, names), default=0))]
    return header if _columns(header) else []


def _columns(header: list[str]) -> list[int]:
    """Return where a header has the coordinates, in the array's order; nothing if it does not."""
    found: dict[str, int] = {}
    for column, name in enumerate(header):
        plain = re.sub(r"[\W_]", "", LENGTH.sub(lambda match: match[0][0], name).lower())
        if match := COORDINATE.fullmatch(plain):
            found.setdefault(LETTERS.get(match[1], match[1]), column)
    for column, name in enumerate(header):  # Second best: star_x, or x_0.
        words = set(re.findall("[a-z]+", name.lower()))
        if len(letters := words & set("xyz")) == 1 and not words & NO_PIXELS:
            found.setdefault(letters.pop(), column)
    if {"x", "y"} <= found.keys():
        return [found[letter] for letter in "zyx" if letter in found]
    numbered = [found[name] for name in sorted(found) if name.startswith("axis")]  # As napari's.
    return numbered if len(numbered) > 1 else []
