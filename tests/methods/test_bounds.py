import dataclasses

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases

GRID, TAPER = cases.region(), ga.GaspariCohn(800)
PRIOR = np.exp(cases.COVARIANCE.sample(GRID, 30, seed=0) / 2)
CLEAN_AIR = cases.scattered(error=0.05).assign(value=("obs", np.full(25, 0.06)))
METHODS = [
    ga.LETKF(TAPER, 1.5),
    ga.EnSRF(TAPER, ga.RTPS(0.3)),
    ga.EnKF(TAPER, seed=0),
    ga.RHF(TAPER),
    ga.Hybrid(TAPER, covariance=ga.Exponential(0.5, 500)),
]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_no_member_is_negative(method):
    assert ga.analyze(PRIOR, CLEAN_AIR, method).ensemble.min() < 0
    bounded = dataclasses.replace(method, bounds=(0, None))
    result = ga.analyze(PRIOR, CLEAN_AIR, bounded)
    assert result.ensemble.min() >= 0
    assert result.observations["analysis"].mean() < 0.3 * result.observations["background"].mean()
    assert_allclose(result.mean, result.ensemble.mean("member"))
    assert_allclose(result.increment, result.mean - PRIOR.mean("member"), atol=1e-12)
    if not isinstance(method, ga.Hybrid):
        assert_allclose(result.variance, result.ensemble.var("member", ddof=1), atol=1e-12)
    cases.assert_same(ga.analyze(PRIOR.chunk(lat=4), CLEAN_AIR, bounded), result)


@given(st.floats(-100, 100), st.floats(1e-3, 10), st.sampled_from([1e-8, 1, 1e5]))
def test_a_fraction_stays_one_whatever_is_observed(value, error, scale):
    prior = scale * (PRIOR - 0.5).clip(0, 1).where(GRID["lat"] < 50)
    obs = ga.make_observations(scale * value, 40, -90, scale * error)
    result = ga.analyze(
        prior.assign_attrs(units="1"), obs.assign(units="1"), ga.LETKF(TAPER, bounds=(0, scale))
    )
    assert 0 <= result.ensemble.min() <= result.ensemble.max() <= scale
    xr.testing.assert_equal(result.ensemble.isnull(), prior.isnull())
    assert (result.ensemble[:, 0] == prior[:, 0]).all()


def test_distant_bounds_and_other_fields_change_nothing():
    prior = xr.Dataset({"a": cases.noise(GRID, 8), "b": -cases.noise(GRID, 8, 1)})
    obs = cases.scattered(variable="a")
    result = ga.analyze(prior, obs, ga.LETKF(TAPER, bounds={"a": (-30, 50)}))
    cases.assert_same(result, ga.analyze(prior, obs, ga.LETKF(TAPER)))
    with pytest.raises(ga.InputError, match="dict"):
        ga.analyze(prior, obs, ga.LETKF(TAPER, bounds=(0, None)))


@pytest.mark.parametrize("kind", [ga.OI, ga.KF])
def test_a_field_is_moved_onto_its_bound(kind):
    free, bounded = (
        ga.analyze(GRID + 1, CLEAN_AIR, kind(cases.COVARIANCE, bounds=b))
        for b in (None, (0.1, None))
    )
    assert free.mean.min() < 0.1
    assert_allclose(
        [bounded.mean, bounded.increment + 1, bounded.variance],
        [*[free.mean.clip(0.1)] * 2, free.variance],
    )


@pytest.mark.parametrize("bounds", [0, (1, 0), (0,), ("0", None), {"a": 0}, (np.nan, 1)])
def test_wrong_bounds(bounds):
    with pytest.raises(ga.InputError, match="bound"):
        ga.LETKF(bounds=bounds)
