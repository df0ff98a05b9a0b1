"""A field's columns at some places, on a true axis of pressure or height."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from geoassim.errors import InputError, option
from geoassim.grids.formulas import ABOVE_GROUND, HEIGHT, PRESSURE
from geoassim.grids.horizontal import Weights, horizontal_weights
from geoassim.grids.layout import State
from geoassim.grids.levels import SURFACE, positive_of
from geoassim.grids.times import Time
from geoassim.observations.table import Table
from geoassim.operators.columns import targets_of
from geoassim.operators.vertical import plain_levels, what_to_supply
from geoassim.plot.heights import LOW, OWN, pressure_ticks, top_of
from geoassim.plot.labels import with_units
from geoassim.plot.selection import Choice
from geoassim.plot.surface import blended
from geoassim.result import Source


class Columns(Choice):
    """One field at one time. Arrays are (level, place), interpolated along the field's levels.

    `kind` is what the axis measures, and `y` is that in pascals or metres, or the levels' labels.
    """

    def __init__(
        self,
        source: Source,
        variable: str | None,
        time: Time | None,
        lat: np.ndarray,
        lon: np.ndarray,
        top: str | None,
    ) -> None:
        super().__init__(source, variable, None, time, needs_levels=True)
        if self.field.vertical is None:
            raise InputError(
                f"A section or a profile needs several levels, and {self.field.name} has the sizes "
                f"{dict(self.field.template.sizes)}."
            )
        self.vertical, self.levels = self.field.vertical, self.field.vertical.levels
        self.across = horizontal_weights(self.grid, lat, lon)
        self.kind, self.top = self._axis(top)
        self.y = self._coordinate(self.kind, self.across)

    def _axis(self, top: str | None) -> tuple[str, float | None]:
        fixed = [] if self.levels.is_of_model or self.levels.kind == "other" else [self.levels.kind]
        known = fixed + [k for k in (PRESSURE, HEIGHT, ABOVE_GROUND) if k in self.vertical.varying]
        if top is None:
            return next(iter(known), OWN), None
        kind, size = top_of(top)
        kind = ABOVE_GROUND if kind == HEIGHT and HEIGHT not in known else kind
        if kind not in known:
            kind = PRESSURE if kind == PRESSURE else HEIGHT
            raise InputError(
                f"The {kind} of the levels of {self.field.name} is not known. Leave out "
                f"{option('top')}, or make the analysis again with it. "
                f"{what_to_supply(self.field, kind)}."
            )
        return kind, size

    def _coordinate(self, kind: str, across: Weights) -> np.ndarray:
        if kind in self.vertical.varying:
            columns = self.vertical.columns(kind, self.time_index)
            return blended(columns[:, across.index].astype(float), across)
        own = self.levels.values if kind == OWN else self.levels.plain(self.levels.values)["value"]
        return np.repeat(own[:, None], len(across.inside), axis=1)

    def _at_places(self, variable: xr.Variable) -> np.ndarray:
        """(..., place) at this time. Only the rows of the grid that are needed are read."""
        sizes = {d: n for d, n in self.field.layer_sizes.items() if d != self.levels.dim}
        now = dict(zip(sizes, np.unravel_index(self.time_index, (*sizes.values(),)), strict=True))
        index = np.where(self.across.inside[:, None], self.across.index, self._first_node)
        nodes = np.unravel_index(index, self.grid.shape)
        box = {d: slice(n.min(), n.max() + 1) for d, n in zip(self.grid.dims, nodes, strict=True)}
        part = variable.isel(now | box, missing_dims="ignore").transpose(..., *self.grid.dims)
        values = part.values[(..., *(n - n.min() for n in nodes))]
        return blended(values.astype(float), self.across)

    @property
    def _first_node(self) -> int:
        return int(self.across.index[self.across.inside.argmax(), 0])

    def columns(self, state: State) -> np.ndarray:
        """The values (member, level, place) in a state like this one."""
        variable = self.of(state).variable.transpose(..., self.levels.dim, *self.grid.dims)
        return self._at_places(variable).reshape(-1, *self.y.shape)

    @cached_property
    def estimate(self) -> np.ndarray:
        return self.columns(self.state).mean(axis=0)

    @cached_property
    def variance(self) -> np.ndarray | None:
        """That of the grid points, interpolated, as a map shows it."""
        if self.analysis is not None:
            return self.columns(self.analysis.variance)[0]
        if self.layout.members == 1 or self.layout.member_dim not in self.field.template.dims:
            return None
        member = [self.layout.member_dim]
        return self.columns(self.field.template.var(member, ddof=1, skipna=False))[0]

    def upward(self, y: Any) -> Any:
        """A measure that rises with height, and in which the axis is even."""
        if self.kind == PRESSURE:
            return -np.log(np.where(y > 0, y, np.nan))
        return -y if self._counts_down else y

    @cached_property
    def _counts_down(self) -> bool:
        if self.kind != OWN:
            return self.kind not in self.vertical.varying and self.levels.positive == "down"
        try:
            return self.vertical.lowest() == self.levels.values.argmax()
        except InputError:
            # Most models count from the top.
            return self.levels.positive != "up"

    @cached_property
    def order(self) -> np.ndarray:
        """The levels' numbers from the bottom up."""
        return np.ma.masked_invalid(self.upward(self.y)).mean(axis=1).argsort(endwith=False)

    @cached_property
    def ground(self) -> np.ndarray | None:
        """Where the ground is on the axis, if the state says so."""
        formulas, varying = self.vertical.formulas, self.vertical.varying
        if self.kind == OWN or self._counts_down:
            return None
        surface = formulas._surface_pressure() if self.kind == PRESSURE else None
        if surface is None and ABOVE_GROUND in varying:
            return self._at_no_height(self._coordinate(ABOVE_GROUND, self.across)[self.order])
        # Fixed heights may count from the ground.
        if self.kind == HEIGHT and (HEIGHT in varying or self.levels.is_above_sea):
            surface = formulas._ground()
        if surface is None or not set(self.grid.dims) <= set(surface.dims):
            return None
        return self._at_places(surface).ravel()

    def _at_no_height(self, above: np.ndarray) -> np.ndarray:
        y, places = self.y[self.order], np.arange(self.y.shape[1])
        y = np.log(y) if self.kind == PRESSURE else y
        upper = (above > 0).argmax(axis=0).clip(1)
        (a, b), (low, high) = (x[[upper - 1, upper], places] for x in (above, y))
        ground = low - a * (high - low) / (b - a)
        return np.exp(ground) if self.kind == PRESSURE else ground

    def observed(self) -> xr.Dataset | None:
        """The field's observations at this time that have a position."""
        if (obs := self.observations(True, any_level=True)) is None:
            return None
        table = Table.of(obs)
        return obs.isel(obs=(np.abs(table.lat) <= 90) & np.isfinite(table.lon + table.value))

    def y_of(self, obs: xr.Dataset) -> np.ndarray:
        """Where observations are on the axis, by their own columns; NaN if that is not known."""
        table, positive = Table.of(obs), positive_of(obs.get("level", obs["lat"]))
        if not len(table):
            return np.zeros(0)
        across = horizontal_weights(self.grid, table.lat, table.lon)
        axis = self._coordinate(self.kind, across)
        kinds, value = targets_of(self.field, table.level, table.level_units, positive)
        labels = self.levels.plain(self.levels.values)["value"]
        own = plain_levels(self.levels, table, np.arange(len(table)), positive)["value"]
        if (at_surface := table.level_units == SURFACE).any():
            own[at_surface] = labels[self.vertical.lowest()]
        value, y = np.where(kinds == "", own, value), np.full(len(table), np.nan)
        is_fixed = self.kind != OWN and self.kind not in self.vertical.varying
        is_on_axis = (kinds == self.kind) | (is_fixed & (kinds == ""))
        for kind in np.unique(kinds[~is_on_axis]).tolist():
            given = self._coordinate(kind, across) if kind else labels[:, None] + 0 * axis
            by_log = (kind or self.levels.kind) == PRESSURE, self.kind == PRESSURE
            for row in np.flatnonzero((kinds == kind) & np.isfinite(value)):
                y[row] = _carried(value[row], given[:, row], axis[:, row], *by_log)
        return np.where(is_on_axis, value, y)

    def limits(self, *more: np.ndarray | None) -> tuple[float, float]:
        """The bottom and the top of the axis, whose bottom takes in `more` too."""
        y = self.y[:, self.across.inside].ravel()
        low = np.concatenate([y, *(one.ravel() for one in more if one is not None)])
        bottom, top = low[np.nanargmin(self.upward(low))], y[np.nanargmax(self.upward(y))]
        if self.top is None:
            return bottom, top
        if self._counts_down or top <= 0:
            raise InputError(f"{self.field.name} has depths. Leave out {option('top')}.")
        if self.upward(self.top) <= np.nanmin(self.upward(y)):
            raise InputError(f"All levels of {self.field.name} are above that top. Raise it.")
        return bottom, min(top, self.top, key=self.upward)

    @cached_property
    def unit(self) -> float:
        """The pascals or metres in a unit of the drawn axis."""
        if self.kind in (PRESSURE, OWN):
            return 100 if self.kind == PRESSURE else 1
        return 1000 if np.abs(self.limits()).max() > LOW else 1

    def draw_axis(self, ax: Axes, bottom: float, top: float) -> None:
        if self.kind == PRESSURE:
            label = pressure_ticks(ax, bottom, top)
        elif self.kind == OWN:
            if not (self.levels.values % 1).any():
                ax.yaxis.set_major_locator(MaxNLocator(integer=True))
            label = with_units(self.level_word, self.levels.units)
        else:
            label = "height above ground" if self.kind == ABOVE_GROUND else "altitude"
            if self.kind not in self.vertical.varying:
                label = "depth" if self._counts_down else str(self.levels.name).replace("_", " ")
            label += " (km)" if self.unit > 1 else " (m)"
        ax.set_ylim(bottom / self.unit, top / self.unit)
        ax.set_ylabel(label, parse_math=False)


def _carried(
    value: float, given: np.ndarray, axis: np.ndarray, from_log: bool, to_log: bool
) -> Any:
    """A value of one coordinate of a column as one of another, up to a level beyond the ends."""
    with np.errstate(invalid="ignore", divide="ignore"):
        x, at = (np.log(given), np.log(value)) if from_log else (given, value)
        y = np.log(axis) if to_log else axis
    order = np.argsort(x)[: np.isfinite(x).sum()]
    if len(order) < 2:
        return np.nan
    x, y = (np.pad(one[order], 1, "reflect", reflect_type="odd") for one in (x, y))
    found = np.interp(at, x, y, np.nan, np.nan)
    return np.exp(found) if to_log else found
