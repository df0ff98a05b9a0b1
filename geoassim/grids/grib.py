"""A GRIB file as one Dataset, in which each field keeps its own levels, times and members.

A Dataset labels every field with every scalar coordinate. So a single level or time is a scalar
only if all fields share it, and is otherwise a dimension of length 1.
"""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from cfgrib.dataset import COORD_ATTRS, GLOBAL_ATTRIBUTES_KEYS, SPECTRA_KEYS
from xarray.core.indexing import LazilyIndexedArray

from geoassim.errors import InputError, listing
from geoassim.grids.grib_messages import FIELD_KEYS, Geography, Header, Values, contents_of
from geoassim.grids.winds import is_named_as_wind
from geoassim.limits import within_limit

_AXES = ("number", "time", "step", "level", *SPECTRA_KEYS)
# These tell fields apart only where two messages would otherwise take the same place.
_TIE_BREAKERS = ("bottomLevel", "span", "dataType")
# A plain name such as t means the first of these that the file has.
_MAIN_LEVELS = ("isobaricInhPa", "isobaricInPa", "hybrid", "generalVerticalLayer")
_OF_MODEL = {"long_name": "model level", "positive": "down"}
_LEVEL_ATTRS = COORD_ATTRS | {
    "heightAboveSea": {"units": "m", "positive": "up", "standard_name": "altitude"},
    "depthBelowSea": {"units": "m", "positive": "down", "standard_name": "depth"},
    "theta": {"units": "K", "positive": "up", "long_name": "potential temperature"},
    "generalVertical": _OF_MODEL,
    "generalVerticalLayer": _OF_MODEL,
}
_SCREEN_HEIGHT_M = 10
_PLAIN_KEYS = ("typeOfLevel", "stepType", "dataType", "centre", "span", "constituentTypeName")
Coords = dict[str, xr.Variable]


class _Field(NamedTuple):
    headers: list[Header]
    traits: Header  # what tells it from other fields of its parameter

    @property
    def attrs(self) -> Header:
        return self.headers[0]["attrs"]

    @property
    def parameter(self) -> str:
        if self.headers[0]["codes"]:
            return "unknown"
        names = (self.attrs.get(f"GRIB_{key}") for key in ("cfVarName", "shortName"))
        known = (name for name in names if name not in (None, "unknown", "undef", "~"))
        return next(known, f"paramId_{self.headers[0]['paramId']}")

    @property
    def rank(self) -> int:
        return (*_MAIN_LEVELS, self.traits["typeOfLevel"]).index(self.traits["typeOfLevel"])

    def labels(self, axis: str) -> tuple[Any, ...]:
        """Ascending, but for pressures. Empty if the messages have no such key."""
        falls = axis == "level" and self.traits["typeOfLevel"] in _MAIN_LEVELS[:2]
        return tuple(sorted({h[axis] for h in self.headers} - {None}, reverse=falls))


def open_grib(path: Path, chunks: Any) -> xr.Dataset:
    """All of a file's fields, lazily. `attrs["GRIB_left_out"]` names what could not be read."""
    state = path.stat()
    version = str(path.resolve()), state.st_ino, state.st_mtime_ns, state.st_size
    whole = _whole(*version).copy()
    if isinstance(chunks, dict):
        chunks = {dim: size for dim, size in chunks.items() if dim in whole.dims}
    fields = xr.Dataset(dict(whole.data_vars.variables)).chunk(chunks or {}, token=str(version))
    whole.update(dict(fields.variables))
    whole.encoding["source"] = str(path)
    return whole


@lru_cache(maxsize=2)  # one command opens its first file several times
def _whole(path: str, *version: int) -> xr.Dataset:
    headers, grids, left_out, damaged = contents_of(path)
    fields = _named(sorted(_fields_of(headers), key=lambda field: field.rank))
    if not fields:
        raise InputError(f"{path} has no field on a grid: {listing(dict.fromkeys(left_out))}.")
    coords: Coords = {}
    makers = _member_axes, _time_axes, _level_axes, *map(_plain_axes, SPECTRA_KEYS)
    own_dims = [make(list(fields.values()), coords) for make in makers]
    grid_names = [_added(_with_sizes(grid), coords) for grid in grids]
    variables = {}
    for (name, field), *parts in zip(fields.items(), *own_dims, strict=True):
        dims = {axis: dim for part in parts for axis, dim in part.items()}
        grid, names = grids[field.traits["grid"]], grid_names[field.traits["grid"]]
        places, repeats = _places(field, list(dims), path)
        left_out += [f"{repeats:,} of the messages of {name} (repeats)"] * bool(repeats)
        attrs = {k: v for k, v in field.attrs.items() if k[5:] not in GLOBAL_ATTRIBUTES_KEYS}
        attrs |= {"grid_mapping": names["crs"]} if "crs" in names else {}
        attrs |= {"GRIB_level": levels[0]} if len(levels := field.labels("level")) == 1 else {}
        values = LazilyIndexedArray(Values(path, places, tuple(grid.sizes.values())))
        variables[name] = xr.Variable((*dims.values(), *map(names.get, grid.sizes)), values, attrs)
    first = next(iter(fields.values())).attrs
    attrs = {k: v for k, v in first.items() if k[5:] in GLOBAL_ATTRIBUTES_KEYS}
    attrs |= {"Conventions": "CF-1.7", "institution": attrs.get("GRIB_centreDescription", "")}
    if left_out or damaged:
        attrs["GRIB_left_out"] = "; ".join(dict.fromkeys([*damaged, *left_out]))
    labelled = {name: coord for name, coord in coords.items() if "is_bare" not in coord.attrs}
    dataset = xr.Dataset(variables, labelled, attrs)
    dataset.encoding["grib"] = {
        "parameters": {name: field.parameter for name, field in fields.items()},
        "damaged": damaged,
    }
    return dataset


def _grouped(items: Sequence[Any], key: Callable[[Any], Hashable]) -> dict[Any, list[Any]]:
    groups: dict[Any, list[Any]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def _fields_of(headers: list[Header]) -> Iterator[_Field]:
    def traits(header: Header) -> Header:
        own = {key: header[key] for key in (*FIELD_KEYS, "grid", "paramId", "codes")}
        # The control is a member like the perturbed ones.
        return own | {"dataType": "ensemble"} if own["dataType"] in ("cf", "pf") else own

    for group in _grouped(headers, lambda header: tuple(traits(header).values())).values():
        if any(header["number"] is not None for header in group):
            group = [header | {"number": header["number"] or 0} for header in group]
        yield from _untied(_Field(group, traits(group[0])))


def _untied(field: _Field) -> Iterator[_Field]:
    places = _grouped(field.headers, lambda header: tuple(header[axis] for axis in _AXES))
    for key in _TIE_BREAKERS:
        if any(len({header[key] for header in tied}) > 1 for tied in places.values()):
            for value, headers in _grouped(field.headers, lambda h, key=key: h[key]).items():  # type: ignore[misc]
                yield from _untied(_Field(headers, field.traits | {key: value}))
            return
    yield field


def _named(fields: list[_Field]) -> dict[str, _Field]:
    """By their parameter, and by what sets them apart from the field with the plain name."""
    named: dict[str, _Field] = {}
    for parameter, alike in _grouped(fields, lambda field: field.parameter).items():
        by_level = _grouped(alike, lambda field: field.traits["typeOfLevel"])
        has_main = len(by_level) == 1 or alike[0].rank < len(_MAIN_LEVELS)
        for level, group in by_level.items():
            for field in group:
                words = [] if has_main and group[0] is alike[0] else [str(level)]
                words += [
                    _word(key, value)
                    for key, value in field.traits.items()
                    if value != group[0].traits.get(key)
                ]
                name = _qualified(parameter, words)
                while name in named:
                    name += "_other"
                named[name] = field
    return named


def _word(key: str, value: Any) -> str:
    if value is None:
        return "from_start" if key == "span" else f"no_{key}"
    if key == "codes":
        return "code_" + "_".join(map(str, value))
    text = f"{value + (key == 'grid'):g}" if isinstance(value, int | float) else str(value)
    prefix = "" if key in _PLAIN_KEYS else key.removeprefix("scaledValueOf")
    return re.sub(r"\W+", "_", prefix + text).strip("_")


def _qualified(parameter: str, words: list[str]) -> str:
    if words and parameter[0] in "uv" and is_named_as_wind(parameter):
        # In this form the components of each type of level are known as a pair.
        parameter = f"{parameter[0]}_wind{parameter[1:]}"
    return "_".join([parameter, *words])


def _places(field: _Field, axes: list[str], path: str) -> tuple[np.ndarray, int]:
    """Where each message is in the file, and how many found their place taken."""
    index = [{label: n for n, label in enumerate(field.labels(axis))} for axis in axes]
    shape = [len(labels) for labels in index]
    within_limit(np.prod(shape, dtype=float), "values along one dimension", path)
    places, taken = np.full(shape, None), Counter[tuple[int, ...]]()
    for header in reversed(field.headers):
        at = tuple(labels[header[axis]] for axis, labels in zip(axes, index, strict=True))
        places[at] = header["place"]
        taken[at] += 1
    return places, taken.total() - len(taken)


def _with_sizes(grid: Geography) -> Coords:
    """A grid's coordinates, with stand-ins that hold the names of its bare dimensions."""
    bare = {d: xr.Variable(d, np.zeros(n, bool), {"is_bare": 1}) for d, n in grid.sizes.items()}
    return bare | grid.coords


def _added(new: Coords, coords: Coords) -> dict[str, str]:
    """Add coordinates that belong together, numbered if need be. Returns their names."""
    number = 1
    while True:
        names = {name: name if number == 1 else f"{name}_{number}" for name in new}
        if not coords.keys() & names.values():
            break
        number += 1
    for name, one in new.items():
        dims = [names[str(dim)] for dim in one.dims]
        coords[names[name]] = xr.Variable(dims, one.data, one.attrs)
    return names


def _axes(
    keys: list[Any], coords: Coords, make: Callable[[Any, bool], tuple[dict[str, str], Coords]]
) -> list[dict[str, str]]:
    """Each field's dimension for some axes. Fields with equal keys share them.

    `make` is told whether all fields have its key, and gives the dimensions and the coordinates.
    """
    made = {}
    # The plain names go to the axes that most fields have.
    for key, count in sorted(Counter(keys).items(), key=lambda item: -item[1]):
        dims, own = make(key, count == len(keys))
        names = _added(own, coords)
        made[key] = {axis: names[dim] for axis, dim in dims.items()}
    return [made[key] for key in keys]


def _one_axis(
    axis: str, name: str, labels: Sequence[Any], attrs: Header, is_shared: bool
) -> tuple[dict[str, str], Coords]:
    if len(labels) > 1:
        return {axis: name}, {name: xr.Variable(name, np.array(labels), attrs)}
    return {}, {name: xr.Variable((), labels[0], attrs)} if labels and is_shared else {}


def _plain_axes(axis: str) -> Callable[[list[_Field], Coords], list[dict[str, str]]]:
    def make(labels: tuple[int, ...], is_shared: bool) -> tuple[dict[str, str], Coords]:
        return _one_axis(axis, axis, labels, COORD_ATTRS.get(axis, {}), is_shared)

    return lambda fields, coords: _axes([field.labels(axis) for field in fields], coords, make)


_member_axes = _plain_axes("number")


def _level_axes(fields: list[_Field], coords: Coords) -> list[dict[str, str]]:
    def make(key: tuple[Any, ...], is_shared: bool) -> tuple[dict[str, str], Coords]:
        kind, labels, needs_axis = key
        attrs = {"long_name": kind, "units": "1"} | _LEVEL_ATTRS.get(kind, {})
        stated = fields[keys.index(key)].attrs
        if kind.startswith("depthBelowLand") and stated["GRIB_edition"] == 1:
            attrs["units"] = "cm"
        if kind == "hybrid" and stated["GRIB_centre"] == "kwbc" and "GRIB_pv" not in stated:
            attrs["positive"] = "up"  # NCEP counts from the ground
        if len(labels) > 1 or (needs_axis and not is_shared):
            attrs |= {} if "positive" in attrs else {"axis": "Z"}
            return {"level": kind}, {kind: xr.Variable(kind, np.array(labels), attrs)}
        return _one_axis("level", kind, labels, attrs, is_shared)

    keys = [(str(f.traits["typeOfLevel"]), f.labels("level")) for f in fields]
    is_mixed = len(set(keys)) > 1
    keys = [(*key, is_mixed and _needs_level(f)) for key, f in zip(keys, fields, strict=True)]  # type: ignore[misc]
    return _axes(keys, coords, make)


def _needs_level(field: _Field) -> bool:
    """Whether observations of a field could be at another level, as those of 2t cannot."""
    kind, labels = field.traits["typeOfLevel"], field.labels("level")
    if len(labels) != 1:
        return bool(labels)
    if kind == "heightAboveGround":
        is_in_name = field.attrs["long_name"].startswith(f"{labels[0]:g} metre")
        return labels[0] > _SCREEN_HEIGHT_M and not is_in_name
    # The IFS keeps the surface's pressure and geopotential on model level 1.
    is_surface = kind == "hybrid" and field.parameter in ("lnsp", "z") and labels[0] == 1
    return kind in _LEVEL_ATTRS and not kind.endswith("LandLayer") and not is_surface


def _time_axes(fields: list[_Field], coords: Coords) -> list[dict[str, str]]:
    keys = [(field.labels("time"), field.labels("step")) for field in fields]
    valid = {time + step for times, steps in set(keys) for time in times for step in steps}
    starts = {times for times, _ in keys}
    has_one_start = len(starts) == 1 == len(keys[0][0])

    def make(key: Any, is_shared: bool) -> tuple[dict[str, str], Coords]:
        labels = dict(zip(("time", "step"), key, strict=True))
        dims = [axis for axis, values in labels.items() if len(values) > 1]
        if not labels["time"] or (len(valid) == 1 and not is_shared):
            return {}, {}
        dims = dims or ([] if is_shared else ["step" if has_one_start else "time"])
        own = {
            axis: xr.Variable(axis, list(values)) if axis in dims else xr.Variable((), values[0])
            for axis, values in labels.items()
        }
        own["valid_time"] = own["time"] + own["step"]
        if not is_shared:
            sizes = own["valid_time"].sizes
            own = {name: one if one.dims else one.set_dims(sizes) for name, one in own.items()}
            own = {name: one for name, one in own.items() if name != "time" or not has_one_start}
        return {dim: dim for dim in dims}, {name: _dated(name, one) for name, one in own.items()}

    if len(set(keys)) > 1 and has_one_start:
        coords["time"] = _dated("time", xr.Variable((), keys[0][0][0]))
    if len(set(keys)) > 1 == len(valid):
        coords["valid_time"] = _dated("valid_time", xr.Variable((), min(valid)))
    return _axes(keys, coords, make)


def _dated(name: str, seconds: xr.Variable) -> xr.Variable:
    kind = "m8" if name == "step" else "M8"
    values = seconds.values.astype(f"{kind}[s]")
    fits = np.abs(seconds.values).max() < 2**63 / 1e9
    attrs = {key: COORD_ATTRS[name][key] for key in ("standard_name", "long_name")}
    return xr.Variable(seconds.dims, values.astype(f"{kind}[ns]") if fits else values, attrs)
