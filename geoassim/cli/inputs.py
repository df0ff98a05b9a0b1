"""Open the files that a command names."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoassim.cli import summary
from geoassim.errors import InputError, MixtureWarning, listing
from geoassim.grids.axes import find_time
from geoassim.grids.layout import Layout
from geoassim.grids.levels import SURFACE
from geoassim.grids.opening import at_time, open_state
from geoassim.observations.choosing import selected
from geoassim.observations.readers import read_observations
from geoassim.observations.table import Table
from geoassim.operators.locating import field_named


@dataclass(frozen=True)
class Reading:
    """The options that say how observations are read."""

    variable: str | None = None
    level: str | None = None
    error: float | None = None
    units: str | None = None
    column: Sequence[str] | None = None
    day_first: bool | None = None
    stations: Path | None = None
    sheet: str | None = None
    exclude: Sequence[str] | None = None
    where: Sequence[str] | None = None
    missing: Sequence[str] | None = None
    timezone: str | None = None
    source_flags: bool = True

    @property
    def chosen_level(self) -> float | str | None:
        try:
            return self.level if self.level in (None, SURFACE) else float(self.level)
        except ValueError:
            raise InputError(f"--level takes a number or {SURFACE}, not {self.level!r}.") from None

    def read(self, paths: Sequence[Path]) -> xr.Dataset:
        if wrong := [text for text in self.column or () if "=" not in text]:
            raise InputError(f"--column takes ROLE=NAME, such as lat=Y, not {wrong[0]!r}.")
        return read_observations(
            list(paths),
            variable=self.variable,
            error=self.error,
            units=self.units,
            columns=dict(text.split("=", 1) for text in self.column or ()),
            day_first=self.day_first,
            stations=self.stations,
            sheet=self.sheet,
            exclude=self.exclude or (),
            where=self.where,
            missing=self.missing or (),
            timezone=self.timezone,
            source_flags=self.source_flags,
        )


class Inputs(NamedTuple):
    obs: xr.Dataset  # at the chosen time
    history: xr.Dataset | None  # at all times, if one was chosen and the background has others
    background: xr.Dataset | None
    suspects: list[summary.Line]  # and how the files were read
    series: xr.Dataset | None  # the background at all times, if `background` is only some


def open_inputs(
    paths: Sequence[Path],
    backgrounds: Sequence[Path] | None,
    field: str | None,
    time: str | None,
    reading: Reading,
    geometry: Path | None = None,
) -> Inputs:
    if field is not None and not backgrounds:
        raise InputError("--field names a field of the background: give a --background.")
    if geometry is not None and not backgrounds:
        raise InputError("--geometry places the background's points: give a --background.")
    with warnings.catch_warnings(action="error", category=MixtureWarning):
        try:
            obs, level = reading.read(paths), reading.chosen_level
        except MixtureWarning as mixture:
            raise InputError(str(mixture)) from None
    suspects, background = [*summary.as_read(obs), *summary.suspects_in(obs)], None
    is_shared, series = time is not None, None
    if backgrounds:
        state: Any = open_state(list(backgrounds), geometry=geometry)
        # Observations that have no time or no level are taken to be at the chosen one.
        if isinstance(level, float) and "level" not in obs:
            state, level = _at_level(state, level), None
        axis = find_time(state)
        if time is not None and axis is not None and state[axis].size > 1:
            series = state if "time" in obs else None
            state, time = at_time(state, time, str(backgrounds[0])), time if "time" in obs else None
        is_shared &= axis is None or series is not None
        background = state
    tables = [selected(obs, time, level), *([selected(obs, None, level)] if is_shared else [])]
    if background is not None:
        tables = [_paired(table, Layout(background), field) for table in tables]
    return Inputs(tables[0], tables[1] if is_shared else None, background, suspects, series)


def _paired(obs: xr.Dataset, layout: Layout, field: str | None) -> xr.Dataset:
    quantities = sorted(set(Table.of(obs).quantity.tolist()))
    fields = listing(layout.fields, 30)
    if field is not None:
        if field not in layout.fields:
            raise InputError(f"The background has no field {field!r}; it has {fields}.")
        if len(quantities) > 1:
            raise InputError(
                f"--field pairs one quantity: choose a --variable of {listing(quantities)}."
            )
        return obs.assign(variable=("obs", [field] * obs.sizes["obs"]))
    unknown = [name for name in quantities if field_named(layout, name) is None]
    if unknown and len(quantities) + len(layout.fields) > 2:
        raise InputError(
            f"The background has no field for {listing(map(repr, unknown))}; it has {fields}. "
            "Choose a --variable, and name its --field if that is called otherwise."
        )
    return obs


def _at_level(state: xr.Dataset, level: float) -> xr.Dataset:
    axes = {
        f.levels.dim: f.levels.values
        for f in Layout(state).fields.values()
        if f.levels and f.levels.dim
    }
    found = {
        dim: np.flatnonzero(np.isclose(values, level, rtol=1e-3, atol=0))
        for dim, values in axes.items()
    }
    if not any(map(len, found.values())):
        known = listing((f"{value:g}" for values in axes.values() for value in values), 40)
        raise InputError(
            f"Neither input has the level {level:g}. The background's levels: {known}."
        )
    return state.isel(
        {dim: at[np.abs(axes[dim][at] - level).argmin()] for dim, at in found.items() if len(at)}
    )
