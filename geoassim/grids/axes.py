"""Find which coordinates of a field are latitude, longitude, level, time and member."""

import re
from collections.abc import Hashable, Iterable

import xarray as xr

from geoassim.errors import InputError, either, listing, option
from geoassim.units import are_alike

_HORIZONTAL = {
    "latitude": (r"degrees?[_ ]?n(orth)?", r"(x|nav_|grid_)?lat(itude)?s?(_[0-9muv]|_rho)?"),
    "longitude": (r"degrees?[_ ]?e(ast)?", r"(x|nav_|grid_)?long?(itude)?s?(_[0-9muv]|_rho)?"),
}
_MEMBER_NAMES = r"members?|member_id|realizations?|realisation|number|ens|ensemble(_member)?"
_TIME_NAMES = ("valid_time", "time", "xtime", "times", "date", "t")
_PRESSURE_NAMES = r"p|plev\d*|pres|pressure(_level)?|isobaric\w*"
_LEVEL_NAMES = (
    rf"{_PRESSURE_NAMES}|levels?|lev|layer|z|height|altitude|alt|depth|hybrid|sigma"
    r"|model_level(_number)?|bottom_top(_stag)?|(half|full)_levels"
)
# Dimensions that are levels if they have more than one.
_LAYER_NAMES = r"lay|nVertLevels(P1)?|nSoilLevels|soil_layers_stag|num_metgrid_levels"
_LEVEL_STANDARD_NAMES = ("air_pressure", "height", "altitude", "depth", "model_level_number")
# What places model levels is not itself a level.
KEPT_COEFFICIENTS = ("hybrid_a", "hybrid_b")
COEFFICIENTS = ("hyam", "hybm", "P0", *KEPT_COEFFICIENTS)
DERIVED = "derived from the model's vertical coordinate"
FROM_PROJECTION = "derived from the model's horizontal grid"
# An attribute of positions that only some of the fields along their dimensions have.
POSITIONS_OF = "positions_of"
# Attributes that name other variables, which belong with the one that has them.
REFERENCES = ("bounds", "climatology", "grid_mapping", "formula_terms", "cell_measures")


def text_attribute(variable: xr.DataArray | xr.Dataset | xr.Variable, name: str) -> str:
    """An attribute as text, empty where it is absent."""
    value = variable.attrs.get(name)
    return "" if value is None else str(value).strip()


def loaded(coord: xr.DataArray | xr.Variable) -> xr.Variable:
    """A coordinate in memory: the geometry is needed now, whatever scheduler the fields get."""
    variable = coord.variable if isinstance(coord, xr.DataArray) else coord
    return variable.to_base_variable().compute(scheduler="synchronous")


def _named(name: Hashable, pattern: str) -> bool:
    return re.fullmatch(pattern, str(name), re.IGNORECASE) is not None


def _is_rotated(name: Hashable, coord: xr.DataArray) -> bool:
    return (
        text_attribute(coord, "standard_name").startswith("grid_l")
        or "rotated" in text_attribute(coord, "long_name").lower()
        or _named(name, "rlat|rlon")
    )


def horizontal_rank(name: Hashable, coord: xr.DataArray, kind: str) -> int:
    """How surely a variable is the true latitude or longitude: 2 by CF, 1 by name, else 0."""
    cf_units, names = _HORIZONTAL[kind]
    units = text_attribute(coord, "units")
    if _is_rotated(name, coord) or are_alike(units, "m") or units.startswith("rad"):
        return 0
    if text_attribute(coord, "standard_name") == kind or _named(units, cf_units):
        return 2
    return int(_named(name, names))


def find_horizontal(field: xr.DataArray | xr.Dataset, kind: str) -> Hashable | None:
    """The name of the "latitude" or "longitude" coordinate."""
    ranks = {
        name: (coord.ndim > 0, POSITIONS_OF in coord.attrs, rank, coord.ndim)
        for name, coord in field.coords.items()
        if (rank := horizontal_rank(name, coord, kind)) and not is_of_others(coord, field)
    }
    return max(ranks, key=ranks.__getitem__, default=None)


def is_of_others(coord: xr.DataArray, field: xr.DataArray | xr.Dataset) -> bool:
    """Whether a coordinate has the positions of other fields. A variance goes with its field."""
    if POSITIONS_OF not in coord.attrs:
        return False
    own = f"{field.name} {field.attrs.get('long_name')}" if isinstance(field, xr.DataArray) else ""
    return not any(name in own for name in text_attribute(coord, POSITIONS_OF).split())


def has_positions(state: xr.DataArray | xr.Dataset) -> bool:
    return all(find_horizontal(state, kind) is not None for kind in _HORIZONTAL)


def position_dims(field: xr.DataArray) -> tuple[list[Hashable], list[Hashable]]:
    """The dimensions of a field's positions: those of the grid, and any of time."""
    names = (find_horizontal(field, kind) for kind in _HORIZONTAL)
    own = {dim for name in names if name is not None for dim in field.coords[name].dims}
    in_time = () if not own or (time := find_time(field)) is None else field[time].dims
    return [d for d in field.dims if d in own and d not in in_time], list(own.intersection(in_time))


def with_position_coords(state: xr.Dataset) -> xr.Dataset:
    """Make coordinates of latitudes and longitudes that are stored as data, as WRF's are."""
    return state.set_coords(
        name
        for name, variable in state.data_vars.items()
        if any(horizontal_rank(name, variable, kind) for kind in _HORIZONTAL)
        and not has_borrowed_attrs(variable)
    )


def has_borrowed_attrs(field: xr.DataArray) -> bool:
    """Whether a field is described as its own coordinate is, as xarray leaves `cos(field.lat)`."""
    for kind, (_, names) in _HORIZONTAL.items():
        if horizontal_rank("", field, kind) and not _named(field.name, names):
            return find_horizontal(field, kind) is not None
    return False


def no_position_error(state: xr.DataArray | xr.Dataset) -> InputError:
    """Say why a state has no usable latitude and longitude."""
    hint = "Add the true latitude and longitude in degrees, as 2-D coordinates if need be"
    hint += either(
        ". If they follow from the file's header or grid mapping, open it with open_state; if "
        "another file has them, give that as its geometry=.",
        f", or give a file that has them as {option('geometry')}.",
    )
    if isinstance(state, xr.Dataset) and has_positions(with_position_coords(state)):
        return InputError(
            "Found a latitude and a longitude, but no field that lies along them. The variables "
            f"are {listing(state.data_vars)}."
        )
    for name, coord in state.coords.items():
        units = text_attribute(coord, "units")
        if name in ("elon", "elat"):
            return InputError("The fields are on a mesh's edges. Give those of its cells instead.")
        if _is_rotated(name, coord):
            return InputError(f"The grid is in rotated degrees ({name}). {hint}")
        if units.startswith("rad"):
            return InputError(f"The grid is in radians ({name}). {hint}")
        if are_alike(units, "m") and not _named(name, _LEVEL_NAMES):
            return InputError(f"The grid is projected, in metres ({name} is in {units}). {hint}")
    return InputError(
        f"Found no latitude and longitude among the coordinates ({listing(state.coords)}); a grid "
        f"in metres or in indices is not enough. {hint}"
    )


def find_member(state: xr.DataArray | xr.Dataset) -> Hashable | None:
    """The member dimension. A scalar `number` is none."""
    for coord in state.coords.values():
        if coord.ndim == 1 and text_attribute(coord, "standard_name") == "realization":
            return coord.dims[0]
    return next((dim for dim in state.dims if _named(dim, _MEMBER_NAMES)), None)


def holds_dates(coord: xr.DataArray) -> bool:
    """Whether the values are dates, of any calendar."""
    if coord.dtype.kind == "O" and coord.size and coord.chunks is None:
        return hasattr(coord.values.flat[0], "calendar")
    return coord.dtype.kind == "M"


def find_time(field: xr.DataArray | xr.Dataset) -> Hashable | None:
    """The coordinate, or else the bare dimension, that says when the field is valid."""
    ranks = {}
    for name, coord in field.coords.items():
        standard_name = text_attribute(coord, "standard_name")
        marked = standard_name == "time" or text_attribute(coord, "axis") == "T"
        named = str(name).lower() in _TIME_NAMES
        if sum(size > 1 for size in coord.shape) <= 1 and (marked or named or holds_dates(coord)):
            is_start = "forecast_reference_time" in (standard_name, name)
            ranks[name] = (coord.size > 1, not is_start, name == "valid_time", marked, named)
    bare = next((dim for dim in field.dims if _named(dim, "time")), None)
    return max(ranks, key=ranks.__getitem__, default=bare)


def find_level(field: xr.DataArray, taken: Iterable[Hashable] = ()) -> Hashable | None:
    """The vertical coordinate, or else the bare dimension, apart from the dimensions `taken`."""
    taken = set(taken)
    ranks = {}
    for name, coord in field.coords.items():
        if coord.ndim > 1 or taken & set(coord.dims) or coord.dtype.kind not in "iuf":
            continue
        if name in COEFFICIENTS or text_attribute(coord, "comment") == DERIVED:
            continue
        marked = (
            text_attribute(coord, "axis") == "Z"
            or "positive" in coord.attrs
            or text_attribute(coord, "standard_name") in _LEVEL_STANDARD_NAMES
            or are_alike(text_attribute(coord, "units"), "Pa")
        )
        if marked or _named(name, _LEVEL_NAMES):
            ranks[name] = (coord.ndim, marked, name in field.dims)
    for dim in field.dims:
        is_named = _named(dim, _LEVEL_NAMES) or (_named(dim, _LAYER_NAMES) and field.sizes[dim] > 1)
        if dim not in taken and dim not in field.coords and is_named:
            ranks[dim] = (1, False, False)
    return max(ranks, key=ranks.__getitem__, default=None)


def is_named_as_level(name: Hashable) -> bool:
    return _named(name, _LEVEL_NAMES)


def is_named_as_pressure(name: Hashable) -> bool:
    """Whether a level coordinate with no units is, by its name, a pressure."""
    return _named(name, _PRESSURE_NAMES)
