import numpy as np
import pytest

import geoassim as ga
from geoassim.covariance.anisotropy import stretch_of
from geoassim.covariance.fitting import fit, vecchia
from geoassim.covariance.fitting.left_out import LeftOut
from geoassim.covariance.fitting.likelihood import Likelihood
from geoassim.covariance.fitting.regression import Replicate
from geoassim.covariance.fitting.replicates import at_all_scales
from geoassim.covariance.fitting.search import Search
from geoassim.grids.sphere import unit_vectors


class Cauchy(ga.Covariance):
    def correlation(self, distance):
        return 1 / (1 + (distance / self.length_km) ** 2)


LOGS = {"length": np.log(300), "nugget ratio": -2.0, "variance": 0.4}
LOCAL = {"local length": np.log(40), "local ratio": -1.0}
# The sizes of the replicates, of a network with as many stations as the largest.
NETWORKS = {
    "Apart": [30],
    "Shared": [60, 60, 57, 52, 41, 59],
    "Apart Shared": [60, 58, 59, 55, 9, 7, 20],
    "Vecchia": [700, 650],
}


def replicates_of(sizes, has_errors=False, seed=0):
    """With a repeated place, and trends of two sizes about a large mean."""
    random = np.random.default_rng(seed)
    position = unit_vectors(*random.uniform([35, -100], [45, -85], (max(sizes), 2)).T)
    position[1], noise = position[0], random.uniform(0.05, 0.2, max(sizes))
    root = np.linalg.cholesky(ga.Exponential(1, 300)._between(position, position) + np.diag(noise))
    found = []
    for number, size in enumerate(sizes):
        at = np.sort(random.permutation(len(position))[:size])
        design = np.c_[np.ones(size), 2000 + random.normal(size=size)][:, : 1 + number % 2]
        value = 1e4 + (root @ random.normal(size=len(root)))[at]
        known = noise[at] if has_errors else None
        found.append(Replicate(position[at], value, known, design, at, number % 2 == 1))
    return found


def theta_of(family, logs):
    search = Search.__new__(Search)
    search.models = {"own": Cauchy(1, 1)} | ga.covariance.fitting.search.ONE_SCALE
    return search.hyperparameters(family, logs)


def matrix_of(one, theta):
    S = theta.correlation._between(one.position, one.position) + theta.nugget_ratio * np.eye(
        len(one.value)
    )
    return theta.variance * S + (0 if one.error_variance is None else np.diag(one.error_variance))


def projection_of(one, theta):
    Q, F = np.linalg.inv(matrix_of(one, theta)), np.linalg.qr(one.design_matrix)[0]
    return Q - Q @ F @ np.linalg.solve(F.T @ Q @ F, F.T @ Q), F.T @ Q @ F


def plain_deviance(replicates, theta):
    total = 0
    for one in replicates:
        (P, information), d = projection_of(one, theta), one.value - 1e4
        total += np.linalg.slogdet(matrix_of(one, theta))[1] + np.linalg.slogdet(information)[1]
        squares = d @ P @ d
        total += one.degrees_of_freedom * np.log(squares) if one.error_variance is None else squares
    return total


@pytest.mark.parametrize("has_errors", [False, True])
@pytest.mark.parametrize("kinds", NETWORKS)
def test_against_one_plain_solve_for_each_replicate(kinds, has_errors):
    replicates, theta = replicates_of(NETWORKS[kinds], has_errors), theta_of("exponential", LOGS)
    likelihood, is_exact = Likelihood(replicates, True), kinds != "Vecchia"
    assert {type(part).__name__ for part in likelihood.plan.parts} == set(kinds.split())
    expected = plain_deviance(replicates, theta)
    assert likelihood.deviance(theta) == pytest.approx(expected, abs=1e-7 if is_exact else 12)
    P = [projection_of(one, theta)[0] for one in replicates]
    misses = [p @ (one.value - 1e4) / p.diagonal() for p, one in zip(P, replicates, strict=True)]
    apart = LeftOut(likelihood, theta).predictions(replicates).miss - np.concatenate(misses)
    assert np.sqrt(np.mean(apart**2)) < (1e-9 if is_exact else 0.06)


def test_vecchia_is_exact_with_all_the_neighbours(monkeypatch):
    monkeypatch.setattr(vecchia, "NEIGHBOURS", 40)
    monkeypatch.setattr("geoassim.covariance.fitting.sharing.MOST_EXACT", 10)
    replicates, theta = replicates_of([35]), theta_of("matern-1.5", LOGS)
    likelihood = Likelihood(replicates, True)
    assert not likelihood.plan.is_exact
    assert likelihood.deviance(theta) == pytest.approx(plain_deviance(replicates, theta), abs=1e-8)


@pytest.mark.parametrize("kinds", NETWORKS)
@pytest.mark.parametrize(
    "family", ["exponential", "two-scales", "matern-1.5", "matern-2.5", "gaussian", "own"]
)
def test_the_gradient_is_that_of_the_deviance(family, kinds):
    has_errors, logs = len(family) % 2, LOGS | (LOCAL if family == "two-scales" else {})
    plain = Likelihood(replicates_of(NETWORKS[kinds], has_errors), True)
    stretch, change = stretch_of(2, 30, (40, -92)), np.random.default_rng(0).normal(size=(3, 3))
    likelihood, step = plain.stretched(stretch), 1e-5
    _, gradient, by_stretch = likelihood.with_gradient(theta := theta_of(family, logs))
    for name, log in logs.items():
        up, down = (
            likelihood.deviance(theta_of(family, logs | {name: log + s})) for s in (step, -step)
        )
        assert gradient[name] == pytest.approx((up - down) / (2 * step), rel=1e-5, abs=1e-4)
    up, down = (plain.stretched(stretch + s * change).deviance(theta) for s in (step, -step))
    expected = (up - down) / (2 * step)
    assert np.vdot(by_stretch @ stretch, change) == pytest.approx(expected, rel=1e-5, abs=1e-4)


def test_a_dense_network_is_thinned_at_all_scales_whatever_its_order():
    random = np.random.default_rng(0)
    position, value = unit_vectors(*random.uniform(0, 10, (2, 40_000))), random.normal(size=40_000)
    at, order = at_all_scales(position, value, 2000), random.permutation(40_000)
    assert len(set(at)) == 2000
    np.testing.assert_array_equal(order[at_all_scales(position[order], value[order], 2000)], at)
    gaps = [np.sort(np.linalg.norm(p - position[at], axis=1))[1] for p in position[at]]
    low, high = np.percentile(gaps, [10, 95]) / np.radians(10 / 200)
    assert low < 0.6 and high > 2


def test_the_buddy_check_fits_a_day_once():
    fit._remembered_fit.cache_clear()
    obs = ga.datasets.ozone("1987-06-19")
    ga.auto_analyze(obs, step=1, family="exponential", transform="none")
    assert fit._remembered_fit.cache_info()[:2] == (1, 1)


@pytest.mark.parametrize("given", ["total", "instrument"])
def test_an_approximate_search_follows_the_ridge_of_variance_and_length(given, monkeypatch):
    random = np.random.default_rng(0)
    lat, lon = random.uniform([30, -110], [48, -80], (600, 2)).T
    position, error = unit_vectors(lat, lon), random.uniform(0.5, 4, 600)
    S = 100 * ga.Exponential(1, 200)._between(position, position) + np.diag(error**2)
    obs = ga.make_observations(np.linalg.cholesky(S) @ random.normal(size=600), lat, lon, error)
    found = ga.fit_covariance(obs, family="exponential", given_errors=given).covariance
    for name in ("MOST_EXACT", "_MOST_WORK"):
        monkeypatch.setattr(f"geoassim.covariance.fitting.sharing.{name}", 1e12)
    exact = ga.fit_covariance(obs, family="exponential", given_errors=given).covariance
    assert (found.std, found.length) == pytest.approx((exact.std, exact.length), rel=0.1)
