"""Tell a model's file from observations, and say what it holds."""

import re
from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from geoassim.cli.background import alike, only, open_model, unread
from geoassim.cli.summary import Line, grid_text
from geoassim.errors import InputError, listing
from geoassim.grids import grib_choice
from geoassim.grids.axes import find_horizontal, find_time, text_attribute
from geoassim.grids.formats import engine_of, open_dataset
from geoassim.grids.formulas import ABOVE_GROUND, HEIGHT, PRESSURE
from geoassim.grids.grid import Grid
from geoassim.grids.layout import Field, Layout, gridded_fields
from geoassim.grids.opening import at_time
from geoassim.grids.times import show_range
from geoassim.grids.winds import find_winds, greatest_turn, is_relative_to_grid, x_axis_of
from geoassim.observations.readers.instruments.base import Source
from geoassim.observations.readers.of_instruments import instrument_of
from geoassim.observations.readers.request import Request
from geoassim.operators.vertical import what_to_supply
from geoassim.units import are_alike

# In a larger file, a range is that of a field's first level, time and member.
_MOST_VALUES = 10**8
_MANY_FIELDS, _WIDEST_NAME = 30, 16
_MESH_DIMS = r"n?_?(cells?|cols?|nodes?|faces?|elem(ent)?s?)(_?\d)?|rgrid|nod2|(n?mesh|nmesh2d)_\w+"
_MODEL_ATTRS = ("GRIB_edition", "uuidOfHGrid", "on_a_sphere", "IOAPI_VERSION", "MAP_PROJ")


def as_model(path: Path, geometry: Path | None = None) -> xr.Dataset | None:
    """The file as a state, unless it holds observations."""
    if geometry is not None:
        return open_model([path], geometry=geometry)
    if (engine := engine_of(path)) != "netcdf4":
        return None if engine is None else open_model([path])
    if instrument_of(Source(path, "netCDF", Request())):
        return None
    try:
        state = open_model([path])
    except InputError as error:
        if "limit" in str(error) or "cubed sphere" in str(error):
            raise
        try:
            dataset = open_dataset(path)
        except InputError:
            return None
        # A lidar's range is in metres too, but it has no second such axis.
        in_metres = [d for d in dataset.dims if are_alike(text_attribute(dataset[d], "units"), "m")]
        if _is_marked_as_model(dataset) or "rotated" in str(error) or len(in_metres) > 1:
            raise
        return None
    if "featureType" in state.attrs or _is_swath(state):
        return None
    fields = gridded_fields(state)
    has_rows = any(len(_position_dims(fields[group[0]])) > 1 for group in alike(fields))
    return state if has_rows or _is_marked_as_model(state) else None


def _position_dims(field: xr.DataArray) -> set[Hashable]:
    names = (find_horizontal(field, kind) for kind in ("latitude", "longitude"))
    return {dim for name in names for dim in field[name].dims}


def _is_swath(state: xr.Dataset) -> bool:
    """Whether a satellite's pixels, which have rows and columns too, each have their own time."""
    dims = _position_dims(next(iter(gridded_fields(state).values())))
    return len(dims) == 2 and any(
        name in ("time", "datetime") and one.dtype.kind == "M" and set(one.dims) == dims
        for name, one in state.variables.items()
    )


def _is_marked_as_model(dataset: xr.Dataset) -> bool:
    """Points along one dimension are stations or pixels, unless the file says otherwise."""
    marks = ("GRIB_gridType", "CDI_grid_type", "mesh")
    return "featureType" not in dataset.attrs and (
        any(key in dataset.attrs for key in _MODEL_ATTRS)
        or ("geoassim_format" in dataset.attrs and "value" not in dataset)
        or any(re.fullmatch(_MESH_DIMS, str(dim), re.IGNORECASE) for dim in dataset.dims)
        or any(key in variable.attrs for variable in dataset.variables.values() for key in marks)
    )


def of_model(
    state: xr.Dataset, path: Path, variable: str | None, time: str | None
) -> Iterator[Line]:
    """The fields in groups that have the same axes. A line is not repeated while it holds."""
    if variable is not None:
        state = grib_choice.with_former_name(state, variable)
        if variable not in (fields := gridded_fields(state)):
            grib_choice.refuse_unclear(state, variable)
            raise InputError(f"{path} has no field {variable}. It has {listing(fields, 30)}.")
    if time is not None:
        choose = grib_choice.at_own_times if grib_choice.has_own_times(state) else at_time
        state = choose(state, time, str(path))
    fields = gridded_fields(state)
    shown = {name: field for name, field in fields.items() if variable in (None, name)}
    if not shown:
        raise InputError(f"{path} has no {variable} at {time}.")
    is_ours = "geoassim_format" in state.attrs
    count = f", with {len(fields):,} fields" * (len(fields) > 1)
    yield "Format", f"a gridded state{count}{', analysed by geoassim' * is_ours}"
    yield from unread(state)
    is_part = sum(field.size for field in shown.values()) > _MOST_VALUES
    if is_part:
        yield "Ranges", "of each field's first level, time and member, since the file is large"
    told: dict[str, str] = {}
    winds, unusable = find_winds(fields), []
    # The fields with the most levels come first, since the air's are among them.
    for names in sorted(alike(shown), key=lambda names: (-shown[names[0]].size, -len(names))):
        try:
            layout, moves = _layout_of(only(state, names[:1], fields), names[0])
        except InputError as error:
            others = f" So it is with {listing(names[1:], 30)}." * (len(names) > 1)
            unusable.append(("Not usable", f"{error}{others}"))
            continue
        own = layout.fields[names[0]]
        if told:
            yield "", ""
        for topic, text in _axes_of(own, layout, state, moves):
            if topic == "Levels" or topic.startswith(" ") or told.get(topic) != text:
                yield topic, text
            told[topic] = text
        yield from _winds({n: shown[n] for n in names}, winds, own.grid)
        yield from _fields({n: shown[n] for n in names}, own, is_part, len(shown) > _MANY_FIELDS)
    yield from unusable
    unplaced = [
        name
        for name, one in state.data_vars.variables.items()
        if name not in fields and ("GRIB_NV" in one.attrs or _is_like_a_field(one))
    ]
    if unplaced and variable is None:
        yield "No positions", listing(unplaced, 30)


def _is_like_a_field(variable: xr.Variable) -> bool:
    return variable.dtype.kind == "f" and sum(size > 4 for size in variable.shape) > 1


def _layout_of(state: xr.Dataset, name: str) -> tuple[Layout, bool]:
    """And whether the grid moves, in which case the layout is that of the first time."""
    try:
        return Layout(state), False
    except InputError as error:
        if "grid moves" not in str(error):
            raise
    return Layout(state.isel({state[find_time(state[name])].dims[0]: [0]})), True


def _axes_of(field: Field, layout: Layout, state: xr.Dataset, moves: bool) -> Iterator[Line]:
    grid, template = field.grid, field.template
    names = " and ".join(str(find_horizontal(template, kind)) for kind in ("latitude", "longitude"))
    form = "curvilinear" if grid.axes is None else "rectilinear"
    form = "along one dimension" if len(grid.dims) == 1 else form
    if form == "curvilinear":
        stated = (template.encoding | template.attrs).get("grid_mapping")
        own = [state.variables[stated]] if stated in state.variables else state.variables.values()
        kinds = {text_attribute(one, "grid_mapping_name").replace("_", " ") for one in own} - {""}
        form += f" ({kinds.pop()})" if len(kinds) == 1 else ""
    yield "Grid", f"{names}, {form}: {grid_text(grid)}"
    if moves:
        yield "Moving grid", "that is its first place; analyse one --time at a time"
    times = state[find_time(template)].values if moves else field.times
    yield "Times", "none" if times is None else f"{show_range(times)}, {len(times):,} in all"
    member = layout.member_dim
    yield "Members", f"{layout.members} along {member}" if member else "none"
    if (levels := field.levels) is None:
        yield "Levels", "none"
        return
    kind = "model levels" if levels.is_of_model else f"{levels.kind}s" * (levels.kind != "other")
    if levels.kind == "height" and levels.positive == "down":
        kind = "depths"
    units = "" if levels.units == "1" else levels.units
    ends = span(levels.values, units) if field.level_count > 1 else f"{levels.values[0]:g} {units}"
    labels = f"{ends.strip()}, " if levels.name in template.coords else ""
    yield "Levels", f"{levels.name}: {labels}{field.level_count} in all{f' ({kind})' * bool(kind)}"
    if field.vertical is not None and levels.is_of_model:
        yield from _placing(field)


def _placing(field: Field) -> Iterator[Line]:
    assert field.vertical is not None
    try:
        known = field.vertical.varying
    except InputError as error:
        yield "  not placed", str(error)
        return
    unknown = "not known. {}.".format
    is_known = PRESSURE in known
    yield "  pressure", "known" if is_known else unknown(what_to_supply(field, PRESSURE))
    kinds = {HEIGHT: "above sea level", ABOVE_GROUND: "above the ground"}
    heights = " and ".join(words for kind, words in kinds.items() if kind in known)
    yield "  height", f"known {heights}" if heights else unknown(what_to_supply(field, HEIGHT))


def _winds(
    fields: dict[str, xr.DataArray], winds: dict[str, tuple[int, str | None]], grid: Grid
) -> Iterator[Line]:
    along = [name for name, field in fields.items() if is_relative_to_grid(name, field)]
    axis = x_axis_of(along[0], fields[along[0]], grid) if along else None
    if along and axis is not None:
        turn = f"which is turned by up to {greatest_turn(axis, grid):.1f}°"
        yield "Winds", f"{listing(along, 30)}: relative to the grid, {turn}"
        if lone := [name for name in along if winds.get(name, (0, None))[1] is None]:
            yield "  not paired", f"{listing(lone, 30)}, which cannot be turned to east and north"
    elif along:
        yield "Winds", f"{listing(along, 30)}: relative to the grid, which runs east and north"
    if others := [name for name in fields if name in winds and name not in along]:
        yield "Winds", f"{listing(others, 30)}: taken as eastward and northward"


def _fields(
    fields: dict[str, xr.DataArray], like: Field, is_part: bool, is_long: bool
) -> Iterator[Line]:
    width, zero = min(max(map(len, fields)), _WIDEST_NAME) + 1, []
    for name, field in fields.items():
        first = {dim: 0 for dim in field.dims if is_part and dim not in like.grid.dims}
        try:
            values = field.variable.isel(first).compute(scheduler="synchronous").values
        except InputError as error:
            yield "Not usable", f"{name}: {error}"
            continue
        if is_long and not is_part and not values.any():
            zero.append(name)
            continue
        units = text_attribute(field, "units")
        text = span(values, "" if units in ("1", "-") else units or "(no units)")
        text += f", {masked:.1%} masked" if (masked := np.isnan(values).mean()) else ""
        yield "Field", f"{name + ':':<{width}} {text}{_about(field, like)}"
    if zero:
        yield "Zero everywhere", listing(zero, len(zero))


def _about(field: xr.DataArray, like: Field) -> str:
    """What the file calls a field, and where a GRIB field is that has no levels."""
    texts = (text_attribute(field, key) for key in ("long_name", "description", "standard_name"))
    words = [" ".join(text.split()) for text in texts if text not in ("", "unknown", field.name)][
        :1
    ]
    if like.levels is None and (kind := field.attrs.get("GRIB_typeOfLevel")):
        level = field.attrs.get("GRIB_level")
        words.append(f"{kind} {level:g}" if level else kind)
    if (step := field.attrs.get("GRIB_stepType", "instant")) != "instant":
        words.append(step)
    return f" ({'; '.join(words)})" if words else ""


def span(values: np.ndarray, units: str = "") -> str:
    known = values[np.isfinite(values)]
    return f"{known.min():.6g} to {known.max():.6g} {units}".strip() if len(known) else "no values"
