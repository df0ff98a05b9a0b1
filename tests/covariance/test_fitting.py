import numpy as np
import pytest
from scipy.optimize import minimize

import geoassim as ga
from tests import cases, oracles


def simulated(days, mean=50):
    random = np.random.default_rng(0)
    lat, lon = random.uniform([31, -99], [49, -77], (120, 2)).T
    covariance = 100 * np.exp(-oracles.haversine(lat, lon, lat, lon) / 400) + 9 * np.eye(120)
    values = mean + random.multivariate_normal(np.zeros(120), covariance, days, method="cholesky")
    time = np.datetime64("2001-01-01") + np.arange(days).repeat(120)
    return ga.make_observations(
        values.ravel(), np.tile(lat, days), np.tile(lon, days), 3, time=time
    )


@pytest.mark.parametrize("background", [None, cases.region() + 50])
@pytest.mark.parametrize("given", ["ignore", "total"])
def test_recovers_a_known_covariance(background, given):
    fit = ga.fit_covariance(simulated(40), background, given_errors=given)
    assert fit.covariance.std == pytest.approx(10, rel=0.1)
    assert fit.covariance.length_km == pytest.approx(400, rel=0.2)
    assert fit.error == pytest.approx(3, rel=0.1)


def test_maximises_the_likelihood_of_the_contrasts():
    obs = ga.datasets.ozone("1987-06-19")
    distance = oracles.haversine(obs["lat"], obs["lon"], obs["lat"], obs["lon"])
    contrasts = np.diff(np.eye(148), axis=0)
    values = contrasts @ obs["value"].values

    def deviance(logs):
        std, length, error = np.exp(logs)
        matrix = (
            contrasts @ (std**2 * np.exp(-distance / length) + error**2 * np.eye(148)) @ contrasts.T
        )
        return np.linalg.slogdet(matrix)[1] + values @ np.linalg.solve(matrix, values)

    best = np.exp(minimize(deviance, np.log([10, 400, 3]), method="Nelder-Mead").x)
    fit = ga.fit_covariance(obs, family="exponential")
    assert [fit.covariance.std, fit.covariance.length_km, fit.error] == pytest.approx(
        best, rel=0.01
    )


def test_what_cannot_be_fitted_is_refused():
    with pytest.raises(ga.InputError, match="3 usable observations"):
        ga.fit_covariance(cases.scattered(3))
    with pytest.raises(ga.InputError, match="nothing to explain"):
        ga.fit_covariance(cases.scattered().assign(value=("obs", np.ones(25))))


def test_an_error_that_cannot_be_seen_is_not_taken_for_zero():
    with pytest.warns(ga.GeoassimWarning, match="largest"):
        assert 0.05 < ga.fit_covariance(ga.datasets.radiosondes("temperature")).error < 2
