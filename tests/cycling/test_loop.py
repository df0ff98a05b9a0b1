import numpy as np
import pytest
import xarray as xr
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases, twins

MATRIX = np.array([[0.9, 0.5, 0.3], [0, 0.5, 2], [0, 0, 0.4]])
RING = ga.models.ring(3)


def noise_at(start, end):
    return np.diag([0.1, 0, 1]) * (end - start)


@pytest.mark.long
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("kind", [ga.KF, ga.EKF, ga.UKF, "differences"])
def test_equals_filterpy_as_network_errors_and_step_change(kind, smooth, stored, tmp_path):
    random = np.random.default_rng(0)
    times = np.cumsum(random.uniform(0.5, 2, 12))
    peer = KalmanFilter(3, 1)
    peer.x, peer.P, peer.F = np.zeros(3), 400 * np.eye(3), MATRIX
    rows, means, covariances, noises = [], [], [], [np.eye(3)]
    for number, time in enumerate(times):
        if number:
            noises.append(noise_at(times[number - 1], time))
            peer.predict(Q=noises[-1])
        for point in random.permutation(3)[: number % 3]:
            rows.append((random.normal(0, 9), 120 * point, random.uniform(1, 7), time + 0.2))
            peer.update(rows[-1][0], rows[-1][2] ** 2, np.eye(3)[[point]])
        means.append(peer.x.copy())
        covariances.append(peer.P.copy())
    if smooth:
        means, covariances, *_ = peer.rts_smoother(
            np.array(means), np.array(covariances), Qs=noises
        )
    value, lon, error, time = np.transpose(rows)
    model = ga.models.Linear(MATRIX, noise_at)
    if kind == "differences":
        kind, model = ga.EKF, ga.models.Model(model, noise=noise_at)
    obs = ga.make_observations(value, 0, lon, error, time=time)
    result = ga.cycle(
        RING, obs, kind(20), model, times=times, smooth=smooth, store=tmp_path if stored else None
    )
    assert_allclose(result.mean, means, atol=1e-7)
    assert_allclose(result.variance, np.diagonal(covariances, 0, 1, 2), atol=1e-6)
    assert (result.mean["time"] == times).all()


def test_a_fixed_lag_as_long_as_the_run_is_the_exact_smoother():
    prior, model = cases.noise(RING, 6), ga.models.Linear(MATRIX)
    obs = ga.make_observations([9, 12, 30, 41], 0, 0, 2, time=range(4))
    exact = ga.cycle(prior.mean("member"), obs, ga.KF(np.cov(prior.T)), model, smooth=True)
    for method in (ga.LETKF(), ga.EnSRF()):
        cases.assert_same(ga.cycle(prior, obs, method, model, smooth=3), exact, 1e-8)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "members", "smooth"),
    [(ga.EKF(1.5, 1.12), None, True), (ga.LETKF(twins.TAPER, 1.08), 10, 5)],
)
def test_smoothers_beat_their_filters(method, members, smooth):
    model, truth, obs, first = twins.lorenz(300, members)
    filtered, smoothed = (
        twins.score(ga.cycle(first, obs, method, model, smooth=s), truth) for s in (False, smooth)
    )
    assert smoothed < 0.9 * filtered < 0.3


def test_ekf_about_a_given_trajectory_has_a_variance_that_no_value_changes():
    model, truth, obs, first = twins.lorenz(8)
    method = ga.EKF(1.0, trajectory=truth)
    one, other = (
        ga.cycle(first, o, method, model) for o in (obs, obs.assign(value=obs["value"] + 1))
    )
    assert_allclose(one.variance, other.variance)
    perfect = ga.simulate_observations(truth, obs.assign(error=obs["error"] * 1e-12)).assign(
        error=obs["error"]
    )
    assert_allclose(
        ga.cycle(truth[0], perfect, ga.EKF(1.0), model).variance, one.variance, rtol=1e-7
    )


@pytest.mark.parametrize("kind", [ga.KF, ga.EKF, ga.UKF])
def test_huge_prior_tiny_errors_many_cycles(kind):
    obs = ga.make_observations(1, 0, 0, 1e-4, time=range(200))
    result = ga.cycle(RING, obs, kind(1e4), ga.models.Linear(np.eye(3)))
    assert_allclose(result.variance[:, 0], 1e-8 / np.arange(1, 201), rtol=1e-3)
    assert_allclose(result.variance[:, 1], 1e8)


@pytest.mark.long
@pytest.mark.parametrize("exact", [True, False])
def test_a_global_parameter_as_a_random_walk(exact):
    _, _, obs, first = twins.lorenz(300, None if exact else 30)
    forcing = 6.0 if exact else ("member", np.random.default_rng(0).normal(6, 1, 30))
    method = ga.EKF({"x": 1.5, "forcing": 2}, 1.1) if exact else ga.EnSRF(twins.TAPER, 1.05)
    model = ga.models.Lorenz96(noise={"forcing": 0.003})
    result = ga.cycle(xr.Dataset({"x": first, "forcing": forcing}), obs, method, model)
    assert result.mean["forcing"].dims == ("time",)
    assert result.mean["forcing"][-1] == pytest.approx(8, abs=0.15)


def test_rows_keep_their_order_and_far_ones_are_flagged():
    time = ["2001-01-02T11:00", "2001-01-01T01:00", "2001-03-01", "2001-01-02T13:00"]
    obs = ga.make_observations([1, 2, 3, 4], 40, -90, 1e-3, time=time, units="km", variable="h")
    times = np.arange("2001-01-01", "2001-01-04", dtype="M8[D]")
    with pytest.warns(ga.GeoassimWarning, match="1 outside the times"):
        result = ga.cycle(
            cases.region().assign_attrs(units="m"),
            obs,
            ga.OI(ga.Exponential(1e4, 500)),
            lambda x, *_: x,
            times=times,
        )
    assert_allclose(result.mean.sel(lat=40, lon=-90), [2000, 1000, 4000], rtol=1e-6)
    assert_allclose(result.observations["background"], [2000, 0, np.nan, 1000], rtol=1e-6)
    assert result.mean.name == "h"


def test_divergence_warns():
    model, _, obs, first = twins.lorenz(200, 4)
    with pytest.warns(ga.GeoassimWarning, match="diverged"):
        ga.cycle(first, obs, ga.LETKF(), model)


@pytest.mark.parametrize(
    "method",
    [
        ga.LETKF(twins.TAPER, ga.AdaptiveInflation()),
        ga.EnKF(twins.TAPER, 1.1),
        ga.OI(ga.Exponential(1, 900)),
    ],
)
def test_chunks_change_nothing(method):
    _, _, obs, first = twins.lorenz(4, None if isinstance(method, ga.OI) else 6)
    model = ga.models.Lorenz96(noise=0.1)
    cases.assert_same(
        ga.cycle(first.chunk(lon=15), obs, method, model), ga.cycle(first, obs, method, model)
    )
