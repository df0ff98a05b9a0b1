"""Give analysed columns the names, units and coordinates of an `Analysis`."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from geoassim.checks import Check
from geoassim.filters.method import INCREMENT, MEAN, SUMMARIES, VARIANCE, Method
from geoassim.grids.axes import text_attribute
from geoassim.grids.blocks import as_array
from geoassim.grids.layout import Array, State
from geoassim.observations.flags import flag_attrs
from geoassim.observations.observer import Observer
from geoassim.observations.table import with_units
from geoassim.result import Analysis
from geoassim.units import of_difference, squared


def labelled_analysis(
    observer: Observer,
    analysed: list[Array],
    seen: Any,
    qc: Any,
    method: Method,
    checks: Sequence[Check],
) -> Analysis:
    """From each stack's slots (layer, slot, *grid), and what rows saw of the background."""
    layout = observer.layout
    has_members = analysed[0].shape[1] > SUMMARIES
    members = [a[:, SUMMARIES:] if has_members else a[:, MEAN : MEAN + 1] for a in analysed]
    seen_after = observer.see(members, lambda: layout.ensemble(members))

    def summary(slot: int, describe: Callable[[xr.DataArray], xr.DataArray]) -> State:
        return _each_field(observer, layout.summary([a[:, slot] for a in analysed]), describe)

    return Analysis(
        mean=summary(MEAN, lambda field: field),
        variance=summary(VARIANCE, as_variance),
        increment=summary(INCREMENT, as_increment),
        ensemble=_each_field(observer, layout.ensemble(members), lambda f: f)
        if has_members
        else None,
        observations=observations_with(observer, seen, seen_after, qc),
        attrs=settings_of(method, checks, observer.operators),
        sources=sources_of(layout.template, observer.obs),
    )


def settings_of(
    method: Method, checks: Sequence[Check], operators: Iterable[str]
) -> dict[str, Any]:
    settings: dict[str, Any] = {"method": type(method).__name__}
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        if value is not None and value is not False:
            settings[field.name] = value if type(value) in (int, float) else str(value)
    lists = {"checks": checks, "operators": operators}
    return settings | {name: ", ".join(map(str, items)) for name, items in lists.items() if items}


def sources_of(*inputs: State) -> tuple[str, ...]:
    """The files that inputs came from, as far as they remember."""
    encodings = [one.encoding for one in inputs]
    paths = [path for e in encodings for path in e.get("sources", [e.get("source")])]
    return tuple(str(path) for path in paths if path)


def _each_field(
    observer: Observer, state: State, describe: Callable[[xr.DataArray], xr.DataArray]
) -> State:
    """Describe each field, after it has taken any name or units that it lacks from its rows."""
    network = observer.network

    def completed(name: str, field: xr.DataArray) -> xr.DataArray:
        rows = network.field == name
        units = set(network.units[rows]) - {""}
        if len(units) == 1 and not text_attribute(field, "units"):
            field = field.assign_attrs(units=units.pop())
        if field.name is None:
            quantities = set(network.table.quantity[rows if rows.any() else slice(None)].tolist())
            field = field.rename(quantities.pop() or None) if len(quantities) == 1 else field
        return describe(field)

    if isinstance(state, xr.DataArray):
        return completed(next(iter(observer.layout.fields)), state)
    keys = {name: field.template.name for name, field in observer.layout.fields.items()}
    return state.assign({key: completed(name, state[key]).variable for name, key in keys.items()})


def as_variance(field: xr.DataArray) -> xr.DataArray:
    return _derived(field, "error variance of", squared)


def as_increment(field: xr.DataArray) -> xr.DataArray:
    return _derived(field, "analysis increment of", of_difference)


def _derived(field: xr.DataArray, what: str, units_of: Callable[[str], str]) -> xr.DataArray:
    name = text_attribute(field, "long_name") or field.name or "the field"
    attrs = {"long_name": f"{what} {name}"}
    if units := text_attribute(field, "units"):
        attrs["units"] = units_of(units)
    if "grid_mapping" in field.attrs:
        attrs["grid_mapping"] = field.attrs["grid_mapping"]
    derived = field.copy(deep=False)
    derived.attrs = attrs
    return derived


def observations_with(observer: Observer, before: Any, after: Any, qc: Any) -> xr.Dataset:
    """The input rows in the state's units, with what they see and their flags."""
    network, obs = observer.network, observer.obs
    count, members = len(network.table), observer.layout.members

    def measured(name: str, values: np.ndarray) -> xr.Variable:
        attrs = {key: value for key, value in obs[name].attrs.items() if key != "units"}
        return xr.Variable("obs", values, attrs)

    def mean_seen(seen: Any, name: str) -> xr.Variable:
        values = as_array(seen, (count, members), float).mean(axis=1)
        return xr.Variable("obs", values, {"long_name": f"{name} as the observation sees it"})

    table = obs.copy().assign(
        value=measured("value", network.value),
        error=measured("error", network.error),
        background=mean_seen(before, "background"),
        analysis=mean_seen(after, "analysis"),
        qc=xr.Variable("obs", as_array(qc, (count,), np.int8), flag_attrs()),
        units=("obs", network.units.astype(str)),
    )
    return with_units(table, "units", ("value", "error", "background", "analysis"))
