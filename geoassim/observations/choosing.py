"""Choose some of a table's observations."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, listing, one_of, option, warn
from geoassim.grids.levels import SURFACE
from geoassim.grids.times import (
    Time,
    as_times,
    is_range,
    is_whole_day,
    matching,
    names_an_hour,
    show_range,
)
from geoassim.observations.table import Table, with_units


def name_of_sources(sources: Sequence[Any]) -> str:
    return (
        "The table" if not sources or isinstance(sources[0], pd.DataFrame) else listing(sources, 3)
    )


def without_stations(obs: xr.Dataset, exclude: Iterable[str]) -> xr.Dataset:
    names = [exclude] if isinstance(exclude, str) else [str(name) for name in exclude]
    if not names:
        return obs
    known = obs["station"].values if "station" in obs else np.zeros(0, str)
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"There is no station {listing(unknown)} to exclude; there are "
            f"{listing(np.unique(known), 5)}."
        )
    keep = ~np.isin(known, names)
    obs.encoding["notes"].append(
        ("Excluded", f"{np.count_nonzero(~keep):,} rows of {listing(names)}")
    )
    return obs.isel(obs=keep)


def selected(obs: xr.Dataset, time: Time | None, level: float | str | None) -> xr.Dataset:
    """The observations of a table that was read, at a time and a level."""
    source = name_of_sources(obs.encoding.get("sources", ()))
    if level == SURFACE:
        obs, level = _at_the_surface(obs, source), None
    for name, choice in (("time", time), ("level", level)):
        if choice is not None and name not in obs:
            raise InputError(
                f"{source} has no {name} column to select {choice} from. Name it with "
                f"{option('columns', {name: 'NAME'})}, or choose no {name}.{_not_read(obs)}"
            )
    if time is not None:
        obs = obs.isel(obs=_at_time(obs, time, source))
    if level is not None:
        if not (chosen := np.isclose(obs["level"].values, float(str(level)), atol=0)).any():
            present = listing(f"{one:g}" for one in np.unique(obs["level"]))
            raise InputError(
                f"{source} has no observations at the level {level}. It has {present}."
            )
        obs = obs.isel(obs=chosen)
        if "level_units" in obs and len(kinds := np.unique(obs["level_units"])) > 1:
            raise InputError(
                f"{source} has the level {level} in {listing(kinds)}. Choose one, as with "
                f"{option('where', f'level_units={kinds[0]}')}."
            )
    return obs


def _at_the_surface(obs: xr.Dataset, source: str) -> xr.Dataset:
    """With the observations that have no level declared to be at the ground."""
    table = Table.of(obs)
    lacks = np.isnan(table.level) | (table.level_units == SURFACE)
    if len(lacks) and not lacks.any():
        raise InputError(
            f"{source} gives every observation a level. If those are the stations' elevations, "
            f"leave them unread with {option('columns', {'level': ''})}."
        )
    units = "obs", np.where(lacks, SURFACE, table.level_units)
    obs = obs.assign(level=("obs", np.where(lacks, 0.0, table.level)), level_units=units)
    return with_units(obs, "level_units", ("level",))


def _at_time(obs: xr.Dataset, time: Time, source: str) -> np.ndarray:
    """Stations that report each at a time of its own would be all but lost to one instant."""
    times = obs["time"].values
    chosen, hint = matching(times, time), ""
    if times.dtype.kind == "M" and not (is_range(time) or is_whole_day(time)):
        hour = np.datetime_as_string(as_times([str(time)])[0], "h")
        whole = f"{hour}:00/{hour}:59"
        of_hour = matching(times, whole)
        there, around = (_count_places(obs, rows) for rows in (chosen, of_hour))
        if there < around / 2 and names_an_hour(time):
            return of_hour
        if there < around / 2:
            hint = (
                f" {around:,} places report within that hour; take them with "
                f"{option('time', whole)}."
            )
        if there and hint:
            warn(f"In {source}, only {there:,} report at exactly {time}.{hint}")
    if not chosen.any():
        raise InputError(
            f"{source} has no observations at the time {time}. It has {show_range(times)}."
            + (hint or _not_read(obs))
        )
    return chosen


def _not_read(obs: xr.Dataset) -> str:
    unread = [text for topic, text in obs.encoding.get("notes", ()) if "not read" in topic]
    return "".join(f" The columns that are not read are {text}." for text in unread[:1])


def _count_places(obs: xr.Dataset, rows: np.ndarray) -> int:
    return len(np.unique(obs["lat"].values[rows] + 1j * obs["lon"].values[rows]))


def one_quantity(obs: xr.Dataset, variable: str | None) -> xr.Dataset:
    quantity = Table.of(obs).quantity
    return obs.isel(obs=quantity == one_of(np.unique(quantity).tolist() or [""], variable))
