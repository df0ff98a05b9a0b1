import re
import shlex
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.cli.wind import open_wind
from geoassim.grids.harmonics import RADIUS
from geoassim.grids.sphere import great_circle, unit_vectors
from geoassim.models.drift import Drift, carrying
from tests.programs import WORDS, Program

TIMES = np.datetime64("2020-07-01", "s") + np.timedelta64(3, "h") * np.arange(24)
SPEED, B = 12.0, ga.Matern(10, "200 km")
LEVELS = xr.DataArray([850.0, 500], dims="level", attrs={"units": "hPa"})


def wind_of(u):
    grid = ga.make_grid(lat=(-15, 15), lon=(-15, 25), step=5).assign_attrs(units="m s-1")
    return xr.Dataset({"u": grid.copy(data=grid + u), "v": grid})


@pytest.fixture
def truth(geoassim):
    """A frozen pattern drifts east along the equator, past 40 stations."""
    moved = np.degrees(SPEED * 3 * 3600 / RADIUS) * np.arange(len(TIMES))
    pattern = 50 + B.sample(ga.make_grid(lat=(-6, 6), lon=(-32, 14), step=0.25), 1, seed=0)[0]

    def at(lat, lon):
        upwind = lon - xr.DataArray(moved, {"time": TIMES})
        return pattern.interp(lat=lat, lon=upwind).reset_coords(drop=True)

    random = np.random.default_rng(0)
    lat, lon = (xr.DataArray(random.uniform(*ends, 40), dims="s") for ends in [(-3, 3), (0, 10)])
    table = xr.Dataset({"lat": lat, "lon": lon, "ozone": at(lat, lon)}).to_dataframe()
    table["ozone"] += random.normal(0, 1, len(table))
    table.reset_index().drop(columns="s").to_csv("s.csv", index=False)
    both = xr.concat([wind_of(SPEED), wind_of(-SPEED)], LEVELS.rename("level"))
    both.expand_dims(time=TIMES[[0, -1]]).to_netcdf("wind.nc")
    return lambda mean: (
        at(mean["lat"].rename(lat="y"), mean["lon"].rename(lon="x"))
        .transpose("time", "y", "x")
        .values
    )


@pytest.mark.long
@pytest.mark.parametrize("method", ["kf", "letkf"])
def test_the_wind_lowers_the_error_and_the_variance_stays_honest(geoassim, truth, method):
    scores = {}
    for name, more in {"still": "", "moved": "--wind wind.nc --wind-level 850"}.items():
        done = geoassim(f"cycle s.csv --step 0.75 --method {method} -o {name}.nc {more}")
        assert (done.code, done.err) == (0, "")
        result = ga.open_analysis(f"{name}.nc").compute()
        errors = result.mean.values - truth(result.mean)
        scores[name] = np.sqrt([np.mean(errors**2), float(result.variance.mean())])
    assert "u and v at 850 hPa, 2020-07-01 to 2020-07-03T21:00 in 2 times" in done.out
    upwind, in_place = map(int, re.search(r"explains (\d+)%.*and (\d+)% in", done.out).groups())
    assert upwind > in_place + 10
    assert scores["moved"][0] < 0.85 * scores["still"][0]
    assert 0.75 < scores["moved"][1] / scores["moved"][0] < 1.33


@pytest.mark.long
def test_a_wind_that_does_harm_is_warned_of_and_a_store_refuses_another(geoassim, truth):
    command = "cycle s.csv --step 1.5 -o o.nc --store kept --wind wind.nc --wind-level"
    early = geoassim(f"{command} 500 --time 2020-07-01/2020-07-02")
    assert (early.code, "this wind does harm" in early.err) == (0, True)
    assert "as kept in the store" in geoassim(f"{command} 500").out
    assert "made with other times, observations or series" in geoassim(f"{command} 850").err


def test_a_steady_wind_of_another_day_is_warned_of(geoassim, truth):
    wind_of(SPEED).assign_coords(time=np.datetime64("2019-07-01", "ns")).to_netcdf("old.nc")
    done = geoassim("cycle s.csv --time 2020-07-01 --step 2 -o o.nc --wind old.nc")
    assert (done.code, "The wind is that of 2019-07-01" in done.err) == (0, True)


@pytest.mark.long
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--wind wind.nc", "There are u and v at 850, 500 hPa"),
        ("--wind wind.nc --wind-level 700", "There are u and v at 850, 500 hPa"),
        ("--wind wind.nc --wind-level low", "a level's value, surface"),
        ("--wind-level 850", "of a --wind: give one"),
        ("--wind short.nc", "The wind covers 2020-07-01 to 2020-07-01T03:00"),
        ("--wind small.nc", "does not cover"),
        ("--wind u.nc", "needs two components"),
        ("--wind short.nc small.nc", "do not fit together"),
        ("--wind months.nc", "The wind has the times 1 to 7"),
        ("--wind further.nc", "'season' of length 2 that is not recognised. Save one"),
        ("--method var4d", "--method var4d iterates a model of your own"),
        ("--wind short.nc -o short.nc", "short.nc"),
    ],
)
def test_refusals(geoassim, truth, options, message):
    wind_of(1).expand_dims(time=TIMES[:2]).to_netcdf("short.nc")
    wind_of(1).sel(lon=slice(0, 5)).to_netcdf("small.nc")
    wind_of(1).expand_dims(time=[1, 7]).to_netcdf("months.nc")
    wind_of(1).expand_dims(season=2).to_netcdf("further.nc")
    wind_of(1)[["u"]].to_netcdf("u.nc")
    done = geoassim(f"cycle s.csv --time 2020-07-01 -o o.nc {options}")
    assert (done.code, message in done.err) == (2, True)


@pytest.mark.parametrize(
    ("names", "choice", "speed"),
    [
        ("u", "surface", 1),
        ("u u10 u100", "surface", 10),
        ("u u10 u100", "500", 2),
        ("u u10 u100", "100", 100),
        ("u u10 U850", "u=850", 1),
        ("u u10 U850", "U850", 850),
        ("u u10 U850", "850", None),
        ("U850", "surface", None),
    ],
)
def test_the_choice_among_winds(tmp_path, names, choice, speed):
    aloft = xr.concat([wind_of(1), wind_of(2)], LEVELS.rename("level")).isel(level=[1, 0])
    winds = [
        wind_of(int(u[1:])).rename(u=u, v=u.translate({117: "v", 85: "V"})) if u[1:] else aloft
        for u in names.split()
    ]
    xr.merge(winds).to_netcdf(path := tmp_path / "wind.nc")
    if speed is None:
        with pytest.raises(ga.InputError, match="Choose one wind"):
            open_wind([path], choice)
    else:
        assert open_wind([path], choice)[0].to_dataarray().max() == speed


def test_a_real_grib_file_has_its_wind_at_10_m(real):
    _, [(_, line)] = open_wind([real / "models/nam_awp211_uvt.grib2"], "surface")
    assert line.startswith("u10 and v10")


@pytest.mark.long
@pytest.mark.parametrize("has_time_dimension", [True, False])
def test_components_and_times_may_be_in_files_of_their_own(geoassim, truth, has_time_dimension):
    wind = xr.concat([wind_of(5), wind_of(9)], "time").assign_coords(time=TIMES[[0, -1]])
    wind.to_netcdf("whole.nc")
    for name in "uv":
        for n in range(2):
            wind[[name]].isel(time=[n] if has_time_dimension else n).to_netcdf(f"{name}{n}.nc")
    command = "cycle s.csv --time 2020-07-01 --step 2"
    assert geoassim(f"{command} --wind u1.nc v0.nc u0.nc v1.nc -o a.nc").code == 0
    assert geoassim(f"{command} --wind whole.nc -o b.nc").code == 0
    assert_allclose(ga.open_analysis("a.nc").mean, ga.open_analysis("b.nc").mean)


def test_the_noise_makes_up_for_what_drifting_loses():
    like = ga.make_grid(lat=(-2, 2), lon=(0, 6))
    like[0, 3] = np.nan
    model = Drift(0.0, "10h", B, transport=carrying(wind_of(SPEED)), like=like)
    valid = like.notnull().values.ravel()
    each = like + xr.DataArray(
        np.eye(like.size).reshape(-1, *like.shape), dims=("member", *like.dims)
    )
    M = (
        model(each, *TIMES[:2])
        .transpose(..., "member")
        .values.reshape(like.size, -1)[valid][:, valid]
    )
    places = unit_vectors(*xr.broadcast(like["lat"], like["lon"])).reshape(-1, 3)[valid]
    carried = np.diag(M @ (100 * B.correlation(great_circle(places[:, None], places))) @ M.T)
    assert (carried.min(), 40 < carried.max() < 55) == (0, True)
    assert_allclose(carried + model.noise(*TIMES[:2]).std.values.ravel()[valid] ** 2, 100)


@pytest.mark.long
def test_ienks_with_a_program_reaches_the_last_observation(geoassim, tmp_path):
    Program(tmp_path)
    for number in range(2):
        member = ga.make_grid(lat=(0, 2), lon=(0, 2)).rename("x") + 40 + 9 * number
        member.expand_dims(time=TIMES[:1]).to_netcdf(f"m{number}.nc")
    pd.DataFrame({"time": TIMES[[1]], "lat": 1, "lon": 1, "x": 40}).to_csv("s.csv", index=False)
    words = "cycle s.csv --error 1 --background m0.nc m1.nc --method ienks --every 150min -o o.nc"
    done = geoassim(words, "--model", f"{shlex.quote(sys.executable)} model.py {' '.join(WORDS)}")
    # The second window holds the observation, and this program ignores the times that it is given.
    assert "between 2020-07-01T02:30 and 2020-07-01T05:00" in done.err
