"""The one layer of a state or an analysis that a map shows, and the observations on it."""

import dataclasses
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from geoassim.errors import InputError, listing, option
from geoassim.grids.formulas import ABOVE_GROUND, HEIGHT, PRESSURE
from geoassim.grids.grid import Grid, make_grid
from geoassim.grids.horizontal import can_interpolate, horizontal_weights
from geoassim.grids.layout import Field, Layout, State
from geoassim.grids.levels import positive_of
from geoassim.grids.times import Time, matching, nearest, on_one_scale, show_range, show_time
from geoassim.grids.winds import turn_of
from geoassim.observations.table import Table
from geoassim.operators.columns import nearest_levels
from geoassim.operators.pairing import field_named
from geoassim.plot.labels import name_of, pretty_units
from geoassim.plot.projections import own_projection
from geoassim.plot.region import Region
from geoassim.result import Analysis, Source
from geoassim.units import conversion

_SHOWN_AS = {PRESSURE: ("hPa", 100), ABOVE_GROUND: ("m above ground", 1), HEIGHT: ("m", 1)}


class Choice:
    """One field at one level and time."""

    def __init__(
        self,
        source: Source,
        variable: str | None,
        level: float | None,
        time: Time | None,
        needs_levels: bool = False,
    ) -> None:
        self.analysis = source if isinstance(source, Analysis) else None
        self.state = source.mean if isinstance(source, Analysis) else source
        self.layout = Layout(self.state)
        self.field = self._field(variable, needs_levels)
        self.grid = self.field.grid
        candidates = _times(self.field, time)[:, None] * self.field.level_count
        self.layer = self._most_changed((candidates + _levels(self.field, level)).ravel())
        self.time_index, self.level_index = divmod(self.layer, self.field.level_count)

    def _field(self, variable: str | None, needs_levels: bool) -> Field:
        if variable is None:
            observed: Any = (
                [] if self.analysis is None else Table.of(self.analysis.observations).quantity
            )
            fields = (field_named(self.layout, name) for name in np.unique(observed).tolist())
            ranked = [*filter(None, fields), *self.layout.gridded.values()]
            return next((f for f in ranked if f.vertical or not needs_levels), ranked[0])
        if field := field_named(self.layout, variable):
            return field
        raise InputError(
            f"There is no field {variable!r}; there are {listing(self.layout.fields)}."
        )

    def _most_changed(self, layers: np.ndarray) -> int:
        if self.analysis is None or len(layers) == 1:
            return int(layers[0])
        change = self.layout.field_columns(self.field, self.of(self.analysis.increment).variable, 1)
        size = np.nansum(change[layers].astype(float) ** 2, axis=tuple(range(1, change.ndim)))
        return int(layers[np.asarray(size).argmax()])

    def of(self, state: State, key: Hashable | None = None) -> xr.DataArray:
        return state if isinstance(state, xr.DataArray) else state[key or self.field.template.name]

    def members(self, state: State, key: Hashable | None = None) -> np.ndarray:
        """The layer's values (member, *grid) in a state like this one."""
        sizes = self.field.layer_sizes
        index = dict(zip(sizes, np.unravel_index(self.layer, tuple(sizes.values())), strict=True))
        grid = self.grid if key is None else self.layout.fields[str(key)].grid
        layer = self.of(state, key).variable.isel(index, missing_dims="ignore")
        values = layer.transpose(..., *grid.dims).values.astype(float).reshape(-1, *grid.shape)
        return np.where(np.isfinite(values), values, np.nan)

    def mean(self, state: State, key: Hashable | None = None) -> np.ndarray:
        return self.members(state, key).mean(axis=0)

    def earth_relative_wind(self) -> tuple[np.ndarray, np.ndarray]:
        """The eastward and the northward wind at the points of this field, which is the first."""
        other, grid = self.layout.fields[str(self.field.partner)], self.grid
        u, v = self.mean(self.state), self.mean(self.state, other.name)
        v = v * conversion(other.units, self.field.units, other.name).scale
        if other.grid is not grid:
            index, weight, inside = horizontal_weights(
                other.grid, grid.lat.ravel(), grid.lon.ravel()
            )
            # The outermost points of a staggered grid lie beyond those of the other component.
            nearest_point = cKDTree(other.grid.position).query(grid.position)[1]
            v = np.where(inside, (v.flat[index] * weight).sum(axis=1), v.flat[nearest_point])
            v = v.reshape(grid.shape)
        if (x_axis := self.field.x_axis) is None:
            return u, v
        turn = turn_of(x_axis.reshape(*grid.shape, 3), grid.lat, grid.lon)
        return u * np.cos(turn) - v * np.sin(turn), u * np.sin(turn) + v * np.cos(turn)

    def through_time(self, state: State) -> xr.DataArray:
        """The level's values (time, *grid) in a state like this one."""
        field, levels = self.of(state), self.field.levels
        if dict(field.sizes) != dict(self.field.template.sizes):
            raise InputError(
                f"The sizes {dict(field.sizes)} differ from {dict(self.field.template.sizes)}."
            )
        field = field.isel({levels.dim: self.level_index} if levels and levels.dim else {})
        return field.transpose(..., *self.grid.dims)

    @property
    def ensemble(self) -> np.ndarray | None:
        """The layer's members (member, *grid). A run has them for its last time only."""
        state = self.state if self.analysis is None else self.analysis.ensemble
        if state is None:
            return None
        is_last_only = any(dim not in self.of(state).dims for dim in self.field.layer_sizes)
        if is_last_only and self.time_index < self.field.time_count - 1:
            return None
        return values if len(values := self.members(state)) > 1 else None

    @property
    def name(self) -> str:
        return name_of(self.field.template) + ("" if self.is_as_observed else " along the grid")

    @property
    def is_as_observed(self) -> bool:
        """False for a wind along the axes of a turned grid: those observed are Earth-relative."""
        return self.field.x_axis is None

    @property
    def level_word(self) -> str:
        levels = self.field.levels
        assert levels is not None
        if not levels.is_of_model:
            return str(levels.name)
        return "layer" if re.fullmatch(r"(?i)lay(er)?", str(levels.name)) else "model level"

    def _level_name(self) -> str:
        levels, vertical = self.field.levels, self.field.vertical
        assert levels is not None
        value = f"{levels.values[self.level_index]:g}"
        if levels.kind != "other" and not levels.is_of_model:
            return f"{value} {pretty_units(levels.units)}"
        if levels.is_of_model and levels.values[self.level_index] % 1:
            value = f"{levels.name} = {value}"
        for kind, (units, size) in _SHOWN_AS.items():
            if vertical is not None and kind in vertical.varying:
                own = vertical.columns(kind, self.time_index)[self.level_index] / size
                if np.isfinite(own).any():
                    ends = dict.fromkeys(map(_rounded, (np.nanmin(own), np.nanmax(own))))
                    return f"{self.level_word} {value} ({' to '.join(ends)} {units})"
        return f"{self.level_word} {value}"

    def heading(self, subject: str, with_level: bool = True) -> str:
        """A title that adds the level and the time to a subject."""
        parts, levels, times = [subject], self.field.levels, self.field.times
        if levels is not None and with_level:
            parts.append(self._level_name())
        if times is not None and times.dtype.kind in "MO":
            parts.append(show_time(times[self.time_index]).replace("T", " "))
        elif times is not None and len(times) > 1:
            parts.append(f"time {times[self.time_index]}")
        elif self.analysis is not None and "time" in (obs := self.analysis.observations):
            days = obs["time"].values
            if days.dtype.kind == "M" and not np.isnat(days).all():
                parts.append(show_range(days.astype("datetime64[D]")))
        if levels is not None and with_level and levels.is_of_model and len(parts) > 2:
            # One line would be wider than the map.
            return f"{subject.strip()}, {parts[2]}\n{parts[1]}"
        return ", ".join(part.strip() for part in parts)

    def observations(
        self, same_quantity: bool, any_time: bool = False, any_level: bool = False
    ) -> xr.Dataset | None:
        """The analysis's observations that are nearer to this layer than to any other."""
        if self.analysis is None:
            return None
        obs = self.analysis.observations
        table, field = Table.of(obs), self.field
        keep = np.ones(len(table), bool)
        if same_quantity:
            names = np.unique(table.quantity).tolist()
            is_paired = len(names) == len(self.layout.fields) == 1
            if not is_paired or "operators" in self.analysis.attrs:
                own = [name for name in names if field_named(self.layout, name) is field]
                keep = np.isin(table.quantity, own)
        if field.levels is not None and field.level_count > 1 and not any_level:
            keep &= (
                nearest_levels(field, table, positive_of(obs.get("level", obs["lat"])))
                == self.level_index
            )
        if (
            field.times is not None
            and field.time_count > 1
            and table.time is not None
            and not any_time
        ):
            keep &= nearest(*on_one_scale(field.times, table.time)) == self.time_index
        return obs.isel(obs=keep)


Extent = tuple[float, float, float, float] | None


class Selection(Choice):
    """A layer that can be mapped."""

    def __init__(
        self,
        source: Source,
        variable: str | None,
        level: float | None,
        time: Time | None,
        extent: Extent = None,
    ) -> None:
        super().__init__(source, variable, level, time)
        is_line = sum(size > 1 for size in self.grid.shape) < 2 and not self.grid.is_unstructured
        if is_line or not can_interpolate(self.grid):
            raise InputError(
                f"A map needs several latitudes and longitudes, and {self.field.name} has the "
                f"sizes {dict(self.field.template.sizes)}. Draw it as a line, with its own .plot()."
            )
        self.region = Region.around(self.grid.lat, self.grid.lon)
        # The corners of a hemispheric domain reach well beyond the equator.
        if not (self.region.is_global and min(-self.region.south, self.region.north) > 40):
            own = own_projection(self.field.template, self.grid)
            self.region = dataclasses.replace(self.region, own=own)
        self.in_view = np.ones(self.grid.shape, bool)
        if extent is not None:
            if np.shape(extent) != (4,):
                raise InputError(f"extent must be (west, east, south, north), not {extent!r}.")
            box = Grid.of(
                make_grid(extent[2:], extent[:2], max(abs(extent[3] - extent[2]), 1e-3) / 60)
            )
            self.region = dataclasses.replace(Region.around(box.lat, box.lon), is_close_up=True)
            index, _, inside = horizontal_weights(self.grid, box.lat.ravel(), box.lon.ravel())
            self.in_view = (
                self.grid.lon - self.region.west
            ) % 360 <= self.region.east - self.region.west
            self.in_view &= (self.grid.lat >= self.region.south) & (
                self.grid.lat <= self.region.north
            )
            self.in_view.flat[index[inside]] = True


def _times(field: Field, time: Time | None) -> np.ndarray:
    if time is None or field.times is None:
        return np.arange(field.time_count)
    if not len(found := np.flatnonzero(matching(field.times, time))):
        raise InputError(
            f"{field.name} has nothing at {time}. It covers {show_range(field.times)}."
        )
    return found


def _levels(field: Field, level: float | None) -> np.ndarray:
    if level is None:
        return np.arange(field.level_count)
    if isinstance(level, str):
        raise InputError(f"level must be a number, in the units of its coordinate, not {level!r}.")
    values = np.zeros(0) if field.levels is None else field.levels.values
    # The second tolerance finds a level by the six digits that titles and messages give it.
    for tolerance in (1e-6, 5e-6):
        if len(found := np.flatnonzero(np.isclose(values, level, rtol=tolerance, atol=0))):
            return found
    known = listing((f"{value:g}" for value in values), 40)
    advice = _nearest_to(field, float(level))
    raise InputError(f"{field.name} has no level {level:g}. {advice}Its levels: {known}.")


def _nearest_to(field: Field, hectopascals: float) -> str:
    """What to ask for, if a pressure was meant and the levels are not pressures."""
    if (vertical := field.vertical) is None or not vertical.levels.is_of_model:
        return ""
    advice = "A map shows one of the model's own levels, not a pressure or a height. "
    if PRESSURE not in vertical.varying or not 0 < hectopascals <= 1100:
        return advice
    typical = np.nanmedian(vertical.columns(PRESSURE), axis=1) / 100
    at = np.nanargmin(np.abs(typical - hectopascals))
    label = float(f"{vertical.levels.values[at]:g}")
    cure = option("level", label if label % 1 else int(label))
    return f"{advice}Nearest to {hectopascals:g} hPa is {cure}, at {_rounded(typical[at])} hPa. "


def _rounded(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
