from pathlib import Path

import numpy as np
import pytest

import geoassim as ga
from tests.wind_files import innovations, speed_and_origin, true_state, true_wind

HEADER = " type   sat      day     hms     lat     lon     pre   spd   dir   rff    qi  int\n"
ROW = "IR  GOES16  20210801  0330  20.00  82.25  300  10.0  270  70.00  0.90  10\n"


def read(text, **options):
    Path("winds.txt").write_text(text)
    return ga.read_observations("winds.txt", **options)


def test_the_real_table(real):
    u = ga.read_observations(real / "instruments/amv_ssec.txt", variable="u")
    assert (u.sizes["obs"], u["level"].attrs["units"]) == (1989, "hPa")
    assert (u["time"] == np.datetime64("2021-08-01T03:00")).all()
    # Himawari stands over 140.7°E.
    assert [u[n].item(0) for n in ("lon", "level", "value")] == pytest.approx(
        [137.93, 790, 4.18465]
    )


def test_innovations_are_zero():
    text = HEADER
    for lat, lon, pressure in ((35, 12, 850), (44, 27, 300)):
        speed, origin = speed_and_origin(*true_wind(lat, lon, pressure))
        text += f"WV MET11 20210801 0300 {lat} {-lon} {pressure} {speed} {origin} 60 0.9 15\n"
    assert innovations(true_state([1000.0, 200.0]), read(text, error=3)).max() < 1e-9


def test_joined_files_and_choices():
    text = HEADER + ROW + HEADER + ROW.replace("0.90  10", "0.50").replace("0330", "033015")
    u = read(text, variable="u")
    assert (u["value"].values.tolist(), u["lon"].item(0)) == ([10, 10], -82.25)
    assert u["time"].dt.strftime("%H%M%S").values.tolist() == ["033000", "033015"]
    assert read(text, variable="wind", where=["qi>0.8", "type=IR"]).sizes["obs"] == 2
    assert read(text, variable="spd")["value"].item(0) == 10


def test_named_columns_keep_the_conventions():
    obs = read(HEADER + ROW, columns={"value": "spd"})
    assert [obs[name].item() for name in ("lon", "level", "value")] == [-82.25, 300, 10]
    assert obs["time"][0] == np.datetime64("2021-08-01T03:30")
    assert obs["level"].attrs["units"] == "hPa"


def test_longitudes_that_were_turned_already_stay():
    assert read(HEADER + ROW.replace("82.25", "-82.25"))["lon"].item(0) == -82.25


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + ROW + ROW[:40], "line 3.*cut off"),
        (HEADER.replace("pre", "hgt") + ROW, "SSEC.*lacks the column pre"),
        (HEADER + ROW.replace("20210801", "2021213"), "SSEC.*YYYYMMDD"),
        (HEADER, "no observations"),
    ],
)
def test_what_cannot_be_read(text, message):
    with pytest.raises(ga.InputError, match=message):
        read(text)
