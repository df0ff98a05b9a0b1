import numpy as np
import pytest

import geoassim as ga


def test_area_mean():
    grid = ga.make_grid(step=2)
    field = grid + np.sin(np.radians(grid["lat"].values[:, None])) ** 2
    assert ga.area_mean(field) == pytest.approx(1 / 3, abs=1e-4)
    assert ga.area_mean(field, (30, 90)) == pytest.approx(7 / 12, abs=1e-3)


def test_the_error_of_a_regions_mean_is_as_the_manual_says():
    grid, covariance = ga.make_grid((30, 50), (0, 30), 2), ga.Exponential(5, 200)
    random = np.random.default_rng(0)
    lat, lon = 2 * random.integers((15, 0), (26, 16), (30, 2)).T
    obs = ga.make_observations(0, lat, lon, error=2)
    exact = ga.analyze(grid, obs, ga.KF(covariance))
    ensemble = ga.analyze(covariance.sample(grid, 2000), obs, ga.EnSRF()).ensemble
    w = (grid + np.cos(np.radians(grid["lat"]))).values.ravel()
    w /= w.sum()

    # The errors that the gain makes of many truths.
    truths = covariance.sample(grid, 2000, seed=1)
    seen = truths.sel(lat=obs["lat"].variable, lon=obs["lon"].variable).values
    errors = (seen + random.normal(0, 2, seen.shape)) @ exact.gain.T - truths.values.reshape(
        2000, -1
    )
    of_a_point, of_the_mean = np.sqrt(np.mean(errors**2 @ w)), np.sqrt(np.mean((errors @ w) ** 2))
    assert of_the_mean < of_a_point / 4
    assert ga.area_mean(exact.variance) ** 0.5 == pytest.approx(of_a_point, rel=0.02)
    assert (w @ exact.covariance @ w) ** 0.5 == pytest.approx(of_the_mean, rel=0.05)
    assert ga.area_mean(ensemble).std("member", ddof=1) == pytest.approx(of_the_mean, rel=0.07)
