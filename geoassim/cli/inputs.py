"""Open the files that a command names."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoassim.cli import summary
from geoassim.cli.background import Keep, open_background
from geoassim.errors import InputError, MixtureWarning, listing, option
from geoassim.grids.axes import find_time
from geoassim.grids.grib_choice import at_own_times, has_own_times
from geoassim.grids.layout import Layout
from geoassim.grids.levels import SURFACE
from geoassim.grids.opening import at_time
from geoassim.observations.choosing import selected
from geoassim.observations.readers import read_observations
from geoassim.observations.retrievals import COLUMN
from geoassim.observations.table import Table


@dataclass(frozen=True)
class Reading:
    """The options that say how observations are read."""

    variable: Sequence[str] | None = None
    level: str | None = None
    error: float | Mapping[str, float] | None = None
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
    field: Any,
    time: str | None,
    reading: Reading,
    geometry: Path | None = None,
    keep: Keep = "updated",
) -> Inputs:
    """`field` is a name, or a dict of names by quantity."""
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
    if isinstance(field, Mapping) and "los_wind" in field:
        if len(_quantities(obs)) > 1:
            raise InputError("--field names the wind of los_wind only if that is the one quantity.")
        field = field["los_wind"]
    if isinstance(field, Mapping):
        obs, field = _renamed(obs, field), None
    is_shared, series = time is not None, None
    if backgrounds:
        state: Any
        chosen = _at(obs, time, level)
        wanted = backgrounds, _quantities(chosen), field, geometry, keep, _is_near_ground(chosen)
        try:
            state, notes = open_background(*wanted)
        except InputError as problem:
            time = _only_time(obs) if time is None else time
            if time is None or "grid moves" not in str(problem):
                raise
            # A moving nest is a grid only at one time.
            state, notes = open_background(*wanted, time)
            time = time if "time" in obs else None
        suspects += notes
        # Observations that have no time or no level are taken to be at the chosen one.
        if isinstance(level, float) and "level" not in obs:
            state, level = _at_level(state, level), None
        axis = find_time(state)
        if time is not None and axis is not None and state[axis].size > 1:
            series = state if "time" in obs else None
            choose = at_own_times if has_own_times(state) else at_time
            state, time = choose(state, time, str(backgrounds[0])), time if "time" in obs else None
        is_shared &= axis is None or series is not None
        background = state
    tables = [selected(obs, time, level), *([selected(obs, None, level)] if is_shared else [])]
    if background is not None:
        tables = [_named(table, field) for table in tables]
    return Inputs(tables[0], tables[1] if is_shared else None, background, suspects, series)


def _only_time(obs: xr.Dataset) -> str | None:
    times = np.unique(obs["time"].values) if "time" in obs else np.zeros(0)
    is_one = len(times) == 1 and times.dtype.kind == "M" and not np.isnat(times[0])
    return str(times[0].astype("M8[s]")) if is_one else None


def _named(obs: xr.Dataset, field: str | None) -> xr.Dataset:
    if field is None or _quantities(obs) == ["los_wind"]:
        return obs
    quantities = list(dict.fromkeys(name.removesuffix(COLUMN) for name in _quantities(obs)))
    if len(quantities) > 1:
        raise InputError(
            f"--field pairs one quantity: choose a --variable of {listing(quantities)}, or give "
            f"such as {option('field', {quantities[0]: field})} for each."
        )
    return _renamed(obs, dict.fromkeys(quantities, field))


def _renamed(obs: xr.Dataset, fields: Mapping[str, str]) -> xr.Dataset:
    names, which = np.unique(Table.of(obs).quantity, return_inverse=True)
    plain = [name.removesuffix(COLUMN) for name in names.tolist()]
    if unknown := [repr(name) for name in fields if name not in plain]:
        raise InputError(f"--field pairs {listing(unknown)}, but there are {listing(plain)}.")
    new = [fields.get(own, own) + name[len(own) :] for own, name in zip(plain, names, strict=True)]
    return obs.assign(variable=("obs", np.array(new)[which]))


def _at(obs: xr.Dataset, time: str | None, level: float | str | None) -> xr.Dataset:
    """The rows that count, where a time or a level that they lack is the background's."""
    is_ours = level == SURFACE or "level" in obs
    return selected(obs, time if "time" in obs else None, level if is_ours else None)


def _is_near_ground(obs: xr.Dataset) -> bool:
    """Whether all winds are said to be at the surface, or at most 10 m above it."""
    table = Table.of(obs)
    rows = np.isin(table.quantity, ("u", "v"))
    is_low = np.isin(table.level_units, (SURFACE, "m above ground")) & (table.level <= 10)
    return bool(is_low[rows].all())


def _quantities(obs: xr.Dataset) -> list[str]:
    return sorted(set(Table.of(obs).quantity.tolist()))


def _at_level(state: xr.Dataset, level: float) -> xr.Dataset:
    axes = {f.levels.dim: f.levels.values for f in Layout(state).fields.values() if f.levels}
    found = {
        dim: np.flatnonzero(np.isclose(values, level, rtol=1e-3, atol=0))
        for dim, values in axes.items()
    }
    if not any(map(len, found.values())):
        known = listing((f"{value:g}" for values in axes.values() for value in values), 40)
        raise InputError(
            f"Neither input has the level {level:g}. The background's levels: {known}."
        )
    found = {dim: at for dim, at in found.items() if dim is not None and len(at)}
    return state.isel(
        {dim: at[np.abs(axes[dim][at] - level).argmin()] for dim, at in found.items()}
    )
