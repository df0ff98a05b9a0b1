"""Observations as a dataset along `obs`, and the same as plain arrays."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from geoassim.errors import InputError, listing, option
from geoassim.grids.grid import LATITUDE_ATTRS, LONGITUDE_ATTRS
from geoassim.grids.levels import SURFACE
from geoassim.grids.times import as_times
from geoassim.observations.flags import AS_READ, Flag, add_flag, flag_attrs, flags_as_read
from geoassim.squareroot import as_covariance
from geoassim.units import stated_units

_REQUIRED = ("value", "lat", "lon", "error")
PROFILE_ROLE = "profile_id"
_NUMERIC = (*_REQUIRED, "level", "azimuth", "elevation")
_TEXT = ("variable", "station", "units", "level_units")
CORRELATION, _COLUMN = "error_correlation", "error_column"
_ATTRS = {
    "value": {"long_name": "observed value"},
    "error": {"long_name": "standard deviation of the observation error"},
    "lat": LATITUDE_ATTRS,
    "lon": LONGITUDE_ATTRS,
}


def make_observations(
    value: ArrayLike,
    lat: ArrayLike,
    lon: ArrayLike,
    error: ArrayLike | None = None,
    **optional: Any,
) -> xr.Dataset:
    """Build a table of observations from arrays. A scalar holds for every observation.

    Parameters
    ----------
    value : array_like (obs,)
        The observed values y.
    lat, lon : array_like (obs,)
        The positions, in degrees north and east.
    error : array_like (obs,), optional
        The standard deviation of the observation error, in the units of the values. By default it
        is NaN, which an analysis refuses.
    **optional : array_like (obs,)
        `variable` (the quantity measured), `time` (UTC), `level`, `station`, `units`
        (of value and error), `level_units`, and any other column that an operator needs. In place
        of `error`, `error_covariance` gives a full matrix R (obs, obs). `level="surface"` says that
        the observations are at the ground. A height is above sea level, unless its units are such
        as "m above ground".

    Returns
    -------
    Dataset
        The columns as variables along `obs`. Units that all observations share become attributes.

    Examples
    --------
    >>> import geoassim as ga
    >>> obs = ga.make_observations([61, 74], lat=[41.9, 43], lon=-88, error=6, units="ppb")
    >>> obs["lon"].values.tolist(), obs["value"].attrs["units"]
    ([-88.0, -88.0], 'ppb')
    """
    if slips := {"unit", "level_unit"} & set(optional):
        raise InputError(f"The keyword is {min(slips)}s, not {min(slips)}.")
    if (matrix := optional.pop("error_covariance", None)) is not None:
        return _with_correlated_errors(value, lat, lon, error, matrix, optional)
    given = {"value": value, "lat": lat, "lon": lon, "error": error, **optional}
    for name, key in (("value", "units"), ("level", "level_units")):
        if given.get(key) is None and isinstance(given.get(name), xr.DataArray):
            given[key] = stated_units(given[name].attrs) or None
    if isinstance(given.get("level"), str) and given["level"] == SURFACE:
        given |= {"level": 0.0, "level_units": SURFACE}
    given["error"] = np.nan if error is None else error
    return table_of(given, copy=True)


def table_of(given: dict[str, Any], copy: bool) -> xr.Dataset:
    """A table from its columns. A reader's own arrays need no copy."""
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
            name: (
                "obs",
                np.broadcast_to(data, count).copy() if copy or len(data) < count else data,
                _ATTRS.get(name),
            )
            for name, data in columns.items()
        }
    )
    check_not_swapped(obs["lat"].values, obs["lon"].values)
    obs = with_units(obs, "units", ("value", "error"))
    return with_units(obs, "level_units", ("level",))


def _with_correlated_errors(
    value: ArrayLike,
    lat: ArrayLike,
    lon: ArrayLike,
    error: object,
    matrix: Any,
    optional: dict[str, Any],
) -> xr.Dataset:
    if error is not None:
        raise InputError("Give either error or error_covariance, not both.")
    covariance = as_covariance(matrix, len(np.atleast_1d(matrix)), "error_covariance")
    std = np.sqrt(covariance.diagonal())
    obs = make_observations(value, lat, lon, std, **optional)
    if obs.sizes["obs"] != len(std) or not std.all():
        raise InputError("error_covariance must have a positive variance for each observation.")
    # With its column named, an observation keeps its correlations in a cut or reordered table.
    correlation = ("obs", "other_obs"), covariance / std / std[:, None]
    return obs.assign({CORRELATION: correlation, _COLUMN: ("obs", np.arange(len(std)))})


def with_flags(obs: xr.Dataset) -> xr.Dataset:
    """Describe a reader's `qc`, or drop it if it flags nothing."""
    if "qc" not in obs or not (qc := flags_as_read(obs["qc"].values, flag_attrs())).any():
        return obs.drop_vars("qc", errors="ignore")
    return obs.assign(qc=("obs", qc, flag_attrs() | {"long_name": AS_READ}))


def with_units(obs: xr.Dataset, column: str, names: tuple[str, ...]) -> xr.Dataset:
    """Turn a column of units into attributes where all observations agree."""
    if column not in obs or (obs[column].values != obs[column].values[:1]).any():
        return obs
    distinct = set(obs[column].values[:1].tolist())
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
        raise InputError(f"{name} has the shape {array.shape}; flatten it to one dimension.")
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
    return (np.where(pd.isna(array), "", array) if array.dtype.kind == "O" else array).astype(
        str, copy=False
    )


def check_not_swapped(lat: np.ndarray, lon: np.ndarray) -> None:
    """Refuse positions most of which cannot be latitude and longitude."""
    if not (np.abs(lat) > 90).any():
        return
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
    """Checked observations as arrays (obs,). Text that is missing is empty."""

    value: np.ndarray
    error: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    level: np.ndarray
    azimuth: np.ndarray
    elevation: np.ndarray
    time: np.ndarray | None
    quantity: np.ndarray
    station: np.ndarray
    units: np.ndarray
    error_units: np.ndarray
    level_units: np.ndarray
    flag: np.ndarray  # as the reader set it
    # Rows of the errors' correlation matrix, and which of its columns each observation is.
    correlation: np.ndarray | None
    correlation_column: np.ndarray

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
            return stated_units(obs[name].attrs) if name in obs.variables else ""

        value, lat, lon, error = map(column, _REQUIRED)
        check_not_swapped(lat, lon)
        return cls(
            value=value,
            error=error,
            lat=lat,
            lon=lon,
            level=column("level", np.nan),
            azimuth=column("azimuth", np.nan),
            elevation=column("elevation", 0.0),
            time=column("time") if "time" in obs.variables else None,
            quantity=column("variable", ""),
            station=column("station", ""),
            units=column("units", units_of("value")),
            error_units=column("units", units_of("error") or units_of("value")),
            level_units=column("level_units", units_of("level")),
            flag=(
                flags_as_read(obs["qc"].values, obs["qc"].attrs)
                if "qc" in obs.variables and obs["qc"].dims == ("obs",)
                else np.zeros(len(value), np.int8)
            ),
            correlation=obs[CORRELATION].values if CORRELATION in obs.variables else None,
            correlation_column=column(_COLUMN, np.arange(obs.sizes["obs"])),
        )

    def __len__(self) -> int:
        return len(self.value)

    @property
    def invalid(self) -> np.ndarray:
        """Whether the reader flagged each observation."""
        return self.flag != 0

    def take(self, rows: np.ndarray) -> "Table":
        return Table(**{name: v if v is None else v[rows] for name, v in vars(self).items()})  # type: ignore[arg-type]

    def correlation_among(self, rows: np.ndarray) -> np.ndarray | None:
        """The correlation (obs, obs) of some observations' errors, if they have one."""
        if self.correlation is None or not len(rows):
            return None
        columns = self.correlation_column[rows]
        if not np.isfinite(columns).all() or len(np.unique(columns)) < len(rows):
            raise InputError(
                "These observations join tables with different error covariances. Give one "
                "matrix for all the observations of a time."
            )
        return self.correlation[np.ix_(rows, columns.astype(int))]

    def name_rows(self, rows: np.ndarray) -> str:
        """Rows, counted from 0, with their stations."""
        names = [f"{row} ({self.station[row]})" if self.station[row] else row for row in rows[:8]]
        more = f" and {len(rows) - 8:,} more" * (len(rows) > 8)
        return f"row{'s' * (len(rows) > 1)} {listing(names)}{more}"


def has_profiles(obs: xr.Dataset) -> bool:
    """Whether the column `profile` numbers ascents or rays, and is not just called so."""
    own = obs.variables.get("profile")
    return own is not None and own.dims == ("obs",) and own.attrs.get("cf_role") == PROFILE_ROLE


def own_flags(table: Table) -> np.ndarray:
    """Flags for observations that are of no use on any grid."""
    qc = np.zeros(len(table), np.int8)
    add_flag(qc, ~np.isfinite(table.value), Flag.MISSING_VALUE)
    qc = np.where(qc, qc, table.flag)
    add_flag(qc, ~is_possible(table, None), Flag.IMPOSSIBLE_POSITION)
    return qc


def refuse_bad_errors(table: Table, error: np.ndarray, usable: np.ndarray) -> None:
    if len(bad := np.flatnonzero(usable & ~(np.isfinite(error) & (error > 0)))):
        raise InputError(
            f"The observation error is zero, negative or missing in {table.name_rows(bad)}. Give a "
            f"positive standard deviation with {option('error')}."
        )


def is_possible(table: Table, grid_lon: np.ndarray | None) -> np.ndarray:
    west, east = -360.0, 360.0
    if grid_lon is not None:
        west, east = min(west, np.nanmin(grid_lon)), max(east, np.nanmax(grid_lon))
    return (np.abs(table.lat) <= 90) & (table.lon >= west) & (table.lon <= east)


def moment_name(names: Iterable[Any]) -> str:
    """The variable for the mean product of some profiles' departures from their means."""
    return "moment_of_" + "_and_".join(sorted(map(str, names)))
