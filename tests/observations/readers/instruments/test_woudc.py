from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geoassim as ga
from tests.ozone_truth import innovations, ozone

HEAD = """* A comment, with an "odd quotation mark
#CONTENT
Class,Category,Level,Form
WOUDC,{},1.0,1

#PLATFORM
Type,ID,Name
STN,042,Plain

#INSTRUMENT
Name,Model
ECC,6a

#LOCATION
Latitude,Longitude,Height
35,-85,200

#TIMESTAMP
UTCOffset,Date,Time
-05:30:00,2020-03-01,20:00:00

"""
SONDE = HEAD.format("OzoneSonde") + "#PROFILE\nPressure,O3PartialPressure,Temperature,WindSpeed,"
SONDE += "WindDirection,Duration,GPHeight\n"
for at, hpa in enumerate([990, 500, 20]):
    SONDE += f"{hpa},{ozone(35, -85, hpa) * hpa / 1e4},-10,6,180,{600 * at},{200 + 5000 * at}\n"
DAILY = "#DAILY\nDate,WLCode,ObsCode,ColumnO3,StdDevO3\n2020-03-0{},9,DS,310.5,2\n"


def read(text, **options):
    Path("woudc.csv").write_text(text)
    return ga.read_observations("woudc.csv", **options)


def test_a_real_ascent(real):
    first = ga.read_observations(real / "instruments/woudc_ozonesonde.csv").isel(obs=0)
    assert_allclose([first[n] for n in ("value", "lat", "lon")], [23.71, -54.85, -68.31], atol=5e-3)
    assert first["time"].values == np.datetime64("2015-10-21T12:54")
    assert (first["value"].attrs["units"], first["station"].item()) == ("ppb", "339")


def test_real_total_ozone(real):
    obs = ga.read_observations(real / "instruments/woudc_totalozone.csv", variable="ozone")
    assert (obs.sizes["obs"], obs["value"].attrs["units"]) == (30, "DU")
    assert_allclose(obs["value"].mean(), 263.5, atol=0.05)  # the file's own monthly mean


@pytest.mark.parametrize("variable", [None, "ozone", "O3", "O3PartialPressure"])
def test_perfect_observations_have_no_innovations(variable):
    assert_allclose(innovations(read(SONDE, variable=variable)), np.zeros(3), atol=1e-9)


def test_times_are_local():
    assert read(SONDE)["time"].values[1] == np.datetime64("2020-03-02T01:40")


def test_a_south_wind_blows_north():
    assert_allclose(read(SONDE, variable="v")["value"], 6)


def test_only_ecc_sondes_have_a_usual_error():
    assert read(SONDE)["error"].notnull().all()
    assert read(SONDE.replace("ECC", "Brewer-Mast"))["error"].isnull().all()


def test_form_2_has_uncertainties_of_its_own():
    more = "#PROFILE_UNCERTAINTY\nDuration,Pressure,O3PartialPressure\n0,,0.1\n1200,,0.3\n"
    obs = read(SONDE.replace("1.0,1", "1.0,2") + more)
    assert_allclose(obs["error"], [1e3 / 990, 4, 150])


def test_codes_that_the_file_does_not_declare():
    with pytest.warns(ga.GeoassimWarning, match="1 values of Temperature, such as -999"):
        obs = read(SONDE.replace(",-10,", ",-999,", 1), variable="temperature")
    assert_allclose(obs["value"], [np.nan, -10, -10])


def test_single_observations_of_total_ozone():
    rows = "#OBSERVATIONS\nTime,ObsCode,ColumnO3\n10:00:00,DS,301.5\n11:00:00,ZS,305\n"
    obs = read(HEAD.format("TotalOzoneObs") + rows, where="ObsCode=DS")
    assert (obs["value"].item(), obs["value"].attrs["units"]) == (301.5, "DU")
    assert obs["time"].values[0] == np.datetime64("2020-03-01T15:30")


def test_daily_values_follow_a_ship():
    moved = "#LOCATION\nLatitude,Longitude\n36,-80\n"
    obs = read(HEAD.format("TotalOzone") + DAILY.format(1) + moved + DAILY.format(2))
    assert obs["lon"].values.tolist() == [-85, -80]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (SONDE.replace("1.0,1", "1.0,3"), "WOUDC ozonesonde, version 1.0 form 3, whose"),
        (SONDE.replace("O3Partial", "Vapour"), "version 1.0 form 1, but lacks O3PartialPressure"),
        (SONDE.replace("\nPressure,", "\nP,"), "lacks Pressure"),
        (SONDE.replace("35,-85", ","), "lacks the station's latitude"),
        (SONDE.replace(",20:00:00", ""), "lacks the launch's Time"),
        (SONDE.replace("-05:30:00", ""), "lacks a Date and a UTCOffset"),
        (SONDE.replace(",-10,", ",-10,5,"), "more values in a row"),
        (SONDE + SONDE, "2 tables PROFILE"),
        (HEAD.format("OzoneSonde"), "lacks the table PROFILE"),
        (SONDE[:-28], "cut off"),
        (HEAD.format("TotalOzone") + DAILY.format(1) + "2020-03-02,9,DS,31", "cut off"),
        (HEAD.format("Lidar"), "category Lidar"),
    ],
    ids=range(12),
)
def test_bad_files(bad, message):
    with pytest.raises(ga.InputError, match=message):
        read(bad)
