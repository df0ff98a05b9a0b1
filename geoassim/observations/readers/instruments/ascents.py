"""What radiosondes have in common, whichever format they come in."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from geoassim.errors import option
from geoassim.observations.flags import Flag
from geoassim.observations.readers.instruments.base import Quantity, Source
from geoassim.observations.readers.instruments.vectors import Rows, component, only, u_and_v

_PLACE = ("lat", "lon", "time", "station", "profile", "nominal_time")


def flags_of(columns: Mapping[str, np.ndarray], *names: str) -> Rows:
    """The `qc` of values that are made of some columns, each with or without NAME_is_doubted."""
    doubts = [columns[key] == 1 for name in names if (key := f"{name}_is_doubted") in columns]
    is_doubted = np.any(doubts, axis=0)
    return {"qc": np.where(is_doubted, Flag.SOURCE_FLAG, Flag.USED)} if is_doubted.any() else {}


def quantities_of_ascents(
    source: Source, levels: Mapping[str, np.ndarray], degrees: str, keeps_gaps: bool = False
) -> list[Quantity]:
    """The quantities of which there are values.

    `levels` has, for each level, lat, lon, time, profile, pressure (hPa), height (geopotential
    m), temperature and dewpoint (in `degrees`), humidity (%), speed (m/s) and direction. It may
    have station and nominal_time. With `keeps_gaps` every level is a row of every quantity.
    """
    place = _place(source, levels)

    def rows(value: np.ndarray, units: str, *made_of: str) -> Rows:
        own: Rows = (
            place | {"value": value, "units": units} | flags_of(levels, "pressure", *made_of)
        )
        if "height" in made_of:
            # A height that places its own row says nothing about the model.
            own["value"] = np.where(levels["pressure"] > 0, value, np.nan)
            del own["altitude"]
        if keeps_gaps:
            return own
        return _without_repeats(source, only(own, np.isfinite(own["value"] + own["level"])))

    def wind(name: str) -> Rows:
        value = component(name, levels["speed"], levels["direction"])
        return rows(value, "m s-1", "speed", "direction")

    def has(name: str) -> bool:
        return keeps_gaps or bool(np.isfinite(levels[name] + place["level"]).any())

    scalars = {"temperature": degrees, "dewpoint": degrees, "humidity": "%"}
    found = [Quantity(n, partial(rows, levels[n], u, n)) for n, u in scalars.items() if has(n)]
    if has("height") and has("pressure"):
        height = partial(rows, levels["height"], "m", "height")
        found.append(Quantity("height", height, ("geopotential_height",)))
    if has("speed"):
        speed = partial(rows, levels["speed"], "m s-1", "speed")
        found += [*u_and_v(wind), Quantity("wind_speed", speed, is_main=False)]
    return found


def _place(source: Source, levels: Mapping[str, np.ndarray]) -> Rows:
    pressure, height = _pressure(source, levels), levels["height"]
    by_height = np.isnan(pressure) & np.isfinite(height)
    if by_height.any() and np.isfinite(pressure).any():
        others = f"{option('where', 'level_units=hPa')} keeps the others"
        source.notes.append(("Levels", f"{by_height.sum():,} have only a height, in m; {others}"))
    if nowhere := np.count_nonzero(np.isnan(pressure) & np.isnan(height)):
        source.notes.append(("Left out", f"{nowhere:,} levels with no pressure and no height"))
    return {name: levels[name] for name in _PLACE if name in levels} | {
        "level": np.where(by_height, height, pressure),
        "level_units": np.where(by_height, "m", "hPa") if by_height.any() else "hPa",
        "altitude": height,
    }


def _pressure(source: Source, levels: Mapping[str, np.ndarray]) -> np.ndarray:
    """Winds are often reported by height, between levels that have both."""
    pressure = np.where(levels["pressure"] > 0, levels["pressure"], np.nan)
    height = levels["height"]
    is_wanted = np.isnan(pressure) & np.isfinite(height)
    if not is_wanted.any():
        return pressure
    for rows in pd.Series(height).groupby(levels["profile"]).indices.values():
        known, wanted = rows[np.isfinite(pressure[rows] + height[rows])], rows[is_wanted[rows]]
        if len(known) and len(wanted):
            known = known[np.argsort(height[known])]
            logs = np.interp(height[wanted], height[known], np.log(pressure[known]), np.nan, np.nan)
            pressure[wanted] = np.exp(logs)
    if count := np.count_nonzero(np.isfinite(pressure[is_wanted])):
        source.notes.append(("Levels", f"{count:,} have a pressure interpolated to their height"))
    return pressure


def _without_repeats(source: Source, rows: Rows) -> Rows:
    """An ascent is sent in parts that overlap, and often more than once."""
    keys = pd.DataFrame({name: rows[name] for name in ("profile", "level", "value")})
    keys["is_pressure"] = rows["level_units"] == "hPa"
    if not source.request.source_flags or not (is_repeat := keys.duplicated().to_numpy()).any():
        return rows
    source.notes.append(("Left out", "values that an ascent repeats at the same level"))
    return only(rows, ~is_repeat)
