"""Maps of observations."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from numpy.typing import ArrayLike

from geoassim.grids.times import show_range, show_time
from geoassim.observations.choosing import one_quantity
from geoassim.observations.table import Table
from geoassim.operators.vertical import refuse_many_times
from geoassim.plot import marks, pixels
from geoassim.plot.canvas import Canvas
from geoassim.plot.instruments import swath
from geoassim.plot.keys import colour_bar
from geoassim.plot.labels import with_units
from geoassim.plot.region import Region
from geoassim.plot.scales import scale_for
from geoassim.result import Analysis
from geoassim.units import conversion

_MOST_DOTS = 100_000


def stations(
    source: Analysis | xr.Dataset,
    *,
    variable: str | None = None,
    ax: Axes | None = None,
    levels: ArrayLike | None = None,
    cmap: str | Colormap = "viridis",
) -> Axes:
    """Map observations as coloured dots. Those that an analysis did not use are crosses.

    Of more than 5,000, a field gets an evenly spread sample, and an empty map a `swath`.

    Parameters
    ----------
    source : Analysis or Dataset
        An analysis, or a table of observations, of one time or day.
    variable : str, optional
        The quantity to draw, if there are several.
    ax : Axes, optional
        Cartopy or plain axes. If `field` has drawn on them, the dots take its colour scale. By
        default a new figure is made.
    levels : array_like, optional
        The rising edges of the colour bands, in the observations' units.
    cmap : str or Colormap, default "viridis"
        The colours of the bands.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> ax = ga.plot.stations(ga.datasets.ozone(time="1987-06-19"))
    >>> ax.get_title()
    '148 observations, 1987-06-19'
    >>> plt.close(ax.figure)
    """
    obs = source.observations if isinstance(source, Analysis) else source
    table = Table.of(obs := one_quantity(obs, variable))
    if table.time is not None:
        refuse_many_times(table.time)
    possible = np.abs(table.lon) <= 360
    canvas = Canvas(Region.of_observations(table.lat[possible], table.lon[possible]), ax)
    name, units = str(table.quantity[0]) or "value", str(table.units[0])
    below = next(
        (c for c in canvas.ax.collections if str(c.get_gid()).startswith(marks.FIELD)), None
    )
    if below is not None:
        change = conversion(units, below.get_gid().removeprefix(marks.FIELD), name)
        marks.values(
            canvas, obs, table.value * change.scale + change.offset, below.cmap, below.norm
        )
        return canvas.ax
    if len(table) > marks.MOST_DOTS:
        return swath(obs, ax=canvas.ax, levels=levels, cmap=cmap)
    scale = scale_for(marks.used_values(obs), cmap, levels)
    colour_bar(
        canvas.ax,
        marks.values(canvas, obs, table.value, scale.cmap, scale.norm),
        with_units(name, units),
    )
    when = "" if table.time is None else f", {show_range(table.time)}"
    canvas.title(f"{len(table):,} observation{'s' * (len(table) > 1)}{when}")
    return canvas.ax


def coverage(obs: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Map where a network or a swath observes, coloured by time if it has several.

    Parameters
    ----------
    obs : Dataset
        Observations, whose values do not matter.
    ax : Axes, optional
        Cartopy or plain axes. By default a new figure is made, with a projection that suits the
        data.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> ax = ga.plot.coverage(ga.lidar.conical_scan(ga.lidar.Orbit("400 km"), 0, 300, error=2))
    >>> ax.get_title()
    '600 observations'
    >>> plt.close(ax.figure)
    """
    table = Table.of(obs)
    canvas = Canvas(Region.of_observations(table.lat, table.lon), ax)
    xy, rows = canvas.xy(table.lat, table.lon), np.arange(len(table))
    if len(table) > _MOST_DOTS:
        rows = pixels.spaced(canvas.ax, xy, rows >= 0, 600)
    x, y = xy[:, rows]
    style: dict[str, Any] = {
        "s": np.clip(4000 / len(table), 0.5, 12),
        "linewidths": 0,
        "zorder": 1.5,
        "rasterized": len(table) > 5000,
    }
    if table.time is None or len(np.unique(table.time)) < 2:
        Axes.scatter(canvas.ax, x, y, color="tab:red", **style)
    else:
        first, is_dated = np.nanmin(table.time), table.time.dtype.kind == "M"
        when = (table.time - first) / np.timedelta64(1, "h") if is_dated else table.time
        label = f"hours after {show_time(first).replace('T', ' ')}" if is_dated else "time"
        colour_bar(canvas.ax, Axes.scatter(canvas.ax, x, y, c=when[rows], **style), label)
    canvas.title(f"{len(table):,} observations")
    return canvas.ax
