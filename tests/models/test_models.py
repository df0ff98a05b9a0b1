import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import geoassim as ga
from tests import cases

RING = ga.models.ring(12)
X = cases.noise(RING) - 7


@pytest.mark.parametrize(
    ("model", "state"),
    [
        (ga.models.Lorenz96(), X),
        (ga.models.Lorenz96(), xr.Dataset({"x": X, "forcing": X + 5})),
        (ga.models.Linear(np.random.default_rng(0).normal(size=(12, 12))), X),
        (ga.models.Advection(1.7), X),
        (ga.models.DampedPersistence(X + 1, 0.4), X),
    ],
)
def test_tangents_pass_the_taylor_test(model, state):
    change = np.cos(7 * state).expand_dims(member=1)
    linear = model.tangent(state, change, 0, 0.3)

    def rest(size):
        apart = model(size * change + state, 0, 0.3) - model(state, 0, 0.3) - size * linear
        return float(abs(apart["x"] if isinstance(apart, xr.Dataset) else apart).max())

    assert rest(1e-3) < 1e-13 or rest(1e-3) / rest(1e-4) == pytest.approx(100, rel=0.01)


def test_lorenz_against_scipy():
    forcing = np.linspace(6, 12, 12)

    def slope(time, x):
        return [(x[(i + 1) % 12] - x[i - 2]) * x[i - 1] - x[i] + forcing[i] for i in range(12)]

    expected = solve_ivp(slope, (0, 0.5), X.values, rtol=1e-11, atol=1e-11).y[:, -1]
    assert_allclose(ga.models.Lorenz96(forcing, dt=0.002)(X, 0, 0.5), expected, atol=1e-6)


def test_advection_moves_a_wave():
    phase = np.radians(RING["lon"].values)
    assert_allclose(
        ga.models.Advection(0.5)(RING + np.sin(phase), 1, 4), np.sin(phase - np.pi / 4), atol=1e-12
    )


def test_persistence_follows_a_series_and_forgets():
    days = np.arange("2001-01-01", "2001-01-04", dtype="M8[D]")
    model = ga.models.DampedPersistence(
        RING + xr.DataArray([0, 10, 30], {"time": days}), "1 day", cases.COVARIANCE
    )
    assert_allclose(model(RING + 1, days[0], days[1] + np.timedelta64(12, "h")), 20 + np.exp(-1.5))
    assert model.noise(days[0], days[1]).std ** 2 == pytest.approx(4 * (1 - np.exp(-2)))


def test_a_mean_that_is_a_series_of_one_time_does_not_hold_at_another():
    ring = ga.models.ring(4)
    model = ga.models.DampedPersistence(ring.expand_dims(time=[0]), 2)
    with pytest.raises(ga.InputError, match="The mean covers 0, not 1"):
        model(ring, 0, 1)
