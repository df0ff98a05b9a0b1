"""Split delimited text into a header and columns of cells."""

import csv
import io
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geoassim.errors import InputError, listing, warn
from geoassim.limits import within_limit
from geoassim.observations.readers.cells import Cells

IsHeader = Callable[[list[str]], bool]
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_LINES_ABOVE_HEADER = 500
_NUMBER_START = re.compile(r"\s*[-+−]?[.,]?\d")
# So much of a long file is read line by line, to learn its form.
_SAMPLE_CHARACTERS = 200_000


class NoHeaderError(InputError):
    """The text holds no table of observations."""


def _reader(lines: list[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(path: object, lines: list[str], is_header: IsHeader) -> tuple[int, str, list[str]]:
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
            raise NoHeaderError(f"{path} is empty.")
        raise NoHeaderError(
            f"Found no header with a latitude and a longitude in {path}, which starts "
            f'{first[:80]!r}. Name them with columns={{"lat": ..., "lon": ...}} (--column '
            "lat=...), "
            "or give a list of stations (stations=, --stations)."
        )
    return min(found)[2:]


def is_data(row: list[str]) -> bool:
    """Whether a row holds numbers, unlike a row of units or of notes."""
    return sum(bool(_NUMBER_START.match(cell)) for cell in row) >= 2


def cells_of(text: str, path: object, is_header: IsHeader, quickly: bool = True) -> Cells:
    """The table under the line that `is_header` accepts. Read `quickly`, it may misnumber lines."""
    end = text.rfind("\n", 0, _SAMPLE_CHARACTERS) + 1
    if quickly and len(text) > 2 * _SAMPLE_CHARACTERS and end:
        # Whatever is in any way irregular is left to the slow reader, which can name it.
        with suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
            return _by_pandas(text, end, *_line_by_line(text[:end], path, is_header))
    return _line_by_line(text, path, is_header)[0]


def _by_pandas(text: str, end: int, sample: Cells, delimiter: str) -> Cells:
    types = {}
    for column, name in enumerate(sample.header):
        texts = sample.texts(column)
        is_label = re.search(
            r"station|site|id\b|name|code|date|time", name.lower()
        ) and not re.search("lat|lon", name.lower())
        is_plain = all(re.fullmatch(r"(-?\d+(\.\d+)?(e[-+]?\d+)?)?", one) for one in texts)
        types[column] = (
            "float64" if is_plain and not is_label and "." in "".join(texts) else "object"
        )
    if delimiter == " " or any(
        "," in one for column in types for one in sample.texts(column) if _NUMBER_START.match(one)
    ):
        types = dict.fromkeys(types, "object")
    start = sum(map(len, text[:end].splitlines(keepends=True)[: sample.lines[0] - 1]))
    data = text[start:].encode()
    empty = {column: [""] for column, kind in types.items() if kind == "float64"}
    options = {
        "keep_default_na": False,
        "na_values": empty,
        "skipinitialspace": True,
        "index_col": False,
    }
    frame = pd.read_csv(
        io.BytesIO(data), sep=delimiter, header=None, names=list(types), dtype=types, **options
    )
    columns = [frame[c].to_numpy() if c in empty else _coded(frame[c].to_numpy()) for c in types]
    cells, quoted = (
        replace(sample, columns=columns, lines=sample.lines[0] + np.arange(len(frame))),
        0,
    )
    for column in types.keys() - empty.keys():
        which, texts = cells.distinct(column)
        is_odd = sample.header[column] in texts or (
            column == 0 and any(t.startswith("#") for t in texts)
        )
        if which.min() < 0 or is_odd:
            raise ValueError
        within_limit(max(map(len, texts)), "characters in a line", sample.path)
        quoted += int(np.bincount(which, minlength=len(texts)) @ np.char.count(texts, delimiter))
    has_blank_rows = f"\n{delimiter * (len(types) - 1)}\n" in text
    if data.count(delimiter.encode()) - quoted != len(frame) * (len(types) - 1) or has_blank_rows:
        raise ValueError
    return cells


def _line_by_line(text: str, path: object, is_header: IsHeader) -> tuple[Cells, str]:
    lines = io.StringIO(text).readlines()
    within_limit(max(map(len, lines), default=0), "characters in a line", path)
    rows, numbers, notes = [], [], []
    try:
        start, delimiter, header = _find_header(path, lines, is_header)
        while not header[-1]:
            header.pop()
        within_limit(len(header), "columns", path)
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
    columns: list[Any] = [_coded(np.array(one, object)) for one in zip(*rows, strict=True)]
    form = "Format", f"text with {_DELIMITERS[delimiter]}, the header on line {start + 1}"
    return Cells(path, header, units, columns, np.array(numbers), [form]), delimiter


def _coded(texts: np.ndarray) -> pd.Categorical:
    return pd.Categorical.from_codes(*pd.factorize(texts), validate=False)
