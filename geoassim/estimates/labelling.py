"""Give analysed states the names, units and observations of an `Analysis`."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from geoassim.estimates.base import Estimate
from geoassim.estimates.screening import Checks, Feedback
from geoassim.grids.axes import REFERENCES, text_attribute
from geoassim.grids.blocks import Array, is_lazy
from geoassim.grids.layout import Layout, State
from geoassim.observations.flags import flag_attrs
from geoassim.observations.table import with_units
from geoassim.operators.locating import Measured
from geoassim.result import Analysis
from geoassim.robust import StudentT
from geoassim.storage.write_back import Origin
from geoassim.units import of_difference, squared

_OPTIONAL = {
    "weight": {"long_name": "factor on the inverse error variance", "units": "1"},
    "residual": {"long_name": "value less the analysis at its own position"},
    "rank": {"long_name": "background members that, with an error, are below the value"},
    "cutoff": {"long_name": "cutoff that was chosen for the taper", "units": "km"},
    "interpolation_error": {
        "long_name": "rms distance of the analysis from the exact one, in analysis spreads",
        "units": "1",
    },
}


def labelled_analysis(
    estimate: Estimate,
    states: list[State],
    obs: xr.Dataset,
    measured: Measured,
    feedback: Feedback,
    attrs: dict[str, Any],
    sources: tuple[str, ...],
) -> Analysis:
    """`states` are the mean, the variance and the increment."""
    layout, members = estimate.layout, estimate.members
    mean, variance, increment = (
        _each_field(layout, measured, state, describe)
        for state, describe in zip(states, (_as_it_is, as_variance, as_increment), strict=True)
    )
    ensemble = (
        _each_field(layout, measured, layout.ensemble(members), _as_it_is) if members else None
    )
    chosen, extras = estimate.extras()
    if is_lazy(members):
        by_columns = _each_field(
            layout, measured, layout.ensemble(members, rechunk=False), _as_it_is
        )
        extras["_by_columns"] = ensemble, by_columns
    # A cycle has a further axis of times, which its first background's files do not hold.
    if mean.sizes == layout.without_members.sizes:
        extras["_origin"] = Origin.of(layout.template)
    optional = ("weight",) * (StudentT.__name__ in attrs.get("checks", "")) + estimate.reports
    observations = _observations_with(obs, measured, feedback, optional)
    if "rank" in optional:
        observations["rank"].attrs["members"] = layout.members
    parts = mean, variance, increment, ensemble, observations
    return Analysis(*parts, attrs | chosen, _sources=sources, **extras)


def settings_of(
    method: Any, checks: Checks, operators: Iterable[str], layout: Layout
) -> dict[str, Any]:
    settings: dict[str, Any] = {"method": type(method).__name__}
    for field in (f for f in dataclasses.fields(method) if f.name != "method"):
        value = getattr(method, field.name)
        if isinstance(value, np.ndarray | list | xr.DataArray | xr.Dataset):
            settings[field.name] = "given as an array"
        elif field.name == "covariates" and value:
            settings[field.name] = ", ".join(value)
        elif value is not None and value is not False:
            settings[field.name] = value if type(value) in (int, float) else str(value)
    lists = {"checks": checks, "operators": operators, "parameters": layout.parameters}
    return settings | {name: ", ".join(map(str, items)) for name, items in lists.items() if items}


def sources_of(*inputs: State) -> tuple[str, ...]:
    """The files that inputs came from, as far as they remember."""
    encodings = [one.encoding for one in inputs]
    paths = [path for e in encodings for path in e.get("sources", [e.get("source")])]
    return tuple(str(path) for path in paths if path)


def _each_field(
    layout: Layout,
    measured: Measured,
    state: State,
    describe: Callable[[xr.DataArray], xr.DataArray],
) -> State:
    """Describe each field, which takes any name or units that it lacks from its observations."""

    def completed(name: str, field: xr.DataArray) -> xr.DataArray:
        rows = measured.field == name
        if (
            not text_attribute(field, "units")
            and len(units := set(measured.units[rows]) - {""}) == 1
        ):
            field = field.assign_attrs(units=units.pop())
        if field.name is None:
            quantities = set(measured.named[rows if rows.any() else slice(None)].tolist())
            field = field.rename(quantities.pop() or None) if len(quantities) == 1 else field
        return describe(field)

    if isinstance(state, xr.DataArray):
        return completed(next(iter(layout.fields)), state)
    keys = {name: field.template.name for name, field in layout.fields.items()}
    return state.assign({key: completed(name, state[key]).variable for name, key in keys.items()})


def _as_it_is(field: xr.DataArray) -> xr.DataArray:
    return field


def as_variance(field: xr.DataArray) -> xr.DataArray:
    return _derived(field, "error variance of", squared)


def as_increment(field: xr.DataArray) -> xr.DataArray:
    return _derived(field, "analysis increment of", of_difference)


def _derived(field: xr.DataArray, what: str, units_of: Callable[[str], str]) -> xr.DataArray:
    name = text_attribute(field, "long_name") or field.name or "the field"
    attrs = {"long_name": f"{what} {name}"}
    if units := text_attribute(field, "units"):
        attrs["units"] = units_of(units)
    attrs |= {key: field.attrs[key] for key in REFERENCES if key in field.attrs}
    derived = field.copy(deep=False)
    derived.attrs = attrs
    return derived


def _observations_with(
    obs: xr.Dataset, measured: Measured, feedback: Feedback, optional: tuple[str, ...]
) -> xr.Dataset:
    """The observations in the state's units, with their feedback."""

    def converted(name: str, values: np.ndarray) -> xr.Variable:
        attrs = {key: value for key, value in obs[name].attrs.items() if key != "units"}
        return xr.Variable("obs", values, attrs)

    def equivalent(values: Array, name: str) -> xr.Variable:
        return xr.Variable("obs", values, {"long_name": f"model equivalent of the {name}"})

    # A table that has been through an analysis must not keep what that one alone reported.
    stale = [
        name
        for name, attrs in _OPTIONAL.items()
        if name in obs and obs[name].attrs.get("long_name") == attrs["long_name"]
    ]
    more = {name: xr.Variable("obs", getattr(feedback, name), _OPTIONAL[name]) for name in optional}
    table = (
        obs.drop_vars(stale)
        .copy()
        .assign(
            value=converted("value", measured.value),
            error=converted("error", measured.error),
            background=equivalent(feedback.background, "background"),
            spread=equivalent(feedback.spread, "standard error of the background"),
            analysis=equivalent(feedback.analysis, "analysis"),
            qc=xr.Variable("obs", feedback.qc.astype(np.int8), flag_attrs()),
            units=("obs", measured.units.astype(str)),
        )
    )
    # The user's own column of such a name is kept beside it.
    table = table.rename({name: f"input_{name}" for name in more if name in table}).assign(more)
    amounts = "value", "error", "background", "spread", "analysis", *({"residual"} & set(more))
    return with_units(table, "units", amounts)
