import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.grids.times import as_times
from tests import cases

RING = (ga.models.ring(4) + 10).rename("x")
MODEL = ga.models.DampedPersistence(8, "2 days", ga.Exponential(1, 900))


def days(start, count, calendar="360_day"):
    return xr.date_range(start, periods=count, calendar=calendar, use_cftime=True)


def observed(times):
    return ga.make_observations(9 + np.arange(len(times)) % 3, 0, 0, 1, time=times)


def by_numbers(count, smooth=False):
    model = ga.models.DampedPersistence(8, 2, MODEL.covariance)
    return ga.cycle(RING, observed(np.arange(count)), ga.KF(1), model, smooth=smooth)


@pytest.mark.parametrize(
    "times", [days("2021-02-26", 8), days("2021-01-27", 8), days("2020-02-25", 8, "noleap")]
)
def test_every_day_of_a_calendar_is_one_day_long(times, tmp_path):
    result = ga.cycle(RING, observed(times), ga.KF(1), MODEL, times=times)
    assert_allclose(result.mean, by_numbers(8).mean)
    assert result.mean.indexes["time"].equals(times)
    result.to_netcdf(tmp_path / "a.nc")
    cases.assert_same(ga.open_analysis(tmp_path / "a.nc"), result)
    for chart in (ga.plot.errors, ga.plot.series):
        assert_allclose(chart(result).lines[-1].get_xdata(), np.arange(8))


def test_a_store_goes_on_through_30_february(tmp_path):
    times = days("2021-02-26", 8)
    for count in (2, 5, 8, 8):
        own = times[:count]
        result = ga.cycle(
            RING, observed(own), ga.KF(1), MODEL, times=own, store=tmp_path, smooth=True
        )
        assert_allclose(result.mean, by_numbers(count, True).mean)
    with pytest.raises(ga.InputError, match="other times"):
        ga.cycle(
            RING,
            observed(times),
            ga.KF(1),
            MODEL,
            times=times.delete(4),
            store=tmp_path,
            smooth=True,
        )


def test_real_dates_find_their_day_and_a_series_is_followed():
    times = days("2021-02-27", 6)
    series = RING + xr.DataArray(np.arange(6.0), {"time": times})
    obs = ga.make_observations([10, 14], 0, 0, 1, time=["2021-02-27", "2021-03-01"])
    model = ga.models.DampedPersistence(series, "1 day")
    result = ga.cycle(series[:, 0], obs, ga.KF(1), model, times=times)
    assert_allclose(result.mean, series.T)
    assert_allclose(result.observations["background"], [10, 14])


def test_a_twin_experiment_keeps_the_calendar():
    truth = ga.simulate(RING, MODEL, times := days("2021-02-27", 6))
    obs = ga.simulate_observations(truth, ga.make_observations(0, 0, RING["lon"], 1e-6))
    result = ga.cycle(RING, obs, ga.KF(1), MODEL)
    assert result.mean.indexes["time"].equals(times)
    assert_allclose(result.mean, truth, atol=1e-4)


def test_text_names_a_day_of_a_calendar_only_if_that_is_given():
    assert as_times(["2021-02-30 00:00:00"], "360_day")[0] == days("2021-02-30", 1)[0]
    for calendar in (None, "noleap"):
        with pytest.raises(ga.InputError, match="Cannot read the time"):
            as_times(["2021-02-30"], calendar)


def test_dates_that_are_real_and_as_far_apart_stay_numpy_dates():
    times = days("2021-02-01", 3)
    result = ga.cycle(RING, observed(times), ga.KF(1), MODEL, times=times)
    assert result.mean["time"].dtype.kind == "M"


def test_observations_on_30_february_can_be_analysed_and_averaged():
    times = xr.date_range("2021-02-30T01", periods=2, freq="10min", calendar="360_day").values
    obs = ga.make_observations([1.0, 3.0], 40, -90, 1, time=times)
    assert ga.superobs(obs, "100 km")["value"].item() == 2
    grid, method = ga.make_grid(lat=(39, 41), lon=(-91, -89)), ga.OI(ga.Exponential(1, 100))
    assert not ga.analyze(grid, obs, method).observations["qc"].any()
    later = obs.assign(time=("obs", [times[0], times[1].replace(month=3)]))
    with pytest.raises(ga.InputError, match="one analysis takes one time"):
        ga.analyze(grid, later, method)
