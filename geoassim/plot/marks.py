"""What is drawn on a map: filled bands, observations, contour lines and arrows."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import Colormap
from matplotlib.contour import ContourSet
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from geoassim.grids.sphere import degrees_of_vectors
from geoassim.observations.flags import Flag
from geoassim.plot import pixels
from geoassim.plot.canvas import Canvas
from geoassim.plot.keys import legend_beneath
from geoassim.plot.scales import Scale, round_ticks

Laid = tuple[np.ndarray, np.ndarray, Any]
FIELD = "geoassim-field "  # with its units, the id of a filled field
# More dots than this would hide the map.
MOST_DOTS, _MOST_CROSSES = 5000, 200
_MOST_LABELS = 24


def is_used(obs: xr.Dataset) -> np.ndarray:
    used = np.isfinite(obs["value"].values)
    return used & (obs["qc"].values == Flag.USED) if "qc" in obs else used


def used_values(obs: xr.Dataset) -> np.ndarray:
    return obs["value"].values[is_used(obs)]


def range_of(obs: xr.Dataset) -> np.ndarray:
    """Values that a field's colours should cover too. Very many would outweigh the field's own."""
    used = used_values(obs)
    return np.percentile(used, [1, 99]) if len(used) > MOST_DOTS else used


def _xy(canvas: Canvas, obs: xr.Dataset) -> np.ndarray:
    lat, lon = (obs[name].broadcast_like(obs["value"]).values for name in ("lat", "lon"))
    return canvas.xy(*np.where((np.abs(lat) <= 90) & (np.abs(lon) <= 720), [lat, lon], np.nan))


def dot_size(count: int) -> float:
    return float(np.clip(3500 / max(count, 1), 1, 26))


def values(
    canvas: Canvas, obs: xr.Dataset, shown: np.ndarray, cmap: Colormap, norm: Any
) -> PathCollection:
    """Used observations as dots in their values' colours, and rejected ones as crosses.

    Of so many that they would hide the map, an evenly spread sample is drawn.
    """
    xy, used = _xy(canvas, obs), is_used(obs)
    in_view = np.zeros(len(used), bool)
    in_view[pixels.cells(canvas.ax, xy, 1)[0]] = True
    rows, size = np.flatnonzero(used), dot_size(used.sum())
    keys: dict[str, Any] = {}
    if len(rows) > MOST_DOTS:
        rows = np.flatnonzero(used & in_view)
        size = dot_size(len(rows))
    if is_sample := len(rows) > MOST_DOTS:
        rows, size = pixels.spaced(canvas.ax, xy, used, 45), 5
    style: dict[str, Any] = {"edgecolors": "white", "linewidths": 0.5 * (size > 4), "zorder": 4}
    x, y = xy[:, rows]
    dots = Axes.scatter(canvas.ax, x, y, size, shown[rows], cmap=cmap, norm=norm, **style)
    if is_sample:
        dots.set_linewidth(0.3)
        key = Line2D([], [], color="0.4", marker=".", linestyle="")
        keys[f"a sample of the {np.count_nonzero(used & in_view):,} used"] = key
    if count := (rejected := ~used & np.isfinite(shown) & in_view).sum():
        rows, size, label, width = np.flatnonzero(rejected), 22, "not used", None
        if count > _MOST_CROSSES:
            rows, size, width = pixels.spaced(canvas.ax, xy, rejected, 25), 6, 0.5
            label = f"a sample of the {count:,} not used"
        style = {"marker": "x", "linewidths": width, "zorder": 5}
        keys[label] = Axes.scatter(canvas.ax, xy[0, rows], xy[1, rows], size, "red", **style)
    if keys:
        legend_beneath(canvas.ax, keys.values(), keys)
    return dots


def positions(canvas: Canvas, obs: xr.Dataset | None) -> None:
    """Mark where the used observations are."""
    if obs is not None and 0 < (used := is_used(obs)).sum() <= MOST_DOTS:
        size = float(np.clip(800 / used.sum(), 0.5, 5))
        x, y = _xy(canvas, obs)[:, used]
        Axes.scatter(canvas.ax, x, y, size, "black", linewidths=0, zorder=4)


def contour(
    canvas: Canvas, laid: Laid, levels: ArrayLike, color: str, linewidth: float, alpha: float
) -> ContourSet | None:
    """Lines at those of the levels that the values cross."""
    known, wanted = laid[2].compressed(), np.asarray(levels)
    if not len(known) or not (crossed := (wanted > known.min()) & (wanted < known.max())).any():
        return None
    style: dict[str, Any] = {
        "colors": color,
        "linewidths": linewidth,
        "alpha": alpha,
        "linestyles": "solid",
    }
    return Axes.contour(canvas.ax, *laid, levels=wanted[crossed], zorder=3, **style)


def labelled_contours(
    canvas: Canvas, laid: Laid, edges: np.ndarray, color: str = "#67000d", at_all: bool = False
) -> None:
    """Lines at the colour bands' edges, the longest of them with their values."""
    inner = edges if at_all or len(edges) <= 8 else round_ticks(edges)
    inner = inner[(inner > edges[0]) & (inner < edges[-1])]
    lines = contour(canvas, laid, inner, color, 0.5, 1.0)
    if lines is None:
        return
    limits = np.array([canvas.ax.get_xlim(), canvas.ax.get_ylim()])
    size = np.abs(np.diff(limits)).max()
    pieces = [piece for level in lines.allsegs for piece in level if len(piece) > 2]
    spots: list[np.ndarray] = []
    for piece in sorted(pieces, key=lambda piece: -np.ptp(piece, axis=0).max())[: 4 * _MOST_LABELS]:
        if np.ptp(piece, axis=0).max() < 0.05 * size or len(spots) == _MOST_LABELS:
            break
        # A label goes where it is farthest from the frame and from the other labels.
        room = [2 * np.minimum(piece - limits[:, 0], limits[:, 1] - piece).min(axis=1)]
        room += [np.hypot(*(piece - spot).T) for spot in spots]
        if (clearance := np.min(room, axis=0)).max() > 0.05 * size:
            spots.append(piece[clearance.argmax()])
    if spots:
        lines.clabel(
            manual=[(x, y) for x, y in spots],
            fontsize="x-small",
            fmt=_label,
            inline_spacing=2,
        )


def on_map(
    canvas: Canvas, xy: np.ndarray, position: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The places (2, n) of the vectors in space that are not zero, and the vectors on the map.

    Each points to where a short step along it lands.
    """
    speed = np.linalg.norm(vectors, axis=-1)
    shown = speed > 0
    step = 1e-4 * vectors[shown] / speed[shown, None]
    ahead, behind = (canvas.xy(*degrees_of_vectors(position[shown] + s)) for s in (step, -step))
    return xy[:, shown], (ahead - behind) * speed[shown] / np.hypot(*(ahead - behind))


def arrows(
    canvas: Canvas, xy: np.ndarray, along: np.ndarray, scale: float, key: tuple[float, str]
) -> None:
    options: dict[str, Any] = {"angles": "xy", "pivot": "middle", "width": 0.0022, "zorder": 4}
    drawn = Axes.quiver(canvas.ax, *xy, *along, scale=scale, **options)
    canvas.ax.quiverkey(drawn, 0.97, 1.03, *key, labelpos="W", fontproperties={"size": "small"})


def barbs(canvas: Canvas, xy: np.ndarray, knots: np.ndarray, is_south: np.ndarray) -> None:
    options: dict[str, Any] = {"length": 5.5, "linewidth": 0.5, "pivot": "middle", "zorder": 4}
    Axes.barbs(canvas.ax, *xy, *knots, flip_barb=is_south, sizes={"emptybarb": 0.05}, **options)


def _label(value: float) -> str:
    return f"{value:.7g}" if abs(value) < 1e6 else f"{value:.4g}"


def filled(ax: Axes, laid: Laid, scale: Scale) -> ContourSet:
    x, y, values = laid
    if scale.extend == "neither":
        # Interpolation can round a value to just beyond the last band, which would leave a hole.
        values = values.clip(*scale.levels[[0, -1]])
    if values.mask.all():
        ax.text(0.5, 0.5, "no values", ha="center", transform=ax.transAxes)
    options: dict[str, Any] = {"cmap": scale.cmap, "norm": scale.norm, "extend": scale.extend}
    return Axes.contourf(ax, x, y, values, levels=scale.levels, zorder=1, **options)
