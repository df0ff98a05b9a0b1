import numpy as np
import pytest
import xarray as xr
from filterpy.kalman import MerweScaledSigmaPoints, unscented_transform
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import geoassim as ga
from tests import cases, oracles

GRID = cases.region(4)
POINTS = cases.points_of(GRID)
PRIOR = 4 * np.exp(-oracles.haversine(*POINTS, *POINTS) / 800)
field_methods = pytest.mark.parametrize("kind", [ga.OI, ga.Var3D, ga.KF, ga.EKF, ga.UKF])


@field_methods
@pytest.mark.parametrize("count", [5, 120])
@pytest.mark.parametrize("as_matrix", [False, True])
def test_all_give_the_kalman_update_with_a_full_r(kind, count, as_matrix):
    random, background = np.random.default_rng(0), cases.noise(GRID)
    at = random.integers(GRID.size, size=count)
    root = random.normal(size=(count, count))
    noise = root @ root.T / count + np.eye(count)
    value = random.normal(10, 2, count)
    obs = ga.make_observations(value, POINTS[0][at], POINTS[1][at], error_covariance=noise)
    order = np.arange(GRID.size).reshape(GRID.shape).T.ravel()
    method = kind(PRIOR[np.ix_(order, order)] if as_matrix else cases.COVARIANCE)
    result = ga.analyze(background.T, obs.isel(obs=random.permutation(count)), method)
    mean, covariance = oracles.kalman(
        background.values.ravel(), PRIOR, np.eye(GRID.size)[at], value, noise
    )
    assert_allclose(result.mean.T.values.ravel(), mean, atol=1e-9)
    assert_allclose(result.variance.T.values.ravel(), covariance.diagonal(), atol=1e-9)
    if kind not in (ga.OI, ga.Var3D):
        assert_allclose(result.covariance, covariance[np.ix_(order, order)], atol=1e-9)
        rows = result.observations
        assert_allclose(
            result.gain @ (rows["value"] - rows["background"]).values,
            result.increment.values.ravel(),
            atol=1e-9,
        )


@pytest.mark.parametrize("kind", [ga.KF, ga.EKF, ga.UKF])
def test_masks_and_functions_in_the_exact_filters(kind):
    background = cases.noise(GRID).where(GRID["lat"] < 50)
    obs = cases.scattered(lat=(31, 45), variable="x")
    plain = ga.analyze(background, obs, kind(cases.COVARIANCE))
    cases.assert_same(
        ga.analyze(background, obs, kind(cases.COVARIANCE), operators={"x": cases.interpolated}),
        plain,
        1e-8,
    )
    assert (plain.variance.isnull() == background.isnull()).all()


def cube(state, obs):
    return cases.interpolated(state, obs) ** 3 / 100


@pytest.mark.parametrize("start", [10, 3])
def test_var3d_finds_the_minimum_with_a_nonlinear_operator(start):
    obs = cases.scattered(6, variable=["cube"] * 4 + ["x"] * 2)
    obs["lat"][4:], obs["lon"][4:] = 38, -92
    operator, root = cases.operator_matrix(GRID, obs), np.linalg.cholesky(PRIOR)

    def cost(control):
        seen = operator @ (start + root @ control)
        seen[:4] = seen[:4] ** 3 / 100
        return control @ control + (((obs["value"].values - seen) / obs["error"].values) ** 2).sum()

    best = start + root @ minimize(cost, np.zeros(GRID.size), jac="3-point", tol=1e-10).x
    result = ga.analyze(
        (GRID + start).rename("x"), obs, ga.Var3D(cases.COVARIANCE), operators={"cube": cube}
    )
    assert_allclose(result.mean.values.ravel(), best, atol=1e-5)


def test_the_unscented_forecast_equals_filterpys():
    ring = ga.models.ring(3) + np.array([1.0, 2, 3])
    variances = np.diag([0.5, 0.2, 0.1])

    def bend(x):
        return np.sin(x) * np.roll(x, 1, axis=-1)

    points = MerweScaledSigmaPoints(3, alpha=0.7, beta=2, kappa=0)
    mean, covariance = unscented_transform(
        bend(points.sigma_points(ring.values, variances)), points.Wm, points.Wc
    )
    with pytest.warns(ga.GeoassimWarning, match="no observations"):
        result = ga.cycle(
            ring,
            cases.scattered(0),
            ga.UKF(variances, alpha=0.7),
            lambda x, *_: bend(x.values),
            times=[0, 1],
        )
    assert_allclose(result.mean[1], mean)
    assert_allclose(result.covariance, covariance)


def test_refusals():
    with pytest.raises(ga.InputError, match=r"65,160 values.*LETKF"):
        ga.analyze(ga.make_grid(), cases.scattered(), ga.KF(cases.COVARIANCE))
    with pytest.raises(ga.InputError, match="Use EKF"):
        ga.analyze(
            GRID + 10, cases.scattered(variable="c"), ga.KF(cases.COVARIANCE), operators={"c": cube}
        )
    with pytest.raises(ga.InputError, match="not positive semidefinite"):
        ga.analyze(GRID, cases.scattered(), ga.KF(PRIOR - 3 * (1 - np.eye(GRID.size))))
    obs = ga.make_observations(1, [40, 41], -90, error_covariance=[[1, 0.5], [0.5, 1]])
    with pytest.raises(ga.InputError, match="EnSRF cannot take correlated"):
        ga.analyze(cases.noise(GRID, 4), obs, ga.EnSRF())


def covariance_of(result):
    return np.cov(result.ensemble.values.reshape(len(result.ensemble), -1).T)


def test_untapered_square_roots_agree_in_any_order():
    prior, obs = cases.noise(GRID, 12), cases.scattered()
    letkf = ga.analyze(prior, obs, ga.LETKF())
    serial = ga.analyze(prior, obs.isel(obs=np.random.default_rng(0).permutation(25)), ga.EnSRF())
    assert_allclose(serial.mean, letkf.mean, atol=1e-11)
    assert_allclose(covariance_of(serial), covariance_of(letkf), atol=1e-11)


def test_enkf_approaches_them():
    def apart(members):
        prior = 10 + cases.COVARIANCE.sample(GRID, members, seed=0)
        drawn, exact = (
            ga.analyze(prior, cases.scattered(), m) for m in (ga.EnKF(seed=0), ga.LETKF())
        )
        return (
            np.abs(drawn.mean - exact.mean).max()
            + np.abs(covariance_of(drawn) - covariance_of(exact)).max()
        )

    assert apart(5000) < min(0.15, apart(50) / 4)


@pytest.mark.parametrize("chunks", [None, {"lat": 2, "lon": 3}])
def test_the_tapered_serial_filter_equals_a_plain_loop(chunks):
    random, heights = np.random.default_rng(0), np.array([0.0, 1, 3])
    prior = cases.noise(GRID, 7, level=heights)
    level, at = random.integers(3, size=30), random.integers(GRID.size, size=30)
    obs = ga.make_observations(
        random.normal(10, 1, 30), POINTS[0][at], POINTS[1][at], 0.5, level=heights[level]
    )
    x = prior.values.reshape(7, 3, -1).copy()
    for value, k, i in zip(obs["value"].values, level, at, strict=True):
        y, mean = x[:, k, i] - x[:, k, i].mean(), x[:, k, i].mean()
        weight = oracles.gaspari_cohn(np.abs(heights - heights[k]), 2.5)[
            :, None
        ] * oracles.gaspari_cohn(oracles.haversine(POINTS[0][i], POINTS[1][i], *POINTS), 1200)
        total = y @ y / 6 + 0.25
        gain = weight * np.tensordot(y, x, 1) / 6 / total
        x += gain * (value - mean - y / (1 + np.sqrt(0.25 / total)))[:, None, None]
    result = ga.analyze(
        prior.chunk(chunks) if chunks else prior, obs, ga.EnSRF(ga.GaspariCohn(1200, vertical=2.5))
    )
    assert_allclose(result.ensemble, x.reshape(prior.shape), atol=1e-10)
    assert_allclose(result.variance, result.ensemble.var("member", ddof=1), atol=1e-10)


@pytest.mark.parametrize("kind", [ga.LETKF, ga.EnSRF])
def test_relaxation(kind):
    prior, obs = cases.noise(GRID, 9), cases.scattered()
    plain, spread, members = (
        ga.analyze(prior, obs, kind(ga.GaspariCohn(900), i))
        for i in (None, ga.RTPS(0.7), ga.RTPP(0.7))
    )
    assert_allclose(
        spread.variance**0.5, 0.3 * plain.variance**0.5 + 0.7 * prior.std("member", ddof=1)
    )
    assert_allclose(spread.ensemble.mean("member"), plain.mean)
    expected = 0.3 * plain.ensemble + 0.7 * (prior - prior.mean("member") + plain.mean)
    assert_allclose(members.ensemble, expected)


@pytest.mark.parametrize("kind", [ga.LETKF, ga.EnSRF])
def test_a_global_scalar_is_within_every_observations_reach(kind, tmp_path):
    prior = cases.noise(GRID, 9)
    state = xr.Dataset({"x": prior, "k": prior[:, 2, 2].drop_vars(["lat", "lon"])})
    obs = cases.scattered(1)
    result = ga.analyze(state, obs, kind(ga.GaspariCohn(700)))
    assert_allclose(result.ensemble["k"], ga.analyze(prior, obs, kind()).ensemble[:, 2, 2])
    result.to_netcdf(tmp_path / "a.nc", members=True)
    cases.assert_same(ga.open_analysis(tmp_path / "a.nc"), result)
