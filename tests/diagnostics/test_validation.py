import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases, oracles

GRID = cases.region(4)
OBS = cases.scattered(20, station=[f"{19 - n:02}" for n in range(20)], units="km")


@pytest.mark.parametrize("kind", ["oi", "kf", "letkf"])
def test_predictions_equal_the_closed_form(kind):
    prior, operator = 1e3 * cases.noise(GRID, 12), cases.operator_matrix(GRID, OBS)
    points = cases.points_of(GRID)
    sites = (OBS["lat"], OBS["lon"])
    model = ga.Exponential(2000, 800)
    background, method, covariance = {
        "oi": (prior[0], ga.OI(model), 4 * np.exp(-oracles.haversine(*sites, *sites) / 800)),
        "kf": (
            prior[0],
            ga.KF(model),
            operator @ (4 * np.exp(-oracles.haversine(*points, *points) / 800)) @ operator.T,
        ),
        "letkf": (prior, ga.LETKF(), np.cov(operator @ prior.values.reshape(12, -1).T / 1e3)),
    }[kind]
    first = operator @ background.values.reshape(-1, GRID.size).mean(axis=0) / 1e3
    rows = ga.cross_validate(background.assign_attrs(units="m"), OBS, method, folds=4)
    assert rows["fold"].values.tolist() == [3, 2, 1, 0] * 5
    out, noise = rows["fold"].values == 1, OBS["error"].values ** 2
    mean, after = oracles.kalman(
        first, covariance, np.eye(20)[~out], OBS["value"].values[~out], noise[~out]
    )
    assert_allclose(rows["predicted"][out], mean[out])
    assert_allclose(rows["predicted_std"][out] ** 2, (after.diagonal() + noise)[out])
    assert rows.attrs["rmse"] == pytest.approx(
        float(((rows["value"] - rows["predicted"]) ** 2).mean() ** 0.5)
    )


def test_an_unknown_mean_is_the_limit_of_a_vague_one():
    rows = ga.cross_validate(GRID, OBS, ga.OI(cases.COVARIANCE, trend="constant"))
    out, noise = rows["fold"].values == 0, OBS["error"].values ** 2
    covariance = 1e7 + 4 * np.exp(
        -oracles.haversine(OBS["lat"], OBS["lon"], OBS["lat"], OBS["lon"]) / 800
    )
    mean, after = oracles.kalman(
        np.zeros(20), covariance, np.eye(20)[~out], OBS["value"].values[~out], noise[~out]
    )
    assert_allclose(rows["predicted"][out], mean[out], rtol=1e-6)
    assert_allclose(rows["predicted_std"][out] ** 2, (after.diagonal() + noise)[out], rtol=1e-5)


def test_a_gross_error_is_scored_but_not_trained_on():
    obs = OBS.copy(deep=True)
    obs["value"][0] = 110
    rows = ga.cross_validate(GRID + 10, obs, cases.OI, checks=[ga.BackgroundCheck()])
    assert (rows.attrs["count"], rows.attrs["rmse"] > 20, float(rows["predicted"].max()) < 14) == (
        20,
        True,
        True,
    )


@pytest.mark.parametrize("trend", [None, "constant", "linear"])
def test_leave_one_out_in_closed_form_equals_the_long_way(trend):
    obs = cases.scattered(
        20, station=[f"{n % 14}" for n in range(20)], time=np.arange(20) % 2, units="km"
    )
    background = (GRID + 9e3).assign_attrs(units="m")
    method = ga.OI(ga.Exponential(2e3, 800), trend=trend)
    closed, long = (
        ga.cross_validate(background, obs, method, folds=folds) for folds in ("all", 14)
    )
    xr.testing.assert_allclose(closed, long, rtol=1e-9)


def test_tiles_are_scored():
    obs = ga.simulate_observations(
        cases.COVARIANCE.sample(GRID, 1, seed=0)[0], cases.scattered(900)
    )
    tiled, whole = (
        ga.cross_validate(GRID, obs, ga.OI(cases.COVARIANCE, tiles=t), folds=2)
        for t in (True, False)
    )
    xr.testing.assert_allclose(tiled, whole, rtol=0, atol=0.03)
