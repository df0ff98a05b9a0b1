"""Lists of stations, and the positions that a table gets from them."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, listing, option, warn
from geoassim.files import PathLike, existing
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers import places
from geoassim.observations.readers.cells import Cells, coded
from geoassim.observations.readers.formats import kind_of, text_of
from geoassim.observations.readers.loading import load
from geoassim.observations.readers.measures import Measures
from geoassim.observations.readers.products.base import Product
from geoassim.observations.readers.request import (
    Condition,
    NoValuesError,
    Request,
    rows_where,
    why_none,
)
from geoassim.observations.table import check_not_swapped

ROLES = ("lat", "lon", "station")
_IGRA_LINE = re.compile(r"([A-Z]{2}[A-Z0-9-]{9}) +(-?\d+\.\d{4}) +(-?\d+\.\d{4}) ")
_SAME_PLACE = 0.002  # degrees, which lists differ by through rounding

_MOST_TRIED = 1000


def _without_zeros(name: str) -> str:
    """An IGRA name ends in the WMO number, and a spreadsheet drops a number's leading zeros."""
    return re.sub(r"^[A-Z]{2}M000(?=\d{5}$)", "", name).lstrip("0")


def _without_prefix(name: str) -> str:
    """Such as the country in CZ/SPO.1."""
    return _without_zeros(re.sub(r"^[^/:]*[/:]", "", name)).casefold()


_SPELLINGS: tuple[Callable[[str], str], ...] = (str, _without_zeros, _without_prefix)


def is_igra_list(path: Path) -> bool:
    with path.open("rb") as file:
        return _IGRA_LINE.match(file.readline(200).decode("latin-1")) is not None


def _igra_cells(path: Path) -> Cells:
    lines = [line for line in text_of(path).splitlines() if line.strip()]
    if wrong := [number for number, line in enumerate(lines, 1) if not _IGRA_LINE.match(line)]:
        raise InputError(f"{path}, line {wrong[0]} is not a line of the IGRA station list.")
    # Ships and ice floes are listed at -98.8888, -998.8888.
    rows = [match.groups() for match in map(_IGRA_LINE.match, lines) if match]
    return Cells.of_frame(pd.DataFrame(rows, columns=["station", "lat", "lon"]), path)


class StationList:
    """A table of positions. Of `columns`, it takes those that it has."""

    def __init__(self, path: Path, columns: Mapping[str, str]) -> None:
        given = {role: name for role, name in columns.items() if role in ROLES}
        if kind_of(path) == "text" and is_igra_list(path):
            cells = _igra_cells(path)
        else:
            try:
                cells, product = load(path, Request(columns=given))
            except InputError as problem:
                raise InputError(
                    f"{problem} A list of stations has their names, latitudes and longitudes."
                ) from None
            cells = places.with_position_columns(cells)
            given = product.columns_in(cells.header) | given
        self.path, self.cells = path, cells
        own = {
            r: n for r, n in given.items() if r in ROLES and headers.column_called(cells.header, n)
        }
        self.roles = headers.find_roles(cells.header, own, [], among=ROLES)
        self.is_station_named = "station" in own and "station" in columns
        if not {"lat", "lon"} <= set(self.roles):
            raise InputError(
                f"{path} needs a latitude and a longitude; it has {listing(cells.header, 30)}. "
                f"Name them, as with {option('columns', places.suggested_positions(cells))}."
            )
        self.lat, self.lon = (places.read_position(cells, self.roles[r], r) for r in ("lat", "lon"))
        # Any column may hold the ids that the observations go by, the likeliest first.
        likeliest = [self.roles["station"]] if "station" in self.roles else []
        others = [at for at in range(len(cells.header)) if at not in self.roles.values()]
        count = places.numbered(self.lat, self.lon).max() + 1
        others = [at for at in others if len(cells.texts(at)) >= count / 2]
        self.labels = likeliest + others * (not self.is_station_named)
        self._known: dict[tuple[int, int], set[str]] = {}

    def has(self, name: str) -> bool:
        return bool(name and headers.column_called(self.cells.header, name))

    def numbers(self, name: str) -> tuple[np.ndarray, str]:
        """A column's values, and its units."""
        measures = Measures(self.cells, self.roles, Request(), Product(name=""), [])
        at = headers.column_called(self.cells.header, name)[0]
        return measures.numbers(at), measures.units(at)

    def best_match(self, names: Iterable[str]) -> tuple[int, int, Callable[[str], str]]:
        """How many of some names the list has, in which column, and in which spelling."""
        names = set(names)
        best = 0, -1, _SPELLINGS[0]
        for column in self.labels:
            for number, spelled in enumerate(_SPELLINGS):
                if (column, number) not in self._known:
                    self._known[column, number] = set(map(spelled, self.cells.texts(column))) - {""}
                count = sum(spelled(name) in self._known[column, number] for name in names)
                # Another column may have a few of them by chance.
                if count > best[0] * (1 if column == best[1] else 2):
                    best = count, column, spelled
            if best[0] == len(names):
                break
        return best

    def named_in(self, header: list[str]) -> list[int]:
        """The columns that are headed by a station."""
        names = [headers.name_and_units(text)[0] for text in header]
        names = max(header, names, key=lambda own: self.best_match(own)[0])
        count, column, spelled = self.best_match(names)
        known = self._known[column, _SPELLINGS.index(spelled)] if count else set()
        return [at for at, name in enumerate(names) if spelled(name) in known]

    def only_station(self, file: object) -> str | None:
        """For a table that names none: the list's only station, or that in the file's name."""
        if len(self.cells) == 1 and self.labels:
            return self.cells.texts(self.labels[0])[0]
        stem = Path(str(file)).name.casefold()
        names = [name for at in self.labels[:1] for name in self.cells.texts(at) if len(name) > 2]
        found = [
            n for n in names if re.search(rf"(?<![^\W_]){re.escape(n.casefold())}(?!\d)", stem)
        ]
        return max(found, key=len, default=None)

    def rows_of(self, names: list[str], among: np.ndarray) -> np.ndarray:
        """For each name its row in the list, or -1 if it is absent or not `among` some rows."""
        count, column, spelled = self.best_match(names)
        if not count:
            raise InputError(
                f"{self.path} lists none of the stations {listing(names, 3)}. Its columns are "
                f"{listing(self.cells.header, 30)}."
            )
        keys = np.asarray(self.cells.rewritten(column, spelled), object)
        sites = pd.DataFrame({"key": keys, "lat": self.lat, "lon": self.lon})[among]
        wanted = list(map(spelled, names))
        sites = sites[sites["key"].isin(wanted) & (sites["key"] != "")]
        by_key = sites.groupby("key")[["lat", "lon"]]
        if (moved := ((by_key.max() - by_key.min()) > _SAME_PLACE).any(axis=1)).any():
            raise InputError(
                f"{self.path} gives several positions for the station "
                f"{listing(moved.index[moved])}. Keep one, as by choosing the list's rows with "
                f"{option('where')}."
            )
        sites = sites.sort_values("lat", na_position="last").drop_duplicates("key")
        return pd.Series(sites.index, sites["key"]).reindex(wanted, fill_value=-1).to_numpy()


def read_sites(path: PathLike, *, columns: Mapping[str, str] | None = None) -> xr.Dataset:
    """Read the distinct stations of a table, or of the IGRA station list.

    Parameters
    ----------
    path : str or Path
        The file. Rows with no possible position are left out, with a warning.
    columns : dict of str to str, optional
        Names for the columns "lat", "lon" and "station", if they cannot be recognised, such as
        {"lat": "Y"}.

    Returns
    -------
    Dataset
        Along `obs`: `lat` and `lon` in degrees, and `station` if the file names them.

    Examples
    --------
    >>> import geoassim as ga
    >>> sites = ga.read_sites(ga.datasets.path("ozone"))
    >>> sites.sizes["obs"], list(sites)
    (153, ['lat', 'lon', 'station'])
    """
    headers.check_roles(columns or {})
    sites = StationList(existing(path), columns or {})
    for name in (columns or {}).values():
        if name and not sites.has(name):
            raise InputError(
                f"There is no column {name!r}; there are {listing(sites.cells.header, 30)}."
            )
    table = {"lat": sites.lat, "lon": sites.lon}
    if "station" in sites.roles and (columns or {}).get("station") != "":
        table["station"] = sites.cells.text(sites.roles["station"])
    possible = (np.abs(sites.lat) <= 90) & (np.abs(sites.lon) <= 360)
    check_not_swapped(sites.lat, sites.lon)
    if not possible.all():
        warn(
            f"{np.count_nonzero(~possible):,} rows of {path} have no possible position, and are "
            "left out."
        )
    kept = pd.DataFrame(table)[possible].drop_duplicates().index
    return xr.Dataset({name: ("obs", values[kept]) for name, values in table.items()})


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
