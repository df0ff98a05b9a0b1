import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases, oracles

GRID = ga.make_grid(lat=(66, 84), lon=(0, 60), step=6)
CALM = xr.Dataset({"u": GRID, "v": GRID})
kinds = pytest.mark.parametrize("smoothness", [None, 1.5, 2.5])


def by_differences(model):
    """The covariance (u and v at all points) from the streamfunction's, by central differences."""
    lat, lon = cases.points_of(GRID)
    h = 2e-3
    wide = h / np.cos(np.radians(lat))
    places = (
        np.concatenate([lat - h, lat, lat + h, lat]),
        np.concatenate([lon, lon + wide, lon, lon - wide]),
    )
    slope = np.hstack([np.eye(2 * len(lat)), -np.eye(2 * len(lat))])
    covariance = slope @ model.correlation(oracles.haversine(*places, *places)) @ slope.T
    return 9 * covariance / covariance[0, 0]


@kinds
def test_oi_analyses_u_and_v_together(smoothness):
    model = ga.NondivergentWind(3, 900, smoothness=smoothness)
    obs = ga.make_observations(
        [4, -2],
        [72, 78],
        [18, 42],
        1,
        variable=["u", "los_wind"],
        azimuth=[np.nan, 30],
        elevation=20,
    )
    operator = np.zeros((2, 2, *GRID.shape))
    operator[0, 0, 1, 3] = 1
    operator[1, :, 2, 7] = np.cos(np.radians(20)) * np.array([0.5, 0.75**0.5])
    mean, covariance = oracles.kalman(
        np.zeros(2 * GRID.size), by_differences(model), operator.reshape(2, -1), [4, -2], np.ones(2)
    )
    for method in (ga.OI(model), ga.KF(model)):
        result = ga.analyze(CALM, obs, method)
        assert_allclose(result.mean.to_dataarray().values.ravel(), mean, atol=5e-3)
        assert_allclose(
            result.variance.to_dataarray().values.ravel(), covariance.diagonal(), atol=1e-2
        )


@pytest.mark.long
@kinds
def test_members_have_the_covariance(smoothness):
    model = ga.NondivergentWind(3, 900, smoothness=smoothness)
    members = (
        model.sample(CALM, 3000, seed=0)
        .to_dataarray()
        .transpose("member", ...)
        .values.reshape(3000, -1)
    )
    assert_allclose(
        members.T @ members / 3000, by_differences(model), atol=9 * 4.5 * (2 / 3000) ** 0.5
    )


def test_a_member_has_no_divergence():
    grid = ga.make_grid(lat=(40, 42), lon=(0, 2), step=0.05)
    wind = ga.NondivergentWind(3, 500).sample(xr.Dataset({"u": grid, "v": grid}), 1, seed=0)
    eastward = wind["u"].differentiate("lon", 2)
    northward = (wind["v"] * np.cos(np.radians(grid["lat"]))).differentiate("lat", 2)
    assert float(abs(eastward + northward).max()) < 1e-3 * float(abs(eastward).max())


def test_a_scalar_is_refused():
    with pytest.raises(ga.InputError, match="pair of fields"):
        ga.analyze(GRID, ga.make_observations(1, 70, 9, 1), ga.OI(ga.NondivergentWind(3, 500)))
