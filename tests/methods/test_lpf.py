import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm, wasserstein_distance

import geoassim as ga
from tests import twins

RING = ga.models.ring(2)


def analysed(values, method, value, error):
    prior = RING + xr.DataArray(values, dims="member")
    return ga.analyze(prior, ga.make_observations(value, 0, 0, error), method).ensemble[0].values


@pytest.mark.parametrize("members", [50, 1000])
@pytest.mark.parametrize(("value", "error"), [(0.3, 1.0), (1.0, 2.0), (1.5, 0.7)])
def test_it_is_nearer_than_the_letkf_to_the_posterior_of_two_peaks(members, value, error):
    values = np.random.default_rng(0).normal([-2, 2] * (members // 2), 0.5)
    x = np.linspace(-6, 6, 2401)
    exact = (norm.pdf(x, -2, 0.5) + norm.pdf(x, 2, 0.5)) * norm.pdf(value, x, error)
    lpf, letkf = (
        wasserstein_distance(analysed(values, method, value, error), x, v_weights=exact)
        for method in (ga.LPF(), ga.LETKF())
    )
    assert lpf < letkf / 2


@pytest.mark.parametrize("error", [1.0, 0.1, 1e-3])
def test_a_gaussian_prior_gets_the_kalman_update_with_its_correlations(error):
    prior = RING + xr.DataArray(
        np.random.default_rng(0).normal(size=(2, 4000)), dims=("lon", "member")
    )
    obs = ga.make_observations(1.0, 0, 90, error / 2)  # the mean of the two values
    found, exact = (ga.analyze(prior, obs, m).ensemble.values for m in (ga.LPF(), ga.LETKF()))
    assert_allclose(found.mean(axis=1), exact.mean(axis=1), atol=0.05)
    assert_allclose(np.corrcoef(found), np.corrcoef(exact), atol=0.03)
    assert found.sum(axis=0).std() == pytest.approx(exact.sum(axis=0).std(), rel=0.1)


@settings(max_examples=30, deadline=None)
@given(st.integers(0, 1000), st.integers(2, 60), st.floats(-3, 3))
def test_members_stay_distinct_and_an_empty_observation_moves_none(seed, members, logarithm):
    values = np.random.default_rng(seed).lognormal(size=members)
    found = analysed(values, ga.LPF(), 1.0, 10**logarithm)
    assert len(np.unique(found)) == members
    assert_allclose(analysed(values, ga.LPF(), 1.0, 1e9), values, atol=1e-9)


def test_the_moments_are_those_of_the_weights():
    values = np.random.default_rng(0).gamma(2, size=200)
    weights = norm.pdf(3, values, 1.5)
    found = analysed(values, ga.LPF(), 3, 1.5)
    assert found.mean() == pytest.approx(np.average(values, weights=weights))
    assert found.var(ddof=1) == pytest.approx(np.cov(values, aweights=weights))


@pytest.mark.long
def test_it_does_not_collapse_on_lorenz():
    model, truth, obs, first = twins.lorenz(80, 100)
    result = ga.cycle(first, obs, ga.LPF(twins.TAPER), model)
    score, spread = twins.score(result, truth, 40), float(result.variance[40:].mean() ** 0.5)
    assert score < 0.3
    assert 0.7 < spread / score < 1.5


def test_chunks_masks_and_fields_without_spread():
    _, _, obs, first = twins.lorenz(1, 30)
    state = xr.Dataset({"x": first, "flat": 0 * first + 3, "gappy": first.where(first["lon"] > 20)})
    obs = obs.assign(variable=("obs", ["x"] * 40))
    method = ga.LPF(twins.TAPER, ga.RTPS(0.2), bounds={"gappy": (-20, 20)})
    whole, lazy = (ga.analyze(one, obs, method).compute() for one in (state, state.chunk(lon=7)))
    xr.testing.assert_allclose(whole.ensemble, lazy.ensemble)
    assert (whole.ensemble["flat"] == 3).all()
    assert int(whole.mean["gappy"].count()) == 37


def test_refusals():
    with pytest.raises(ga.InputError, match="effective_share can be at most"):
        ga.LPF(effective_share=30)
    _, _, obs, first = twins.lorenz(1, 30)
    with pytest.raises(ga.InputError, match="LPF weights its members"):
        ga.diagnostics.impact(first, obs, ga.LPF())
