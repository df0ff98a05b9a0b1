import numpy as np
import pytest

import geoassim as ga
from geoassim import diagnostics
from tests import cases, oracles, twins


def twin(count, error, seed=0):
    """Values with the covariance `cases.COVARIANCE`, and their covariance without errors."""
    obs = cases.scattered(count, seed=seed)
    signal = 4 * np.exp(-oracles.haversine(*[obs["lat"], obs["lon"]] * 2) / 800)
    random = np.random.default_rng(seed)
    value = np.linalg.cholesky(signal + error**2 * np.eye(count)) @ random.normal(size=count)
    return obs.assign(value=("obs", value)), signal


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_chi_square_is_the_quadratic_form_however_coarse_the_grid(correlation):
    obs, signal = twin(40, 0.5)
    noise = 0.25 * ((1 - correlation) * np.eye(40) + correlation)
    errors = {"error_covariance": noise} if correlation else {"error": 0.5}
    obs = ga.make_observations(obs["value"], obs["lat"], obs["lon"], **errors)
    found = diagnostics.innovations(ga.analyze(cases.region(10), obs, cases.OI)).squeeze()
    value = obs["value"].values
    assert found["chi_square"] == pytest.approx(value @ np.linalg.solve(signal + noise, value) / 40)
    assert [found["bias"], found["expected"]] == pytest.approx([value.mean(), 4.25**0.5])


@pytest.mark.parametrize("stated", [0.3, 3.0])
def test_desroziers_settles_at_the_true_error(stated):
    obs, _ = twin(1000, 1.0)
    for _ in range(4):
        result = ga.analyze(cases.region(), obs.assign(error=0 * obs["error"] + stated), cases.OI)
        stated = diagnostics.desroziers(result)["error"].item()
    assert stated == pytest.approx(1, rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize("stated", [0.5, 2.0])
def test_desroziers_in_a_run(stated):
    model, _, obs, prior = twins.lorenz(300, 10)
    method = ga.LETKF(twins.TAPER, 1.08)
    result = ga.cycle(prior, obs.assign(error=stated * obs["error"]), method, model)
    found = diagnostics.desroziers(result).squeeze()
    assert [found["error"], found["stated_error"]] == pytest.approx([1, stated], rel=0.1)
    by_time = diagnostics.innovations(result, by="time")
    assert by_time["count"].values.tolist() == [[40] * 300]
    assert bool(by_time["chi_square"].mean() > 1) == (stated < 1)


def test_an_update_that_is_not_linear():
    prior = np.exp(cases.COVARIANCE.sample(cases.region(), 30, seed=0))
    result = ga.analyze(prior, cases.scattered(), ga.LETKF(bounds=(0, None)))
    rows = result.observations
    ratios = (rows["value"] - rows["background"]) ** 2 / (rows["spread"] ** 2 + rows["error"] ** 2)
    assert diagnostics.innovations(result)["chi_square"].item() == pytest.approx(ratios.mean())
    with pytest.warns(ga.GeoassimWarning, match="assume a linear update"):
        diagnostics.desroziers(result)
