"""Each time is a replicate with its own mean, and the error bars hold the truth."""

import re
import shlex

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.automatic import fits
from geoassim.automatic.choices import Choices
from geoassim.automatic.season import cycle_automatically
from geoassim.automatic.season_fit import subgrid_error
from geoassim.automatic.single import analyze_automatically
from geoassim.grids.grid import Grid
from geoassim.observations.table import Table
from tests import oracles
from tests.automatic.series import coverage, misses, twin

pytestmark = pytest.mark.filterwarnings("ignore:The observations cannot tell")
TWINS = {
    "plain": {},
    "biased by hour": {"bias": 10},
    "constant background": {"bias": 5, "hourly": False},
    "short and exact": {"length": 100, "error": 1, "stations": 120, "hours": 8, "step": 1},
    "long and noisy": {"length": 600, "error": 5, "bias": 3},
    "few stations": {"stations": 25, "hours": 24},
}


def analysed(case, has_background):
    """All hours at once if the background has them, and otherwise some, one by one."""
    if has_background and "time" in case.background.dims:
        result, _ = analyze_automatically(case.obs, None, case.background, Choices())
        yield misses(result, case.truth)
        return
    settings = (case.background, Choices()) if has_background else (None, Choices(step=1))
    for time in case.truth["time"].values[1::4]:
        rows = case.obs.isel(obs=case.obs["time"] == time)
        result, _ = analyze_automatically(rows, case.obs, *settings)
        yield misses(result, case.truth.sel(time=time))


def cycled(case, has_background, method=None):
    background, step = (case.background, None) if has_background else (None, 0.5)
    choices = Choices(method=method, step=step)
    result, _ = cycle_automatically(
        case.obs, background, choices, every=None, timescale=None, smooth=False, store=None
    )
    yield misses(result, case.truth)


def held(run, name, *settings, seeds=8):
    cases = [twin(seed, **TWINS[name]) for seed in range(seeds)]
    return coverage(*(found for case in cases for found in run(case, *settings)))


@pytest.mark.slow
@pytest.mark.parametrize("has_background", [True, False])
@pytest.mark.parametrize("name", TWINS)
@pytest.mark.parametrize("run", [analysed, cycled])
def test_the_interval_holds_the_truth(run, name, has_background):
    assert 0.86 <= held(run, name, has_background) <= 0.94


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "biased by hour"])
def test_so_does_that_of_the_ensemble_that_large_grids_get(name):
    assert 0.86 <= held(cycled, name, True, "letkf") <= 0.94


def write(case):
    case.obs.to_dataframe().drop(columns="error").to_csv("a.csv", index=False)
    case.background.to_netcdf("b.nc")


@pytest.mark.long
def test_hours_are_not_pooled_and_share_the_shape_when_one_is_chosen(geoassim):
    case = twin(0, stations=100, bias=15, step=1, memory=0)
    write(case)
    fits = []
    for options in ("", "--time 2020-07-01T05:00"):
        done = geoassim(f"analyze a.csv --background b.nc -o a.nc {options}")
        assert (done.code, done.err, "to 1,200 values" in done.out) == (0, "", True)
        result = ga.open_analysis("a.nc")
        assert not result.observations["qc"].any()
        found = re.search(r"std=([\d.]+), length=([\d.]+)", result.attrs["covariance"])
        fits.append([*map(float, found.groups()), float(result.observations["error"][0])])
    # The estimates' standard errors, from other seeds, are 0.25, 31 and 0.26.
    assert (np.abs(np.subtract(fits, [7, 200, 3])) < 3 * np.array([0.25, 31, 0.26])).all()
    assert fits[0][1] == fits[1][1]


def test_only_the_times_nearby_are_read_of_a_huge_background():
    times = pd.date_range("2020-01-01", periods=8000, freq="h")
    data = dask.array.zeros((8000, 1000, 1000), chunks=(1, -1, -1))
    series = xr.DataArray(data, {"time": times}, ("time", "lat", "lon"))
    part = fits.around(series, times[[5000]].values)
    assert (part.nbytes < 5e8, part.sizes["time"] > 20, part.chunks is not None) == (True,) * 3
    assert times[5000] in part.indexes["time"]


@pytest.mark.parametrize("trend", ["constant", "linear"])
@pytest.mark.parametrize("checks", [[], [ga.BuddyCheck(), ga.BackgroundCheck()], [ga.StudentT()]])
def test_a_trend_is_each_times_own(trend, checks):
    case = twin(1, stations=20, hours=3, bias=40, step=1)
    obs = case.obs.assign(error=case.obs["error"].fillna(3))
    method = ga.OI(ga.Exponential(7, 200), trend=trend)
    whole = ga.analyze(case.background, obs, method, checks=checks)
    assert not whole.observations["qc"].any()
    for time in case.truth["time"].values:
        rows = obs.isel(obs=obs["time"] == time)
        alone = ga.analyze(case.background.sel(time=time), rows, method, checks=checks)
        for ours, theirs in ((whole.mean, alone.mean), (whole.variance, alone.variance)):
            assert_allclose(ours["o3"].sel(time=time), theirs["o3"], rtol=1e-2 if checks else 1e-8)


def test_a_time_without_observations_gets_the_usual_mean_and_its_scatter():
    background = ga.make_grid(lat=(39, 41), lon=(0, 2)).expand_dims(time=[0, 1, 2, 3])
    obs = ga.make_observations([10, 20, 30], 40, 1, 1, time=[0, 1, 3])
    result = ga.analyze(background, obs, ga.OI(ga.Exponential(2, 100), trend="constant"))
    assert_allclose(result.mean[:, 0, 0], [10, 20, 20, 30])
    assert_allclose(result.variance[2], 4 + 100 * (1 + 1 / 3))


def test_rows_halfway_between_times_still_fix_the_means():
    background = ga.make_grid(lat=(39, 41), lon=(0, 2)).expand_dims(time=[0, 1, 2])
    obs = ga.make_observations(10, 40, [0, 1, 0, 1], 1, time=[0.5, 0.5, 1.5, 1.5])
    result = ga.analyze(background, obs, ga.OI(ga.Exponential(2, 100), trend="constant"))
    assert_allclose(result.mean, 10)


def test_the_subgrid_error_is_that_of_interpolating_drawn_fields():
    lat, lon = np.array([40, 40, 41, 41, 40.3]), np.array([0, 1, 0, 1, 0.6])
    covariance = 49 * np.exp(-oracles.haversine(lat, lon, lat, lon) / 150)
    fields = np.random.default_rng(0).multivariate_normal(np.zeros(5), covariance, 20_000)
    miss = fields[:, 4] - fields[:, :4] @ np.outer([0.7, 0.3], [0.4, 0.6]).ravel()
    grid = Grid.of(ga.make_grid(lat=(39, 42), lon=(-1, 2)))
    table = Table.of(ga.make_observations(0, lat[3:], lon[3:]))
    found = subgrid_error(ga.Exponential(7, 150), grid, table, np.arange(2.0), 0)
    assert_allclose(found, [0, miss.std()], rtol=0.02, atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("background", ["--step 1", "--background b.nc"])
@pytest.mark.parametrize(("hours", "seconds"), [(1, 1), (1, 600), (24, 1), (24, 600), (12, 1)])
def test_the_time_that_a_message_offers_works(geoassim, hours, seconds, background):
    case = twin(0, stations=20, hours=4, hourly=False, step=1)
    late = np.random.default_rng(0).integers(seconds, size=80) + 3600 * (hours - 1) * (
        np.arange(80) // 20
    )
    write(case._replace(obs=case.obs.assign(time=case.obs["time"] + late.astype("m8[s]"))))
    command = f"analyze a.csv {background} -o a.nc --error 3 --method var3d"
    offered = re.search(r"--time '?\d[^ ,]*[\d']", geoassim(command).err).group()
    done = geoassim(command, *shlex.split(offered))
    assert (done.code, done.err, "20 of 20 used" in done.out) == (0, "", True)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_a_smooth_fit_claims_nothing_wild_far_from_the_stations(geoassim, seed):
    random = np.random.default_rng(seed)
    lat = np.append(random.uniform(20, 68, 25), random.uniform(-10, 8, 5))
    lon = np.append(random.uniform(-160, -70, 25), [55, 80, -25, -10, 165])
    value = np.minimum(28, 54 - 0.9 * np.abs(lat) + random.normal(0, 1.5, 30))
    pd.DataFrame({"lat": lat, "lon": lon, "temp": value}).to_csv("a.csv", index=False)
    done = geoassim("analyze a.csv --step 10 -o a.nc")
    result = ga.open_analysis("a.nc")
    assert ("Far from stations" in done.out) == ("bounds" in result.attrs)
    assert result.mean.max() < 28 + 0.1 * np.ptp(value)
