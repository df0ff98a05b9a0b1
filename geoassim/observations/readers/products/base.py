"""The description of a product: what its files mean, beyond what their headers say."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import Cells

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Product:
    """Columns are given as patterns for the words of their headers; see `columns.words`.

    Attributes
    ----------
    marks, fewest_marks
        A table is this product's if it has so many of these columns, since users drop some.
    shows
        Or else if its cells pass this test.
    opening, as_table
        Or else if its text starts so. `as_table` then makes delimited text with a header of it.
    reshape
        Rearranges the cells so that each row and column holds one thing.
    roles
        The column for a role, or nothing for a role that no column has.
    day_first, timezone, times
        How dates are written, their zone if they name none, and what they stand for.
    measured
        The columns that hold quantities, if others hold numbers too.
    units, missing
        By column: the units, and the codes of a missing value.
    numbers
        Words that stand for numbers.
    names
        The quantities that codes in the column of quantities stand for.
    flag
        A column, and whether a text in it means that the row is valid.
    monitor, preference
        Rows of one station, time, quantity and `monitor` are one measurement, of which those with
        the highest preference are kept.
    not_to_mix
        A column whose values make different things of one quantity.
    variable_wind
        The direction that stands for a variable one, unless the air is calm.
    declares_codes
        Whether its files say which values are missing, so that none need be guessed.
    directions_come_from
        Whether a direction is where the wind comes from even if it is named as where it goes.
    """

    name: str
    marks: tuple[str, ...] = ()
    fewest_marks: int = 3
    shows: Callable[[Cells], bool] | None = None
    opening: bytes | None = None
    as_table: Callable[[bytes, object], bytes] | None = None
    reshape: Callable[[Cells], Cells] | None = None
    roles: Mapping[str, str] = field(default_factory=dict)
    day_first: bool | None = None
    timezone: str | None = None
    times: str = ""
    measured: str = ".*"
    units: Mapping[str, str] = field(default_factory=dict)
    missing: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    numbers: Mapping[str, float] = field(default_factory=dict)
    names: Mapping[str, str] = field(default_factory=dict)
    flag: tuple[str, Callable[[str], object]] | None = None
    monitor: str = "(?!)"
    preference: Callable[[Cells], np.ndarray] | None = None
    not_to_mix: str = "(?!)"
    variable_wind: float | None = None
    declares_codes: bool = False
    directions_come_from: bool = False

    def has_header(self, header: list[str]) -> bool:
        if len(header) < self.fewest_marks:
            return False
        return sum(bool(headers.matching(header, mark)) for mark in self.marks) >= self.fewest_marks

    def columns_in(self, header: list[str]) -> dict[str, str]:
        """The roles as a user would give them, less those whose column is absent."""
        found = {role: headers.matching(header, pattern) for role, pattern in self.roles.items()}
        return {
            role: header[found[role][0]] if pattern else ""
            for role, pattern in self.roles.items()
            if found[role] or not pattern
        }


def for_column(by_pattern: Mapping[str, T], header: str, default: T) -> T:
    name = headers.name_words(header)
    return next(
        (one for pattern, one in by_pattern.items() if re.fullmatch(pattern, name)), default
    )


def text_in(cells: Cells, pattern: str) -> np.ndarray:
    """The first column that matches, or empty texts."""
    found = headers.matching(cells.header, pattern)
    return cells.text(found[0]) if found else np.full(len(cells), "")


def last_row(cells: Cells) -> np.ndarray:
    """The preference for what was written last, as a correction is."""
    return np.arange(len(cells))
