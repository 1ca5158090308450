"""A table of numbers as text, as people and spreadsheets save it."""

from __future__ import annotations

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from .picture import FileError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eEdD][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
#: From a hash to the end of the line, unless it is a spreadsheet's error, such as #DIV/0!.
COMMENT = re.compile(r"(?<!#)#(?!N/A|NV\b|##+[,;\t]|[A-Z/0]+[!?]).*")
#: A minus sign and spaces as word processors type them, brackets, and the DOS end of file.
TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f[]\x1a\ufeff", "--      ")


def read_table(path: Path) -> np.ndarray:
    """Return the numbers in `path` as a matrix, skipping comments and titles."""
    text = _decoded(path.read_bytes()).translate(TYPOGRAPHY)
    lines = [(n, COMMENT.sub("", line).strip()) for n, line in enumerate(text.splitlines(), 1)]
    lines = [
        (n, line)
        for n, line in lines
        if line.strip(",;|\t \"'") and not line.startswith(("%", "//"))
    ]
    delimiter = _delimiter([line for _, line in lines if not re.search("[a-cf-zA-CF-Z]", line)])
    rows = [(n, _cells(line, delimiter)) for n, line in lines]
    while (rows and not any(map(NUMBER.fullmatch, rows[0][1]))) or (rows and _is_title(rows)):
        del rows[0]
    if not rows:
        raise FileError(path, "holds no numbers; write one row of the PSF on each line")
    for n, cells in rows:
        if bad := [cell for cell in cells if not NUMBER.fullmatch(cell)]:
            raise FileError(
                path, f"line {n} has {bad[0]!r}, which is not a number; correct or remove it"
            )
        if len(cells) != len(rows[0][1]):
            raise FileError(
                path,
                f"line {n} has {len(cells)} numbers but line {rows[0][0]} has {len(rows[0][1])}; "
                "give every row the same length",
            )
    cells = [cell for _, row in rows for cell in row]
    if any("." in cell for cell in cells) and (odd := [cell for cell in cells if "," in cell]):
        raise FileError(
            path, f"has decimal points, and a comma in {odd[0]!r}; remove thousands separators"
        )
    table = np.array([float(cell.lower().replace(",", ".").replace("d", "e")) for cell in cells])
    table = table.reshape(len(rows), -1)
    if (
        min(table.shape) > 2
        and any((table[0] == np.arange(i, i + table.shape[1])).all() for i in (0, 1))
        and table.shape[0] == table.shape[1] + 1
    ):
        raise FileError(
            path, f"line {rows[0][0]} looks like column numbers; save the PSF without a header"
        )
    return table


def _decoded(data: bytes) -> str:
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be")
    try:
        return data.decode()
    except UnicodeDecodeError:  # Digits are the same in every code page.
        return data.decode("cp1252", "replace")


def _delimiter(lines: list[str]) -> str | None:
    """Return what separates the numbers on `lines`; None stands for spaces and tabs."""
    text = "\n".join(line.rstrip(";") for line in lines)
    for delimiter in ";|\t":
        if delimiter in text and not (delimiter == "\t" and re.search(r",\s|[\d.] +[-\d.]", text)):
            return delimiter
    # A comma between spaced numbers is a decimal one, unless a space follows it.
    spaced = re.search(r"[\d\"] +[-+\d\"]", text) and not re.search(r",\s", text)
    return "," if "," in text and not spaced else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line.rstrip(";")
    cells = (
        line.split()
        if delimiter is None
        else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    )
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_title(rows: list[tuple[int, list[str]]]) -> bool:
    """Say whether the first row, though it has a number in it, is words above the table."""
    words = [
        cell
        for cell in rows[0][1]
        if re.fullmatch(r"[^\W\d]{2,}\W*", cell) and not NUMBER.fullmatch(cell)
    ]
    return bool(words) and len(rows) > 1 and (len(words) > 1 or len(rows[0][1]) != len(rows[-1][1]))
