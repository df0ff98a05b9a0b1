import numpy as np
import pytest
from numpy.testing import assert_allclose

import geoassim as ga


def test_a_shots_geometry():
    orbit = ga.lidar.Orbit("400 km", inclination=97, node=30)
    assert orbit.period == pytest.approx(5545, abs=1)
    shots = ga.lidar.conical_scan(orbit, 0, 21600, error=1)
    assert shots.sizes["obs"] == 43200
    # From each spot, follow the beam up to the orbit's height: there is the satellite.
    lat, lon, azimuth, elevation = (
        np.radians(shots[n].values) for n in ("lat", "lon", "azimuth", "elevation")
    )
    arc = np.pi / 2 - elevation - np.radians(45)
    assert_allclose(np.cos(elevation), np.sin(np.radians(45)) * 6771 / 6371)
    below = np.arcsin(np.sin(lat) * np.cos(arc) + np.cos(lat) * np.sin(arc) * np.cos(azimuth))
    east = lon + np.arctan2(
        np.sin(azimuth) * np.sin(arc) * np.cos(lat), np.cos(arc) - np.sin(lat) * np.sin(below)
    )
    angle, tilt = 2 * np.pi * shots["time"].values / orbit.period, np.radians(97)
    assert_allclose(np.sin(below), np.sin(tilt) * np.sin(angle), atol=1e-9)
    track = (
        np.radians(30)
        + np.arctan2(np.cos(tilt) * np.sin(angle), np.cos(angle))
        - 7.292115e-5 * shots["time"].values
    )
    assert_allclose(np.exp(1j * east), np.exp(1j * track), atol=1e-7)


def test_a_sideways_beam_looks_to_the_right_and_may_miss():
    first = ga.lidar.sideways_beam(
        ga.lidar.Orbit(400), "2000-01-01", "2000-01-01T00:01", error=1
    ).isel(obs=0)
    assert (first["lat"], first["azimuth"], first["lon"] > 0) == (
        pytest.approx(0, abs=1e-9),
        pytest.approx(270),
        True,
    )
    with pytest.raises(ga.InputError, match="misses the Earth"):
        ga.lidar.sideways_beam(ga.lidar.Orbit(800), 0, 60, error=1, angle=70)
