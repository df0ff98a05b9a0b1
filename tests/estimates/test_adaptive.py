import numpy as np
import pytest
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases, twins


@pytest.mark.slow
def test_adaptive_inflation_is_near_the_best_constant():
    model, truth, obs, first = twins.lorenz(1500, 10)

    def score(inflation):
        return twins.score(
            ga.cycle(first, obs, ga.LETKF(twins.TAPER, inflation), model), truth, 400
        )

    assert score(ga.AdaptiveInflation()) < 1.1 * min(map(score, (1.02, 1.04, 1.06, 1.1)))


@pytest.mark.long
@pytest.mark.parametrize("inflation", [ga.RTPS(0.95), ga.AdaptiveInflation()])
def test_spread_stays_bounded_over_a_void(inflation):
    prior, random = cases.noise(ga.models.ring(40), 10), np.random.default_rng(0)
    obs = ga.make_observations(
        random.normal(10, 1.2, 3000), 0, np.tile([0, 9, 18], 1000), 1, time=np.arange(3000) // 3
    )
    result = ga.cycle(prior, obs, ga.LETKF(ga.GaspariCohn("60 deg"), inflation), lambda x, *_: x)
    before = prior.var("member", ddof=1)
    assert float((result.variance / before).max()) < 10
    assert_allclose(result.variance[-1, 12:30], before[12:30])
