"""Maps of fields."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.contour import ContourSet
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from scipy.special import ndtr

from geoassim.errors import InputError, listing
from geoassim.grids.sphere import east_and_north, unit_vectors
from geoassim.grids.times import Time
from geoassim.grids.winds import EASTWARD
from geoassim.plot import marks
from geoassim.plot.canvas import Canvas
from geoassim.plot.labels import pretty_units, with_units
from geoassim.plot.scales import Scale, light_part, scale_for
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
    """An analysis's mean with its observations on the same scale, or any field.

    Parameters
    ----------
    source
        An `Analysis`, a field or an ensemble, which shows its mean.
    variable, level, time
        The layer. By default it is the one that the analysis changed most.
    extent
        (west, east, south, north) in degrees, for a close-up.
    ax
        Cartopy or plain axes. By default a new figure, with a projection that suits the grid.
    levels, cmap
        The edges of the colour bands, in the field's units, and their colours.
    stations
        Whether to draw the observations.
    """
    chosen = Selection(source, variable, level, time, extent)
    values = chosen.mean(chosen.state)
    obs = chosen.observations(True) if stations else None
    shown = values[chosen.in_view]
    if obs is not None and extent is None:
        shown = np.append(shown, marks.used_values(obs))
    canvas, scale = Canvas(chosen.region, ax), scale_for(shown, cmap, levels)
    filled = _fill(canvas, Surface(canvas, chosen.grid)(values), scale)
    filled.set_gid(marks.FIELD + chosen.field.units)
    canvas.colour_bar(filled, with_units(chosen.name, chosen.field.units))
    if obs is not None:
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
    """The analysis less the background, on a scale centred at zero. The options are `field`'s."""
    chosen = Selection(result, variable, level, time, extent)
    values = _increment(chosen)
    canvas = Canvas(chosen.region, ax)
    scale = scale_for(values[chosen.in_view], cmap, levels, centred=True)
    filled = _fill(canvas, Surface(canvas, chosen.grid)(values), scale)
    label = with_units(f"{chosen.name} increment", of_difference(chosen.field.units))
    ticks = scale.levels if levels is not None else _round_ticks(scale.levels)
    canvas.colour_bar(filled, label, ticks=ticks, spacing="proportional")
    if stations:
        marks.positions(canvas, chosen.observations(False))
    canvas.title(chosen.heading("Analysis less background"))
    return canvas.ax


def _round_ticks(edges: np.ndarray) -> np.ndarray:
    upper = edges[edges > 0][1:]
    upper = upper[1::2] if len(upper) > 4 else upper
    return np.concatenate([-upper[::-1], [0], upper])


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
    """The error variance of an analysis or an ensemble, filled and with labelled contours.

    A field without members is taken to be a variance already. `over` is another field, whose
    contours are drawn in place of the variance's own. The other options are `field`'s.
    """
    chosen = Selection(source, variable, level, time, extent)
    values, label = _variance(chosen), with_units(chosen.name, chosen.field.units)
    if chosen.analysis is not None or chosen.layout.members > 1:
        label = with_units(f"{chosen.name} error variance", squared(chosen.field.units))
    canvas = Canvas(chosen.region, ax)
    scale = scale_for(values[chosen.in_view], cmap or light_part("YlOrBr"), levels)
    surface = Surface(canvas, chosen.grid)
    canvas.colour_bar(_fill(canvas, surface(values), scale), label)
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
        marks.labelled_contours(canvas, laid, edges, "#08306b", every=1)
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
    """Each member's contour at `threshold`, in the field's units, and that of their mean.

    The options are `field`'s.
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
    canvas.ax.legend(
        handles, [f"{len(ensemble)} members", "mean"], loc="lower left", fontsize="small"
    )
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
    """The probability of exceeding `threshold`: the share of members, or else a Gaussian's.

    `threshold` is in the field's units. The options are `field`'s.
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
    filled = _fill(canvas, Surface(canvas, chosen.grid)(100 * chance), scale)
    canvas.colour_bar(filled, "probability (%)", ticks=scale.levels)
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
    """Wind speed, with arrows, or with barbs in knots.

    Among several winds, `variable` names one's eastward component. The other options are `field`'s.
    """
    chosen = Selection(source, variable, level, time, extent)
    pairs = [f for f in chosen.layout.fields.values() if f.component == EASTWARD and f.partner]
    if not (pairs := [f for f in pairs if variable in (None, f.name)]):
        raise InputError(f"Found no pair such as u and v among {listing(chosen.layout.fields)}.")
    chosen = Selection(source, pairs[0].name, level, time, extent)
    u = chosen.mean(chosen.state)
    v = chosen.mean(chosen.state, chosen.field.partner)
    speed = np.hypot(u, v)
    canvas = Canvas(chosen.region, ax)
    scale = scale_for(speed[chosen.in_view], cmap or light_part("GnBu"), levels)
    filled = _fill(canvas, Surface(canvas, chosen.grid)(speed), scale)
    canvas.colour_bar(filled, with_units("wind speed", chosen.field.units))
    # As a vector in space, a wind is smooth across the pole.
    east, north = east_and_north(chosen.grid.lat, chosen.grid.lon)
    xy, place = canvas.lattice(41 if barbs else 2 * _ARROWS_ACROSS + 1)
    xy, place = xy[:, 1::2, 1::2], place[:, 1::2, 1::2]
    sample = Sampler(chosen.grid, place)
    vectors = np.stack([sample(u * east[..., k] + v * north[..., k]) for k in range(3)], axis=-1)
    typical = float(scale.levels[len(scale.levels) // 2])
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


def _fill(canvas: Canvas, laid: tuple[Any, Any, Any], scale: Scale) -> ContourSet:
    x, y, values = laid
    if scale.extend == "neither":
        # Interpolation can round a value to just beyond the last band, which would leave a hole.
        values = values.clip(*scale.levels[[0, -1]])
    if values.mask.all():
        canvas.ax.text(0.5, 0.5, "no values", ha="center", transform=canvas.ax.transAxes)
    options: dict[str, Any] = {"cmap": scale.cmap, "norm": scale.norm, "extend": scale.extend}
    return Axes.contourf(canvas.ax, x, y, values, levels=scale.levels, zorder=1, **options)
