from pathlib import Path

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose

import geoassim as ga
from tests.ozone_truth import innovations, ozone, usable

HEAD = """8 ; NUMBER OF GENERAL HEADER LINES
v1.0 ; TOLNet standardized format version
2 ; NUMBER OF PROFILES
4 ; NUMBER OF DATA COLUMNS
ALT, km, Altitude ; COLUMN 1
O3MR, ppbv, Ozone ; COLUMN 2
O3MRUncert, ppbv, Uncertainty ; COLUMN 3
Press, hPa, Pressure ; COLUMN 4
-9999, -9999, -9999, -9999 ; MISSING DATA VALUES
5 ; NUMBER OF GENERAL COMMENTS LINES
DIAL ; INSTRUMENT NAME
Somebody ; PI
Plain ; SITE NAME
-85.0, 35.0, 200.0 ; SITE LONGITUDE, LATITUDE, ELEVATION
R0 ; REVISION
"""
PROFILE = f"""#BEGIN PROFILE ;----
11 ; NUMBER OF HEADER LINES
3 ; NUMBER OF DATA LINES
2020- 4- 1, 00:00:00 ; PROCESSED
1 ; VERSION
{{}} ; QUALITY
2020- 3- 1,  9:00:00 ; START
2020- 3- 1,  9:10:00 ; END
2020- 3- 1,  9: 5:00 ; MEAN
Sonde ; SOURCE
2020- 2-28, 12:00:00 ; SOURCE DATE
-80.0, 30.0, 0.0 ; SOURCE POSITION
ALT, O3MR, O3MRUncert, Press ;
0.5, {ozone(35, -85, 500, "m")}, 2.5, 950,
1.5, -9999, -9999, 850,
3.0, {ozone(35, -85, 3000, "m")}, 4.0, 700,
"""
TEXT = HEAD + PROFILE.format("NOMINAL") + PROFILE.format("POOR")


def read(text, **options):
    Path("lidar.dat").write_text(text)
    return ga.read_observations("lidar.dat", **options)


def test_a_real_file(real):
    obs = ga.read_observations(real / "instruments/tolnet_uah_ascii.dat")
    assert len(set(obs["profile"].values)) == 8
    names = "level", "pressure", "value", "error", "lat", "lon"
    assert_allclose([obs[name][0] for name in names], [716, 938, 67.47, 3.1, 34.725, -86.645])
    assert obs["time"].values[0] == np.datetime64("2013-04-29T21:27:48")


def test_perfect_observations_have_no_innovations():
    obs = read(TEXT)
    assert_allclose(innovations(obs, "m"), [0, 0], atol=1e-9)
    assert obs["profile"].values.tolist() == [0, 0, 0, 1, 1, 1]
    assert obs["time"].values[0] == np.datetime64("2020-03-01T09:05")


def test_poor_profiles_are_flagged():
    assert usable(read(TEXT))["error"].values.tolist() == [2.5, 4]
    assert usable(read(TEXT, source_flags=False)).sizes["obs"] == 4
    with pytest.warns(ga.GeoassimWarning, match="quality CLOUDY"):
        read(TEXT.replace("POOR", "Cloudy"))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (TEXT.replace("v1.0", "v2.0"), "TOLNet ozone lidar, version 2.0, whose"),
        (TEXT.replace("O3MR,", "O3ND,"), "version 1.0, but lacks O3MR"),
        (TEXT.replace("3 ; NUMBER OF DATA L", "2 ; NUMBER OF DATA L"), "does not begin where"),
        (TEXT + PROFILE, "does not have the 2 profiles"),
        (HEAD + PROFILE, "cut off"),
        (TEXT[:-10], "cut off"),
        (TEXT[:120], "cut off"),
    ],
    ids=range(7),
)
def test_bad_files(bad, message):
    with pytest.raises(ga.InputError, match=message):
        read(bad)


def campaign(version="H5v1_X", per_second=1000, without=""):
    altitude = np.array([[500.0], [3000], [4000]])
    values = np.where(altitude < 4000, ozone(35, -85, altitude, "m"), -9999) * [1, 1]
    data = {"ALT": altitude, "O3MR": values, "O3MRUncert": np.full((3, 2), 2.0)}
    data["TIME_MID_UT_UNIX"] = per_second * (1583020800.0 + np.array([[0], [300]]))
    with netCDF4.Dataset("lidar.h5", "w") as file:
        file.createVariable("INSTRUMENT_ATTRIBUTES", float).setncatts(
            {
                "TOLNET STANDARDIZED FORMAT VERSION FOR PROFILE DATA": version,
                "Altitude": "ALT, m",
                "Ozone": "O3MR, ppbv",
                "Uncertainty": "O3MRUncert, ppbv",
                "Location_Latitude": "35 N",
                "Location_Longitude": "85 W",
            }
        )
        group = file.createGroup("DATA")
        for size in (1, 2, 3):
            group.createDimension(f"n{size}", size)
        for name in set(data) - {without}:
            group.createVariable(name, float, [f"n{n}" for n in data[name].shape])[:] = data[name]
    return ga.read_observations("lidar.h5")


@pytest.mark.parametrize("per_second", [1, 1000])
def test_the_hdf5_of_campaigns(per_second):
    obs = campaign(per_second=per_second)
    assert_allclose(innovations(obs, "m"), np.zeros(4), atol=1e-9)
    assert obs["time"].values[3] == np.datetime64("2020-03-01T00:05")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"version": "H5v2"}, "version H5v2, whose"), ({"without": "ALT"}, "lacks DATA/ALT")],
)
def test_bad_hdf5(options, message):
    with pytest.raises(ga.InputError, match=message):
        campaign(**options)
