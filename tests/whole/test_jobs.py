"""What stopped a new user on the manual's jobs."""

from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import geoassim as ga
from tests.whole import users_files


def test_county_means_keep_the_counties_codes(geoassim):
    for write in (users_files.stations, users_files.cmaq, users_files.places):
        write()
    options = "--units ppb --error 6 --std 20 --length 300km --time 1987-06-19"
    done = geoassim(
        f"analyze stations.csv {options} --background cmaq.nc --regions counties.geojson -o a.nc"
    )
    assert done.code == 0, done.err
    table = pd.read_csv("a_regions.csv")
    assert table[["region", "GEOID"]].values.tolist() == [["Cook", 17031]]
    assert "TSTEP" not in table and "NAME" not in table


@pytest.mark.long
def test_a_scan_finds_its_time_in_a_moving_nest(geoassim):
    users_files.wrf_and_lidar()
    for number in range(1, 4):
        now = xr.load_dataset(f"mem{number:03}/wrfinput_d01")
        later = now.assign(
            XLAT=now["XLAT"] + 1, Times=now["Times"].copy(data=[b"2019-10-15_13:00:00"])
        )
        xr.concat([now, later], "Time").to_netcdf(f"m{number}.nc")
    done = geoassim("analyze lidar.cdf --error 1 --background m1.nc m2.nc m3.nc -o a.nc")
    assert done.code == 0, done.err
    assert "Also updated         T," in done.out
    assert float(ga.open_analysis("a.nc").mean["XLAT"].mean()) == pytest.approx(36.6)


@pytest.mark.long
def test_columns_against_a_file_have_a_report(geoassim):
    """Their background's error is a share of a field that has not been read yet."""
    users_files.cams_and_tropomi()
    done = geoassim("analyze s5p_o3.nc --background cams.nc -o a.nc --report a.html")
    assert done.code == 0, done.err
    page = Path("a.html").read_text("utf-8")
    assert "Of 69 withheld values of ozone at 69 places" in page and "which was given" in page


def test_a_lazy_std_serves_the_diagnostics():
    grid = ga.make_grid(lat=(36, 45), lon=(-94, -82))
    obs = ga.datasets.ozone("1987-06-19")
    lazy, plain = (ga.OI(ga.Exponential(std, 300)) for std in ((grid + 20).chunk(), 20))
    for check in (ga.diagnostics.impact, ga.cross_validate):
        xr.testing.assert_allclose(check(grid + 60, obs, lazy), check(grid + 60, obs, plain))


def test_a_file_that_is_all_flagged_says_so(geoassim):
    table = pd.DataFrame({"lat": [1, 2], "lon": [1, 2], "value": [3, 4], "valid": False})
    table.to_csv("a.csv", index=False)
    error = geoassim("analyze a.csv -o a.nc").err
    assert "2 flagged as invalid by the source. --no-source-flags uses" in error


def test_the_one_call_takes_what_the_command_takes():
    tables = [ga.datasets.radiosondes(name) for name in ("u", "v", "height")]
    obs = ga.join_observations(tables).dropna("obs", subset=["value"])
    settings = {"std": 10, "length": 1000, "step": 15, "checks": False}
    result = ga.auto_analyze(obs, variable=["wind"], error={"u": 2, "v": 3}, **settings)
    assert set(result.mean) == {"u", "v"} and obs["error"].isnull().all()
    assert set(result.observations["error"].values) == {2, 3}
    for wrong in ({"method": ga.LETKF()}, {"checks": [ga.BuddyCheck()]}):
        with pytest.raises(ga.InputError, match=r"ga\.analyze"):
            ga.auto_analyze(obs, **wrong)


def test_unreported_rain_is_no_dry_day(tmp_path):
    header = "STATION,DATE,LATITUDE,LONGITUDE,PRCP,PRCP_ATTRIBUTES,FRSHTT\n"
    rows = (f"{n},2020-01-01,6{n},3,0.00,{code},000000\n" for n, code in enumerate("GHI"))
    (path := tmp_path / "gsod.csv").write_text(header + "".join(rows))
    assert ga.read_observations(path, variable="PRCP")["qc"].values.tolist() == [0, 10, 10]


def test_camx_binary_is_refused_by_name(geoassim):
    name = "".join(f"{letter:4}" for letter in "AVERAGE   ").encode()
    Path("avrg").write_bytes(b"\0\0\1\x30" + name + b" " * 240 + bytes(20))
    assert "CAMx's binary format" in geoassim("inspect avrg").err


def test_the_land_of_roms_is_masked(tmp_path):
    dims = "eta_rho", "xi_rho"
    fields = {
        "lat_rho": (dims, [[60, 60], [61, 61]], {"units": "degree_north"}),
        "lon_rho": (dims, [[3, 4], [3, 4]], {"units": "degree_east"}),
        "mask_rho": (dims, [[0.0, 1], [1, 1]]),
        "temp": (("ocean_time", *dims), [[[3.5, 7], [7, 7]]]),
    }
    xr.Dataset(fields, {"ocean_time": pd.to_datetime(["2016-02-02"])}).to_netcdf(tmp_path / "a.nc")
    found = ga.open_state(tmp_path / "a.nc", variable="temp")
    assert found.isnull().values.ravel().tolist() == [True, False, False, False]


def test_wind_stands_for_a_tables_u_and_v():
    table = pd.DataFrame({"lat": [1, 2], "lon": [1, 2], "u": [3, 4], "v": [5, 6], "t": [7, 8]})
    obs = ga.read_observations(table, variable="wind", error={"wind": 2})
    assert obs["variable"].values.tolist() == list("uuvv") and obs["value"].sum() == 18
