"""Take from a model's files the fields that a run can use, so that no other can stop it."""

import re
import warnings
from collections.abc import Collection, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from geoassim.cli.summary import Line
from geoassim.errors import InputError, listing
from geoassim.files import expanded
from geoassim.grids import axes, grib_choice
from geoassim.grids.blocks import KEPT_BYTES
from geoassim.grids.layout import Field, Layout, gridded_fields
from geoassim.grids.opening import open_state
from geoassim.grids.winds import find_winds, is_named_as_direction
from geoassim.observations.retrievals import COLUMN
from geoassim.operators.pairing import field_named, names_of
from geoassim.operators.sums import winds_aloft
from geoassim.progress import shown_as

# A file with more fields is taken for a model's whole output, not for a choice of its user's.
_FEW_FIELDS = 10
_MOST_CARRIED_BYTES = 10**6
_WIND_QUANTITIES = ("u", "v", "eastward_wind", "northward_wind", "los_wind")
# Which fields a run needs. A model that is to go on from the state needs all.
Keep = Literal["observed", "updated", "all"]


def open_model(paths: Sequence[Path], **options: Any) -> xr.Dataset:
    """As `open_state`, but of one file it is `unread` that names what was left out."""
    with warnings.catch_warnings():
        if len(paths) == 1:
            warnings.filterwarnings("ignore", "Left out of ")
        state: Any = open_state(list(paths), **options)
    return grib_choice.along_valid_time(state)


def unread(state: xr.Dataset) -> Iterator[Line]:
    if text := state.attrs.get("GRIB_left_out"):
        yield "Not read", listing(text.split("; "), 5)


def alike(fields: dict[str, xr.DataArray]) -> list[list[str]]:
    """The names of fields, grouped by their dimensions. One of a group can speak for all."""
    groups: dict[Hashable, list[str]] = {}
    for name, field in fields.items():
        is_packed = bool({"scale_factor", "add_offset"} & set(field.attrs))
        groups.setdefault((field.dims, is_packed and name), []).append(name)
    return list(groups.values())


def only(state: xr.Dataset, names: Collection[str], fields: Collection[str]) -> xr.Dataset:
    """Without the other `fields`, the dimensions that only they have, and other large variables."""
    own, others = (
        {dim for name in some for dim in state.variables[name].dims} for some in (names, fields)
    )
    bounds = {coord.attrs.get("bounds") for coord in state.coords.variables.values()}
    dropped = [
        name
        for name, variable in state.data_vars.variables.items()
        if name not in (*names, *bounds)
        and (name in fields or variable.nbytes > _MOST_CARRIED_BYTES or "GRIB_NV" in variable.attrs)
    ]
    state = state.drop_dims(others - own).drop_vars(dropped, errors="ignore")
    used = {dim for variable in state.data_vars.variables.values() for dim in variable.dims}
    return state.drop_dims([dim for dim in state.dims if dim not in used])


@shown_as("Opening the background")
def open_background(
    paths: Sequence[Path],
    quantities: Collection[str],
    field: str | None,
    geometry: Path | None,
    keep: Keep = "updated",
    is_near_ground: bool = False,
    time: str | None = None,
) -> tuple[xr.Dataset, list[Line]]:
    """The observed fields, and as a rule those that an ensemble can update with them."""
    paths, options = expanded(paths), {"geometry": geometry, "time": time}
    whole = open_model(paths[:1], **options)
    whole = whole if field is None else grib_choice.with_former_name(whole, field)
    fields = gridded_fields(whole)
    if field is not None and field not in fields:
        grib_choice.refuse_unclear(whole, field, "field")
        raise InputError(f"The background has no field {field!r}; it has {listing(fields, 30)}.")
    wanted = list(quantities) if field is None else [field]
    if field is not None and "los_wind" in quantities:
        if not (partner := find_winds(fields).get(field, (0, None))[1]):
            raise InputError(f"A wind along beams needs both components, and {field} has no other.")
        wanted.append(partner)
    elif field is None and is_near_ground:
        at_10_m = {name[0].lower(): name for name in fields if re.fullmatch("[uvUV]10[mM]?", name)}
        wanted = [at_10_m.get(name, name) for name in wanted]
    observed = _observed(whole, fields, wanted)
    if keep == "all":
        return open_model(paths, **options), list(unread(whole))
    first = next(iter(Layout(only(whole, observed, fields)).fields.values()))
    is_ensemble = len(paths) > 1 or axes.find_member(first.template) is not None
    others = {name: one for name, one in fields.items() if name not in observed}
    left_out: dict[str, list[str]] = {}
    if is_ensemble and keep == "updated":
        for group in alike(others):
            if reason := _obstacle(whole, group[0], fields, first):
                left_out.setdefault(reason, []).extend(group)
    else:
        reason = "which are not observed" if is_ensemble else "which only an ensemble could correct"
        left_out[reason] = list(others)

    def kept() -> list[str]:
        gone = {name for names in left_out.values() for name in names}
        return [name for name in fields if name not in gone]

    is_whole_output = len(fields) > _FEW_FIELDS
    if is_whole_output:
        left_out["which are counts, classes or directions"] = [
            name for name in kept() if name in others and not _is_continuous(name, others[name])
        ]
    state = only(whole, kept(), fields)
    if len(paths) > 1:
        try:
            members = open_model(paths, variable=kept(), **options)
        except InputError:
            lacking = _not_in_all(paths, {n: others[n] for n in kept() if n in others}, options)
            left_out["which the members' files do not share"] = lacking
            members = open_model(paths, variable=kept(), **options)
        state = _with_companions(members, only(whole, kept(), fields))
    if is_whole_output and is_ensemble:
        left_out["which are the same in every member"] = _without_spread(
            state, [name for name in kept() if name in others]
        )
        state = only(state, kept(), [name for name in fields if name in state])
    notes = [("Left out", f"{listing(names)}, {why}") for why, names in left_out.items() if names]
    return grib_choice.tidied(state, kept()), [*unread(whole), *notes]


def open_covariate(name: str, path: Path) -> xr.DataArray:
    """A file's only field, or that of the covariate's name."""
    state = open_model([path])
    fields = gridded_fields(state)
    found = (
        list(fields) if len(fields) == 1 else [name] if name in fields else names_of(fields, name)
    )
    if len(found) != 1:
        raise InputError(
            f"{path} has no field {name!r}; it has {listing(fields, 30)}. Call the covariate "
            "by one of those names."
        )
    field = fields[found[0]]
    return field if field.nbytes > KEPT_BYTES / 8 else field.compute()


def _observed(
    state: xr.Dataset, fields: dict[str, xr.DataArray], quantities: Collection[str]
) -> list[str]:
    """The fields that some quantities name, with the other component of a wind that needs it."""
    if len(fields) == 1 == len({name.removesuffix(COLUMN) for name in quantities}):
        for quantity in set(quantities) - set(fields):
            grib_choice.refuse_unclear(state, quantity, "field")
        return list(fields)
    winds, found, unknown = find_winds(fields), [], []
    for quantity in quantities:
        if quantity not in fields:
            grib_choice.refuse_unclear(state, quantity, "field")
        names = [quantity] if quantity in fields else names_of(fields, quantity)
        if not names and quantity.lower() in _WIND_QUANTITIES:
            names = ["u"] if quantity == "los_wind" and "u" in winds else list(winds)
        names += [other for name in names if name in winds and (other := winds[name][1])]
        layout = Layout(only(state, names, fields)) if names else None
        if layout and (field := field_named(layout, quantity)):
            found += [field.name, *([field.partner] if _needs_partner(field) else [])]
        elif layout and quantity == "los_wind":
            found += [name for pair in winds_aloft(layout) for name in pair] or names
        else:
            unknown.append(quantity)
    if unknown:
        raise InputError(
            f"The background has no field for {listing(map(repr, unknown))}; it has "
            f"{listing(fields, 30)}. Choose a --variable, and name its --field if that is called "
            f"otherwise.{' geoassim inspect lists them all.' * (len(fields) > 30)}"
        )
    return [name for name in fields if name in found]


def _needs_partner(field: Field) -> bool:
    return field.partner is not None and field.x_axis is not None


def _obstacle(state: xr.Dataset, name: str, fields: Collection[str], observed: Field) -> str:
    """Why an ensemble cannot update a field along with an observed one, if it cannot."""
    member = axes.find_member(observed.template)
    own_member = axes.find_member(state[name])
    if own_member != member and (own_member is not None or grib_choice.is_grib(state)):
        return "which do not have the same members"
    try:
        times = Layout(only(state, [name], fields)).fields[name].times
    except InputError:
        return "whose dimensions are not all recognised"
    if times is not None and observed.times is not None:
        return "" if np.array_equal(times, observed.times) else "which are at other times"
    return ""


def _is_continuous(name: str, field: xr.DataArray) -> bool:
    units = axes.text_attribute(field, "units").lower()
    is_class = "flag_meanings" in field.attrs or re.search("code table|categor|index", units)
    return field.dtype.kind == "f" and not is_class and not is_named_as_direction(name)


def _not_in_all(
    paths: Sequence[Path], fields: dict[str, xr.DataArray], options: dict[str, Any]
) -> list[str]:
    """A control run often has more fields, or more levels, than the other members."""
    states = [open_model([path], **options).variables for path in paths[1:]]

    def form(field: Any) -> tuple[Any, ...]:
        return field.shape, field.attrs.get("units")

    return [
        n for n, f in fields.items() if any(n not in s or form(s[n]) != form(f) for s in states)
    ]


def _with_companions(members: xr.Dataset, first: xr.Dataset) -> xr.Dataset:
    """With the first file's variables that are no fields, such as bounds."""
    member = axes.find_member(members)
    more = first.data_vars.variables.items()
    return members.assign({n: v for n, v in more if n not in members and member not in v.dims})


def _without_spread(state: xr.Dataset, names: list[str]) -> list[str]:
    """Most fields that vary show it in the first two members, and the others are then not read."""
    member = axes.find_member(state)
    for members in (slice(1, 2), slice(2, None)):
        varies = []
        for field in (state.variables[name] for name in names):
            if member in field.dims:
                values = np.moveaxis(field.data, field.get_axis_num(member), 0)
                varies.append((abs(values[members] - values[0]) > 0).any())
            else:
                varies.append(False)
        import dask

        names = [n for n, does in zip(names, dask.compute(*varies), strict=True) if not does]
    return names
