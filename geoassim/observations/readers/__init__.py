"""Read observations from files."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, listing, positive_number, warn
from geoassim.files import PathLike, existing
from geoassim.grids.times import Time, matching, show_range
from geoassim.observations.readers.tabular import Columns, read_places, read_table
from geoassim.observations.table import check_not_swapped, groups, make_observations
from geoassim.units import conversion


def read_observations(
    path: PathLike,
    *,
    variable: str | None = None,
    time: Time | None = None,
    error: float | None = None,
    units: str | None = None,
    columns: Mapping[str, str] | None = None,
    level: float | None = None,
    day_first: bool | None = None,
) -> xr.Dataset:
    """Read observations from a CSV file, as people and spreadsheets save them.

    Parameters
    ----------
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
    """
    found = existing(path)
    if found.is_dir():
        raise InputError(f"{found} is a folder, not a file of observations.")
    table = read_table(found, variable, columns or {}, day_first)
    table = _selected(table, found, variable, time, level)
    if units is not None:
        _express_in(table, units, variable or "")
    if error is not None:
        lacking = np.isnan(table["error"])
        table["error"][lacking] = positive_number(error, "error")
        if not lacking.any():
            warn(f"{found} has an error for every row, so the error {error:g} is not used.")
    obs = make_observations(**table)
    obs.encoding["sources"] = [str(found)]
    return obs


def _selected(
    table: Columns, path: Path, variable: str | None, time: Time | None, level: float | None
) -> Columns:
    def keep(chosen: np.ndarray, wanted: object, present: str) -> Columns:
        if not chosen.any():
            raise InputError(f"{path} has no observations of {wanted}. It has {present}.")
        return {key: values[chosen] for key, values in table.items()}

    for name, choice in (("time", time), ("level", level)):
        if choice is not None and name not in table:
            raise InputError(
                f"{path} has no {name} column to select {choice} from. Name it with "
                f'columns={{"{name}": ...}} (--column {name}=...), or choose no {name}.'
            )
    if variable is not None and "variable" in table:
        names = table["variable"]
        chosen = (
            names == variable if variable in names else np.char.lower(names) == variable.lower()
        )
        table = keep(chosen, repr(variable), listing(np.unique(names), 30))
        table["variable"] = np.full(chosen.sum(), variable)
    if time is not None:
        table = keep(matching(table["time"], time), time, show_range(table["time"]))
    if level is not None:
        levels = listing(f"{one:g}" for one in np.unique(table["level"]))
        table = keep(np.isclose(table["level"], level, atol=0), f"the level {level:g}", levels)
    return table


def _express_in(table: Columns, units: str, quantity: str) -> None:
    for own, rows in groups(table["units"]):
        change = conversion(own, units, quantity)
        table["value"][rows] = table["value"][rows] * change.scale + change.offset
        table["error"][rows] *= change.scale
    table["units"] = np.full(len(table["value"]), units)


def read_sites(path: PathLike, *, columns: Mapping[str, str] | None = None) -> xr.Dataset:
    """The distinct possible positions in a list of stations: `lat`, `lon` and any `station`."""
    table = read_places(existing(path), columns or {})
    possible = (np.abs(table["lat"]) <= 90) & (np.abs(table["lon"]) <= 360)
    check_not_swapped(table["lat"], table["lon"])
    if not possible.all():
        warn(
            f"{np.count_nonzero(~possible):,} rows of {path} have no possible position, and are "
            "left out."
        )
    sites = pd.DataFrame(table)[possible].drop_duplicates()
    return xr.Dataset({name: ("obs", table[name][sites.index]) for name in table})
