"""What the user asks of a table. Conditions on its columns choose rows, and evaluate no code."""

import operator
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from geoassim.errors import InputError, either, listing, option
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.numbers import read_numbers

Where = str | Iterable[str] | Mapping[str, Any]
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CONDITION = re.compile(r"(.+?)\s*(!=|<=|>=|==?|<|>)\s*(.*)", re.DOTALL)


class Condition(NamedTuple):
    column: str
    relation: str
    value: str

    def __str__(self) -> str:
        return "".join(self)


def conditions_of(where: Where | None) -> tuple[Condition, ...]:
    if isinstance(where, Mapping):
        return tuple(
            Condition(str(name), "=", str(value))
            for name, values in where.items()
            for value in np.atleast_1d(values).tolist()
        )
    found = []
    for text in [where] if isinstance(where, str) else where or ():
        if (match := _CONDITION.fullmatch(str(text).strip())) is None:
            raise InputError(
                f"{either('where', '--where')} takes a column, one of = != < <= > >=, and a "
                f"value, as in {option('where', 'Validity>0')}; not {text!r}."
            )
        found.append(Condition(match[1], match[2].replace("==", "="), match[3]))
    return tuple(found)


def rows_where(cells: Cells, conditions: Iterable[Condition]) -> np.ndarray:
    """Whether each row meets all conditions. Several `=` on one column are alternatives."""
    passed: dict[object, np.ndarray] = {}
    for condition in conditions:
        column = headers.column_called(cells.header, condition.column)[0]
        key = column if condition.relation == "=" else condition
        passed[key] = passed.get(key, False) | _meets(cells, column, condition)
    return np.all([np.ones(len(cells), bool), *passed.values()], axis=0)


def _meets(cells: Cells, column: int, condition: Condition) -> np.ndarray:
    number = _as_number(condition.value)
    if condition.relation in _ORDERS:
        if np.isnan(number):
            raise InputError(f"The condition {condition} needs a number to compare with.")
        return _ORDERS[condition.relation](read_numbers(cells, column, []), number)
    wanted = {condition.value.casefold(), condition.value.strip("'\"").casefold()}
    same = cells.where(column, lambda t: t.casefold() in wanted or _as_number(t) == number)
    if condition.relation == "!=":
        return ~same
    return same


def _as_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def why_none(cells: Cells, conditions: tuple[Condition, ...]) -> str:
    """What the columns hold, for a message."""
    names = dict.fromkeys(condition.column for condition in conditions)
    held = (
        f"{name} has {listing(sorted(cells.texts(headers.column_called(cells.header, name)[0])))}"
        for name in names
    )
    return f"{cells.path} has no row with {' and '.join(map(str, conditions))}: {'; '.join(held)}."


class NoValuesError(InputError):
    """A file lacks the quantity, or the rows, that were asked for."""


@dataclass(frozen=True)
class Request:
    """The arguments of `read_observations` that decide how a table is read."""

    variable: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    day_first: bool | None = None
    sheet: str | None = None
    where: tuple[Condition, ...] = ()
    missing: tuple[str, ...] = ()
    timezone: str | None = None
    source_flags: bool = True
    error: float | Mapping[str, float] | None = None
    covariates: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        headers.check_roles(self.columns)

    @property
    def has_error(self) -> bool:
        return self.error is not None

    def has_error_for(self, quantity: str) -> bool:
        if not isinstance(self.error, Mapping):
            return self.has_error
        return quantity in self.error or (quantity in ("u", "v") and "wind" in self.error)
