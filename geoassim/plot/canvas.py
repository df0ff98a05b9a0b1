"""Axes made ready for a map, on which everything is drawn in the map's own coordinates."""

from typing import Any

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
from cartopy.mpl.geoaxes import GeoAxes
from cartopy.mpl.ticker import (
    LatitudeFormatter,
    LongitudeFormatter,
)
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import FuncFormatter

from geoassim.errors import InputError
from geoassim.plot.outlines import outlines_for
from geoassim.plot.region import Region, projected

_MAP_AREA = 26.0  # square inches
_GRATICULE_STEPS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30)
OUTLINES = "geoassim-outlines"


def new_figure(region: Region, rows: int = 1, columns: int = 1, shared_bar: bool = False) -> Figure:
    height = np.sqrt(_MAP_AREA / region.aspect) * (rows * columns) ** -0.25
    bars = 1 if shared_bar else columns
    size = columns * (height * region.aspect + 0.65) + 1.05 * bars, rows * (height + 0.7)
    return plt.figure(
        figsize=size, dpi=150, layout=ConstrainedLayoutEngine(w_pad=0.08, compress=True)
    )


def side_by_side(region: Region, count: int) -> tuple[Figure, list[Any]]:
    """Maps in a row, or in a column if they are wide."""
    shape = (count, 1) if region.aspect > 1.5 else (1, count)
    figure = new_figure(region, *shape)
    style = {"projection": region.projection}
    return figure, [figure.add_subplot(*shape, n + 1, **style) for n in range(count)]


def chart_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return ax or plt.figure(figsize=size, dpi=150, layout="constrained").add_subplot()


def plain_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is not None and (not isinstance(ax, Axes) or hasattr(ax, "projection")):
        raise InputError(f"ax must be one plain matplotlib axes, not a {type(ax).__name__}.")
    return chart_axes(ax, size)


def time_axis(ax: Axes, values: np.ndarray) -> bool:
    """Label the x axis with dates, if that is what the values are."""
    if is_dated := values.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return is_dated


class Canvas:
    """A map of a region. Plain axes show longitude and latitude as they are."""

    def __init__(self, region: Region, ax: Axes | None) -> None:
        if ax is None:
            ax = new_figure(region).add_subplot(projection=region.projection)
        if not isinstance(ax, Axes):
            raise InputError(f"ax must be one matplotlib axes, not a {type(ax).__name__}.")
        self.ax: Any = ax
        self.region = region
        self.is_plain = not isinstance(ax, GeoAxes)
        self.shift = 0.0
        if self.is_plain:
            if region.east - region.west < 330:
                self.shift = (region.west + region.east) / 2
            self.projection = ccrs.PlateCarree(self.shift)
        else:
            self.projection = ax.projection  # type: ignore[attr-defined]
        if not any(artist.get_gid() == OUTLINES for artist in ax.collections):
            self._frame()
            self._draw_outlines()
            self._draw_graticule()

    def xy(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """Map coordinates (2, ...) of positions."""
        xy = projected(self.projection, lat, lon)
        xy[0] += self.shift
        return xy

    def lattice(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points (2, row, column) evenly over the map, and their latitudes and longitudes."""
        limits = self.region.limits(self.projection)
        size = np.ptp(limits, axis=1)
        counts = np.maximum(np.round(count * size / size.max()), 2).astype(int)
        xy = np.array(np.meshgrid(*map(np.linspace, *limits.T, counts)))
        lon, lat = ccrs.PlateCarree().transform_points(self.projection, *xy).transpose(2, 0, 1)[:2]
        place = np.where(np.isfinite(lat + lon), [lat, lon], np.nan)
        # Some projections give a position for points that are off the Earth.
        back = np.abs(projected(self.projection, *place) - xy)
        is_true = (back.max(axis=0) < 1e-3 * size.max()) | (np.abs(np.abs(place[0]) - 90) < 1e-6)
        xy[0] += self.shift
        return xy, np.where(is_true, place, np.nan)

    def title(self, text: str) -> None:
        self.ax.set_title(text, parse_math=False, fontsize="medium")

    def _frame(self) -> None:
        # Limits that the user has set stand.
        if self.ax.get_autoscalex_on():
            across, up = self.region.limits(self.projection)
            self.ax.set(xlim=across + self.shift, ylim=up)

    def _draw_outlines(self) -> None:
        region = self.region
        outlines = outlines_for(region.west, region.east, region.south, region.north)
        for line, width in ((outlines.borders, 0.3), (outlines.coasts, 0.6)):
            xy = self.xy(line[:, 1], line[:, 0])
            # A line that leaves by one edge of the map comes back at the other.
            jumps = np.hypot(*np.diff(xy)) > np.ptp(self.projection.x_limits) / 30
            broken = np.insert(xy, np.flatnonzero(jumps) + 1, np.nan, axis=1).T
            collection = LineCollection(
                [broken], colors="black", linewidths=width, zorder=2, gid=OUTLINES
            )
            self.ax.add_collection(collection, autolim=False)

    def _draw_graticule(self) -> None:
        if self.is_plain:
            self.ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: _degrees(x, "EW")))
            self.ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _degrees(y, "NS")))
            return
        style = {"color": "0.4", "linewidth": 0.3, "alpha": 0.5, "linestyle": ":"}
        is_own = self.projection == self.region.own
        encircled = (self.region.is_polar or is_own) and self.region.east - self.region.west > 200
        region = self.region
        # The map of a line of observations is wider than they are.
        longest = max(region.east - region.west, region.north - region.south)
        least = longest / 2 if region.margin else 0
        meridians = _round_values(region.west, region.east, least)
        lines = self.ax.gridlines(
            draw_labels={"bottom": "x", "left": "x"} if encircled else {"bottom": "x", "left": "y"},
            xlocs=np.unique((meridians + 180) % 360 - 180),
            ylocs=[y for y in _round_values(region.south, region.north, least) if abs(y) < 90],
            x_inline=False,
            y_inline=encircled,
            rotate_labels=False,
            xformatter=LongitudeFormatter(),
            yformatter=LatitudeFormatter(),
            **style,
        )
        lines.xlabel_style = lines.ylabel_style = {"size": "small"}
        if encircled:
            lines.inline_labels = "y"
        if self.region.is_global:
            lines.geo_labels = True


def _round_values(low: float, high: float, least: float) -> np.ndarray:
    """Round degrees, which reach beyond a region as far as its map's corners may."""
    more = max(least - (high - low), 0) / 2
    low, high = low - more, high + more
    step = next((s for s in _GRATICULE_STEPS if (high - low) / s <= 6), 60)
    step = step if high > low else 1
    return step * np.arange(np.floor(low / step) - 3, np.ceil(high / step) + 4)


def _degrees(value: float, letters: str) -> str:
    value = (value + 180) % 360 - 180
    return f"{abs(value):g}°{letters[int(value < 0)] * (abs(value) not in (0, 180))}"
