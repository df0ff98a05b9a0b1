"""Where a wind lidar in orbit looks.

A shot's azimuth and elevation are those of the satellite as seen from the place that is hit, so a
positive `los_wind` blows towards the satellite.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, positive_number
from geoassim.grids.sphere import (
    EARTH_RADIUS_KM,
    EARTH_ROTATION,
    Distance,
    degrees_of_vectors,
    east_and_north,
    kilometres,
)
from geoassim.grids.times import as_times
from geoassim.observations.table import make_observations

__all__ = ["Orbit", "conical_scan", "sideways_beam"]

_GRAVITATIONAL_PARAMETER = 398600.4418  # km³ s⁻²
_EPOCH, _SECOND = np.datetime64("2000-01-01", "us"), np.timedelta64(1, "s")
_MOST_SHOTS = 10**8


@dataclass(frozen=True)
class Orbit:
    """A circular orbit in a fixed plane, with the Earth turning below.

    Parameters
    ----------
    altitude : str or float
        The height above the surface, such as "400 km", or a number of kilometres.
    inclination : float, default 90
        In degrees, from 0 to 180. An orbit of 90 passes over the poles.
    node : float, default 0
        The longitude in degrees at which it crosses the equator northward at time 0, or on
        2000-01-01.

    Examples
    --------
    >>> import geoassim as ga
    >>> round(ga.lidar.Orbit("400 km").period / 60, 1)  # minutes
    92.4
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
        """The time of one revolution in seconds, 2π √(r³ / GM) for the orbit's radius r."""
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
    """The shots of a lidar whose beam sweeps round a cone.

    Parameters
    ----------
    orbit : Orbit
        The satellite's orbit.
    start, end : str, datetime64 or float
        Dates, or numbers of seconds. The first shot is at `start`, and the last before `end`.
    error : float
        The error standard deviation of one shot, in m/s.
    angle : float, default 45
        The beam's angle from the nadir, in degrees.
    period : float, default 10
        The time of one sweep, in seconds.
    rate : float, default 2
        The number of shots a second.

    Returns
    -------
    Dataset
        One observation of `los_wind` for each shot, along `obs`, whose `value` is NaN. Each has its
        `time`, `lat` and `lon`, and the `azimuth` and `elevation` in degrees of the satellite from
        that place. `simulate_observations` gives them values.

    Examples
    --------
    These four shots point ahead, to the right, behind and to the left of a northward flight.

    >>> import geoassim as ga
    >>> orbit = ga.lidar.Orbit("400 km")
    >>> shots = ga.lidar.conical_scan(orbit, 0, 4, error=2, period=4, rate=1)
    >>> [(round(lat), round(lon)) for lat, lon in zip(shots.lat.values, shots.lon.values)]
    [(4, 0), (0, 4), (-4, 0), (0, -4)]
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
    """The shots of a lidar whose beam is fixed to the satellite.

    Parameters
    ----------
    orbit : Orbit
        The satellite's orbit.
    start, end : str, datetime64 or float
        Dates, or numbers of seconds. The first shot is at `start`, and the last before `end`.
    error : float
        The error standard deviation of one shot, in m/s.
    angle : float, default 35
        The beam's angle from the nadir, in degrees.
    bearing : float, default 90
        The beam's direction, in degrees clockwise from the direction of flight.
    rate : float, default 2
        The number of shots a second.

    Returns
    -------
    Dataset
        One observation of `los_wind` for each shot, along `obs`, whose `value` is NaN. Each has its
        `time`, `lat` and `lon`, and the `azimuth` and `elevation` in degrees of the satellite from
        that place. `simulate_observations` gives them values.

    Examples
    --------
    The beam of a northward flight points east, so the satellite is due west of where it lands.

    >>> import geoassim as ga
    >>> shots = ga.lidar.sideways_beam(ga.lidar.Orbit("400 km"), 0, 60, error=2)
    >>> shots.sizes["obs"], round(shots["azimuth"].item(0)), round(shots["elevation"].item(0))
    (120, 270, 52)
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
