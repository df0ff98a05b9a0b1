import shlex
import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import geoassim as ga
from tests import cases, model_files
from tests.programs import WORDS, Program, in_python


def write_days(last):
    rows = pd.read_csv(ga.datasets.path("ozone"))
    rows[rows["time"] <= f"1987-06-{last:02}"].to_csv("s.csv", index=False)


@pytest.mark.long
@pytest.mark.parametrize("method", ["", "--method letkf"])
def test_a_season_resumes_when_later_days_arrive(geoassim, method):
    command = f"cycle s.csv --units ppb --step 1 --store kept -o o.nc {method}"
    write_days(6)
    assert geoassim(command).code == 0
    early = ga.open_analysis("o.nc").compute()
    write_days(8)
    done = geoassim(f"{command} --plot o.png --animate o.gif")
    assert "as kept in the store" in done.out
    xr.testing.assert_equal(ga.open_analysis("o.nc").mean[:4], early.mean)
    with Image.open("o.gif") as film:
        assert film.n_frames == 6
    assert "made with another" in geoassim(f"{command} --timescale 9D").err
    assert geoassim("plot o.nc --time 1987-06-05").code == 0


def test_the_estimate_follows_a_background_series(geoassim):
    write_days(8)
    days = np.arange("1987-06-03", "1987-06-09", dtype="M8[D]")
    series = cases.region() + xr.DataArray(np.linspace(0.03, 0.08, 6), {"time": days})
    series.rename("o3").assign_attrs(units="ppm").to_netcdf("b.nc")
    done = geoassim(
        "cycle s.csv --units ppb --error 6 --std 20 --length 100 --smooth --background b.nc -o o.nc"
    )
    assert (done.code, done.err) == (0, "")
    far = ga.open_analysis("o.nc").mean.isel(lat=0, lon=0)
    np.testing.assert_allclose(far, series.isel(lat=0, lon=0), atol=1e-4)


COMMAND = f"{shlex.quote(sys.executable)} model.py {' '.join(WORDS)}"
CYCLE = "cycle s.csv --background m0.nc m1.nc m2.nc --no-checks --cutoff 2000 -o o.nc"
DAYS = np.arange("2020-01-01", "2020-01-04", dtype="M8[D]").astype("M8[s]")


@pytest.fixture
def members(geoassim, tmp_path):
    """An ensemble of two levels, and reports on the two days after its time."""
    prior = 50 + cases.noise(cases.region(4).expand_dims(lev=[850.0, 500]), 3).rename("x")
    prior["lev"].attrs["units"] = "hPa"
    for number in range(3):
        prior.isel(member=number, drop=True).expand_dims(time=DAYS[:1]).to_netcdf(f"m{number}.nc")
    rows = {"time": DAYS[1:], "lat": 40, "lon": -90, "x": [46, 41]}
    pd.DataFrame(rows).to_csv("s.csv", index=False)
    return prior


@pytest.mark.long
def test_a_program_cycles_an_ensemble_from_its_own_time(geoassim, members, tmp_path):
    program = Program(tmp_path)
    program.plan(2, "well", "crash")
    command = f"{CYCLE} --error 1 --level 500 --members --store kept --retries 0 --jobs 1 --model"
    failed = geoassim(command, COMMAND)
    assert (failed.code, program.members_run()) == (2, "001122")
    assert "for member 2" in failed.err and failed.err.endswith("CFL exceeded\n")
    done = geoassim(command, COMMAND)
    assert (done.code, done.err, program.members_run()) == (0, "", "2")
    obs = ga.make_observations([46, 41], 40, -90, 1, time=DAYS[1:], level=500)
    expected = ga.cycle(members, obs, ga.LETKF(ga.GaspariCohn(2000)), in_python, times=DAYS)
    np.testing.assert_allclose(ga.open_analysis("o.nc").mean["x"], expected.mean, rtol=1e-6)


def test_a_program_is_not_run_through_years_without_observations(geoassim, members):
    rows = pd.read_csv("s.csv")
    rows.assign(time=rows["time"].str.replace("2020", "2030")).to_csv("s.csv", index=False)
    done = geoassim(f"{CYCLE} --error 1 --level 500 --model", COMMAND)
    assert done.code == 2 and "3,654 times before the first" in done.err


def test_a_moving_nest_is_not_cycled(geoassim, members):
    for path in model_files.members(model_files.wrf):
        with netCDF4.Dataset(path, "a") as file:
            file["XLAT"][1] += 0.5
    done = geoassim(f"{CYCLE} --error 1 --level surface --model", COMMAND)
    assert done.code == 2 and "one that stands still" in done.err


@pytest.mark.parametrize(
    ("options", "model", "message"),
    [
        ("--error 1 --jobs 2", None, "need a --model"),
        ("", COMMAND, "Give --error"),
        ("--error 1 --method hybrid", COMMAND, "Use --method letkf"),
        ("--error 1 --timescale 2D", COMMAND, "--timescale belongs"),
        ("--error 1 --timeout soon", COMMAND, "--timeout must be"),
        ("--error 1", "./run {input}", "lacks {output}"),
        ("--error 1", "./run {input} > {output}", "no shell"),
        ("--error 1", "./run '{input} {output}", "Cannot split"),
    ],
)
def test_what_a_run_with_a_program_refuses(geoassim, members, options, model, message):
    done = geoassim(f"{CYCLE} {options}", *(["--model", model] if model else []))
    assert (done.code, message in done.err) == (2, True)
