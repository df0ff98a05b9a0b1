"""Ensembles made from perturbations, or from other ensembles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing, positive_number
from geoassim.grids.axes import find_member, find_time
from geoassim.grids.layout import Layout, State, gridded_fields, with_members
from geoassim.units import conversion, of_difference, stated_units


def ensemble_from(state: State, perturbations: State, scale: float = 1.0) -> Any:
    """Make an ensemble about a state, by adding and subtracting each perturbation.

    Parameters
    ----------
    state : DataArray or Dataset
        The ensemble's mean, without members.
    perturbations : DataArray or Dataset
        N perturbations along a member dimension, on the state's grid. They are converted to its
        units, and a field that they lack is not perturbed.
    scale : float, default 1
        A positive factor on the perturbations.

    Returns
    -------
    DataArray or Dataset
        2 N members along `member`: state + scale × perturbation for each, and then state - scale ×
        perturbation.

    Examples
    --------
    >>> import geoassim as ga
    >>> ring = ga.models.ring(2)
    >>> ga.ensemble_from(ring + 10, (ring + [1, 2]).expand_dims("member"), scale=2).values.tolist()
    [[12.0, 14.0], [8.0, 6.0]]
    """
    apart = as_members(perturbations) * positive_number(scale, "scale")
    return around(state, pool([apart, -apart]))


def pool(ensembles: Sequence[State], *, same_mean: bool = False) -> Any:
    """Make one ensemble of all the members of several.

    Parameters
    ----------
    ensembles : sequence of DataArray, or of Dataset
        Ensembles with the same fields, grid and time. They are converted to the units of the first.
    same_mean : bool, default False
        Whether to move each to the mean of all the members. Otherwise the differences between their
        means count as spread.

    Returns
    -------
    DataArray or Dataset
        All the members along `member`, numbered from 0. The coordinate `source` is the index of the
        ensemble that each came from.

    Examples
    --------
    >>> import xarray as xr
    >>> import geoassim as ga
    >>> one = ga.models.ring(2) + xr.DataArray([1.0, 3.0], dims="member")
    >>> pooled = ga.pool([one, one + 10])
    >>> pooled.sel(lon=0).values.tolist(), pooled["source"].values.tolist()
    ([1.0, 3.0, 11.0, 13.0], [0, 0, 1, 1])
    >>> ga.pool([one, one + 10], same_mean=True).sel(lon=0).values.tolist()
    [6.0, 8.0, 6.0, 8.0]
    """
    parts = [as_members(one).drop_vars("member") for one in ensembles]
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
    if same_mean:
        centre = pooled.mean("member", skipna=False)
        pooled = xr.concat(
            [part + (centre - part.mean("member", skipna=False)) for part in parts],
            "member",
            **options,
        )
    source = np.repeat(np.arange(len(parts)), [part.sizes["member"] for part in parts])
    return as_members(pooled).assign_coords(source=("member", source))


def as_members(state: Any) -> Any:
    """With the dimension `member`, numbered from 0 and with no other labels."""
    if not isinstance(state, xr.DataArray | xr.Dataset) or (dim := find_member(state)) is None:
        raise InputError("Expected states along a member dimension.")
    state = state.drop_vars([name for name, coord in state.coords.items() if dim in coord.dims])
    state = state if dim == "member" else state.rename({dim: "member"})
    return state.assign_coords(member=np.arange(state.sizes["member"]))


def around(state: State, perturbations: Any) -> Any:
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
        units = [stated_units(field.attrs) for field in (state, like)]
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
