"""Vertical sections and profiles."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from geoassim.errors import InputError
from geoassim.grids.layout import Layout
from geoassim.grids.sphere import (
    EARTH_RADIUS_KM,
    Distance,
    degrees_of_vectors,
    great_circle,
    kilometres,
    unit_vectors,
)
from geoassim.grids.times import Time
from geoassim.observations.table import Table, groups
from geoassim.operators.pairing import field_named
from geoassim.plot import marks, soundings
from geoassim.plot.canvas import plain_axes
from geoassim.plot.columns import Columns
from geoassim.plot.heights import stated_levels
from geoassim.plot.keys import colour_bar, legend_beneath
from geoassim.plot.labels import place_name, with_units
from geoassim.plot.observed import Observed, is_table
from geoassim.plot.scales import centred_ticks, light_part, scale_for
from geoassim.plot.selection import Choice
from geoassim.result import Analysis, Source
from geoassim.units import of_difference, squared

Show = Literal["field", "increment", "variance"]
_PLACES, _MOST_DOTS = 600, 500
_GROUND = "0.45"


def section(
    source: Source,
    start: tuple[float, float],
    end: tuple[float, float],
    *,
    show: Show = "field",
    variable: str | None = None,
    time: Time | None = None,
    top: str | None = None,
    within: Distance | None = None,
    ax: Axes | None = None,
    levels: ArrayLike | None = None,
    cmap: str | Colormap | None = None,
    stations: bool = True,
) -> Axes:
    """Draw a vertical section along the great circle between two places.

    Each column is drawn at its own pressures or heights, over the terrain. Levels that have neither
    are drawn by their labels.

    Parameters
    ----------
    source : Analysis, DataArray or Dataset
        An analysis, a field, or an ensemble, with several levels.
    start, end : tuple of float
        (latitude, longitude) of the left and of the right end, in degrees.
    show : {"field", "increment", "variance"}, default "field"
        The estimate, the analysis less the background, or the error variance.
    variable : str, optional
        The field to draw. By default it is one with levels that was observed, or else the first.
    time : str, datetime64 or float, optional
        The time. By default it is the one that the analysis changed most, or else the first.
    top : str, optional
        Where the axis ends, such as "200 hPa" or "12 km", which also makes it one of pressure or of
        height. By default all levels are shown, and model levels by their pressure.
    within : str or float, optional
        How far from the path observations are shown, such as "50 km". By default it is twice the
        grid's spacing.
    ax : Axes, optional
        Plain axes to draw on. By default a new figure is made.
    levels : array_like, optional
        The rising edges of the colour bands, in the units shown.
    cmap : str or Colormap, optional
        The colours of the bands. By default they are those of the maps.
    stations : bool, default True
        Whether to draw the observations: used ones as dots, and the others as crosses.

    Returns
    -------
    Axes
        The axes that were drawn on. x is in kilometres, and y in the units of its label.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> grid = ga.make_grid(lat=(36, 45), lon=(-94, -82)).rename("ozone")
    >>> background = grid.expand_dims(pressure=[850, 700, 500, 300]) + 60
    >>> obs = ga.make_observations(70, lat=40, lon=-90, error=5, level=700)
    >>> result = ga.analyze(background, obs, ga.OI(ga.Exponential(10, "300 km", vertical=0.3)))
    >>> ax = ga.plot.section(result, (40, -93), (40, -83), show="increment")
    >>> ax.get_title(loc="left"), ax.get_ylabel()
    ('Analysis less background', 'pressure (hPa)')
    >>> plt.close(ax.figure)
    """
    first, sideways, length = _path(start, end)
    x = np.linspace(0, length, _PLACES)
    angle = x[:, None] / EARTH_RADIUS_KM
    lat, lon = degrees_of_vectors(np.cos(angle) * first + np.sin(angle) * sideways)
    chosen = Columns(source, variable, time, lat, lon, top)
    if not chosen.across.inside.any():
        raise _outside(f"The path from {place_name(*start)} to {place_name(*end)}", chosen)
    values, subject, label = _shown(chosen, show)
    bottom, ceiling = _with_room(chosen, *chosen.limits(chosen.ground))
    y, values = _down_to_ground(chosen, values)
    in_view = _in_view(chosen, y, ceiling)

    obs, reach = chosen.observed() if stations else None, _reach(chosen, within, 2)
    seen = np.zeros(0)
    if obs is not None:
        position = unit_vectors(Table.of(obs).lat, Table.of(obs).lon)
        turn = np.arctan2(position @ sideways, position @ first)
        middle = length / EARTH_RADIUS_KM / 2
        turn = ((turn - middle + np.pi) % (2 * np.pi) - np.pi + middle).clip(0, 2 * middle)
        foot = np.cos(turn)[:, None] * first + np.sin(turn)[:, None] * sideways
        near = np.flatnonzero(great_circle(position, foot) <= reach)
        obs_y = chosen.y_of(obs.isel(obs=near))
        fits = _between(chosen, obs_y, bottom, ceiling)
        obs, obs_x = obs.isel(obs=near[fits]), EARTH_RADIUS_KM * turn[near[fits]]
        obs_y = obs_y[fits] / chosen.unit
        if show == "field" and chosen.is_as_observed:
            seen = marks.used_values(obs)

    colours = {"field": "viridis", "increment": "RdBu_r", "variance": light_part("YlOrBr")}
    shown = np.append(values[in_view], seen)
    scale = scale_for(shown, cmap or colours[show], levels, centred=show == "increment")  # type: ignore[arg-type]
    ax = plain_axes(ax, (8, 4))
    # Contours need a place even for what is masked.
    known = np.where(np.isnan(y), bottom, y) / chosen.unit
    masked = np.ma.masked_invalid(np.where(np.isnan(y), np.nan, values))
    filled = marks.filled(ax, (np.broadcast_to(x, y.shape), known, masked), scale)
    ticks = centred_ticks(scale.levels) if show == "increment" and levels is None else None
    colour_bar(
        ax, filled, label, ticks=ticks, spacing="uniform" if ticks is None else "proportional"
    )
    _draw_ground(ax, chosen, x, bottom)
    if obs is not None:
        if len(obs_x) > _MOST_DOTS:
            rows = _spaced(obs_x / length, chosen.upward(obs_y), marks.is_used(obs))
            obs, obs_x, obs_y = obs.isel(obs=rows), obs_x[rows], obs_y[rows]
            seen = marks.used_values(obs) if len(seen) else seen
        used = marks.is_used(obs)
        style: dict[str, Any] = {"zorder": 4, "clip_on": False}
        dots: dict[str, Any] = {"s": 7, "c": "black", "linewidths": 0}
        if len(seen):
            dots = {"s": 22, "c": seen, "cmap": scale.cmap, "norm": scale.norm, "linewidths": 0.6}
            dots["edgecolors"] = "white"
        if used.any():
            ax.scatter(obs_x[used], obs_y[used], **dots, **style)
            # The legend's dot has no value, and so none of the colours.
            ax.plot([], [], "ko", markersize=3, label=f"observed within {reach:g} km")
        if not used.all():
            ax.scatter(obs_x[~used], obs_y[~used], 22, "red", marker="x", label="not used", **style)
    chosen.draw_axis(ax, bottom, ceiling)
    _draw_distances(ax, x, lat, lon)
    ax.set_title(chosen.heading(subject, False), loc="left", fontsize="medium", parse_math=False)
    if ax.get_legend_handles_labels()[0]:
        beside: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 3}
        tight: dict[str, Any] = {"borderaxespad": 0, "columnspacing": 0.8, "handletextpad": 0.3}
        ax.legend(fontsize="x-small", frameon=False, handlelength=1, **beside, **tight)
    return ax


def profile(
    source: Source,
    lat: float | None = None,
    lon: float | None = None,
    *,
    show: Show = "field",
    variable: str | None = None,
    time: Time | None = None,
    top: str | None = None,
    within: Distance | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Chart the background, the analysis, its error and the observations above a place.

    The levels are drawn at the column's own pressures or heights, or else by their labels. A sonde
    that comes near the place is drawn whole. If it drifts away, the background and the analysis
    along its path are drawn too. Observations that measure no one field, such as a lidar's
    `los_wind`, are drawn with those alone.

    Parameters
    ----------
    source : Analysis, DataArray or Dataset
        An analysis, a field or an ensemble with several levels, or a table of observations.
    lat, lon : float, optional
        The place, in degrees north and east. For an analysis it is by default that of the lowest
        observation of the station that has most, and the axis then ends two levels above its
        highest. Of a table, all rows are drawn by default.
    show : {"field", "increment", "variance"}, default "field"
        The estimate with a band of one standard error, the analysis less the background with the
        observations' innovations, or the error variance.
    variable : str, optional
        The field or the observed quantity to draw. By default it is a field with levels that was
        observed, or else the first.
    time : str, datetime64 or float, optional
        The time. By default it is the one that the analysis changed most, or else the first. Of a
        table, all times are drawn by default.
    top : str, optional
        Where the axis ends, such as "200 hPa" or "12 km", which also makes it one of pressure or of
        height. By default all levels are shown, and model levels by their pressure.
    within : str or float, optional
        How far from the place observations are shown, such as "50 km". By default it is the grid's
        spacing, or 50 km for a table.
    ax : Axes, optional
        Plain axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> grid = ga.make_grid(lat=(36, 45), lon=(-94, -82)).rename("ozone")
    >>> background = grid.expand_dims(pressure=[850, 700, 500, 300]) + 60
    >>> obs = ga.make_observations(70, lat=40, lon=-90, error=5, level=700)
    >>> result = ga.analyze(background, obs, ga.OI(ga.Exponential(10, "300 km", vertical=0.3)))
    >>> ax = ga.plot.profile(result, lat=40, lon=-90, within="10 km")
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['± standard error', 'background', 'analysis', 'observed within 10 km']
    >>> plt.close(ax.figure)
    """
    place = None if lat is None and lon is None else _place((lat, lon), "The place")
    if is_table(source) or _names_no_field(source, variable, place is None):
        if show not in ("field", "increment"):
            raise InputError(f'For observations, show is "field" or "increment", not {show!r}.')
        observed = Observed(source, variable, time, "value" if show == "field" else "innovation")  # type: ignore[arg-type]
        return soundings.observed_profile(observed, place, within, top, ax)
    fits_observed = place is None and top is None
    place = _best_observed(source, variable, time) if place is None else place
    lat, lon = place.tolist()
    chosen = Columns(source, variable, time, place[:1], place[1:], top)
    if not chosen.across.inside[0]:
        raise _outside(place_name(lat, lon), chosen)
    values, subject, label = _shown(chosen, show)
    if np.isnan(values + chosen.y).all():
        raise InputError(f"{chosen.field.name} has no values at {place_name(lat, lon)}.")
    bottom, ceiling = _with_room(chosen, *chosen.limits(chosen.ground))
    reach = _reach(chosen, within, 1)
    if (obs := chosen.observed()) is not None:
        obs = obs.isel(obs=soundings.near(obs, place, reach))
        if fits_observed:
            ceiling = _level_above(chosen, chosen.y_of(obs)[marks.is_used(obs)], ceiling)
    rows = chosen.order[_in_view(chosen, chosen.y[chosen.order], ceiling)[:, 0]]
    y, values, ax = chosen.y[rows, 0] / chosen.unit, values[rows, 0], plain_axes(ax, (4.2, 5.2))
    line: dict[str, Any] = {"color": "tab:blue", "linewidth": 1.3, "marker": ".", "markersize": 3}
    if show == "field":
        if chosen.variance is not None:
            std = np.sqrt(chosen.variance[rows, 0])
            band: dict[str, Any] = {"alpha": 0.25, "linewidth": 0, "label": "± standard error"}
            ax.fill_betweenx(y, values - std, values + std, color=line["color"], **band)
        if chosen.analysis is not None:
            background = values - chosen.columns(chosen.analysis.increment)[0, rows, 0]
            ax.plot(background, y, "k--", linewidth=1, label="background")
        line["label"] = "analysis" if chosen.analysis else "mean" * (chosen.variance is not None)
    elif show == "increment":
        ax.axvline(0, color="black", linewidth=0.6)
        line["label"] = "increment"
    ax.plot(values, y, **line)
    if show == "variance":
        ax.set_xlim(left=0)
    elif chosen.is_as_observed and obs is not None:
        _draw_sounding(ax, chosen, obs, show, place, reach, (bottom, ceiling))
    if chosen.ground is not None and np.isfinite(chosen.ground[0]):
        ax.axhspan(bottom / chosen.unit, chosen.ground[0] / chosen.unit, color=_GROUND, zorder=2.5)
    chosen.draw_axis(ax, bottom, ceiling)
    ax.set_xlabel(label, parse_math=False)
    soundings.value_ticks(ax)
    title = f"{subject}\n{chosen.heading(place_name(lat, lon), False)}"
    ax.set_title(title, fontsize="medium", parse_math=False)
    if len(ax.get_legend_handles_labels()[0]) > 1:
        legend_beneath(ax, columns=1)
    return ax


def _names_no_field(source: Source, variable: str | None, may_choose: bool) -> bool:
    """Whether an analysis's observations are meant, and they are of none of its fields."""
    if not isinstance(source, Analysis) or not (variable or may_choose):
        return False
    layout = Layout(source.mean)
    names = [name for name, _ in groups(Table.of(source.observations).quantity)]
    if variable is not None:
        return variable in names and field_named(layout, variable) is None
    return len(layout.fields) > 1 and not any(field_named(layout, name) for name in names)


def _best_observed(source: Source, variable: str | None, time: Time | None) -> np.ndarray:
    """The foot of the profile of the station, or else the place, that has the most used values."""
    obs = None
    if isinstance(source, Analysis):
        obs = Choice(source, variable, None, time, True).observations(True, any_level=True)
    if obs is None or not (used := marks.is_used(obs)).any():
        raise InputError("Give the profile's lat and lon: there are no observations to go by.")
    table = Table.of(obs := obs.isel(obs=used))
    labels = table.station if (table.station != "").all() else table.lat + 1j * table.lon
    rows = max((rows for _, rows in groups(labels)), key=len)
    pressure = stated_levels(table).get("pressure")
    height = table.level if pressure is None else -pressure
    foot = rows[np.nan_to_num(height[rows], nan=np.inf).argmin()]
    return np.array([table.lat[foot], table.lon[foot]])


def _level_above(chosen: Columns, observed: np.ndarray, top: float) -> float:
    """The second level above some observations, or else the top."""
    levels = chosen.y[chosen.order, 0]
    above = levels[chosen.upward(levels) > np.fmax.reduce(chosen.upward(observed), initial=-np.inf)]
    return above[1] if len(above) > 1 and np.isfinite(observed).any() else top


def _draw_sounding(
    ax: Axes,
    chosen: Columns,
    obs: Any,
    show: Show,
    place: np.ndarray,
    reach: float,
    limits: tuple[float, float],
) -> None:
    y = chosen.y_of(obs)
    obs, y = obs.isel(obs=(fits := _between(chosen, y, *limits))), y[fits] / chosen.unit
    table, used = Table.of(obs), marks.is_used(obs)
    background, analysis = obs["background"].values, obs["analysis"].values
    drift = great_circle(unit_vectors(table.lat, table.lon), unit_vectors(*place))[used]
    label = f"{'observed' if show == 'field' else 'innovation'} within "
    label += f"{max(reach, np.ceil(drift.max()) if (drift > reach).any() else 0):g} km"
    is_profile = "profile" in obs or (drift > reach).any()
    if is_profile and (drift > chosen.grid.spacing / 2).any():
        along = {"analysis along the path": analysis, "background along the path": background}
        along = along if show == "field" else {"increment along the path": analysis - background}
        soundings.draw_equivalents(ax, obs, y, used, along)
    x = table.value if show == "field" else table.value - background
    soundings.draw_observed(ax, obs, np.array([x, y]), table.error, used, label)


def _spaced(share: np.ndarray, up: np.ndarray, used: np.ndarray) -> np.ndarray:
    """One row for each spot of a section that a dot covers, a used one if there is any."""
    spot = np.round(60 * share) + 1j * np.round(30 * (up - up.min()) / (np.ptp(up) or 1))
    order = np.argsort(~used, kind="stable")
    return order[np.unique(spot[order], return_index=True)[1]]


def _place(given: Any, name: str) -> np.ndarray:
    try:
        place = np.asarray_chkfinite(given, dtype=float)
    except (TypeError, ValueError):
        place = np.zeros(0)
    if place.shape != (2,) or abs(place[0]) > 90:
        raise InputError(f"{name} must be a latitude and then a longitude, not {given!r}.")
    return place


def _path(start: Any, end: Any) -> tuple[np.ndarray, np.ndarray, float]:
    """The start, the direction in which the great circle leaves it, and the length in km."""
    first, last = unit_vectors(*_place(start, "The start")), unit_vectors(*_place(end, "The end"))
    sideways = last - (first @ last) * first
    if (size := np.linalg.norm(sideways)) < 1e-9:
        raise InputError(
            "The ends of a section are one place, or opposite each other, so no one great circle "
            "joins them. Move one of them."
        )
    return first, sideways / size, float(great_circle(first, last))


def _outside(what: str, chosen: Columns) -> InputError:
    lat, lon = chosen.grid.lat, chosen.grid.lon
    return InputError(
        f"{what} is outside the grid, which has the latitudes {np.nanmin(lat):.4g} to "
        f"{np.nanmax(lat):.4g} and the longitudes {np.nanmin(lon):.4g} to {np.nanmax(lon):.4g}."
    )


def _shown(chosen: Columns, show: Show) -> tuple[np.ndarray, str, str]:
    """The values, their title and their label."""
    name, units, analysis = chosen.name, chosen.field.units, chosen.analysis
    if show == "field":
        return chosen.estimate, "Analysis" if analysis else name, with_units(name, units)
    if show == "increment":
        if analysis is None:
            raise InputError("An increment needs an analysis, not a field.")
        label = with_units(f"{name} increment", of_difference(units))
        return chosen.columns(analysis.increment)[0], "Analysis less background", label
    if show != "variance":
        raise InputError(f'show must be "field", "increment" or "variance", not {show!r}.')
    if chosen.variance is None:
        raise InputError("A variance needs an analysis or an ensemble, not a single field.")
    label = with_units(f"{name} error variance", squared(units))
    return chosen.variance, "Analysis error variance" if analysis else "Variance", label


def _reach(chosen: Columns, within: Distance | None, steps: int) -> float:
    if within is not None:
        return kilometres(within, "within")
    return float(f"{steps * max(chosen.grid.spacing, 0.1):.2g}")


def _between(chosen: Columns, y: np.ndarray, bottom: float, top: float) -> np.ndarray:
    up = chosen.upward(y)
    return (up >= chosen.upward(bottom) - 1e-6) & (up <= chosen.upward(top) + 1e-6)


def _with_room(chosen: Columns, bottom: float, top: float) -> tuple[float, float]:
    """Limits with a strip for the ground, where that is at the very bottom."""
    if chosen.ground is None or not (chosen.ground == bottom).any():
        return bottom, top
    if chosen.kind == "pressure":
        return bottom * (bottom / top) ** 0.015, top
    return bottom - 0.015 * (top - bottom), top


def _in_view(chosen: Columns, y: np.ndarray, top: float) -> np.ndarray:
    """Of rising levels, those up to the first beyond the top."""
    below = chosen.upward(y) < chosen.upward(top)
    return below | np.vstack([below[:1], below[:-1]])


def _down_to_ground(chosen: Columns, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising levels. A model's lowest also stands for the air beneath it, if that is thin."""
    y, values = chosen.y[chosen.order], values[chosen.order]
    if chosen.ground is None or not chosen.levels.is_of_model:
        return y, values
    ground, lowest, second = map(chosen.upward, (chosen.ground, y[0], y[1]))
    is_thin = (ground < lowest) & (lowest - ground <= second - lowest)
    return np.vstack([np.where(is_thin, chosen.ground, y[0]), y]), np.vstack([values[0], values])


def _draw_ground(ax: Axes, chosen: Columns, x: np.ndarray, bottom: float) -> None:
    ground, style = chosen.ground, {"color": _GROUND, "label": ""}
    if ground is None:
        ground, style = chosen.y[chosen.order[0]], {"color": "0.7", "label": "below the levels"}
        if not chosen.levels.is_of_model or not np.nanmax(ground) > np.nanmin(ground):
            return
    ax.fill_between(x, bottom / chosen.unit, ground / chosen.unit, linewidth=0, zorder=2, **style)  # type: ignore[arg-type]


def _draw_distances(ax: Axes, x: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> None:
    """Round distances, each with its position, and the far end."""
    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]).tick_values(0, x[-1]))
    ticks = np.append(ticks[ticks < 0.88 * x[-1]], x[-1])
    position = np.stack([np.interp(ticks, x, one) for one in unit_vectors(lat, lon).T], -1)
    digits = 1 if x[-1] > 500 else 2 if x[-1] > 50 else 3
    places = np.round(degrees_of_vectors(position), digits).T
    labels = [
        f"{round(km, digits - 1):g}\n" + place_name(*place).replace(", ", "\n")
        for km, place in zip(ticks, places, strict=True)
    ]
    ax.set_xticks(ticks, labels, fontsize="small")
    ax.set(xlim=(0, x[-1]), xlabel="distance along the great circle (km)")
