"""A table of numbers as text, as people and spreadsheets save it."""

from __future__ import annotations

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from ..errors import FileError, InputError
from . import memory, numerals
from .numerals import is_number

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: From a hash to the end of the line, unless it is a spreadsheet's error, such as #DIV/0!.
COMMENT = re.compile(r"(?<!#)#(?!N/A|NV\b|##+[,;\t]|[A-Z/0]+[!?]).*")
#: A minus sign and spaces as word processors type them, brackets, and the DOS end of file.
TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f[]{}\x1a\ufeff", "--        ")
#: What a list of pixels may call its columns, and the axis that each stands for.
COORDINATES = {"x": -1, "col": -1, "column": -1, "j": -1, "y": -2, "row": -2, "i": -2, "z": -3}
COORDINATES |= {"dx": -1, "dy": -2, "dz": -3}
TOTAL = re.compile(r"(grand )?(totals?|sum(me)?|mean|average)\W*", re.IGNORECASE)

#: Enough for 1300 × 1300 numbers with all their digits.
MAX_BYTES = 45_000_000
#: So many characters of the numbers show what separates them.
SAMPLE = 100_000
#: The memory that a cell and a line take while they are read.
CELL_BYTES, LINE_BYTES = 150, 400
#: A list's array may have this many entries for each of its rows: most of a PSF may be 0.
MAX_SPARSENESS = 1000
#: So many rows that each have a place of their own on a grid are a list, though some places lack.
MIN_LIST = 12
VALUE = re.compile(r"val|int|weight|psf|count|flux|signal|gr[ae]y|amp", re.IGNORECASE)

Row = tuple[int, list[str]]


def is_text(path: Path) -> bool:
    """Say whether a file starts as text does, whatever its name."""
    with path.open("rb") as file:
        text = decoded(file.read(4096), "ignore")
    return not re.search(r"[\0-\x08\x0e-\x19]", text)


def content(path: Path) -> str:
    """Return the text of a table, if the memory allows it to be cut into cells."""
    memory.require(path, 6 * path.stat().st_size, "reading", "save it as .npy")
    text = decoded(path.read_bytes(), "replace").translate(TYPOGRAPHY)
    cells = sum(map(text.count, ",;|\t\n")) + sum(text.count(f"{digit} ") for digit in range(10))
    size = 4 * len(text) + CELL_BYTES * cells + LINE_BYTES * text.count("\n")
    memory.require(path, size, "reading", "save it as .npy")
    return text


def read_table(path: Path) -> np.ndarray:
    """Return the numbers in `path` as an array, without comments, titles and labels."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise FileError(
            path,
            f"has {size / 1e6:.0f} MB of text, over the limit of {MAX_BYTES / 1e6:.0f} MB for a "
            "PSF; crop it, or save it as .npy",
        )
    rows, header = _rows(text := content(path))
    if rows and not header:  # NumPy saves a heading as a comment.
        comments = (
            line.replace(",", " ").split() for line in re.findall("(?m)^#(.*)", text[:SAMPLE])
        )
        header = next(
            (c for c in comments if len(c) == len(rows[0][1]) and _is_of_a_list(c)),
            [],
        )
    if not rows:
        raise FileError(path, "holds no numbers; write one row of the PSF on each line")
    labelled = _has_labels(rows, header) and not (_is_of_a_list(header) and _axis(header[0]))
    if labelled:
        header = header[1:] if len(header) >= len(rows[0][1]) else header
        rows = [(n, cells[1:]) for n, cells in rows]
    for n, cells in rows:
        if bad := numerals.others(cells):
            found = f"{bad[0]!r}, which is not a number" if bad[0] else "an empty cell"
            raise FileError(path, f"line {n} has {found}; correct or remove it")
        if len(cells) != len(rows[0][1]):
            raise FileError(
                path,
                f"line {n} has {len(cells)} numbers but line {rows[0][0]} has {len(rows[0][1])}; "
                "give every row the same length",
            )
    try:
        table = numerals.values([cell for _, row in rows for cell in row]).reshape(len(rows), -1)
    except InputError as error:
        raise FileError(path, str(error)) from None
    if header and TOTAL.fullmatch(header[-1]):
        table = table[:, :-1]
    listed = _from_list(path, table, header)
    return _in_planes(table, [n for n, _ in rows]) if listed is None else listed


def _rows(text: str) -> tuple[list[Row], list[str]]:
    """Return the rows of the table with the numbers of their lines, and the cells above them."""
    lines = [
        (n, (COMMENT.sub("", line) if "#" in line else line).strip(" "))
        for n, line in enumerate(text.splitlines(), 1)
    ]
    lines = [(n, x) for n, x in lines if x.strip(",;|\t \"'-:=") and not x.startswith(("%", "//"))]
    plain = [x for _, x in lines if not re.search("[a-cf-zA-CF-Z]", x)]
    delimiter = delimiter_of(plain or [x for _, x in lines[len(lines) // 2 :]])
    rows, header = [(n, cells_of(line, delimiter)) for n, line in lines], list[str]()
    while rows and not any(cells[0] for _, cells in rows if any(map(is_number, cells))):
        if not any(is_number(cell) for _, cells in rows for cell in cells):
            return [], []
        rows = [(n, cells[not cells[0] :] or [""]) for n, cells in rows]  # A blank first column.
    while rows and (
        _is_words(rows[-1][1], len(rows[len(rows) // 2][1])) or TOTAL.fullmatch(rows[-1][1][0])
    ):
        del rows[-1]
    while rows and (_is_words(rows[0][1], len(rows[-1][1])) or _counts_columns(rows)):
        header = rows.pop(0)[1]
    return [row for row in rows if row[1] != header], header


def decoded(data: bytes, errors: str) -> str:
    """Return the text of `data`, in the encoding that it seems to have."""
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors)
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", errors)
    try:
        return data.decode()
    except UnicodeDecodeError:  # Digits are the same in every code page.
        return data.decode("cp1252", "replace")


def delimiter_of(lines: list[str]) -> str | None:
    """Return what separates the numbers on `lines`; None stands for spaces and tabs."""
    text = re.sub(r'"[^"\n]*"', "0", "\n".join(line.rstrip(";") for line in lines)[:SAMPLE])
    for delimiter in ";|\t":
        if delimiter in text and not (delimiter == "\t" and re.search(r",\s|[\d.] +[-\d.]", text)):
            return delimiter
    # A comma between spaced numbers is a decimal one, unless a space follows it.
    spaced = re.search(r"[\d%] +[-+\d]", text) and not re.search(r",\s", text)
    spaced = spaced and not re.search(r",\S*,|\.\d*,", text)
    return "," if "," in text and not spaced else None


def cells_of(line: str, delimiter: str | None) -> list[str]:
    """Return the cells of `line`, with no quotes, and no empty ones at its end."""
    line = line.rstrip(";") if delimiter else line.replace("\t", " ").strip(" ;")
    cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True))
    if not numerals.are_plain(cells):
        cells = [cell.strip().removeprefix("=").strip("\"'").strip() for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells or [""]


def _is_words(cells: list[str], width: int) -> bool:
    """Say whether a line is a title or a note, though it may have a number in it."""
    words = [c for c in cells if re.fullmatch(r"[^\W\d]{2,}.*", c) and not is_number(c)]
    return not any(map(is_number, cells)) or len(words) > 1 or (bool(words) and len(cells) != width)


def _counts(cells: list[str], least: int) -> bool:
    """Say whether there are `least` cells or more, and they count up: from 0 or 1, or through 0."""
    if len(cells) < least or not all(re.fullmatch(r"-?\d+([.,]0*)?", cell) for cell in cells):
        return False
    first, *rest = (int(re.split("[.,]", cell)[0]) for cell in cells)
    return first <= 1 and rest == list(range(first + 1, first + len(cells)))


def _are_indices(edge: list[str], rest: list[list[str]]) -> bool:
    """Say whether an `edge` of the table that counts up numbers the `rest`, or is part of the PSF.

    A PSF in whole counts can have such an edge. But it does not peak there, it does not have
    fractions elsewhere, and it is rarely square, or odd, only once that edge is taken off.
    """
    cells = [cell for line in rest for cell in line]
    whole = [int(cell) for cell in cells if re.fullmatch(r"-?\d+", cell)]
    if len(whole) == len(cells):
        if max(whole) <= int(re.split("[.,]", edge[-1])[0]):
            return True
    elif all(re.fullmatch(r"-?\d+", cell) for cell in edge):
        return True
    depth = len(cells) // len(edge)
    return depth == len(edge) or (depth % 2 == 1 and depth + 1 != len(edge))


def _counts_columns(rows: list[Row]) -> bool:
    (_, cells), width = rows[0], len(rows[-1][1])
    if len(rows) < 3:
        return False
    if not is_number(cells[0]):  # The corner above the labels.
        return _counts(cells[1:], 2)
    if len(cells) < width or len(rows) == width + 1:
        return _counts(cells, 3)
    if not _counts(cells, 4):
        return False
    numbered_rows = _counts([row[0] for _, row in rows[1:]], 3)
    return numbered_rows or _are_indices(cells, [row for _, row in rows[1:]])


def _has_labels(rows: list[Row], header: list[str]) -> bool:
    """Say whether the first column names or numbers the rows."""
    first, width = [cells[0] for _, cells in rows], len(rows[0][1])
    if width < 2 or len(rows) < 2:
        return False
    if not any(map(is_number, first)):
        return True
    if width == len(rows) + 1 or (header and (not header[0] or len(header) < width)):
        return _counts(first, 3)
    return _counts(first, 4) and _are_indices(first, [cells[1:] for _, cells in rows])


def _axis(name: str) -> int:
    return COORDINATES.get(re.split(r"[\W_]", name.lower())[0], 0)


def _is_of_a_list(header: list[str]) -> bool:
    return {-1, -2} <= set(map(_axis, header))


def _on_grid(coordinates: np.ndarray) -> np.ndarray | None:
    """Return the indices of `coordinates`, if they are distinct points of a regular grid."""
    steps = [np.diff(np.unique(column)).min(initial=np.inf) for column in coordinates.T]
    places = (coordinates - coordinates.min(axis=0)) / steps
    regular = abs(places - places.round()).max() < 0.02
    return (
        places.round()
        if regular and len(np.unique(places.round(), axis=0)) == len(places)
        else None
    )


def _spread(indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    array = np.zeros(indices.max(axis=0).astype(int) + 1)
    array[*indices.T.astype(int)] = values
    return array


def _from_list(path: Path, table: np.ndarray, header: list[str]) -> np.ndarray | None:
    """Return the array that a list of coordinates and values stands for, if `table` is one."""
    width = table.shape[1]
    names = [name.lower() for name in header[:width]]
    # Beside x and y, I is the intensity.
    axes = [0 if name == "i" and "y" in names else _axis(name) for name in names]
    if {-1, -2} <= set(axes) and width > 2 and len(table) >= 4:
        return _from_named_list(path, table, header[:width], axes)
    if width == 2 and any(axes) and any(map(VALUE.search, names)):
        return _from_named_list(path, table, names, axes)
    for value in reversed(range(width)) if width in (3, 4) else ():
        indices = _on_grid(np.delete(table, value, axis=1))
        if indices is None or indices.max(axis=0).min() < 1:
            continue
        size = (indices.max(axis=0) + 1).prod()
        if size == len(table) or (size < 2 * len(table) and len(table) >= MIN_LIST):
            if np.array_equal(array := _spread(indices, table[:, value]), array.T):
                return array
            raise FileError(
                path,
                "lists coordinates and values; say which is which, in a first line such as "
                "X,Y,value",
            )
    return None


def _from_named_list(
    path: Path, table: np.ndarray, header: list[str], axes: list[int]
) -> np.ndarray:
    """Read a list by its headings, in any order. Of X, Y and Z alone, Z is the value."""
    columns = [axes.index(axis) for axis in (-3, -2, -1) if axis in axes][1 - table.shape[1] :]
    others = [n for n in range(table.shape[1]) if n not in columns]
    values = [n for n in others if len(others) == 1 or VALUE.search("".join(header[n : n + 1]))]
    if len(values) != 1:
        raise FileError(path, "has several columns beside its coordinates; call one of them value")
    if (indices := _on_grid(table[:, columns])) is None:
        raise FileError(path, "lists a place twice, or one off the grid of the others; correct it")
    if (shape := indices.max(axis=0) + 1).prod() > MAX_SPARSENESS * len(table):
        raise FileError(
            path,
            f"spreads its {len(table)} rows over {' x '.join(f'{n:.0f}' for n in shape)} pixels; "
            "look for a stray coordinate",
        )
    return _spread(indices, table[:, values[0]])


def _in_planes(table: np.ndarray, lines: list[int]) -> np.ndarray:
    """Return `table` as a volume if blank lines or comments part it into like planes."""
    planes = np.split(table, np.flatnonzero(np.diff(lines) > min(np.diff(lines), default=1)) + 1)
    like = len(planes) > 2 and {len(plane) for plane in planes} == {table.shape[1]} != {1}
    return np.stack(planes) if like else table
