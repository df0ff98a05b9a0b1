import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geoassim as ga
from geoassim.grids.grid import Grid
from tests import cases

GRIDDED = {
    "cams_total_ozone_hawaii.nc": ("gtco3", "--time 2022-11-20T00:00"),
    "era5_cds_new_wind10m.nc": ("u10", "--time 2025-05-23T00:00"),
    "gfs_subset.nc": ("UGRD_10maboveground", "--time 2020-03-01T06:00"),
    "ncep_flux_gaussian.grb": ("tmax", ""),
    "raqms_ozone_global.nc": ("o3vmr", "--level 233.2"),
    "wrf_geo_em_polarstereo.nc": ("HGT_M", ""),
}


@pytest.mark.long
@pytest.mark.parametrize("name", GRIDDED)
def test_real_gridded_files(geoassim, outside, name):
    variable, choice = GRIDDED[name]
    field = ga.open_state(outside / name, variable=variable)
    grid, std = Grid.of(field), float(field.std())
    at = np.random.default_rng(0).choice(grid.lat.size, 12, replace=False)
    pd.DataFrame(
        {"lat": grid.lat.flat[at], "lon": grid.lon.flat[at], variable: float(field.mean())}
    ).to_csv("s.csv", index=False)
    done = geoassim(
        f"analyze s.csv {choice} --error {std} --std {std} --length 300 --no-checks -o o.nc "
        "--background",
        outside / name,
    )
    assert (done.code, done.err) == (0, "")
    saved = ga.open_analysis("o.nc")
    before = (saved.mean - saved.increment)[variable].transpose(..., *grid.dims).values.ravel()[at]
    np.testing.assert_allclose(saved.observations["background"], before, atol=1e-3 * std)
    assert geoassim("plot o.nc").code == 0
    assert all(
        text in geoassim("inspect", outside / name).out for text in (f"{variable}: ", "gridded")
    )


@pytest.mark.long
def test_inspect_every_real_file(geoassim, outside):
    for path in sorted(set(outside.iterdir()) - {outside / "SOURCES.md"}):
        done = geoassim("inspect", path)
        assert (path.name, done.code, "Format" in done.out) == (path.name, 0, True)


def test_inspect_says_what_it_found_and_dropped(geoassim):
    with open("s.csv", "w") as file:  # noqa: PTH123
        file.write(
            ga.datasets.path("ozone").read_text() + "x,-999,3,1987-06-19,1\nx,3,3,1987-06-19,NA\n"
        )
    out = geoassim("inspect s.csv").out
    for text in (
        "commas",
        "value = ozone",
        "13,124, of which 13,122",
        "1 with an impossible",
        "191530058",
        "no units",
    ):
        assert text in out
    assert "Suspect" not in geoassim("inspect s.csv --exclude 191530024 --exclude 191530058").out


@pytest.mark.long
def test_checks_run_unless_told_not_to(geoassim):
    command = "analyze --variable height --error 10 --step 5 -o o.nc"
    assert "6200 (buddy check)" in geoassim(command, ga.datasets.path("radiosondes")).out
    assert 9 in ga.open_analysis("o.nc").observations["qc"]
    assert "rejected" not in geoassim(f"{command} --no-checks", ga.datasets.path("radiosondes")).out


def cordex():
    lat, lon = np.meshgrid(np.arange(30.0, 51), np.arange(-100.0, -75), indexing="ij")
    times = xr.date_range("1987-06-18", periods=2, calendar="360_day")
    return xr.Dataset(
        {
            "o3": (
                ("time", "rlat", "rlon"),
                np.full((2, *lat.shape), 6e-8),
                {"units": "mol mol-1", "grid_mapping": "rotated_pole"},
            ),
            "rotated_pole": ((), b"", {"grid_mapping_name": "rotated_latitude_longitude"}),
            "time_bnds": (("time", "bnds"), np.stack([times, times], 1)),
            "lat_vertices": (("rlat", "rlon", "vertices"), lat[..., None] + [-0.5, -0.5, 0.5, 0.5]),
        },
        {
            "time": ("time", times, {"bounds": "time_bnds"}),
            "rlat": (
                "rlat",
                lat[:, 0] - 40,
                {"standard_name": "grid_latitude", "units": "degrees"},
            ),
            "rlon": ("rlon", lon[0] + 88, {"standard_name": "grid_longitude", "units": "degrees"}),
            "lat": (("rlat", "rlon"), lat + 0.01 * (lon + 88), {"bounds": "lat_vertices"}),
            "lon": (("rlat", "rlon"), lon),
            "height": ((), 2.0, {"units": "m"}),
        },
    )


def wrf():
    grid, dims = cordex(), ("Time", "south_north", "west_east")
    positions = {
        name: (dims, np.stack([grid[own].values] * 2))
        for name, own in (("XLAT", "lat"), ("XLONG", "lon"))
    }
    times = "Time", np.array([b"1987-06-18_00:00:00", b"1987-06-19_00:00:00"])
    return xr.Dataset(
        {"o3": (dims, 1e6 * grid["o3"].values, {"units": "ppmv"}), "Times": times, **positions}
    )


def era5():
    field = (cases.region() + 60).rename(lat="latitude", lon="longitude").assign_attrs(units="ppb")
    field = field.expand_dims(
        valid_time=[np.datetime64("1987-06-19", "ns")], pressure_level=[1000.0]
    )
    return field.assign_coords(number=0, expver=("valid_time", ["0001"])).to_dataset(name="o3")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Variable time")
@pytest.mark.parametrize("made", [cordex, wrf, era5])
def test_the_layouts_of_models(geoassim, made):
    made().to_netcdf("b.nc")
    done = geoassim(
        "analyze --time 1987-06-19 --units ppb --background b.nc -o o.nc --plot o.png",
        ga.datasets.path("ozone"),
    )
    assert (done.code, done.err) == (0, "")
    rows = ga.open_analysis("o.nc").observations
    assert float((rows["value"] / rows["background"]).mean()) == pytest.approx(65.3 / 60, abs=0.002)
