"""Runs through time."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes

from geoassim.diagnostics.averages import area_mean
from geoassim.errors import InputError, positive_number
from geoassim.files import PathLike, written_whole
from geoassim.grids.horizontal import horizontal_weights
from geoassim.grids.layout import State
from geoassim.grids.sphere import great_circle, unit_vectors
from geoassim.grids.times import nearest, on_one_scale, show_time
from geoassim.observations.flags import Flag
from geoassim.plot import maps
from geoassim.plot.canvas import chart_axes, time_axis
from geoassim.plot.frames import frames
from geoassim.plot.labels import place_name, with_units
from geoassim.plot.selection import Choice
from geoassim.progress import shown_as
from geoassim.result import Analysis
from geoassim.units import of_difference, squared

_SIZE = (8, 3.4)


def series(
    result: Analysis,
    lat: float = 0.0,
    lon: float = 0.0,
    *,
    variable: str | None = None,
    level: float | None = None,
    truth: State | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Chart the estimate at a place through time, with a band of one standard error.

    The observations that were used within a kilometre of the place are dots.

    Parameters
    ----------
    result : Analysis
        An analysis with several times, such as the result of `cycle`.
    lat, lon : float, default 0
        The place, in degrees north and east.
    variable : str, optional
        The field to draw. By default it is one that was observed, or else the first.
    level : float, optional
        The level, in the units of its coordinate. By default it is the one that an analysis changed
        most.
    truth : DataArray or Dataset, optional
        The true state, which is like the result's mean, to draw as well.
    ax : Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> obs = ga.make_observations([1, 2, 3], lat=0, lon=0, error=1, time=[0, 1, 2])
    >>> result = ga.cycle(ga.models.ring(4), obs, ga.KF(1.0), lambda state, start, end: state)
    >>> ax = ga.plot.series(result, lat=0, lon=0)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['± standard error', 'estimate', 'observed']
    >>> plt.close(ax.figure)
    """
    chosen = _run(result, variable, level)
    index, weight, inside = horizontal_weights(chosen.grid, np.array([lat]), np.array([lon]))
    if not inside[0]:
        raise InputError(f"{lat:g}°N, {lon:g}°E is outside the grid.")

    def here(state: State) -> np.ndarray:
        values = chosen.through_time(state).data.reshape(len(times), -1)
        return np.asarray(values[:, index[weight > 0]]) @ weight[weight > 0]

    times, ax = np.asarray(chosen.field.times), chart_axes(ax, _SIZE)
    mean, std = here(result.mean), np.sqrt(here(result.variance))
    x = _placed(times, times)
    ax.fill_between(x, mean - std, mean + std, alpha=0.25, linewidth=0, label="± standard error")
    ax.plot(x, mean, linewidth=1.2, label="estimate")
    if truth is not None:
        ax.plot(x, here(truth), color="black", linewidth=1, linestyle="--", label="truth")
    rows = _used(chosen)
    rows = rows.isel(
        obs=great_circle(unit_vectors(rows["lat"], rows["lon"]), unit_vectors(lat, lon)) < 1
    )
    if rows.sizes["obs"]:
        when = _placed(times, rows["time"].values)
        ax.plot(when, rows["value"], ".", color="tab:red", markersize=4, label="observed")
    return _finished(ax, times, with_units(chosen.name, chosen.field.units), place_name(lat, lon))


def errors(
    result: Analysis,
    *,
    variable: str | None = None,
    level: float | None = None,
    truth: State | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Chart the actual error through time beside the one that the filter claims.

    The two should agree. With a truth they are the analysis's rms error and spread, over the area.
    Without, they are the rms innovation, and what the forecast's spread and the observation errors
    explain.

    Parameters
    ----------
    result : Analysis
        An analysis with several times, such as the result of `cycle`.
    variable : str, optional
        The field to draw. By default it is one that was observed, or else the first.
    level : float, optional
        The level, in the units of its coordinate. By default it is the one that an analysis changed
        most.
    truth : DataArray or Dataset, optional
        The true state, which is like the result's mean.
    ax : Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> obs = ga.make_observations([1, 2, 3], lat=0, lon=0, error=1, time=[0, 1, 2])
    >>> result = ga.cycle(ga.models.ring(4), obs, ga.KF(1.0), lambda state, start, end: state)
    >>> ax = ga.plot.errors(result)
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['observed less forecast, rms', 'expected from spread and error']
    >>> plt.close(ax.figure)
    """
    chosen, ax = _run(result, variable, level), chart_axes(ax, _SIZE)
    times = np.asarray(chosen.field.times)
    if truth is not None:
        mean = chosen.through_time(result.mean)
        squares = {
            "rms error": area_mean((mean - chosen.through_time(truth).data) ** 2).values,
            "spread": area_mean(chosen.through_time(result.variance)).values,
        }
    else:
        rows = _used(chosen)
        cycle = nearest(*on_one_scale(times, rows["time"].values))
        counts = np.bincount(cycle, minlength=len(times))
        terms = {
            "observed less forecast, rms": (rows["value"] - rows["background"]) ** 2,
            "expected from spread and error": rows["spread"] ** 2 + rows["error"] ** 2,
        }
        squares = {
            k: np.bincount(cycle, v, len(times)) / np.where(counts, counts, np.nan)
            for k, v in terms.items()
        }
    for label, values in squares.items():
        ax.plot(
            _placed(times, times),
            np.sqrt(values),
            ".-",
            markersize=2 * np.isnan(values).any(),
            linewidth=1,
            label=label,
        )
    ax.set_ylim(bottom=0)
    return _finished(
        ax, times, with_units(f"{chosen.name} error", of_difference(chosen.field.units)), ""
    )


def hemispheres(
    source: Analysis | xr.DataArray,
    *,
    variable: str | None = None,
    level: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Chart the global, northern and southern area means through time.

    Parameters
    ----------
    source : Analysis or DataArray
        A run, whose error variance is drawn, or a field with times.
    variable : str, optional
        The field to draw. By default it is one that was observed, or else the first.
    level : float, optional
        The level, in the units of its coordinate. By default it is the one that an analysis changed
        most.
    ax : Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> ax = ga.plot.hemispheres(ga.datasets.era5_ensemble()["t"].var("member"))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['global', 'north', 'south']
    >>> plt.close(ax.figure)
    """
    is_run = isinstance(source, Analysis)
    chosen = (
        _run(source, variable, level)
        if isinstance(source, Analysis)
        else Choice(source, variable, level, None)
    )
    values = chosen.through_time(source.variance if isinstance(source, Analysis) else source)
    times, ax = np.asarray(chosen.field.times), chart_axes(ax, _SIZE)
    for name, lat in (("global", (-90, 90)), ("north", (0, 90)), ("south", (-90, 0))):
        ax.plot(
            _placed(times, times),
            area_mean(values, lat),
            marker="o" if len(times) < 30 else "",
            markersize=3,
            label=name,
        )
    ax.set_ylim(bottom=min(0, ax.dataLim.y0))
    label = f"{chosen.name} error variance" if is_run else chosen.name
    return _finished(
        ax,
        times,
        with_units(label, squared(chosen.field.units) if is_run else chosen.field.units),
        "",
    )


@shown_as("Drawing the frames")
def animate(
    result: Analysis,
    path: PathLike,
    *,
    draw: Any = maps.field,
    variable: str | None = None,
    level: float | None = None,
    fps: float = 4,
) -> None:
    """Write a GIF with one map for each time, all on one colour scale.

    Parameters
    ----------
    result : Analysis
        An analysis with several times, such as the result of `cycle`.
    path : str or Path
        The file to write, whose name ends in .gif.
    draw : callable, default `field`
        `field`, `increment` or `variance`.
    variable : str, optional
        The field to draw. By default it is one that was observed, or else the first.
    level : float, optional
        The level, in the units of its coordinate. By default it is the one that an analysis changed
        most.
    fps : float, default 4
        The number of frames a second.

    Examples
    --------
    >>> import tempfile
    >>> from PIL import Image
    >>> import geoassim as ga
    >>> obs = ga.make_observations([1, 2], lat=41, lon=1, error=1, time=[0, 1])
    >>> grid = ga.make_grid(lat=(40, 42), lon=(0, 2))
    >>> result = ga.cycle(grid, obs, ga.KF(1.0), lambda state, start, end: state)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ga.plot.animate(result, f"{folder}/run.gif")
    ...     with Image.open(f"{folder}/run.gif") as film:
    ...         film.n_frames
    2
    """
    if Path(path).suffix.lower() != ".gif":
        raise InputError(f"The name of the animation {path} must end in .gif.")
    chosen = _run(result, variable, level)
    writer = PillowWriter(positive_number(fps, "fps"))  # type: ignore[arg-type]
    figure = next(drawn := frames(result, chosen, list(np.asarray(chosen.field.times)), [draw]))
    with (
        written_whole(path, result._sources, ".gif") as scratch,
        writer.saving(figure, scratch, 90),
    ):
        writer.grab_frame()
        for _ in drawn:
            writer.grab_frame()


def _run(result: Analysis, variable: str | None, level: float | None) -> Choice:
    if (
        not isinstance(result, Analysis)
        or (chosen := Choice(result, variable, level, None)).field.time_count < 2
    ):
        raise InputError("This needs an analysis with several times, such as the result of cycle.")
    return chosen


def _used(chosen: Choice) -> xr.Dataset:
    rows = chosen.observations(same_quantity=True, any_time=True)
    assert rows is not None
    return rows.isel(obs=rows["qc"].values == Flag.USED)


def _placed(times: np.ndarray, some: np.ndarray) -> np.ndarray:
    """Places on a run's axis. Matplotlib has no calendar but the real one, so others count days."""
    if times.dtype.kind != "O":
        return some
    return on_one_scale(times, some)[1] / 86400


def _finished(ax: Axes, times: np.ndarray, label: str, title: str) -> Axes:
    if times.dtype.kind == "O":
        ax.set_xlabel(f"days after {show_time(times[0])}")
    elif not time_axis(ax, times):
        ax.set_xlabel("time")
    ax.set_ylabel(label, parse_math=False)
    ax.set_title(title, fontsize="medium", loc="left")
    ax.margins(x=0)
    ax.legend(
        fontsize="small",
        ncols=4,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        frameon=False,
        borderaxespad=0,
    )
    return ax
