import re

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases

KEYS = "MAP_PROJ", "TRUELAT1", "TRUELAT2", "STAND_LON", "CEN_LAT", "CEN_LON"
LAMBERT = (1, 30.0, 60.0, -98.0, 42.0, -71.0), "lcc +lat_1=30 +lat_2=60 +lon_0=-98"
SOUTH_POLE = (2, -71.0, -71.0, 170.0, -89.9, 10.0), "stere +lat_0=-90 +lat_ts=-71 +lon_0=170"
DATE_LINE = (3, 20.0, 0.0, 179.0, 15.0, 179.9), "merc +lat_ts=20 +lon_0=179"
POSITIONS = [f"{name}{end}" for name in ("XLAT", "XLONG") for end in ("", "_U", "_V")]
TIMES = "2020-06-01T00:00", "2020-06-01T06:00"


def wrfout(header=LAMBERT[0], proj=LAMBERT[1], shift=0):
    """The second time lies `shift` cells further along x. Each field is its x in cells."""
    projection = pyproj.Proj(f"+proj={proj} +R=6370000")
    east, north = projection(header[5], header[4])
    variables = {"Times": ("Time", np.array([f"{t.replace('T', '_')}:00" for t in TIMES], "S"))}
    for name, end, nx, ny in (("T2", "", 8, 6), ("U", "_U", 9, 6), ("V", "_V", 8, 7)):
        dims = "Time", "south_north" + "_stag" * (ny > 6), "west_east" + "_stag" * (nx > 8)
        x, y = np.meshgrid(np.arange(nx) - (nx - 1) / 2, np.arange(ny) - (ny - 1) / 2)
        x, y = np.stack([x, x + shift]), np.stack([y, y])
        lon, lat = np.float32(projection(east + 2e4 * x, north + 2e4 * y, inverse=True))
        variables |= {name: (dims, x), f"XLAT{end}": (dims, lat), f"XLONG{end}": (dims, lon)}
    sizes = {"WEST-EAST_GRID_DIMENSION": 9, "SOUTH-NORTH_GRID_DIMENSION": 7, "DX": 2e4, "DY": 2e4}
    return xr.Dataset(variables, attrs=dict(zip(KEYS, header, strict=True)) | sizes)


@pytest.fixture
def saved(tmp_path):
    def path_of(dataset, name="b.nc"):
        dataset.to_netcdf(tmp_path / name)
        return tmp_path / name

    return path_of


def assert_same_places(state, true, metres):
    for end in ("", "_U", "_V"):
        places = [one[name + end] for one in (state, true) for name in ("XLONG", "XLAT")]
        apart = pyproj.Geod(a=6370e3).inv(*(one.values for one in xr.broadcast(*places)))[2]
        assert apart.max() < metres


@pytest.mark.long
@pytest.mark.parametrize("case", [LAMBERT, SOUTH_POLE, DATE_LINE])
@pytest.mark.parametrize(
    ("absent", "metres"), [(POSITIONS, 2), (POSITIONS[1:3] + POSITIONS[4:], 20)]
)
def test_positions_that_a_file_lacks_are_derived(saved, case, absent, metres):
    true = wrfout(*case)
    state = ga.open_state(saved(true.drop_vars(absent)))
    assert_same_places(state, true, metres)
    assert_allclose(np.diff(state["x_stag"]), 2e4, atol=20)
    assert state["U"]["crs"].attrs["earth_radius"] == 6370e3


def test_a_rotated_pole(saved):
    """As the guide of WPS sets it up for a centre at 50 N, 10 E."""
    rotated = pyproj.Proj("+proj=ob_tran +o_proj=eqc +o_lat_p=40 +lon_0=10 +R=6370000")
    true = wrfout((6, 0.0, 0.0, -10.0, 50.0, 10.0), rotated.srs.removeprefix("+proj="))
    true.attrs |= {"POLE_LAT": 40.0, "POLE_LON": 180.0}
    assert_same_places(ga.open_state(saved(true.drop_vars(POSITIONS))), true, 2)


@pytest.mark.parametrize(
    "spoilt",
    [lambda lon: -lon, lambda lon: 0 * lon, lambda lon: lon.copy(data=lon.values[[0, 0]])],
    ids=["sign", "zeros", "left behind"],
)
def test_staggered_positions_that_contradict_the_mass_points_are_not_used(saved, spoilt):
    true = wrfout(shift=3)
    wrong = true.assign(XLONG_U=spoilt(true["XLONG_U"]))
    assert_same_places(ga.open_state(saved(wrong)), true, 20)


def test_they_are_mended_in_a_dataset_from_plain_xarray_too():
    true = wrfout().isel(Time=0).set_coords(POSITIONS)
    obs = ga.make_observations(1, 42, -71, 1, variable="T2")
    mean = ga.analyze(true.assign_coords(XLONG_U=-true["XLONG_U"]), obs, cases.OI).mean
    assert_same_places(mean, true, 20)


def test_staggered_points_that_were_cut_otherwise_stay(saved):
    cut = wrfout().isel(west_east=slice(2, 6), west_east_stag=slice(0, 5))
    assert_same_places(ga.open_state(saved(cut)), cut, 1e-3)


def test_attributes_that_contradict_the_positions_give_no_projection(saved):
    assert "crs" not in ga.open_state(saved(wrfout().assign_attrs(STAND_LON=-71.0)))


def test_a_part_without_positions_needs_another_file(saved):
    part = wrfout().isel(west_east=slice(2, 6), west_east_stag=slice(2, 7))
    path = saved(part.drop_vars(POSITIONS))
    with pytest.raises(ga.InputError, match="geometry="):
        ga.open_state(path)
    static = saved(part.isel(Time=[0]), "wrfinput.nc")
    for time in (None, TIMES[1]):
        state = ga.open_state(path, time=time, geometry=static)
        assert_same_places(state, part, 1e-3)
        assert "grid_mapping_name" in state["crs"].attrs


def test_times_whose_characters_have_a_coordinate(saved):
    dataset = wrfout()
    apart = dataset["Times"].values.view("S1").reshape(2, 19)
    dataset = dataset.assign(Times=(("Time", "DateStrLen"), apart), DateStrLen=np.arange(19))
    assert (ga.open_state(saved(dataset))["valid_time"] == np.array(TIMES, "M8[s]")).all()


@pytest.mark.long
def test_a_moving_nest_is_analysed_one_time_at_a_time(saved, geoassim, tmp_path):
    path = saved(wrfout(shift=2))
    obs = ga.make_observations(0.5, 42, -71, 1)
    state = ga.open_state(path, variable="T2")
    assert_allclose(state["x"].diff("Time"), 4e4, atol=2)
    with pytest.raises(ga.InputError, match="The grid moves") as refusal:
        ga.analyze(state, obs, cases.OI)
    for time in (re.search('time="(.*)"', str(refusal.value))[1], TIMES[1]):
        result = ga.analyze(ga.open_state(path, variable="T2", time=time), obs, cases.OI)
        assert_allclose(result.observations["background"], 0, atol=1e-3)
    (tmp_path / "a.csv").write_text(f"lat,lon,time,T2\n42,-71,{TIMES[1]},0.5\n")
    for chosen in (f"--time {TIMES[1]}", ""):
        options = f"{chosen} --std 1 --length 200 --error 1"
        assert geoassim(f"analyze a.csv -o a.nc {options} --background", path).code == 0
        assert_allclose(ga.open_analysis("a.nc").observations["background"], 0, atol=1e-3)


def test_the_real_files(real):
    boston = ga.open_state(real / "models/wrfchem_column_o3_boston.nc", variable="o3")[0, 0, 7, 7]
    tibet = ga.open_state(real / "models/wrfout_lambert_cropped.nc", variable="T2")[1, 4, 5]
    nest = ga.open_state(real / "models/wrfout_mercator.nc", variable="T2", time="2005-08-28T15")
    places = (42.330235, -71.108185), (30.134823, 87.156006), (23.711536, -90.394165)
    for point, place in zip((boston, tibet, nest[20, 20]), places, strict=True):
        assert_allclose([point["XLAT"], point["XLONG"]], place, atol=1e-6, rtol=0)
        assert "grid_mapping_name" in point["crs"].attrs
    assert tibet["valid_time"] == np.datetime64("2005-09-21T03")
    result = ga.analyze(nest, ga.make_observations(303, *places[2], 1), cases.OI)
    assert_allclose(result.observations["background"], 302.518, atol=1e-3)


@pytest.mark.parametrize("case", [LAMBERT, DATE_LINE])
def test_positions_from_the_attributes_are_xwrfs(saved, case):
    pytest.importorskip("xwrf")
    bare = wrfout(*case).drop_vars(POSITIONS).assign_attrs(MOAD_CEN_LAT=35.0)
    theirs, ours = bare.xwrf.postprocess(), ga.open_state(saved(bare))
    projection = pyproj.Proj(theirs["wrf_projection"].item())
    for end, x, y in (("", "x", "y"), ("_U", "x_stag", "y"), ("_V", "x", "y_stag")):
        expected = projection(*np.meshgrid(theirs[x], theirs[y]), inverse=True)
        assert_allclose([ours["XLONG" + end], ours["XLAT" + end]], expected, atol=1e-7)


@pytest.mark.long
def test_pressures_heights_and_winds_are_xwrfs(real):
    pytest.importorskip("xwrf")
    path = real / "models/wrfout_lambert_cropped.nc"
    with xr.open_dataset(path) as file:
        theirs = file.xwrf.postprocess().xwrf.destagger().isel(Time=1).load()
    ours = ga.open_state(path, variable=["U", "V", "T"], time="2005-09-21T03")
    assert_allclose(ours["air_pressure"], theirs["air_pressure"], rtol=1e-6)
    assert_allclose(ours["altitude"], theirs["geopotential_height"], rtol=1e-5)
    for axis in "xy":
        assert_allclose(ours[axis], theirs[axis], atol=3)
    # xwrf averages the staggered winds along a model level, so they are compared on those.
    lat, lon = (
        np.tile(theirs[name].transpose("y", "x").values.ravel(), 3) for name in ("XLAT", "XLONG")
    )
    levels = np.repeat([0, 10, 20], 80)
    is_inner = np.tile(np.pad(np.ones((6, 8), bool), 1).ravel(), 3)
    for name, wind in (("u", "wind_east"), ("v", "wind_north")):
        expected = theirs[wind].transpose("z", "y", "x").values[[0, 10, 20]].ravel()
        obs = ga.make_observations(expected, lat, lon, 1, variable=name, level=levels).isel(
            obs=is_inner
        )
        found = ga.analyze(ours[["U", "V"]], obs, cases.OI).observations["background"].values
        assert_allclose(found, expected[is_inner], atol=0.01)


def test_a_nest_without_positions_may_have_moved(saved):
    true = wrfout(shift=2).assign_attrs(GRID_ID=2)
    path = saved(true.drop_vars(POSITIONS))
    with pytest.warns(ga.GeoassimWarning, match="stand still"):
        ga.open_state(path)
    state = ga.open_state(path, time=TIMES[1], geometry=saved(true, "whole.nc"))
    assert_same_places(state, true.isel(Time=1), 1e-3)
