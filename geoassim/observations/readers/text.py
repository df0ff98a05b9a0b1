"""Split a delimited text file into a header and columns of cells."""

import codecs
import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from geoassim.errors import InputError, listing, warn

_DELIMITERS = ",;\t| "
_LINES_ABOVE_HEADER = 500
_NUMBER_START = re.compile(r"\s*[-+−]?[.,]?\d")
_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "a netCDF file",
    b"CDF\x01": "a netCDF file",
    b"CDF\x02": "a netCDF file",
    b"GRIB": "a GRIB file",
    b"%PDF": "a PDF document",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True, eq=False)
class Cells:
    """The text of a table. `units` is its row of units, or empty strings."""

    path: Path
    header: list[str]
    units: list[str]
    rows: np.ndarray  # (row, column)
    lines: np.ndarray

    def error(self, column: int, row: int, problem: str) -> InputError:
        cell = self.rows[row, column][:60]
        return InputError(
            f"{self.path}, line {self.lines[row]}: {cell!r} in the column "
            f"{self.header[column]!r} {problem}"
        )


def _decoded(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{path} is {kind}. Observations are read from CSV text.")
    encodings = [name for mark, name in _MARKS.items() if data.startswith(mark)][:1]
    if not encodings and data[:200].count(0) > len(data[:200]) / 3:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").rstrip("\x1a")
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252, or it is cut off.")


def _reader(lines: list[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(
    path: Path, lines: list[str], is_header: Callable[[list[str]], bool]
) -> tuple[int, str, list[str]]:
    """The line that names the columns: the best fit to the lines below, as a title may mimic it."""
    found = []
    for number, line in enumerate(lines[:_LINES_ABOVE_HEADER]):
        for delimiter in _DELIMITERS if re.search(r"[^\W\d]", line) else "":
            cells: list[str] = next(_reader([line.lstrip("#% ")], delimiter), [])
            if is_header(cells := [cell.strip() for cell in cells]):
                below = [row for row in _reader(lines[number + 1 : number + 6], delimiter) if row]
                fits = sum(len(row) == len(cells) and is_data(row) for row in below[:2])
                found.append((-fits, line.startswith("#"), number, delimiter, cells))
                break
        if found and found[-1][0] == -2:
            break
    if not found:
        first = next((line.strip() for line in lines if line.strip()), None)
        if first is None:
            raise InputError(f"{path} is empty.")
        raise InputError(
            f"Found no header with a latitude and a longitude in {path}, which starts "
            f'{first[:80]!r}. Name them with columns={{"lat": ..., "lon": ...}} (--column lat=...).'
        )
    return min(found)[2:]


def is_data(row: list[str]) -> bool:
    """Whether a row holds numbers, unlike a row of units or of notes."""
    return sum(bool(_NUMBER_START.match(cell)) for cell in row) >= 2


def read_cells(path: Path, is_header: Callable[[list[str]], bool]) -> Cells:
    """Read the table under the first line that `is_header` accepts."""
    lines = io.StringIO(_decoded(path), newline=None).readlines()
    rows, numbers, notes = [], [], []
    try:
        start, delimiter, header = _find_header(path, lines, is_header)
        while not header[-1]:
            header.pop()
        reader = _reader(lines[start + 1 :], delimiter)
        for raw in reader:
            row, number = [cell.strip() for cell in raw], start + 1 + reader.line_num
            is_comment = bool(row) and row[0].startswith("#")
            if not any(row) or row[: len(header)] == header or (is_comment and not is_data(row)):
                continue
            if is_comment or (len(row) == 1 and lines[number - 1].endswith("\n")):
                notes.append(number)
                continue
            if len(row) < len(header) or any(row[len(header) :]):
                cause = (
                    "Is the file cut off?" if number == len(lines) else "Is a cell's text unquoted?"
                )
                raise InputError(
                    f"{path}, line {number} has {len(row)} cells where the header has "
                    f"{len(header)}. {cause}"
                )
            rows.append(row[: len(header)])
            numbers.append(number)
    except csv.Error as error:
        raise InputError(f"{path} is not a well-formed table: {error}.") from error
    if notes:
        warn(f"{path}: line {listing(notes)} is taken for a note, and skipped.")
    units = [""] * len(header)
    if (
        rows
        and not is_data(rows[0])
        and not any(re.match(r"[-+]?\d+[-/.,]?\d", c) for c in rows[0])
    ):
        units, numbers = rows.pop(0), numbers[1:]
    if not rows:
        raise InputError(f"{path} has a header but no rows.")
    return Cells(path, header, units, np.array(rows, dtype=object), np.array(numbers))
