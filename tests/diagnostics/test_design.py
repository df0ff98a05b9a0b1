import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases

GRID = cases.region(4)


def test_the_expected_error_is_that_of_any_values():
    obs = cases.scattered()
    expected = ga.expected_error(GRID + 10, obs.assign(value=np.nan * obs["value"]), cases.OI)
    assert_allclose(expected.variance, ga.analyze(GRID + 10, obs, cases.OI).variance)


@pytest.mark.parametrize("kind", ["oi", "exact", "ensemble"])
def test_best_sites_equal_a_search_by_whole_analyses(kind):
    network, candidates = cases.scattered(3), cases.scattered(6, seed=4)
    background, method = {
        "oi": (GRID + 10, cases.OI),
        "exact": (GRID + 10, ga.KF(cases.COVARIANCE)),
        "ensemble": (cases.noise(GRID, 30), ga.LETKF()),
    }[kind]

    def left(rows):
        obs = ga.join_observations([network, candidates.isel(obs=rows)])
        return float(ga.area_mean(ga.analyze(background, obs, method).variance))

    chosen = []
    for _ in range(3):
        chosen.append(min(set(range(6)) - set(chosen), key=lambda row: left([*chosen, row])))
    if kind == "oi":
        sites = ga.best_sites(
            background, candidates, 3, covariance=cases.COVARIANCE, network=network
        )
    else:
        sites = ga.best_sites(ga.analyze(background, network, method), candidates, 3)
    assert_allclose(sites["lat"], candidates["lat"][chosen])
    assert_allclose(sites["removed"], -np.diff([left(chosen[:n]) for n in range(4)]))


def test_ensembles_from_perturbations_and_pooled():
    state, apart = cases.noise(GRID), cases.noise(GRID, 3, seed=1) - 10
    ensemble = ga.ensemble_from(state, apart, scale=2)
    assert_allclose(ensemble.mean("member"), state)
    assert_allclose(ensemble.var("member"), 4 * (apart**2).mean("member"))
    other = (ensemble[:2] + 5).rename(member="number")
    assert ga.pool([ensemble, other])["source"].values.tolist() == [0] * 6 + [1] * 2
    means = ga.pool([ensemble, other], same_mean=True).groupby("source").mean()
    xr.testing.assert_allclose(means[0].drop_vars("source"), means[1].drop_vars("source"))
    with pytest.raises(ga.InputError, match="one grid"):
        ga.pool([ensemble, ensemble[:, 1:]])
