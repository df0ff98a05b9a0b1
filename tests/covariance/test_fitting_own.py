"""A user's covariance is fitted with its own correlation. Only public names are used."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import minimize

import geoassim as ga
from tests import oracles


def cauchy(r, power=1):
    return (1 + r**2) ** -power


def spherical(r):
    return np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0)


class Cauchy(ga.Covariance):
    def correlation(self, distance):
        return cauchy(distance / self.length_km)


class FromExponential(ga.Exponential):
    correlation = Cauchy.correlation


class FromGaussian(ga.Gaussian):
    correlation = Cauchy.correlation


class Spherical(ga.Covariance):
    def correlation(self, distance):
        return spherical(distance / self.length_km)


@dataclass(frozen=True)
class Rational(ga.Covariance):
    power: float

    def correlation(self, distance):
        return cauchy(distance / self.length_km, self.power)


def drawn(count, correlation=cauchy, length=150, days=1):
    """Values with a std of 10 and an error of 3, and the stations' distances."""
    random = np.random.default_rng(0)
    lat, lon = random.uniform([35, -95], [45, -83], (count, 2)).T
    distance = oracles.haversine(lat, lon, lat, lon)
    root = np.linalg.cholesky(100 * correlation(distance / length) + 9 * np.eye(count))
    value = 50 + random.normal(size=(days, count)) @ root.T
    time = np.datetime64("2001-01-01") + np.arange(days).repeat(count)
    obs = ga.make_observations(value.ravel(), np.tile(lat, days), np.tile(lon, days), 3, time=time)
    return obs, distance


def most_likely(values, distance, correlation, start, contrasts=np.diff, error=None):
    """The std, length and error for values (day, station), by a search from the truth."""
    values = contrasts(values)

    def deviance(logs):
        std, length, noise = np.exp(logs)
        matrix = std**2 * correlation(distance / length)
        matrix = contrasts(contrasts(matrix + (error or noise) ** 2 * np.eye(len(matrix))).T)
        squares = (values.T * np.linalg.solve(matrix, values.T)).sum()
        return len(values) * np.linalg.slogdet(matrix)[1] + squares

    options = {"xatol": 1e-3, "fatol": 1e-3}
    best = np.exp(minimize(deviance, np.log(start), method="Nelder-Mead", options=options).x)
    return pytest.approx([*best[:2], error or best[2]], rel=0.005)


def parameters(fit):
    return [fit.covariance.std, fit.covariance.length_km, fit.error]


@pytest.mark.parametrize(
    ("family", "count"),
    [
        (Cauchy, 50),
        (Cauchy, 500),
        (FromExponential, 50),
        (FromExponential, 250),
        (FromGaussian, 50),
    ],
)
def test_a_class_gets_the_maximum_of_its_own_likelihood(family, count):
    obs, distance = drawn(count)
    fit = ga.fit_covariance(obs, family=family)
    assert (type(fit.covariance), fit.scores) == (family, {family.__name__: 0})
    assert parameters(fit) == most_likely(obs["value"].values[None], distance, cauchy, [10, 150, 3])


def test_so_does_one_whose_correlation_ends():
    obs, distance = drawn(150, spherical, 400)
    wanted = most_likely(obs["value"].values[None], distance, spherical, [10, 400, 3])
    assert parameters(ga.fit_covariance(obs, family=Spherical)) == wanted


def test_innovations_of_several_days_with_known_errors():
    obs, distance = drawn(40, days=6)
    background = ga.make_grid(lat=(34, 46), lon=(-96, -82)) + 50
    fit = ga.fit_covariance(obs, background, family=Cauchy, given_errors="total")
    innovations = obs["value"].values.reshape(6, 40) - 50
    assert parameters(fit) == most_likely(innovations, distance, cauchy, [10, 150, 3], np.array, 3)


def test_a_network_that_is_cut_into_tiles_gives_the_true_parameters():
    fit = ga.fit_covariance(drawn(1100, length=60)[0], family=FromExponential)
    assert parameters(fit) == pytest.approx([10, 60, 3], rel=0.15)


def test_an_instance_keeps_all_but_its_std_and_length():
    obs, distance = drawn(80)
    fit = ga.fit_covariance(obs, family=Rational(999, "2 mi", 2.5, vertical="200 hPa"))
    model, values = fit.covariance, obs["value"].values[None]
    assert (type(model), model.power, model.vertical) == (Rational, 2.5, "200 hPa")
    assert parameters(fit) == most_likely(values, distance, lambda r: cauchy(r, 2.5), [10, 300, 3])


def test_a_built_in_model_is_as_its_name():
    obs = drawn(80)[0]
    for model, name in ((ga.Gaussian, "gaussian"), (ga.Matern(1, 1, 2.5), "matern-2.5")):
        ours, named = (parameters(ga.fit_covariance(obs, family=one)) for one in (model, name))
        assert ours == pytest.approx(named, rel=1e-3)


def test_the_true_model_wins_in_a_list():
    families = ["exponential", Rational(1, 1, 20), Rational(1, 1, 1), "gaussian"]
    fit = ga.fit_covariance(drawn(60, days=20)[0], family=families)
    assert set(fit.scores) == {"exponential", "gaussian", "Rational", "Rational 3"}
    assert (fit.covariance.power, fit.scores["Rational 3"]) == (1, 0)


class Scalar(ga.Covariance):
    def correlation(self, distance):
        return max(1 - distance / self.length_km, 0)


class Halved(Cauchy):
    def correlation(self, distance):
        return super().correlation(distance) / 2


class Hidden(ga.Covariance):
    def __init__(self, *given, power=1, **named):
        super().__init__(*given, **named)
        self.power = power

    correlation = Rational.correlation


class OnlyNearby(Cauchy):
    def correlation(self, distance):
        return np.where(distance < 600, super().correlation(distance), np.nan)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        ("cauchy", "no family 'cauchy'.*subclass of Covariance"),
        (cauchy, "no family.*subclass of Covariance"),
        ([Cauchy, 3], "no family 3"),
        (ga.GaspariCohn, "no family.*GaspariCohn"),
        (ga.Covariance, "needs a correlation method"),
        (Rational, r"'power'.*give an instance, Rational\(1, 100"),
        (ga.NondivergentWind, "couples u and v"),
        (Scalar, "Use numpy's functions"),
        (Halved, "1 at 0"),
        (Hidden(1, 100, power=3), "dataclass fields"),
        (OnlyNearby, "not positive definite at these stations"),
    ],
)
def test_a_family_that_cannot_be_fitted_is_refused(family, message):
    with pytest.raises(ga.InputError, match=message):
        ga.fit_covariance(drawn(30)[0], family=family)
