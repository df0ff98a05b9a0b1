"""DART's observation sequences, in ASCII."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.files import PathLike, written_whole
from geoassim.observations.flags import Flag
from geoassim.observations.network import own_flags, refuse_bad_errors
from geoassim.observations.readers.cells import Columns, Notes
from geoassim.observations.readers.formats import text_of
from geoassim.observations.table import Table, groups
from geoassim.units import are_alike, conversion, of_difference

_EPOCH, _MISSING = np.datetime64("1601-01-01", "s"), -888888.0
# A level's units by DART's code. -2 is no level, and -1 the surface.
_VERTICAL = {-2: "", -1: "", 1: "model level", 2: "Pa", 3: "m", 4: "scale height"}
# DART fixes the units by the type's name.
_UNITS = {
    r"WIND_COMPONENT|HORIZONTAL_WIND|RADIAL_VELOCITY": "m s-1",
    r"(RADIOSONDE|AIRCRAFT|ACARS|AIRS|SFC|METAR|DROPSONDE)_(TEMPERATURE|DEWPOINT)": "K",
    r"SPECIFIC_HUMIDITY": "kg kg-1",
    r"(SFC|SURFACE)_PRESSURE": "Pa",
    r"ALTIMETER": "hPa",
}
_HEADER = re.compile(
    r"\s*obs_sequence\s+obs_(?:type|kind)_definitions\s+\d+(.*?)num_copies:\s*(\d+)\s+num_qc:\s*(\d+)"
    r"\s+num_obs:\s*(\d+)[^\n]*\n(.*?)\s*first:[^\n]*",
    re.DOTALL,
)


def _units_of(name: str) -> str:
    return next((units for pattern, units in _UNITS.items() if re.search(pattern, name)), "")


def read_obs_seq(path: Path, notes: Notes) -> Columns:
    text = text_of(path)
    head, *records = re.split(r"\n\s*OBS\s+\d+[ \t]*\n", text)
    if (header := _HEADER.match(head)) is None:
        raise InputError(f"{path} does not have the header of an obs_seq file; is it cut off?")
    types = {int(number): name for number, name in re.findall(r"(\d+)\s+(\S+)", header[1])}
    copies, claimed = int(header[2]), int(header[4])
    if len(records) != claimed or not records or not text.rstrip(" ").endswith("\n"):
        raise InputError(
            f"{path} has {len(records):,} whole records, and its header says {claimed:,}. Is it "
            "cut off?"
        )
    names = [name.strip() for name in header[5].splitlines()][:copies]
    copy = next((n for n, name in enumerate(names) if "observation" in name.lower()), None)
    if copy is None and copies:
        raise InputError(f"None of the copies in {path} is the observation: {listing(names)}.")
    rows = []
    for number, record in enumerate(records, 1):
        try:
            rows.append(_record(record, copy, copies + int(header[3]), types))
        except (ValueError, IndexError, KeyError, OverflowError):
            raise InputError(
                f"{path}: record {number} is damaged, or not on the sphere (loc3d)."
            ) from None
    value, variance, lon, lat, level, code, seconds, kind = map(np.array, zip(*rows, strict=True))
    value[value == _MISSING] = np.nan
    notes += [
        ("Format", f"DART obs_seq, with the copies {listing(names)}"),
        ("Assumed", "DART's usual units for each type"),
    ]
    return {
        "value": value,
        "error": np.sqrt(np.where(variance >= 0, variance, np.nan)),
        "lat": np.where(np.abs(np.abs(lat) - np.pi / 2) < 1e-9, np.sign(lat) * 90, np.degrees(lat)),
        "lon": np.degrees(lon),
        "time": _EPOCH + seconds.astype("m8[s]"),
        "level": np.where((code > 0) & (level != _MISSING), level, np.nan),
        "level_units": np.array([_VERTICAL[one] for one in code.tolist()]),
        "variable": kind,
        "units": np.array([_units_of(name) for name in types.values()])[
            np.argmax(kind[:, None] == list(types.values()), axis=1)
        ],
    }


def _record(
    record: str, copy: int | None, leading: int, types: dict[int, str]
) -> tuple[object, ...]:
    # Some types add lines after the kind, so the time and the variance are counted from the end.
    lines = record.strip().splitlines()
    if [lines[leading + n].strip() for n in (1, 2, 4)] != ["obdef", "loc3d", "kind"] or len(
        lines
    ) < leading + 8:
        raise ValueError
    *place, code = lines[leading + 3].split()
    lon, lat, level = map(_number, place)
    seconds, days = map(int, lines[-2].split())
    if int(code) not in _VERTICAL or not 0 <= days < 10**6 or not 0 <= seconds <= 86400:
        raise ValueError
    value = np.nan if copy is None else _number(lines[copy])
    return (
        value,
        _number(lines[-1]),
        lon,
        lat,
        level,
        int(code),
        86400 * days + seconds,
        types[int(lines[leading + 5])],
    )


def _number(text: str) -> float:
    return float(text.upper().replace("D", "E"))


def write_obs_seq(obs: xr.Dataset, path: PathLike) -> None:
    """Write observations as a DART obs_seq in ASCII, in order of time, which DART needs.

    Each row needs a date and a `variable`, which should be a DART type such as
    RADIOSONDE_TEMPERATURE. Values are converted to DART's units for it, and levels to Pa or m.
    """
    table = Table.of(obs)
    if (
        not len(table)
        or table.time is None
        or table.time.dtype.kind != "M"
        or np.isnat(table.time).any()
    ):
        raise InputError("An obs_seq file needs rows, each with a date.")
    if wrong := [
        name for name in set(table.quantity.tolist()) if not re.fullmatch(r"\w{1,31}", name)
    ]:
        raise InputError(
            f"A DART type is one word of up to 31 characters, unlike the variable {wrong[0]!r}."
        )
    if (
        placed := own_flags(dataclasses.replace(table, value=table.lat)) != Flag.USED
    ).any() or table.correlation is not None:
        raise InputError(
            "An obs_seq file takes no correlated errors, and no impossible position "
            f"({table.name_rows(np.flatnonzero(placed))})."
        )
    refuse_bad_errors(table, table.error, np.isfinite(table.value))
    value = table.value.copy()
    error = table.error.copy()
    level = table.level.copy()
    code = np.full(len(table), -2)
    for name, rows in groups(table.quantity):
        for units, part in groups(table.units[rows]):
            at, target = rows[part], _units_of(name) or units
            change = conversion(units, target, name)
            value[at] = value[at] * change.scale + change.offset
            error[at] *= conversion(
                of_difference(str(table.error_units[at[0]])), of_difference(target)
            ).scale
    for units, rows in groups(table.level_units):
        rows = rows[np.isfinite(level[rows])]
        codes = [
            n for n, own in _VERTICAL.items() if own and (own == units or are_alike(own, units))
        ]
        if len(rows) and not codes:
            raise InputError(
                f"DART needs levels as pressures or heights, and these have the units {units!r}."
            )
        for own in codes:
            code[rows], level[rows] = own, level[rows] * conversion(units, _VERTICAL[own]).scale
    types, kind = np.unique(table.quantity, return_inverse=True)
    days, seconds = np.divmod(
        (table.time + np.timedelta64(500, "ms") - _EPOCH) // np.timedelta64(1, "s"), 86400
    )
    value, variance, level = (
        np.where(np.isfinite(a), a, _MISSING) for a in (value, error**2, level)
    )
    count = len(table)
    lines = [" obs_sequence", "obs_type_definitions", f"{len(types):12}"]
    lines += [f"{number:12} {name}" for number, name in enumerate(types, 1)]
    lines += [
        "  num_copies: 1  num_qc: 1",
        f"  num_obs: {count}  max_num_obs: {count}",
        "observation",
        "Data QC",
        f"  first: 1  last: {count}",
    ]
    for number, row in enumerate(np.argsort(table.time, kind="stable"), 1):
        lon, lat = np.radians([table.lon[row] % 360, table.lat[row]])
        place = f"{lon:.17g} {lat:.17g} {level[row]:.17g} {code[row]}"
        links = f"{number - 1 or -1} {number + 1 if number < count else -1} -1"
        lines += [
            f" OBS {number:12}",
            f"{value[row]:.17g}",
            "0.0",
            links,
            "obdef",
            "loc3d",
            place,
            "kind",
        ]
        lines += [f"{kind[row] + 1:12}", f"{seconds[row]} {days[row]}", f"{variance[row]:.17g}"]
    with written_whole(path, obs.encoding.get("sources", ())) as scratch:
        scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")
