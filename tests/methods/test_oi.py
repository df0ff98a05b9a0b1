import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pykrige import OrdinaryKriging

import geoassim as ga
from tests import cases, oracles


def chord(distance):
    return 2 * oracles.RADIUS * np.sin(distance / (2 * oracles.RADIUS))


MODELS = [
    (ga.Exponential(2, 500), lambda d: np.exp(-d / 500)),
    (ga.Gaussian(2, "300 km"), lambda d: np.exp(-(chord(d) ** 2) / (2 * 300**2))),
    (ga.Matern(2, 400, 1.5), lambda d: (1 + (r := 3**0.5 * chord(d) / 400)) * np.exp(-r)),
]


def closed_form(background, obs, covariance_at):
    """The Kalman update of a state that holds the grid and the observations' own places."""
    lat, lon = (
        np.append(a, obs[n])
        for a, n in zip(cases.points_of(background), ("lat", "lon"), strict=True)
    )
    mean = np.append(background, cases.interpolated(background, obs))
    operator = np.eye(len(mean))[background.size :]
    prior = covariance_at(oracles.haversine(lat, lon, lat, lon))
    mean, covariance = oracles.kalman(
        mean, prior, operator, obs["value"].values, obs["error"].values ** 2
    )
    return mean[: background.size], covariance.diagonal()[: background.size]


@pytest.mark.parametrize(("model", "correlation"), MODELS)
def test_equals_the_closed_form(model, correlation):
    background, obs = cases.noise(cases.region()), cases.scattered()
    result = ga.analyze(background, obs, ga.OI(model))
    mean, variance = closed_form(background, obs, lambda d: 4 * correlation(d))
    assert_allclose(result.mean.values.ravel(), mean, rtol=0, atol=1e-10)
    assert_allclose(result.variance.values.ravel(), variance, rtol=0, atol=1e-10)
    assert_allclose(result.increment, result.mean - background, atol=1e-12)
    assert result.ensemble is None


def test_std_may_be_a_field_in_another_order():
    background, obs = cases.noise(cases.region()), cases.scattered()
    std = cases.noise(cases.region(), seed=5) / 5
    at = np.append(std, cases.interpolated(std, obs))
    model = ga.Exponential(std.T.sortby("lat", ascending=False), 500)
    result = ga.analyze(background, obs, ga.OI(model))
    mean, variance = closed_form(background, obs, lambda d: np.outer(at, at) * np.exp(-d / 500))
    assert_allclose(result.mean.values.ravel(), mean, rtol=0, atol=1e-10)
    assert_allclose(result.variance.values.ravel(), variance, rtol=0, atol=1e-10)


def test_equals_pykrige_on_the_ozone_stations():
    obs = ga.datasets.ozone("1987-06-19", error=6)
    grid = ga.make_grid(lat=(36, 45), lon=(-94, -82), step=0.37)
    result = ga.analyze(grid + 60, obs, ga.OI(ga.Exponential(20, "4 deg"), trend="constant"))
    # PyKrige's range is three lengths, and its variance includes the nugget.
    parameters = {"psill": 400.0, "range": 12.0, "nugget": 36.0}
    peer = OrdinaryKriging(
        obs["lon"],
        obs["lat"],
        obs["value"],
        "exponential",
        parameters,
        coordinates_type="geographic",
    )
    mean, variance = peer.execute("grid", grid["lon"].values, grid["lat"].values)
    assert_allclose(result.mean, mean, rtol=0, atol=1e-8)
    assert_allclose(result.variance, variance - 36, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("vertical", "correlation"), [(None, 0), ("300 hPa", np.exp(-1))])
def test_levels_are_correlated_only_on_request(vertical, correlation):
    background = cases.region().expand_dims(level=[800.0, 500.0])
    background["level"].attrs["units"] = "hPa"
    obs = ga.make_observations(4, 40, -90, 2, level=50000, level_units="Pa")
    result = ga.analyze(background, obs, ga.OI(ga.Exponential(2, 500, vertical=vertical)))
    assert_allclose(result.mean.sel(lat=40, lon=-90), [2 * correlation, 2], atol=1e-12)


def test_each_field_has_its_own_covariance():
    state = xr.Dataset({"a": cases.noise(cases.region()), "b": cases.noise(cases.region(), seed=2)})
    models = {"a": ga.Exponential(1, 300), "b": ga.Gaussian(3, 200)}
    obs = cases.scattered(variable=["a"] * 10 + ["b"] * 15)
    result = ga.analyze(state, obs, ga.OI(models))
    for name, model in models.items():
        alone = ga.analyze(state[name], obs.isel(obs=obs["variable"] == name), ga.OI(model))
        xr.testing.assert_allclose(result.mean[name], alone.mean)
        xr.testing.assert_allclose(result.variance[name], alone.variance)


@pytest.mark.parametrize("chunks", [None, 5])
def test_a_linear_function_gives_the_kalman_update(chunks):
    background, obs = cases.noise(cases.region()), cases.scattered(variable="twice")
    operators = {"twice": lambda state, obs: 2 * cases.interpolated(state, obs) - 10}
    state = background if chunks is None else background.chunk(chunks)
    result = ga.analyze(state, obs, cases.OI, operators=operators)
    points = cases.points_of(background)
    mean, covariance = oracles.kalman(
        background.values.ravel(),
        4 * np.exp(-oracles.haversine(*points, *points) / 800),
        2 * cases.operator_matrix(background, obs),
        obs["value"].values + 10,
        obs["error"].values ** 2,
    )
    assert_allclose(result.mean.values.ravel(), mean, atol=1e-8)
    assert_allclose(result.variance.values.ravel(), covariance.diagonal(), atol=1e-8)


def test_a_function_need_not_know_of_members():
    def plain(state, obs):
        return xr.DataArray([state.values[5, 5] - state.values[2, 3]], dims="obs")

    def labelled(state, obs):
        return (state.isel(lat=5, lon=5) - state.isel(lat=2, lon=3)).expand_dims("obs")

    background = cases.noise(cases.region())
    obs = cases.scattered(1, variable="step")
    one, other = (
        ga.analyze(background, obs, cases.OI, operators={"step": f}) for f in (plain, labelled)
    )
    cases.assert_same(one, other)
    assert float(abs(one.increment).max()) > 1


def test_variance_stays_finite_with_a_huge_prior_and_tiny_errors():
    obs = ga.make_observations([1, 2, 3], [40, 42, 44], -90, 1e-4)
    with pytest.warns(ga.GeoassimWarning, match="too small"):
        result = ga.analyze(cases.region(), obs, ga.OI(ga.Exponential(1e4, 500)))
    assert (result.variance >= 0).all()
    assert_allclose(result.mean.sel(lat=[40, 42, 44], lon=-90), [1, 2, 3], atol=1e-6)


def swaths():
    random = np.random.default_rng(0)
    lat = random.uniform(31, 49, 3000)
    return lat, random.choice([-96, -89, -86], 3000) + 0.2 * (lat - 40) + random.uniform(
        -1, 1, 3000
    )


@pytest.mark.long
@pytest.mark.parametrize("model", [ga.Exponential(2, 500), ga.Matern(2, 200)])
@pytest.mark.parametrize(
    "places",
    [np.random.default_rng(0).uniform([31, -99], [49, -77], (3000, 2)).T, swaths()],
    ids=["even", "swaths"],
)
def test_tiles_are_near_the_exact_answer(model, places):
    grid = cases.region(0.4) + 10
    truth = grid + model.sample(grid, 1, seed=0)[0].drop_vars("member")
    obs = ga.simulate_observations(truth, ga.make_observations(0, *places, error=0.7))
    exact, tiled = (ga.analyze(grid, obs, ga.OI(model, tiles=tiles)) for tiles in (False, True))
    apart, ratio = (tiled.mean - exact.mean) / exact.variance**0.5, tiled.variance / exact.variance
    assert float((apart**2).mean() ** 0.5) < 0.05
    assert float(abs(apart).max()) < 0.3
    assert ((ratio > 1 - 1e-9) & (ratio < 1.05)).all()


def test_a_linear_trend_is_the_limit_of_a_vague_one():
    grid, obs = cases.region(), cases.scattered()
    result = ga.analyze(grid, obs, ga.OI(cases.COVARIANCE, trend="linear"))
    lat, lon = (
        np.append(obs[name], axis)
        for name, axis in zip(("lat", "lon"), cases.points_of(grid), strict=True)
    )
    plane = np.radians([lat - 40, lon + 88]).T
    covariance = 4 * np.exp(-oracles.haversine(lat, lon, lat, lon) / 800) + 1e7 * (
        1 + 100 * plane @ plane.T
    )
    mean, after = oracles.kalman(
        0 * lat, covariance, np.eye(len(lat))[:25], obs["value"].values, obs["error"].values ** 2
    )
    assert_allclose(result.mean.values.ravel(), mean[25:], rtol=1e-5)
    assert_allclose(result.variance.values.ravel(), after.diagonal()[25:], rtol=1e-4)
