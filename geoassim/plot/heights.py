"""The pressures and heights of observations, and an axis of either."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from geoassim.errors import InputError, option, warn
from geoassim.grids.formulas import ABOVE_GROUND, HEIGHT, PRESSURE
from geoassim.grids.levels import measure_of, positive_of, split_reference
from geoassim.grids.sphere import split_amount
from geoassim.observations.table import Table, groups
from geoassim.plot.labels import with_units
from geoassim.units import are_alike, conversion, stated_units

OWN = "levels"  # the axis of levels whose pressure and height are both unknown
# Metres. A higher axis is labelled in kilometres.
LOW = 4000
_FURTHER = {PRESSURE: ("pressure", "hPa"), HEIGHT: ("altitude", "m")}


def top_of(top: str) -> tuple[str, float]:
    """The kind of an axis's top, and its pascals or metres."""
    try:
        split_amount(top, "top")
        kind, size, is_bare = measure_of(top)
    except InputError:
        is_bare = True
    if is_bare:
        raise InputError(
            f"The top must be a pressure or a height with its units, as in "
            f"{option('top', '200 hPa')} or {option('top', '12 km')}, not {top!r}."
        )
    return kind, size


def stated_levels(table: Table) -> dict[str, np.ndarray]:
    """For each kind of level in a table, pascals or metres, and NaN in the rows of another."""
    found: dict[str, np.ndarray] = {}
    for text, rows in groups(table.level_units) if len(table) else ():
        units, is_above_ground = split_reference(text)
        for base, kind in (("Pa", PRESSURE), ("m", ABOVE_GROUND if is_above_ground else HEIGHT)):
            if units and are_alike(units, base):
                values = found.setdefault(kind, np.full(len(table), np.nan))
                values[rows] = table.level[rows] * conversion(units, base).scale
    return found


def further_levels(obs: xr.Dataset) -> dict[str, np.ndarray]:
    """The same from the columns `pressure` and `altitude`."""
    found = {}
    for kind, (name, usual) in _FURTHER.items():
        if name in obs and obs[name].dims == ("obs",) and obs[name].dtype.kind in "iuf":
            units = stated_units(obs[name].attrs) or usual
            if are_alike(units, usual):
                scale = conversion(units, "Pa" if kind == PRESSURE else "m").scale
                found[kind] = scale * obs[name].values
    return found


class Heights:
    """An axis for observations alone. `up` rises with each one's height, evenly on the axis."""

    def __init__(self, obs: xr.Dataset, top: str | None) -> None:
        table = Table.of(obs)
        if np.isnan(table.level).all():
            raise InputError("These observations have no levels. Map them with plot.swath.")
        known = stated_levels(table) or {OWN: table.level}
        for kind, values in further_levels(obs).items():
            known[kind] = np.where(np.isnan(own := known.get(kind, values)), values, own)
        self.kind = max(known, key=lambda kind: np.isfinite(known[kind]).sum())
        self.top, self.units = None, str(table.level_units[0])
        self.is_depth = positive_of(obs["level"]) == "down" and self.kind != PRESSURE
        if top is not None:
            kind, size = top_of(top)
            self.kind = ABOVE_GROUND if kind == HEIGHT and HEIGHT not in known else kind
            if self.kind not in known or self.is_depth:
                raise InputError(f"The observations have no {kind}. Leave out {option('top')}.")
            self.top = float(self._upward(np.array(size)))
        self.up = self._upward(known[self.kind])
        if lost := np.count_nonzero(np.isnan(self.up) & np.isfinite(table.level + table.value)):
            warn(f"{lost:,} observations are not drawn, since their {self.kind} is not known.")
        if self.top is not None and not (self.up < self.top).any():
            raise InputError("All the observations are above that top. Raise it.")
        self.unit = 100 if self.kind == PRESSURE else 1

    def _upward(self, y: np.ndarray) -> np.ndarray:
        if self.kind == PRESSURE:
            return -np.log(np.where(y > 0, y, np.nan))
        return -y if self.is_depth else y

    def drawn(self, up: np.ndarray) -> np.ndarray:
        """In the units of the axis's label."""
        return (np.exp(-up) if self.kind == PRESSURE else -up if self.is_depth else up) / self.unit

    def draw_axis(self, ax: Axes, used: np.ndarray, flagged: np.ndarray) -> tuple[float, float]:
        """Fit the axis to the rows that are used, and return its ends in terms of `up`."""
        is_known = np.isfinite(self.up)
        if not ((used | flagged) & is_known).any():
            raise InputError("No observation has both a value and a level.")
        up = self.up[is_known & (used if (used & is_known).any() else flagged)]
        bottom, top = up.min(), up.max()
        if len(up) > 200 and top > bottom:
            # Far beyond a lidar's reach, a few gates of noise pass its checks.
            good, edges = np.histogram(up, 100)
            bad = np.histogram(self.up[flagged & is_known], edges)[0]
            top = edges[1 + max(np.flatnonzero(good > 0.1 * bad), default=99)]
        top = top if self.top is None else self.top
        bottom = bottom if bottom <= top else np.nanmin(self.up)
        room = 0.02 * (top - bottom) or 0.02 * abs(top) or 1
        bottom, top = bottom - room, top + room * (self.top is None)
        if self.kind == PRESSURE:
            label = pressure_ticks(ax, np.exp(-bottom), np.exp(-top))
        elif self.kind == OWN:
            label = with_units("level", self.units)
        else:
            self.unit = 1000 if max(-bottom, top) > LOW else 1
            label = "height above ground" if self.kind == ABOVE_GROUND else "altitude"
            label = with_units("depth" if self.is_depth else label, "km" if self.unit > 1 else "m")
        ax.set_ylim(*self.drawn(np.array([bottom, top])))
        ax.set_ylabel(label, parse_math=False)
        return bottom, top


def pressure_ticks(ax: Axes, bottom: float, top: float) -> str:
    """Make the y axis logarithmic, and return its label."""
    ax.set_yscale("log")
    steps = (1, 1.5, 2, 3, 4, 5, 7, 8.5) if bottom < 15 * top else (1, 2, 5)
    by_decade = LogLocator(subs=steps if bottom < 2000 * top else (1,), numticks=30)
    is_shallow = bottom < 3 * top
    ax.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5]) if is_shallow else by_decade)
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    return "pressure (hPa)"
