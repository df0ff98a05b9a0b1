"""A table beside a list of stations: where it names them, and the positions that it so gets."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from geoassim.errors import InputError, listing, option
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import Cells, coded
from geoassim.observations.readers.conditions import Condition, rows_where, why_none
from geoassim.observations.readers.request import NoValuesError
from geoassim.observations.readers.sites import StationList

_MOST_TRIED = 1000


def with_stations(
    cells: Cells, sites: StationList, columns: Mapping[str, str]
) -> tuple[Cells, str]:
    """The cells with a column of the list's stations, and its header.

    A table may also name them in its own header, or only in its file's name.
    """
    if "station" in columns:
        return cells, columns["station"]
    labels = headers.candidates(cells.header, "station")
    counts = [sites.best_match(cells.texts(at))[0] for at in labels]
    if any(counts):
        usual = headers.find_roles(cells.header, {}, [], among=["station"])["station"]
        is_usual = 2 * counts[labels.index(usual)] >= max(counts)
        return cells, cells.header[usual if is_usual else labels[np.argmax(counts)]]
    if stations := sites.named_in(cells.header):
        return _stacked(cells, stations, sites), "station"
    for at, name in enumerate(cells.header):
        texts = [] if cells.numbers(at) is not None else cells.texts(at)[:_MOST_TRIED]
        if texts and sites.best_match(texts)[0] > len(texts) / 2:
            return cells, name
    if labels:
        return cells, cells.header[labels[0]]
    if (only := sites.only_station(cells.path)) is None:
        raise InputError(
            f"No column of {cells.path} holds the stations of {sites.path}. Name it with "
            f"{option('columns', {'station': 'NAME'})}; there are {listing(cells.header, 30)}."
        )
    cells.notes.append(("Assumed", f"{cells.path} is of the station {only}"))
    return cells.joined({"station": coded([only])[np.zeros(len(cells), int)]}), "station"


def _stacked(cells: Cells, stations: list[int], sites: StationList) -> Cells:
    """A table with a column for each station as one with a row for each station and time."""
    names, units = [cells.header[at] for at in stations], [cells.units[at] for at in stations]
    if sites.best_match(names)[0] < len(names):
        names, in_header = map(list, zip(*map(headers.name_and_units, names), strict=True))
        units = [own or other for own, other in zip(units, in_header, strict=True)]
    each = np.arange(len(names)).repeat(len(cells))
    more = {"station": coded(names)[each], "value": cells.end_to_end(stations)}
    if any(units) and not headers.candidates(cells.header, "units"):
        more["units"] = coded(units)[each]
    rest = cells.joined({}, without=tuple(stations))
    layout = "Layout", f"a column for each of {len(names):,} listed stations"
    rest = replace(rest, notes=[*rest.notes, layout])
    return rest.take(np.tile(np.arange(len(cells)), len(stations))).joined(more)


def with_rows_in_list(
    cells: Cells, station: int, sites: StationList, where: tuple[Condition, ...]
) -> tuple[Cells, np.ndarray]:
    """The rows whose stations meet the list's conditions, and where each is in it, or -1."""
    if not (among := rows_where(sites.cells, where)).any():
        raise InputError(why_none(sites.cells, where))
    which, names = cells.distinct(station)
    found = sites.rows_of(names, among)
    if where and (found < 0).all():
        raise NoValuesError(f"{cells.path} has no station with {listing(where)}.")
    if where:
        cells.notes.append(("Chosen", f"the stations with {listing(where)}"))
        return cells.take(found[which] >= 0), found[which][found[which] >= 0]
    if absent := [name for name, row in zip(names, found, strict=True) if row < 0]:
        cells.notes.append(("Not listed", listing(absent)))
    return cells, found[which]
