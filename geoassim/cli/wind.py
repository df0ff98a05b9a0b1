"""The one wind that `--wind` takes from its files."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoassim.cli.background import only, open_model
from geoassim.cli.summary import Line
from geoassim.errors import InputError, listing
from geoassim.files import expanded
from geoassim.grids.axes import find_time
from geoassim.grids.layout import Field, Layout, ensemble_mean, gridded_fields
from geoassim.grids.levels import SURFACE
from geoassim.grids.times import show_range
from geoassim.grids.winds import find_winds, wind_pairs
from geoassim.models.wind_field import no_wind_error


def open_wind(paths: Sequence[Path], choice: str | None) -> tuple[Any, list[Line]]:
    """Both components at one level, and a line that says which they are."""
    whole = _joined(expanded(paths))
    fields = gridded_fields(whole)
    if not (pairs := wind_pairs(fields)):
        raise no_wind_error(fields, "--wind")
    try:
        winds = {pair: Layout(only(whole, pair, fields)) for pair in pairs}
    except InputError as problem:
        raise InputError(
            f"The wind cannot be used. {str(problem).partition('. ')[0]}. Save one on a fixed "
            "grid, with no further dimensions but time, level and member."
        ) from None
    firsts = {pair: layout.fields[pair[0]] for pair, layout in winds.items()}
    found = {pair: at for pair, u in firsts.items() if (at := _level_of(u, choice)) is not None}
    if choice == SURFACE:
        found = {pair: at for pair, at in found.items() if _number(firsts[pair]) == 10} or found
    if len(found) != 1 or (choice is None and len(winds) > 1):
        offered = "; ".join(f"{' and '.join(pair)}{_levels(u)}" for pair, u in firsts.items())
        raise InputError(
            f"Choose one wind with --wind-level: a level's value, {SURFACE}, a name such as "
            f"{pairs[0][0]}, or both as NAME=LEVEL. There are {offered}."
        )
    ((pair, at),) = found.items()
    wind, u = winds[pair].template, firsts[pair]
    text = f"{' and '.join(pair)}{_levels(u, at)}"
    if u.level_count > 1:
        wind = wind.isel({list(u.layer_sizes)[-1]: at})
    if winds[pair].members > 1:
        text += f", the mean of {winds[pair].members} members"
    if u.times is not None:
        text += f", {show_range(u.times)} in {u.time_count:,} time{'s' * (u.time_count > 1)}"
    return ensemble_mean(wind), [("Wind", text + ", held steady" * (u.time_count == 1))]


def _joined(paths: Sequence[Path]) -> xr.Dataset:
    """Files may each have one component, or some of the times."""
    states = [open_model([path]) for path in paths]
    if len(states) == 1:
        return states[0]
    alike: dict[tuple[str, ...], list[xr.Dataset]] = {}
    for state in states:
        fields = gridded_fields(state)
        names = sorted(find_winds(fields) or fields)
        alike.setdefault(tuple(names), []).append(only(state, names, fields))
    try:
        series = map(_along_time, alike.values())
        return xr.merge(series, "override", "exact", combine_attrs="override")
    except ValueError:
        raise InputError(
            "The files of --wind do not fit together. They must have one grid and the same levels, "
            "and each component must have the same times."
        ) from None


def _along_time(states: list[xr.Dataset]) -> xr.Dataset:
    if len(states) == 1:
        return states[0]
    if (name := find_time(states[0])) is None:
        raise ValueError(name)
    dim = (*states[0][name].dims, name)[0]
    states = [state if dim in state.dims else state.expand_dims(dim) for state in states]
    joined = xr.concat(states, dim, "minimal", "minimal", "override", join="exact")
    return joined.isel({dim: np.unique(joined[name].values, return_index=True)[1]})


def _number(u: Field) -> float | None:
    """The level in a name such as u10 or U850."""
    match = re.search(r"\d+", "10" if u.name == "uas" else u.name)
    return float(match[0]) if match and u.level_count == 1 else None


def _level_of(u: Field, choice: str | None) -> int | None:
    """The number of the chosen level among a wind's, if it has it."""
    name, _, level = (choice or "").partition("=")
    level = level if name in (u.name, u.partner) else choice or ""
    if not level:
        return 0 if u.level_count == 1 else None
    # Text that is no level of this wind may be another's, and not all levels have a lowest.
    with suppress(ValueError):
        if level == SURFACE and u.vertical is not None:
            return u.vertical.lowest()
        if level == SURFACE:
            return 0 if _number(u) == 10 or (_number(u), u.levels) == (None, None) else None
        values = np.array([_number(u) or np.nan]) if u.levels is None else u.levels.values
        return np.isclose(values, float(level), 1e-4, 0).tolist().index(True)
    return None


def _levels(u: Field, at: int | None = None) -> str:
    if u.levels is None:
        return ""
    values = u.levels.values if at is None else u.levels.values[[at]]
    return f" at {listing((f'{value:.5g}' for value in values), 12)} {u.levels.units}".rstrip()
