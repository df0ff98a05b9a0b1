"""A satellite's swath on a map, and a lidar's curtain of time and height."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap
from matplotlib.dates import date2num
from numpy.typing import ArrayLike

from geoassim.errors import InputError, listing, option
from geoassim.grids.sphere import great_circle, unit_vectors
from geoassim.grids.times import Time, on_one_scale, show_time
from geoassim.observations.table import groups, is_possible
from geoassim.plot import marks, pixels
from geoassim.plot.canvas import Canvas, plain_axes, time_axis
from geoassim.plot.heights import Heights
from geoassim.plot.keys import colour_bar
from geoassim.plot.labels import place_name
from geoassim.plot.observed import Departure, Observed, profiles_of
from geoassim.plot.region import Region
from geoassim.plot.scales import Scale, centred_ticks, scale_for
from geoassim.plot.selection import Extent, box_of
from geoassim.result import Analysis

_MOST_DOTS = 2000
_COLUMNS, _ROWS = 1000, 500
# A gap that is so many times its neighbours stays blank.
_WIDE = 2.5
# Kilometres. An instrument that moves further has its positions on the axis of time.
_MOVING = 300


def swath(
    source: Analysis | xr.Dataset,
    *,
    show: Departure = "value",
    variable: str | None = None,
    time: Time | None = None,
    extent: Extent = None,
    ax: Axes | None = None,
    levels: ArrayLike | None = None,
    cmap: str | Colormap | None = None,
) -> Axes:
    """Map many observations, such as a satellite's pixels. Those that are not used are grey.

    Each colours the map as far as its neighbours. Where several fall on one spot, whatever their
    times and levels, it has the mean of those that are used. Up to 2,000 are drawn as dots.

    Parameters
    ----------
    source : Analysis or Dataset
        An analysis, or a table of observations.
    show : {"value", "innovation", "residual"}, default "value"
        The observed value, or for an analysis that less the background, or less the analysis.
    variable : str, optional
        The quantity to draw, if there are several.
    time : str, datetime64 or float, optional
        A time, a date or a range "START/END". By default all are drawn.
    extent : tuple of float, optional
        (west, east, south, north) in degrees, for a close-up.
    ax : Axes, optional
        Cartopy or plain axes. By default a new figure is made, with a projection that suits the
        data.
    levels : array_like, optional
        The rising edges of the colour bands, in the observations' units.
    cmap : str or Colormap, optional
        The colours of the bands. By default they are viridis for values, and run from blue to red
        for departures and winds.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> shots = ga.lidar.conical_scan(ga.lidar.Orbit("400 km"), 0, 3000, error=2)
    >>> truth = ga.datasets.gfs().isel(time=0, drop=True)
    >>> ax = ga.plot.swath(ga.simulate_observations(truth, shots.drop_vars("time"), seed=0))
    >>> ax.get_title().splitlines()[0], ax.figure.axes[-1].get_ylabel()
    ('6,000 observations', 'los_wind (m s⁻¹)')
    >>> plt.close(ax.figure)
    """
    chosen = Observed(source, variable, time, show)
    is_placed = is_possible(chosen.table, None)
    if not (rows := is_placed & (chosen.used | chosen.flagged)).any():
        raise InputError(f"No observation of {chosen.name} has both a value and a position.")
    lat, lon = chosen.table.lat[rows], chosen.table.lon[rows]
    region = Region.of_observations(lat, lon) if extent is None else box_of(extent)[1]
    canvas = Canvas(region, ax)
    xy, values, used = canvas.xy(lat, lon), chosen.values[rows], chosen.used[rows]
    in_view = pixels.cells(canvas.ax, xy, 1)[0]
    scale = _coloured(canvas.ax, chosen, values[in_view][used[in_view]], cmap, levels)
    if len(in_view) > _MOST_DOTS:
        pixels.picture(canvas.ax, xy, values, used, ~used, scale)
    else:
        style: dict[str, Any] = {"s": marks.dot_size(len(in_view)) + 4, "linewidths": 0}
        grey, good = in_view[~used[in_view]], in_view[used[in_view]]
        Axes.scatter(canvas.ax, *xy[:, grey], color=pixels.GREY, zorder=3, **style)
        style |= {"cmap": scale.cmap, "norm": scale.norm, "edgecolors": "0.3", "linewidths": 0.2}
        spot, places = pd.factorize(xy[0, good] + 1j * xy[1, good])
        mean = pixels.means(spot, len(places), values[good], used[good])
        Axes.scatter(canvas.ax, places.real, places.imag, c=mean, zorder=4, **style)
    if not used[in_view].all():
        pixels.grey_key(canvas.ax)
    canvas.title(chosen.heading())
    return canvas.ax


def curtain(
    source: Analysis | xr.Dataset,
    *,
    show: Departure = "value",
    variable: str | None = None,
    time: Time | None = None,
    top: str | None = None,
    ax: Axes | None = None,
    levels: ArrayLike | None = None,
    cmap: str | Colormap | None = None,
) -> Axes:
    """Draw an instrument's profiles against time and height. Values that are not used are grey.

    Each value reaches halfway to its neighbours, and gaps stay blank. Along an orbit, the upper
    edge has the positions.

    Parameters
    ----------
    source : Analysis or Dataset
        An analysis, or a table of observations with times and levels, of one station or satellite.
    show : {"value", "innovation", "residual"}, default "value"
        The observed value, or for an analysis that less the background, or less the analysis.
    variable : str, optional
        The quantity to draw, if there are several.
    time : str, datetime64 or float, optional
        A date or a range "START/END". By default all times are drawn.
    top : str, optional
        Where the axis ends, such as "200 hPa" or "12 km", which also makes it one of pressure or of
        height. By default it ends above the last height at which a tenth of the values are used.
    ax : Axes, optional
        Plain axes to draw on. By default a new figure is made.
    levels : array_like, optional
        The rising edges of the colour bands, in the observations' units.
    cmap : str or Colormap, optional
        The colours of the bands. By default they are viridis for values, and run from blue to red
        for departures and winds.

    Returns
    -------
    Axes
        The axes that were drawn on. y is in the units of its label.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> obs = ga.make_observations(
    ...     [40, 60, 45, 70], lat=34.7, lon=-86.6, variable="ozone", units="ppb",
    ...     time=["2020-09-21T13:00"] * 2 + ["2020-09-21T13:10"] * 2,
    ...     level=[1000, 2000] * 2, level_units="m",
    ... )
    >>> ax = ga.plot.curtain(obs)
    >>> ax.get_ylabel(), ax.figure.axes[-1].get_ylabel()
    ('altitude (m)', 'ozone (ppb)')
    >>> plt.close(ax.figure)
    """
    chosen = Observed(source, variable, time, show)
    table, heights = chosen.table, Heights(chosen.obs, top)
    if table.time is None or pd.isna(table.time).all():
        raise InputError("A curtain needs the observations' times. Draw them with plot.profile.")
    if len(stations := [name for name, _ in groups(table.station)]) > 1:
        raise InputError(
            f"A curtain is of one instrument, and there are the stations {listing(stations)}. "
            f"Choose one, as by reading with {option('where', f'station={stations[-1]}')}."
        )
    ax = plain_axes(ax, (8, 4))
    bottom, ceiling = heights.draw_axis(ax, chosen.used, chosen.flagged)
    x = _on_axis(ax, table.time)
    if (profile := profiles_of(chosen.obs)) is not None:
        # A sonde's values each have a time of their own.
        of_used, of_all = (
            pd.Series(one).groupby(profile).transform("median")
            for one in (np.where(chosen.used, x, np.nan), x)
        )
        x = of_used.fillna(of_all).to_numpy()
    row = np.floor((heights.up - bottom) / (ceiling - bottom) * _ROWS)
    if len(np.unique(x[has_value := chosen.used | chosen.flagged])) == 1:
        x = np.where(has_value, x, np.nan)
    rows = np.flatnonzero(np.isfinite(x) & (row >= -_ROWS) & (row < 2 * _ROWS))
    if not len(rows):
        raise InputError("No observation has both a time and a level.")
    x, row, values, used = x[rows], row[rows].astype(int), chosen.values[rows], chosen.used[rows]
    in_view = (row >= 0) & (row < _ROWS)
    scale = _coloured(ax, chosen, values[used & in_view], cmap, levels)

    column, centres = _columns(x, row if profile is None else None)
    cells, cell = np.unique(column * 3 * _ROWS + row + _ROWS, return_inverse=True)
    mean = pixels.means(cell, len(cells), values, used)
    has_value = np.bincount(cell, has_value[rows]) > 0
    # Every second column of the picture is the gap, if any, between two profiles.
    shown = np.full((_ROWS, 2 * len(centres) - 1), -1)
    for number, own in groups(cells // (3 * _ROWS)):
        edges = _edges(cells[own] % (3 * _ROWS) - _ROWS + 0.5, _ROWS / 30)
        at = np.searchsorted(edges, np.arange(_ROWS) + 0.5)
        shown[at % 2 == 1, 2 * number] = own[at[at % 2 == 1] // 2]
    is_covered = (shown >= 0) & has_value[shown]
    across = _edges(centres, 1 / 144 if table.time.dtype.kind in "MO" else 1)
    up = heights.drawn(np.linspace(bottom, ceiling, _ROWS + 1))
    ax.pcolormesh(across, up, pixels.colours_of(mean[shown], is_covered, scale), rasterized=True)
    ax.set_xlim(across[0], across[-1])
    # The lowest value of a slanting ray is the nearest to the instrument.
    lowest = rows[pd.Series(row).groupby(column).idxmin().to_numpy()]
    place = _draw_track(ax, centres, table.lat[lowest], table.lon[lowest])
    if (is_covered & np.isnan(mean[shown])).any():
        pixels.grey_key(ax)
    title = chosen.heading(str(stations[0]) or place)
    if above := np.count_nonzero(chosen.used & (heights.up > ceiling)):
        title += f"; {above:,} are above the top"
    ax.set_title(title, loc="left", fontsize="medium", parse_math=False)
    return ax


def _coloured(
    ax: Axes,
    chosen: Observed,
    values: np.ndarray,
    cmap: str | Colormap | None,
    levels: ArrayLike | None,
) -> Scale:
    """The colour scale of some values, whose bar is drawn."""
    is_signed = bool(chosen.less) or chosen.name in ("u", "v", "w", "los_wind")
    # White for zero could not be told from a gap.
    scale = scale_for(values, cmap or ("RdYlBu_r" if is_signed else "viridis"), levels, is_signed)
    if levels is None and len(values) > 200:
        # Among so many values, the extremes say little of the rest.
        bulk = np.percentile(values, [1, 99])
        edges = scale_for(bulk, scale.cmap, None, is_signed).levels
        scale = scale_for(values, scale.cmap, edges)
    if len(values):
        ticks = centred_ticks(scale.levels) if is_signed and levels is None else None
        spacing = "uniform" if ticks is None else "proportional"
        bar = ScalarMappable(scale.norm, scale.cmap)
        colour_bar(ax, bar, chosen.label, ticks=ticks, spacing=spacing)
    return scale


def _on_axis(ax: Axes, times: np.ndarray) -> np.ndarray:
    """Label the x axis, and return the times' places on it."""
    if time_axis(ax, times):
        ax.set_xlabel("time (UTC)")
        return date2num(times)
    if times.dtype.kind == "O":
        first = times[~pd.isna(times)].min(keepdims=True)
        ax.set_xlabel(f"days after {show_time(first[0])}")
        return on_one_scale(first, times)[1] / 86400
    ax.set_xlabel("time")
    return times.astype(float)


def _columns(x: np.ndarray, row: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The column of each value, and the columns' times.

    With `row`, times count as one if they are far closer than those at any one height.
    """
    times, column = np.unique(x, return_inverse=True)
    width = np.ptp(times) / _COLUMNS if len(times) > _COLUMNS else 0
    if row is not None and len(times) > 1:
        order = np.lexsort((x, row))
        steps = np.diff(x[order])[np.diff(row[order]) == 0]
        step = np.median(steps[steps > 0]) if (steps > 0).any() else 2 * np.ptp(times)
        if np.median(np.diff(times)) < step / 2 and width < step:
            group = np.append(0, np.cumsum(np.diff(times) > step / 4))
            grouped = pd.Series(times).groupby(group)
            if (grouped.max() - grouped.min()).max() < 2 * step:
                return group[column], grouped.mean().to_numpy()
            width = step
    if not width:
        return column, times
    bins, column = np.unique(np.round((x - times[0]) / width), return_inverse=True)
    return column, times[0] + width * bins


def _edges(centres: np.ndarray, alone: float) -> np.ndarray:
    """The start and the end of each cell in turn, around rising centres."""
    if len(centres) == 1:
        return centres + np.array([-alone, alone]) / 2
    gaps = np.diff(centres)
    beside = np.pad(gaps, 1)
    usual = np.maximum(np.maximum(beside[:-2], beside[2:]), np.median(gaps))
    half = np.where(gaps > _WIDE * usual, usual, gaps) / 2
    return np.ravel([centres - np.append(half[0], half), centres + np.append(half, half[-1])], "F")


def _draw_track(ax: Axes, x: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> str:
    """Put the positions of an instrument that moves on the upper edge, or return its one place."""
    if not (known := (np.abs(lat) <= 90) & np.isfinite(lon)).any():
        return ""
    x, lat, lon = x[known], lat[known], lon[known]
    if great_circle(unit_vectors(lat, lon), unit_vectors(lat[0], lon[0])).max() < _MOVING:
        return place_name(round(lat[0], 2), round(lon[0], 2))
    wanted = x[0] + np.ptp(x) * np.linspace(0.04, 0.96, 8)
    at = np.abs(x[:, None] - wanted).argmin(axis=0)
    at = at[np.append(True, np.diff(x[at]) > 0.07 * np.ptp(x))]
    names = [place_name(round(lat[i]), round(lon[i])).replace(", ", "\n") for i in at]
    ax.secondary_xaxis("top").set_xticks(x[at], names, fontsize="small")
    return ""
