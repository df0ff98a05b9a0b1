"""Put a question to each field of an analysis."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoassim.answers.answer import limits_of
from geoassim.answers.base import Errors, Labelled
from geoassim.answers.points import POINT, Points, without_grid
from geoassim.errors import InputError, listing, warn, whole_number
from geoassim.grids.axes import find_horizontal, find_time
from geoassim.grids.grid import matching_labels
from geoassim.grids.layout import Field, Layout, State, gridded_fields
from geoassim.grids.times import on_one_scale, period
from geoassim.limits import require
from geoassim.transforms import transform_of

_KEPT = ("units", "long_name", "standard_name")


def _for_each(
    mean: State, variance: State, fields: Iterable[Field], ask: Callable[[Field], Labelled]
) -> tuple[Any, Any]:
    answers: tuple[dict[Any, Any], dict[Any, Any]] = {}, {}
    for field in fields:
        found = ask(field)
        for own, values, state in zip(answers, found, (mean, variance), strict=True):
            like = gridded_fields(state)[field.name]
            values = found[0].copy(data=values.variable.set_dims(dict(found[0].sizes)).data)
            values.attrs = {key: like.attrs[key] for key in _KEPT if key in like.attrs}
            own[like.name] = values.rename(like.name)
    means, variances = (
        xr.Dataset(own) if isinstance(mean, xr.Dataset) else next(iter(own.values()))
        for own in answers
    )
    return means, variances


def _lacking(what: str) -> InputError:
    return InputError(
        f"{what} needs the correlations of the errors, which this analysis lacks. A saved file has "
        "them only if it was written with its members, and a cycle only with an ensemble or an "
        "exact filter. Ask the result of analyze or auto_analyze before it is saved, or use "
        "--regions in the command that makes it."
    )


def at(
    mean: State, variance: State, errors: Errors | None, lat: Any, lon: Any, more: Mapping[str, Any]
) -> tuple[Any, Any]:
    points = Points(lat, lon, more)
    if errors is None:
        warn(
            "This analysis has only its grid, so the mean and the variance are interpolated. They "
            "miss what varies between its points. The result of analyze or auto_analyze has that."
        )

    def ask(field: Field) -> Labelled:
        own = field.template, gridded_fields(variance)[field.name]
        found = (
            errors.at(field, points)
            if errors
            else [points.interpolated(x, field.grid) for x in own]
        )
        value, spread = xr.broadcast(*(one.compute() for one in found))
        others = [dim for dim in value.dims if dim != POINT]
        if count := int(value.isnull().all(others).sum()):
            warn(
                f"{count:,} of {len(points):,} points have no {field.name}: they are outside the "
                "grid, masked, or lack a covariate."
            )
        order = [*(dim for dim in field.template.dims if dim in others), POINT]
        value, spread = (one.transpose(*order) for one in (value, spread.where(value.notnull())))
        return points.labelled(value), points.labelled(spread)

    return _for_each(mean, variance, Layout(mean).gridded.values(), ask)


def average(
    mean: State, variance: State, errors: Errors | None, weights: xr.DataArray
) -> tuple[Any, Any]:
    if not isinstance(weights, xr.DataArray) or weights.dtype.kind not in "biuf":
        raise InputError("weights must be a DataArray of numbers on the analysis's grid.")
    fields = list(Layout(mean).gridded.values())
    # Staggered winds are on grids of their own.
    fitting = [field for field in fields if set(field.grid.dims) <= set(weights.dims)]

    def ask(field: Field) -> Labelled:
        values, grid = field.template, field.grid
        own = _on_field(weights.astype(float).fillna(0), field)
        dims = [dim for dim in values.dims if dim in own.dims]
        if is_spatial := bool(set(dims) & set(grid.dims)):
            dims += [dim for dim in grid.dims if dim not in dims]
            own = own.expand_dims({dim: values.sizes[dim] for dim in dims if dim not in own.dims})
            values = without_grid(values, grid)
        time = () if (name := find_time(field.template)) is None else field.template[name].dims
        if not is_spatial and (not dims or dims != list(time)):
            raise InputError(
                f"weights lie along {listing(weights.dims)}, and must lie along the grid's "
                f"{listing(grid.dims)}, or along time."
            )
        if set(time) & set(dims):
            warn(
                "Errors at different times are taken as independent. Where they last, as a model's "
                "bias or a site's own surroundings do, the error of a mean over time is larger."
            )
        own = _summing_to_one(own, values, dims)
        found = xr.dot(own.fillna(0), values.fillna(0), dim=dims).where(own.notnull().any(dims))
        found = found.transpose(*(dim for dim in values.dims if dim in found.dims), ...)
        if not is_spatial:
            spread = xr.dot(own**2, gridded_fields(variance)[field.name].fillna(0), dim=dims)
        elif errors is None:
            raise _lacking("The error of a mean")
        else:
            spread = errors.of_sum(field, own, dims)
        found = found.compute()
        return found, xr.DataArray(spread.variable.compute().where(found.variable.notnull()))

    return _for_each(mean, variance, fitting or fields, ask)


def _on_field(weights: xr.DataArray, field: Field) -> xr.DataArray:
    """With the field's dimensions in its order and without their labels, and 0 where left out."""
    like = field.template
    for kind in ("latitude", "longitude"):
        own, wanted = (find_horizontal(one, kind) for one in (weights, like))
        if own in weights.dims and wanted in like.dims and own != wanted:
            weights = weights.rename({own: wanted})
        elif own and weights[own].ndim == 2 and not set(weights[own].dims) <= set(like.dims):
            raise InputError("weights are on another grid. Regrid them to the analysis's.")
    for dim in (dim for dim in like.dims if dim in weights.dims):
        problem = InputError(f"weights are not on the analysis's grid: they differ in {dim}.")
        if dim not in weights.indexes or dim not in like.indexes:
            if weights.sizes[dim] != like.sizes[dim]:
                raise problem
            continue
        theirs, ours = weights.indexes[dim], like.indexes[dim]
        if theirs.equals(ours):
            continue
        index = matching_labels(theirs, ours, dim == find_horizontal(like, "longitude"))
        if weights.isel({dim: np.setdiff1d(np.arange(len(theirs)), index)}).any():
            raise problem
        weights = weights.drop_vars([dim]).isel({dim: index}) * xr.Variable(dim, index >= 0)
    return weights.drop_vars(
        [n for n, c in weights.coords.items() if not c.dims or set(c.dims) & set(like.dims)]
    )


def _summing_to_one(weights: xr.DataArray, values: xr.DataArray, dims: list[Hashable]) -> Any:
    """Over the points that have a value. They are NaN where no such point counts."""
    if not np.isfinite(weights).all() or not (total := weights.sum(dims)).any():
        raise InputError(
            "weights must be finite, and must not sum to 0. Is the region on the grid?"
        )
    valid = values.variable.notnull()
    others = [dim for dim in valid.dims if dim not in dims]
    always, ever = (one.compute() for one in (valid.all(others), valid.any(others)))
    kept = weights * (always if always.equals(ever) else valid)
    share = (kept.sum(dims) / total.where(total != 0)).compute()
    if empty := int((total == 0).sum()):
        warn(f"The weights of {empty:,} of {total.size:,} regions sum to 0, so they have no mean.")
    if (lost := float(abs(1 - share).max())) > 1e-9:
        warn(f"Up to {lost:.1%} of the weights fall where there is no analysis, and are left out.")
    return kept / (share.where(share != 0) * total)


def sample(
    mean: State,
    variance: State,
    errors: Errors | None,
    members: int,
    seed: int | None,
    timescale: str | None,
    attrs: dict[str, Any],
) -> State:
    members = whole_number(members, "members", 1)
    random = np.random.default_rng(None if seed is None else whole_number(seed, "seed", 0))
    if errors is None:
        raise _lacking("A draw")
    layout = Layout(mean)
    if not any(field.template.chunks for field in layout.fields.values()):
        require(3 * members * mean.nbytes, f"A sample of {members:,} members", "Take fewer.")
    if timescale is None and not layout.has_one_time:
        warn(
            "Each time's draws are independent of the others'. Where errors last, that of a mean "
            'over time is larger than the draws show; give such as timescale="6h".'
        )
    lasts = None if timescale is None else period(timescale, "timescale").total_seconds()
    drawn = errors.sample(mean, members, random)
    if lasts is None or layout.has_one_time:
        return drawn
    drawn = drawn.compute().copy(deep=True)
    for field in (field for field in layout.gridded.values() if field.time_count > 1):
        own = drawn if isinstance(drawn, xr.DataArray) else drawn[field.template.name]
        _make_last(own.variable, gridded_fields(variance)[field.name], field, lasts, attrs)
    return drawn


def _make_last(
    drawn: xr.Variable, variance: xr.DataArray, field: Field, seconds: float, attrs: dict[str, Any]
) -> None:
    """Turn independent errors into an autoregression, in place. Each keeps its own variance."""
    assert field.times is not None
    g, dim = transform_of(attrs.get("transform")), field.template[find_time(field.template)].dims[0]
    values, mean, own = (
        np.moveaxis(one.values, one.get_axis_num(dim), 0)
        for one in (drawn, field.template, variance)
    )
    kept = np.exp(-np.abs(np.diff(on_one_scale(field.times, field.times)[0])) / seconds)
    miss = np.zeros(())
    for time, share in enumerate([0, *kept]):
        m, std = g.normal_of(mean[time], own[time])
        fresh = np.nan_to_num((g.forward(values[time]) - m) / np.where(std > 0, std, np.nan))
        miss = share * miss + (1 - share**2) ** 0.5 * fresh
        values[time] = np.clip(g.inverse(m + std * miss), *limits_of(attrs, field.name))
