import netCDF4
import numpy as np
import pytest
import xarray as xr

import geoassim as ga

OI = ga.OI(ga.Exponential(1, 200))
TERMS = "a: hyam b: hybm p0: P0 ps: PS"


@pytest.fixture
def model(tmp_path):
    grid = ga.make_grid(lat=(38, 43), lon=(-92, -87))
    lat, level = grid["lat"].values, {"formula_terms": TERMS, "units": "hPa", "positive": "down"}
    times = np.datetime64("2020-01-01T00") + np.arange(2)
    named = {"grid_mapping": "crs: lat lon", "cell_measures": "area: cells volume: elsewhere"}
    dataset = xr.Dataset(
        {
            "t": (("time", "lev", "lat", "lon"), np.zeros((2, 2, 6, 6)), named),
            "PS": (("time", "lat", "lon"), np.arange(72.0).reshape(2, 6, 6), {"units": "Pa"}),
            "cells": (("lat", "lon"), np.ones((6, 6))),
            "lat_bnds": (("lat", "nv"), lat[:, None] + [-0.5, 0.5]),
            "hyam": ("lev", [0.1, 0]),
            "hybm": ("lev", [0.4, 0.9]),
            "P0": ((), 1e5, {"units": "Pa"}),
            "crs": ((), 0, {"grid_mapping_name": "latitude_longitude"}),
        },
        {**grid.coords, "time": times, "lev": ("lev", [500.0, 900], level)},
        {"external_variables": "elsewhere"},
    )
    dataset["lat"].attrs["bounds"] = "lat_bnds"
    dataset.to_netcdf(path := tmp_path / "model.nc")
    return path


def assert_is_whole(path, rows=slice(None)):
    with netCDF4.Dataset(path) as file:
        assert (file["lev"].formula_terms, file["lat"].bounds) == (TERMS, "lat_bnds")
        for name in ("t", "t_variance", "t_increment"):
            assert file[name].grid_mapping == "crs: lat lon"
            assert file[name].cell_measures == "area: cells volume: elsewhere"
        assert {"hyam", "hybm", "P0", "cells", "crs"} <= set(file.variables)
        assert file.external_variables == "elsewhere"
        assert "standard_name" not in file["lev"].ncattrs()
        np.testing.assert_array_equal(file["lat_bnds"][:].mean(axis=1), file["lat"][:])
        np.testing.assert_array_equal(file["PS"][:], np.arange(36.0, 72).reshape(6, 6)[rows])


@pytest.mark.long
@pytest.mark.parametrize(
    "opened",
    [
        lambda path: ga.open_state(path, variable="t"),
        lambda path: ga.open_state(path, variable=["t"]),
        lambda path: xr.load_dataset(path)["t"],
    ],
)
def test_what_attributes_name_follows_a_selection(model, tmp_path, opened):
    state = opened(model).isel(time=1, lat=slice(1, 4))
    obs = ga.make_observations(1, 40, -90, 1, level=500)
    ga.analyze(state, obs, OI).to_netcdf(path := tmp_path / "a.nc")
    assert_is_whole(path, slice(1, 4))
    saved = ga.open_analysis(path)
    saved.to_netcdf(tmp_path / "b.nc")
    assert_is_whole(tmp_path / "b.nc", slice(1, 4))


@pytest.mark.long
def test_from_the_command_line(model, geoassim, tmp_path):
    (tmp_path / "a.csv").write_text("lat,lon,level,t\n40,-90,500,1\n")
    options = "--time 2020-01-01T01:00 --std 1 --length 200 --error 1 --plot a.png"
    assert geoassim(f"analyze a.csv -o a.nc {options} --background", model).code == 0
    assert_is_whole(tmp_path / "a.nc")


def test_a_projection_that_is_a_coordinate_and_references_that_lead_nowhere(tmp_path):
    field = ga.make_grid(lat=(38, 42), lon=(-92, -88)).rename("t").assign_coords(spatial_ref=0)
    field.encoding["grid_mapping"], field.attrs["cell_measures"] = "spatial_ref", "area: gone"
    field.attrs["units"] = "kt"
    ga.analyze(field, ga.make_observations(1, 40, -90, 1), OI).to_netcdf(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert file["t"].grid_mapping == file["t_variance"].grid_mapping == "spatial_ref"
        assert ("cell_measures" in file["t"].ncattrs(), file["t"].units) == (False, "kt")
