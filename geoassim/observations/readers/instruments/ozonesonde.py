"""What the archives of ozonesondes share: an ascent's track, its quantities and their errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from geoassim.errors import InputError, warn
from geoassim.observations.flags import Flag
from geoassim.observations.readers.instruments.base import Quantity, Source

PPB_PER_MPA_OVER_HPA = 1e4
# Archives also hold codes that they do not declare, such as -999 and 9000.
_POSSIBLE = {
    "pressure": (0.1, 1100),
    "height": (-500, 60_000),
    "ozone": (-1000, 50_000),
    "partial pressure": (-1, 60),
    "temperature": (-120, 70),
    "humidity": (-5, 130),
    "speed": (0, 200),
    "direction": (0, 360),
}
_UNITS = {"ozone": "ppb", "temperature": "degC", "humidity": "%", "height": "m"}
_LONGEST_DRIFT, _LONGEST_FLIGHT = 700, 86_400  # km, s


def numbers(cells: Sequence[str]) -> np.ndarray:
    return pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float, copy=True)


def cut_off(source: Source, reason: str) -> InputError:
    return InputError(
        f"{source.path} is {source.title}, but is cut off or damaged: {reason}. Get it anew."
    )


def after(start: np.datetime64, seconds: np.ndarray) -> np.ndarray:
    """The times, to a millisecond, and NaT for NaN and for what is over a century away."""
    seconds = np.where(np.abs(seconds) < 4e9, seconds, np.nan)
    return start + np.round(seconds * 1e3).astype("timedelta64[ms]")


def site_of(source: Source, lat: float, lon: float) -> tuple[float, float]:
    if not (abs(lat) <= 90 and abs(lon) <= 360):
        raise source.lacking("the station's latitude and longitude")
    return float(lat), float(lon)


@dataclass
class Ascent:
    """`columns` and `errors` may have pressure (hPa), height (geopotential m), ozone (ppb), partial
    pressure (mPa), temperature (°C), humidity (%), speed (m/s), direction (from), seconds (since
    the launch), lat and lon. `names` are the file's own for them.
    """

    source: Source
    station: str
    site: tuple[float, float]
    launch: np.datetime64
    columns: Mapping[str, np.ndarray]
    names: Mapping[str, str]
    errors: Mapping[str, np.ndarray] = field(default_factory=dict)
    is_ecc: bool = True
    is_bad_ozone: np.ndarray | bool = False

    def quantities(self) -> list[Quantity]:
        own = self.names["ozone" if "ozone" in self.columns else "partial pressure"]
        found = [Quantity("ozone", self.ozone, ("O3", own))]
        found += [
            Quantity(name, partial(self._plain, name), (self.names[name],), False)
            for name in ("temperature", "humidity", "height")
            if name in self.columns
        ]
        if {"speed", "direction"} <= set(self.columns):
            found += [Quantity(name, partial(self._wind, name), ("wind",), False) for name in "uv"]
        return found

    def rows(self, value: np.ndarray, units: str) -> dict[str, Any]:
        return {"value": value, "units": units, **self._places}

    def ozone(self) -> dict[str, Any]:
        value, error, is_bad = None, self._error("ozone"), self.is_bad_ozone
        if "partial pressure" in self.columns:
            scale = PPB_PER_MPA_OVER_HPA / self._places["level"]
            value = scale * self._column("partial pressure")
            error = np.where(np.isnan(error), scale * self._error("partial pressure"), error)
        if "ozone" in self.columns or value is None:
            derived, value = value, self._column("ozone")
            is_bad = is_bad | self._contradicts(value, derived)
        rows = self.rows(value, "ppb") | {
            "error": error,
            "qc": np.where(is_bad, Flag.SOURCE_FLAG, 0),
        }
        if self.is_ecc and np.isnan(error[np.isfinite(value)]).any():
            # They find 5 to 20% in the troposphere, and 4 to 6% in the stratosphere.
            rows["usual_error"] = np.maximum(np.clip(0.1 * value, 1, 15), 0.05 * value)
            usual = "10% of the ozone, within 1 to 15 ppb, but 5% above 300 ppb"
            self.source.notes.append(("  usual error", f"{usual}, after Sterling et al. (2018)"))
        return rows

    def _contradicts(self, stated: np.ndarray, derived: np.ndarray | None) -> np.ndarray | bool:
        if derived is None:
            return False
        # The margin is for the rounding of the columns.
        differs = np.abs(stated - derived) > 2 + 0.1 * np.abs(derived)
        if 2 * differs.sum() > np.isfinite(stated - derived).sum():
            differs = np.isfinite(stated)  # The rest agree by chance.
        if differs.any() and self.source.request.source_flags:
            warn(
                f"{self.source.path}: at {differs.sum():,} levels the mixing ratio of ozone "
                "contradicts its partial pressure. They are flagged."
            )
        return differs

    def _plain(self, name: str) -> dict[str, Any]:
        return self.rows(self._column(name), _UNITS[name]) | {"error": self._error(name)}

    def _wind(self, name: str) -> dict[str, Any]:
        speed, angle = self._column("speed"), np.radians(self._column("direction"))
        share = np.sin(angle) if name == "u" else np.cos(angle)
        self.source.notes.append(("Wind", "the direction is where the wind comes from"))
        # A calm needs no direction.
        return self.rows(np.where(speed == 0, 0.0, -speed * share), "m s-1")

    def _error(self, name: str) -> np.ndarray:
        error = self.errors.get(name, np.full(len(self._places["level"]), np.nan))
        return np.where(error > 0, error, np.nan)

    def _column(self, name: str) -> np.ndarray:
        if name not in self.columns:
            raise self.source.lacking(self.names[name])
        values, (low, high) = self.columns[name], _POSSIBLE[name]
        if (is_impossible := (values < low) | (values > high)).any():
            warn(
                f"{self.source.path}: {is_impossible.sum():,} values of {self.names[name]}, such "
                f"as {values[is_impossible][0]:g}, are impossible, and are taken as missing."
            )
        return np.where(is_impossible, np.nan, values)

    @cached_property
    def _places(self) -> dict[str, Any]:
        pressure = self._column("pressure")
        seconds = self.columns.get("seconds", np.full(len(pressure), np.nan))
        if not (is_timed := (seconds >= 0) & (seconds < _LONGEST_FLIGHT)).any():
            self.source.notes.append(("  times", "the launch's, since the levels have none"))
        lat, lon = self._track()
        places = {
            "lat": lat,
            "lon": lon,
            "time": after(self.launch, _without_gaps(seconds, is_timed)),
            "level": pressure,
            "level_units": "hPa",
            "station": self.station,
            "profile": 0,
        }
        return places | ({"altitude": self._column("height")} if "height" in self.columns else {})

    def _track(self) -> tuple[Any, Any]:
        """The balloon's positions, as far as they agree with the station's."""
        lat, lon = (self.columns.get(name, np.array([np.nan])) for name in ("lat", "lon"))
        if not (has_fix := np.isfinite(lat + lon) & ((lat != 0) | (lon != 0))).any():
            self.source.notes.append(("  positions", "the station's, since the levels have none"))
            return self.site
        away, if_swapped = self._distance(lat, lon), self._distance(lon, lat)
        if if_swapped[has_fix].min() < min(away[has_fix].min() / 5, 100):
            self.source.notes.append(("  positions", "the file swaps GPS latitude and longitude"))
            lat, lon, away = lon, lat, if_swapped
        has_fix &= (away < _LONGEST_DRIFT) & (np.abs(lat) <= 90)
        if not has_fix.any():
            warn(
                f"{self.source.path}: the GPS positions are far from the station at "
                f"{self.site[0]:g}, {self.site[1]:g}, whose position is used. Is it right?"
            )
            return self.site
        # Gaps are filled the short way round, also across the date line.
        east = _without_gaps((lon - self.site[1] + 180) % 360 - 180, has_fix)
        return _without_gaps(lat, has_fix), np.where(has_fix, lon, self.site[1] + east)

    def _distance(self, lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
        """From the station, in km."""
        own, other, apart = (
            np.radians(self.site[0]),
            np.radians(lat),
            np.radians(lon - self.site[1]),
        )
        cosine = np.sin(own) * np.sin(other) + np.cos(own) * np.cos(other) * np.cos(apart)
        return 6371 * np.arccos(np.clip(cosine, -1, 1))


def _without_gaps(values: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Interpolated along the rows, and zero if nothing is known."""
    rows = np.arange(len(values))
    return np.interp(rows, rows[is_known], values[is_known]) if is_known.any() else 0.0 * rows
