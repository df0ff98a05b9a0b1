"""Join tables of observations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.observations.retrievals import EDGES, KERNEL
from geoassim.observations.table import Table, groups, with_units
from geoassim.units import conversion, of_difference

# What a table means by not having the column.
_NEUTRAL: dict[object, Any] = {"elevation": 0.0, "qc": np.int8(0)}


def join_observations(tables: Sequence[xr.Dataset]) -> xr.Dataset:
    """Join tables of observations, so that each observation keeps its own units.

    `xarray.concat` would give them all the first table's units.

    Parameters
    ----------
    tables : sequence of Dataset
        The tables. One with an error covariance matrix cannot be joined to another.

    Returns
    -------
    Dataset
        All the observations along `obs`, in order. A variable that a table lacks is empty there.
        Units that differ become the column `units` or `level_units`.

    Examples
    --------
    >>> import geoassim as ga
    >>> ozone = ga.make_observations(61, 42, -88, error=6, variable="ozone", units="ppb")
    >>> heat = ga.make_observations(300, 43, -87, error=1, variable="temperature", units="K")
    >>> ga.join_observations([ozone, heat])["units"].values.tolist()
    ['ppb', 'K']
    """
    if not tables or isinstance(tables, xr.Dataset):
        raise InputError("Give a list of tables of observations.")
    parts = []
    for obs in tables:
        table = Table.of(obs)
        obs = obs.reset_coords().drop_vars("obs", errors="ignore")
        if table.correlation is not None and len(tables) > 1:
            raise InputError("Tables with an error covariance matrix cannot be joined.")
        error = table.error.copy()
        for units, rows in groups(table.units):
            error[rows] *= conversion(
                of_difference(str(table.error_units[rows[0]])), of_difference(units)
            ).scale
        obs = obs.assign({n: obs[n].broadcast_like(obs["value"]) for n in obs if not obs[n].dims})
        texts = {"units": ("obs", table.units), "level_units": ("obs", table.level_units)}
        parts.append(obs.assign(error=obs["error"].copy(data=error), **texts))  # type: ignore[arg-type]
    if len({part["time"].dtype.kind == "M" for part in parts if "time" in part}) > 1:
        raise InputError("Some tables have dates as times, and others plain numbers.")
    parts = _with_as_many_layers(parts)
    names = {name: variable for part in parts for name, variable in part.data_vars.items()}
    for number, part in enumerate(parts):
        for name in names.keys() - part.keys():
            like = names[name].variable
            blank = blank_of(like.dtype)
            shape = [
                part.sizes["obs"] if dim == "obs" else size for dim, size in like.sizes.items()
            ]
            parts[number][name] = like.dims, np.full(shape, _NEUTRAL.get(name, blank)), like.attrs
    obs = xr.concat(parts, "obs", data_vars="minimal", join="exact")
    for name in {"value", "error", "level"} & set(obs):
        obs[name].attrs = {key: text for key, text in obs[name].attrs.items() if key != "units"}
    return with_units(with_units(obs, "units", ("value", "error")), "level_units", ("level",))


def _with_as_many_layers(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Retrievals with fewer layers than others get idle ones."""
    most = max((part[EDGES].shape[-1] for part in parts if EDGES in part), default=0)
    return [
        part.pad(dict.fromkeys((part[EDGES].dims[-1], part[KERNEL].dims[-1]), (0, more)))
        if EDGES in part and KERNEL in part and (more := most - part[EDGES].shape[-1])
        else part
        for part in parts
    ]


def blank_of(dtype: np.dtype) -> Any:
    """What stands in a column for a value that is missing."""
    return {"U": "", "O": "", "T": "", "M": np.datetime64("NaT", "us")}.get(dtype.kind, np.nan)
