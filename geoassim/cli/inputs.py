"""Open the files that a command names."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoassim.automatic.choices import Choices
from geoassim.automatic.daily import on_the_backgrounds_days, warn_of_hours
from geoassim.automatic.inputs import Inputs, chosen, quantities_of, renamed, without_suspects
from geoassim.cli import summary
from geoassim.cli.background import Keep, open_background, open_covariate
from geoassim.errors import InputError, MixtureWarning
from geoassim.grids.levels import SURFACE
from geoassim.observations.choosing import selected
from geoassim.observations.readers import read_observations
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

    def read(self, paths: Sequence[Path], covariates: Sequence[str] = ()) -> xr.Dataset:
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
            covariates=covariates,
        )


def open_inputs(
    paths: Sequence[Path],
    backgrounds: Sequence[Path] | None,
    field: Any,
    time: str | None,
    reading: Reading,
    geometry: Path | None = None,
    keep: Keep = "updated",
    choices: Choices | None = None,
) -> Inputs:
    """`field` is a name, or a dict of names by quantity.

    A cycle gives no `choices`, and keeps all stations and their own times.
    """
    if field is not None and not backgrounds:
        raise InputError("--field names a field of the background: give a --background.")
    if geometry is not None and not backgrounds:
        raise InputError("--geometry places the background's points: give a --background.")
    with warnings.catch_warnings(action="error", category=MixtureWarning):
        try:
            obs, level = (
                reading.read(paths, list(choices.covariates if choices else ())),
                reading.chosen_level,
            )
        except MixtureWarning as mixture:
            raise InputError(str(mixture)) from None
    notes, state = summary.as_read(obs), None
    obs, suspects = without_suspects(obs, choices)
    notes += suspects
    if isinstance(field, Mapping) and "los_wind" in field:
        if len(quantities_of(obs)) > 1:
            raise InputError("--field names the wind of los_wind only if that is the one quantity.")
        field = field["los_wind"]
    if isinstance(field, Mapping):
        obs, field = renamed(obs, field), None
    is_shared = time is not None
    if backgrounds:
        own = _at(obs, time, level)
        wanted = backgrounds, quantities_of(own), field, geometry, keep, _is_near_ground(own)
        try:
            state, more = open_background(*wanted)
        except InputError as problem:
            time = _only_time(obs) if time is None else time
            if time is None or "grid moves" not in str(problem):
                raise
            # A moving nest is a grid only at one time.
            state, more = open_background(*wanted, time)
            time = time if "time" in obs else None
        notes += more
        warn_of_hours(obs, state)
        if choices is not None:
            obs, more = on_the_backgrounds_days(obs, state)
            notes += more
    source = str(backgrounds[0]) if backgrounds else ""
    return chosen(obs, state, field, time, level, notes, source, is_shared)


@dataclass(frozen=True)
class Fusing:
    """The options that `analyze` and `validate` have, and `cycle` lacks."""

    covariate: Sequence[str] | None = None
    slope: bool | None = None
    transform: str | None = None
    anisotropy: str | None = None
    local_variance: bool | None = None

    @property
    def files(self) -> list[Path]:
        return [Path(text.split("=", 1)[1]) for text in self.covariate or () if "=" in text]

    def added_to(self, choices: Choices) -> Choices:
        pairs = (text.partition("=") for text in self.covariate or ())
        return replace(
            choices,
            covariates={
                name: open_covariate(name, Path(file)) if file else None for name, _, file in pairs
            },
            slope=self.slope,
            transform=self.transform,
            anisotropy=self._anisotropy(),
            local_variance=self.local_variance,
        )

    def _anisotropy(self) -> Any:
        words = {None: None, "yes": True, "no": False}
        if self.anisotropy in words:
            return words[self.anisotropy]
        try:
            ratio, azimuth = map(float, str(self.anisotropy).split(","))
        except ValueError:
            raise InputError(
                f"--anisotropy takes yes, no, or a ratio and an azimuth as 2,45; "
                f"not {self.anisotropy!r}."
            ) from None
        return ratio, azimuth


def _only_time(obs: xr.Dataset) -> str | None:
    """The observations' moment, or the hour about them if they lie within one, as a scan does."""
    if "time" not in obs or obs["time"].dtype.kind != "M":
        return None
    times, half = obs["time"].dropna("obs").values.astype("M8[s]"), np.timedelta64(1799, "s")
    if not len(times) or np.ptp(times) >= 2 * half:
        return None
    middle = times.min() + np.ptp(times) // 2
    return f"{middle - half}/{middle + half}" if np.ptp(times) else str(middle)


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
