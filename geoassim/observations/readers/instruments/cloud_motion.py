"""Atmospheric motion vectors, in the tables of CIMSS at the University of Wisconsin's SSEC."""

import re

import numpy as np
import pandas as pd

from geoassim.observations.readers.instruments.base import Instrument, Quantity, Source
from geoassim.observations.readers.instruments.vectors import Rows, component, u_and_v
from geoassim.observations.readers.products import ssec

_NEEDED = ("lat", "lon", "pre", "spd", "dir")


def _recognises(source: Source) -> bool:
    return re.match(ssec.OPENING, source.start) is not None


def _east(source: Source, table: pd.DataFrame) -> np.ndarray:
    if ssec.counts_westward(table):
        source.notes.append(("Longitude", "positive to the west in the file, and turned"))
        return 0.0 - table["lon"].to_numpy(float)
    source.notes.append(("Longitude", "positive to the east, as only that is in sight"))
    return table["lon"].to_numpy(float)


def _quantities(source: Source) -> list[Quantity]:
    if (table := ssec.cells_in(source.text, source.path)).empty:
        return []
    if absent := [name for name in _NEEDED if name not in table]:
        raise source.lacking(f"the column {absent[0]}")
    if not table["day"].str.fullmatch(r"\d{8}").all():
        raise source.lacking("days in the form YYYYMMDD")
    speed, direction, level = (table[name].to_numpy(float) for name in ("spd", "dir", "pre"))
    rows: Rows = {
        "lat": table["lat"].to_numpy(float),
        "lon": _east(source, table),
        "time": pd.to_datetime(ssec.times_in(table), format="ISO8601").to_numpy("M8[ns]"),
        "level": np.where(level > 0, level, np.nan),
        "level_units": "hPa",
        "units": "m s-1",
    }
    rows |= {name: table[name].to_numpy(str) for name in ("type", "sat")}
    rows |= {name: table[name].to_numpy(float) for name in ("pre", "rff", "qi") if name in table}
    source.notes.append(("Wind", "u and v from spd and dir, where the wind comes from"))
    size = rows | {"value": np.where(speed >= 0, speed, np.nan)}
    return [
        *u_and_v(lambda name: rows | {"value": component(name, speed, direction)}),
        Quantity("wind_speed", lambda: size, ("spd",), is_main=False),
    ]


CLOUD_MOTION = Instrument(ssec.CLOUD_MOTION.name, _recognises, _quantities)
