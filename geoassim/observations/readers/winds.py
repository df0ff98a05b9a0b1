"""Wind as speed and direction, turned into u and v."""

import re

import numpy as np
import pandas as pd

from geoassim.errors import InputError, listing
from geoassim.grids.winds import is_named_as_wind
from geoassim.observations.readers.cells import Columns, Notes
from geoassim.observations.readers.columns import words
from geoassim.observations.table import groups

_SPEED = r"(wind ?)?(speed|spd)( resultant| scalar)?|wspd|ws|ff|sknt|sped"
_DIRECTION = r"(wind ?)?(from )?(direction|dir)( resultant| scalar)?|wdir|wd|drct"


def with_wind_components(table: Columns, notes: Notes) -> Columns:
    """The direction is where the wind comes from, in degrees. u and v get the speed's error."""
    names = [name for name, _ in groups(table["variable"])] if "variable" in table else []
    speed, direction = (
        [n for n in names if re.fullmatch(p, words(n))] for p in (_SPEED, _DIRECTION)
    )
    if not direction:
        return table
    is_speed = np.isin(table["variable"], speed)
    is_direction = np.isin(table["variable"], direction)
    if not speed or any(map(is_named_as_wind, names)):
        notes.append(
            ("Left out", f"{listing(direction)}, since directions cannot be analysed as numbers")
        )
        return {key: values[~is_direction] for key, values in table.items()}
    if len(speed) > 1 or len(direction) > 1:
        raise InputError(
            f"There are several winds: {listing(speed + direction)}. Keep one pair of columns."
        )
    keys = [key for key in ("lat", "lon", "time", "level", "station") if key in table]

    def keyed(rows: np.ndarray) -> pd.DataFrame:
        frame = pd.DataFrame({key: table[key][rows] for key in keys})
        return frame.assign(repeat=frame.groupby(keys, dropna=False).cumcount())

    degrees = (
        keyed(is_speed)
        .merge(keyed(is_direction).assign(value=table["value"][is_direction]), "left")["value"]
        .to_numpy()
    )
    if any(units.startswith("rad") for units in set(table["units"][is_direction].tolist())):
        degrees = np.degrees(degrees)
    size = np.where(table["value"][is_speed] >= 0, table["value"][is_speed], np.nan)
    # A calm has no direction, and 990 or 999 stands for a variable one.
    angle = np.radians(
        np.where(size == 0, 0, np.where((degrees >= 0) & (degrees <= 360), degrees, np.nan))
    )
    parts = [{key: values[~is_speed & ~is_direction] for key, values in table.items()}]
    for name, share in (("u", np.sin(angle)), ("v", np.cos(angle))):
        own = {"variable": np.full(len(size), name), "value": -size * np.round(share, 15) + 0.0}
        parts.append({key: values[is_speed] for key, values in table.items()} | own)
    notes.append(("Wind", f"u and v from {speed[0]} and {direction[0]}, where the wind comes from"))
    return {key: np.concatenate([part[key] for part in parts]) for key in table}
