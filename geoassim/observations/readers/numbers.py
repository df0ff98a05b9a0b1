"""Numbers and positions as people and spreadsheets write them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from geoassim.errors import option
from geoassim.observations.readers.cells import Cells

_MISSING = re.compile(
    r"[-—–.*/?_ ]*|#?n[./]?a\.?|<na>|nan|nat|null|none|nil|missing|mm?|no ?data|not available"
    r"|invalid|vrb|variable|#(div/0|value|num|ref|null)!"
)
_SENTINELS = (-999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -888888)
_AS_ASCII = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_FILL = 9.9e29
_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_HEMISPHERE = re.compile(r"([NSEW]?)\s*(.*?)\s*°?\s*([NSEW]?)", re.IGNORECASE)
_SEXAGESIMAL = re.compile(r"([-+]?)(\d+)\s*[°:]\s*([\d.]+)\s*['′:](?:\s*([\d.]+)\s*(?:\"|″|'')?)?")


def is_missing(text: str) -> bool:
    """Whether a cell's text says that it has no number. A variable wind has no direction."""
    return _MISSING.fullmatch(text.lower()) is not None


def each_distinct(cells: Cells, column: int, read: Callable[[str], Any], dtype: Any) -> np.ndarray:
    """Read a column's cells. A ValueError from `read` says what is wrong with the cell."""
    which, distinct = cells.distinct(column)
    values = np.empty(len(distinct), dtype)
    for number, text in enumerate(distinct):
        try:
            values[number] = read(text)
        except (ValueError, OverflowError) as problem:
            raise cells.error(column, int((which == number).argmax()), str(problem)) from None
    return values[which]


def _grouped(text: str, separator: str) -> bool:
    """Whether the separator could be one of thousands."""
    mark = re.escape(separator)
    return re.fullmatch(rf"[-+−]?[1-9]\d{{0,2}}({mark}\d{{3}})+([^\d{mark}]\d+)?", text) is not None


def decimal_mark(cells: Cells, columns: list[int], positions: list[int]) -> str:
    """The decimal mark that some columns prove, or else the positions; empty if none does."""
    for chosen in (columns, positions):
        texts = {
            text
            for column in chosen
            for text in (["0.5"] if cells.numbers(column) is not None else cells.texts(column))
        }
        for mark, other in (".,", ",."):
            decimals = re.compile(rf"[^{mark}]*[{mark}]\d+[^\d{mark}{other}]*(\d+)?")
            sure = chosen is positions
            if any(decimals.fullmatch(t) and (sure or not _grouped(t, mark)) for t in texts):
                return mark
    return ""


def _number(text: str, mark: str) -> float:
    given, text = text, text.translate(_AS_ASCII)
    if is_missing(text):
        return np.nan
    if not mark and _grouped(text, ","):
        raise ValueError("has a comma that may mark decimals or thousands. Write it with a point.")
    for separator in ("." if mark == "," else ",", " ", "\xa0", "\u202f", "'", "’"):
        if _grouped(text, separator):
            text = text.replace(separator, "")
    if not _PLAIN.fullmatch(text := text.replace(",", ".")):
        raise ValueError(
            f"is not a number. Correct it, or count it as missing with {option('missing', given)}."
        )
    number = float(text)
    return np.nan if number in _SENTINELS or _FILL <= abs(number) < np.inf else number


def read_numbers(cells: Cells, column: int, positions: list[int]) -> np.ndarray:
    """A column as floats, NaN where a value is missing."""
    if (numbers := cells.numbers(column)) is not None:
        if np.fmin.reduce(numbers) > max(_SENTINELS) and np.fmax.reduce(numbers) < _FILL:
            return numbers if numbers.flags.writeable else numbers.copy()
        size = np.abs(numbers)
        is_fill = np.isin(
            numbers.clip(-1e9, 1e9).astype(np.float32), np.array(_SENTINELS, np.float32)
        )
        return np.where(is_fill | ((size >= _FILL) & (size < np.inf)), np.nan, numbers)
    mark = decimal_mark(cells, [column], positions)
    return each_distinct(cells, column, lambda text: _number(text, mark), float)


def is_numeric(cells: Cells, column: int) -> bool:
    """Whether most of a column's values are numbers."""
    if cells.numbers(column) is not None:
        return True
    which, distinct = cells.distinct(column)
    is_known = np.array([not is_missing(text) for text in distinct], bool)
    texts = [distinct[number] for number in which[is_known[which]][:1000]]
    numbers = [re.fullmatch(r"[-+−]?[\d.,\s']+(e[-+]?\d+)?", text.lower()) for text in texts]
    return sum(map(bool, numbers)) > len(texts) / 2


def read_degrees(cells: Cells, column: int, hemispheres: str) -> np.ndarray:
    """Latitudes or longitudes, where `hemispheres` is "NS" or "EW"."""

    def degrees(text: str) -> float:
        match = _HEMISPHERE.fullmatch(text.replace(",", ".").replace("º", "°"))
        if match is None or is_missing(text):
            return _number(text, ".")
        letter = (match[1] + match[3]).upper()
        if parts := _SEXAGESIMAL.fullmatch(match[2]):
            size = int(parts[2]) + float(parts[3]) / 60 + float(parts[4] or 0) / 3600
            number = -size if parts[1] == "-" else size
        else:
            number = _number(match[2] or text, ".")
        if letter and (letter not in list(hemispheres) or number < 0):
            raise ValueError(
                f"must be a signed number, or a positive one with {' or '.join(hemispheres)}."
            )
        return -number if letter == hemispheres[1] else number

    if cells.numbers(column) is not None:
        return read_numbers(cells, column, [])
    return each_distinct(cells, column, degrees, float)
