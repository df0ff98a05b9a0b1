import numpy as np
import pytest
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases, oracles, twins

GRID, OBS = cases.region(4), cases.scattered()


def test_many_draws_give_the_kalman_update_of_the_blend():
    prior, points = cases.noise(GRID, 5), cases.points_of(GRID)
    values = prior.values.reshape(5, -1)
    blend = 0.7 * np.cov(values.T) + 0.3 * 4 * np.exp(-oracles.haversine(*points, *points) / 800)
    mean, covariance = oracles.kalman(
        values.mean(axis=0),
        blend,
        cases.operator_matrix(GRID, OBS),
        OBS["value"].values,
        OBS["error"].values ** 2,
    )
    result = ga.analyze(
        prior, OBS, ga.Hybrid(covariance=cases.COVARIANCE, weight=0.3, draws=50_000)
    )
    assert_allclose(result.mean.values.ravel(), mean, atol=0.03)
    assert_allclose(result.variance.values.ravel(), covariance.diagonal(), rtol=0.03)
    assert_allclose(result.ensemble.mean("member"), result.mean)


@pytest.mark.parametrize("step", [4, 0.35])
def test_chunks_masks_and_functions_change_nothing(step):
    prior = cases.noise(grid := cases.region(step), 4).where(grid["lat"] > 30).rename("x")
    obs = cases.scattered(lat=(35, 49))
    method = ga.Hybrid(ga.GaspariCohn(900), ga.RTPS(0.5), covariance=cases.COVARIANCE, draws=10)
    result = ga.analyze(prior, obs, method)
    assert result.ensemble.isnull().equals(prior.isnull())
    cases.assert_same(
        ga.analyze(prior.chunk(lat=len(grid) // 2), obs, method).compute(), result, 1e-6
    )
    cases.assert_same(
        ga.analyze(prior, obs, method, operators={"x": cases.interpolated}), result, 1e-6
    )


@pytest.mark.long
def test_it_smooths():
    model, truth, obs, prior = twins.lorenz(150, 5)
    # Five members need a shorter taper than the ten that the twins' own is for.
    method = ga.Hybrid(ga.GaspariCohn(7000), 1.1, covariance=0.2, weight=0.2, draws=40)
    filtered, smoothed = (
        twins.score(ga.cycle(prior, obs, method, model, smooth=lag), truth) for lag in (0, 3)
    )
    assert smoothed < filtered < 0.5


@pytest.mark.parametrize("inflation", [None, ga.RTPS(0.8)])
def test_validation_scores_the_variance_that_the_analysis_reports(inflation):
    lat, lon = (axis[::3] for axis in cases.points_of(GRID))
    obs, prior = ga.make_observations(10, lat, lon, 1), cases.noise(GRID, 5)
    method = ga.Hybrid(ga.GaspariCohn(1500), inflation, covariance=cases.COVARIANCE)
    rows = ga.cross_validate(prior, obs, method, folds=2)
    variance = ga.analyze(prior, obs.isel(obs=rows["fold"] == 1), method).variance
    withheld = rows.isel(obs=rows["fold"] == 0)
    assert_allclose(withheld["predicted_std"] ** 2, cases.interpolated(variance, withheld) + 1)
