"""Perturbations that grow, and ensembles made from them."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from geoassim.cycling.schedule import as_given, at_one_time, checked_times
from geoassim.diagnostics.averages import area_mean
from geoassim.errors import InputError, listing, positive_number
from geoassim.grids.axes import find_member, find_time, text_attribute
from geoassim.grids.layout import Layout, State, gridded_fields, with_members
from geoassim.steps.forecast import Forecast, ModelFunction, check_model
from geoassim.units import conversion, of_difference


def bred_vectors(state: State, perturbations: State, model: ModelFunction, times: Any) -> Any:
    """Breed perturbations: run them beside `state`, and shrink each to its first size at each time.

    Size is the model's `energy` if it has one, and otherwise the area-mean square. The result is
    valid at the last time, and its coordinate `growth` is the factor of the last step.
    """
    check_model(model)
    state, perturbations = at_one_time(state), _as_members(perturbations)

    def size(apart: Any) -> xr.DataArray:
        if hasattr(model, "energy"):
            return model.energy(apart) ** 0.5
        squares = [area_mean(field**2) for field in gridded_fields(apart).values()]
        return (
            xr.concat([s.mean([d for d in s.dims if d != "member"]) for s in squares], "field").sum(
                "field"
            )
            ** 0.5
        )

    first, growth = size(perturbations), None
    if not (first > 0).all():
        raise InputError("Every perturbation must be finite and not zero.")
    for start, end in pairwise(map(as_given, checked_times(times))):
        together = _around(state, pool([perturbations.isel(member=[0]) * 0, perturbations]))
        layout = Layout(together)
        ahead: Any = layout.ensemble(Forecast(model, start, end)(layout, layout.columns(together)))
        state = ahead.isel(member=0, drop=True)
        apart = ahead.isel(member=slice(1, None)).drop_vars("member") - state
        growth = size(apart).values / first.values
        perturbations = apart / xr.DataArray(growth, dims="member")
    if growth is None:
        raise InputError("Breeding needs at least two times.")
    return _as_members(perturbations).assign_coords(growth=("member", growth))


def ensemble_from(state: State, perturbations: State, scale: float = 1.0) -> Any:
    """An ensemble with the mean `state`: each perturbation, times `scale`, added and taken away."""
    apart = _as_members(perturbations) * positive_number(scale, "scale")
    return _around(state, pool([apart, -apart]))


def pool(ensembles: Sequence[State], *, recentre: bool = False) -> Any:
    """One ensemble of all the members of several. The coordinate `source` says whose each was.

    The differences between their means count as spread, unless `recentre` moves each to the
    common mean.
    """
    parts = [_as_members(one).drop_vars("member") for one in ensembles]
    if not parts or len({type(part) for part in parts}) > 1:
        raise InputError("pool takes a list of ensembles that are all DataArrays or all Datasets.")
    parts = [_in_units_of(parts[0], part, is_difference=False) for part in parts]
    for name, label in parts[0].coords.items():
        is_place = not label.dims and name not in (
            "time",
            "step",
            "number",
            "forecast_reference_time",
        )
        valid = not label.dims and name == find_time(parts[0])
        if (is_place or valid) and any(
            name in part.coords and part[name] != label for part in parts
        ):
            raise InputError(f"The ensembles differ in {name}. Drop it if they belong together.")
    options: dict[str, Any] = {"join": "exact", "coords": "minimal", "compat": "override"}
    options |= {"data_vars": "minimal"} if isinstance(parts[0], xr.Dataset) else {}
    try:
        pooled = xr.concat(parts, "member", **options)
    except ValueError as error:
        raise InputError(f"The ensembles are not on one grid: {error}") from error
    if recentre:
        centre = pooled.mean("member", skipna=False)
        pooled = xr.concat(
            [part + (centre - part.mean("member", skipna=False)) for part in parts],
            "member",
            **options,
        )
    source = np.repeat(np.arange(len(parts)), [part.sizes["member"] for part in parts])
    return _as_members(pooled).assign_coords(source=("member", source))


def _as_members(state: Any) -> Any:
    """With the dimension `member`, numbered from 0 and with no other labels."""
    if not isinstance(state, xr.DataArray | xr.Dataset) or (dim := find_member(state)) is None:
        raise InputError("Expected states along a member dimension.")
    state = state.drop_vars([name for name, coord in state.coords.items() if dim in coord.dims])
    state = state if dim == "member" else state.rename({dim: "member"})
    return state.assign_coords(member=np.arange(state.sizes["member"]))


def _around(state: State, perturbations: Any) -> Any:
    like = with_members(state, perturbations.sizes["member"])
    layout = Layout(like)
    try:
        xr.align(state, perturbations, join="exact", copy=False)
        apart = layout.columns(_in_units_of(like, perturbations, is_difference=True))
    except ValueError as error:
        raise InputError(f"The perturbations are not like the state: {error}") from error
    return layout.ensemble([a + b for a, b in zip(layout.columns(like), apart, strict=True)])


def _in_units_of(like: Any, state: Any, is_difference: bool) -> Any:
    """A state's fields in another's units. A field that perturbations lack is not perturbed."""
    if isinstance(like, xr.DataArray):
        units = [text_attribute(field, "units") for field in (state, like)]
        source, target = map(of_difference, units) if is_difference else units
        change = conversion(source, target, str(like.name))
        return state.copy(data=state.data * change.scale + change.offset).assign_attrs(like.attrs)
    ours, theirs = gridded_fields(like), gridded_fields(state)
    if set(theirs) - set(ours) or (set(ours) - set(theirs) and not is_difference):
        raise InputError(f"The fields differ: {listing(ours)} against {listing(theirs)}.")
    fields = {
        n: _in_units_of(f, theirs[n], is_difference) if n in theirs else 0 * f
        for n, f in ours.items()
    }
    return state.assign({name: field.variable for name, field in fields.items()})
