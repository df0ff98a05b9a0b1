"""Several maps in one figure."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geoassim.errors import InputError, whole_number
from geoassim.grids.times import Time
from geoassim.plot.canvas import new_figure, side_by_side
from geoassim.plot.keys import letter_panels, share_colour_bar
from geoassim.plot.maps import field, increment, shared_levels, variance
from geoassim.plot.selection import Extent, Selection
from geoassim.progress import shown_as
from geoassim.result import Analysis, Source


@shown_as("Drawing")
def summary(
    result: Analysis,
    *,
    variable: str | None = None,
    level: float | None = None,
    time: Time | None = None,
    extent: Extent = None,
) -> Figure:
    """Map the analysis, its increment and its error variance in one figure.

    The increment is left out if the background is constant, when it would repeat the analysis.

    Parameters
    ----------
    result : Analysis
        The result of `analyze` or `cycle`.
    variable : str, optional
        The field to draw. By default it is one that was observed, or else the first.
    level : float, optional
        The level, in the units of its coordinate.
    time : str, datetime64 or float, optional
        The time. Where level and time leave a choice, the layer that the analysis changed most is
        drawn, or the first of a plain field.
    extent : tuple of float, optional
        (west, east, south, north) in degrees, for a close-up.

    Returns
    -------
    Figure
        A new figure with the two or three maps.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> obs = ga.make_observations([70, 55], lat=[40, 43], lon=[-90, -85], error=5, units="ppb")
    >>> background = ga.make_grid(lat=(36, 45), lon=(-94, -82)).rename("ozone") + 60
    >>> result = ga.analyze(background, obs, ga.OI(ga.Exponential(std=10, length="300 km")))
    >>> figure = ga.plot.summary(result)
    >>> [ax.get_title() for ax in figure.axes if ax.get_title()]
    ['Analysis', 'Analysis error variance']
    >>> plt.close(figure)
    """
    if not isinstance(result, Analysis):
        raise InputError(f"summary draws an Analysis, not a {type(result).__name__}.")
    chosen = Selection(result, variable, level, time, extent)
    maps = maps_of(result, chosen)
    figure, axes = side_by_side(chosen.region, len(maps))
    for ax, draw in zip(axes, maps, strict=True):
        draw(result, variable=variable, level=level, time=time, extent=extent, ax=ax)
    letter_panels(axes)
    return figure


def maps_of(result: Analysis, chosen: Selection) -> list[Callable[..., Axes]]:
    """Those of a summary."""
    mean = chosen.mean(result.mean)
    background = np.ma.masked_invalid(mean - chosen.mean(result.increment))
    is_constant = background.count() and background.ptp() <= 1e-5 * np.nanmax(np.abs(mean))
    return [field, variance] if is_constant else [field, increment, variance]


def panels(
    sources: Mapping[str, Source],
    *,
    draw: Callable[..., Axes] = field,
    columns: int = 2,
    **options: Any,
) -> Figure:
    """Draw several maps on one colour scale.

    Parameters
    ----------
    sources : dict of str to Analysis, DataArray or Dataset
        What each map shows, by its title. The first sets the projection.
    draw : callable, default `field`
        `field`, `increment` or `variance`.
    columns : int, default 2
        The most maps side by side.
    **options : dict
        Further arguments of `draw`, such as `variable`, `time` or `levels`.

    Returns
    -------
    Figure
        A new figure with the maps and one colour bar.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> obs = ga.make_observations([70, 55], lat=[40, 43], lon=[-90, -85], error=5, units="ppb")
    >>> background = ga.make_grid(lat=(36, 45), lon=(-94, -82)).rename("ozone") + 60
    >>> result = ga.analyze(background, obs, ga.OI(ga.Exponential(std=10, length="300 km")))
    >>> figure = ga.plot.panels({"before": background, "after": result})
    >>> [ax.get_title() for ax in figure.axes if ax.get_title()]
    ['before', 'after']
    >>> plt.close(figure)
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
    letter_panels(axes)
    return figure
