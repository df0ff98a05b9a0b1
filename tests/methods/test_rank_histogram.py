import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm, wasserstein_distance

import geoassim as ga


def updated(members, value, error, method):
    prior = ga.models.ring(4).expand_dims(member=len(members)) + members[:, None]
    prior = prior.assign_attrs(units="1")
    return (
        ga.analyze(prior, ga.make_observations(value, 0, 0, error, units="1"), method)
        .ensemble[:, 0]
        .values
    )


@pytest.mark.parametrize(("value", "error"), [(0, 1), (0.5, 1), (2, 2), (-1, 0.7)])
def test_it_is_nearer_to_the_posterior_of_two_peaks(value, error):
    x, random = np.linspace(-8, 8, 4001), np.random.default_rng(0)
    exact = (norm.pdf(x, -2, 0.5) + norm.pdf(x, 2, 0.5)) * norm.pdf(x, value, error)
    priors = random.choice([-2, 2], (8, 80)) + random.normal(0, 0.5, (8, 80))
    by_rank, gaussian = (
        np.mean(
            [
                wasserstein_distance(updated(one, value, error, method), x, None, exact)
                for one in priors
            ]
        )
        for method in (ga.RHF(), ga.EnSRF())
    )
    assert by_rank < gaussian


@pytest.mark.parametrize(("value", "error"), [(1, 1), (-0.5, 0.01), (6, 1), (300, 1)])
def test_a_gaussian_prior_gets_the_kalman_update(value, error):
    members = norm.ppf(np.arange(1, 1000) / 1000)
    after, gain = updated(members, value, error, ga.RHF()), 1 / (1 + error**2)
    assert [after.mean(), after.std()] == pytest.approx([gain * value, gain**0.5 * error], rel=0.02)


@given(
    st.lists(st.integers(-3, 3), min_size=2, max_size=20), st.floats(-60, 60), st.floats(1e-6, 1e3)
)
def test_members_keep_their_order_even_with_ties(members, value, error):
    after = updated(np.sort(members).astype(float), value, error, ga.RHF())
    assert (np.diff(after) >= -1e-9).all()
