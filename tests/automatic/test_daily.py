"""Daily values beside a model's times of day."""

import json

import numpy as np
import pandas as pd
import pytest

import geoassim as ga

GRID = ga.make_grid(lat=(40, 44), lon=(0, 4))
DAYS = pd.date_range("2020-07-01", periods=6)


@pytest.fixture
def daily(geoassim):
    """The level is 10 times the day of the month."""
    random = np.random.default_rng(0)
    lat, lon = random.uniform(40, 44, 12), random.uniform(0, 4, 12)
    rows = [
        (day.date(), y, x, 10 * day.day + random.normal())
        for day in DAYS
        for y, x in zip(lat, lon, strict=True)
    ]
    pd.DataFrame(rows, columns=["date", "lat", "lon", "ozone"]).to_csv("daily.csv", index=False)
    return "daily.csv"


def model(times):
    level = pd.Series(10.0 * times.day, times).rename_axis("time").to_xarray()
    return (level + GRID).rename("ozone")


@pytest.mark.parametrize("hour", [1, 12, 23])
def test_a_daily_model_is_met_on_the_same_date(daily, hour):
    background = model(DAYS + pd.Timedelta(hours=hour))
    rows = ga.auto_analyze(daily, background, error=1, std=1, length=100).observations
    assert (rows["qc"] == 0).all()
    assert rows["background"].values == pytest.approx(np.repeat(10 * DAYS.day, 12))


def test_an_hourly_model_is_warned_of(daily, geoassim):
    model(pd.date_range(DAYS[0], DAYS[-1], freq="6h")).to_netcdf("model.nc")
    command = "analyze daily.csv --background model.nc --error 1 --std 1 --length 100 -o a.nc"
    assert "daily values, but the background has a time every 6 h" in geoassim(command).err
    table = pd.read_csv(daily)
    table.assign(hour=0).to_csv(daily, index=False)
    assert geoassim(command).err == ""


@pytest.mark.parametrize("has_levels", [False, True])
def test_days_that_the_model_lacks_are_not_scored(daily, geoassim, has_levels):
    field = model(DAYS[:3])
    (field.expand_dims(pressure=[1000, 850]) if has_levels else field).to_netcdf("model.nc")
    done = geoassim(
        f"validate daily.csv --background model.nc --json {'--level surface' * has_levels}"
    )
    scores = json.loads(done.out)
    assert scores["count"] == 36 and scores["rmse"] < 1.5
    assert "36 of 72 observations are outside the background's times" in done.err


def test_inputs_that_do_not_meet_say_what_each_covers(daily, geoassim):
    model(DAYS + pd.Timedelta(days=365)).to_netcdf("model.nc")
    assert (
        "The observations cover 2020-07-01 to 2020-07-06, and the background 2021-07-01 to 2021"
        in geoassim("analyze daily.csv --background model.nc -o a.nc").err
    )
