"""Times that are not written as CF's."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.axes import loaded, text_attribute
from geoassim.grids.times import as_times

_TEXTS = ("Times", "xtime")  # of WRF and of MPAS
_OF_CAMS = re.compile(r"time from (\d{8})\b")
_OF_ICON = "day as %Y%m%d.%f"


def with_dates(dataset: xr.Dataset) -> xr.Dataset:
    for name in _TEXTS:
        if name in dataset and dataset[name].ndim <= 2 and dataset[name].dtype.kind in "SUO":
            dataset = _from_text(dataset, name)
    for key, coord in dataset.coords.items():
        if coord.ndim <= 1 and (found := _from_numbers(coord)) is not None:
            dataset = dataset.assign_coords({key: (coord.dims, found, {"standard_name": "time"})})
    return dataset


def _from_text(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Such as 2005-08-28_12:00:00, and all zeros where there is no time."""
    given = loaded(dataset[name])
    if given.dtype == "S1" and given.ndim:
        # xarray leaves the characters apart if their dimension has a coordinate, as R gives it.
        dataset = dataset.drop_vars([given.dims[-1]], errors="ignore")
        joined = np.ascontiguousarray(given.values).view(f"S{given.shape[-1]}")[..., 0]
        given = xr.Variable(given.dims[:-1], joined)
    texts = [text.strip(" \0").replace("_", "T") for text in given.values.astype(str).flat]
    with suppress(InputError):
        if texts and texts[0] and not texts[0].startswith("0000"):
            dates = as_times(texts).reshape(given.shape)
            dataset = dataset.assign_coords(valid_time=(given.dims, dates))
    return dataset.drop_vars(name)


def _from_numbers(coord: xr.DataArray) -> np.ndarray | None:
    units = text_attribute(coord, "units") or coord.encoding.get("units")
    start = _OF_CAMS.search(text_attribute(coord, "long_name"))
    if start and coord.dtype.kind == "m":
        days, seconds = [start[1]], coord.values / np.timedelta64(1, "s")
    elif start and units == "hours":
        days, seconds = [start[1]], coord.values.astype(float) * 3600
    elif units == _OF_ICON and coord.dtype.kind == "f":
        days, seconds = [f"{day:08.0f}" for day in np.ravel(coord // 1)], coord.values % 1 * 86400
    else:
        return None
    midnight = pd.to_datetime(days, format="%Y%m%d", errors="coerce").to_numpy("datetime64[us]")
    if np.isnat(midnight).any():
        return None
    return (midnight + np.ravel(seconds).round().astype("timedelta64[s]")).reshape(coord.shape)
