import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import geoassim as ga

CLEAN = """station,lat,lon,time,ozone
01001,41.5,-87.2,1987-06-19,61.25
=1+1,40.25,-88,1987-06-19,70.5
Küste,39,-90.5,1987-06-20,55
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (path := tmp_path / "obs.csv").write_bytes(text.encode(encoding))
        return ga.read_observations(path, **{"variable": "ozone", "error": 6} | options)

    return read


def test_a_clean_file(read):
    obs = read(CLEAN, time="1987-06-19", units="ppb")
    assert obs["station"].values.tolist() == ["01001", "=1+1"]
    assert_array_equal(
        obs[["lat", "lon", "value", "error"]].to_dataarray().T,
        [[41.5, -87.2, 61.25, 6], [40.25, -88, 70.5, 6]],
    )
    assert obs["value"].attrs["units"] == "ppb"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(read, encoding):
    xr.testing.assert_identical(read(CLEAN, encoding), read(CLEAN))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace("\n", ",,\n") + ",,,,\n",
        "Ozone by lat, lon\n# from the EPA\n\n" + CLEAN,
        CLEAN.replace("ozone\n", "ozone\n,deg,deg,UTC,ppb\n"),
        CLEAN.replace(
            "station,lat,lon,time,ozone", "Site ID, SITE_LATITUDE ,lng,Date, OZONE (ppb)"
        ),
        CLEAN.replace("lat,lon", "lat (deg),Longitude"),
        CLEAN.replace("41.5,-87.2", "41.5N,87.2 W"),
        CLEAN.replace("41.5,-87.2", "41°30'N,87°12'W"),
        CLEAN.replace("1987-06-", "198706"),
        CLEAN.replace("time", "date").replace("1987-06-19", "31947").replace("1987-06-20", "31948"),
        CLEAN.replace("1987-06-19", "6/19/87").replace("1987-06-20", "6/20/87"),
        CLEAN.replace("1987-06-19", "19.06.1987").replace("1987-06-20", "20 Jun 1987"),
        CLEAN.replace("1987-06-19", "1987-06-18T19:00-05:00"),
        CLEAN.replace("time", "year,month,day").replace("1987-06-", "1987,6,"),
    ],
)
def test_ways_of_saving_the_same_table(read, text):
    xr.testing.assert_allclose(read(text), read(CLEAN))


def test_a_date_and_an_hour(read):
    obs = read("lat,lon,date,hour,ozone\n40,-90,1987-06-19,14,1\n40,-90,1987-06-19,7:30,2\n")
    assert_array_equal(obs["time"], np.array(["1987-06-19T14:00", "1987-06-19T07:30"], "M8[m]"))


@pytest.mark.parametrize("missing", ["-999", "-9999.0", "-888888", "9.97e36", "NA", ""])
def test_missing_values(read, missing):
    assert_array_equal(read(CLEAN.replace("70.5", missing))["value"], [61.25, np.nan, 55])


def test_a_long_table_with_its_own_errors_and_units(read):
    text = "lat,lon,parameter,value,sigma,unit\n1,2,ozone,0.06,0.002,ppm\n1,2,no2,3,1,ppb\n"
    obs = read(text, units="ppb", error=None)
    assert_allclose([obs["value"].item(), obs["error"].item()], [60, 2])


def test_naming_columns(read):
    obs = read("Y,X,O3\n40,-90,61\n", columns={"lat": "Y", "lon": "X", "value": "O3"})
    assert [obs[name].item() for name in ("lat", "lon", "value", "variable")] == [
        40,
        -90,
        61,
        "ozone",
    ]


def test_day_and_month(read):
    text = "lat,lon,date,ozone\n40,-90,01/02/1987,1\n"
    with pytest.raises(ga.InputError, match="day and month cannot be told apart"):
        read(text)
    assert read(text, day_first=True)["time"] == np.datetime64("1987-02-01")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("lat,lon,ozone\n", {}, "no rows"),
        ("a,b\n1,2\n", {}, "latitude and a longitude"),
        ("PK\x03\x04", {}, "zip"),
        (CLEAN[:-10], {}, "cut off"),
        (CLEAN.replace("70.5", "high"), {}, "line 3: 'high'"),
        (CLEAN.replace("station", "latitude"), {}, "'latitude' and 'lat'.*columns="),
        (CLEAN, {"variable": "no2"}, "station, lat, lon, time, ozone"),
        (CLEAN, {"time": "1990-01-01"}, "1987-06-19 to 1987-06-20"),
        (CLEAN, {"error": -1}, "positive"),
    ],
)
def test_refusals_name_their_cause(read, text, options, message):
    with pytest.raises(ga.InputError, match=message):
        read(text, **options)


def test_bundled_stations():
    obs = ga.datasets.ozone("1987-06-19")
    assert (obs.sizes["obs"], round(float(obs["value"].mean()), 1)) == (148, 65.3)
    assert ga.datasets.radiosondes("u")["station"][0] == "01001"


def test_a_real_epa_file(outside):
    path = outside / "epa_aqs_daily_ozone_nc_2017.csv"
    obs = ga.read_observations(path, variable="ozone", time="2017-07-20", units="ppb")
    assert (obs.sizes["obs"], round(float(obs["value"].mean()), 3)) == (37, 55.649)


@pytest.mark.parametrize("header", ["Parameter Name,Arithmetic Mean", "parameter,mean"])
def test_quantities_in_a_long_table_stay_apart(read, header):
    assert read(f"lat,lon,{header}\n1,2,Ozone,60\n1,2,NO2,7\n")["value"].values.tolist() == [60]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("time (UTC+8)", "2020-06-02 09:00"),
        ("time (EST)", "2020-06-01 20:00"),
        ("time (EST)", "2020-06-01T20:00-05:00"),
        ("Date Local,Time Local,Time GMT", "2020-06-01,20:00,01:00"),
        ("Date Local,Time Local,Time GMT", "2020-06-02,09:00,01:00"),
    ],
)
def test_time_zones_in_headers(read, header, cells):
    assert read(f"lat,lon,{header},ozone\n1,2,{cells},60\n")["time"] == np.datetime64(
        "2020-06-02T01"
    )


def test_a_models_early_year_is_not_taken_for_one_of_two_digits(tmp_path):
    (path := tmp_path / "twin.csv").write_text("time,lat,lon,t\n0049-12-17T06:00,40,10,280\n")
    assert ga.read_observations(path)["time"].values[0] == np.datetime64("0049-12-17T06:00")
