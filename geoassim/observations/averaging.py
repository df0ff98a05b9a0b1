"""Fewer observations from a dense swath: averaged, or thinned."""

import dataclasses
import re
from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from geoassim.errors import InputError, positive_number, warn
from geoassim.grids.sphere import (
    EARTH_RADIUS_KM,
    Distance,
    degrees_of_vectors,
    east_and_north,
    kilometres,
    unit_vectors,
)
from geoassim.grids.times import on_one_scale, period
from geoassim.grids.winds import beam_of, is_named_as_wind
from geoassim.observations import retrievals
from geoassim.observations.flags import Flag, add_flag, count_reasons
from geoassim.observations.table import (
    Table,
    groups,
    has_profiles,
    moment_name,
    own_flags,
    refuse_bad_errors,
)
from geoassim.progress import shown_as
from geoassim.units import are_alike

_ELEVATION_STEP, _WIDEST_TURN = 5.0, 10.0


@shown_as("Averaging observations")
def superobs(
    obs: xr.Dataset,
    size: Distance,
    *,
    window: Any = "1h",
    sector: float = 15,
    correlation: float = 0.0,
) -> xr.Dataset:
    """Average the observations in each box into one superobservation.

    The weights w go as 1 / error², or are equal for retrievals with kernels, and sum to 1 in a box.
    With the correlation c, the mean has the
    error variance (1 - c) Σ w² error² + c (Σ w error)².

    Quantities, levels, time bins and beam directions stay apart. A mean of beams gets the azimuth
    and elevation that give the mean of their model equivalents in a uniform wind. Further variables
    with numbers, such as averaging kernels, are averaged alike. Where such profiles differ within a
    box, their moments are added, with which `Column` gives the mean of the single observations'
    model equivalents. A retrieval that brings its own layers gets the mean kernel on finer ones, to
    the same end.

    Parameters
    ----------
    obs : Dataset
        The observations, with independent errors. Unusable ones are left out, with a warning.
    size : str or float
        The side of a box, such as "100 km", or a number of kilometres.
    window : str or float, default "1h"
        The length of a time bin: a span of time, or a number if the times are numbers
        (by default 3600).
    sector : float, default 15
        The width in degrees of the beam azimuths that go together.
    correlation : float, default 0
        The correlation c of the errors in a box. With 0, n equal errors shrink by √n; with 1 they
        do not shrink.

    Returns
    -------
    Dataset
        One observation for each box, at the mean position. `count` says how many went into it, and
        `station` is dropped.

    Examples
    --------
    >>> import geoassim as ga
    >>> obs = ga.make_observations([1, 2, 3, 6], lat=40.1, lon=[5.0, 5.01, 5.02, 5.03], error=2)
    >>> means = ga.superobs(obs, "100 km")
    >>> {name: round(means[name].item(), 6) for name in ("value", "error", "count")}
    {'value': 3.0, 'error': 1.0, 'count': 4}
    """
    if not 0 <= correlation <= 1:
        raise InputError(f"correlation must be between 0 and 1, not {correlation}.")
    obs, table, box, _ = _boxed(obs, size, window, sector)
    if any(
        re.search("direction|wdir", name, re.IGNORECASE) for name in set(table.quantity.tolist())
    ):
        raise InputError("Directions cannot be averaged as numbers. Give the wind as u and v.")
    result = box_means(obs, table, box, correlation, retrievals.has_kernel(obs.get))
    return result.drop_vars(["station", *["profile"] * has_profiles(obs)], errors="ignore")


def box_means(
    obs: xr.Dataset,
    table: Table,
    box: np.ndarray,
    correlation: float,
    is_even: np.ndarray | bool | None,
) -> xr.Dataset:
    """One observation for each box, as `superobs` describes it.

    Rows count alike if they have no error, or where `is_even`. The error of a retrieval or a sonde
    grows with its value, so weights by the error would bias their mean low.
    """
    _, first, count = np.unique(box, return_index=True, return_counts=True)
    share = np.where(np.asarray(is_even, bool), 1.0, np.nan_to_num(table.error**-2, nan=1.0))
    share /= np.bincount(box, share)[box]
    kernels = {}
    if retrievals.has_kernel(obs.get) is not None:
        is_mean = np.zeros(len(box), bool)
        for units, rows in groups(table.units):
            is_mean[rows] = are_alike(units, "1")
        kernels = retrievals.labelled(retrievals.Retrievals(obs.get).means(box, share, is_mean))
        obs = obs.drop_vars(retrievals.NAMES, errors="ignore")
    averaging = csr_array((share, (box, np.arange(len(box)))), (len(first), len(box)))
    lat, lon = degrees_of_vectors(averaging @ unit_vectors(table.lat, table.lon))
    variance = (1 - correlation) * (averaging @ (share * table.error**2)) + correlation * (
        averaging @ table.error
    ) ** 2
    result = obs.isel(obs=first)
    means = {
        name: (averaging @ variable.transpose("obs", ...).values.reshape(len(box), -1))
        for name, variable in obs.variables.items()
        if "obs" in variable.dims
        and (variable.dtype.kind == "f" or variable.ndim > 1)
        and name not in ("level", "obs")
    }
    means |= {"lat": lat, "lon": lon, "error": np.sqrt(variance)}
    if table.time is not None and table.time.dtype.kind == "M":
        means["time"] = table.time[first] + (
            averaging @ (table.time - table.time[first][box]).astype(float)
        ).astype("m8[us]")
    if np.isfinite(table.azimuth).any():
        east, north = (
            (axis * (averaging @ _beams(table))).sum(axis=1) for axis in east_and_north(lat, lon)
        )
        means["azimuth"] = np.degrees(np.arctan2(east, north)) % 360
        means["elevation"] = np.copysign(
            np.degrees(np.arccos(np.minimum(np.hypot(east, north), 1))), table.elevation[first]
        )
    for name, values in means.items():
        old = (
            result.variables[name].transpose("obs", ...)
            if name in result.variables
            else xr.Variable("obs", lat)
        )
        result[name] = old.copy(data=values.reshape(old.shape))
    return result.assign(_moments(obs, averaging, box) | kernels).assign(count=("obs", count))


def _moments(obs: xr.Dataset, averaging: csr_array, box: np.ndarray) -> dict[str, xr.Variable]:
    """The mean products of two and of three profiles' departures from the means of their box."""
    profiles = {
        str(name): variable.transpose("obs", ...)
        for name, variable in obs.variables.items()
        if variable.ndim == 2 and "obs" in variable.dims and variable.dtype.kind in "iuf"
    }
    apart = {
        name: own.values - (averaging @ own.values)[box]
        for name, own in profiles.items()
        if not name.startswith(moment_name([]))
    }

    def earlier(names: Iterable[str]) -> Any:
        """What the observations bring, if they are means themselves."""
        known = profiles.get(moment_name(names))
        return 0.0 if known is None else np.nan_to_num(known.values)

    moments = {}
    for names in (*combinations(apart, 2), *combinations(apart, 3)):
        if len({profiles[name].dims for name in names}) == 1:
            product = np.prod([apart[name] for name in names], axis=0) + earlier(names)
            product += sum(apart[name] * earlier(set(names) - {name}) for name in names)
            size = np.prod([np.abs(profiles[name].values) for name in names], axis=0)
            if (np.abs(product) > 1e-12 * size).any():
                dims = profiles[names[0]].dims
                moments[moment_name(names)] = xr.Variable(dims, averaging @ product)
    return moments


def thin(obs: xr.Dataset, size: Distance, *, window: Any = "1h", sector: float = 15) -> xr.Dataset:
    """Keep, in each box, the observation that is nearest to its centre.

    Quantities, levels, time bins and beam directions stay apart, as in `superobs`.

    Parameters
    ----------
    obs : Dataset
        The observations, with independent errors. Unusable ones are left out, with a warning.
    size : str or float
        The side of a box, such as "100 km", or a number of kilometres.
    window : str or float, default "1h"
        The length of a time bin: a span of time, or a number if the times are numbers
        (by default 3600).
    sector : float, default 15
        The width in degrees of the beam azimuths that go together.

    Returns
    -------
    Dataset
        The observations that are kept, unchanged and in their order.

    Examples
    --------
    Of a track of 1,000 km with an observation every kilometre, one in a hundred stays.

    >>> import numpy as np
    >>> import geoassim as ga
    >>> track = ga.make_observations(1, lat=np.linspace(0.01, 8.99, 1000), lon=0.2, error=2)
    >>> ga.thin(track, "100 km").sizes["obs"]
    10
    """
    obs, table, box, centre = _boxed(obs, size, window, sector)
    order = np.lexsort((-(unit_vectors(table.lat, table.lon) * centre).sum(axis=1), box))
    return obs.isel(obs=np.sort(order[np.unique(box[order], return_index=True)[1]]))


def _beams(table: Table) -> np.ndarray:
    """Each beam's horizontal part as a vector in space, which stays true near a pole."""
    east, north = east_and_north(table.lat, table.lon)
    along_east, along_north = beam_of(table.azimuth, table.elevation)
    return along_east[:, None] * east + along_north[:, None] * north


def _boxed(
    obs: xr.Dataset, size: Distance, window: Any, sector: float
) -> tuple[xr.Dataset, Table, np.ndarray, np.ndarray]:
    """The usable observations, their table, each one's box number, and its box's centre."""
    table = Table.of(obs)
    if table.correlation is not None:
        raise InputError("Observations with an error covariance matrix cannot be put in boxes.")
    # A planned network has no values at all, and is kept whole.
    qc = own_flags(
        table if np.isfinite(table.value).any() else dataclasses.replace(table, value=table.lat)
    )
    if (has_kernel := retrievals.has_kernel(obs.get)) is not None:
        is_whole = retrievals.Retrievals(obs.get).are_whole(len(table))
        add_flag(qc, has_kernel & ~is_whole, Flag.MISSING_VALUE)
    if qc.all():
        raise InputError("No observation has both a value and a possible position.")
    refuse_bad_errors(table, table.error, qc == Flag.USED)
    if qc.any():
        warn(
            f"{np.count_nonzero(qc):,} of {len(qc):,} observations are left out: "
            f"{count_reasons(qc)}."
        )
    obs, table = obs.isel(obs=qc == Flag.USED), table.take(qc == Flag.USED)
    bands = max(round(np.pi * EARTH_RADIUS_KM / kilometres(size, "size")), 1)
    lat = (np.minimum((table.lat + 90) / 180 * bands // 1, bands - 1) + 0.5) * 180 / bands - 90
    width = 360 / np.maximum(np.round(2 * bands * np.cos(np.radians(lat))), 1)
    lon = (table.lon % 360 // width + 0.5) * width
    keys = {
        "lat": lat,
        "lon": lon,
        **{name: getattr(table, name) for name in ("quantity", "units", "level", "level_units")},
    }
    # Near a pole, east and north turn within a box, so components of wind need narrow ones.
    components = [name for name in set(table.quantity.tolist()) if is_named_as_wind(name)]
    keys["meridian"] = np.isin(table.quantity, components) * (table.lon % 360 // _WIDEST_TURN)
    if table.time is not None and table.time.dtype.kind == "M":
        keys["time"] = pd.DatetimeIndex(table.time).floor(period(window, "window")).to_numpy()
    elif table.time is not None:
        # Dates of a model's calendar count in seconds from a midnight.
        is_dated = table.time.dtype.kind == "O"
        origin = (
            np.array([table.time[0].replace(hour=0, minute=0, second=0)])
            if is_dated
            else table.time
        )
        keys["time"] = on_one_scale(origin, table.time)[1] // (
            period(window, "window").total_seconds()
            if isinstance(window, str)
            else positive_number(window, "window")
        )
    if np.isfinite(table.azimuth).any():
        east, north = ((axis * _beams(table)).sum(axis=1) for axis in east_and_north(lat, lon))
        sectors = max(round(360 / positive_number(sector, "sector")), 1)
        keys["azimuth"] = np.round(np.arctan2(east, north) / (2 * np.pi) * sectors) % sectors
        keys["elevation"] = np.round(table.elevation / _ELEVATION_STEP)
    box = pd.DataFrame(keys).groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    return obs, table, box, unit_vectors(lat, lon)
