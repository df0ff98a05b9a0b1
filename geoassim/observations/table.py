"""Observations as a dataset along `obs`, and the same rows as plain arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from geoassim.errors import InputError, listing
from geoassim.grids.axes import text_attribute
from geoassim.grids.grid import LATITUDE_ATTRS, LONGITUDE_ATTRS
from geoassim.grids.times import as_times

_REQUIRED = ("value", "lat", "lon", "error")
_NUMERIC = (*_REQUIRED, "level", "azimuth", "elevation")
_TEXT = ("variable", "station", "units", "level_units")
_ATTRS = {
    "value": {"long_name": "observed value"},
    "error": {"long_name": "standard deviation of the observation error"},
    "lat": LATITUDE_ATTRS,
    "lon": LONGITUDE_ATTRS,
}


def make_observations(
    value: ArrayLike, lat: ArrayLike, lon: ArrayLike, error: ArrayLike, **optional: Any
) -> xr.Dataset:
    """Build a table of observations. Scalars are repeated for every row.

    Parameters
    ----------
    value, error
        The measurements, and the standard deviation of their errors.
    lat, lon
        Degrees north and east.
    **optional
        `variable` (the quantity measured), `time` (UTC), `level`, `station`, `units` (of value
        and error), `level_units`, and any other column that an operator needs.
    """
    given = {"value": value, "lat": lat, "lon": lon, "error": error, **optional}
    for name, key in (("value", "units"), ("level", "level_units")):
        if given.get(key) is None and isinstance(given.get(name), xr.DataArray):
            given[key] = text_attribute(given[name], "units") or None
    if given["error"] is None:
        given["error"] = np.nan
    columns = {name: _column(name, data) for name, data in given.items() if data is not None}
    if absent := [name for name in _REQUIRED if name not in columns]:
        raise InputError(f"Observations need {listing(absent)}.")
    lengths = {name: len(data) for name, data in columns.items() if len(data) != 1}
    if len(set(lengths.values())) > 1:
        sizes = listing(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"The columns of the observations differ in length: {sizes}.")
    count = next(iter(lengths.values()), 1)
    obs = xr.Dataset(
        {
            name: ("obs", np.broadcast_to(data, count).copy(), _ATTRS.get(name))
            for name, data in columns.items()
        }
    )
    check_not_swapped(obs["lat"].values, obs["lon"].values)
    obs = with_units(obs, "units", ("value", "error"))
    return with_units(obs, "level_units", ("level",))


def with_units(obs: xr.Dataset, column: str, names: tuple[str, ...]) -> xr.Dataset:
    """Turn a column of units into attributes where all rows agree."""
    if column not in obs or len(distinct := set(obs[column].values.tolist())) > 1:
        return obs
    units = {"units": distinct.pop()} if distinct - {""} else {}
    return obs.drop_vars(column).assign(
        {name: obs[name].assign_attrs(units) for name in names if name in obs}
    )


def _column(name: str, data: Any) -> np.ndarray:
    if name in _NUMERIC:
        array = _numbers(name, data)
    elif name in _TEXT:
        array = _text(data)
    else:
        array = as_times(data) if name == "time" else np.asarray(data)
    if array.ndim > 1:
        raise InputError(f"{name} has the shape {array.shape}; flatten it to one value a row.")
    return np.atleast_1d(array)


def _numbers(name: str, data: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(data):
            raise TypeError
        if isinstance(data, np.ma.MaskedArray):
            return np.ma.filled(data.astype(float), np.nan)
        return np.asarray(data, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} of the observations must hold real numbers only.") from None


def _text(data: Any) -> np.ndarray:
    array = np.asarray(data)
    return (np.where(pd.isna(array), "", array) if array.dtype.kind == "O" else array).astype(str)


def check_not_swapped(lat: np.ndarray, lon: np.ndarray) -> None:
    """Refuse positions most of which cannot be latitude and longitude."""
    size = np.abs(lat[np.isfinite(lat)])
    if ((size > 90) & (size <= 360)).sum() > len(size) / 2:
        raise InputError("Most latitudes are beyond 90 degrees. Are lat and lon swapped?")
    if len(size) > 2 and (size > 1000).all() and len(np.unique(size)) > 2:
        raise InputError(
            f"The positions are not in degrees: lat reaches {size.max():g} and lon "
            f"{np.nanmax(np.abs(lon)):g}. Are they in metres?"
        )


def groups(labels: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
    """Each distinct label with the indices that carry it."""
    if len(labels) and (labels == labels[0]).all():
        yield labels[0].item(), np.arange(len(labels))
        return
    distinct, which = np.unique(labels, return_inverse=True)
    ends = np.cumsum(np.bincount(which))[:-1]
    yield from zip(
        distinct.tolist(), np.split(np.argsort(which, kind="stable"), ends), strict=False
    )


@dataclass(frozen=True, eq=False)
class Table:
    """Checked observations as arrays along the rows. Text that is absent is empty."""

    value: np.ndarray
    error: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    level: np.ndarray
    time: np.ndarray | None
    quantity: np.ndarray
    station: np.ndarray
    units: np.ndarray
    error_units: np.ndarray
    level_units: np.ndarray

    @classmethod
    def of(cls, obs: xr.Dataset) -> "Table":
        if not isinstance(obs, xr.Dataset):
            raise InputError(
                f"Observations must be an xarray Dataset, not a {type(obs).__name__}. Make one "
                "with make_observations or read_observations."
            )
        if absent := [name for name in _REQUIRED if name not in obs.variables]:
            raise InputError(
                f"The observations lack {listing(absent)}; they have {listing(obs.variables)}."
            )
        if "obs" not in obs.dims:
            raise InputError(f"Observations must lie along 'obs', not {listing(obs.dims)}.")

        def column(name: str, default: Any = None) -> np.ndarray:
            if name in obs.variables and obs[name].dims not in ((), ("obs",)):
                raise InputError(f"{name} must lie along 'obs' alone, not {obs[name].dims}.")
            data = obs[name].values if name in obs.variables else default
            return np.broadcast_to(_column(name, data), obs.sizes["obs"])

        def units_of(name: str) -> str:
            return text_attribute(obs[name], "units") if name in obs.variables else ""

        value, lat, lon, error = map(column, _REQUIRED)
        check_not_swapped(lat, lon)
        return cls(
            value=value,
            error=error,
            lat=lat,
            lon=lon,
            level=column("level", np.nan),
            time=column("time") if "time" in obs.variables else None,
            quantity=column("variable", ""),
            station=column("station", ""),
            units=column("units", units_of("value")),
            error_units=column("units", units_of("error") or units_of("value")),
            level_units=column("level_units", units_of("level")),
        )

    def __len__(self) -> int:
        return len(self.value)

    def name_rows(self, rows: np.ndarray) -> str:
        """Rows, counted from 0, with their stations."""
        names = [f"{row} ({self.station[row]})" if self.station[row] else row for row in rows[:8]]
        more = f" and {len(rows) - 8:,} more" * (len(rows) > 8)
        return f"row{'s' * (len(rows) > 1)} {listing(names)}{more}"
