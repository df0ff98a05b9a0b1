import dask
import numpy as np
import pytest

import geoassim as ga
from geoassim import sampling_error
from tests import cases, oracles, twins

GRID, AUTO = cases.region(0.5), ga.LETKF("auto")


def chosen(result):
    return float(result.observations["cutoff"].max())


@pytest.mark.long
@pytest.mark.parametrize("kind", [ga.LETKF, ga.EnSRF])
@pytest.mark.parametrize(
    ("covariance", "members", "count", "error"),
    [(ga.Exponential(1, 500), 50, 150, 0.2), (ga.Gaussian(1, 150), 10, 40, 0.5)],
)
def test_one_analysis_is_as_good_as_with_the_best_cutoff(kind, covariance, members, count, error):
    methods, misses, variances = ["auto", *map(ga.GaspariCohn, (300, 450, 700, 1100, 1700))], [], []
    for seed in range(4):
        drawn = covariance.sample(GRID, members + 1, seed)
        truth, prior = drawn[0].drop_vars("member"), drawn[1:] - drawn[1:].mean("member")
        obs = ga.simulate_observations(truth, cases.scattered(count, error=error, seed=seed))
        results = [ga.analyze(prior, obs, kind(taper)) for taper in methods]
        misses.append([(result.mean - truth).values.ravel() for result in results])
        variances.append(results[0].variance.values.ravel())
    automatic, *fixed = np.mean(np.square(misses), axis=(0, 2)) ** 0.5
    assert automatic < 1.03 * min(fixed)
    assert (np.square(misses)[:, 0] < 1.645**2 * np.array(variances)).mean() > 0.8


@pytest.mark.long
@pytest.mark.parametrize(("length", "members"), [(60, 10), (60, 80), (150, 20)])
def test_for_few_observations_it_is_near_the_best_for_the_true_covariance(length, members):
    prior = 10 + ga.Gaussian(1, length).sample(GRID, members, seed=0)
    distance = oracles.haversine(*cases.points_of(cases.region(0.7)) * 2)
    best = sampling_error.optimal_cutoff(
        np.exp(-((distance / length) ** 2) / 2), members, distance=distance
    )
    result = ga.analyze(prior, cases.scattered(30), ga.EnSRF("auto"))
    assert 0.6 * best < chosen(result) < 1.2 * best
    same = ga.analyze(prior, cases.scattered(30), ga.EnSRF(ga.GaspariCohn(result.attrs["cutoff"])))
    cases.assert_same(result, same, 0)


def test_a_cycled_ensemble_gets_a_longer_one():
    prior = 10 + ga.Gaussian(1, 100).sample(GRID, 20, seed=0)
    days = [cases.scattered(10).assign(time=("obs", [day] * 10)) for day in (0.0, 1.0)]
    obs = ga.join_observations(days).assign(error=("obs", [1e3] * 20))
    cutoff = ga.cycle(prior, obs, AUTO, lambda state, start, end: state).observations["cutoff"]
    assert cutoff[-1] > 1.2 * cutoff[0]


def test_a_dense_network_shortens_it():
    prior = 10 + cases.COVARIANCE.sample(GRID, 20, seed=0)
    sparse, dense = (chosen(ga.analyze(prior, cases.scattered(n), AUTO)) for n in (10, 1000))
    # A taper's integral over the plane is 0.487 cutoff², and the network covers 3.7 million km².
    assert dense < min(1.25 * (20 / 1000 * 3.7e6 / 0.487) ** 0.5, sparse / 2)


@pytest.mark.parametrize("kind", [ga.LETKF, ga.EnSRF])
def test_it_waits_for_dask(kind):
    prior = 10 + cases.COVARIANCE.sample(cases.region(), 12, seed=0)
    with dask.config.set(scheduler=cases.forbid_compute):
        lazy = ga.analyze(prior.chunk(lat=4), cases.scattered(), kind("auto"))
    eager = ga.analyze(prior, cases.scattered(), kind("auto"))
    cases.assert_same(lazy.compute(), eager)
    assert chosen(lazy) == chosen(eager)


@pytest.mark.long
@pytest.mark.parametrize("chunks", [None, {"lon": 20}])
def test_a_resumed_run_goes_on_with_its_evidence(tmp_path, chunks):
    model, _, obs, prior = twins.lorenz(8, 10)
    method = ga.LETKF("auto", ga.AdaptiveInflation())
    whole = ga.cycle(prior, obs, method, model)
    prior = prior.chunk(chunks) if chunks else prior
    ga.cycle(prior, obs.isel(obs=slice(200)), method, model, store=tmp_path)
    resumed = ga.cycle(prior, obs, method, model, store=tmp_path)
    cases.assert_same(resumed, whole)
    assert resumed.observations["cutoff"].equals(whole.observations["cutoff"])
    assert len(np.unique(whole.observations["cutoff"])) > 1


def test_no_observations_and_no_spread():
    with pytest.warns(ga.GeoassimWarning, match="no observations"):
        assert not ga.analyze(cases.noise(GRID, 3), cases.scattered(0), AUTO).increment.any()
    assert not ga.analyze(
        (GRID + 10).expand_dims(member=3), cases.scattered(), AUTO
    ).increment.any()


@pytest.mark.long
def test_a_run_whose_errors_are_new_each_cycle():
    grid, covariance = cases.region(1), ga.Exponential(1, 600)
    model, drawn = ga.models.DampedPersistence(0, 2, covariance), covariance.sample(grid, 41, 0)
    truth = ga.simulate(drawn[0].drop_vars("member"), model, np.arange(12))
    obs = ga.simulate_observations(truth, cases.scattered(100, error=0.25))
    automatic, *fixed = (
        float((ga.cycle(drawn[1:], obs, ga.LETKF(taper), model).mean - truth).std())
        for taper in ("auto", *map(ga.GaspariCohn, (450, 700, 1100)))
    )
    assert automatic < 1.03 * min(fixed)


def with_city():
    return ga.join_observations(
        [cases.scattered(60), cases.scattered(40, (40, 40.3), (-88, -87.7))]
    )


def as_profiles():
    return ga.join_observations([cases.scattered(40)] * 25)


def with_noisy_swath():
    return cases.scattered(3000, error=2.5)


@pytest.mark.long
@pytest.mark.parametrize("network", [with_city, as_profiles, with_noisy_swath])
def test_rows_that_repeat_each_other_do_not_crowd_it(network):
    tapers, squares = ["auto", *map(ga.GaspariCohn, (400, 800, 1200))], []
    for seed in range(3):
        drawn = ga.Gaussian(1, 400).sample(GRID, 21, seed)
        truth = drawn[0].drop_vars("member")
        obs = ga.simulate_observations(truth, network(), seed=seed)
        squares.append(
            [((ga.analyze(drawn[1:], obs, ga.LETKF(t)).mean - truth) ** 2).mean() for t in tapers]
        )
    automatic, *fixed = np.mean(squares, axis=0) ** 0.5
    assert automatic < 1.1 * min(fixed)


@pytest.mark.filterwarnings("ignore:.*are not used")
def test_rows_on_a_mask_do_not_count():
    prior = (10 + ga.Gaussian(1, 200).sample(GRID, 20, seed=0)).where(GRID["lon"] < -88)
    obs = cases.scattered(30, lon=(-99, -89))
    more = ga.join_observations([obs, cases.scattered(3000, lon=(-87, -77))])
    few, many = (chosen(ga.analyze(prior, rows, AUTO)) for rows in (obs, more))
    assert many == pytest.approx(few, rel=0.25)
