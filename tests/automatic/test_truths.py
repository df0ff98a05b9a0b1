"""The commands find the parameters that twins were drawn with, and use them."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests.automatic.series import START, misses, twin

SEED = 0
ONE_HOUR = "--time 2020-07-01T02:00"


@pytest.fixture
def run(geoassim):
    """Run a command on a twin. Give its result, and the text of its summary."""

    def run(command, case, has_background=True):
        case.obs.to_dataframe().drop(columns="error").to_csv("a.csv", index=False)
        case.background.to_netcdf("b.nc")
        where = "--background b.nc" if has_background else "--step 2"
        family = "" if "--std" in command else "--family exponential"
        done = geoassim(f"{command} a.csv {where} {family} -o a.nc")
        assert done.code == 0, done.err
        return ga.open_analysis("a.nc").compute(), done.out

    return run


def changed(case, **columns):
    return case._replace(obs=case.obs.assign({k: ("obs", np.array(v)) for k, v in columns.items()}))


def number(pattern, text):
    return float(re.search(pattern.replace("#", r"([-+\d.,e]+)"), text)[1].replace(",", ""))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.mark.long
@pytest.mark.parametrize(
    ("memory", "hours_apart", "bias", "tolerance"),
    [(0.3, 1, 0, 0.1), (0.8, 6, 0, 0.08), (0.8, 1, 15, 0.08), (0.97, 1, 0, 0.04)],
)
def test_the_persistence_is_the_true_one(run, memory, hours_apart, bias, tolerance):
    """Neither the observation error nor a mean that jumps about may shorten it."""
    case = twin(SEED, 80, 30, bias=bias, hourly=False, step=2, memory=memory, length=150)
    case = changed(case, time=START + (case.obs["time"].values - START) * hours_apart)
    timescale = number("over # h", run("cycle --error 3", case)[1])
    assert np.exp(-hours_apart / timescale) == pytest.approx(memory, abs=tolerance)


@pytest.mark.long
def test_a_cycle_follows_a_mean_that_jumps_about(run):
    case = twin(SEED, stations=40, bias=20, step=1)
    result, _ = run("cycle", case)
    miss = misses(result, case.truth)[0].reshape(12, -1)
    assert not result.observations["qc"].any()
    assert rms(miss.mean(axis=1)) < 1.5


def test_a_cycle_without_a_background_fades_towards_the_mean(run):
    case = twin(SEED, stations=30, hours=6, hourly=False)
    result, _ = run("cycle", case, has_background=False)
    assert_allclose(result.observations["background"][:30], case.obs["value"].mean(), rtol=1e-6)


@pytest.mark.long
def test_a_cycle_counts_what_its_grid_cannot_resolve(run):
    case = twin(SEED, stations=60, length=100, error=1, step=1, memory=0)
    obs = run("cycle --error 1", case)[0].observations
    truth = case.truth.set_index(point=["lat", "lon"]).unstack()
    miss = obs["value"] - truth.sel(time=obs["time"]).interp(lat=obs["lat"], lon=obs["lon"])
    assert rms((miss / obs["error"]).dropna("obs")) == pytest.approx(1, abs=0.25)


@pytest.mark.long
def test_smoothing_brings_back_what_later_hours_saw(run):
    """The length is one that the grid resolves, as a given covariance is taken to be exact."""
    true = f"--std 7 --length 1000 --error 3 --timescale {-1 / np.log(0.95):.1f}h"

    def first_hour(command, seed):
        case = twin(seed, stations=40, hours=8, length=1000, step=1, memory=0.95)
        is_late = case.obs["time"] > START
        case = case._replace(obs=case.obs.isel(obs=is_late | (np.arange(320) < 3)))
        return misses(run(f"{command} {true}", case)[0], case.truth)[0].reshape(8, -1)[0]

    filtered, smoothed = (
        rms([first_hour(command, SEED + n) for n in range(3)])
        for command in ("cycle", "cycle --smooth")
    )
    assert smoothed < 0.85 * filtered


@pytest.mark.long
def test_a_bias_is_taken_only_where_there_is_one(run):
    def has_trend(seed, bias):
        case = twin(SEED + seed, stations=25, hours=6, bias=bias, step=2, memory=0)
        return "trend" in run("analyze", case)[0].attrs

    # About one unbiased twin in seven passes for biased, so five of eight has a chance of 0.3%.
    assert sum(has_trend(seed, 0) for seed in range(8)) < 5
    assert has_trend(0, 20)


def test_a_small_network_does_not_shift_a_large_grid(run):
    case = twin(SEED, stations=25, hours=6, bias=10, hourly=False)
    wide = (ga.make_grid(lat=(-60, 60), lon=(-180, 0), step=10) + 60).to_dataset(name="o3")
    result, _ = run(f"analyze {ONE_HOUR}", case._replace(background=wide))
    assert "trend" not in result.attrs
    assert abs(result.mean["o3"].sel(lat=-60, lon=0) - 60) < 3


def test_a_stormy_hour_gets_its_own_variance_and_the_others_length(run):
    case = twin(SEED, stations=100, hours=6, hourly=False, step=2, memory=0)
    usual = 60 + case.obs["lat"] - 40
    size = np.where(np.arange(600) // 100 == 2, 3, 1)
    case = changed(case, value=usual + size * (case.obs["value"] - usual))
    stormy, calm = (run(f"analyze --time 2020-07-01T0{hour}:00", case)[1] for hour in (2, 3))
    assert number("std #,", stormy) / number("std #,", calm) == pytest.approx(3, rel=0.3)
    assert number("length # km", stormy) == number("length # km", calm)


def assert_as_without(run, command, case, row, value):
    is_wrong = np.arange(case.obs.sizes["obs"]) == row
    spoiled, clean = (
        run(command, changed(case, value=case.obs["value"].where(~is_wrong, one)))[0]
        for one in (value, np.nan)
    )
    assert_allclose(spoiled.mean["o3"], clean.mean["o3"], rtol=1e-4)
    assert_allclose(spoiled.variance["o3"], clean.variance["o3"], rtol=1e-3)


def test_a_gross_value_does_not_reach_the_fit(run):
    assert_as_without(run, "analyze", twin(SEED, 50, 1, hourly=False, step=2), 7, 7777.7)


def test_nor_does_one_at_another_time(run):
    case = twin(SEED, stations=30, hours=4, step=2)
    assert_as_without(run, f"analyze {ONE_HOUR}", case, 7, 7777.7)


def test_nor_does_one_that_only_its_neighbours_contradict(run):
    case = twin(SEED, stations=150, hours=1, hourly=False, step=2)
    case = changed(case, value=case.obs["value"] + 40 * (case.obs["lat"] - 36))
    south = np.hypot(case.obs["lat"] - 37, case.obs["lon"] + 89).values.argmin()
    assert_as_without(run, "analyze", case, south, 340)


@pytest.mark.long
@pytest.mark.parametrize("command", ["analyze", "analyze --std 7 --length 200 --error 3", "cycle"])
def test_the_backgrounds_units_do_not_matter(run, command):
    case = twin(SEED, stations=40, hours=4, step=2)

    def in_units(units, factor):
        field = (case.background["o3"] * factor).assign_attrs(units=units)
        result, _ = run(f"{command} --units ppb", case._replace(background=field.to_dataset()))
        return misses(result, 0 * case.truth) / factor

    assert_allclose(in_units("ppm", 1e-3), in_units("ppb", 1), rtol=0.01)


@pytest.mark.long
def test_representativeness_adds_in_squares_and_is_found(run):
    case = twin(SEED, stations=100, hours=8, length=400, error=5, step=2, memory=0)
    given, fitted = (
        run(f"analyze --error 3 --representativeness {own}", case)[0].observations["error"]
        for own in (4, "auto")
    )
    assert_allclose(given, 5)
    assert_allclose(fitted, 5, rtol=0.15)


def test_a_drawn_ensemble_has_the_background_for_its_mean_and_the_given_spread(run):
    case = twin(SEED, stations=20, hours=1, hourly=False, step=1)
    obs = run("analyze --method letkf --std 7 --length 2000 --error 3", case)[0].observations
    assert_allclose(obs["background"], 60 + obs["lat"] - 40, rtol=1e-6)
    assert_allclose(obs["spread"], 7, rtol=0.25)


def test_a_stations_reports_of_one_hour_do_not_make_the_map_surer(run):
    case = twin(SEED, stations=20, hours=1, hourly=False, step=2)
    reports = [case.obs.assign(time=case.obs["time"] + np.timedelta64(m, "m")) for m in (0, 5, 10)]
    once, thrice = (
        run("analyze --std 7 --length 200 --error 3", case._replace(obs=obs))[0]
        for obs in (case.obs, xr.concat(reports, "obs"))
    )
    assert_allclose(thrice.variance["o3"], once.variance["o3"])


def test_a_slope_is_not_carried_on_into_a_void(geoassim):
    random = np.random.default_rng(SEED)
    lat, lon = random.uniform([40, 0], [44, 4], (40, 2)).T
    value = np.append(10 + 5 * lon + random.normal(0, 0.3, 40), 20)
    table = {"lat": np.append(lat, 42), "lon": np.append(lon, 30), "temp": value}
    pd.DataFrame(table).to_csv("a.csv", index=False)
    assert geoassim("analyze a.csv --family gaussian --step 1 -o a.nc").code == 0
    assert ga.open_analysis("a.nc").mean.max() < value.max() + 0.05 * np.ptp(value)
