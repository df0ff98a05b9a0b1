"""A covariance that a user adds, with public names only."""

import numpy as np
import pytest

import geoassim as ga
from tests import cases, oracles


def cauchy(distance):
    return 1 / (1 + (distance / 300) ** 2)


class Cauchy(ga.Covariance):
    def correlation(self, distance):
        return 1 / (1 + (distance / self.length_km) ** 2)


def like(base):
    """A built-in model whose correlation is overridden, so that none of its shortcuts holds."""
    return type(f"Cauchy{base.__name__}", (base,), {"correlation": Cauchy.correlation})


each_model = pytest.mark.parametrize(
    "model",
    [kind(2, "300 km") for kind in (Cauchy, *map(like, (ga.Exponential, ga.Gaussian, ga.Matern)))],
    ids=lambda model: type(model).__name__,
)


@each_model
@pytest.mark.parametrize("method", [ga.OI, ga.Var3D])
@pytest.mark.parametrize("count", [50, 500])
def test_the_analysis_matches_the_closed_form(model, method, count):
    grid, obs = cases.region(), cases.scattered(count)
    points, sites = cases.points_of(grid), (obs["lat"].values, obs["lon"].values)
    BHt = 4 * cauchy(oracles.haversine(*points, *sites))
    HBHt = 4 * cauchy(oracles.haversine(*sites, *sites))
    gain = BHt @ np.linalg.inv(HBHt + np.diag(obs["error"].values ** 2))
    result = ga.analyze(grid + 10, obs, method(model))
    mean, variance = 10 + gain @ (obs["value"].values - 10), 4 - (gain * BHt).sum(axis=1)
    np.testing.assert_allclose(result.mean.values.ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(result.variance.values.ravel(), variance, atol=1e-8)


@each_model
def test_the_kalman_filter_starts_from_it(model):
    grid, obs = cases.region(), cases.scattered()
    P = 4 * cauchy(oracles.haversine(*cases.points_of(grid), *cases.points_of(grid)))
    H, noise = cases.operator_matrix(grid, obs), obs["error"].values ** 2
    mean, covariance = oracles.kalman(np.full(grid.size, 10), P, H, obs["value"].values, noise)
    result = ga.analyze(grid + 10, obs, ga.KF(model))
    np.testing.assert_allclose(result.mean.values.ravel(), mean, atol=1e-7)
    np.testing.assert_allclose(result.covariance, covariance, atol=1e-7)


@each_model
def test_the_sampler_draws_from_it(model):
    grid, members = ga.make_grid(lat=(40, 41), lon=(-100, -80)), 4000
    drawn = model.sample(grid, members, seed=0).values.reshape(members, -1)
    expected = 4 * cauchy(oracles.haversine(*cases.points_of(grid), *cases.points_of(grid)))
    # Five standard errors of a sample covariance, where an exponential would be up to 0.8 off.
    assert np.abs(np.cov(drawn.T) - expected).max() < 5 * 4 * np.sqrt(2 / members)


def test_it_correlates_levels_too():
    grid = cases.region().expand_dims(level=[900, 700])
    grid["level"].attrs["units"] = "hPa"
    obs = ga.make_observations(2, 40, -90, 2, level=900)
    result = ga.analyze(grid, obs, ga.OI(Cauchy(2, "300 km", vertical="100 hPa")))
    np.testing.assert_allclose(result.mean.sel(lat=40, lon=-90), [1, 1 / (1 + 2**2)])


def own(function):
    return type("Own", (ga.Covariance,), {"correlation": lambda self, d: function(d)})(2, 300)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda d: 4 * cauchy(d), "Leave std out of it"),
        (lambda d: 1.0, "for each distance"),
        (lambda d: 1 if d < 300 else 0, "Use numpy's functions"),
    ],
)
def test_what_is_no_correlation_is_refused(function, message):
    with pytest.raises(ga.InputError, match=f"Own.correlation .*{message}"):
        ga.analyze(cases.region(), cases.scattered(), ga.OI(own(function)))


def test_one_that_is_not_positive_definite_is_warned_of():
    with pytest.warns(ga.GeoassimWarning, match="not positive definite"):
        ga.analyze(cases.region() + 10, cases.scattered(1), ga.OI(own(lambda d: 1.0 * (d < 300))))


def test_one_that_fails_only_on_the_whole_sphere_is_refused_there():
    grid, obs = ga.make_grid(step=10), ga.datasets.radiosondes(error=1)
    obs = ga.make_observations(0, obs["lat"], obs["lon"], 1)
    with pytest.raises(ga.InputError, match=r"Cauchy is not positive definite .* chord"):
        ga.analyze(grid, obs, ga.OI(Cauchy(10, 6000)))


def test_a_correlation_may_work_in_place():
    class InPlace(ga.Covariance):
        def correlation(self, distance):
            distance /= -self.length_km
            return np.exp(distance, out=distance)

    own, usual = (kind(2, 300).sample(cases.region(), 3, 0) for kind in (InPlace, ga.Exponential))
    np.testing.assert_allclose(own, usual, atol=1e-4)
    fit = ga.fit_covariance(ga.datasets.ozone("1987-06-19"), family=InPlace)
    assert fit.error == pytest.approx(6.0, abs=0.1)
