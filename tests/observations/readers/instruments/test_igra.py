import zipfile
from pathlib import Path

import numpy as np
import pytest

import geoassim as ga
from tests.wind_files import innovations, speed_and_origin, true_state, true_wind

GAP = -9999


def level(pressure, height=GAP, elapsed=GAP, t=GAP, depression=GAP, origin=270, speed=100):
    start = f"20 {elapsed:5} {pressure:6} {height:5} {t:5}B"
    return start + f"{GAP:5} {depression:5} {origin:5} {speed:5} \n"


def ascent(*levels, when="2021 01 01 00 2303"):
    head = f"#ITM00016320 {when} {len(levels):4} ncdc-gts           400000   200000\n"
    return head + "".join(levels)


def read(text, **options):
    Path("data.txt").write_text(text)
    return ga.read_observations("data.txt", **options)


def test_the_real_ascent(real):
    table = ga.read_observations(real / "instruments/igra_data.txt").to_dataframe()
    at_925 = table[table["level"] == 925].set_index("variable")
    expected = {"temperature": -0.4, "dewpoint": -20.7, "humidity": 19.7, "height": 803}
    expected |= {"u": 3.3552, "v": 1.784}
    assert at_925["value"].to_dict() == pytest.approx(expected, abs=1e-4)
    assert at_925.loc["u", ["lat", "lon", "altitude"]].tolist() == [41.32, -96.3669, 803]
    assert str(at_925.loc["u", "time"]) == "2025-03-08 11:11:22"
    assert (table["variable"] == "height").sum() == 211


def test_innovations_are_zero_from_a_zip_file():
    winds = {p: speed_and_origin(*true_wind(40, 20, p)) for p in (850, 500)}
    levels = (level(100 * p, origin=round(d), speed=round(10 * s)) for p, (s, d) in winds.items())
    with zipfile.ZipFile("data.txt.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.txt", ascent(*levels))
    obs = ga.read_observations("data.txt.zip", error=1)
    # The format has whole degrees.
    assert innovations(true_state([1000.0, 200.0]), obs).max() < 0.1


@pytest.mark.parametrize(
    ("when", "expected"),
    [
        ("2021 01 01 00 2303", "2020-12-31T23:04:30"),
        ("2021 01 01 23 0010", "2021-01-02T00:11:30"),
        ("2021 01 01 12 1199", "2021-01-01T11:01:30"),
        ("2021 01 01 12 9999", "2021-01-01T12:00:00"),
        ("2021 01 01 99 2200", "2021-01-01T22:01:30"),
    ],
)
def test_times(when, expected):
    assert read(ascent(level(85000, elapsed=130), when=when))["time"][0] == np.datetime64(expected)


def test_ascents_are_profiles_and_can_be_chosen():
    text = ascent(level(85000, t=-8888), level(50000, t=-205, depression=31))
    text += ascent(level(50000, t=-200), when="2021 01 01 12 1100")
    assert read(text, variable="temperature")["profile"].values.tolist() == [0, 1]
    assert read(text, variable="dewpoint")["value"].item() == -23.6
    assert read(text, variable="u", where="nominal_time=2021-01-01T00").sizes["obs"] == 2


def test_winds_by_height():
    text = ascent(level(90000, 1000), level(40000, 7000), level(GAP, 4000), level(GAP, 9000))
    u = read(text, variable="u")
    assert u["level"].values == pytest.approx([900, 400, 600, 9000])
    assert u["level_units"].values.tolist() == ["hPa", "hPa", "hPa", "m"]
    assert read(text, variable="height")["value"].values.tolist() == [1000, 7000]
    assert read(text, variable="u", where="level_units=hPa").sizes["obs"] == 3


def test_500_m_is_not_500_hpa():
    text = ascent(level(50000), level(GAP, 500))
    with pytest.raises(ga.InputError, match="level_units=hPa"):
        read(text, level=500)
    assert read(text, level=500, where="level_units=hPa").sizes["obs"] == 2


def test_what_cannot_be_read():
    text = ascent(level(85000), level(50000))
    with pytest.raises(ga.InputError, match=r"line 3.*cut off"):
        read(text[:-4])
    with pytest.warns(ga.GeoassimWarning, match="announces 2 levels, and 1 follow"):
        read(text[:-53])
    with pytest.raises(ga.InputError, match=r"IGRA soundings, version 1.*known"):
        read("#1632020010101002303   1\n21100000B   15B  120B   30  270   50\n")
    with pytest.raises(ga.InputError, match="derived parameters"):
        read(text[:36] + "-99999" * 20 + "\n")
    with pytest.raises(ga.InputError, match=r"IGRA.*no 'humidity'"):
        read(text, variable="humidity")


def test_a_list_of_stations_for_other_files_does_no_harm():
    Path("sites.csv").write_text("station,lat,lon\nA,1,2\n")
    text = ascent(level(85000))
    assert read(text, stations="sites.csv").equals(read(text))
