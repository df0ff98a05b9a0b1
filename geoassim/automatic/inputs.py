"""Choose from the observations and the background what one command or call analyses."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoassim.automatic.choices import Choices
from geoassim.covariance.covariates import explained
from geoassim.covariance.fitting.departures import Departures
from geoassim.errors import InputError, either, ignoring_warnings, listing, option
from geoassim.grids.axes import find_time
from geoassim.grids.grib_choice import at_own_times, has_own_times
from geoassim.grids.layout import Layout
from geoassim.grids.opening import at_time
from geoassim.notes import Notes
from geoassim.observations.choosing import selected
from geoassim.observations.flags import Flag, flag_attrs
from geoassim.observations.retrievals import COLUMN
from geoassim.observations.suspects import suspects_of
from geoassim.observations.table import Table

_MOST_LISTED = 20


class Inputs(NamedTuple):
    obs: xr.Dataset  # at the chosen time
    history: xr.Dataset | None  # at all times, if one was chosen and the background has others
    background: Any
    notes: Notes  # how the files were read, and which stations are suspect
    series: Any  # the background at all times, if `background` is only some
    is_range: bool = True  # whether all times or a range were chosen, and not a day or a moment


def chosen(
    obs: xr.Dataset,
    state: Any,
    field: str | None,
    time: Any,
    level: float | str | None,
    notes: Notes,
    source: str = "The background",
    is_shared: bool | None = None,
) -> Inputs:
    is_range, series = time is None or "/" in str(time), None
    is_shared = time is not None if is_shared is None else is_shared
    if state is not None:
        # Observations that have no time or no level are taken to be at the chosen one.
        if isinstance(level, float) and "level" not in obs:
            state, level = _at_level(state, level), None
        axis = find_time(state)
        if time is not None and axis is not None and state[axis].size > 1:
            series = state if "time" in obs else None
            choose = at_own_times if has_own_times(state) else at_time
            state, time = choose(state, time, source), time if "time" in obs else None
        is_shared &= axis is None or series is not None
    tables = [selected(obs, time, level), *([selected(obs, None, level)] if is_shared else [])]
    if state is not None:
        tables = [_named(table, field) for table in tables]
    return Inputs(tables[0], tables[1] if is_shared else None, state, notes, series, is_range)


def quantities_of(obs: xr.Dataset) -> list[str]:
    return sorted(set(Table.of(obs).quantity.tolist()))


def _named(obs: xr.Dataset, field: str | None) -> xr.Dataset:
    if field is None or quantities_of(obs) == ["los_wind"]:
        return obs
    quantities = list(dict.fromkeys(name.removesuffix(COLUMN) for name in quantities_of(obs)))
    if len(quantities) > 1:
        raise InputError(
            f"{option('field')} pairs one quantity: choose a {option('variable')} of "
            f"{listing(quantities)}, or give such as {option('field', {quantities[0]: field})} for "
            "each."
        )
    return renamed(obs, dict.fromkeys(quantities, field))


def renamed(obs: xr.Dataset, fields: Mapping[str, str]) -> xr.Dataset:
    names, which = np.unique(Table.of(obs).quantity, return_inverse=True)
    plain = [name.removesuffix(COLUMN) for name in names.tolist()]
    if unknown := [repr(name) for name in fields if name not in plain]:
        raise InputError(
            f"{option('field')} pairs {listing(unknown)}, but there are {listing(plain)}."
        )
    new = [fields.get(own, own) + name[len(own) :] for own, name in zip(plain, names, strict=True)]
    return obs.assign(variable=("obs", np.array(new)[which]))


def _at_level(state: Any, level: float) -> Any:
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


def without_suspects(obs: xr.Dataset, choices: Choices | None) -> tuple[xr.Dataset, Notes]:
    """With the stations flagged whose records look faulty. Without `choices` they are used."""
    table = Table.of(obs)
    suspects = suspects_of(table)
    if suspects and choices is not None and choices.covariates and len(quantities_of(obs)) == 1:
        # A summit is cold for a reason.
        with ignoring_warnings():
            own = Departures.of(obs, None, covariates=choices.covariates)
        rest, values = own.value.copy(), np.column_stack(list(own.covariates.values()))
        rest[own.usable] -= explained(rest[own.usable], values[own.usable])
        still = suspects_of(Table.of(obs.assign(value=obs["value"].copy(data=rest))))
        suspects = {s: one for s, one in suspects.items() if s in still or one.is_stuck}
    notes = [("Suspect station", f"{s}: {one.reason}") for s, one in suspects.items()][
        :_MOST_LISTED
    ]
    is_kept = choices is None or choices.keep_suspects or not choices.checks
    faulty = [] if is_kept else [s for s, one in suspects.items() if not one.may_be_dry]
    if faulty:
        qc = np.where(
            np.isin(table.station, faulty) & ~table.invalid, Flag.SUSPECT_STATION, table.flag
        )
        obs = obs.assign(qc=("obs", qc.astype(np.int8), flag_attrs()))
        left = "They are" if len(faulty) == len(suspects) else f"{listing(faulty)} are"
        cure = either("keep_suspects=True", "--keep-suspects")
        notes.append(
            ("", f"{len(suspects):,} in all. {left} left out of a map, unless you give {cure}.")
        )
    elif suspects:
        text = f"{len(suspects):,} in all. They are used unless you name them with --exclude."
        notes.append(("", text))
    return obs, notes
