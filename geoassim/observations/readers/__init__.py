"""Read observations from files."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, listing, positive_number, warn
from geoassim.files import PathLike, existing, expanded
from geoassim.grids.times import Time
from geoassim.observations.choosing import name_of_sources, selected, without_stations
from geoassim.observations.joining import blank_of, join_observations
from geoassim.observations.readers.arrays import tables_in
from geoassim.observations.readers.cells import Cells, Columns, Notes
from geoassim.observations.readers.dart import read_obs_seq
from geoassim.observations.readers.formats import kind_of
from geoassim.observations.readers.sites import is_igra_list, with_positions
from geoassim.observations.readers.tabular import NoValuesError, Request, Sheet, read_table
from geoassim.observations.readers.winds import with_wind_components
from geoassim.observations.table import groups, table_of
from geoassim.units import conversion


def read_observations(
    path: PathLike | Sequence[PathLike] | pd.DataFrame,
    *,
    variable: str | None = None,
    time: Time | None = None,
    error: float | None = None,
    units: str | None = None,
    columns: Mapping[str, str] | None = None,
    level: float | None = None,
    day_first: bool | None = None,
    stations: PathLike | None = None,
    exclude: Iterable[str] = (),
    sheet: str | None = None,
) -> xr.Dataset:
    """Read delimited text, Excel, netCDF, IODA or DART's obs_seq, told apart by their content.

    Parameters
    ----------
    path
        A file, several files, a pattern such as "*.csv", or a pandas DataFrame.
    variable
        The quantity to keep: a column's name, or a value of the column `variable`. By default all.
    time, level
        Keep the rows at this time or level. A date keeps its whole day.
    error
        The error standard deviation, for the rows that have none.
    units
        The units of the values and of `error`. Values whose file gives other units are converted.
    columns
        Names for columns that cannot be recognised, such as {"value": "O3", "lat": "Y"}.
    day_first
        Whether 01/02/1987 is 1 February, for files that leave it open.
    stations
        A table of stations, or the IGRA list, for rows that have a station but no position.
    exclude
        Stations to leave out.
    sheet
        The sheet of a workbook that has several tables.
    """
    sources: list[Any] = [path] if isinstance(path, pd.DataFrame) else expanded(path)
    request = Request(variable, columns or {}, day_first, sheet, stations is None)
    notes = Notes()
    parts, problems = [], []
    for source in sources:
        try:
            table = _of_variable(source, request, notes)
        except NoValuesError as problem:
            problems.append(problem)
            continue
        if stations is not None:
            table = with_positions(table, existing(stations))
        if units is not None:
            _express_in(table, units, variable or "")
        parts.append(table_of(table, copy=False))
    if not parts:
        raise problems[0]
    for skipped in problems:
        warn(f"A file is left out. {skipped}")
    obs = parts[0] if len(parts) == 1 else join_observations(parts)
    if not obs.sizes["obs"]:
        raise InputError(f"{name_of_sources(sources)} has no observations.")
    obs.encoding = {
        "sources": [str(one) for one in (*sources, stations) if isinstance(one, Path | str)],
        "notes": list(dict.fromkeys(notes)),
    }
    obs = selected(without_stations(obs, exclude), time, level)
    if error is not None:
        lacking = obs["error"].isnull().values
        obs["error"].values[lacking] = positive_number(error, "error")
        if not lacking.any():
            warn(
                f"{name_of_sources(sources)} has an error for every row, so the error {error:g} "
                "is not used."
            )
    return obs


def _of_variable(source: Any, request: Request, notes: Notes) -> Columns:
    variable = request.variable
    try:
        table = _table_of(source, request, notes)
    except NoValuesError:
        if variable not in ("u", "v"):
            raise
        table = _table_of(source, replace(request, variable=None), notes)
    if variable in (None, "u", "v"):
        table = with_wind_components(table, notes)
    if (
        variable is None
        or "variable" not in table
        or (names := table["variable"] == variable).all()
    ):
        return table
    names = names if names.any() else np.char.lower(table["variable"]) == variable.lower()
    if not names.any():
        raise NoValuesError(
            f"{name_of_sources([source])} has no observations of {variable!r}. It has "
            f"{listing(np.unique(table['variable']), 30)}."
        )
    return {key: values[names] for key, values in table.items()} | {
        "variable": np.full(names.sum(), variable)
    }


def _table_of(source: Any, request: Request, notes: Notes) -> Columns:
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(
            [name for name in source.index.names if name and name not in source]
        )
        return Sheet(Cells.of_frame(frame, "The DataFrame"), request).observations(notes)
    kind = kind_of(source)
    if kind == "DART":
        return read_obs_seq(source, notes)
    if kind == "text" and is_igra_list(source):
        raise InputError(
            f"{source} lists stations, and has no values. Give it as stations= (--stations)."
        )
    if kind != "netCDF":
        return read_table(source, request, notes)
    tables, problem = [], NoValuesError(f"{source} has no variable of numbers at its positions.")
    for cells, roles in tables_in(source, request.variable, request.columns):
        try:
            tables.append(Sheet(cells, replace(request, columns=roles)).observations(notes))
        except NoValuesError as absent:
            problem = absent
    if not tables:
        raise problem
    return _stacked(tables)


def _stacked(tables: list[Columns]) -> Columns:
    blanks = {key: blank_of(values.dtype) for table in tables for key, values in table.items()}
    return {
        key: np.concatenate(
            [t[key] if key in t else np.full(len(t["value"]), blank) for t in tables]
        )
        for key, blank in blanks.items()
    }


def _express_in(table: Columns, units: str, quantity: str) -> None:
    for own, rows in groups(table["units"]):
        change = conversion(own, units, quantity)
        table["value"][rows] = table["value"][rows] * change.scale + change.offset
        table["error"][rows] *= change.scale
    table["units"] = np.full(len(table["value"]), units)
