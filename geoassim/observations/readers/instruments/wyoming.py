"""Soundings as the University of Wyoming serves them: as CSV, and as a page with a list."""

import io
import re
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from geoassim.errors import InputError, warn
from geoassim.observations.readers.columns import words
from geoassim.observations.readers.instruments.ascents import quantities_of_ascents
from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.observations.readers.instruments.vectors import Rows
from geoassim.observations.readers.quantities import called

_PLACE = ["time", "longitude", "latitude", "pressure_hPa"]
_IN_CSV = {
    "geopotential height_m": "height",
    "temperature_C": "temperature",
    "dew point temperature_C": "dewpoint",
    "relative humidity_%": "humidity",
    "wind direction_degree": "direction",
    "wind speed_m/s": "speed",
}
# These follow from the others.
_DERIVED = {
    "ice point temperature_C": "degC",
    "humidity wrt ice_%": "%",
    "mixing ratio_g/kg": "g/kg",
}
# A column's name in the list, and the factor for each of its units.
_IN_LIST = {
    "PRES": ("pressure", {"hPa": 1.0}),
    "HGHT": ("height", {"m": 1.0}),
    "TEMP": ("temperature", {"C": 1.0}),
    "DWPT": ("dewpoint", {"C": 1.0}),
    "RELH": ("humidity", {"%": 1.0}),
    "DRCT": ("direction", {"deg": 1.0}),
    "SKNT": ("speed", {"knot": 1852 / 3600, "m/s": 1.0}),
    "SPED": ("speed", {"m/s": 1.0}),
}
_LIST = re.compile(r"^( *PRES +HGHT +[A-Z ]+)\n( *hPa .*)\n *-{20,} *\n", re.MULTILINE)
_TITLE = re.compile(
    r"(?:Observations for Station (\w+)|(\w+)[^\n<>]* Observations) at "
    r"(\d\d)(?:Z| UTC) (\d\d? [A-Z][a-z]{2} \d{4})"
)
_MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec"


def _is_csv(source: Source) -> bool:
    """The general reader takes a table with further columns, and a choice by part of a name."""
    header = source.start.partition("\n")[0].strip().split(",")
    if header[:4] != _PLACE or not header[4:] or not set(header[4:]) <= {*_IN_CSV, *_DERIVED}:
        return False
    wanted = source.request.variable
    if source.request.columns or wanted is None:
        return not source.request.columns
    own = [name for name in header[4:] if _IN_CSV.get(name) != "direction"]
    names = ["wind", "height", *own, *(name.partition("_")[0] for name in own)]
    is_part = any(f" {words(wanted)} " in f" {words(name)} " for name in header)
    return bool(called(names, wanted)) or not is_part


def _of_csv(source: Source) -> list[Quantity]:
    header, *lines = source.text.split("\n")
    for number, line in enumerate(lines, 2):
        if line.strip() and line.count(",") != header.count(","):
            raise InputError(
                f"{source.path}, line {number} does not have the {header.count(',') + 1} values of "
                "its header; is it cut off or damaged?"
            )
    # Joined files repeat the header.
    text = "\n".join([header.strip(), *(line for line in lines if line != header)])
    table = pd.read_csv(io.StringIO(text), skipinitialspace=True)
    if table.empty:
        return []
    names = {"longitude": "lon", "latitude": "lat", "pressure_hPa": "pressure"} | _IN_CSV
    levels = {new: table.reindex(columns=[old])[old].to_numpy(float) for old, new in names.items()}
    levels["time"] = pd.to_datetime(table["time"], format="ISO8601", utc=True).to_numpy("M8[ns]")
    levels["profile"] = _numbered(levels)
    offered = quantities_of_ascents(source, _placed(source, levels), "degC", keeps_gaps=True)
    headers = {new: old for old, new in _IN_CSV.items()} | {"wind_speed": "wind speed_m/s"}
    found = [_as_in_csv(source, table, one, headers) for one in offered]
    rows = offered[0].read()
    for name, units in _DERIVED.items():
        if name in table:
            own = rows | {"value": table[name].to_numpy(float), "units": units}
            found.append(Quantity(name.partition("_")[0], own.copy, (name,), is_main=False))
    return found


def _as_in_csv(
    source: Source, table: pd.DataFrame, quantity: Quantity, headers: dict[str, str]
) -> Quantity:
    """A quantity that also answers to its column's name, or else says that there is none."""
    is_wind = "wind" in quantity.aliases
    needed = [headers[name] for name in (("speed", "direction") if is_wind else (quantity.name,))]
    if absent := [name for name in needed if name not in table]:
        is_main = quantity.is_main and len(absent) < len(needed)
        return quantity._replace(read=partial(_lacking, source, absent[0]), is_main=is_main)
    own = () if is_wind else (needed[0], needed[0].partition("_")[0])
    return quantity._replace(aliases=(*quantity.aliases, *own))


def _lacking(source: Source, name: str) -> Rows:
    raise source.lacking(f"the column {name}")


def _numbered(levels: dict[str, np.ndarray]) -> np.ndarray:
    """A new ascent starts where the pressure is back up, at another time or place."""
    has_moved = np.any([levels[n][1:] != levels[n][:-1] for n in ("time", "lat", "lon")], axis=0)
    pressure = pd.Series(levels["pressure"]).ffill().to_numpy()
    is_later = np.abs(np.diff(levels["time"])) > np.timedelta64(2, "h")
    return np.cumsum([0, *(is_later | (has_moved & (pressure[1:] > 1.1 * pressure[:-1])))])


def _placed(source: Source, levels: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The server writes -99.99, or stars, for a station whose position it does not know."""
    is_known = (np.abs(levels["lat"]) <= 90) & np.isfinite(levels["lon"])
    if not is_known.any():
        cure = "Write them into its columns latitude and longitude."
        if not _is_csv(source):
            cure = "Add lines such as 'Station latitude: 35.18' and 'Station longitude: -97.44'."
        raise InputError(
            f"{source.path} is {source.title}, but lacks the station's latitude and longitude; is "
            f"it cut off? {cure}"
        )
    return levels | {name: np.where(is_known, levels[name], np.nan) for name in ("lat", "lon")}


def _rows(header: str, text: str) -> Iterator[list[float]]:
    """A gap is blank, so a value is known by the name under whose end it ends."""
    ends = [word.end() for word in re.finditer(r"\S+", header)]
    for line in text.split("\n"):
        if not re.match(r" *-?[\d.]+( +[-\d.*]+)* *$", line):
            if re.match(r" *[\d.]+ +-?\d", line):
                raise ValueError(f"the line {line.strip()!r} is not all numbers")
            if line.strip():
                return
            continue
        found = {word.end(): word[0] for word in re.finditer(r"\S+", line)}
        if not set(found) <= set(ends):
            if len(found) != len(ends):
                raise ValueError(f"the values {line.strip()!r} are not under the columns' names")
            found = dict(zip(ends, found.values(), strict=True))
        yield [np.nan if "*" in (word := found.get(end, "*")) else float(word) for end in ends]


def _ascent(source: Source, title: re.Match[str], text: str) -> pd.DataFrame:
    if (head := _LIST.search(text)) is None:
        raise source.lacking(f"the list under {title[0]!r}")
    names, units = head[1].split(), head[2].split()
    table = pd.DataFrame(_rows(head[1], text[head.end() :]), columns=names, dtype=float)
    levels = pd.DataFrame(np.nan, table.index, list(dict(_IN_LIST.values())))
    for name, own in zip(names, units, strict=True):
        if name in _IN_LIST:
            plain, factors = _IN_LIST[name]
            if own not in factors:
                raise source.lacking(f"{name} in {' or '.join(factors)} (it is in {own})")
            levels[plain] = table[name] * factors[own]
    if ("DRCT" in names) != bool({"SKNT", "SPED"} & set(names)):
        raise source.lacking("the column " + ("SKNT or SPED" if "DRCT" in names else "DRCT"))
    for name, word in (("lat", "latitude"), ("lon", "longitude")):
        stated = re.search(rf"{word}: *(-?[\d.]+)", text, re.IGNORECASE)
        levels[name] = float(stated[1]) if stated else np.nan
    day, month, year = title[4].split()
    hour = f"{year}-{_MONTHS.index(month) // 3 + 1:02}-{int(day):02}T{title[3]}"
    station = title[1] or title[2]
    return levels.assign(time=np.datetime64(hour, "ns"), nominal_time=hour, station=station)


def _of_list(source: Source) -> list[Quantity]:
    text = re.sub(r"</?[A-Za-z][^<>\n]*>", "\n", source.text)
    if not (titles := list(_TITLE.finditer(text))):
        raise InputError(
            f"{source.path} is {source.title}, but lacks its station and time. Add a first line "
            "such as '72357 OUN Norman Observations at 00Z 04 May 1999'."
        )
    ends = [*(title.start() for title in titles[1:]), len(text)]
    ascents = [
        _ascent(source, title, text[title.end() : end]).assign(profile=number)
        for number, (title, end) in enumerate(zip(titles, ends, strict=True))
    ]
    if untitled := len(_LIST.findall(text)) - len(titles):
        warn(f"{source.path} has {untitled} lists with no title of their own, which are left out.")
    table = pd.concat(ascents)
    levels = {name: table[name].to_numpy() for name in table}
    levels |= {name: table[name].to_numpy(str) for name in ("station", "nominal_time")}
    source.notes.append(("Time", "the nominal hour"))
    return quantities_of_ascents(source, _placed(source, levels), "degC")


WYOMING_CSV = Instrument("a Wyoming sounding (CSV)", _is_csv, _of_csv)
WYOMING_LIST = Instrument(
    "a Wyoming sounding (text)", lambda source: bool(_LIST.search(source.start)), _of_list
)
