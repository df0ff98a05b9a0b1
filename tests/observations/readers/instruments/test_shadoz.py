from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import geoassim as ga
from tests.ozone_truth import innovations, ozone, usable

HEADS = {
    "06": "Time Press GeopAlt Temp RH O3_mPa O3_ppmv Wind_Dir Wind_Spd GPS_Lat GPS_Lon",
    "05": "Time  Press  Alt  Temp  RH  O3  O3  W Dir  W Spd  GPSLat  GPSLon",
}
LAT, LON, PRESSURE = np.array(
    [[35, 35.1, 35.2, 35.3], [-85, -84.9, -84.8, -84.7], [990, 700, 200, 20]]
)


def levels():
    ppb = ozone(LAT, LON, PRESSURE)
    columns = [[0, 600, 1200, 1800], PRESSURE, [0.2, 3, 12, 26], 15, 50, ppb * PRESSURE / 1e4]
    return np.stack(np.broadcast_arrays(*columns, ppb / 1e3, 270, 8, LAT, LON), axis=1)


def text(version="06", rows=None):
    lines = [
        "NASA/GSFC/SHADOZ Archive : here",
        f"SHADOZ Version : {version}",
        "STATION : Plain, Somewhere",
        "Latitude (deg) : +35.00",
        "Longitude (deg) : -85.00",
        "Launch Date : 20200301",
        "Launch Time (UT) : 23:45",
        "Missing or bad values : 9000",
        HEADS.get(version[:2], HEADS["06"]),
        "sec hPa km C % mPa ppmv deg m/s deg deg",
    ]
    body = ["".join(f"{x:16.9f}" for x in row) for row in (levels() if rows is None else rows)]
    return "\n".join([str(len(lines) + 1), *lines, *body, ""])


def read(text, **options):
    Path("sonde.dat").write_text(text)
    return ga.read_observations("sonde.dat", **options)


def test_a_real_ascent(real):
    obs = ga.read_observations(real / "instruments/shadoz_ascension.dat")
    assert (obs.sizes["obs"], int(obs["value"].isnull().sum())) == (3823, 380)
    assert_allclose(obs["value"].max(), 9340)
    assert (obs["value"].attrs["units"], obs["level"].attrs["units"]) == ("ppb", "hPa")
    assert obs["time"].values[-1] == np.datetime64("2022-01-05T13:51:27")
    assert np.isfinite(obs["lat"] + obs["lon"]).all()
    assert "qc" not in obs


@pytest.mark.parametrize("version", ["05", "05.1 Reprocessed", "06"])
def test_perfect_observations_have_no_innovations(version):
    obs = read(text(version))
    assert_allclose(innovations(obs), np.zeros(4), atol=1e-5)
    assert obs["time"].values[2] == np.datetime64("2020-03-02T00:05")
    assert_allclose(obs["altitude"], [200, 3000, 12000, 26000])
    assert set(obs["station"].values) == {"Plain, Somewhere"}
    assert len(set(obs["profile"].values)) == 1


def test_the_other_quantities():
    wind = read(text(), variable="wind")
    assert wind["variable"].values.tolist() == [*"uuuuvvvv"]
    assert_allclose(wind["value"], [8] * 4 + [0] * 4, atol=1e-12)
    obs = read(text(), variable="temperature", error=0.5)
    found = innovations(
        obs, field=lambda g: 288.15 + 0 * (g.level + g.lat + g.lon), field_units="K"
    )
    assert_allclose(found, np.zeros(4), atol=1e-9)


@pytest.mark.parametrize(("name", "units", "at"), [("O3_ppmv", "ppmv", 6), ("O3_mPa", "mPa", 5)])
def test_a_column_keeps_the_units_of_its_name(name, units, at):
    obs = read(text(), variable=name)
    assert obs["value"].attrs["units"] == units
    assert_allclose(obs["value"], levels()[:, at], atol=1e-9)


def test_the_usual_error_gives_way_to_the_users():
    obs = read(text())
    assert_allclose(obs["error"], np.minimum(0.1 * obs["value"], 15))
    assert_allclose(read(text(), variable="O3_ppmv")["error"], obs["error"] / 1e3)
    assert_allclose(read(text(), error=3)["error"], 3)


def test_gaps_in_the_track_are_filled_but_not_those_in_the_values():
    rows = levels()
    rows[1, [0, 9, 10]] = rows[3, 5:7] = 9000
    rows[2, 9:] = 0
    obs = read(text(rows=rows))
    assert_allclose([obs["lat"], obs["lon"]], [LAT, LON])
    assert obs["time"].values[1] == np.datetime64("2020-03-01T23:55")
    assert obs["value"].isnull().values.tolist() == [False, False, False, True]


def test_swapped_gps_columns_are_put_right():
    obs = read(text("05").replace("GPSLat  GPSLon", "GPSLon  GPSLat"))
    assert_allclose([obs["lat"], obs["lon"]], [LAT, LON])
    assert "swaps" in str(obs.encoding["notes"])


def test_a_track_far_from_the_station_is_reported():
    with pytest.warns(ga.GeoassimWarning, match="far from the station at 35, 85"):
        assert_allclose(read(text().replace(": -85.00", ": 85.00"))["lon"], 85)


def test_ozone_that_contradicts_itself_is_flagged():
    rows = levels()
    rows[1, 6] *= 2
    with pytest.warns(ga.GeoassimWarning, match="at 1 levels .* contradicts"):
        assert usable(read(text(rows=rows))).sizes["obs"] == 3


def test_an_added_comment_does_no_harm():
    assert read(text().replace("STATION", "A remark\nSTATION")).sizes["obs"] == 4


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (text("07"), "SHADOZ ozonesonde, version 07, .* 05, 06"),
        (text().replace("O3_", "NO2_"), "SHADOZ ozonesonde, version 06, but lacks O3_"),
        (text().replace("Launch Date", "Day"), "lacks the line 'Launch Date'"),
        (text().replace("23:45", "late"), "is no date and time"),
        (text().replace("+35.00", "9000"), "lacks the station's latitude"),
        (text().replace(" km ", " furlong/s "), "Cannot convert GeopAlt"),
        (text()[:150], "cut off"),
        (text()[:-40], "cut off"),
        (text()[:-12], "cut off"),
    ],
    ids=range(9),
)
def test_bad_files(bad, message):
    with pytest.raises(ga.InputError, match=message):
        read(bad)


def test_named_columns_still_have_their_missing_values():
    rows = levels()
    rows[3, 6] = 9000
    obs = read(text(rows=rows), columns={"value": "O3_ppmv", "level": "Press", "time": ""})
    assert_allclose(obs["value"], [*rows[:3, 6], np.nan], atol=1e-9)
