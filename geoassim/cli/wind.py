"""The one wind that `--wind` takes from a file."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from geoassim.cli.background import only, open_model
from geoassim.cli.summary import Line
from geoassim.errors import InputError, listing
from geoassim.grids.axes import find_member
from geoassim.grids.layout import Field, Layout, ensemble_mean, gridded_fields
from geoassim.grids.levels import SURFACE
from geoassim.grids.times import show_range
from geoassim.models.wind_field import wind_pairs


def open_wind(path: Path, level: str | None) -> tuple[Any, list[Line]]:
    """Both components at one level, and a line that says which they are."""
    whole = open_model([path])
    fields = gridded_fields(whole)
    winds = {pair: Layout(only(whole, pair, fields)) for pair in wind_pairs(fields)}
    if not winds:
        raise InputError(
            f"{path} has no wind. --wind needs two components such as u and v, and it has "
            f"{listing(fields, 30)}."
        )
    firsts = {pair: layout.fields[pair[0]] for pair, layout in winds.items()}
    found = {pair: at for pair, u in firsts.items() if (at := _level_of(u, level)) is not None}
    if level == SURFACE:
        found = {pair: at for pair, at in found.items() if _is_at_10_m(firsts[pair])} or found
    if len(found) != 1 or (level is None and len(winds) > 1):
        offered = "; ".join(f"{' and '.join(pair)}{_levels(u)}" for pair, u in firsts.items())
        raise InputError(
            f"Choose one wind of {path} with --wind-level, as a level's value or {SURFACE}. It has "
            f"{offered}."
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
    wind = ensemble_mean(wind) if find_member(wind) else wind
    return wind, [("Wind", text + ", held steady" * (u.time_count == 1))]


def _is_at_10_m(u: Field) -> bool:
    return re.search(r"(?<!\d)10(?!\d)|^uas$", u.name) is not None


def _level_of(u: Field, level: str | None) -> int | None:
    """The number of the chosen level among a wind's, if it has it."""
    if level is None:
        return 0 if u.level_count == 1 else None
    if level == SURFACE:
        if u.vertical is None:
            return 0 if u.levels is None or _is_at_10_m(u) else None
        return u.vertical.lowest()
    try:
        value = float(level)
    except ValueError:
        raise InputError(f"--wind-level takes a number or {SURFACE}, not {level!r}.") from None
    at: Any = (
        [] if u.levels is None else np.flatnonzero(np.isclose(u.levels.values, value, 1e-4, 0))
    )
    return int(at[0]) if len(at) else None


def _levels(u: Field, at: int | None = None) -> str:
    if u.levels is None:
        return ""
    values = u.levels.values if at is None else u.levels.values[[at]]
    return f" at {listing((f'{value:.5g}' for value in values), 12)} {u.levels.units}".rstrip()
