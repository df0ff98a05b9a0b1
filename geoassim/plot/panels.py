"""Several maps in one figure."""

import numpy as np
from matplotlib.figure import Figure

from geoassim.errors import InputError
from geoassim.grids.times import Time
from geoassim.plot.canvas import new_figure
from geoassim.plot.maps import field, increment, variance
from geoassim.plot.selection import Selection
from geoassim.result import Analysis


def summary(
    result: Analysis,
    *,
    variable: str | None = None,
    level: float | None = None,
    time: Time | None = None,
) -> Figure:
    """A figure of the analysis, its increment and its error variance.

    The increment is left out if the background is constant, when it would repeat the analysis.
    """
    if not isinstance(result, Analysis):
        raise InputError(f"summary draws an Analysis, not a {type(result).__name__}.")
    chosen = Selection(result, variable, level, time)
    mean = chosen.mean(result.mean)
    background = np.ma.masked_invalid(mean - chosen.mean(result.increment))
    is_constant = background.count() and background.ptp() <= 1e-5 * np.nanmax(np.abs(mean))
    maps = [field, variance] if is_constant else [field, increment, variance]
    shape = (len(maps), 1) if chosen.region.aspect > 1.5 else (1, len(maps))
    figure = new_figure(chosen.region, *shape)
    for number, draw in enumerate(maps, 1):
        ax = figure.add_subplot(*shape, number, projection=chosen.region.projection)
        draw(result, variable=variable, level=level, time=time, ax=ax)
    return figure
