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

from geoassim.errors import InputError, listing, warn
from geoassim.limits import require_table, within_limit
from geoassim.observations.readers.cells import Cells, coded
from geoassim.units import are_known

IsHeader = Callable[[list[str]], bool]
_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_LINES_ABOVE_HEADER = 500
_NUMBER_START = re.compile(r"\s*[-+−]?[.,]?\d")
# So much of a long file is read line by line, to learn its form.
_SAMPLE_BYTES = 20_000


class NoHeaderError(InputError):
    """The text holds no table of observations."""


def _reader(lines: list[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_header(path: object, lines: list[str], is_header: IsHeader) -> tuple[int, str, list[str]]:
    """The line that names the columns: the best fit to the lines below, as a title may mimic it."""
    found: list[tuple[int, bool, int, int, str, list[str]]] = []
    for number, line in enumerate(lines[:_LINES_ABOVE_HEADER]):
        for delimiter in _DELIMITERS if re.search(r"[^\W\d]", line) else "":
            cells: list[str] = next(
                _reader([re.sub(r"^[#% ]+(data_fields: *)?", "", line)], delimiter), []
            )
            if is_header(cells := [cell.strip() for cell in cells]):
                below = [row for row in _reader(lines[number + 1 : number + 6], delimiter) if row]
                fits = sum(len(row) == len(cells) and is_data(row) for row in below[:2])
                # Of two delimiters that fit, the rarer stands inside a name or a number.
                width = len(cells) * (delimiter != " ")
                found.append((-fits, line.startswith("#"), number, -width, delimiter, cells))
        if found and min(found)[0] == -2:
            break
    if not found:
        first = next((line.strip() for line in lines if line.strip()), None)
        if first is None:
            raise NoHeaderError(f"{path} is empty.")
        raise NoHeaderError(
            f"Found no header with a latitude and a longitude in {path}, which starts "
            f"{first[:80]!r}. It takes a table with a line of names, and then a row for each entry."
        )
    _, _, number, _, delimiter, cells = min(found)
    return number, delimiter, cells


def is_data(row: list[str]) -> bool:
    """Whether a row holds numbers, unlike a row of units or of notes."""
    return sum(bool(_NUMBER_START.match(cell)) for cell in row) >= 2


def cells_of(data: bytes, path: object, is_header: IsHeader) -> Cells:
    """The table in UTF-8 text."""
    end = data.rfind(b"\n", 0, _SAMPLE_BYTES) + 1
    if len(data) > 4 * _SAMPLE_BYTES and end:
        # Whatever is in any way irregular is left to the slow reader, which can name it.
        with suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
            return _by_arrow(data, *_line_by_line(data[:end], path, is_header))
    return _line_by_line(data, path, is_header)[0]


def _by_arrow(data: bytes, sample: Cells, delimiter: str) -> Cells:
    import pyarrow as arrow
    import pyarrow.csv

    names = list(map(str, range(len(sample.header))))
    label = arrow.dictionary(arrow.int32(), arrow.string())
    # Beside decimal commas, 1.234 would be a thousand and more.
    some = (text for at in range(len(names)) for text in sample.texts(at)[:50])
    has_commas = any(re.match(r"-?\d+,\d", text) for text in some)
    types = {
        name: arrow.float64() if not has_commas and _is_plain_numbers(sample, int(name)) else label
        for name in names
    }
    start = sum(map(len, data[:_SAMPLE_BYTES].splitlines(keepends=True)[: sample.lines[0] - 1]))
    table = pyarrow.csv.read_csv(
        arrow.BufferReader(arrow.py_buffer(data)[start:]),
        pyarrow.csv.ReadOptions(column_names=names, block_size=2**22),
        pyarrow.csv.ParseOptions(delimiter=delimiter),
        pyarrow.csv.ConvertOptions(column_types=types, null_values=["", "NA", "N/A", "null"]),
    )
    columns: list[Any] = [
        column.to_pandas().array if column.type == label else column.to_numpy()
        for column in table.columns
    ]
    cells = replace(
        sample, columns=columns, lines=sample.lines[0] + _filled(data, start, len(table))
    )
    if len(cells) != len(table):
        raise ValueError("a cell of several lines")
    is_blank = np.ones(len(table), bool)
    for column, name in enumerate(sample.header):
        if (numbers := cells.numbers(column)) is not None:
            is_blank &= np.isnan(numbers)
            continue
        which, texts = cells.distinct(column)
        is_blank &= np.equal(texts, "")[which] if "" in texts else False
        within_limit(max(map(len, texts)), "characters in a line", sample.path)
        if (
            name in texts
            or (not column and "End" in texts)
            or any(text.startswith(('"', "#")[: 2 - bool(column)]) for text in texts)
        ):
            raise ValueError("a repeated header, a comment, or a quote after a space")
    if is_blank.any() or delimiter == " ":
        raise ValueError("a row of empty cells, or columns that are lined up")
    return cells


def _filled(data: bytes, start: int, rows: int) -> np.ndarray:
    """The numbers of the lines that are not empty, counted from a byte on."""
    if data.count(b"\n", start) + (not data.endswith(b"\n")) == rows:
        return np.arange(rows)
    ends = np.flatnonzero(np.frombuffer(data, np.uint8, offset=start) == ord("\n"))
    return np.flatnonzero(np.diff(ends, prepend=-1, append=len(data) - start) > 2)


def _is_plain_numbers(sample: Cells, column: int) -> bool:
    name, texts = sample.header[column].lower(), sample.texts(column)
    if re.search(r"station|site|id\b|name|code|date|time", name) and not re.search("lat|lon", name):
        return False
    is_plain = all(re.fullmatch(r"(-?\d+(\.\d+)?(e[-+]?\d+)?|NA)?", text) for text in texts)
    return is_plain and "." in "".join(texts)


def _line_by_line(data: bytes, path: object, is_header: IsHeader) -> tuple[Cells, str]:
    lines = io.StringIO(data.decode(), newline=None).readlines()
    within_limit(max(map(len, lines), default=0), "characters in a line", path)
    rows, numbers, notes = [], [], []
    try:
        start, delimiter, header = _find_header(path, lines, is_header)
        while not header[-1]:
            header.pop()
        within_limit(len(header), "columns", path)
        require_table(len(lines), len(header), path, len(data), as_strings=True)
        reader = _reader(lines[start + 1 :], delimiter)
        for raw in reader:
            row, number = [cell.strip() for cell in raw], start + 1 + reader.line_num
            is_comment = bool(row) and row[0].startswith("#")
            if is_comment and number == start + 2 and _is_units(row, len(header)):
                row[0], is_comment = row[0].lstrip("# "), False
            if delimiter == " " and number == start + 2 and _is_units(row, len(row)):
                row = _lined_up(lines[start], lines[start + 1], row, len(header))
            if (
                not any(row)
                or row[: len(header)] == header
                or "".join(row) == "End"
                or (is_comment and not is_data(row))
            ):
                continue
            if is_comment or (len(row) == 1 and lines[number - 1].endswith("\n")):
                notes.append(number)
                continue
            # Words after a row of numbers are a remark, and cannot have shifted its cells.
            has_remark = delimiter == " " and _is_remarked(row, len(header))
            if len(row) < len(header) or (any(row[len(header) :]) and not has_remark):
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
    units = [""] * len(header)
    if (
        rows
        and not is_data(rows[0])
        and not any(re.match(r"[-+NSEW]?\d+[-/.,]?\d|[02-9]$", c) for c in rows[0])
    ):
        units, numbers = rows.pop(0), numbers[1:]
    if not rows:
        raise InputError(f"{path} has a header but no rows.")
    if notes:
        warn(f"{path}: line {listing(notes)} is taken for a note, and skipped.")
    columns: list[Any] = [coded(list(one)) for one in zip(*rows, strict=True)]
    form = "Format", f"text with {_DELIMITERS[delimiter]}, the header on line {start + 1}"
    above: list[list[str]] = [next(_reader([line], delimiter), []) for line in lines[:start]]
    preamble = [[cell.strip() for cell in row] for row in above if any(row)]
    return Cells(path, header, units, columns, np.array(numbers), [form], preamble), delimiter


def _lined_up(header: str, line: str, row: list[str], width: int) -> list[str]:
    """A row of units that leaves some columns blank, each under the name that it is nearest to."""
    names, own = (
        [(m.start() + m.end()) / 2 for m in re.finditer(r"\S+", t)] for t in (header, line)
    )
    if not len(row) == len(own) < len(names) == width:
        return row
    under = dict(zip(np.abs(np.subtract.outer(own, names)).argmin(axis=1), row, strict=True))
    return [under.get(at, "") for at in range(width)] if len(under) == len(row) else row


def _is_remarked(row: list[str], width: int) -> bool:
    has_letters = [cell[:1].isalpha() for cell in row]
    return not any(has_letters[:width]) and all(has_letters[width:])


def _is_units(row: list[str], width: int) -> bool:
    """Whether a comment below the header is a row of units."""
    return len(row) == width and not is_data(row) and sum(map(are_known, row)) >= max(width / 4, 2)
