import gzip
import warnings
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import geoassim as ga

DAYS = pd.to_datetime(["2020-06-01", "2020-06-02"])
IDS, LAT, LON = ["01001", "b"], [40.0, 41.5], [-90.25, -88.0]
VALUES = np.array([[1.5, 2.5], [3.5, 4.5]])
FRAME = pd.DataFrame(
    {
        "station": np.repeat(IDS, 2),
        "lat": np.repeat(LAT, 2),
        "lon": np.repeat(LON, 2),
        "time": np.tile(DAYS, 2),
        "ozone": VALUES.ravel(),
    }
)
reusing_files = settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60
)


def assert_is_the_table(obs, stations=True):
    found = obs.rename(value="ozone").to_dataframe().sort_values("ozone").reset_index(drop=True)
    names = list(FRAME)[not stations :]
    pd.testing.assert_frame_equal(found[names], FRAME[names], check_dtype=False)


def series(**more):
    coords = {
        "latitude": ("n", LAT),
        "longitude": ("n", LON),
        "name": ("n", IDS, {"cf_role": "timeseries_id"}),
    }
    return xr.Dataset({"height": ("n", [3.0, 9]), **more}, coords)


def workbook(path):
    with pd.ExcelWriter(path.with_suffix(".xlsx")) as book:
        pd.DataFrame({"notes": ["from the lab"]}).to_excel(book, sheet_name="About")
        FRAME.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    path.with_suffix(".xlsx").rename(path)


def zipped(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.csv", FRAME.to_csv())


def swath(path):
    shaped = {
        n: (("scan", "pixel"), FRAME[n].values.reshape(2, 2).T) for n in ("lat", "lon", "ozone")
    }
    xr.Dataset(shaped, {"time": ("scan", DAYS)}).to_netcdf(path, group="PRODUCT")


def ioda(path):
    xr.Dataset().to_netcdf(path)
    meta = {
        "latitude": "lat",
        "longitude": "lon",
        "dateTime": "time",
        "stationIdentification": "station",
    }
    for group, names in (("MetaData", meta), ("ObsValue", {"ozone": "ozone"})):
        xr.Dataset({k: ("Location", FRAME[v].to_numpy()) for k, v in names.items()}).to_netcdf(
            path, "a", group=group
        )


ROWS = {"ozone": ("obs", VALUES.ravel()), "time": ("obs", FRAME["time"].values)}
WRITERS = {
    "gzip": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv(index=False).encode())),
    "zip": zipped,
    "excel": workbook,
    "points": lambda path: FRAME.to_xarray().to_netcdf(path),
    "classic": lambda path: FRAME.to_xarray().to_netcdf(path, format="NETCDF3_CLASSIC"),
    "stations": lambda path: (
        series(ozone=(("time", "n"), VALUES.T)).assign_coords(time=DAYS).to_netcdf(path)
    ),
    "contiguous": lambda path: series(
        **ROWS, size=("n", [2, 2], {"sample_dimension": "obs"})
    ).to_netcdf(path),
    "indexed": lambda path: series(
        **ROWS, at=("obs", [0, 0, 1, 1], {"instance_dimension": "n"})
    ).to_netcdf(path),
    "swath": swath,
    "ioda": ioda,
    "our own": lambda path: ga.read_observations(FRAME).to_netcdf(path),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("variable", [None, "ozone"])
def test_every_kind_is_told_by_its_content(kind, variable, tmp_path):
    WRITERS[kind](path := tmp_path / "data.bin")
    obs = ga.read_observations(path, variable=variable)
    assert_is_the_table(obs.isel(obs=obs["variable"] == "ozone"), stations=kind != "swath")


def test_a_dataframe_with_an_index_and_a_time_zone():
    frame = FRAME.assign(time=FRAME["time"].dt.tz_localize("UTC").dt.tz_convert("US/Eastern"))
    assert_is_the_table(ga.read_observations(frame.set_index("time")))


def test_several_files_and_a_list_of_stations(tmp_path):
    for number in range(2):
        FRAME[number::2].drop(columns=["lat", "lon"]).to_csv(
            tmp_path / f"day{number}.csv", index=False
        )
    FRAME[["station", "lat", "lon"]].to_csv(sites := tmp_path / "sites.txt", index=False)
    assert_is_the_table(ga.read_observations(tmp_path / "day*.csv", stations=sites))
    assert (
        ga.read_observations(tmp_path / "day*.csv", stations=sites, exclude=["b"]).sizes["obs"] == 2
    )
    with pytest.raises(ga.InputError, match="with stations="):
        ga.read_observations(tmp_path / "day0.csv")


def test_openaq(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "location_id,location_name,parameter,value,unit,datetimeUtc,datetimeLocal,timezone,latitude,longitude\n"
        "12,A,o3,0.04,ppm,2020-06-01T12:00:00Z,2020-06-01T07:00:00-05:00,America/Chicago,40,-90\n"
        "12,A,pm25,7,µg/m³,2020-06-01T12:00:00Z,2020-06-01T07:00:00-05:00,America/Chicago,40,-90\n"
    )
    obs = ga.read_observations(path, variable="o3", units="ppb")
    assert (obs["value"].item(), obs["time"].dt.hour.item(), obs["station"].item()) == (
        pytest.approx(40),
        12,
        "12",
    )


@pytest.mark.parametrize("long", [False, True])
def test_speed_and_direction_become_u_and_v(long):
    frame = pd.DataFrame(
        {
            "lat": [1, 2, 3, 4],
            "lon": 0,
            "Wind Speed": [10, 4, 0, 5],
            "wind_dir": [270, 360, np.nan, 999],
        }
    )
    frame = frame.melt(["lat", "lon"])[::-1] if long else frame
    u, v = (ga.read_observations(frame, variable=name).sortby("lat")["value"] for name in "uv")
    assert_array_equal([u, v], [[10, 0, 0, np.nan], [0, -4, 0, np.nan]])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text, None),
        (lambda text: text.replace(",", ";").replace(".", ","), None),
        (lambda text: text.replace("\n170010006,", "\n\n170010006,") + ",,,,\n", None),
        (lambda text: text + text.partition("\n")[0] + "\n", None),
        (lambda text: text[: text.rindex(",")], "cut off"),
        (lambda text: text + "1,40,-90,1987-06-19,high\n", "line 13124"),
        (lambda text: text + "\n1,40,-90,1987-06-19,x\n", "line 13125"),
        (lambda text: text + "1,40,-90,1987-06-19,3,4\n", "6 cells"),
    ],
)
def test_a_long_file_is_read_as_carefully_as_a_short_one(spoil, message, tmp_path):
    (path := tmp_path / "a.csv").write_text(spoil(ga.datasets.path("ozone").read_text()))
    if message:
        with pytest.raises(ga.InputError, match=message):
            ga.read_observations(path)
    else:
        expected = pd.read_csv(ga.datasets.path("ozone"), dtype={"station": str})
        obs = ga.read_observations(path)
        assert_allclose(obs["value"], expected["ozone"], rtol=1e-15)
        assert_array_equal(obs["station"], expected["station"])


def random_table(seed, count=6):
    random = np.random.default_rng(seed)
    return ga.make_observations(
        random.normal(size=count) * 10.0 ** random.integers(-9, 9),
        random.uniform(-90, 90, count),
        random.uniform(0, 360, count),
        random.uniform(0.1, 3, count),
        time=np.datetime64("1990-01-01")
        + np.sort(random.integers(10**9, size=count)).astype("m8[s]"),
        level=random.uniform(1e3, 1e5, count),
        level_units="Pa",
        variable=random.choice(["A_TYPE", "OTHER"], count),
    )


SAVERS = {
    "dart": ga.write_obs_seq,
    "csv": lambda obs, path: obs.to_dataframe().to_csv(path, index=False),
    "netcdf": lambda obs, path: obs.to_netcdf(path, format="NETCDF3_CLASSIC"),
    "excel": lambda obs, path: obs.to_dataframe().to_excel(path, index=False, engine="openpyxl"),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", SAVERS)
@settings(reusing_files, max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_what_is_written_reads_back(kind, seed, tmp_path):
    SAVERS[kind](obs := random_table(seed), tmp_path / "a.xlsx")
    xr.testing.assert_allclose(ga.read_observations(tmp_path / "a.xlsx"), obs, rtol=1e-13, atol=0)


@pytest.mark.long
@pytest.mark.parametrize("kind", SAVERS)
@reusing_files
@given(place=st.floats(0, 0.999), cut=st.booleans(), byte=st.sampled_from(b'\0\xff"x\n,'))
def test_a_mangled_file_gives_an_input_error_or_spares_the_other_rows(
    kind, place, cut, byte, tmp_path
):
    SAVERS[kind](obs := random_table(0), path := tmp_path / "a.xlsx")
    data = path.read_bytes()
    at = int(place * len(data))
    path.write_bytes(data[:at] + (b"" if cut else bytes([byte]) + data[at + 1 :]))
    try:
        with warnings.catch_warnings(action="ignore"):
            found = ga.read_observations(path)
    except ga.InputError:
        return
    # No reader can know of a changed digit, or of text that was cut between rows.
    whole = np.isclose(found["value"].values[:, None], obs["value"].values, rtol=1e-12).any(axis=0)
    assert whole.sum() >= min(found.sizes["obs"], 6) - 1


@pytest.mark.parametrize(("at", "byte"), [(12, b"x"), (107, b"\n")])
def test_a_wrong_count_or_type_in_a_classic_header_is_refused(at, byte, tmp_path):
    SAVERS["netcdf"](random_table(0), path := tmp_path / "a.nc")
    path.write_bytes(path.read_bytes()[:at] + byte + path.read_bytes()[at + 1 :])
    for read in (ga.open_state, ga.read_observations):
        with pytest.raises(ga.InputError, match="damaged"):
            read(path)


def test_huge_claims_are_refused_at_once(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("lat", 10**11)
        file.createVariable("lat", "f8", "lat", chunksizes=[10])
    for read in (ga.open_state, ga.read_observations):
        with pytest.raises(ga.InputError, match="limit"):
            read(path)
    ga.write_obs_seq(random_table(0), path)
    path.write_text(path.read_text().replace("num_obs: 6", "num_obs: 99999999999", 1))
    with pytest.raises(ga.InputError, match="99,999,999,999"):
        ga.read_observations(path)
    for text, what in (
        ("lat,lon,x\n1,2," + "9" * 10**6, "line"),
        ("lat,lon" + ",x" * 6000 + "\n", "columns"),
    ):
        path.write_text(text)
        with pytest.raises(ga.InputError, match=f"{what}; the limit"):
            ga.read_observations(path)


@pytest.mark.parametrize(
    ("name", "options", "count", "row", "expected"),
    [
        (
            "epa_aqs_daily_ozone_nc_2017.csv",
            {},
            10219,
            0,
            {"value": 0.041, "lat": 35.9138, "station": "370030005"},
        ),
        ("metpy_upper_air_head.csv", {"variable": "u"}, 24, 0, {"value": 52.0993778, "level": 500}),
        (
            "dart_obs_seq.final",
            {},
            1001,
            1,
            {
                "variable": "ACARS_U_WIND_COMPONENT",
                "value": 18.4,
                "error": 2.5,
                "lat": 40.01,
                "lon": 274.46,
                "level": 23950,
                "time": "2019-12-01T21:00:03",
            },
        ),
        (
            "dart_obs_seq.out",
            {},
            3,
            0,
            {"value": 100680, "error": 105.6026, "time": "2020-07-04T06:00:00"},
        ),
        (
            "ioda_surface_tv_20180415.nc4",
            {},
            39,
            0,
            {
                "value": 286.55,
                "error": 2.5,
                "lat": 36.84,
                "lon": 7.82,
                "station": "DABB",
                "time": "2018-04-14T22:30:00",
            },
        ),
        (
            "ioda_radiosonde_20201101T12.nc",
            {"variable": "airTemperature"},
            158,
            0,
            {"value": 259.85, "level": 97000, "station": "89664", "time": "2020-11-01T12:00:00"},
        ),
        ("ioda_radiosonde_20201101T12.nc", {"variable": "v"}, 158, 0, {"lat": -77.85}),
    ],
)
def test_real_observations(outside, name, options, count, row, expected):
    obs = ga.read_observations(outside / name, **options)
    assert obs.sizes["obs"] == count
    found = {
        key: str(obs[key].values[row])[:19] if key == "time" else obs[key].values[row].item()
        for key in expected
    }
    assert found == {
        k: v if isinstance(v, str) else pytest.approx(v, rel=1e-6) for k, v in expected.items()
    }


def test_the_igra_list(outside):
    frame = ga.datasets.radiosondes().to_dataframe()[["station", "value"]]
    obs = ga.read_observations(frame, stations=outside / "igra2-station-list.txt")
    assert float((abs(obs["lat"] - ga.datasets.radiosondes()["lat"]) < 0.3).mean()) > 0.9
    with pytest.warns(ga.GeoassimWarning, match="99 rows"):
        assert ga.read_sites(outside / "igra2-station-list.txt").sizes["obs"] == 2788 - 99


@pytest.mark.parametrize(
    ("header", "cells", "time"),
    [
        ("year,month", "2020,7", "2020-07-01"),
        ("year,day", "2020,170", "2020-06-18"),
        ("YY,MM,DD,hh,mm", "20,7,15,3,40", "2020-07-15T03:40"),
        ("time (AEDT)", "2020-01-15 12:00", "2020-01-15T01"),
        ("time (UTC+5.5)", "2020-01-15 12:00", "2020-01-15T06:30"),
        ("time,timezone", "2020-01-15 12:00,PST", "2020-01-15T20"),
        ("date (CET)", "2020-01-15", "2020-01-15"),
        ("timestamp", "1601011200", "2020-09-25T05:20"),
    ],
)
def test_further_forms_of_time(header, cells, time, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"lat,lon,{header},t\n1,2,{cells},5\n")
    obs = ga.read_observations(path)
    assert (obs["time"].values, obs["variable"].item()) == (np.datetime64(time), "t")


def test_columns_that_could_mislead(tmp_path):
    def read(text, **options):
        (tmp_path / "a.csv").write_text(text)
        return ga.read_observations(tmp_path / "a.csv", **options)

    assert (
        read("lat,lon,o3,o3_sd,unc\n1,2,50,20,2\n", variable="o3", columns={"error": "unc"})[
            "error"
        ]
        == 2
    )
    assert read("station,lat,lon,o3\nA,NA,NA,5\nB,41,-81,2\n").sizes["obs"] == 2
    assert read('lat,lon,t[unit="Celsius"]\n1,2,M\n1,3,4\n')["value"].attrs["units"] == "Celsius"
    epa = "State Code,County Code,Site Num,Latitude,Longitude,Sample Measurement,Method Name"
    epa += "\n1,3,10,30,-87,4,UV\n"
    assert read(epa)["station"] == "010030010"
    with pytest.raises(ga.InputError, match="one column of units"):
        read("lat,lon,ozone,temperature,units\n1,2,3,4,ppb\n")


def test_netcdf_validity_profiles_and_directions(tmp_path):
    packing = {"scale_factor": 0.01, "add_offset": 273.15, "valid_max": np.int16(4500)}
    wind = {
        "ws": ("n", [10.0, 10]),
        "wd": ("n", [270.0, 90], {"standard_name": "wind_to_direction"}),
    }
    series(
        sst=("n", np.int16([30000, 100]), packing), rh=("n", np.int16([50, -32767])), **wind
    ).to_netcdf(path := tmp_path / "a.nc")
    for name, expected in {"sst": [np.nan, 274.15], "rh": [50, np.nan], "u": [-10, 10]}.items():
        assert_allclose(ga.read_observations(path, variable=name)["value"], expected)
    pressure = (
        ("n", "z"),
        [[900.0, 500], [910, 510]],
        {"standard_name": "air_pressure", "units": "hPa"},
    )
    series(temp=(("n", "z"), VALUES), pres=pressure).to_netcdf(path := tmp_path / "b.nc")
    assert_array_equal(ga.read_observations(path, variable="temp")["level"], [900, 500, 910, 510])
