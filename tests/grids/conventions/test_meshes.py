import re

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.grids.layout import Layout

LAT, LON = np.random.default_rng(0).uniform((40, 5), (50, 15), (30, 2)).T
NUMBERS = {"standard_name": "height", "long_name": "generalized_height", "axis": "Z"}


def icon_grid():
    def radians(kind, values, name):
        attrs = {"units": "radian", "standard_name": f"grid_{kind}", "bounds": f"{name}_vertices"}
        corners = np.radians(values[:, None] + [-1, 0, 1])
        return {
            name: ("cell", np.radians(values), attrs),
            attrs["bounds"]: (("cell", "nv"), corners),
        }

    return xr.Dataset(radians("latitude", LAT, "clat") | radians("longitude", LON, "clon"))


def icon():
    time = "time", [20240229.0, 20240229.0 + 7 / 24], {"units": "day as %Y%m%d.%f"}
    temp = ("time", "height", "ncells"), np.full((2, 3, 30), 280.0), {"units": "K"}
    return xr.Dataset({"temp": temp}, {"time": time, "height": ("height", [63.0, 64, 65], NUMBERS)})


def mpas(**attrs):
    cells = "Time", "nCells", "nVertLevels"
    variables = {
        "xtime": ("Time", np.array([b"2010-10-23_06:00:00".ljust(64)])),
        "latCell": ("nCells", np.radians(LAT)),
        "lonCell": ("nCells", np.radians(LON)),
        "latEdge": ("nEdges", np.zeros(9)),
        "lonEdge": ("nEdges", np.zeros(9)),
        "cellsOnCell": (("nCells", "maxEdges"), np.ones((30, 6), "i4")),
        "zgrid": (("nCells", "nVertLevelsP1"), np.tile([100.0, 200, 400, 800], (30, 1))),
        "u": (("Time", "nEdges", "nVertLevels"), np.ones((1, 9, 3)), {"units": "m s^{-1}"}),
        "uReconstructZonal": (cells, np.ones((1, 30, 3))),
        "uReconstructMeridional": (cells, np.ones((1, 30, 3))),
    }
    return xr.Dataset(variables, attrs=attrs)


def test_icon_with_its_grid_file(tmp_path):
    icon().to_netcdf(tmp_path / "b.nc")
    icon_grid().to_netcdf(tmp_path / "grid.nc")
    with pytest.raises(ga.InputError, match="geometry="):
        ga.open_state(tmp_path / "b.nc")
    state = ga.open_state(tmp_path / "b.nc", time="2024-02-29T07", geometry=tmp_path / "grid.nc")
    field = Layout(state).fields["temp"]
    assert_allclose([field.grid.lat, field.grid.lon], [LAT, LON])
    assert (field.levels.mismatch("m"), field.vertical.lowest()) == ("model levels", 2)


def test_the_corners_are_saved_in_degrees_too(tmp_path):
    xr.merge([icon(), icon_grid().rename(cell="ncells")]).to_netcdf(tmp_path / "b.nc")
    state = ga.open_state(tmp_path / "b.nc", variable="temp", time="2024-02-29T07")
    obs = ga.make_observations(281, 45, 10, 1, variable="first")
    operators = {"first": lambda state, obs: state.isel(height=0, ncells=[0]).rename(ncells="obs")}
    ga.analyze(state, obs, ga.OI(ga.Exponential(1, 200)), operators=operators).to_netcdf(
        tmp_path / "a.nc"
    )
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert_allclose(file[file["clat"].bounds][:].mean(axis=1), LAT)


def test_degrees_that_are_still_labelled_radians_are_not_converted_again():
    state = icon_grid().assign(t=("cell", LAT))
    state = state.assign(clat=state["clat"].copy(data=LAT), clon=state["clon"].copy(data=LON))
    assert_allclose(Layout(state[["t", "clat", "clon"]]).fields["t"].grid.lon, LON)


def test_mpas(tmp_path):
    mpas().to_netcdf(path := tmp_path / "b.nc")
    names = ["uReconstructZonal", "uReconstructMeridional"]
    state = ga.open_state(path, variable=names)
    field = Layout(state).fields[names[0]]
    assert_allclose([field.grid.lat, field.grid.lon], [LAT, LON])
    assert (field.partner, field.times[0]) == (names[1], np.datetime64("2010-10-23T06"))
    assert_allclose(field.vertical.columns("height")[:, 0], [150, 300, 600])
    assert_allclose(field.vertical.columns("above ground")[:, 0], [50, 200, 500])
    # The wind across the edges must not pass for the eastward one.
    assert set(Layout(mpas()).fields) == {"zgrid", *names}


def test_a_mesh_on_a_plane_is_refused():
    with pytest.raises(ga.InputError, match="on a plane"):
        Layout(mpas(on_a_sphere="NO"))


@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
def test_a_cubed_sphere_is_refused_with_a_cure_that_works(tmp_path, geoassim):
    a, b = np.meshgrid(*2 * [np.tan(np.radians(np.arange(-41.25, 45, 7.5)))])
    faces = [np.roll([sign + 0 * a, a, b], turn, 0) for sign in (1, -1) for turn in range(3)]
    x, y, z = np.stack(faces, 1)
    lat, lon = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    dims, north, east = (
        ("nf", "Ydim", "Xdim"),
        {"units": "degrees_north"},
        {"units": "degrees_east"},
    )
    xr.Dataset(
        {"o3": (dims, lat, {"grid_mapping": "cubed_sphere"})},
        {
            "lats": (dims, lat, north),
            "lons": (dims, lon % 360, east),
            "Ydim": ("Ydim", np.arange(12.0), north),
            "Xdim": ("Xdim", np.arange(12.0), east),
        },
    ).to_netcdf(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
        file.createDimension("ncontact", 4)
        file.createVariable("anchor", "i4", ("nf", "ncontact", "ncontact"))
    cure = re.search(r"xarray\..*NEW\)", " ".join(geoassim("inspect a.nc").err.split()))[0]
    eval(cure, {"xarray": xr, "FILE": tmp_path / "a.nc", "NEW": tmp_path / "b.nc"})
    obs = ga.make_observations(LAT, LAT, LON + 35, 1)
    result = ga.analyze(ga.open_state(tmp_path / "b.nc"), obs, ga.OI(ga.Exponential(1, 500)))
    assert_allclose(result.observations["background"], LAT, atol=0.3)


def test_ugrid_as_lfric_writes_it(tmp_path):
    table = ("face", "corner"), np.zeros((30, 4), int), {"cf_role": "face_node_connectivity"}
    xr.Dataset(
        {"theta": (("half_levels", "face"), np.ones((3, 30))), "face_nodes": table},
        {"lat": ("face", LAT), "lon": ("face", LON), "half_levels": [0.5, 1.5, 2.5]},
    ).to_netcdf(tmp_path / "a.nc")
    (field,) = Layout(ga.open_state(tmp_path / "a.nc")).fields.values()
    assert field.levels.is_of_model
