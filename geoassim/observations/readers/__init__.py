"""Read observations from files."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, listing, option, positive_number, warn
from geoassim.files import PathLike, existing, expanded
from geoassim.grids.times import Time
from geoassim.notes import Notes
from geoassim.observations import retrievals
from geoassim.observations.choosing import name_of_sources, selected, without_stations
from geoassim.observations.joining import blank_of, join_observations
from geoassim.observations.readers.arrays import NETCDF, tables_in
from geoassim.observations.readers.cells import Cells, Columns
from geoassim.observations.readers.dart import read_obs_seq
from geoassim.observations.readers.formats import kind_of
from geoassim.observations.readers.loading import recognised
from geoassim.observations.readers.measures import in_one_spelling
from geoassim.observations.readers.of_instruments import read_instrument
from geoassim.observations.readers.quantities import called, of_quantity
from geoassim.observations.readers.request import NoValuesError, Request, Where, conditions_of
from geoassim.observations.readers.sites import StationList, is_igra_list
from geoassim.observations.readers.tabular import UNITS_OF, Sheet, read_table
from geoassim.observations.table import (
    PROFILE_ROLE,
    Table,
    groups,
    table_of,
    with_flags,
    with_units,
)
from geoassim.progress import shown_as
from geoassim.units import conversion

_RESERVED = frozenset(
    (
        "value",
        "error",
        "time",
        "level",
        "station",
        "variable",
        "units",
        "qc",
        "background",
        "analysis",
    )
)


@shown_as("Reading observations")
def read_observations(
    path: PathLike | Sequence[PathLike] | pd.DataFrame,
    *,
    variable: str | Sequence[str] | None = None,
    time: Time | None = None,
    error: float | Mapping[str, float] | None = None,
    units: str | None = None,
    columns: Mapping[str, str] | None = None,
    level: float | str | None = None,
    day_first: bool | None = None,
    stations: PathLike | None = None,
    exclude: Iterable[str] = (),
    sheet: str | None = None,
    where: Where | None = None,
    missing: str | float | Iterable[str | float] = (),
    timezone: str | None = None,
    source_flags: bool = True,
    covariates: str | Sequence[str] = (),
) -> xr.Dataset:
    """Read the files of stations, sondes, lidars and satellites, told apart by their content.

    Parameters
    ----------
    path : str, Path, a sequence of them, or DataFrame
        A file, several files, a pattern such as ``"*.csv"``, or a pandas DataFrame.
    variable : str or sequence of str, optional
        The quantities to keep: a column's name, or a value of the column `variable`. Common ones
        also go by their plain names, such as "ozone" for O3. By default all, or the main ones of
        an instrument's product.
    time : str or datetime64, optional
        Keep the observations at this time. A date keeps its whole day, and "START/END" a range with
        both its ends.
    error : float or dict of str to float, optional
        The error standard deviation in the units of the values, for the observations that have
        none. A dict has one for each quantity.
    units : str, optional
        The units of the values and of `error`. Values whose file gives other units are converted.
    columns : dict of str to str, optional
        Names for columns that cannot be recognised, such as {"value": "O3", "lat": "Y"}. They also
        apply to the list of `stations`. An empty name says that there is no such column.
    level : float or "surface", optional
        Keep the observations at this level, in the units that the levels are read in. "surface"
        says instead that those without a level are at the ground, so that they are compared with
        a model's lowest level.
    day_first : bool, optional
        Whether 01/02/1987 is 1 February, for files that leave it open.
    stations : str or Path, optional
        A table of stations, or the IGRA list, for observations that have a station but no position.
    exclude : iterable of str, optional
        Stations to leave out.
    sheet : str, optional
        The sheet of a workbook that has several tables.
    where : str, sequence of str or dict, optional
        Keep the rows that meet conditions on the file's own columns, or on the list's, such as
        "Site Type=rural" or ["POC=1", "Count>=18"], or {"POC": [1, 2]}. The relations are =, !=, <,
        <=, > and >=. Several = on one column are alternatives.
    missing : str, float or an iterable of them, optional
        Further numbers or texts that stand for a missing value. "none" keeps those that only look
        like such a code.
    timezone : str, optional
        The zone of times that do not carry their own, such as "UTC-6" or "America/Chicago".
    source_flags : bool, default True
        Whether observations that the file calls invalid get a `qc` that keeps them out of an
        analysis, and a network's duplicates of one measurement are dropped.
    covariates : str or sequence of str, optional
        Further columns of numbers to keep, such as "elev", from the table or from `stations`.

    Returns
    -------
    Dataset
        Along `obs`: `value`, `error`, `lat` and `lon`, and as far as the file has them `variable`,
        `time` (UTC), `level`, `station` and `qc`. An instrument adds what its operator needs.

    Examples
    --------
    >>> import geoassim as ga
    >>> path = ga.datasets.path("radiosondes")
    >>> obs = ga.read_observations(path, variable="height", error=10, units="m")
    >>> {name: obs[name].item(0) for name in ("station", "lat", "lon", "value", "error")}
    {'station': '01001', 'lat': 70.93, 'lon': -8.67, 'value': 5070.0, 'error': 10.0}
    """
    sources: list[Any] = [path] if isinstance(path, pd.DataFrame) else expanded(path)
    codes = [missing] if isinstance(missing, str) or not isinstance(missing, Iterable) else missing
    wanted = [variable] if isinstance(variable, str) else list(dict.fromkeys(variable or ()))
    if units is not None and len(wanted) > 1 and set(wanted) != {"u", "v"}:
        raise InputError(f"{option('units')} cannot serve {listing(wanted)}. Leave it out.")
    request = Request(
        None,
        columns or {},
        day_first,
        sheet,
        conditions_of(where),
        tuple(map(str, codes)),
        timezone,
        source_flags,
        error,
        (covariates,) if isinstance(covariates, str) else tuple(covariates),
    )
    if taken := _RESERVED.intersection(request.covariates):
        raise InputError(f"A covariate cannot be called {listing(taken)}. Rename it.")
    sites = None if stations is None else StationList(existing(stations), request.columns)
    notes = Notes()
    parts = []
    for name, table in _chosen_tables(sources, wanted, request, sites, notes):
        if units is not None:
            _express_in(table, units, name or "".join(table.get("variable", [""])[:1]))
        profiles = retrievals.labelled(table)
        plain = {name: column for name, column in table.items() if name not in profiles}
        parts.append(with_flags(table_of(plain, copy=False)).assign(profiles))
    obs = parts[0] if len(parts) == 1 else _joined(parts)
    for name in request.covariates:
        if (units_of := UNITS_OF + name) in obs:
            own = {text for text in obs[units_of].values.tolist() if text}
            if len(own) > 1:
                raise InputError(f"The files have {name} in {listing(own)}. Convert one.")
            obs = obs.drop_vars(units_of)
            obs[name].attrs = {"units": own.pop()} if own else {}
    if "profile" in obs:
        obs["profile"].attrs["cf_role"] = PROFILE_ROLE
    if not obs.sizes["obs"]:
        raise InputError(f"{name_of_sources(sources)} has no observations.")
    obs.encoding = {
        "sources": [str(one) for one in (*sources, stations) if isinstance(one, Path | str)],
        "notes": list(dict.fromkeys(notes)),
    }
    obs = selected(without_stations(obs, exclude), time, level)
    return obs if error is None else with_errors(obs, error, name_of_sources(sources))


def _chosen_tables(
    sources: list[Any], wanted: list[str], request: Request, sites: StationList | None, notes: Notes
) -> list[tuple[str | None, Columns]]:
    """Each quantity must be in some file, and each file should have some quantity."""
    found: list[tuple[str | None, Columns]] = []
    absent: dict[str | None, NoValuesError] = {}
    names: Sequence[str | None] = wanted or [None]
    idle, profiles = [], 0
    for source in sources:
        before, problems = len(found), {}
        for name in names:
            try:
                tables = _named_tables(source, replace(request, variable=name), sites, notes)
            except NoValuesError as problem:
                problems[name] = problem
                continue
            if len(wanted) > 1 and "variable" not in tables[0]:
                raise InputError(
                    f"{name_of_sources([source])} does not say what its values are of, so they "
                    f"cannot be chosen among {listing(wanted)}. Name their column so."
                )
            found += [(name, table) for table in tables]
        # Each file numbers its profiles from 0.
        if own := [table for _, table in found[before:] if len(table.get("profile", ()))]:
            for table in own:
                table["profile"] = table["profile"] + profiles
            profiles = 1 + max(int(np.nanmax(table["profile"])) for table in own)
        absent = problems | absent
        idle += list(problems.values())[:1] * (len(found) == before)
    for name in absent.keys() - {name for name, _ in found}:
        raise absent[name]
    for skipped in idle:
        warn(f"A file is left out. {skipped}")
    return found


def meant_by(name: str, quantities: list[str]) -> list[str]:
    """Those of some quantities that a name chooses."""
    return called(quantities, name) or [n for n in "uv" if name == "wind" and n in quantities]


def with_errors(obs: xr.Dataset, error: float | Mapping[str, float], source: str) -> xr.Dataset:
    """With an error, or one for each quantity, where the observations have none."""
    errors = obs["error"].values.astype(np.result_type(obs["error"].dtype, np.float32))
    lacking = np.isnan(errors)
    quantity = Table.of(obs).quantity if isinstance(error, Mapping) else np.zeros(0)
    for name, one in error.items() if isinstance(error, Mapping) else [(None, error)]:
        rows = lacking
        if name is not None:
            names = np.unique(quantity).tolist()
            if not (own := meant_by(name, names)):
                raise InputError(f"An error is given for {name!r}, but there are {listing(names)}.")
            rows = lacking & np.isin(quantity, own)
        errors[rows] = positive_number(one, "error")
        if not rows.any():
            warn(
                f"{source} has an error for every observation{f' of {name}' * bool(name)}, so the "
                f"error {one:g} is not used."
            )
    return obs.assign(error=obs["error"].copy(data=errors))


def _named_tables(
    source: Any, request: Request, sites: StationList | None, notes: Notes
) -> list[Columns]:
    """Where a file has no wind by that name, its u and v are meant."""
    try:
        return _tables_of(source, request, sites, notes)
    except NoValuesError:
        if request.variable == "wind":
            with suppress(NoValuesError):
                each = (
                    _tables_of(source, replace(request, variable=n), sites, notes) for n in "uv"
                )
                return [table for tables in each for table in tables]
        raise


def _tables_of(
    source: Any, request: Request, sites: StationList | None, notes: Notes
) -> list[Columns]:
    if not isinstance(source, pd.DataFrame):
        tables = read_instrument(source, kind_of(source), request, notes)
        if tables is not None:
            return tables
    return [_table_of(source, request, sites, notes)]


def _table_of(source: Any, request: Request, sites: StationList | None, notes: Notes) -> Columns:
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(
            [name for name in source.index.names if name and name not in source]
        )
        cells, product = recognised(Cells.of_frame(frame, "The DataFrame"))
        return Sheet(cells, product, request, sites).observations(notes)
    kind = kind_of(source)
    if kind == "DART":
        if request.where or sites is not None:
            raise InputError(
                f"An obs_seq file has no columns for {option('where')} or {option('stations')}."
            )
        table = read_obs_seq(source, notes)
        if not request.source_flags:
            table.pop("qc", None)
        return table if request.variable is None else of_quantity(table, request.variable, source)
    if kind == "text" and is_igra_list(source):
        raise InputError(
            f"{source} lists stations, and has no values. Give it with {option('stations')}."
        )
    if kind != "netCDF":
        return read_table(source, request, sites, notes)
    tables, problem = [], NoValuesError(f"{source} has no variable of numbers at its positions.")
    for cells, roles in tables_in(source, request, notes):
        try:
            sheet = Sheet(cells, NETCDF, replace(request, columns=roles), sites)
            tables.append(sheet.observations(notes))
        except NoValuesError as absent:
            problem = absent
    if not tables:
        raise problem
    return _stacked(tables)


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    """The tables of several files, which may spell the same units in several ways."""
    obs = with_flags(join_observations(parts))
    places = (part[["lat", "lon"]].to_dataframe().dropna().drop_duplicates() for part in parts)
    table = Table.of(obs)
    if "variable" in obs:
        kind = retrievals.kinds_of_column(table, obs.get)
        obs["variable"] = "obs", retrievals.with_columns_apart(table.quantity, kind)
    is_one_thing = not {"time", "level"} & set(obs) and len(set(table.quantity)) == 1
    if is_one_thing and pd.concat(places).duplicated().mean() > 0.3:
        warn(
            "The files have the same stations and no times, so their values count as simultaneous. "
            f"If a column has the time, name it with {option('columns', {'time': 'NAME'})}."
        )
    if "units" not in obs:
        return obs
    units = in_one_spelling(obs["units"].values, np.ones(obs.sizes["obs"], bool))
    return with_units(obs.assign(units=("obs", units)), "units", ("value", "error"))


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
