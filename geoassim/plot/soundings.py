"""Observed profiles as lines or dots, alone or beside what an analysis makes of them."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from geoassim.errors import InputError, option
from geoassim.grids.sphere import Distance, great_circle, kilometres, unit_vectors
from geoassim.observations.table import Table, groups
from geoassim.plot import pixels
from geoassim.plot.canvas import plain_axes
from geoassim.plot.heights import Heights
from geoassim.plot.keys import legend_beneath
from geoassim.plot.labels import place_name
from geoassim.plot.observed import Observed, profiles_of

# More values than this have no room for a bar or a cross each.
_MOST_BARS = 150
_MOST_BANDS, _MOST_LINES = 3, 300
_RED = "tab:red"


def near(obs: xr.Dataset, place: np.ndarray, reach: float) -> np.ndarray:
    """The rows within reach, and the rest of their profiles, since a sonde drifts."""
    table = Table.of(obs)
    rows = great_circle(unit_vectors(table.lat, table.lon), unit_vectors(*place)) <= reach
    if (profile := profiles_of(obs)) is not None:
        return np.isin(profile, profile[rows])
    return rows | np.isin(table.station, np.setdiff1d(table.station[rows], [""]))


def draw_observed(
    ax: Axes, obs: xr.Dataset, xy: np.ndarray, error: np.ndarray, used: np.ndarray, label: str
) -> None:
    """The used values (2, obs) with their errors, and the others where they fit the scale."""
    x, y = xy
    if "count" in obs and (count := int(np.nansum(obs["count"].values[used]))) > used.sum():
        label += f",\nmeans of {count:,} values"
    # A sonde has hundreds of times as much ozone at its top as in the troposphere.
    if used.sum() > 10 and x[used].min() > 0 and not label.startswith("innovation"):
        low, high = np.percentile(x[used], [5, 95])
        if high > 100 * low:
            ax.set_xscale("log")
    if used.sum() > _MOST_BARS:
        lines = _lines(obs, xy, used)
        for rows in lines if len(lines) <= _MOST_BANDS else ():
            band = x[rows] - error[rows], x[rows] + error[rows]
            ax.fill_betweenx(y[rows], *band, color=_RED, alpha=0.2, linewidth=0)
        draw_values(ax, obs, xy, used, _RED, label)
    elif used.any():
        style: dict[str, Any] = {"color": _RED, "markersize": 3, "elinewidth": 0.6}
        ax.errorbar(x[used], y[used], xerr=error[used], fmt="o", label=label, zorder=3, **style)
    # A gross value would squeeze the profile into a line, so it is drawn at the frame.
    left, right = ax.set_xlim(ax.get_xlim()) if ax.has_data() else (-np.inf, np.inf)
    style = {"markersize": 5, "color": "black", "zorder": 3}
    if is_many := np.count_nonzero(~used & np.isfinite(x)) > _MOST_BARS:
        style = {"markersize": 2, "color": pixels.GREY, "zorder": 1, "rasterized": True}
    for marker, rows, name in (
        ("." if is_many else "x", (x >= left) & (x <= right), "not used"),
        ("<", x < left, "not used, off the scale"),
        (">", x > right, "not used, off the scale"),
    ):
        if (rows := rows & ~used).any():
            name = "" if name in ax.get_legend_handles_labels()[1] else name
            at = x[rows].clip(left, right)
            ax.plot(at, y[rows], marker, label=name, clip_on=False, **style)


def value_ticks(ax: Axes) -> None:
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=5)


def draw_values(
    ax: Axes, obs: xr.Dataset, xy: np.ndarray, used: np.ndarray, color: str, label: str
) -> None:
    """A line for each profile, or dots if there are none or too many."""
    if lines := _lines(obs, xy, used):
        alpha = float(np.clip(4 / len(lines), 0.15, 1))
        pieces = [xy[:, rows].T for rows in lines]
        ax.add_collection(LineCollection(pieces, colors=color, linewidths=0.8, alpha=alpha))
        ax.autoscale_view()
        ax.plot([], [], color=color, linewidth=0.8, label=label)
        return
    # A dot that others hide is left out.
    steps = np.round(400 * xy[:, used] / (np.ptp(xy[:, used], axis=1, keepdims=True) + 1e-300))
    rows = np.flatnonzero(used)[np.unique(steps[0] + 1j * steps[1], return_index=True)[1]]
    size = 4 if len(rows) <= _MOST_BARS else 1.5
    ax.plot(*xy[:, rows], ".", color=color, markersize=size, label=label, rasterized=size < 4)


def _lines(obs: xr.Dataset, xy: np.ndarray, used: np.ndarray) -> list[np.ndarray]:
    """The used rows of each profile by height, if they are few and long enough for lines."""
    if (profile := profiles_of(obs)) is None:
        return []
    rows = np.flatnonzero(used)
    lines = [rows[own] for _, own in groups(profile[rows])]
    if len(lines) > _MOST_LINES or min(map(len, lines)) < 2:
        return []
    return [own[np.argsort(xy[1, own], kind="stable")] for own in lines]


def draw_equivalents(
    ax: Axes, obs: xr.Dataset, y: np.ndarray, used: np.ndarray, of: dict[str, np.ndarray]
) -> None:
    """The background and the analysis at the observations' own places and times."""
    for (label, x), color in zip(of.items(), ("tab:cyan", "0.3")[: len(of)], strict=True):
        if (rows := used & np.isfinite(x)).any():
            draw_values(ax, obs, np.array([x, y]), rows, color, label)


def observed_profile(
    chosen: Observed,
    place: np.ndarray | None,
    within: Distance | None,
    top: str | None,
    ax: Axes | None,
) -> Axes:
    """Observations on an axis of their own, with their model equivalents if they have those."""
    table, heights, where = chosen.table, Heights(chosen.obs, top), ""
    rows = np.isfinite(heights.up)
    if place is not None:
        reach = kilometres("50 km" if within is None else within, "within")
        where = f"within {reach:g} km of {place_name(*place)}"
        if not (rows := rows & near(chosen.obs, place, reach)).any():
            raise InputError(f"There is no observation {where}. Raise {option('within')}.")
    elif len(stations := np.unique(table.station)) == 1:
        where = str(stations[0])
    chosen.used, chosen.flagged = chosen.used & rows, chosen.flagged & rows
    ax = plain_axes(ax, (4.6, 5.4))
    bottom, ceiling = heights.draw_axis(ax, chosen.used, chosen.flagged)
    rows &= (heights.up >= bottom) & (heights.up <= ceiling)
    obs, used, y = chosen.obs.isel(obs=rows), chosen.used[rows], heights.drawn(heights.up[rows])
    if "analysis" in obs and "background" in obs:
        of = {name: chosen.column(name)[rows] for name in ("analysis", "background")}
        if chosen.less:
            of = {"increment": of["analysis"] - of["background"]}
            ax.axvline(0, color="black", linewidth=0.6)
        draw_equivalents(ax, obs, y, used, of)
    xy, error = np.array([chosen.values[rows], y]), chosen.column("error")[rows]
    draw_observed(ax, obs, xy, error, used, "innovation" if chosen.less else "observed")
    ax.set_xlabel(chosen.label, parse_math=False)
    value_ticks(ax)
    ax.set_title(chosen.heading(where), fontsize="medium", parse_math=False)
    if len(ax.get_legend_handles_labels()[0]) > 1:
        legend_beneath(ax, columns=1)
    return ax
