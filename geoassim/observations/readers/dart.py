"""DART's observation sequences, in ASCII."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing, warn
from geoassim.files import PathLike, written_whole
from geoassim.grids.levels import SURFACE
from geoassim.notes import Notes
from geoassim.observations.flags import Flag
from geoassim.observations.readers import dart_types
from geoassim.observations.readers.cells import Columns
from geoassim.observations.readers.formats import text_of
from geoassim.observations.table import Table, groups, own_flags, refuse_bad_errors
from geoassim.units import Conversion, are_alike, conversion, of_difference

_EPOCH, _MISSING = np.datetime64("1601-01-01", "s"), -888888.0
# A level's units by DART's code. -2 is no level, and -1 the surface.
_VERTICAL = {-2: "", -1: "", 1: "model level", 2: "Pa", 3: "m", 4: "scale height"}
_NO_LEVEL, _SURFACE, _HEIGHT = -2, -1, 3
# By default DART assimilates an observation whose incoming QC is at most 3.
_WORST_QC, _BAD_QC = 3, 9
# An observation of one element of the state has the negative of its index as its kind.
_IDENTITY = "IDENTITY"
_INCOMING_QC = r"(?i)^(?!DART|QC metadata not).*(qc|quality control)"
_HEADER = re.compile(
    r"\s*obs_sequence\s+obs_(?:type|kind)_definitions\s+\d+(.*?)num_copies:\s*(\d+)\s+num_qc:\s*(\d+)"
    r"\s+num_obs:\s*(\d+)[^\n]*\n(.*?)\s*first:[^\n]*",
    re.DOTALL,
)


def read_obs_seq(path: Path, notes: Notes) -> Columns:
    text = text_of(path)
    head, *records = re.split(r"\n\s*OBS\s+\d+[ \t]*\n", text)
    if (header := _HEADER.match(head)) is None:
        raise InputError(f"{path} does not have the header of an obs_seq file; is it cut off?")
    types = {int(number): name for number, name in re.findall(r"(\d+)\s+(\S+)", header[1])}
    copies, claimed = int(header[2]), int(header[4])
    if len(records) != claimed or not records or _ends_within_a_number(records):
        raise InputError(
            f"{path} has {len(records):,} whole records, and its header says {claimed:,}. Is it "
            "cut off?"
        )
    labels = [name.strip() for name in header[5].splitlines()]
    names, checks = labels[:copies], list(enumerate(labels))[copies:]
    # The verdict of a run of DART's filter is not the source's.
    qc = next((n for n, name in checks if re.search(_INCOMING_QC, name)), None)
    copy = next((n for n, name in enumerate(names) if "observation" in name.lower()), None)
    if copy is None and copies:
        raise InputError(f"None of the copies in {path} is the observation: {listing(names)}.")
    rows = []
    for number, record in enumerate(records, 1):
        try:
            rows.append(_record(record, copy, qc, copies + int(header[3]), types))
        except (ValueError, IndexError, KeyError, OverflowError):
            raise InputError(
                f"{path}: record {number} is damaged, or not on the sphere (loc3d)."
            ) from None
    value, quality, variance, lon, lat, level, code, seconds, kind, name = map(
        np.array, zip(*rows, strict=True)
    )
    value[value == _MISSING] = np.nan
    units = np.full(len(value), "", object)
    for one, at in groups(name):
        scale = dart_types.scale_of(one)
        # Some models have their own, as ROMS has psu.
        units[at] = "" if scale.is_belied_by(value[at]) else scale.units
    is_bad = (quality.round() > _WORST_QC) & np.isfinite(value)
    further: dict[str, tuple[np.ndarray, Any, Any]] = {
        "qc": (is_bad, np.int8(Flag.SOURCE_FLAG), np.int8(Flag.USED)),
        "surface_elevation": (code == _SURFACE, level, np.nan),
        "state_index": (kind < 0, -kind, np.nan),
    }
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
        "variable": name,
        "units": units.astype(str),
    } | {key: np.where(*choice) for key, choice in further.items() if choice[0].any()}


def _ends_within_a_number(records: list[str]) -> bool:
    """Whether the last line has no end, and is only the start of another record's variance."""
    if records[-1].rstrip(" ").endswith("\n"):
        return False
    *others, last = ("".join(record.split()[-1:]) for record in records)
    return last not in others and any(len(one) > 14 and one.startswith(last) for one in others)


def _record(
    record: str, copy: int | None, qc: int | None, leading: int, types: dict[int, str]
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
    kind = int(lines[leading + 5])
    return (
        value,
        0.0 if qc is None else _number(lines[qc]),
        _number(lines[-1]),
        lon,
        lat,
        level,
        int(code),
        86400 * days + seconds,
        kind,
        _IDENTITY if kind < 0 else types[kind],
    )


def _number(text: str) -> float:
    return float(text.upper().replace("D", "E"))


def write_obs_seq(obs: xr.Dataset, path: PathLike) -> None:
    """Write observations as a DART obs_seq in ASCII, in order of time, which DART needs.

    Values are converted to DART's units for their type, and levels to Pa or m. A type whose units
    are not known must state none. An observation that has no value, or that its source flags, gets
    a QC of 9.

    Parameters
    ----------
    obs : Dataset
        Observations with independent errors. Each needs a date and a `variable`, which should be a
        DART type such as RADIOSONDE_TEMPERATURE.
    path : str or Path
        The file to write, whole or not at all.

    Examples
    --------
    >>> import tempfile
    >>> import geoassim as ga
    >>> obs = ga.make_observations(
    ...     -20, 52, 5, error=1, units="degC", level=500, level_units="hPa",
    ...     time="2020-01-01T12:00", variable="RADIOSONDE_TEMPERATURE",
    ... )
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ga.write_obs_seq(obs, f"{folder}/obs_seq.out")
    ...     back = ga.read_observations(f"{folder}/obs_seq.out")
    >>> round(back["value"].item(), 2), round(back["level"].item())
    (253.15, 50000)
    """
    table = Table.of(obs)
    if not len(table) or table.time is None or table.time.dtype.kind != "M":
        raise InputError("An obs_seq file needs observations, each with a date.")
    # A flagged observation need have no place or time, and then cannot be written.
    is_placed = own_flags(replace(table, value=table.lat, flag=0 * table.flag)) == Flag.USED
    is_left_out = table.invalid & (~is_placed | np.isnat(table.time))
    if is_left_out.any():
        return write_obs_seq(obs.isel(obs=~is_left_out), path)
    if np.isnat(table.time).any():
        raise InputError("An obs_seq file needs observations, each with a date.")
    if not is_placed.all() or table.correlation is not None:
        raise InputError(
            "An obs_seq file takes no correlated errors, and no impossible position "
            f"({table.name_rows(np.flatnonzero(~is_placed))})."
        )
    _check_types(table)
    is_good = np.isfinite(table.value) & ~table.invalid
    refuse_bad_errors(table, table.error, is_good)
    value, error = _in_darts_units(table, is_good)
    level, code = _vertical(table, _further(obs, "surface_elevation"))
    index = np.where(table.quantity == _IDENTITY, _further(obs, "state_index"), np.nan)
    types = np.unique(table.quantity[np.isnan(index)])
    kind = np.where(np.isnan(index), 1 + np.searchsorted(types, table.quantity), -index).astype(int)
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
            f"{0 if is_good[row] else _BAD_QC:.1f}",
            links,
            "obdef",
            "loc3d",
            place,
            "kind",
        ]
        lines += [f"{kind[row]:12}", f"{seconds[row]} {days[row]}", f"{variance[row]:.17g}"]
    with written_whole(path, obs.encoding.get("sources", ())) as scratch:
        scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return None


def _further(obs: xr.Dataset, name: str) -> np.ndarray:
    values = obs[name].values if name in obs.variables else np.nan
    return np.broadcast_to(np.asarray(values, float), obs.sizes["obs"])


def _check_types(table: Table) -> None:
    for name in np.unique(table.quantity).tolist():
        if not re.fullmatch(r"\w{1,31}", name):
            raise InputError(
                f"A DART type is one word of up to 31 characters, unlike the variable {name!r}."
            )
        if dart_types.needs_metadata(name):
            raise InputError(
                f"DART needs further lines for each observation of {name}, such as its ray, beam "
                "or channel, which a table does not have. Leave those out, and add them with "
                "DART's obs_sequence_tool."
            )


def _in_darts_units(table: Table, is_good: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and errors. Those that state no units are taken to be in DART's."""
    value, error = table.value.copy(), table.error.copy()
    for name, rows in groups(table.quantity):
        scale = dart_types.scale_of(name)
        for units, part in groups(table.units[rows]):
            at, target = rows[part], scale.units or units
            is_number = are_alike(units, "1") and conversion(units, "1") == Conversion()
            if units and not scale.units and not is_number:
                raise InputError(
                    f"The units in which DART takes {name} are not known, so {units!r} cannot be "
                    "converted. Name the variable by a DART type such as RADIOSONDE_TEMPERATURE, "
                    "or give the values as that type's forward operator does, and state no units."
                )
            change = conversion(units, target, name)
            value[at] = value[at] * change.scale + change.offset
            error[at] *= conversion(
                of_difference(str(table.error_units[at[0]])), of_difference(target), name
            ).scale
            # DART's interface to ROMS does take salinity in psu.
            is_psu = not units and "SALINITY" in name
            if scale.is_belied_by(good := value[at][is_good[at]]) and not is_psu:
                warn(
                    f"DART takes {name} in {target}, and the values written are typically "
                    f"{np.median(good):.4g}. Are they in other units? State them with units=."
                )
    return value, error


def _vertical(table: Table, elevation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each observation's level, and DART's code for what that is."""
    level, code = table.level.copy(), np.full(len(table), _NO_LEVEL)
    for units, rows in groups(table.level_units):
        if units == SURFACE:
            code[rows], level[rows] = _SURFACE, np.nan_to_num(elevation[rows])
            continue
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
    was_at_surface = (code == _NO_LEVEL) & np.isfinite(elevation)
    code[was_at_surface], level[was_at_surface] = _SURFACE, elevation[was_at_surface]
    for name, rows in groups(table.quantity):
        heights, without = rows[code[rows] == _HEIGHT], rows[code[rows] == _NO_LEVEL]
        if dart_types.is_of_station(name):
            code[heights] = _SURFACE
        elif dart_types.is_in_water(name):
            level[heights] = np.abs(level[heights])
        if dart_types.may_be_at_surface(name):
            code[without], level[without] = _SURFACE, 0.0
        if dart_types.is_aloft(name) and (code[without] == _SURFACE).any():
            warn(
                f"{name} has no level in {table.name_rows(without)}, so DART will take that for "
                "the surface. Give a level with level_units."
            )
    return level, code
