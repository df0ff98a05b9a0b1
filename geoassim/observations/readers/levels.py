"""A table's levels, and the angles of its beams."""

import re

import numpy as np
import pandas as pd

from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import CellError, Columns
from geoassim.observations.readers.codes import missing_codes
from geoassim.observations.readers.measures import Measures
from geoassim.observations.readers.numbers import is_numeric
from geoassim.units import are_alike

_VERTICAL = ("pressure", "pres", "altitude", "height", "depth")
_ABOVE_GROUND = r"\b(m?agl|a g l|above (the )?ground)\b"
_LENGTH = r"\b(k?m|ft|feet|met(er|re)s)(?=\b|a[gs]l\b)"
_REFERENCE = rf"{_ABOVE_GROUND}|\b(m?asl|a?msl|a s l|above (mean )?sea)\b"


def level_units(measures: Measures, column: int) -> str:
    """A header such as height_agl_m has the length, and what it counts from, among its words."""
    units = measures.units(column)
    words = headers.words(f"{units} {measures.cells.header[column]}")
    length = re.search(_LENGTH, headers.words(units) or words)
    if length is None or (units and not re.search(_REFERENCE, words)):
        return units
    if units and not (are_alike(units, "m") or re.search(_REFERENCE, headers.words(units))):
        return units
    return length[1] + " above ground" * bool(re.search(_ABOVE_GROUND, words))


def profile_column(measures: Measures, free: list[int], table: Columns) -> int | None:
    """Pressure or height is a level, and no quantity, if it varies at one place and time."""
    cells = measures.cells
    places = pd.DataFrame({key: table[key] for key in ("lat", "lon", "time") if key in table})
    for name in _VERTICAL:
        for column in headers.column_called(cells.header, name):
            if column not in free or not is_numeric(cells, column):
                continue
            try:
                values = measures.numbers(column)
            except CellError:
                continue  # which the user hears of if the column is wanted
            values = np.where(np.isin(values, missing_codes(values)), np.nan, values)
            levels = places.assign(level=values).dropna().drop_duplicates()
            one_surface = name.startswith("pres") and levels["level"].nunique() == 1
            # No ground is so high that its pressure is half that of other ground.
            aloft = name.startswith("pres") and levels["level"].max() > 2 * levels["level"].min()
            if one_surface or aloft or levels.duplicated(list(places)).mean() > 0.2:
                return column
    return None


def beam_angles(measures: Measures, is_named: bool) -> Columns:
    """In degrees. Unless the user `is_named` it, an elevation may be the site's, and is left."""
    roles, angles = measures.roles, Columns()
    if "azimuth" not in roles and not is_named:
        roles.pop("elevation", None)
    for role in [role for role in ("azimuth", "elevation") if role in roles]:
        values, units = measures.numbers(roles[role]), measures.units(roles[role])
        is_height = are_alike(units, "m") or units.lower() == "masl" or (np.abs(values) > 180).any()
        if role == "elevation" and is_height and not is_named:
            del roles[role]
        else:
            angles[role] = np.degrees(values) if units.lower().startswith("rad") else values
    return angles
