"""What sondes, lidars and retrievals need before an analysis on a model's grid."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from geoassim.covariance.fitting.departures import Departures
from geoassim.covariance.fitting.fit import CovarianceFit
from geoassim.errors import InputError, ignoring_warnings, option
from geoassim.grids.blocks import computed
from geoassim.grids.formulas import PRESSURE
from geoassim.grids.horizontal import horizontal_weights
from geoassim.grids.layout import Layout, State
from geoassim.notes import Notes
from geoassim.observations.averaging import superobs
from geoassim.observations.flags import Flag, count_reasons
from geoassim.observations.joining import join_observations
from geoassim.observations.retrievals import has_kernel, kinds_of_column
from geoassim.observations.table import Table, groups, has_profiles, own_flags
from geoassim.operators.fine_profiles import averaged_to_levels
from geoassim.operators.observation_operator import ObservationOperator
from geoassim.units import are_alike

# Of the errors of the pixels in a box, as Miyazaki and others (2012) take it.
_CORRELATION = 0.15
# OI solves among all the levels of all columns, at a cost that is their number squared.
_MOST_FOR_OI = 4000
_FEWEST_PROFILES = 10
_OF_GASES = ("1", "kg m-3", "mol m-3", "m-3")
_STEEP = 5
_WHOLE_PROFILE = "1000 scale heights"


def as_coarse_as(obs: xr.Dataset, background: State, is_one_time: bool) -> tuple[xr.Dataset, Notes]:
    """With profiles averaged to the background's levels, and retrievals to its cells."""
    layout, notes = Layout(background), Notes()
    if (is_pixel := has_kernel(obs.get)) is not None:
        obs, notes = _in_boxes(obs, is_pixel, layout)
    means = averaged_to_levels(obs, layout, None, is_one_time and layout.has_one_time)
    if means is not obs:
        is_mean = (means["count"] > 1) & means["profile"].notnull()
        for quantity, rows in groups(Table.of(means).quantity[is_mean]):
            count = int(means["count"][is_mean][rows].sum())
            text = f"{quantity}: {count:,} values into {len(rows):,} means between the levels"
            notes.append(("Averaged", text))
    return means, notes


def _in_boxes(obs: xr.Dataset, is_pixel: np.ndarray, layout: Layout) -> tuple[xr.Dataset, Notes]:
    table, grid = Table.of(obs), layout.stacks[0].grid
    qc, size = own_flags(table), grid.spacing
    if not (is_used := is_pixel & (qc == Flag.USED)).any() or not (table.error[is_used] > 0).all():
        return obs, []
    # A swath is far larger than a regional grid, and no box should reach across its edge.
    is_inside = horizontal_weights(grid, table.lat[is_used], table.lon[is_used]).inside
    qc[is_used] = np.where(is_inside, Flag.USED, Flag.OUTSIDE_GRID)
    if not (is_used := is_pixel & (qc == Flag.USED)).any():
        return obs, []
    with ignoring_warnings():
        means = superobs(obs.isel(obs=is_used), size, correlation=_CORRELATION)
    if (count := int(means["count"].sum())) < 2 * means.sizes["obs"]:
        return obs, []
    qc[np.flatnonzero(is_used)[count:]] = Flag.MISSING_VALUE  # only their number matters
    text = f"{count:,} pixels into {means.sizes['obs']:,} superobservations, {size:.3g} km across"
    notes = [
        ("Averaged", text),
        *[("  not used", count_reasons(qc[is_pixel]))] * bool(qc[is_pixel].any()),
    ]
    joined = means if is_pixel.all() else join_observations([obs.isel(obs=~is_pixel), means])
    joined.encoding = obs.encoding
    return joined, notes


def are_too_many_for_oi(obs: xr.Dataset, background: State) -> bool:
    table = Table.of(obs)
    columns = kinds_of_column(table, obs.get)[own_flags(table) == Flag.USED]
    levels = max(field.level_count for field in Layout(background).fields.values())
    return levels > 1 and int(np.count_nonzero(columns)) * levels > _MOST_FOR_OI


def of_profile(
    fit: CovarianceFit, H: ObservationOperator, background: Any, rows: np.ndarray, name: str
) -> tuple[CovarianceFit, float]:
    """A fit to columns as one to their field, whose error is the same share of it at all levels."""
    Hx, network = H.of_state(background)
    seen = (computed(Hx).mean(axis=1) - network.constant)[network.usable(rows)]
    share = float(fit.covariance.std) / float(np.sqrt(np.nanmean(seen**2)))
    std = share_of(H.layout, name, share)
    return replace(fit, covariance=replace(fit.covariance, std=std, vertical=_WHOLE_PROFILE)), share


def steep_profile(departures: Departures) -> np.ndarray | None:
    """The background at each row, if it is of a gas whose levels differ too much for one error."""
    usable, level, units = departures.usable, departures.table.level, departures.units
    background = departures.observed - departures.value
    is_gas = bool(units) and any(are_alike(units, other) for other in _OF_GASES)
    if not (is_gas and usable.any() and np.isfinite(level[usable]).all()):
        return None
    if (background[usable] <= 0).any() or units in ("%", "percent"):
        return None
    # The medians of some layers with as many values each, so that a plume does not count.
    layers = np.array_split(background[usable][np.argsort(level[usable])], min(usable.sum(), 10))
    medians = [np.median(layer) for layer in layers]
    if len(np.unique(level[usable])) < 2 or max(medians) < _STEEP * min(medians):
        return None
    return np.where(usable, background, np.median(medians))


def share_of(layout: Layout, name: str, share: float) -> xr.DataArray:
    """An error that is in proportion to a field."""
    field = layout.fields[name].template
    field = field.mean([layout.member_dim]) if layout.member_dim in field.dims else field
    return (share * abs(field)).drop_attrs(deep=False)


def few_profiles(obs: xr.Dataset) -> str:
    """Why no fit is possible, if the drift of a sonde would be taken for a length scale."""
    if not has_profiles(obs) or obs["profile"].isnull().any():
        return ""
    station = Table.of(obs).station
    count = len(set(station.tolist()) - {""}) + len(np.unique(obs["profile"].values[station == ""]))
    reason = f"No errors can be fitted to the profiles of {count} place{'s' * (count > 1)}."
    return reason * (count < _FEWEST_PROFILES)


def vertical_example(layout: Layout | None) -> str:
    """An option for a vertical length scale that the levels can measure."""
    fields = [] if layout is None else layout.fields.values()
    has_pressure = any(
        f.levels and f.vertical and (f.levels.kind == "pressure" or PRESSURE in f.vertical.varying)
        for f in fields
    )
    return option("vertical", "0.2 scale heights" if has_pressure else "1km")


def refuse_few_profiles(obs: xr.Dataset, layout: Layout | None) -> None:
    if reason := few_profiles(obs):
        raise InputError(
            f"{reason} Give the background's, such as {option('std', '20%')} "
            f"{option('length', '300km')} {vertical_example(layout)}, or an ensemble; and the "
            f"observations' with {option('error')}, if they have none."
        )
