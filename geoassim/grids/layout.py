"""The one place where a labelled state becomes plain columns, and columns become a state again.

A layer is one field at one level and time. The fields that share a grid form a stack, whose
columns are an array (layer, member, *grid), backed by numpy or dask.
"""

import dataclasses
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, either, option
from geoassim.grids import axes
from geoassim.grids.axes import with_position_coords
from geoassim.grids.blocks import Array, joined_columns, rechunked
from geoassim.grids.conventions import as_understood
from geoassim.grids.grid import Grid
from geoassim.grids.levels import Levels, in_multiples, may_be_logarithmic, measure_of, no_levels
from geoassim.grids.sphere import Distance
from geoassim.grids.validity import RANGES, masked_field
from geoassim.grids.vertical import VerticalCoordinate
from geoassim.grids.winds import SCALAR, find_winds, x_axis_of
from geoassim.limits import within_limit
from geoassim.units import stated_units

State = xr.DataArray | xr.Dataset
UNNAMED = "field"


@dataclass(frozen=True, eq=False)
class Field:
    """One variable of a state. Its layers are numbered time by time, then level by level."""

    name: str
    template: xr.DataArray
    grid: Grid
    levels: Levels | None
    times: np.ndarray | None
    layer_sizes: dict[Hashable, int]
    first_layer: int
    component: int
    partner: str | None
    vertical: VerticalCoordinate | None = None  # if it has several levels

    @cached_property
    def x_axis(self) -> np.ndarray | None:
        """For a wind along the axes of a turned grid, the direction (point, 3) of the first."""
        return x_axis_of(self.name, self.template, self.grid)

    @property
    def units(self) -> str:
        return axes.text_attribute(self.template, "units")

    @property
    def stated_units(self) -> str:
        """With their kind, where other attributes tell it."""
        return stated_units(self.template.attrs)

    @property
    def names(self) -> str:
        """What it is called besides, which may tell the gas."""
        standard_name = axes.text_attribute(self.template, "standard_name")
        is_known = standard_name not in ("", "unknown")
        return standard_name if is_known else axes.text_attribute(self.template, "long_name")

    @property
    def dtype(self) -> np.dtype:
        """The type of results: float32 stays, and anything else becomes float64."""
        single = self.template.dtype.kind == "f" and self.template.dtype.itemsize <= 4
        return np.dtype(np.float32 if single else np.float64)

    @property
    def level_count(self) -> int:
        return 1 if self.levels is None else len(self.levels.values)

    @property
    def time_count(self) -> int:
        return 1 if self.times is None else len(self.times)

    @property
    def layers(self) -> slice:
        return slice(self.first_layer, self.first_layer + self.time_count * self.level_count)


@dataclass(frozen=True, eq=False)
class Stack:
    """The fields on one grid."""

    grid: Grid
    fields: tuple[Field, ...]

    @property
    def layers(self) -> slice:
        return slice(self.fields[0].layers.start, self.fields[-1].layers.stop)


@dataclass(frozen=True, eq=False)
class Layers:
    """What each layer of a state is, as plain arrays."""

    field: np.ndarray
    family: np.ndarray  # the field's name; both components of a wind have the same
    component: np.ndarray
    time_index: np.ndarray
    level: np.ndarray
    # Layers share the arrays below. The first is each layer's `Field.x_axis`.
    x_axis: Sequence[np.ndarray | None] = ()
    # For "pressure" or "height", if it varies and is needed: each layer's (point), or else (1).
    columns: Mapping[str, Sequence[np.ndarray]] = dataclasses.field(default_factory=dict)

    def heights(self, scale: Distance) -> list[np.ndarray] | None:
        """Each layer's level in multiples of a vertical scale, if that varies by column."""
        own = self.columns.get(measure_of(scale)[0] or "pressure")
        if own is None or not may_be_logarithmic(scale):
            return None
        scaled = {key: in_multiples(one, scale) for key, one in {id(a): a for a in own}.items()}
        return [scaled[id(one)] for one in own]


def moves(state: State) -> bool:
    """Whether the positions differ between the state's times, as those of a moving nest do."""
    field = next(iter(gridded_fields(state).values()))
    for dim in axes.position_dims(field)[1]:
        for kind in ("latitude", "longitude"):
            coord = axes.loaded(field[axes.find_horizontal(field, kind)])
            if not coord.broadcast_equals(coord.isel({dim: 0}, "ignore")):
                return True
    return False


def _grid_of(field: xr.DataArray) -> Grid:
    try:
        return Grid.of(field)
    except InputError:
        if not (axes.has_positions(field) and moves(field)):
            raise
    time = field[axes.find_time(field)]
    cure = f"Select one along {time.dims[0]}."
    if axes.holds_dates(time):
        chosen = option("time", str(time.values[0])[:19])
        cure = f"Choose one, such as {chosen}{either(' in open_state', '')}."
    raise InputError(f"The grid moves, so its times must be analysed one by one. {cure}")


def _without_borrowed_attrs(state: State) -> State:
    if isinstance(state, xr.DataArray):
        return state.drop_attrs(deep=False) if axes.has_borrowed_attrs(state) else state
    if not isinstance(state, xr.Dataset):
        return state
    borrowed = [name for name, field in state.data_vars.items() if axes.has_borrowed_attrs(field)]
    return (
        state.assign({name: state[name].drop_attrs(deep=False) for name in borrowed})
        if borrowed
        else state
    )


def _without_invalid(state: State, fields: Iterable[xr.DataArray]) -> State:
    masked = {f.name: new for f in fields if (new := masked_field(f.variable)) is not f.variable}
    if isinstance(state, xr.Dataset):
        return state.assign(masked) if masked else state
    for variable in masked.values():
        state = state.copy(deep=False, data=variable.data)
        state.attrs, state.encoding = variable.attrs, variable.encoding
    return state


def gridded_fields(state: State) -> dict[str, xr.DataArray]:
    """The numeric variables that have a latitude and a longitude."""
    if isinstance(state, xr.DataArray):
        if state.dtype.kind not in "iuf":
            raise InputError(f"A state must hold real numbers, not {state.dtype}.")
        return {UNNAMED if state.name is None else str(state.name): state}
    if not isinstance(state, xr.Dataset):
        raise InputError(
            f"A state must be an xarray DataArray or Dataset, not a {type(state).__name__}."
        )
    if not axes.has_positions(located := with_position_coords(state)):
        located = as_understood(state)
    bounds = {coord.attrs.get("bounds") for coord in located.coords.values()}
    fields = {
        str(name): field
        for name, field in located.data_vars.items()
        if field.dtype.kind in "iuf"
        and name not in bounds
        and axes.has_positions(field)
        and axes.position_dims(field)[0]
    }
    if not fields:
        raise axes.no_position_error(state)
    return fields


def ensemble_mean(state: Any) -> Any:
    """The mean over any members. A point that one of them lacks is masked."""
    member = axes.find_member(state)
    if member is None:
        return state
    fields = state.data_vars.values() if isinstance(state, xr.Dataset) else [state]
    return _without_invalid(state, fields).mean([member], skipna=False, keep_attrs=True)


def with_members(state: State, count: int, parameters: Sequence[str] = ()) -> State:
    """A state without members, repeated along a new first dimension `member`."""
    member = xr.Variable("member", np.arange(count), {"standard_name": "realization"})
    # A scalar `number` would label every member as the same one.
    scalars = [name for name, coord in state.coords.items() if not coord.dims]
    state = state.drop_vars([n for n in scalars if axes.find_member(state[n].expand_dims(n))])
    if isinstance(state, xr.DataArray):
        return state.expand_dims(member=count).assign_coords(member=member)
    fields = [*gridded_fields(state).values(), *(state[name] for name in parameters)]
    repeated = {f.name: f.variable.set_dims({"member": count, **f.sizes}) for f in fields}
    return state.assign(repeated).assign_coords(member=member)


class Layout:
    """How a state's fields, levels, times and members map to columns.

    `parameters` names global scalars. They form a last stack, of one point that is nowhere.
    """

    def __init__(self, state: State, parameters: Sequence[str] = ()) -> None:
        given = _without_borrowed_attrs(state)
        given = as_understood(given) if isinstance(given, State) else given
        templates = gridded_fields(given)
        if (state := _without_invalid(given, templates.values())) is not given:
            templates = gridded_fields(state)
        self.template = state
        self.member_dim = axes.find_member(state)
        self.members = 1 if self.member_dim is None else state.sizes[self.member_dim]
        within_limit(self.members, "members", "The state")
        self.parameters = tuple(parameters)
        self.stacks = list(self._stacks(templates))
        self.fields = {field.name: field for stack in self.stacks for field in stack.fields}
        self.gridded = {name: field for name, field in self.fields.items() if name in templates}
        self.layers = _describe_layers(list(self.fields.values()))

    @property
    def has_one_time(self) -> bool:
        return all(field.time_count == 1 for field in self.fields.values())

    def layers_for(self, scales: Iterable[Distance | None], bare_is_log: bool = False) -> Layers:
        """`layers` with what vertical scales need of the columns, and with the winds' axes.

        A bare number counts in the levels' own labels, unless those are pressures or `bare_is_log`.
        """
        kinds = {measure_of(scale)[0] for scale in scales if scale is not None}
        if "" in kinds and (bare_is_log or "pressure" in self.layers.level["kind"]):
            kinds.add("pressure")
        verticals = [field.vertical for field in self.fields.values() if field.vertical]
        varying = [k for k in kinds - {""} if any(one.for_distances(k) for one in verticals)]
        x_axis = [self.fields[name].x_axis for name in self.layers.field.tolist()]
        columns = {kind: self._in_columns(kind) for kind in varying}
        return dataclasses.replace(self.layers, x_axis=x_axis, columns=columns)

    def _in_columns(self, kind: str) -> list[np.ndarray]:
        level, shared = self.layers.level, {}
        found = list(np.where(level["kind"] == kind, level["value"], np.nan)[:, None])
        for field in self.fields.values():
            if (vertical := field.vertical) is not None and (own := vertical.for_distances(kind)):
                if vertical not in shared:
                    times = (vertical.columns(own, time) for time in range(field.time_count))
                    shared[vertical] = [one for levels in times for one in levels]
                found[field.layers] = shared[vertical]
        return found

    def _stacks(self, templates: dict[str, xr.DataArray]) -> Iterator[Stack]:
        winds = find_winds(templates)
        by_position: dict[tuple[Hashable, ...], list[str]] = {}
        for name, template in templates.items():
            key = tuple(axes.find_horizontal(template, kind) for kind in ("latitude", "longitude"))
            by_position.setdefault(key, []).append(name)
        first_layer, verticals = 0, {}
        for names in by_position.values():
            grid, fields = _grid_of(templates[names[0]]), []
            for name in names:
                own, wind = templates[name], winds.get(name, (SCALAR, None))
                levels, times, sizes = _layer_axes(name, own, grid, self.member_dim, self.template)
                if (key := (grid, *sizes)) not in verticals and levels and len(levels.values) > 1:
                    verticals[key] = VerticalCoordinate(self.template, own, levels, grid, sizes)
                more = first_layer, *wind, verticals.get(key)
                fields.append(Field(name, own, grid, levels, times, sizes, *more))
                first_layer = fields[-1].layers.stop
            yield Stack(grid, tuple(fields))
        if self.parameters:
            nowhere = Grid((), np.array(np.nan), np.array(np.nan))
            scalars = (
                Field(name, self.template[name], nowhere, None, None, {}, layer, SCALAR, None)
                for layer, name in enumerate(self.parameters, first_layer)
            )
            yield Stack(nowhere, tuple(scalars))

    def columns(self, state: State) -> list[Array]:
        """The columns of each stack, from a state with this layout. They may share its memory."""
        stacks = []
        for stack in self.stacks:
            parts = []
            for field in stack.fields:
                data = state if isinstance(state, xr.DataArray) else state[field.template.name]
                parts.append(self.field_columns(field, data.variable, self.members))
            stacks.append(parts[0] if len(parts) == 1 else np.concatenate(parts))
        return stacks

    def field_columns(self, field: Field, variable: xr.Variable, members: int) -> Array:
        """Columns (layer, member, *grid) of one field; dimensions that it lacks are repeated."""
        across = {**field.layer_sizes, self.member_dim or "member": members}
        grid_sizes = dict(zip(field.grid.dims, field.grid.shape, strict=True))
        data = variable.set_dims({**across, **grid_sizes}).data
        if variable.chunks is not None:
            data = joined_columns(data, len(across))
        return data.reshape(-1, members, *field.grid.shape).astype(field.dtype, copy=False)

    def ensemble(self, columns: Sequence[Array], rechunk: bool = True) -> State:
        """The state with members that columns (layer, member, *grid) stand for."""
        return self._labelled(columns, self.template, rechunk)

    def summary(self, columns: Sequence[Array]) -> State:
        """The state without members that columns (layer, *grid) stand for."""
        return self._labelled([array[:, None] for array in columns], self.without_members)

    @cached_property
    def without_members(self) -> State:
        if self.member_dim is None:
            return self.template
        labels: Mapping[Hashable, Any] = self.template.coords
        if isinstance(self.template, xr.Dataset):
            labels = self.template.drop_vars(
                [f.template.name for f in self.fields.values()]
            ).variables
        along = [name for name, label in labels.items() if self.member_dim in label.dims]
        return self.template.drop_vars(along).isel({self.member_dim: 0})

    def _labelled(self, columns: Sequence[Array], like: State, rechunk: bool = True) -> State:
        fields = {}
        for stack, array in zip(self.stacks, columns, strict=True):
            for field in stack.fields:
                start = field.first_layer - stack.layers.start
                part = array[start : start + field.layers.stop - field.layers.start]
                model = like if isinstance(like, xr.DataArray) else like[field.template.name]
                fields[field.template.name] = self._like(model.variable, field, part, rechunk)
        if isinstance(like, xr.Dataset):
            return like.assign(fields)
        (variable,) = fields.values()
        field_like = like.copy(deep=False, data=variable.data)
        field_like.attrs, field_like.encoding = variable.attrs, variable.encoding
        return field_like

    def _like(self, model: xr.Variable, field: Field, part: Array, rechunk: bool) -> xr.Variable:
        sizes = dict(field.layer_sizes)
        if self.member_dim in model.dims:
            sizes[self.member_dim] = part.shape[1]
        else:
            part = part[:, 0]
        data = part.reshape((*sizes.values(), *field.grid.shape)).astype(field.dtype, copy=False)
        # Packing and valid ranges describe the old values, and would clip or wrap the new.
        stale = (*RANGES, "actual_range")
        attrs = {key: value for key, value in model.attrs.items() if key not in stale}
        encoding = {key: model.encoding[key] for key in axes.REFERENCES if key in model.encoding}
        variable = xr.Variable((*sizes, *field.grid.dims), data, attrs, encoding)
        variable = variable.transpose(*model.dims)
        if rechunk and model.chunks is not None and variable.chunks is not None:
            return variable.copy(data=rechunked(variable.data, model.chunks))
        return variable


def _layer_axes(
    name: str, field: xr.DataArray, grid: Grid, member_dim: Hashable | None, state: State
) -> tuple[Levels | None, np.ndarray | None, dict[Hashable, int]]:
    """A field's levels, its times, and the sizes of its other dimensions, level last."""
    if field.size == 0:
        raise InputError(f"{name} holds no values: its sizes are {dict(field.sizes)}.")
    if {"scale_factor", "add_offset"} & set(field.attrs):
        raise InputError(f"{name} is still packed. Open it with mask_and_scale=True.")
    time = axes.find_time(field)
    time_dims = () if time is None else field[time].dims
    if member_dim in time_dims:
        time, time_dims = None, ()
    level = axes.find_level(field, (*grid.dims, *time_dims, member_dim))
    levels = None if level is None else Levels.of(field[level], state)
    known = [*time_dims, *([] if level is None else field[level].dims)]
    others = [dim for dim in field.dims if dim not in (*known, *grid.dims, member_dim)]
    for dim in others:
        if field.sizes[dim] > 1:
            raise InputError(
                f"{name} has a dimension {dim!r} of length {field.sizes[dim]} that is not "
                "recognised. Select one of its values, or rename it to member, level or time."
                + " open_state reads the times of such a file."
                * (dim == "TSTEP")
            )
    times = None
    if time is not None:
        times = axes.loaded(field[time]).values.ravel()
    return levels, times, {dim: field.sizes[dim] for dim in (*others, *known)}


def _describe_layers(fields: list[Field]) -> Layers:
    counts = [field.time_count * field.level_count for field in fields]
    levels = [no_levels(1) if f.levels is None else f.levels.plain(f.levels.values) for f in fields]
    return Layers(
        field=np.repeat([field.name for field in fields], counts),
        family=np.repeat([min(f.name, f.partner or f.name) for f in fields], counts),
        component=np.repeat([field.component for field in fields], counts),
        time_index=np.concatenate([np.arange(f.time_count).repeat(f.level_count) for f in fields]),
        level=np.concatenate(
            [np.tile(level, f.time_count) for f, level in zip(fields, levels, strict=True)]
        ),
    )
