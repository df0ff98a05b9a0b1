import numpy as np
import pytest
from scipy.optimize import minimize

import geoassim as ga
from tests import cases, oracles


def simulated(days, mean=50, model=None):
    random = np.random.default_rng(0)
    lat, lon = random.uniform([31, -99], [49, -77], (120, 2)).T
    distance = oracles.haversine(lat, lon, lat, lon)
    correlation = np.exp(-distance / 400) if model is None else model.correlation(distance)
    covariance = 100 * correlation + 9 * np.eye(120)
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
        fit = ga.fit_covariance(ga.datasets.radiosondes("temperature"), family="exponential")
    assert 0.05 < fit.error < 2


@pytest.mark.parametrize(
    "model",
    [
        ga.Exponential(10, 400),
        ga.Matern(10, 300, 1.5),
        ga.Gaussian(10, 200),
        ga.TwoScales(10, 1500, 80, 0.4),
    ],
    ids=repr,
)
def test_the_true_family_is_the_most_likely(model):
    fit = ga.fit_covariance(simulated(30, model=model))
    distance = np.array([30, 100, 300])
    assert (type(fit.covariance), min(fit.scores.values())) == (type(model), 0)
    found, true = (m.std**2 * (1 - m.correlation(distance)) for m in (fit.covariance, model))
    assert found + fit.error**2 == pytest.approx(true + 9, rel=0.1)
    shown = fit.empirical.where(fit.empirical["pairs"] > 2000, drop=True)
    curve = fit.covariance.std**2 * fit.covariance.correlation(shown["distance"].values)
    assert shown["covariance"].values == pytest.approx(curve, abs=10)


@pytest.mark.filterwarnings("ignore:At some time")
def test_a_day_has_its_own_variance_and_a_thin_one_borrows():
    obs = simulated(20, mean=0)
    day = (obs["time"].dt.day - 1).values
    obs["value"] = obs["value"] * np.where(day % 2, 2, 1)
    obs = obs.isel(obs=(day > 0) | (np.arange(2400) < 2))
    thin, stormy, calm = (
        ga.fit_covariance(obs, time=f"2001-01-0{n}", family="exponential") for n in (1, 2, 3)
    )
    assert stormy.covariance.length == calm.covariance.length
    assert [stormy.covariance.std, calm.covariance.std] == pytest.approx([20, 10], rel=0.2)
    assert 10 < thin.covariance.std < 20


def test_a_trend_is_not_taken_for_covariance():
    obs = simulated(20)
    sloped = obs.assign(value=obs["value"] + 5 * obs["lat"])
    flat, tilted, blind = (
        ga.fit_covariance(table, trend=trend, family="exponential").covariance
        for table, trend in [(obs, "linear"), (sloped, "linear"), (sloped, "constant")]
    )
    assert [tilted.std, tilted.length_km] == pytest.approx([flat.std, flat.length_km], rel=0.05)
    assert blind.std > 1.5 * flat.std


def test_representativeness_is_what_the_instrument_leaves():
    obs = simulated(40)
    fit = ga.fit_covariance(
        obs.assign(error=0.6 * obs["error"]), given_errors="instrument", family="exponential"
    )
    assert [fit.representativeness, fit.error] == pytest.approx([2.4, 3], rel=0.15)


def test_many_days_do_not_make_up_for_few_stations_or_constant_values():
    obs = simulated(30)
    with pytest.raises(ga.InputError, match="fewer than 5 stations"):
        ga.fit_covariance(obs.isel(obs=np.arange(3600) % 120 < 3))
    with pytest.raises(ga.InputError, match="constant"):
        ga.fit_covariance(obs.assign(value=0.1 * obs["time"].dt.day))


def test_a_second_monitor_at_a_site_does_not_hide_the_error():
    obs = simulated(5)
    clean, twin = ga.fit_covariance(obs), obs.isel(obs=slice(None, None, 120))
    near = ga.join_observations([obs, twin.assign(value=twin["value"] + 0.01)])
    assert ga.fit_covariance(near).error == pytest.approx(clean.error, rel=0.01)
    with pytest.warns(ga.GeoassimWarning, match="rows repeat"):
        assert ga.fit_covariance(ga.join_observations([obs, twin])).error == clean.error


def test_a_constant_day_borrows_its_variance_and_says_so():
    obs = simulated(4)
    obs["value"][:120] = 7
    with pytest.warns(ga.GeoassimWarning, match="taken from the other times"):
        fit = ga.fit_covariance(obs, time="2001-01-01")
    assert (fit.mean, fit.covariance.std) == (7, ga.fit_covariance(obs).covariance.std)


@pytest.mark.parametrize(("unit", "most"), [("s", 600), ("m", 5)])
def test_hours_are_told_apart_however_they_are_stamped(unit, most):
    obs, hour = simulated(6), np.arange(6).repeat(120)
    exact = obs.assign(
        value=obs["value"] + 30 * hour,
        time=("obs", np.datetime64("2001-01-01T00", "m") + 60 * hour),
    )
    late = np.random.default_rng(0).integers(-most, most, 720).astype(f"m8[{unit}]")
    scattered = exact.assign(time=exact["time"] + late)
    assert ga.fit_covariance(scattered).error == ga.fit_covariance(exact).error


def test_the_stations_own_heights_are_no_layers():
    obs = simulated(8)
    fit = ga.fit_covariance(obs.assign(level=("obs", np.tile(np.arange(120.0), 8))))
    assert (fit.count, fit.error) == (960, ga.fit_covariance(obs).error)
