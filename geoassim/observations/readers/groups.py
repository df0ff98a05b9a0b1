"""One dataset from a netCDF or HDF5 file whose positions and values lie in several groups."""

import re
import warnings
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from geoassim.errors import InputError, listing, option
from geoassim.grids import axes
from geoassim.grids.formats import groups_of, open_dataset
from geoassim.notes import Notes
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.offsets import is_of_time
from geoassim.observations.readers.request import Request

_OF_POSITIONS = r"geoloc|geomet|navigat|location|coordinate|position"
_UNNAMED = r"phony_dim_\d+"


class Gathered(NamedTuple):
    """`guests` are the variables of other groups that are no values unless they are asked for."""

    dataset: xr.Dataset
    group: str
    guests: set[Hashable]
    notes: Notes


def position(dataset: xr.Dataset, role: str, columns: Mapping[str, str]) -> Hashable | None:
    if role in columns:
        return columns[role] if columns[role] in dataset.variables else None
    kind = {"lat": "latitude", "lon": "longitude"}[role]
    names = [
        n for n in dataset.variables if not re.search("bound|bnds|corner", str(n), re.IGNORECASE)
    ]
    ranks = {
        n: axes.horizontal_rank(n, dataset[n], kind) + (str(n).lower() in (role, kind))
        for n in names
    }
    best = [str(name) for name, rank in ranks.items() if rank == max(ranks.values()) > 0]
    best = best or [str(names[at]) for at in headers.candidates(list(map(str, names)), role)]
    return best[headers.only(best, list(range(len(best))), role)] if best else None


def is_called(name: Hashable, field: xr.Variable, wanted: str) -> bool:
    return wanted.lower() in (str(name).lower(), axes.text_attribute(field, "standard_name"))


def gathered(path: Path, request: Request) -> Gathered:
    """The group that has the positions, with what other groups have along its dimensions.

    A variable may be named with the end of its path, as "HS/SLV/precipRate".
    """
    columns = request.columns
    wanted = columns.get("value", request.variable)
    asked = [wanted or "", *columns.values(), *(one.column for one in request.where)]
    groups, problems = _opened(path, [name for name in asked if "/" in name])
    if problems and not any(map(_has_position, groups.values())):
        raise next(iter(problems.values()))
    places = _places(groups, columns, path)
    holders = [
        group
        for group, dataset in groups.items()
        if wanted and any(is_called(n, v, wanted) for n, v in dataset.variables.items())
    ]
    own = [group for group in holders if group in places]
    home = own[0] if own else _home_of(holders, wanted, places, groups, columns, path)
    relatives = [g for g in groups if g not in places and home in _nearest(g, places)]
    relatives.sort(key=lambda group: (group not in holders, -_shared(group, home)))
    dataset, notes = groups[home], Notes()
    place = dataset.variables[places[home]]
    has_values = not re.search(_OF_POSITIONS, home.rpartition("/")[2].lower()) and any(
        _is_value(dataset, name, place) for name in dataset.variables
    )
    if problems and not (holders or has_values):
        raise next(iter(problems.values()))
    notes += [("  not read", f"{listing(problems)}, which cannot be opened")] * bool(problems)
    more: dict[Hashable, xr.Variable] = {}
    valued = []
    for group in relatives:
        for name, field in _aligned(groups[group], dataset, place).items():
            if name not in dataset.variables and name not in more:
                more[name] = field
                valued += [group] * (bool(place.dims) and set(place.dims) <= set(field.dims))
    if (valued := list(dict.fromkeys(valued))) and not own:
        if has_values and not holders:
            notes.append(("  not read", f"the groups {listing(valued)}"))
        else:
            notes.append(("  values", f"from {listing(holders or valued)}"))
    if others := [group for group in (own if holders else places) if group != home]:
        example = option("variable", f"{others[0].strip('/')}/{wanted or 'NAME'}")
        notes.append(("  not read", f"{listing(others)}, with other positions; see {example}"))
    if has_values and (own or not holders):
        more = _needed(more, dataset, asked)
    whole = dataset.assign(more) if more else dataset
    # Beside its positions, a group of geolocation has only angles and the like.
    is_of_angles = not has_values and bool(valued)
    guests = set(dataset.variables) if is_of_angles else set(more)
    return Gathered(whole, home, guests, notes)


def _needed(
    more: dict[Hashable, xr.Variable], home: xr.Dataset, asked: list[str]
) -> dict[Hashable, xr.Variable]:
    """What a group that has its own values takes from others: flags, errors and a time."""
    names = [str(name) for name in more]
    needed = {*asked, *(names[at] for at in headers.error_columns(names, asked[0]))}
    lacks_time = not any(axes.holds_dates(home[name]) or name == "time" for name in home.variables)
    return {
        name: field
        for name, field in more.items()
        if name in needed or "flag_meanings" in field.attrs or (lacks_time and is_of_time(name))
    }


def _has_position(dataset: xr.Dataset) -> bool:
    return any(axes.horizontal_rank(name, dataset[name], "latitude") for name in dataset.variables)


def _opened(path: Path, paths: list[str]) -> tuple[dict[str, xr.Dataset], dict[str, InputError]]:
    """The groups that have variables, and those that cannot be read.

    The variables that `paths` name are called so.
    """
    groups, problems = {}, {}
    for group in sorted(groups_of(path), key=lambda name: name != "/observations"):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Duplicate dimension names")
                dataset = open_dataset(path, group=group)
        except InputError as problem:
            problems[group] = problem
            continue
        # Square matrices, such as covariances, are no observations.
        dataset = dataset.drop_vars(
            [name for name, field in dataset.variables.items() if len(set(field.dims)) < field.ndim]
        )
        names = {
            name: given
            for given in paths
            for name in dataset.variables
            if f"/{group}/{name}".replace("//", "/").endswith("/" + given.lstrip("/"))
        }
        if dataset.variables or group == "/":
            groups[group] = _in_cf_terms(dataset.rename_vars(names))
    return groups, problems


def _in_cf_terms(dataset: xr.Dataset) -> xr.Dataset:
    """HDF-EOS has attributes of its own for units, packing and what is missing."""
    for name, field in list(dataset.data_vars.items()):
        attrs, values = field.attrs, field.variable
        if "Units" not in attrs or field.dtype.kind not in "iuf":
            continue
        with suppress(TypeError, ValueError):
            if "MissingValue" in attrs:
                values = values.where(values != field.dtype.type(attrs["MissingValue"]))
            scale, offset = float(attrs.get("ScaleFactor", 1)), float(attrs.get("Offset", 0))
            if (scale, offset) != (1, 0) and "scale_factor" not in field.encoding:
                values = values * scale + offset
        units = "" if attrs["Units"] == "NoUnits" else attrs["Units"]
        dataset[name] = (values.dims, values.data, {"units": units} | attrs, field.encoding)
    return dataset


def _places(
    groups: dict[str, xr.Dataset], columns: Mapping[str, str], path: Path
) -> dict[str, Hashable]:
    """The groups that have positions, each with the name of its latitude."""
    places: dict[str, Hashable] = {}
    for group, dataset in groups.items():
        try:
            lat, lon = (position(dataset, role, columns) for role in ("lat", "lon"))
        except InputError:
            if not places:
                raise
            continue
        # A satellite's own track does not place its pixels.
        is_track = bool(places) and re.match(r"sat|sc_?lat|spacecraft|sub", str(lat).lower())
        if lat and lon and not is_track:
            places[group] = lat
    if not places:
        names = [name for dataset in groups.values() for name in dataset.variables]
        raise InputError(
            f"Found no latitude and longitude in {path}, which has {listing(names, 30)}. "
            f"Name them with {option('columns', {'lat': 'NAME', 'lon': 'NAME'})}."
        )
    return places


def _shared(group: str, other: str) -> int:
    """How many levels two groups' paths have in common."""
    pairs = zip(group.strip("/").split("/"), other.strip("/").split("/"), strict=False)
    return [*(a == b for a, b in pairs), False].index(False)


def _nearest(group: str, places: Iterable[str]) -> list[str]:
    """Of groups that are equally near, one that holds the group goes before its siblings."""
    rank = {p: (_shared(group, p), f"{group}/".startswith(p.rstrip("/") + "/")) for p in places}
    return [place for place in rank if rank[place] == max(rank.values())]


def _home_of(
    holders: list[str],
    wanted: str | None,
    places: dict[str, Hashable],
    groups: dict[str, xr.Dataset],
    columns: Mapping[str, str],
    path: Path,
) -> str:
    """The group with the positions of a variable whose own groups have none."""
    if not holders:
        return next(iter(places))
    if len(holders) > 1:
        whole = f"{holders[0]}/{wanted}".lstrip("/")
        raise InputError(
            f"{path} has {wanted} in each of {listing(holders)}. Choose one, as with "
            f"{option('variable', whole)}."
        )
    holder = groups[holders[0]]
    name = next(n for n, v in holder.variables.items() if is_called(n, v, wanted or ""))
    fitting = []
    for home in _nearest(holders[0], places):
        place = groups[home].variables[places[home]]
        field = _aligned(holder, groups[home], place).get(name)
        fitting += [home] * (field is not None and set(place.dims) <= set(field.dims))
    if len(fitting) == 1:
        return fitting[0]
    start = f"{wanted} in {path}, of the shape {holder[name].shape}, fits the positions of"
    if not fitting:
        raise InputError(f"{start} none of {listing(_nearest(holders[0], places))}.")
    chosen = {
        role: f"{fitting[0]}/{position(groups[fitting[0]], role, columns)}".lstrip("/")
        for role in ("lat", "lon")
    }
    raise InputError(
        f"{start} each of {listing(fitting)}. Name its own, as with {option('columns', chosen)}."
    )


def _is_value(dataset: xr.Dataset, name: Hashable, place: xr.Variable) -> bool:
    field = dataset[name]
    is_position = any(axes.horizontal_rank(name, field, k) for k in ("latitude", "longitude"))
    is_numeric = field.dtype.kind in "iuf" and name not in dataset.dims and not is_position
    return is_numeric and bool(field.dims) and set(place.dims) <= set(field.dims)


def _aligned(
    dataset: xr.Dataset, home: xr.Dataset, place: xr.Variable
) -> dict[Hashable, xr.Variable]:
    """A group's variables along the dimensions of `home`. Those that it lacks stay their own."""
    aligned = {}
    for name, field in dataset.variables.items():
        # Two groups may give one name to dimensions of different lengths.
        dims = [
            _counterpart(field, at, home, place)
            or f"{'unnamed' if _is_unnamed(dim) else dim} ({field.shape[at]})"
            for at, dim in enumerate(field.dims)
        ]
        if len(set(dims)) == len(dims):
            aligned[name] = xr.Variable(dims, field.data, field.attrs, field.encoding)
    return aligned


def _is_unnamed(dim: Hashable) -> bool:
    return re.fullmatch(_UNNAMED, str(dim)) is not None


def _counterpart(
    field: xr.Variable, at: int, home: xr.Dataset, place: xr.Variable
) -> Hashable | None:
    """The dimension of `home` that one of a field's is. Where they have no names, lengths tell."""
    dim, size = field.dims[at], field.shape[at]
    if home.sizes.get(dim) == size:
        return dim
    alike = [d for d, n in home.sizes.items() if n == size and (_is_unnamed(d) or _is_unnamed(dim))]
    if field.shape[: place.ndim] == place.shape:
        if at < place.ndim:
            return place.dims[at] if place.dims[at] in alike else None
        alike = [d for d in alike if d not in place.dims]
    return alike[0] if len(alike) == 1 else None
