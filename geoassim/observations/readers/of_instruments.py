"""Read what the user chooses of an instrument's file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoassim.errors import InputError, listing, option, warn
from geoassim.notes import Notes
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import Cells, Columns, some_rows
from geoassim.observations.readers.instruments import INSTRUMENTS
from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.observations.readers.quantities import called
from geoassim.observations.readers.request import NoValuesError, Request, rows_where, why_none

# These names tell H what to do, so they stay however they were asked for.
_WINDS = ("u", "v", "los_wind")


def instrument_of(source: Source) -> Instrument | None:
    return next((one for one in INSTRUMENTS if one.recognises(source)), None)


def read_instrument(path: Path, kind: str, request: Request, notes: Notes) -> list[Columns] | None:
    """A table for each chosen quantity, or None if the file is left to the general readers.

    Those take a known product too, if the user names its columns or another of its variables.
    """
    source = Source(path, kind, request)
    if (instrument := instrument_of(source)) is None:
        return None
    if kind in ("text", "netCDF") and any(request.columns.values()):
        if kind == "netCDF":
            warn(
                f"{path} is {instrument.name}, but with {option('columns')} it is read as any "
                "other file, without that product's rules of quality, signs and kernels. Leave "
                "that option out to have them."
            )
        return None
    source.product = instrument.name
    try:
        if _names_another_variable(source, instrument):
            return None
        chosen = _chosen(source, instrument.quantities(source))
        tables = [_table(source, one) for one in chosen]
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, LookupError, OverflowError) as error:
        raise InputError(
            f"Cannot read {path} as {source.title}; is it cut off or damaged? "
            f"({type(error).__name__}: {error})"
        ) from error
    notes += [("Product", source.title), *source.notes]
    return _where(tables, source)


def _names_another_variable(source: Source, instrument: Instrument) -> bool:
    if (wanted := source.request.variable) is None:
        return False
    if not any(source.has(f"{group}/{wanted}") for group in source.groups):
        return False
    try:
        return not _called(instrument.quantities(source), wanted)
    except InputError:
        return True


def _called(offered: Sequence[Quantity], wanted: str) -> list[Quantity]:
    found = called([name for one in offered for name in (one.name, *one.aliases)], wanted)
    return [one for one in offered if {one.name, *one.aliases} & set(found)]


def _chosen(source: Source, offered: Sequence[Quantity]) -> list[Quantity]:
    names = list(dict.fromkeys(one.name for one in offered))
    if not names:
        raise NoValuesError(f"{source.path} is {source.title}, but has no observations.")
    wanted = source.request.variable
    chosen = [one for one in offered if one.is_main] if wanted is None else _called(offered, wanted)
    if not chosen:
        raise NoValuesError(
            f"{source.path} is {source.title}, and has no {repr(wanted) if wanted else 'main one'} "
            f"among its quantities {listing(names, 30)}. Choose one, as with "
            f"{option('variable', names[0])}."
        )
    own = {one.name for one in chosen}
    if others := [name for name in names if name not in own]:
        source.notes.append(("  other quantities", listing(others, 30)))
    if wanted is None or len(own) > 1 or own & set(_WINDS):
        return chosen
    return [one._replace(name=wanted) for one in chosen]


def _table(source: Source, quantity: Quantity) -> Columns:
    given: dict[str, Any] = {"error": np.nan, "units": "", **quantity.read()}
    count = len(given["value"])
    table = {
        name: np.full(count, column) if np.ndim(column) == 0 else np.asarray(column)
        for name, column in (given | {"variable": quantity.name}).items()
    }
    # Quantities may share arrays, and these two are changed in place.
    table["value"], table["error"] = (table[name].astype(float) for name in ("value", "error"))
    codes = pd.to_numeric(pd.Series(source.request.missing), errors="coerce")
    table["value"][np.isin(table["value"], codes)] = np.nan
    usual = table.pop("usual_error", None)
    if usual is not None and not source.request.has_error_for(quantity.name):
        table["error"] = np.where(np.isnan(table["error"]), usual, table["error"])
    if not source.request.source_flags:
        table.pop("qc", None)
    return table


def _where(tables: list[Columns], source: Source) -> list[Columns]:
    if not (where := source.request.where):
        return tables
    chosen, problem = [], ""
    for table in tables:
        names = [name for name, column in table.items() if column.ndim == 1]
        found = [headers.column_called(names, one.column) for one in where]
        if not all(found):
            absent = where[found.index([])].column
            raise InputError(
                f"{source.path} has no column {absent!r}; it has {listing(names, 30)}."
            )
        frame = pd.DataFrame({names[at[0]]: table[names[at[0]]] for at in found})
        cells = Cells.of_frame(frame, source.path)
        if (rows := rows_where(cells, where)).any():
            chosen.append(some_rows(table, rows))
        else:
            problem = why_none(cells, where)
    if not chosen:
        raise NoValuesError(problem)
    return chosen
