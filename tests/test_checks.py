import numpy as np
import pytest

import geoassim as ga
from tests import cases


def rejected(obs, grid, check):
    mean = float(obs["value"].mean())
    rows = ga.analyze(grid + mean, obs, ga.OI(ga.Exponential(20, 500)), checks=[check]).observations
    return rows.isel(obs=rows["qc"] != 0)


def test_range():
    obs = ga.make_observations([5, -1, 300], 40, -90, 1)
    assert rejected(obs, cases.region(), ga.RangeCheck(0, 250))["value"].values.tolist() == [
        -1,
        300,
    ]


def test_neighbours_catch_the_gross_height():
    obs = ga.datasets.radiosondes("height", error=10).dropna("obs")
    found = rejected(obs, ga.make_grid(step=10), ga.BuddyCheck())["value"].values
    assert 6200 in found
    assert len(found) <= 4


@pytest.mark.long
def test_neighbours_keep_the_real_peak_and_nearly_all_of_the_summer():
    obs = ga.datasets.ozone()
    grid = ga.make_grid(lat=(36, 45), lon=(-94, -82), step=3)
    rows = ga.cycle(
        grid + 50,
        obs,
        ga.OI(ga.Exponential(30, 500)),
        lambda x, *_: 0 * x + 50,
        checks=[ga.BuddyCheck()],
    ).observations
    peak = (rows["time"] == np.datetime64("1987-06-19")) & (rows["value"] > 120)
    assert rows["qc"][peak].values.tolist() == [0] * 4
    assert 0 < float((rows["qc"] != 0).mean()) < 0.01


@pytest.mark.parametrize("count", [60, 1500])
def test_wild_values_do_not_condemn_their_neighbours(count):
    truth = cases.COVARIANCE.sample(cases.region(0.5), 1, seed=0)[0].drop_vars("member")
    obs = ga.simulate_observations(truth, cases.scattered(count, error=0.3))
    obs["value"][:3] += np.array([1e4, -15, 12])
    assert (
        rejected(obs, cases.region(), ga.BuddyCheck())["lat"].values.tolist()
        == obs["lat"][:3].values.tolist()
    )


def test_showers_are_no_gross_errors():
    obs = cases.scattered(40, error=0.1)
    obs["value"][3:] = 0
    result = ga.analyze(cases.region() + 0.4, obs, cases.OI, checks=[ga.BuddyCheck()])
    assert not result.observations["qc"].any()
