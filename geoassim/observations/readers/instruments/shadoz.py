"""Ozonesondes of SHADOZ, in its text formats 05 and 06."""

import re
from functools import partial
from typing import Any

import numpy as np

from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.observations.readers.instruments.ozonesonde import Ascent, cut_off, numbers, site_of
from geoassim.observations.readers.products.shadoz import OPENING
from geoassim.units import conversion

_VERSIONS = ("05", "06")
# The name in version 06, a pattern for both versions' names, and the units that Ascent wants.
_COLUMNS = {
    "seconds": ("Time", "time", "s"),
    "pressure": ("Press", "press", "hPa"),
    "height": ("GeopAlt", "(geop)?alt", "m"),
    "temperature": ("Temp", "temp", "degC"),
    "humidity": ("RH", "rh", "%"),
    "partial pressure": ("O3_mPa", "o3mpa", "mPa"),
    "ozone": ("O3_ppmv", "o3pp[mb]v?", "ppb"),
    "direction": ("Wind_Dir", "w(ind)?dir", "degree"),
    "speed": ("Wind_Spd", "w(ind)?spd", "m s-1"),
    "lat": ("GPS_Lat", "(gps)?lat", "degree"),
    "lon": ("GPS_Lon", "(gps)?lon", "degree"),
}


def _recognises(source: Source) -> bool:
    return bool(re.match(OPENING, source.start))


def _quantities(source: Source) -> list[Quantity]:
    lines = source.text.split("\n")
    # The first line counts the header's, but is wrong once somebody adds a comment.
    heads = (at for at, line in enumerate(lines[:-1]) if re.match(r"\s*Time\s+Press", line))
    if not (length := next(heads, -2) + 2):
        raise cut_off(source, "it has no line of columns that starts with Time and Press")
    pairs = (line.partition(":") for line in lines[: length - 2])
    header = {key.strip().lower(): text.strip() for key, _, text in pairs}

    def entry(name: str) -> str:
        if found := [text for key, text in header.items() if key.split(" (")[0] == name.lower()]:
            return found[0]
        raise source.lacking(f"the line {name!r}")

    source.version = entry("SHADOZ Version")
    if re.split(r"[. ]", source.version)[0].zfill(2) not in _VERSIONS:
        raise source.unknown_version(_VERSIONS)
    table = _table(source, lines, length, float(entry("Missing or bad values")))
    names, columns = {role: name for role, (name, _, _) in _COLUMNS.items()}, {}
    for role, (_, pattern, wanted) in _COLUMNS.items():
        for name, (values, units) in table.items():
            if re.fullmatch(pattern, re.sub("[ _]", "", name.lower())):
                change = conversion(units, wanted, name)
                names[role], columns[role] = name, values * change.scale + change.offset
    site = site_of(source, *numbers([entry("Latitude"), entry("Longitude")]))
    launch = _launch(source, entry("Launch Date"), entry("Launch Time"))
    ascent = Ascent(source, entry("STATION"), site, launch, columns, names)
    # A name that spells its units, such as O3_ppmv, gives the values in those.
    ozone, *others = ascent.quantities()
    taken = {name for one in others for name in one.aliases}
    taken |= {names[role] for role in ("seconds", "lat", "lon")}
    own = [
        Quantity(name, partial(_as_written, ascent, name, *table[name]), is_main=False)
        for name in table
        if name not in taken
    ]
    return [ozone._replace(aliases=("O3",)), *others, *own]


def _as_written(ascent: Ascent, name: str, values: np.ndarray, units: str) -> dict[str, Any]:
    if name != ascent.names["ozone"]:
        return ascent.rows(values, units)
    rows, scale = ascent.ozone(), conversion("ppb", units).scale
    scaled = {key: rows[key] * scale for key in ("error", "usual_error") if key in rows}
    return rows | scaled | ascent.rows(np.where(np.isnan(rows["value"]), np.nan, values), units)


def _table(
    source: Source, lines: list[str], length: int, missing: float
) -> dict[str, tuple[np.ndarray, str]]:
    """Each column with its units."""
    heads, units = lines[length - 2].strip(), lines[length - 1].split()
    # Version 05 has names such as "W Dir", and calls three columns O3.
    names = re.sub(r"\b(W|T|I|GPS) (?=\w)", r"\1_", heads).split()
    if len(names) != len(units):
        names = re.split(r"\s{2,}", heads)
    if len(names) != len(units):
        raise cut_off(source, f"line {length} does not give the units of each column")
    names = [f"O3_{u}" if name == "O3" else name for name, u in zip(names, units, strict=True)]
    rows = [line.split() for line in lines[length:]]
    for number, row in enumerate(rows, length + 1):
        if row and len(row) != len(names):
            raise cut_off(source, f"line {number} has {len(row)} values for {len(names)} columns")
    if not any(rows):
        raise cut_off(source, "it has no levels")
    # Columns have fixed widths.
    if rows[-1] and len(rows) > 1 and len(lines[-1]) < len(lines[-2].rstrip()):
        raise cut_off(source, "its last line is incomplete")
    values = numbers([cell for row in rows for cell in row]).reshape(-1, len(names))
    values[values == missing] = np.nan
    return {name: (values[:, at], units[at]) for at, name in enumerate(names)}


def _launch(source: Source, date: str, time: str) -> np.datetime64:
    day = re.fullmatch(r"(\d{4})-?(\d\d)-?(\d\d)", date)
    clock = re.fullmatch(r"(\d\d?):(\d\d)(:\d\d(?:\.\d+)?)? *(?:GMT|UTC?|Z)?", time)
    if not day or not clock:
        raise cut_off(source, f"its launch at {date!r}, {time!r} is no date and time")
    text = f"{'-'.join(day.groups())}T{clock[1]:0>2}:{clock[2]}{clock[3] or ''}"
    return np.datetime64(text, "ms")


SHADOZ = Instrument("SHADOZ ozonesonde", _recognises, _quantities)
