import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases, oracles


@pytest.mark.parametrize(
    ("model", "grid"),
    [
        (ga.Exponential(3, 500), cases.region(4)),
        (ga.Gaussian(3, 500), cases.region(4)),
        (ga.Matern(3, 500, 1.2), cases.region(4)),
        (ga.Exponential(3, 8000), ga.make_grid(step=45)),
    ],
)
def test_members_have_the_covariance(model, grid):
    members = model.sample(grid, 4000, seed=0).values.reshape(4000, -1)
    points = cases.points_of(grid)
    expected = model.correlation(oracles.haversine(*points, *points))
    # Four and a half standard errors.
    assert_allclose(members.T @ members / 4000 / 9, expected, atol=4.5 * (2 / 4000) ** 0.5)
    assert np.abs(members.mean(axis=0)).max() < 4.5 * 3 / 4000**0.5


def test_a_member_depends_only_on_seed_number_and_place():
    whole = cases.COVARIANCE.sample(cases.region(), 5, seed=3)
    with dask.config.set(scheduler=cases.forbid_compute):
        part = cases.COVARIANCE.sample(cases.region()[2:, :7].chunk(3), 2, seed=3)
    xr.testing.assert_allclose(part, whole[:2, 2:, :7])
    assert not np.allclose(whole, cases.COVARIANCE.sample(cases.region(), 5, seed=4))


def test_masks_std_fields_and_levels():
    like = cases.region(8).expand_dims(height=[0.0, 1.0]).where(cases.region(8)["lat"] > 30)
    like["height"].attrs["units"] = "km"
    std = (cases.region(8) + cases.region(8)["lat"]) / 10
    members = ga.Exponential(std, 500, vertical="2000 m").sample(like, 2000, seed=0)
    assert (members.isnull() == like.isnull()).all()
    unit = (members / std).dropna("lat")
    assert_allclose(unit.std("member"), 1, atol=0.07)
    assert_allclose((unit[:, 0] * unit[:, 1]).mean(), np.exp(-0.5), atol=0.04)
