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
from geoassim.plot import marks
from geoassim.plot.canvas import Canvas
from geoassim.plot.labels import with_units
from geoassim.plot.region import Region
from geoassim.plot.scales import scale_for
from geoassim.result import Analysis
from geoassim.units import conversion


def stations(
    source: Analysis | xr.Dataset,
    *,
    variable: str | None = None,
    ax: Axes | None = None,
    levels: ArrayLike | None = None,
    cmap: str | Colormap = "viridis",
) -> Axes:
    """Observations as coloured dots: on the scale of the `field` in `ax`, if it has one.

    Rows that an analysis did not use are crosses.
    """
    obs = source.observations if isinstance(source, Analysis) else source
    table = Table.of(obs := one_quantity(obs, variable))
    if table.time is not None:
        refuse_many_times(table.time)
    possible = np.abs(table.lon) <= 360
    canvas = Canvas(Region.around(table.lat[possible], table.lon[possible], margin=0.05), ax)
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
    scale = scale_for(marks.used_values(obs), cmap, levels)
    canvas.colour_bar(
        marks.values(canvas, obs, table.value, scale.cmap, scale.norm), with_units(name, units)
    )
    when = "" if table.time is None else f", {show_range(table.time)}"
    canvas.title(f"{len(table):,} observation{'s' * (len(table) > 1)}{when}")
    return canvas.ax


def coverage(obs: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Where a network or a swath observes, coloured by time if it has several."""
    table = Table.of(obs)
    canvas = Canvas(Region.around(table.lat, table.lon, margin=0.05), ax)
    x, y = canvas.xy(table.lat, table.lon)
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
        canvas.colour_bar(Axes.scatter(canvas.ax, x, y, c=when, **style), label)
    canvas.title(f"{len(table):,} observations")
    return canvas.ax
