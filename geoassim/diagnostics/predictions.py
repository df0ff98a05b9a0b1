"""Predictions beside what came true, from any source that has them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, one_of
from geoassim.grids.axes import find_member, text_attribute
from geoassim.grids.layout import Layout, State, gridded_fields
from geoassim.observations.choosing import one_quantity
from geoassim.observations.flags import Flag
from geoassim.observations.table import Table
from geoassim.operators.observation_operator import ObservationOperator
from geoassim.result import Analysis, Source
from geoassim.units import conversion


@dataclass(frozen=True, eq=False)
class Predictions:
    """Flat arrays along the values of `like` that are `known`."""

    like: xr.DataArray
    known: np.ndarray
    value: np.ndarray
    mean: np.ndarray
    std: np.ndarray  # the expected size of value - mean
    members: np.ndarray | None = None  # (value, member)
    rank: tuple[np.ndarray, int] | None = None  # among so many members, which are not kept

    @classmethod
    def of(cls, source: Source, truth: State | None, variable: str | None) -> "Predictions":
        if truth is None:
            return _of_rows(source, variable)
        if isinstance(truth, xr.Dataset) and "obs" in truth.dims:
            return _at_observations(source, truth, variable)
        return _of_fields(source, truth, variable)

    @property
    def attrs(self) -> dict[str, str]:
        return {"name": str(self.like.name or "value"), "units": text_attribute(self.like, "units")}

    def labelled(self, values: np.ndarray) -> xr.DataArray:
        whole = np.full(self.like.size, np.nan)
        whole[self.known] = values
        return self.like.copy(data=whole.reshape(self.like.shape)).drop_attrs(deep=False)


def _kept(
    like: xr.DataArray, mean: Any, std: Any, members: Any = None, rank: Any = None
) -> Predictions:
    value, mean, std = (np.ravel(array).astype(float) for array in (like, mean, std))
    if not (known := np.isfinite(value + mean + std)).any():
        raise InputError("There is nothing to score: no value has a prediction.")
    members = None if members is None else members[known]
    rank = None if rank is None else (rank.values[known].astype(int), int(rank.attrs["members"]))
    return Predictions(like, known, value[known], mean[known], std[known], members, rank)


def _of_members(like: xr.DataArray, members: np.ndarray) -> Predictions:
    count = members.shape[1]
    # The mean of few members is itself in error.
    std = members.std(axis=1, ddof=1) * np.sqrt(1 + 1 / count)
    return _kept(like, members.mean(axis=1), std, members)


def _values_of(rows: xr.Dataset, values: np.ndarray, units: str) -> xr.DataArray:
    coords = {name: rows[name] for name in ("lat", "lon", "time", "station") if name in rows}
    name = "".join(Table.of(rows).quantity[:1]) or None
    return xr.DataArray(values, coords, "obs", name, {"units": units})


def _of_rows(source: Source, variable: str | None) -> Predictions:
    if not isinstance(source, Analysis) and "predicted_std" not in getattr(source, "data_vars", ()):
        raise InputError(
            "Give an analysis, the result of cross_validate, or an ensemble and its truth."
        )
    rows: Any = source.observations if isinstance(source, Analysis) else source
    table = Table.of(rows := one_quantity(rows, variable).compute())
    like = _values_of(rows, table.value, "".join(table.units[:1]))
    if not isinstance(source, Analysis):
        return _kept(like, rows["predicted"], rows["predicted_std"])
    mean = rows["background"].where(rows["qc"] == Flag.USED)
    rank = rows["rank"] if "rank" in rows and "members" in rows["rank"].attrs else None
    return _kept(like, mean, np.hypot(rows["spread"], table.error), rank=rank)


def _at_observations(source: Source, obs: xr.Dataset, variable: str | None) -> Predictions:
    state = source.ensemble if isinstance(source, Analysis) else source
    if state is None or (layout := Layout(state := state.compute())).members < 2:
        raise InputError(
            "Only an ensemble is scored at observations. For others use cross_validate."
        )
    H = ObservationOperator(layout, rows := one_quantity(obs, variable))
    Hx, network = H.of_state(state)
    network.check_errors()
    Hx = Hx + network.error[:, None] * np.random.default_rng(0).normal(size=Hx.shape)
    return _of_members(_values_of(rows, network.value, "".join(network.units[:1])), Hx)


def _field_of(state: State, variable: str | None) -> xr.DataArray:
    fields = gridded_fields(state)
    return state if isinstance(state, xr.DataArray) else fields[one_of(fields, variable)]


def _of_fields(source: Source, truth: State, variable: str | None) -> Predictions:
    state = source.mean if isinstance(source, Analysis) else source
    if (
        isinstance(source, Analysis)
        and source.ensemble is not None
        and set(state.dims) < set(source.ensemble.dims)
    ):
        state = source.ensemble
    field = _field_of(state, variable)
    member = find_member(field)
    like = like_state(
        _field_of(truth, variable), field if member is None else field.isel({member: 0}, drop=True)
    )
    if member is not None and field.sizes[member] > 1:
        return _of_members(
            like, field.transpose(..., member).values.reshape(like.size, -1).astype(float)
        )
    if not isinstance(source, Analysis):
        raise InputError("A single field has no spread to score. Give an ensemble or an analysis.")
    return _kept(like, field, _field_of(source.variance, variable) ** 0.5)


def like_state(truth: xr.DataArray, field: xr.DataArray) -> xr.DataArray:
    """A true field in another's order and units."""
    try:
        xr.align(truth, field, join="exact", copy=False)
        values = truth.transpose(*field.dims).values
    except ValueError:
        raise InputError(
            f"The truth ({dict(truth.sizes)}) is not on the grid and times of the state "
            f"({dict(field.sizes)})."
        ) from None
    source, target = (text_attribute(one, "units") for one in (truth, field))
    change = conversion(source, target, str(field.name))
    return field.copy(data=values * change.scale + change.offset)
