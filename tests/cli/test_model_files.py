from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.cli.inputs import Reading, open_inputs
from tests.grib_files import LAMBERT, aloft, message, spectral, written

GIVEN = "--error 1 --std 2 --length 300 --no-checks"
TIMES = pd.date_range("2024-01-01", periods=3, freq="6h")


def stations(name, value, times=TIMES[:1], **more):
    rng = np.random.default_rng(0)
    place = {"lat": rng.uniform(46.5, 49.5, 20), "lon": rng.uniform(10.5, 14.5, 20)}
    rows = [place | {"time": t, name: value + rng.normal(size=20), **more} for t in times]
    pd.concat(map(pd.DataFrame, rows)).to_csv("s.csv", index=False)


def model(seed=0, tracers=0):
    """A model's whole output."""
    rng = np.random.default_rng(seed)
    across = ("time", "lat", "lon")
    warmth = rng.normal() + np.zeros((3, 5, 6))
    fields = {
        "t2": (across, 280 + warmth, {"units": "K"}),
        "skin": (across, 283 + 2 * warmth, {"units": "K"}),
        "soil": (("time", "soil_layers", "lat", "lon"), rng.random((3, 4, 5, 6))),
        "dust": (("bin", "lat", "lon"), rng.random((2, 5, 6))),
        "terrain": (("lat", "lon"), np.arange(30.0).reshape(5, 6)),
        "land_use": (across, rng.integers(0, 9, (3, 5, 6))),
        "written": ("time", ["a", "b", f"by run {seed}"]),
        "lat_bounds": (("lat", "side"), np.arange(46, 51)[:, None] + [-0.5, 0.5]),
    }
    fields |= {f"q{n}": (across, rng.random((3, 5, 6))) for n in range(tracers)}
    lat = ("lat", np.arange(46.0, 51), {"bounds": "lat_bounds"})
    return xr.Dataset(fields, {"time": TIMES, "lat": lat, "lon": np.arange(10.0, 16)})


@pytest.mark.long
@pytest.mark.parametrize(
    "command", [f"analyze {GIVEN} -o o.nc", f"validate {GIVEN}", f"cycle {GIVEN} -o o.nc"]
)
def test_unused_fields_change_nothing(geoassim, command):
    stations("t2", 281, TIMES)
    model().to_netcdf("whole.nc")
    model()[["t2", "lat_bounds"]].to_netcdf("part.nc")
    whole, part = (geoassim(f"{command} s.csv --background {n}.nc") for n in ("whole", "part"))
    assert (whole.code, whole.err) == (0, "")
    (extra,) = set(whole.out.splitlines()) ^ set(part.out.splitlines())
    assert "skin, soil, dust, terrain, land_use" in extra


def test_an_observed_field_that_is_unusable_says_why(geoassim):
    stations("soil", 0.5)
    model().to_netcdf("whole.nc")
    done = geoassim(f"analyze s.csv {GIVEN} -o o.nc --background whole.nc")
    assert done.code and "'soil_layers' of length 4" in done.err


@pytest.mark.long
def test_an_ensemble_updates_what_it_can(geoassim):
    stations("t2", 281)
    for n in range(4):
        member = model(n, tracers=6)
        (member.drop_vars("q5") if n == 2 else member).to_netcdf(f"m{n}.nc")
    done = geoassim("analyze s.csv --error 1 --cutoff 900 --no-checks -o o.nc --background m?.nc")
    assert (done.code, done.err) == (0, "")
    for text in (
        "soil, dust, whose dimensions",
        "land_use, which are counts",
        "terrain, which are the same in every member",
        "q5, which the members' files do not share",
        "skin, q0, q1, q2, q3, q4, through the ensemble",
    ):
        assert text in done.out
    increment = ga.open_analysis("o.nc").increment
    assert abs(increment["t2"]).max() > 0.1
    assert_allclose(increment["skin"], 2 * increment["t2"], atol=1e-9)


@pytest.fixture
def mixed(geoassim):
    rng = np.random.default_rng(0)
    return written(
        Path("mixed.grib2"),
        spectral(),
        *(aloft("t", 270 + rng.normal(), member=n, step=6) for n in range(4)),
        *(aloft("q", rng.random(), 500, member=n, step=6) for n in range(4)),
        *(aloft("w", rng.random(), member=n, step=6) for n in range(2)),
        *(message("2t", 280 + step, step=step) for step in (0, 12)),
        *(aloft(name, 5, grid=LAMBERT) for name in "uv"),
    )


def test_a_mixed_grib_file_as_background(geoassim, mixed):
    stations("t", 271, TIMES[1:2])
    done = geoassim(
        "analyze s.csv --level 850 --error 1 --cutoff 900 --no-checks -o o.nc --background", mixed
    )
    assert (done.code, done.err) == (0, "")
    assert "spectral" in done.out and "do not have the same members" in done.out
    assert set(ga.open_analysis("o.nc").mean) == {"t", "q"}

    stations("t2m", 292, TIMES[2:])
    done = geoassim(f"analyze s.csv {GIVEN} --time 2024-01-01T12:00 -o o.nc --background", mixed)
    assert (done.code, done.err) == (0, "")
    assert_allclose(ga.open_analysis("o.nc").observations["background"], 292)


def test_forecasts_that_follow_each_other_are_one_series(geoassim):
    runs = [(start, step) for start in (0, 12) for step in (0, 6)]
    written(Path("f.grib2"), *(message("2t", a + b, dataTime=100 * a, step=b) for a, b in runs))
    stations("t2m", 7, TIMES)
    assert geoassim(f"analyze s.csv {GIVEN} -o o.nc --background f.grib2").code == 0
    assert_allclose(ga.open_analysis("o.nc").observations["background"][::20], [0, 6, 12], 0, 1e-5)


def test_inspect_a_mixed_grib_file(geoassim, mixed):
    done = geoassim("inspect", mixed)
    assert (done.code, done.err) == (0, "")
    out = " ".join(done.out.split())
    for text in (
        "Not read vo on isobaricInhPa (spectral",
        "Members 4 along number",
        "Members 2 along number",
        "500 hPa, 1 in all (pressures)",
        "curvilinear (lambert conformal conic)",
        "u, v: relative to the grid, which is turned by up to 2",
        "t2m: 280 to 292 K (2 metre temperature; heightAboveGround 2)",
    ):
        assert text in out


def test_inspect_says_what_model_levels_lack(geoassim):
    state = model().assign(o3=(("lev", "lat", "lon"), np.ones((2, 5, 6))))
    state = state.assign(hyam=("lev", [0.1, 0]), hybm=("lev", [0.4, 0.99]))
    state.to_netcdf("bare.nc")
    state.assign(PS=(state["terrain"] + 1e5).assign_attrs(units="Pa")).to_netcdf("whole.nc")
    bare, whole = (" ".join(geoassim(f"inspect {n}.nc").out.split()) for n in ("bare", "whole"))
    assert "pressure not known. Supply the surface pressure" in bare
    assert "pressure known" in whole and "Not usable soil has a dimension" in whole


@pytest.mark.parametrize(("dim", "is_model"), [("nCells", True), ("station", False)])
def test_inspect_tells_a_mesh_from_stations(geoassim, dim, is_model):
    lat, lon, o3 = np.random.default_rng(0).uniform(10, 50, (3, 40))
    xr.Dataset({"o3": (dim, o3)}, {"lat": (dim, lat), "lon": (dim, lon)}).to_netcdf("p.nc")
    done = geoassim("inspect p.nc")
    assert (done.code, "gridded" in done.out) == (0, is_model)


def test_a_run_keeps_the_fields_that_it_needs(geoassim):
    stations("t2", 281)
    for n in range(2):
        model(n)[["t2", "skin", "dust"]].to_netcdf(f"m{n}.nc")
    given = [Path("s.csv")], [Path("m?.nc")], None, None, Reading()
    kept = [set(open_inputs(*given, keep=k).background) for k in ("observed", "updated", "all")]
    assert kept == [{"t2"}, {"t2", "skin"}, {"t2", "skin", "dust"}]


@pytest.mark.long
def test_a_whole_wrfout(geoassim, real):
    path = real / "models/wrfout_lambert_cropped.nc"
    Path("s.csv").write_text("lat,lon,time,T2\n30,87,2005-09-21T03:00,280\n")
    done = geoassim(f"analyze s.csv {GIVEN} --time 2005-09-21T03:00 -o o.nc --background", path)
    assert (done.code, done.err) == (0, "")
    assert "1 of 1 used" in done.out


def test_inspect_takes_the_geometry_that_it_asks_for(geoassim):
    lat, lon = np.random.default_rng(0).uniform(0.1, 0.3, (2, 50))
    xr.Dataset({"latCell": ("nCells", lat), "lonCell": ("nCells", lon)}).to_netcdf("grid.nc")
    xr.Dataset({"t2m": ("nCells", 280 + lat)}).to_netcdf("out.nc")
    assert "--geometry" in geoassim("inspect out.nc").err
    assert "a mesh of 50 points" in geoassim("inspect out.nc --geometry grid.nc").out


def test_inspect_a_grib_file_across_greenwich(geoassim):
    grid = LAMBERT | {"longitudeOfFirstGridPointInDegrees": 357}
    written(Path("a.grb"), message("2t", 280, grid=grid))
    assert "lon -3 to " in geoassim("inspect a.grb").out
