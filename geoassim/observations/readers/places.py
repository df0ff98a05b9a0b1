"""Positions and stations, wherever a table has them."""

import re
from functools import partial

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from geoassim.errors import InputError, listing, option, warn
from geoassim.grids.sphere import unit_vectors
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import Cells, Column
from geoassim.observations.readers.numbers import is_numeric, read_degrees
from geoassim.observations.readers.preamble import positions_above

_OF_PAIRS = (
    r"(.* )?(coord\w*|geo ?(point|location|metry)\w*|the geom|wkt|position|location|point"
    r"|lat(itude)? ?(lon|lng)\w*|(lon|lng)\w* ?lat(itude)?)( .*)?"
)
_DEGREES = r"[-+]?\d{1,3}(?:\.\d+)?°? ?[NSEW]?"
_PAIR = re.compile(rf"(POINT ?\(|c?[(\[])? *({_DEGREES}) *[,; /] *({_DEGREES}) *[)\]]?", re.I)
_A_STATION = r"(.* )?(station|site|stn|sensor|monitor|icao|wmo|id|identifier|code|name)( .*)?"


def read_position(cells: Cells, column: int, role: str) -> np.ndarray:
    """Latitudes or longitudes in degrees north or east."""
    letters = {"lat": "NS", "lon": "EW"}[role]
    values = read_degrees(cells, column, letters)
    label = headers.words(f"{cells.header[column]} {cells.units[column]}").split()
    if "rad" in label or "radians" in label:
        return np.degrees(values)
    # "Longitude (°W)" counts westward, unless its values have their own signs.
    backward = {"S": {"s", "south"}, "W": {"w", "west"}}[letters[1]] & set(label)
    forward = {"n", "north", "e", "east"} & set(label)
    return -values if backward and not forward and not (values < 0).any() else values


def may_have_pairs(header: list[str]) -> bool:
    return len(header) > 1 and bool(headers.matching(header, _OF_PAIRS))


def with_position_columns(cells: Cells) -> Cells:
    """Make two columns of a position that stands in one, or above the header."""
    if headers.has_position(cells.header, {}):
        return cells
    for at in headers.matching(cells.header, _OF_PAIRS):
        texts = [text for text in cells.texts(at) if text]
        pairs = [match for match in map(_PAIR.fullmatch, texts) if match]
        if len(pairs) > len(texts) / 2 and any("." in pair[2] for pair in pairs):
            return cells.joined(_split(cells, at, pairs), without=(at,))
    if found := positions_above(cells):
        cells.notes.append(("Positions", "from above the header"))
    return cells.joined(found)


def _split(cells: Cells, column: int, pairs: list[re.Match[str]]) -> dict[str, Column]:
    def part(number: int, text: str) -> str:
        return match[number] if (match := _PAIR.fullmatch(text)) else ""

    def is_longitude(number: int) -> bool:
        texts = [pair[number].upper() for pair in pairs]
        return any(t[-1] in "EW" or abs(float(t.rstrip("°NS "))) > 90 for t in texts)

    name, opening = cells.header[column], (pairs[0][1] or "").upper()
    # Well-known text, GeoJSON and R's points have the longitude first, and people the latitude.
    lon_first = opening.startswith(("POINT", "[", "C")) or bool(re.match("lon|lng", name.lower()))
    lon_first = is_longitude(2) or (lon_first and not is_longitude(3))
    first, second = ("longitude", "latitude") if lon_first else ("latitude", "longitude")
    swap = option("columns", {"lat": "longitude", "lon": "latitude"})
    cells.notes.append(("Assumed", f"{name} is {first}, {second}; {swap} swaps them"))
    return {
        first: cells.rewritten(column, partial(part, 2)),
        second: cells.rewritten(column, partial(part, 3)),
    }


def numbered(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """The same number for the rows of one position."""
    north, (east, distinct) = pd.factorize(lat)[0], pd.factorize(lon)
    return pd.factorize(north * (len(distinct) + 1) + east)[0]


def station_column(cells: Cells, named: int, free: list[int], places: np.ndarray) -> int:
    """The column that the header suggests, unless it numbers the rows and another the places."""
    count = places.max() + 1
    if not len(cells.texts(named)) >= len(cells) > 1.5 * count:
        return named
    for at in [at for at in free if re.fullmatch(_A_STATION, headers.name_words(cells.header[at]))]:
        which, texts = cells.distinct(at)
        if len(texts) == count == len(np.unique(places * len(texts) + which)):
            return at
    return named


def suggested_positions(cells: Cells) -> dict[str, str]:
    """The columns that are likeliest to be the position, for a message."""
    found = {
        role: headers.matching(cells.header, rf"(.* )?{axis}( .*)?")
        for role, axis in (("lat", "y"), ("lon", "x"))
    }
    is_found = all(len(at) == 1 and is_numeric(cells, at[0]) for at in found.values())
    return {role: cells.header[at[0]] if is_found else "NAME" for role, at in found.items()}


def no_position_error(cells: Cells) -> InputError:
    return InputError(
        f"{cells.path} needs a latitude and a longitude besides its values; it has "
        f"{listing(cells.header, 30)}. Give a list of the stations' positions with "
        f"{option('stations')}, or name the columns, as with "
        f"{option('columns', suggested_positions(cells))}."
    )


def without_null_island(
    lat: np.ndarray, lon: np.ndarray, cells: Cells, station: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """0, 0 stands for an unknown position, if no other station is anywhere near."""
    if not (rows := (lat == 0) & (lon == 0)).any():
        return lat, lon
    is_other = ~rows & (np.abs(lat) <= 90) & (np.abs(lon) <= 360)
    others = np.unique(np.column_stack([lat, lon])[is_other], axis=0)
    # A transect along the equator or the meridian passes through it in earnest.
    if len(others) < 3 or (others == 0).any(axis=1).mean() > 0.5:
        return lat, lon
    tree = cKDTree(position := unit_vectors(*others.T))
    spacing = np.percentile(tree.query(position, 2)[0][:, 1], 95)
    if tree.query([1.0, 0.0, 0.0])[0] <= 3 * spacing:
        return lat, lon
    who = f"line {listing(cells.lines[rows])}"
    if station is not None:
        who = listing(dict.fromkeys(cells.text(station)[rows]))
    warn(
        f"{cells.path}: the position 0, 0 of {who} is far from all others, and is taken for a "
        f"missing one. Give the true one in the file, or in a list with {option('stations')}."
    )
    return np.where(rows, np.nan, lat), np.where(rows, np.nan, lon)
