"""Open the files that a command names."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoassim.cli import report
from geoassim.errors import InputError, listing
from geoassim.grids.axes import find_time
from geoassim.grids.layout import Layout
from geoassim.grids.opening import at_time, open_state
from geoassim.observations.network import field_named
from geoassim.observations.readers import read_observations, selected
from geoassim.observations.table import Table


@dataclass(frozen=True)
class Reading:
    """The options that say how observations are read."""

    variable: str | None
    error: float | None
    units: str | None
    column: Sequence[str] | None
    day_first: bool | None
    stations: Path | None
    sheet: str | None
    exclude: Sequence[str] | None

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
        )


def open_inputs(
    paths: Sequence[Path],
    backgrounds: Sequence[Path] | None,
    field: str | None,
    time: str | None,
    level: float | None,
    reading: Reading,
) -> tuple[xr.Dataset, xr.Dataset | None, list[report.Line]]:
    """The observations and the background at the chosen time, and the stations that look faulty."""
    if field is not None and not backgrounds:
        raise InputError("--field names a field of the background: give a --background.")
    obs = reading.read(paths)
    suspects = list(report.suspects_in(obs))
    if not backgrounds:
        return selected(obs, time, level), None, suspects
    background: Any = open_state(list(backgrounds))
    # Observations that have no time or no level are taken to be at the chosen one.
    if (
        time is not None
        and (axis := find_time(background)) is not None
        and background[axis].size > 1
    ):
        background, time = (
            at_time(background, time, str(backgrounds[0])),
            time if "time" in obs else None,
        )
    if level is not None and "level" not in obs:
        background, level = _at_level(background, level), None
    return _paired(selected(obs, time, level), Layout(background), field), background, suspects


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
