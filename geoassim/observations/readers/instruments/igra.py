"""Soundings of NOAA's Integrated Global Radiosonde Archive, version 2."""

import re

import numpy as np
import pandas as pd

from geoassim.errors import InputError, warn
from geoassim.limits import require_table
from geoassim.observations.readers.instruments.ascents import quantities_of_ascents
from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source

_HEADER = re.compile(r"#[A-Z]{2}[A-Z0-9]{9} \d{4} [ \d]\d [ \d]\d [ \d]\d [ \d]{4}[ \d]{5}")
_HEADER_OF_1 = re.compile(r"#\d{15}[ \d]{8} *\n[123][012][ \d-]{6}")
_HEADER_WIDTH, _WIDTH = 71, 51
# The characters of a level's line, and what its integer is divided by.
_FIELDS = {
    "elapsed": (3, 8, 1),
    "pressure": (9, 15, 100),
    "height": (16, 21, 1),
    "temperature": (22, 27, 10),
    "humidity": (28, 33, 10),
    "depression": (34, 39, 10),
    "direction": (40, 45, 1),
    "speed": (46, 51, 10),
}
# Removed by the archive's quality assurance, and never reported.
_MISSING = (-8888, -9999)
_DAY = pd.Timedelta(days=1)


def _recognises(source: Source) -> bool:
    return bool(_HEADER.match(source.start) or _HEADER_OF_1.match(source.start))


def _integers(lines: np.ndarray, start: int, end: int) -> np.ndarray:
    characters = lines.view("S1").reshape(len(lines), -1)[:, start:end]
    return np.ascontiguousarray(characters).view(f"S{end - start}").ravel().astype(int)


def _lines(source: Source) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The headers, the levels, and the number of each level's header."""
    text = source.text
    require_table(text.count("\n"), 40, source.path, len(text))
    lines = np.array(text.encode("ascii", "replace").split(b"\n"), f"S{_HEADER_WIDTH}")
    numbers = np.flatnonzero(widths := np.char.str_len(np.char.rstrip(lines)))
    lines = lines[numbers]
    is_header = np.char.startswith(lines, b"#")
    if (is_short := widths[numbers] < np.where(is_header, _HEADER_WIDTH, _WIDTH)).any():
        raise InputError(
            f"{source.path}, line {numbers[is_short.argmax()] + 1} is too short for "
            f"{source.title}; is it cut off or damaged?"
        )
    headers, ascent = lines[is_header], np.cumsum(is_header)[~is_header] - 1
    stated, found = _integers(headers, 32, 36), np.bincount(ascent, minlength=len(headers))
    for at in np.flatnonzero(stated != found)[:1]:
        warn(
            f"{source.path}, line {numbers[is_header][at] + 1} announces {stated[at]} levels, and "
            f"{found[at]} follow; is it cut off? Those that are there are read."
        )
    return headers, lines[~is_header], ascent


def _times(source: Source, headers: np.ndarray) -> tuple[pd.Series, pd.Series, np.ndarray]:
    """The nominal times, the launches, and whether those are known to the minute."""
    spans = {"year": (13, 17), "month": (18, 20), "day": (21, 23)}
    day = pd.to_datetime(pd.DataFrame({n: _integers(headers, *span) for n, span in spans.items()}))
    hour, (hours, minutes) = _integers(headers, 24, 26), divmod(_integers(headers, 27, 31), 100)
    nominal = day + pd.to_timedelta(np.where(hour < 24, hour, np.nan), "h")
    since = np.where(hours < 24, 60 * hours + np.where(minutes < 60, minutes, 0), np.nan)
    launch = day + pd.to_timedelta(since, "min")
    # The date is the nominal hour's, and the balloon for 00 UTC leaves on the day before.
    launch += ((nominal - launch) / _DAY).round().fillna(0) * _DAY
    if untimed := int((launch.isna() & nominal.isna()).sum()):
        source.notes.append(("Assumed", f"noon UTC for {untimed:,} ascents that have only a date"))
    return nominal, launch.fillna(nominal).fillna(day + _DAY / 2), hours < 24


def _quantities(source: Source) -> list[Quantity]:
    source.version = "2" if _HEADER.match(source.start) else "1"
    if source.version != "2":
        raise source.unknown_version(["2"])
    if len(source.start.partition("\n")[0].rstrip()) > 2 * _HEADER_WIDTH:
        raise InputError(
            f"{source.path} has IGRA's derived parameters, with no positions. Get the station's "
            "soundings, whose name ends in -data.txt."
        )
    headers, lines, ascent = _lines(source)
    if not len(lines):
        return []
    levels = {}
    for name, (start, end, divisor) in _FIELDS.items():
        integers = _integers(lines, start, end)
        levels[name] = np.where(np.isin(integers, _MISSING), np.nan, integers / divisor)
    levels["dewpoint"] = np.round(levels["temperature"] - levels["depression"], 1)
    nominal, launch, is_launch = _times(source, headers)
    minutes, seconds = divmod(np.nan_to_num(levels["elapsed"]).astype(int), 100)
    elapsed = ((60 * minutes + seconds) * is_launch[ascent]).astype("m8[s]")
    lat, lon = _integers(headers, 55, 62) / 1e4, _integers(headers, 63, 71) / 1e4
    of_ascents = {
        "lat": np.where(np.abs(lat) <= 90, lat, np.nan),
        "lon": np.where(np.abs(lat) <= 90, lon, np.nan),
        "station": np.array([line[1:12].decode() for line in headers]),
        "nominal_time": nominal.dt.strftime("%Y-%m-%dT%H").fillna("").to_numpy(str),
    }
    levels |= {name: column[ascent] for name, column in of_ascents.items()}
    levels |= {"profile": ascent, "time": launch.to_numpy("M8[ns]")[ascent] + elapsed}
    source.notes.append(("Time", "the launch plus the time since, or else the nominal hour"))
    return quantities_of_ascents(source, levels, "degC")


IGRA = Instrument("IGRA soundings", _recognises, _quantities)
