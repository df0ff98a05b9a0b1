"""Observations at a pressure or a height, placed among the levels by each column's own values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from geoassim.errors import InputError, warn
from geoassim.grids.formulas import ABOVE_GROUND, HEIGHT, PRESSURE
from geoassim.grids.horizontal import Weights
from geoassim.grids.layout import Field
from geoassim.grids.levels import SURFACE, split_reference
from geoassim.grids.sphere import unit_vectors
from geoassim.grids.times import nearest
from geoassim.observations.table import Table, groups
from geoassim.operators.interpolation import Sites
from geoassim.operators.vertical import plain_levels
from geoassim.units import are_alike, conversion, stated_units

# A model's lowest level also stands for the air down to the ground, but for no more than this, in
# metres or in ln(pressure).
_BELOW_LOWEST = {HEIGHT: 100, ABOVE_GROUND: 100, PRESSURE: 0.0125}
_AT_ONCE = 2**14
# The variables in which observations may have a level of another kind, and their usual units.
OTHER_LEVELS = {"pressure": (PRESSURE, "hPa"), "altitude": (HEIGHT, "m")}


class Targets(NamedTuple):
    """For each observation, which of the columns' coordinates places it, and its Pa or m."""

    kind: np.ndarray  # empty where the field's own levels do
    value: np.ndarray


def at_known_levels(
    field: Field, table: Table, rows: np.ndarray, others: Mapping[str, xr.DataArray]
) -> tuple[Table, np.ndarray]:
    """The table with `others` for the levels that a field cannot place, and the rows without."""
    levels, unplaced = field.levels, rows[:0]
    for text, at in groups(table.level_units[rows]) if levels else ():
        assert levels is not None
        units, is_above_ground = split_reference(text)
        known = set(field.vertical.varying if field.vertical else ())
        if not (levels.mismatch(units) or (is_above_ground and levels.is_above_sea)):
            continue
        if (
            PRESSURE if are_alike(units, "Pa") else ABOVE_GROUND if is_above_ground else HEIGHT
        ) in known:
            continue
        for name, values in others.items():
            kind, usual = OTHER_LEVELS[name]
            is_known = kind in known or (levels.kind == kind and not levels.is_of_model)
            if not is_known or values.ndim > 1 or values.dtype.kind not in "iuf":
                continue
            if (lacks := np.isnan(own := values.values[rows[at]])).all():
                continue
            level, level_units = table.level.copy(), table.level_units.astype(object)
            level[rows[at]], level_units[rows[at]] = own, stated_units(values.attrs) or usual
            table = replace(table, level=level, level_units=level_units.astype(str))
            unplaced = np.append(unplaced, rows[at[lacks]])
            if (lacks & ~table.invalid[rows[at]] & np.isfinite(table.value[rows[at]])).any():
                warn(
                    f"Some observations have no {name}, and the levels of {field.name} cannot "
                    f"place one in {text}, so they count as outside the levels. To use them, give "
                    f"the background its {'geopotential' if kind == PRESSURE else 'pressure'}."
                )
            break
    return table, unplaced


def targets_of(field: Field, level: np.ndarray, units: np.ndarray, positive: str) -> Targets:
    targets = Targets(np.full(len(level), "", "U12"), np.full(len(level), np.nan))
    if field.vertical is None:
        return targets
    for text, at in groups(units):
        own, is_above_ground = split_reference(text)
        if are_alike(own, "Pa") and not field.vertical.levels.are_labels(level[at], own):
            kind, value = PRESSURE, level[at] * conversion(own, "Pa").scale
        elif are_alike(own, "m"):
            kind = ABOVE_GROUND if is_above_ground else HEIGHT
            value = level[at] * conversion(own, "m").scale * (-1 if positive == "down" else 1)
        else:
            continue
        if kind in field.vertical.varying:
            targets.kind[at], targets.value[at] = kind, value
    return targets


def placed(
    field: Field, targets: Targets, across: Weights, times: Weights
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Layers and weights (obs, time, node, 2), and whether each lies within the levels."""
    assert field.vertical is not None
    shape = (*times.index.shape, across.index.shape[1], 2)
    layer, weight = np.zeros(shape, int), np.zeros(shape)
    inside = np.ones(len(layer), bool)
    for time in np.unique(times.index[times.weight > 0]).tolist():
        rows, slots = np.nonzero((times.index == time) & (times.weight > 0))
        for kind, of_kind in groups(targets.kind[rows]):
            columns = field.vertical.columns(kind, time)
            for part in np.array_split(of_kind, len(of_kind) // _AT_ONCE + 1):
                at, slot = rows[part], slots[part]
                profiles = np.moveaxis(columns[:, across.index[at]], 0, -1).astype(float)
                level, share, is_inside = _among(
                    field, kind, profiles, targets.value[at], across.weight[at]
                )
                layer[at, slot] = field.first_layer + time * field.level_count + level
                weight[at, slot] = share * across.weight[at, :, None]
                inside[at] &= is_inside
    return layer, weight * times.weight[..., None, None], inside


def _among(
    field: Field, kind: str, profiles: np.ndarray, value: np.ndarray, across: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two levels around each value in its profiles (obs, node, level), and their weights.

    Interpolation is linear in ln(pressure) or in height. On a slope, a value may be beneath the
    ground in some of its columns. Those give their lowest level.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        y, target = (-np.log(profiles), -np.log(value)) if kind == PRESSURE else (profiles, value)
    is_whole = np.isfinite(y).all(axis=2)
    typical = y[is_whole].mean(axis=0) if is_whole.any() else np.fmax.reduce(y, axis=(0, 1))
    order = np.argsort(np.nan_to_num(typical, nan=-np.inf))
    y = np.where(across[..., None] > 0, y[..., order], np.arange(len(order)))
    if (np.diff(y) <= 0).any():
        raise InputError(
            f"The {kind} of the levels of {field.name} does not rise or fall steadily in every "
            "column. Check the coefficients, and the units of the surface pressure."
        )
    is_above = y > target[:, None, None]
    upper = np.where(is_above.any(axis=2), is_above.argmax(axis=2).clip(1), len(order) - 1)
    low, high = (np.take_along_axis(y, at[..., None], 2)[..., 0] for at in (upper - 1, upper))
    share = ((target[:, None] - low) / (high - low)).clip(0, 1)

    bottom, second, top = ((y[..., at] * across).sum(axis=1) for at in (0, 1, -1))
    if field.levels is not None and field.levels.is_of_model:
        bottom -= np.minimum(second - bottom, _BELOW_LOWEST[kind])
    if kind == ABOVE_GROUND:
        bottom = np.where(bottom <= _BELOW_LOWEST[kind], 0, bottom)
    slack = 1e-6 * (1 if kind == PRESSURE else np.abs(target))
    is_outside = (target < bottom - slack) | (target > top + slack)
    inside = ~is_outside & np.isfinite(share).all(axis=1)
    share = np.nan_to_num(share)
    return order[np.stack([upper - 1, upper], -1)], np.stack([1 - share, share], -1), inside


def sites_of(
    rows: np.ndarray,
    lat: np.ndarray,
    lon: np.ndarray,
    across: Weights,
    layer: np.ndarray,
    weight: np.ndarray,
) -> Sites:
    """One site for each layer that an observation draws on, from the arrays of `placed`."""
    entry = np.nonzero(weight)
    count = int(layer.max(initial=0)) + 1
    keys, site = np.unique(entry[0] * count + layer[entry], return_inverse=True)
    at, layers = np.divmod(keys, count)
    nodes = np.zeros((len(keys), across.index.shape[1]))
    np.add.at(nodes, (site, entry[2]), weight[entry])
    total = nodes.sum(axis=1)
    shares = nodes / total[:, None]
    return Sites(rows[at], layers, total, lat[at], lon[at], across.index[at], shares)


def at_nodes(field: Field, kind: str, sites: Sites) -> np.ndarray:
    """Pascals or metres (site, node) at the grid points of some sites on a field."""
    assert field.vertical is not None
    time, level = np.divmod(sites.layer - field.first_layer, field.level_count)
    values = np.zeros(sites.nodes.shape)
    for one in np.unique(time).tolist():
        at = time == one
        values[at] = field.vertical.columns(kind, one)[level[at, None], sites.nodes[at]]
    return np.where(sites.node_weights > 0, values, 1.0)


def level_of(field: Field, kind: str, sites: Sites, count: int) -> np.ndarray:
    """The pressure or the height that each of `count` observations is interpolated to."""
    assert field.vertical is not None
    if varying := field.vertical.for_distances(kind):
        values = at_nodes(field, varying, sites)
    else:
        levels = field.vertical.levels.plain(field.vertical.levels.values)
        own = np.where(levels["kind"] == kind, levels["value"], np.nan)
        values = own[(sites.layer - field.first_layer) % field.level_count, None]
    values = np.log(values) if kind == PRESSURE else values
    sums = np.bincount(sites.row, sites.weight * (values * sites.node_weights).sum(axis=1), count)
    sums = np.where(np.bincount(sites.row, minlength=count) > 0, sums, np.nan)
    return np.exp(sums) if kind == PRESSURE else sums


def nearest_levels(field: Field, table: Table, positive: str = "") -> np.ndarray:
    """The number of the level that each observation is nearest to, in the nearest column."""
    assert field.levels is not None and field.vertical is not None
    levels = plain_levels(field.levels, table, np.arange(len(table)), positive)["value"]
    found = nearest(field.levels.plain(field.levels.values)["value"], levels)
    if (at_surface := table.level_units == SURFACE).any():
        found[at_surface] = field.vertical.lowest()
    targets = targets_of(field, table.level, table.level_units, positive)
    for kind, at in groups(targets.kind):
        if kind:
            tree = cKDTree(np.nan_to_num(field.grid.position, nan=3.0))
            points = tree.query(np.nan_to_num(unit_vectors(table.lat[at], table.lon[at])))[1]
            apart = np.abs(field.vertical.columns(kind)[:, points] - targets.value[at])
            found[at] = np.nan_to_num(apart, nan=np.inf).argmin(axis=0)
    return found
