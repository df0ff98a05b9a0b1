"""Where a wind lidar in orbit looks.

A shot's azimuth and elevation are those of the satellite as seen from the place that is hit, so a
positive `los_wind` blows towards the satellite.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, positive_number
from geoassim.grids.sphere import degrees_of_vectors, east_and_north
from geoassim.grids.times import as_times
from geoassim.observations.table import make_observations
from geoassim.units import EARTH_RADIUS_KM, EARTH_ROTATION, Distance, kilometres

__all__ = ["Orbit", "conical_scan", "sideways_beam"]

_GRAVITATIONAL_PARAMETER = 398600.4418  # km³ s⁻²
_EPOCH, _SECOND = np.datetime64("2000-01-01", "us"), np.timedelta64(1, "s")
_MOST_SHOTS = 10**8


@dataclass(frozen=True)
class Orbit:
    """A circular orbit in a fixed plane, with the Earth turning below.

    Parameters
    ----------
    altitude
        Such as "400 km".
    inclination
        In degrees: 90 passes over the poles.
    node
        The longitude at which it crosses the equator northward at time 0, or on 2000-01-01.
    """

    altitude: Distance
    inclination: float = 90.0
    node: float = 0.0

    def __post_init__(self) -> None:
        kilometres(self.altitude, "altitude")
        if not 0 <= self.inclination <= 180:
            raise InputError(
                f"inclination must be between 0 and 180 degrees, not {self.inclination}."
            )

    @property
    def period(self) -> float:
        """Seconds for one revolution."""
        return float(2 * np.pi * np.sqrt(self._radius**3 / _GRAVITATIONAL_PARAMETER))

    @property
    def _radius(self) -> float:
        return EARTH_RADIUS_KM + kilometres(self.altitude)

    def _up_and_ahead(self, seconds: np.ndarray) -> list[np.ndarray]:
        """Unit vectors (time, 3), in axes that turn with the Earth."""
        tilt, angle = np.radians(self.inclination), 2 * np.pi * seconds / self.period
        turn = np.exp(1j * (np.radians(self.node) - EARTH_ROTATION * seconds))
        vectors = []
        for along in (angle, angle + np.pi / 2):
            flat = turn * (np.cos(along) + 1j * np.sin(along) * np.cos(tilt))
            vectors.append(np.stack([flat.real, flat.imag, np.sin(along) * np.sin(tilt)], axis=1))
        return vectors


def conical_scan(
    orbit: Orbit,
    start: Any,
    end: Any,
    *,
    error: float,
    angle: float = 45,
    period: float = 10,
    rate: float = 2,
) -> xr.Dataset:
    """The shots of a beam that sweeps round a cone, as observations of `los_wind` without values.

    Parameters
    ----------
    start, end
        Dates, or numbers of seconds. The first shot is at `start`, and the last before `end`.
    error
        Of one shot, in m/s.
    angle
        Degrees from the nadir.
    period, rate
        Seconds a sweep, and shots a second.
    """
    times, seconds = _firing(start, end, rate)
    return _shots(
        orbit, times, seconds, 360 * (seconds / positive_number(period, "period") % 1), angle, error
    )


def sideways_beam(
    orbit: Orbit,
    start: Any,
    end: Any,
    *,
    error: float,
    angle: float = 35,
    bearing: float = 90,
    rate: float = 2,
) -> xr.Dataset:
    """The shots of a fixed beam, `bearing` degrees clockwise from the direction of flight.

    The other parameters, and the result, are as in `conical_scan`.
    """
    times, seconds = _firing(start, end, rate)
    return _shots(orbit, times, seconds, np.full(len(times), float(bearing)), angle, error)


def _firing(start: Any, end: Any, rate: float) -> tuple[np.ndarray, np.ndarray]:
    ends = as_times([start, end])
    first, last = (ends - _EPOCH) / _SECOND if ends.dtype.kind == "M" else ends
    count = np.ceil((last - first) * positive_number(rate, "rate") - 1e-6)
    if not 0 < count <= _MOST_SHOTS:
        raise InputError(
            f"From {start} to {end} there are {count:,.0f} shots; there must be 1 to "
            f"{_MOST_SHOTS:,}."
        )
    elapsed = np.arange(count) / rate
    return ends[0] + (
        np.round(1e6 * elapsed).astype("m8[us]") if ends.dtype.kind == "M" else elapsed
    ), first + elapsed


def _shots(
    orbit: Orbit,
    times: np.ndarray,
    seconds: np.ndarray,
    bearing: np.ndarray,
    angle: float,
    error: float,
) -> xr.Dataset:
    horizon = np.degrees(np.arcsin(EARTH_RADIUS_KM / orbit._radius))
    if positive_number(angle, "angle") >= horizon:
        raise InputError(
            f"A beam {angle:g}° from the nadir misses the Earth. From "
            f"{kilometres(orbit.altitude):g} km "
            f"the angle must be below {horizon:.1f}°."
        )
    incidence = np.arcsin(np.sin(np.radians(angle)) * orbit._radius / EARTH_RADIUS_KM)
    up, ahead = orbit._up_and_ahead(seconds)
    turned = np.radians(bearing)[:, None]
    reach = incidence - np.radians(angle)
    outward = np.cos(turned) * ahead + np.sin(turned) * np.cross(ahead, up)
    lat, lon = degrees_of_vectors(np.cos(reach) * up + np.sin(reach) * outward)
    east, north = ((axis * up).sum(axis=1) for axis in east_and_north(lat, lon))
    beam = {
        "azimuth": np.degrees(np.arctan2(east, north)) % 360,
        "elevation": 90 - np.degrees(incidence),
    }
    return make_observations(
        np.nan,
        lat,
        lon,
        positive_number(error, "error"),
        time=times,
        variable="los_wind",
        units="m s-1",
        **beam,
    )
