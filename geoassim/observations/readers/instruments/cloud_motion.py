"""Atmospheric motion vectors, in the tables of CIMSS at the University of Wisconsin's SSEC."""

import numpy as np
import pandas as pd

from geoassim.errors import InputError
from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.observations.readers.instruments.vectors import Rows, component, u_and_v

_FIRST = ["type", "sat", "day", "hms"]
_NEEDED = ("lat", "lon", "pre", "spd", "dir")
# The longitudes over which satellites stand, in degrees east.
_SATELLITES = {"HMWR": 141, "GOES16": -75, "GOES17": -137, "GOES18": -137, "GOES19": -75}
_HORIZON = 82


def _recognises(source: Source) -> bool:
    return source.start.lstrip().partition("\n")[0].split()[:4] == _FIRST


def _table(source: Source) -> pd.DataFrame:
    lines = [(n, line.split()) for n, line in enumerate(source.text.split("\n"), 1) if line.strip()]
    header = lines[0][1]
    # Joined files repeat the header, and some satellites' rows have no last column `int`.
    rows = [(number, cells) for number, cells in lines if cells != header]
    for number, cells in rows:
        if not len(header) - (header[-1] == "int") <= len(cells) <= len(header):
            raise InputError(
                f"{source.path}, line {number} has {len(cells)} values under {len(header)} names; "
                "is it cut off or damaged?"
            )
    if absent := [name for name in _NEEDED if name not in header]:
        raise source.lacking(f"the column {absent[0]}")
    names = header[:-1] if header[-1] == "int" else header
    return pd.DataFrame([cells[: len(names)] for _, cells in rows], columns=names)


def _east(source: Source, table: pd.DataFrame) -> np.ndarray:
    """The tables count longitude westward, as McIDAS does, but a user may have turned it."""
    west = table["lon"].to_numpy(float)
    names = table["sat"].str.replace(r"^HMWR.*", "HMWR", regex=True)
    below = names.map(_SATELLITES).to_numpy(float)
    unseen_if_west, unseen_if_east = (
        np.count_nonzero(np.abs((lon - below + 180) % 360 - 180) > _HORIZON)
        for lon in (-west, west)
    )
    if unseen_if_west and not unseen_if_east:
        source.notes.append(("Longitude", "positive to the east, as only that is in sight"))
        return west
    source.notes.append(("Longitude", "positive to the west in the file, and turned"))
    return 0.0 - west


def _quantities(source: Source) -> list[Quantity]:
    if (table := _table(source)).empty:
        return []
    clock = table["hms"].str.zfill(4)
    clock = clock.where(clock.str.len() > 4, clock + "00").str.zfill(6)
    if not table["day"].str.fullmatch(r"\d{8}").all():
        raise source.lacking("days in the form YYYYMMDD")
    speed, direction, level = (table[name].to_numpy(float) for name in ("spd", "dir", "pre"))
    rows: Rows = {
        "lat": table["lat"].to_numpy(float),
        "lon": _east(source, table),
        "time": pd.to_datetime(table["day"] + clock, format="%Y%m%d%H%M%S").to_numpy("M8[ns]"),
        "level": np.where(level > 0, level, np.nan),
        "level_units": "hPa",
        "units": "m s-1",
    }
    rows |= {name: table[name].to_numpy(str) for name in ("type", "sat")}
    rows |= {name: table[name].to_numpy(float) for name in ("rff", "qi") if name in table}
    source.notes.append(("Wind", "u and v from spd and dir, where the wind comes from"))
    size = rows | {"value": np.where(speed >= 0, speed, np.nan)}
    return [
        *u_and_v(lambda name: rows | {"value": component(name, speed, direction)}),
        Quantity("wind_speed", lambda: size, ("spd",), is_main=False),
    ]


CLOUD_MOTION = Instrument("SSEC cloud-motion winds", _recognises, _quantities)
