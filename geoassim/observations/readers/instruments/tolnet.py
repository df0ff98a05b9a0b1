"""TOLNet's ozone lidars as text, where counts at the starts of lines give the layout."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from geoassim.errors import listing, warn
from geoassim.observations.flags import Flag
from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.observations.readers.instruments.ozonesonde import after, cut_off, numbers, site_of
from geoassim.units import conversion

_USABLE = {"NOMINAL", "NORMAL", "GOOD", "FAIR"}


def _recognises(source: Source) -> bool:
    return bool(re.match(r"(?i)\s*\d+\s*;.*\n.*;\s*TOLNet\b", source.start))


def _take(source: Source, lines: Iterator[str], count: int | None = None) -> list[str]:
    """So many lines, or as many as the next one says."""
    count = int(_take(source, lines, 1)[0]) if count is None else count
    if len(taken := list(islice(lines, count))) < count:
        raise cut_off(source, "it has fewer lines than its headers say")
    return taken


def _cells(line: str) -> list[str]:
    return [cell.strip() for cell in line.rstrip(", ").split(",")]


def _time(source: Source, text: str) -> np.datetime64:
    # Numbers may be padded with spaces, and a clock may run past 24 h.
    parts = re.fullmatch(r"(\d{4})-(\d+)-(\d+),(\d+):(\d+):([\d.]+)", text.replace(" ", ""))
    if not parts:
        raise cut_off(source, f"a profile's mean time is {text!r}")
    day = np.datetime64("{}-{:0>2}-{:0>2}".format(*parts.groups()), "ms")
    return after(day, np.array([numbers(parts.groups()[3:]) @ [3600, 60, 1]]))[0]


def _profile(
    source: Source, lines: Iterator[str], names: list[str]
) -> tuple[np.datetime64, str, np.ndarray]:
    """Its mean time, its quality and its values."""
    if not _take(source, lines, 1)[0].upper().startswith("#BEGIN PROFILE"):
        raise cut_off(source, "a profile does not begin where the counts of lines say")
    count, _, _, quality, _, _, mean, *_, own = _take(source, lines)
    rows = [_cells(line) for line in _take(source, lines, int(count))]
    if _cells(own.lower()) != names or any(len(row) != len(names) for row in rows):
        raise cut_off(source, f"the profile of {mean} does not have the columns of the header")
    values = numbers([cell for row in rows for cell in row]).reshape(-1, len(names))
    return _time(source, mean), quality.upper(), values


def _ozone(source: Source) -> dict[str, Any]:
    lines = (line.partition(";")[0].strip() for line in source.text.split("\n") if line.strip())
    version, count, _, *described, missing = _take(source, lines)
    source.version = version.lstrip("vV")
    if source.version.split(".")[0] != "1":
        raise source.unknown_version(["1.0"])
    _, _, station, site, *_ = _take(source, lines)
    lat, lon = site_of(source, *numbers(_cells(site))[1::-1])
    names, units = ([_cells(line)[at] for line in described] for at in (0, 1))
    names = [name.lower() for name in names]
    profiles = [_profile(source, lines, names) for _ in range(int(count))]
    if not profiles or any(lines):
        raise cut_off(source, f"it does not have the {count} profiles that its header says")
    times, qualities, parts = zip(*profiles, strict=True)
    values = np.concatenate(parts)
    values[values == numbers(_cells(missing))] = np.nan

    def column(name: str, wanted: str) -> np.ndarray:
        if name.lower() not in names:
            raise source.lacking(name)
        at = names.index(name.lower())
        return values[:, at] * conversion(units[at], wanted, name).scale

    if unknown := set(qualities) - _USABLE - {"POOR"}:
        warn(
            f"{source.path} gives profiles the quality {listing(sorted(unknown))}, which is not "
            "NOMINAL, FAIR or POOR. They are used; the column quality can choose among them."
        )
    profile = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    quality, error = np.array(qualities)[profile], column("O3MRUncert", "ppb")
    return {
        "value": column("O3MR", "ppb"),
        "error": np.where(error > 0, error, np.nan),
        "units": "ppb",
        "lat": lat,
        "lon": lon,
        "time": np.array(times)[profile],
        "level": column("ALT", "m"),
        "level_units": "m",
        "station": station,
        "profile": profile,
        "quality": quality,
        "qc": np.where(quality == "POOR", Flag.SOURCE_FLAG, 0),
    } | ({"pressure": column("Press", "hPa")} if "press" in names else {})


def _quantities(source: Source) -> list[Quantity]:
    return [Quantity("ozone", partial(_ozone, source), ("O3MR",))]


TOLNET = Instrument("TOLNet ozone lidar", _recognises, _quantities)
