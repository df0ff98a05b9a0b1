import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import geoassim as ga
from tests import cases


def write_days(last):
    rows = pd.read_csv(ga.datasets.path("ozone"))
    rows[rows["time"] <= f"1987-06-{last:02}"].to_csv("s.csv", index=False)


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
