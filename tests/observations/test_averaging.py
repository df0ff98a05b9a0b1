import numpy as np
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases


def test_superobs_keep_beams_apart_and_carry_errors():
    azimuth, error = np.array([88.0, 95, 268, 359, 3]), np.array([1.0, 2, 1, 3, 3])
    value = (7 * np.sin(np.radians(azimuth)) - 3 * np.cos(np.radians(azimuth))) * np.cos(
        np.radians(40)
    )
    obs = ga.make_observations(
        value,
        40.3,
        -90.2,
        error,
        variable="los_wind",
        azimuth=azimuth,
        elevation=40,
        time="2001-01-01",
    )
    means = ga.superobs(obs, "200 km")
    assert means["count"].values.tolist() == [2, 1, 2]
    assert_allclose(means["error"], [0.8**0.5, 1, 3 / 2**0.5])
    assert_allclose(ga.superobs(obs, "200 km", correlation=1)["error"], [1.2, 1, 3])
    uniform = xr.Dataset({"u": cases.region() + 7, "v": cases.region() - 3})
    assert_allclose(means["value"], ga.LineOfSight()(uniform, means), atol=1e-3)
    assert ga.thin(obs, "200 km").sizes["obs"] == 3


def test_planned_shots_can_be_averaged():
    shots = ga.lidar.sideways_beam(ga.lidar.Orbit(400), 0, 600, error=2)
    assert ga.superobs(shots, "300 km")["count"].sum() == 1200
