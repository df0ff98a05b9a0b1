"""Maps of fields."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from scipy.special import ndtr

from geoassim.errors import InputError, listing
from geoassim.grids.sphere import east_and_north, unit_vectors
from geoassim.grids.times import Time
from geoassim.grids.winds import EASTWARD
from geoassim.plot import marks
from geoassim.plot.canvas import Canvas
from geoassim.plot.keys import colour_bar, legend_beneath
from geoassim.plot.labels import pretty_units, with_units
from geoassim.plot.scales import centred_ticks, is_centred, light_part, round_ticks, scale_for
from geoassim.plot.selection import Extent, Selection
from geoassim.plot.surface import Sampler, Surface
from geoassim.result import Analysis, Source
from geoassim.units import conversion, of_difference, squared

_ARROWS_ACROSS = 32


def field(
    source: Source,
    *,
    variable: str | None = None,
    level: float | None = None,
    time: Time | None = None,
    extent: Extent = None,
    ax: Axes | None = None,
    levels: ArrayLike | None = None,
    cmap: str | Colormap = "viridis",
    stations: bool = True,
) -> Axes:
    """Map an analysis's mean with its observations on the same colour scale, or any field.

    Parameters
    ----------
    source : Analysis, DataArray or Dataset
        An analysis, a field, or an ensemble, which shows its mean.
    variable : str, optional
        The field to draw. By default it is one that was observed, or else the first.
    level : float, optional
        The level, in the units of its coordinate.
    time : str, datetime64 or float, optional
        The time. Where level and time leave a choice, the layer that the analysis changed most is
        drawn, or the first of a plain field.
    extent : tuple of float, optional
        (west, east, south, north) in degrees, for a close-up.
    ax : Axes, optional
        Cartopy or plain axes. By default a new figure is made, with a projection that suits the
        data.
    levels : array_like, optional
        The rising edges of the colour bands, in the field's units. By default they are round
        numbers.
    cmap : str or Colormap, default "viridis"
        The colours of the bands.
    stations : bool, default True
        Whether to draw an analysis's observations: used ones as dots, and the others as crosses.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> obs = ga.make_observations([70, 55], lat=[40, 43], lon=[-90, -85], error=5, units="ppb")
    >>> background = ga.make_grid(lat=(36, 45), lon=(-94, -82)).rename("ozone") + 60
    >>> result = ga.analyze(background, obs, ga.OI(ga.Exponential(std=10, length="300 km")))
    >>> ax = ga.plot.field(result, levels=range(50, 75, 5))
    >>> ax.get_title(), ax.figure.axes[-1].get_ylabel()
    ('Analysis', 'ozone (ppb)')
    >>> plt.close(ax.figure)
    """
    chosen = Selection(source, variable, level, time, extent)
    values = chosen.mean(chosen.state)
    obs = chosen.observations(True) if stations else None
    shown = values[chosen.in_view]
    if obs is not None and extent is None and chosen.is_as_observed:
        shown = np.append(shown, marks.range_of(obs))
    canvas, scale = Canvas(chosen.region, ax), scale_for(shown, cmap, levels)
    filled = marks.filled(canvas.ax, Surface(canvas, chosen.grid)(values), scale)
    filled.set_gid(marks.FIELD + chosen.field.units)
    colour_bar(canvas.ax, filled, with_units(chosen.name, chosen.field.units))
    if not chosen.is_as_observed:
        marks.positions(canvas, obs)
    elif obs is not None:
        marks.values(canvas, obs, obs["value"].values, filled.cmap, filled.norm)
    canvas.title(chosen.heading(chosen.name if chosen.analysis is None else "Analysis"))
    return canvas.ax


def increment(
    result: Analysis,
    *,
    variable: str | None = None,
    level: float | None = None,
    time: Time | None = None,
    extent: Extent = None,
    ax: Axes | None = None,
    levels: ArrayLike | None = None,
    cmap: str | Colormap = "RdBu_r",
    stations: bool = True,
) -> Axes:
    """Map the analysis less the background, on a colour scale centred at zero.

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
    ax : Axes, optional
        Cartopy or plain axes. By default a new figure is made, with a projection that suits the
        data.
    levels : array_like, optional
        The rising edges of the colour bands, in the field's units.
    cmap : str or Colormap, default "RdBu_r"
        The colours of the bands.
    stations : bool, default True
        Whether to mark the positions of the observations that were used.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> obs = ga.make_observations([70, 55], lat=[40, 43], lon=[-90, -85], error=5, units="ppb")
    >>> background = ga.make_grid(lat=(36, 45), lon=(-94, -82)).rename("ozone") + 60
    >>> result = ga.analyze(background, obs, ga.OI(ga.Exponential(std=10, length="300 km")))
    >>> ax = ga.plot.increment(result)
    >>> ax.get_title(), ax.figure.axes[-1].get_ylabel()
    ('Analysis less background', 'ozone increment (ppb)')
    >>> plt.close(ax.figure)
    """
    chosen = Selection(result, variable, level, time, extent)
    values = _increment(chosen)
    canvas = Canvas(chosen.region, ax)
    scale = scale_for(values[chosen.in_view], cmap, levels, centred=True)
    filled = marks.filled(canvas.ax, Surface(canvas, chosen.grid)(values), scale)
    label = with_units(f"{chosen.name} increment", of_difference(chosen.field.units))
    ticks = centred_ticks(scale.levels) if is_centred(scale.levels) else None
    colour_bar(canvas.ax, filled, label, ticks=ticks, spacing="proportional")
    if stations:
        marks.positions(canvas, chosen.observations(False))
    canvas.title(chosen.heading("Analysis less background"))
    return canvas.ax


def variance(
    source: Source,
    *,
    variable: str | None = None,
    level: float | None = None,
    time: Time | None = None,
    extent: Extent = None,
    ax: Axes | None = None,
    levels: ArrayLike | None = None,
    cmap: str | Colormap | None = None,
    stations: bool = True,
    over: xr.DataArray | None = None,
) -> Axes:
    """Map the error variance of an analysis or an ensemble, filled and with labelled contours.

    Parameters
    ----------
    source : Analysis, DataArray or Dataset
        An analysis or an ensemble. A field without members is taken to be a variance already.
    variable : str, optional
        The field to draw. By default it is one that was observed, or else the first.
    level : float, optional
        The level, in the units of its coordinate.
    time : str, datetime64 or float, optional
        The time. Where level and time leave a choice, the layer that the analysis changed most is
        drawn, or the first of a plain field.
    extent : tuple of float, optional
        (west, east, south, north) in degrees, for a close-up.
    ax : Axes, optional
        Cartopy or plain axes. By default a new figure is made, with a projection that suits the
        data.
    levels : array_like, optional
        The rising edges of the colour bands, in the units of the variance.
    cmap : str or Colormap, optional
        The colours of the bands. By default they run from yellow to brown.
    stations : bool, default True
        Whether to mark the positions of the observations that were used.
    over : DataArray, optional
        Another field, at one time and level, whose contours are drawn in place of the variance's
        own.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> obs = ga.make_observations([70, 55], lat=[40, 43], lon=[-90, -85], error=5, units="ppb")
    >>> background = ga.make_grid(lat=(36, 45), lon=(-94, -82)).rename("ozone") + 60
    >>> result = ga.analyze(background, obs, ga.OI(ga.Exponential(std=10, length="300 km")))
    >>> ax = ga.plot.variance(result, over=result.mean)
    >>> print(ax.get_title())
    Analysis error variance
    with contours of ozone (ppb)
    >>> plt.close(ax.figure)
    """
    chosen = Selection(source, variable, level, time, extent)
    values, label = _variance(chosen), with_units(chosen.name, chosen.field.units)
    if chosen.analysis is not None or chosen.layout.members > 1:
        label = with_units(f"{chosen.name} error variance", squared(chosen.field.units))
    canvas = Canvas(chosen.region, ax)
    scale = scale_for(values[chosen.in_view], cmap or light_part("YlOrBr"), levels)
    surface = Surface(canvas, chosen.grid)
    colour_bar(canvas.ax, marks.filled(canvas.ax, surface(values), scale), label)
    subject = chosen.heading("Analysis error variance" if chosen.analysis else "Variance")
    if over is None:
        marks.labelled_contours(canvas, surface(values, for_lines=True), scale.levels)
    else:
        other = Selection(over, None, None, None, extent)
        if other.field.time_count * other.field.level_count > 1:
            raise InputError("over must be a field at one time and level.")
        lines = other.mean(over)
        edges = scale_for(lines[other.in_view], "gray", None).levels
        laid = Surface(canvas, other.grid)(lines, for_lines=True)
        marks.labelled_contours(canvas, laid, edges, "#08306b", at_all=True)
        subject += f"\nwith contours of {with_units(other.name, other.field.units)}"
    if stations:
        marks.positions(canvas, chosen.observations(False))
    canvas.title(subject)
    return canvas.ax


def members(
    source: Source,
    threshold: float,
    *,
    variable: str | None = None,
    level: float | None = None,
    time: Time | None = None,
    extent: Extent = None,
    ax: Axes | None = None,
) -> Axes:
    """Map each member's contour at one value, and that of their mean: a spaghetti plot.

    Parameters
    ----------
    source : Analysis, DataArray or Dataset
        An ensemble, or an analysis that has one. A run has members at its last time only.
    threshold : float
        The value of the contour, in the field's units.
    variable : str, optional
        The field to draw. By default it is one that was observed, or else the first.
    level : float, optional
        The level, in the units of its coordinate.
    time : str, datetime64 or float, optional
        The time. Where level and time leave a choice, the layer that the analysis changed most is
        drawn, or the first of a plain field.
    extent : tuple of float, optional
        (west, east, south, north) in degrees, for a close-up.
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
    >>> grid = ga.make_grid(lat=(36, 45), lon=(-94, -82)).rename("ozone")
    >>> ensemble = 60 + ga.Gaussian(std=10, length="300 km").sample(grid, members=5, seed=0)
    >>> ax = ga.plot.members(ensemble, threshold=60)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['5 members', 'mean']
    >>> plt.close(ax.figure)
    """
    chosen = Selection(source, variable, level, time, extent)
    ensemble = chosen.ensemble
    if ensemble is None:
        raise InputError("There are no members to draw. A file has them if written with members.")
    canvas = Canvas(chosen.region, ax)
    surface = Surface(canvas, chosen.grid)
    thin: dict[str, Any] = {
        "color": "tab:blue",
        "linewidth": 0.5,
        "alpha": float(np.clip(25 / len(ensemble), 0.15, 0.8)),
    }
    bold: dict[str, Any] = {"color": "tab:red", "linewidth": 1.5, "alpha": 1.0}
    for values, style in [*((member, thin) for member in ensemble), (ensemble.mean(axis=0), bold)]:
        marks.contour(canvas, surface(values), [threshold], **style)
    handles = [Line2D([], [], color=s["color"], linewidth=s["linewidth"]) for s in (thin, bold)]
    legend_beneath(canvas.ax, handles, [f"{len(ensemble)} members", "mean"])
    canvas.title(chosen.heading(f"{chosen.name} = {_amount(threshold, chosen)}"))
    return canvas.ax


def probability(
    source: Source,
    threshold: float,
    *,
    variable: str | None = None,
    level: float | None = None,
    time: Time | None = None,
    extent: Extent = None,
    ax: Axes | None = None,
    cmap: str | Colormap = "RdPu",
) -> Axes:
    """Map the probability of exceeding a value, in per cent.

    It is the share of the members above it, or else that of a normal distribution with the
    analysis's mean and variance.

    Parameters
    ----------
    source : Analysis, DataArray or Dataset
        An analysis or an ensemble.
    threshold : float
        The value to exceed, in the field's units.
    variable : str, optional
        The field to draw. By default it is one that was observed, or else the first.
    level : float, optional
        The level, in the units of its coordinate.
    time : str, datetime64 or float, optional
        The time. Where level and time leave a choice, the layer that the analysis changed most is
        drawn, or the first of a plain field.
    extent : tuple of float, optional
        (west, east, south, north) in degrees, for a close-up.
    ax : Axes, optional
        Cartopy or plain axes. By default a new figure is made, with a projection that suits the
        data.
    cmap : str or Colormap, default "RdPu"
        The colours of the bands.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> obs = ga.make_observations([70, 55], lat=[40, 43], lon=[-90, -85], error=5, units="ppb")
    >>> background = ga.make_grid(lat=(36, 45), lon=(-94, -82)).rename("ozone") + 60
    >>> result = ga.analyze(background, obs, ga.OI(ga.Exponential(std=10, length="300 km")))
    >>> ax = ga.plot.probability(result, threshold=70)
    >>> ax.get_title()
    'ozone above 70 ppb'
    >>> plt.close(ax.figure)
    """
    chosen = Selection(source, variable, level, time, extent)
    if (ensemble := chosen.ensemble) is not None:
        chance = np.where(np.isnan(ensemble), np.nan, ensemble > threshold).mean(axis=0)
    elif chosen.analysis is not None:
        excess = chosen.mean(chosen.state) - threshold
        std = np.sqrt(chosen.mean(chosen.analysis.variance))
        chance = np.where(std == 0, excess > 0, ndtr(excess / np.where(std == 0, 1, std)))
    else:
        raise InputError("A probability needs an analysis or an ensemble, not a single field.")
    canvas = Canvas(chosen.region, ax)
    scale = scale_for(100 * chance, cmap, [0, 2, 5, 10, 20, 30, 50, 70, 90, 100])
    filled = marks.filled(canvas.ax, Surface(canvas, chosen.grid)(100 * chance), scale)
    colour_bar(canvas.ax, filled, "probability (%)", ticks=scale.levels)
    marks.positions(canvas, chosen.observations(False))
    canvas.title(chosen.heading(f"{chosen.name} above {_amount(threshold, chosen)}"))
    return canvas.ax


def wind(
    source: Source,
    *,
    variable: str | None = None,
    level: float | None = None,
    time: Time | None = None,
    extent: Extent = None,
    ax: Axes | None = None,
    levels: ArrayLike | None = None,
    cmap: str | Colormap | None = None,
    barbs: bool = False,
) -> Axes:
    """Map the wind speed, with arrows or barbs.

    Parameters
    ----------
    source : Analysis or Dataset
        An analysis or a state with a pair of fields such as u and v. An ensemble shows its mean
        wind.
    variable : str, optional
        Among several winds, the name of one's eastward component. By default the first.
    level : float, optional
        The level, in the units of its coordinate.
    time : str, datetime64 or float, optional
        The time. Where level and time leave a choice, the layer that the analysis changed most is
        drawn, or the first of a plain field.
    extent : tuple of float, optional
        (west, east, south, north) in degrees, for a close-up.
    ax : Axes, optional
        Cartopy or plain axes. By default a new figure is made, with a projection that suits the
        data.
    levels : array_like, optional
        The rising edges of the colour bands of the speed, in the wind's units.
    cmap : str or Colormap, optional
        The colours of the bands. By default they run from green to blue.
    barbs : bool, default False
        Whether to draw barbs, in knots, in place of arrows.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> ax = ga.plot.wind(ga.datasets.gfs(), time="2011-01-15", extent=(-10, 20, 40, 60))
    >>> ax.get_title()
    'Wind, 2011-01-15 12:00'
    >>> plt.close(ax.figure)
    """
    chosen = Selection(source, variable, level, time, extent)
    pairs = [f for f in chosen.layout.fields.values() if f.component == EASTWARD and f.partner]
    if not (pairs := [f for f in pairs if variable in (None, f.name)]):
        raise InputError(f"Found no pair such as u and v among {listing(chosen.layout.fields)}.")
    chosen = Selection(source, pairs[0].name, level, time, extent)
    u, v = chosen.earth_relative_wind()
    speed = np.hypot(u, v)
    canvas = Canvas(chosen.region, ax)
    scale = scale_for(speed[chosen.in_view], cmap or light_part("GnBu"), levels)
    filled = marks.filled(canvas.ax, Surface(canvas, chosen.grid)(speed), scale)
    colour_bar(canvas.ax, filled, with_units("wind speed", chosen.field.units))
    # As a vector in space, a wind is smooth across the pole.
    east, north = east_and_north(chosen.grid.lat, chosen.grid.lon)
    xy, place = canvas.lattice(41 if barbs else 2 * _ARROWS_ACROSS + 1)
    xy, place = xy[:, 1::2, 1::2], place[:, 1::2, 1::2]
    sample = Sampler(chosen.grid, place)
    vectors = np.stack([sample(u * east[..., k] + v * north[..., k]) for k in range(3)], axis=-1)
    ticks = round_ticks(scale.levels)
    typical = float(ticks[len(ticks) // 2])
    key = typical, _amount(typical, chosen).replace("$", r"\$")
    where, along = marks.on_map(canvas, xy, unit_vectors(*place), vectors)
    if barbs:
        knots = along * conversion(chosen.field.units or "m s-1", "knot").scale
        marks.barbs(canvas, where, knots, place[0][np.linalg.norm(vectors, axis=-1) > 0] < 0)
    else:
        marks.arrows(
            canvas,
            where,
            along,
            np.nanpercentile(np.append(speed, 1e-9), 98) * _ARROWS_ACROSS / 1.1,
            key,
        )
    canvas.title(chosen.heading("Wind (barbs in knots)" if barbs else "Wind"))
    return canvas.ax


def _increment(chosen: Selection) -> np.ndarray:
    return chosen.mean(chosen.state if chosen.analysis is None else chosen.analysis.increment)


def _variance(chosen: Selection) -> np.ndarray:
    if chosen.analysis is not None:
        return chosen.mean(chosen.analysis.variance)
    values = chosen.members(chosen.state)
    return values.var(axis=0, ddof=1) if len(values) > 1 else values[0]


def shared_levels(draw: Callable[..., Axes], selections: Iterable[Selection]) -> np.ndarray:
    """Colour bands that cover what `draw` would show of each layer."""
    shown: dict[Any, Callable[[Selection], np.ndarray]] = {
        field: lambda chosen: chosen.mean(chosen.state),
        increment: _increment,
        variance: _variance,
    }
    if draw not in shown:
        raise InputError("draw must be plot.field, plot.increment or plot.variance.")
    values = np.concatenate([shown[draw](chosen)[chosen.in_view] for chosen in selections])
    return scale_for(values, "viridis", None, centred=draw is increment).levels


def _amount(value: float, chosen: Selection) -> str:
    return f"{value:g} {pretty_units(chosen.field.units)}".strip()
