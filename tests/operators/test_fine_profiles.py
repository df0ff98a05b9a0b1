import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import terrain
from tests.operators.test_retrieval import LEVELS, H, on_pressures

OI = ga.OI(ga.Exponential(10, "300 km"))


def sonde(count, state, top=1.0, bottom=1000.0, **more):
    level = {"level": np.geomspace(bottom, top, count), "level_units": "hPa"}
    obs = ga.make_observations(0, 32, 84, 5, variable="ozone", **{"profile": 0, **level, **more})
    obs["profile"].attrs["cf_role"] = "profile_id"
    return obs.assign(value=("obs", H(state, obs)))


def test_more_values_add_no_certainty_and_no_bias():
    state = on_pressures()
    fine, finer = (ga.analyze(state, sonde(count, state), OI) for count in (1500, 3800))
    assert abs(finer.increment).max() < 1e-9
    assert finer.observations["count"].sum() == 3800 and finer.observations.sizes["obs"] <= 9
    assert_allclose(finer.observations["error"], 5)
    assert_allclose(finer.variance, fine.variance, 0.02)
    again = ga.analyze(state, finer.observations, OI)
    assert_allclose(again.variance, finer.variance)


def test_levels_that_follow_the_terrain():
    state = terrain.ozone()
    result = ga.analyze(state, sonde(500, state, 80, 500), OI)
    assert result.observations.sizes["obs"] <= 5 and abs(result.increment).max() < 1e-9


def test_coarse_flagged_and_other_rows_stay():
    state = on_pressures()
    fine, coarse = sonde(300, state), sonde(12, state, profile=1)
    fine["value"][5] = np.nan
    station = ga.make_observations(50, 33, 85, 5, variable="ozone", level=[500, 500, 500, 500])
    with pytest.warns(ga.GeoassimWarning, match="1 with a missing value"):
        rows = ga.analyze(state, ga.join_observations([fine, coarse, station]), OI).observations
    assert rows["count"].sum() == 316 and (rows["count"][-16:] == 1).all()
    assert_allclose(rows["level"][-16:-4], coarse["level"])


def test_a_cycle_keeps_each_time_and_an_analysis_joins_them():
    state, times = on_pressures(), np.array(["2020-01-01T00", "2020-01-01T01"], "M8[s]")
    parts = [sonde(200, state, time=t, station="a") for t in times]
    obs = ga.join_observations(parts)
    one = ga.analyze(state, obs, OI).observations
    cycled = ga.cycle(state, obs, OI, lambda x, start, end: x)
    assert cycled.observations.sizes["obs"] == 2 * one.sizes["obs"] < 20
    assert (cycled.mean["time"] == times).all()


def test_beams_of_other_directions_stay_apart():
    wind = xr.Dataset({"u": on_pressures(), "v": on_pressures(seed=1)}).drop_attrs(deep=False)
    wind = wind.assign({name: wind[name].assign_attrs(units="m s-1") for name in wind})
    level = {"level": np.geomspace(1000, 500, 99), "level_units": "hPa", "station": "a"}
    obs = ga.join_observations(
        [
            ga.make_observations(0, 32, 84, 1, variable="los_wind", azimuth=a, profile=a, **level)
            for a in (0, 90, 200)
        ]
    )
    obs["profile"].attrs["cf_role"] = "profile_id"
    result = ga.analyze(wind, obs.assign(value=("obs", H(wind, obs))), OI)
    assert_allclose(np.unique(result.observations["azimuth"].round(6) % 360), [0, 90, 200])
    assert abs(result.increment["u"]).max() < 1e-9 and result.observations.sizes["obs"] < 13


@pytest.mark.parametrize("levels", [LEVELS, LEVELS[5:6]])
def test_a_pressure_stands_in_for_a_height_that_cannot_be_placed(levels):
    state = on_pressures(levels=levels)
    obs = ga.make_observations(50, 32, 84, 5, level=[5500, 5600], level_units="m")
    obs["pressure"] = "obs", [500, np.nan]
    with pytest.warns(ga.GeoassimWarning, match="no pressure|1 outside the levels"):
        rows = ga.analyze(state, obs, OI).observations
    assert rows["qc"].values.tolist() == [0, 4]
    assert rows["background"][0] == pytest.approx(float(state.sel(level=500, lat=32, lon=84)))
