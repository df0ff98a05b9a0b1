import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import chisquare, norm

import geoassim as ga
from geoassim import diagnostics
from geoassim.diagnostics.scores import gaussian_crps
from tests import cases

GRID = cases.region(0.4)
TRUTH = cases.noise(GRID, seed=1).rename("x")


def test_crps_is_the_integral_of_its_definition():
    x = np.linspace(-30, 30, 600_001)
    integral = np.trapezoid((norm.cdf(x, 0, 2) - (x >= 1.3)) ** 2, x)
    assert gaussian_crps(1.3, 2.0) == pytest.approx(integral, abs=1e-4)
    assert gaussian_crps(np.array([-2.0, 0]), np.zeros(2)).tolist() == [2, 0]


@given(st.integers(2, 12), st.integers(0, 99))
def test_an_ensembles_crps_is_that_of_all_pairs(members, seed):
    ensemble = cases.noise(cases.region(8), members, seed)
    truth = cases.noise(cases.region(8), seed=100)
    pairs = abs(ensemble - ensemble.rename(member="other")).mean(["member", "other"])
    expected = abs(ensemble - truth).mean("member") - pairs / 2
    assert_allclose(diagnostics.crps(ensemble, truth.T), expected)


@pytest.mark.parametrize(("width", "is_honest"), [(1, True), (0.7, False)])
def test_only_an_honest_ensemble_passes(width, is_honest):
    ensemble = 10 + width * (cases.noise(GRID, 9) - 10)
    counts = diagnostics.rank_histogram(ensemble, TRUTH)["count"]
    assert (len(counts), chisquare(counts).pvalue > 0.01) == (10, is_honest)
    (one,) = diagnostics.spread_error(ensemble, TRUTH, bins=1)["error"]
    assert bool(abs(one / one["spread"] - 1) < 0.04) == is_honest


def test_ranks_at_observations_count_their_errors():
    network = cases.scattered(3000, error=1)
    truth = cases.noise(cases.region(0.1), seed=1)
    ensemble = cases.noise(cases.region(0.1), 7)
    obs = ga.simulate_observations(truth, network)
    result = ga.analyze(ensemble, obs, ga.LETKF(ga.GaspariCohn(40)))
    for found in (diagnostics.rank_histogram(result), diagnostics.rank_histogram(ensemble, obs)):
        assert (found.attrs["members"], int(found["count"].sum())) == (7, 3000)
        assert chisquare(found["count"]).pvalue > 0.01


def test_dry_days_do_not_pile_up_at_one_rank():
    dry = (cases.noise(GRID, 9) - 11).clip(0)
    assert chisquare(diagnostics.rank_histogram(dry, (TRUTH - 11).clip(0))["count"]).pvalue > 0.01


def test_brier():
    ensemble = cases.noise(GRID, 20)
    found = diagnostics.brier(ensemble, TRUTH, threshold=10.5)
    assert found["score"] == pytest.approx(
        float((((ensemble > 10.5).mean("member") - (TRUTH > 10.5)) ** 2).mean())
    )
    assert int(found["count"].sum()) == GRID.size


def test_the_truth_is_converted_or_refused():
    ensemble = cases.noise(GRID, 4).assign_attrs(units="m")
    truth = TRUTH.assign_attrs(units="m")
    in_km = (truth / 1e3).assign_attrs(units="km")
    assert_allclose(diagnostics.crps(ensemble, in_km), diagnostics.crps(ensemble, truth))
    with pytest.raises(ga.InputError, match="not on the grid"):
        diagnostics.crps(ensemble, truth[1:])
    with pytest.raises(ga.InputError, match="no spread"):
        diagnostics.crps(truth, truth)
