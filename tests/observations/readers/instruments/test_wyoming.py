from pathlib import Path

import numpy as np
import pytest

import geoassim as ga
from tests.wind_files import innovations, speed_and_origin, true_state, true_wind

WINDS = {p: speed_and_origin(*true_wind(40, 20, p)) for p in (850.0, 500.0)}
CSV = "time,longitude,latitude,pressure_hPa,temperature_C,wind direction_degree,wind speed_m/s\n"
CSV += "".join(f"2020-05-03 23:02:00,20.0,40.0, {p},  ,{d},{s}\n" for p, (s, d) in WINDS.items())
RULE = "-" * 49 + "\n"


def page(hour="00", speed="SKNT", units="knot", factor=3600 / 1852):
    rows = "".join(
        f"{p:7.1f}{'':7}{-5:7.1f}{'':7}{d:7.2f}{s * factor:7.3f}\n" for p, (s, d) in WINDS.items()
    )
    return (
        f"<HTML>\n<H2>16320 LIBR Brindisi Observations at {hour}Z 04 May 2020</H2>\n<PRE>\n{RULE}"
        f"   PRES   HGHT   TEMP   DWPT   DRCT   {speed}\n"
        f"    hPa     m      C      C     deg   {units}\n{RULE} 1000.0     -7\n{rows}"
        "</PRE><H3>Station information and sounding indices</H3><PRE>\n"
        "   Station latitude: 40.00\n  Station longitude: 20.00\n</PRE>\n"
    )


def read(text, **options):
    Path("sounding").write_text(text)
    return ga.read_observations("sounding", **options)


def test_the_real_ascent(real):
    path = real / "instruments/wyoming.csv"
    table = ga.read_observations(path, level=959).to_dataframe().set_index("variable")
    expected = {"temperature": 22.2, "dewpoint": 19, "humidity": 82, "height": 345}
    expected |= {"u": -3.1808, "v": 8.7391}
    assert table["value"].to_dict() == pytest.approx(expected, abs=1e-4)
    for name, first in (("temperature_C", 22.2), ("wind_speed", 9.3), ("mixing ratio_g/kg", 14.56)):
        obs = ga.read_observations(path, variable=name)
        assert (obs.sizes["obs"], obs["value"].item(0), obs["variable"].item(0)) == (
            31,
            first,
            name,
        )


@pytest.mark.parametrize("text", [CSV, page(), page(speed="SPED", units=" m/s", factor=1)])
def test_innovations_are_zero(text):
    obs = read(text, variable="wind", error=1)
    assert innovations(true_state([1000.0, 200.0]), obs).max() < 2e-3


def test_a_page_of_two_ascents():
    obs = read(page() + page("12"), variable="temperature")
    assert obs["profile"].values.tolist() == [0, 0, 1, 1]
    assert (obs["station"].item(0), obs["value"].attrs["units"]) == ("16320", "degC")
    assert obs["time"][-1] == np.datetime64("2020-05-04T12")


def test_a_column_can_be_chosen_by_part_of_its_name():
    assert read(CSV, variable="speed")["value"].item(0) == pytest.approx(WINDS[850][0])


def test_joined_csv_files():
    obs = read(CSV + CSV.replace("05-03 23", "05-04 11"), variable="u")
    assert obs["profile"].values.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV[:-30], "line 3.*cut off"),
        (CSV.replace("20.0,40.0", "-99.99,-99.99"), "Wyoming.*lacks the station's latitude"),
        (CSV.replace("wind direction_degree", "relative humidity_%"), "lacks.*wind direction"),
        (page().partition("</PRE>")[0], "lacks the station's latitude.*cut off"),
        (page().partition("</PRE>")[0][:-3], "cut off"),
        (page(units="km/h"), "Wyoming.*SKNT in knot"),
        (page(speed="THTA", units="K"), "Wyoming.*lacks the column SKNT"),
        (page().partition("</H2>")[2], "lacks its station and time"),
    ],
)
def test_what_cannot_be_read(text, message):
    with pytest.raises(ga.InputError, match=message):
        read(text)
