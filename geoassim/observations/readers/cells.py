"""A table as it was written: a header, and columns of text or of numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from geoassim.errors import InputError
from geoassim.limits import within_limit
from geoassim.notes import Notes

Columns = dict[str, np.ndarray]  # the arguments of `make_observations`, one value a row
Column = Any  # a pandas Categorical of texts, or an array of numbers


class CellError(InputError):
    """One cell cannot be read."""


@dataclass(frozen=True, eq=False)
class Cells:
    """`units` is the row of units, or empty strings. `lines` numbers the rows for messages.

    `preamble` has the cells of the lines above the header. `senses` has what a file's attributes
    say of a column of directions; see `directions.py`. `ruled_out` gives the `lines` that the
    file's flags reject in a column, and notes why.
    """

    path: object
    header: list[str]
    units: list[str]
    columns: list[Column]
    lines: np.ndarray
    notes: Notes = field(default_factory=list)
    preamble: list[list[str]] = field(default_factory=list)
    senses: Mapping[str, str] = field(default_factory=dict)
    ruled_out: Callable[[str, Notes], np.ndarray] | None = None

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, path: object, units: list[str] | None = None) -> "Cells":
        within_limit(frame.shape[1], "columns", path)
        header = [str(name).strip() for name in frame.columns]
        columns = [column_of(series) for _, series in frame.items()]
        return cls(path, header, units or [""] * len(header), columns, np.arange(len(frame)))

    def __len__(self) -> int:
        return len(self.lines)

    def numbers(self, column: int) -> np.ndarray | None:
        """The column, if it is already numbers."""
        values = self.columns[column]
        return values if isinstance(values, np.ndarray) else None

    def distinct(self, column: int) -> tuple[np.ndarray, list[str]]:
        """Which of the column's distinct texts each row has, and those texts."""
        values = self.columns[column]
        if not isinstance(values, np.ndarray):
            return values.codes, [text.strip() for text in values.categories.tolist()]
        which, numbers = pd.factorize(values, use_na_sentinel=False)
        return which, ["" if n != n else repr(n).removesuffix(".0") for n in numbers.tolist()]

    def texts(self, column: int) -> list[str]:
        return self.distinct(column)[1]

    def text(self, column: int) -> np.ndarray:
        which, texts = self.distinct(column)
        return np.array(texts, dtype=str)[which]

    def where(self, column: int, test: Callable[[str], object]) -> np.ndarray:
        """Whether each row's text passes a test."""
        which, texts = self.distinct(column)
        return np.array([bool(test(text)) for text in texts], bool)[which]

    def take(self, rows: np.ndarray) -> "Cells":
        columns = [
            c[rows] if isinstance(c, np.ndarray) else c[rows].remove_unused_categories()
            for c in self.columns
        ]
        return replace(self, columns=columns, lines=self.lines[rows])

    def rewritten(self, column: int, rewrite: Callable[[str], str]) -> Column:
        """A column with each distinct text changed."""
        which, texts = self.distinct(column)
        codes, distinct = pd.factorize(np.array(list(map(rewrite, texts)), object))
        return pd.Categorical.from_codes(codes[which], distinct)

    def end_to_end(self, columns: list[int]) -> Column:
        """Several columns as one."""
        numbers = [own for at in columns if (own := self.numbers(at)) is not None]
        if len(numbers) == len(columns):
            return np.concatenate(numbers)
        return coded(np.concatenate([self.text(at) for at in columns]))

    def with_column(self, column: int, values: Column) -> "Cells":
        return replace(self, columns=[*self.columns[:column], values, *self.columns[column + 1 :]])

    def joined(self, more: Mapping[str, Column], without: tuple[int, ...] = ()) -> "Cells":
        """With further columns, and without some."""
        kept = [at for at in range(len(self.header)) if at not in without]
        return replace(
            self,
            header=[*(self.header[at] for at in kept), *more],
            units=[*(self.units[at] for at in kept), *[""] * len(more)],
            columns=[*(self.columns[at] for at in kept), *more.values()],
        )

    def error(self, column: int, row: int, problem: str) -> CellError:
        cell = str(self.text(column)[row])[:60]
        return CellError(
            f"{self.path}, line {self.lines[row]}: {cell!r} in the column {self.header[column]!r} "
            f"{problem}"
        )


def column_of(series: pd.Series) -> Column:
    if series.dtype.kind == "f":
        return series.to_numpy(float, na_value=np.nan, copy=True)
    which, distinct = pd.factorize(series)
    texts = [value.decode() if isinstance(value, bytes) else str(value) for value in distinct]
    # The last text stands for what is missing, whose code is -1.
    codes, unique = pd.factorize(np.array([*texts, ""], object))
    return pd.Categorical.from_codes(codes[which], unique).remove_unused_categories()


def coded(texts: np.ndarray | list[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(*pd.factorize(np.asarray(texts, object)), validate=False)


def some_rows(table: Columns, chosen: np.ndarray) -> Columns:
    """The rows where `chosen` is true."""
    return table if chosen.all() else {key: column[chosen] for key, column in table.items()}
