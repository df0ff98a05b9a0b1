"""WOUDC's ozonesondes and single observations of total ozone. Daily values are in `products`."""

import re
from functools import partial
from typing import Any

import numpy as np

from geoassim.errors import warn
from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.observations.readers.instruments.ozonesonde import (
    Ascent,
    after,
    cut_off,
    numbers,
    site_of,
)
from geoassim.observations.readers.products.woudc import OPENING, Block, blocks_of, entry

# The format fixes their units, which are those of Ascent.
_PROFILE = {
    "seconds": "Duration",
    "pressure": "Pressure",
    "height": "GPHeight",
    "partial pressure": "O3PartialPressure",
    "temperature": "Temperature",
    "humidity": "RelativeHumidity",
    "speed": "WindSpeed",
    "direction": "WindDirection",
    "lat": "Latitude",
    "lon": "Longitude",
}


def _is_of(category: str, source: Source) -> bool:
    if not re.match(OPENING, source.start):
        return False
    return entry(blocks_of(source.start), "CONTENT", "Category").lower() == category


def _opened(source: Source, table: str, forms: tuple[str, ...]) -> tuple[list[Block], int]:
    """All tables, and which of them has the values."""
    blocks = blocks_of(source.text)
    level, form = (entry(blocks, "CONTENT", name) or "1" for name in ("Level", "Form"))
    source.version = f"{level} form {form}"
    if level.split(".")[0] != "1" or form.split(".")[0] not in forms:
        raise source.unknown_version([f"1.0 form {one}" for one in forms])
    found = [at for at, one in enumerate(blocks) if one.name == table and len(one.rows) > 1]
    if not found:
        raise source.lacking(f"the table {table}")
    if len(found) > 1:
        raise cut_off(source, f"it has {len(found)} tables {table}, where the format has one")
    header, *rows = blocks[found[0]].rows
    if any(any(row[len(header) :]) for row in rows):
        raise cut_off(source, f"the table {table} has more values in a row than it has columns")
    is_open = found[0] == len(blocks) - 1 and not source.text.endswith("\n")
    if is_open and len(rows[-1]) < min(map(len, [header, *rows[-4:-1]])):
        raise cut_off(source, "its last line is incomplete")
    return blocks, found[0]


def _station(source: Source, blocks: list[Block], at: int) -> tuple[str, tuple[float, float]]:
    site = numbers([entry(blocks, "LOCATION", name, at) for name in ("Latitude", "Longitude")])
    return entry(blocks, "PLATFORM", "ID"), site_of(source, *site)


def _seconds(clock: str) -> float:
    """Of a time of day, or of an offset from UTC."""
    if not (parts := re.fullmatch(r"([-+]?)(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?", clock)):
        return np.nan
    seconds = 3600 * int(parts[2]) + 60 * int(parts[3] or 0) + float(parts[4] or 0)
    return -seconds if parts[1] == "-" else seconds


def _times(source: Source, blocks: list[Block], at: int, clocks: list[str]) -> np.ndarray:
    """A file's times are local, often solar: UTC is the time less the offset."""
    date, offset = (entry(blocks, "TIMESTAMP", name, at) for name in ("Date", "UTCOffset"))
    day = re.fullmatch(r"(\d{4})[-/](\d\d?)[-/](\d\d?)", date)
    if not day or np.isnan(_seconds(offset)):
        raise source.lacking("a Date and a UTCOffset in TIMESTAMP")
    midnight = np.datetime64("{}-{:0>2}-{:0>2}".format(*day.groups()), "ms")
    return after(midnight, np.array([_seconds(clock) for clock in clocks]) - _seconds(offset))


def _columns(block: Block) -> dict[str, np.ndarray]:
    found = {role: block.column(name) for role, name in _PROFILE.items()}
    return {role: numbers(cells) for role, cells in found.items() if cells and any(cells)}


def _errors(source: Source, blocks: list[Block], seconds: Any) -> dict[str, np.ndarray]:
    """Form 2 may give uncertainties, at durations of their own."""
    given = next((_columns(one) for one in blocks if one.name == "PROFILE_UNCERTAINTY"), {})
    if given and (seconds is None or "seconds" not in given):
        warn(f"{source.path}: PROFILE_UNCERTAINTY is not read, since a table lacks Duration.")
        return {}
    errors = {}
    for role, error in given.items():
        if (is_known := (error > 0) & np.isfinite(given["seconds"])).any():
            order = np.flatnonzero(is_known)[np.argsort(given["seconds"][is_known])]
            errors[role] = np.interp(seconds, given["seconds"][order], error[order], np.nan, np.nan)
    return errors


def _ascent(source: Source) -> list[Quantity]:
    blocks, at = _opened(source, "PROFILE", ("1", "2"))
    (launch,) = _times(source, blocks, at, [entry(blocks, "TIMESTAMP", "Time", at)])
    if np.isnat(launch):
        raise source.lacking("the launch's Time in TIMESTAMP")
    columns = _columns(blocks[at])
    return Ascent(
        source,
        *_station(source, blocks, at),
        launch,
        columns,
        _PROFILE | {"ozone": _PROFILE["partial pressure"]},
        _errors(source, blocks, columns.get("seconds")),
        is_ecc="ECC" in entry(blocks, "INSTRUMENT", "Name").upper(),
    ).quantities()


def _totals(source: Source) -> list[Quantity]:
    blocks, at = _opened(source, "OBSERVATIONS", ("1",))

    def column(name: str) -> list[str]:
        if (cells := blocks[at].column(name)) is None:
            raise source.lacking(name)
        return cells

    def read(name: str) -> dict[str, Any]:
        station, (lat, lon) = _station(source, blocks, at)
        rows = {"value": numbers(column(name)), "units": "DU", "lat": lat, "lon": lon}
        rows |= {"station": station, "time": _times(source, blocks, at, column("Time"))}
        # To choose by, since direct-sun values (DS) at a small air mass are the best.
        for other in ("ObsCode", "Airmass", "StdDevO3"):
            if cells := blocks[at].column(other):
                rows[other] = cells if other == "ObsCode" else numbers(cells)
        return rows

    return [
        Quantity("ozone", partial(read, "ColumnO3"), ("ColumnO3",)),
        Quantity("so2", partial(read, "ColumnSO2"), ("ColumnSO2",), False),
    ]


OZONESONDE = Instrument("WOUDC ozonesonde", partial(_is_of, "ozonesonde"), _ascent)
TOTAL_OZONE = Instrument(
    "WOUDC total ozone by observation", partial(_is_of, "totalozoneobs"), _totals
)
