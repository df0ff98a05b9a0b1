"""Several maps in one figure."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geoassim.errors import InputError, whole_number
from geoassim.grids.times import Time
from geoassim.plot.canvas import new_figure, share_colour_bar
from geoassim.plot.maps import field, increment, shared_levels, variance
from geoassim.plot.selection import Extent, Selection
from geoassim.result import Analysis, Source


def summary(
    result: Analysis,
    *,
    variable: str | None = None,
    level: float | None = None,
    time: Time | None = None,
    extent: Extent = None,
) -> Figure:
    """A figure of the analysis, its increment and its error variance.

    The increment is left out if the background is constant, when it would repeat the analysis.
    """
    if not isinstance(result, Analysis):
        raise InputError(f"summary draws an Analysis, not a {type(result).__name__}.")
    chosen = Selection(result, variable, level, time, extent)
    mean = chosen.mean(result.mean)
    background = np.ma.masked_invalid(mean - chosen.mean(result.increment))
    is_constant = background.count() and background.ptp() <= 1e-5 * np.nanmax(np.abs(mean))
    maps = [field, variance] if is_constant else [field, increment, variance]
    shape = (len(maps), 1) if chosen.region.aspect > 1.5 else (1, len(maps))
    figure = new_figure(chosen.region, *shape)
    for number, draw in enumerate(maps, 1):
        ax = figure.add_subplot(*shape, number, projection=chosen.region.projection)
        draw(result, variable=variable, level=level, time=time, extent=extent, ax=ax)
    return figure


def panels(
    sources: Mapping[str, Source],
    *,
    draw: Callable[..., Axes] = field,
    columns: int = 2,
    **options: Any,
) -> Figure:
    """Maps on one colour scale, each titled by its key.

    `draw` is `field`, `increment` or `variance`, and takes the further options.
    """
    if not isinstance(sources, Mapping) or not sources:
        raise InputError("panels takes a dict from titles to fields or analyses.")
    layer: list[Any] = [options.get(name) for name in ("variable", "level", "time", "extent")]
    region = Selection(next(iter(sources.values())), *layer).region
    columns = min(whole_number(columns, "columns", 1), len(sources))
    shape = -(-len(sources) // columns), columns
    figure = new_figure(region, *shape, shared_bar=True)
    axes = [
        figure.add_subplot(*shape, n + 1, projection=region.projection) for n in range(len(sources))
    ]
    options.setdefault(
        "levels", shared_levels(draw, (Selection(one, *layer) for one in sources.values()))
    )
    for ax, (title, source) in zip(axes, sources.items(), strict=True):
        draw(source, ax=ax, **options).set_title(title, parse_math=False, fontsize="medium")
    share_colour_bar(axes)
    return figure
