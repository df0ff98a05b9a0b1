"""The other times of a file, which share a fit's shape."""

import numpy as np
import xarray as xr

from geoassim.grids.axes import find_time
from geoassim.grids.chunks import KEPT_BYTES
from geoassim.grids.times import on_one_scale


def around(series: xr.DataArray, times: np.ndarray) -> xr.DataArray | None:
    """The part of a series nearest to some times that is worth reading, if that has several."""
    if (name := find_time(series)) is None or series[name].ndim != 1:
        return None
    nodes, targets = on_one_scale(series[name].values, times)
    if (count := KEPT_BYTES * len(nodes) // series.nbytes) < 2:
        return None
    chosen = np.argsort(np.abs(nodes - np.nanmedian(targets)), kind="stable")[:count]
    return series.isel({series[name].dims[0]: slice(chosen.min(), chosen.max() + 1)})
