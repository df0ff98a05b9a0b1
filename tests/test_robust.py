import numpy as np
import pytest
from scipy import stats

import geoassim as ga
from tests import cases

GRID, ROBUST = cases.region(1), [ga.StudentT()]


@pytest.mark.parametrize("value", [0.5, 4, 8, 1000])
def test_one_value_gives_the_exact_posterior_mean_or_the_gaussian_one(value):
    x = np.linspace(-30, 30, 60_001)
    posterior = stats.norm.pdf(x, 0, 2) * stats.t.pdf(value - x, 6)
    result = ga.analyze(GRID, ga.make_observations(value, 40, -90, 1), cases.OI, checks=ROBUST)
    expected = min(x @ posterior / posterior.sum(), 0.8 * value)
    assert result.mean.sel(lat=40, lon=-90) == pytest.approx(expected, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("size", [5, 10, 100])
@pytest.mark.parametrize(
    "method", [cases.OI, ga.KF(cases.COVARIANCE), cases.LETKF], ids=["oi", "kf", "letkf"]
)
def test_five_percent_of_gross_errors_cost_little(method, size):
    drawn = cases.COVARIANCE.sample(GRID, 106, seed=0)
    random = np.random.default_rng(0)
    squares = []
    background = drawn[6:] - drawn[6:].mean("member") if method is cases.LETKF else GRID
    for number, truth in enumerate(drawn[:6].drop_vars("member")):
        clean = ga.simulate_observations(truth, cases.scattered(200, seed=number), seed=number)
        gross = (np.arange(200) < 10) * random.choice([-size, size], 200) * clean["error"]
        spoiled = clean.assign(value=clean["value"] + gross)
        runs = (clean, ()), (spoiled, ROBUST), (spoiled, ())
        squares.append(
            [
                ((ga.analyze(background, o, method, checks=c).mean - truth) ** 2).mean()
                for o, c in runs
            ]
        )
    best, robust, plain = np.mean(squares, axis=0) ** 0.5
    assert robust < min(1.15 * best, plain)


def test_weights_in_a_large_network_with_an_unknown_mean():
    obs = ga.simulate_observations(
        cases.COVARIANCE.sample(GRID, 1, seed=0)[0] + 5000, cases.scattered(1500)
    )
    obs["value"][::100] += 30
    result = ga.analyze(GRID, obs, ga.OI(cases.COVARIANCE, trend="constant"), checks=ROBUST)
    assert np.flatnonzero(result.observations["weight"] < 0.1).tolist() == list(range(0, 1500, 100))
