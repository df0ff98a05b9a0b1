import numpy as np
import pytest
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.diagnostics import impact
from tests import cases, twins

GRID, OBS = cases.region(4), cases.scattered(12)
TRUTH = cases.noise(GRID, seed=5)
METHODS = {
    "oi": cases.OI,
    "oi with a trend": ga.OI(cases.COVARIANCE, trend="linear"),
    "kf": ga.KF(cases.COVARIANCE),
    "letkf": ga.LETKF(inflation=ga.RTPS(0.5)),
    "ensrf": ga.EnSRF(inflation=1.2),
}


def square(field):
    return float(ga.area_mean(field**2))


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_the_shares_are_each_rows_own_increment(method):
    background = cases.background_for(method, GRID)
    found = impact(background, OBS, method, truth=TRUTH)
    result = ga.analyze(background, OBS, method)
    before = result.mean - result.increment
    change = square(result.mean - TRUTH) - square(before - TRUTH)
    assert [found["error_change"].sum(), found.attrs["error_change"]] == pytest.approx([change] * 2)
    assert found["shift"].sum() == pytest.approx(square(result.increment))

    alone = result.observations["background"].where(np.arange(12) != 3, OBS["value"])
    own = ga.analyze(background, OBS.assign(value=alone), method)
    expected = ga.area_mean(own.increment * (result.mean + before - 2 * TRUTH))
    assert found["error_change"][3] == pytest.approx(expected)
    row = own.observations.isel(obs=3)
    left = row.get("residual", row["value"] - row["analysis"])
    assert found["influence"][3] == pytest.approx(1 - left / (row["value"] - row["background"]))


@pytest.mark.parametrize("name", ["kf", "letkf"])
def test_the_shares_add_up_to_the_change_in_a_linear_forecast(name):
    def model(state, start, end):
        return 0.8 * state.roll(lon=1) + 0.3 * state.roll(lat=1) - 1

    background = cases.background_for(method := METHODS[name], GRID)
    found = impact(background, OBS, method, model, times=(0, 1), truth=TRUTH)
    result = ga.analyze(background, OBS, method)
    after, before = (
        square(model(x, 0, 1) - TRUTH) for x in (result.mean, result.mean - result.increment)
    )
    assert_allclose(
        [found["error_change"].sum(), found.attrs["error_change"]], after - before, 1e-9
    )


def test_efso_points_at_a_bad_observation():
    model, truth, obs, prior = twins.lorenz(62, 20)
    method, now = ga.LETKF(twins.TAPER, 1.05), truth["time"].values[59]
    spun = ga.cycle(prior, obs.isel(obs=obs["time"] < now), method, model).ensemble
    rows = obs.isel(obs=obs["time"] == now).copy(deep=True)
    rows["value"][7] += 60
    rows["value"][8] = np.nan
    with pytest.warns(ga.GeoassimWarning, match="missing"):
        found = impact(model(spun, 0, 0.05), rows, method, model, times=(0, 0.1), truth=truth[61])
    assert (found["error_change"].argmax("obs"), bool(found["influence"][8].isnull())) == (7, True)
    assert found["error_change"].sum() == pytest.approx(found.attrs["error_change"], rel=0.3)
