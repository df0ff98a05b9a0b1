"""CF's attributes, in backgrounds and in files of observations."""

import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import geoassim as ga

GRID = ga.make_grid(lat=(38, 42), lon=(-92, -88)).rename("x")
OI = ga.OI(ga.Exponential(1, 200))
OZONE_BY_MASS = {"units": "1", "standard_name": "mass_fraction_of_ozone_in_air"}
DIFFERENCE = {"units_metadata": "temperature: difference"}


def points(path, count=2, attrs=None, **variables):
    place = {"lat": ("n", np.linspace(39, 41, count)), "lon": ("n", np.full(count, -90.0))}
    xr.Dataset(place | variables, attrs=attrs).to_netcdf(path)
    return path


@pytest.mark.parametrize(
    ("value", "own", "field", "expected"),
    [
        (5, {"units": "mm"}, {"units": "cm"}, 0.5),
        (16, {"units": "degree Celsius"}, {"units": "K"}, 289.15),
        (50, {"units": "ppb"}, OZONE_BY_MASS, 8.286e-8),
        (8.286e-8, OZONE_BY_MASS, {"units": "ppb", "long_name": "ozone"}, 50),
        (8e-8, {"units": "1"}, OZONE_BY_MASS, 8e-8),
        (35.2, {"units": "1e-3"}, {"units": "ppt"}, 35.2),
        (
            35.2,
            {"units": "psu"},
            {"units": "1", "standard_name": "sea_water_practical_salinity"},
            35.2,
        ),
        (
            35.2,
            {"units": "1", "standard_name": "sea_water_practical_salinity"},
            {"units": "1"},
            35.2,
        ),
        (0.5, {"units": "degC"}, {"units": "K", **DIFFERENCE}, 0.5),
        (0.9, {"units": "degF", **DIFFERENCE}, {"units": "K"}, 0.5),
        (44, {"units": "ppb"}, {"units": "mol mol-1 dry"}, 4.4e-8),
    ],
)
def test_both_sides_say_what_their_units_measure(tmp_path, value, own, field, expected):
    path = points(tmp_path / "a.nc", y=("n", [value] * 2, own))
    obs = ga.read_observations(path, error=value / 10)
    result = ga.analyze(
        (GRID + expected).assign_attrs(field), obs, ga.OI(ga.Exponential(expected, 200))
    )
    assert_allclose(result.observations["value"], expected, rtol=1e-4)
    if "Celsius" not in own["units"]:
        assert_allclose(result.observations["error"], expected / 10, rtol=1e-4)
    assert result.mean.attrs["units"] == field["units"]


def written(path, dtype, usual, odd, **attrs):
    """A field with one odd cell, which is not written at all if it is None."""
    with netCDF4.Dataset(path, "w") as file:
        for name in ("lat", "lon"):
            file.createDimension(name, 5)
            file.createVariable(name, "f8", name)[:] = GRID[name].values
        field = file.createVariable("x", dtype, ("lat", "lon"))
        field.setncatts(attrs)
        field.set_auto_maskandscale(False)
        for cell in np.ndindex(5, 5):
            if (value := odd if cell == (2, 2) else usual) is not None:
                field[cell] = value
    return path


PACKED = {"scale_factor": 0.01, "add_offset": 273.15}


@pytest.mark.long
@pytest.mark.parametrize(
    ("dtype", "usual", "odd", "attrs"),
    [
        ("f4", 280, 999, {"valid_range": np.float32([150, 350])}),
        ("f4", 0.1, -5, {"valid_min": np.float32(0.1)}),
        ("f4", 280, None, {}),
        ("f8", 280, None, {}),
        ("i2", 280, None, {}),
        ("i2", 700, None, PACKED),
        ("i2", 4500, 4501, PACKED | {"valid_max": np.int16(4500)}),
        ("i2", 700, 4501, {"scale_factor": -0.01, "valid_max": np.int16(4500)}),
        ("i1", -6, -5, {"_Unsigned": "true", "valid_range": np.int8([0, -6])}),
        ("i2", -9, -3, {"_Unsigned": "true", "valid_range": np.int16([0, -6]), **PACKED}),
    ],
)
def test_invalid_cells_are_masked_as_netcdf4_masks_them(tmp_path, dtype, usual, odd, attrs):
    path = written(tmp_path / "a.nc", dtype, usual, odd, **attrs)
    with netCDF4.Dataset(path) as file:
        try:
            expected = file["x"][:].astype(float).filled(np.nan)
        except TypeError:
            pytest.skip("netCDF4 1.7.2, which is the oracle here, cannot mask unsigned bytes")
    assert np.isnan(expected).sum() == 1
    assert_allclose(ga.read_observations(path)["value"], expected.ravel(), rtol=1e-6)
    obs = ga.make_observations(expected[0, 0], [39, 40.5], -90, 1)
    for state in (ga.open_state(path), xr.load_dataarray(path), xr.open_dataset(path, chunks={})):
        with pytest.warns(ga.GeoassimWarning, match="1 where the background is masked"):
            mean = ga.analyze(state, obs, OI).compute().mean
        assert_allclose(mean["x"] if isinstance(mean, xr.Dataset) else mean, expected, rtol=1e-6)


def test_a_range_that_arithmetic_has_outdated_masks_nothing(tmp_path):
    kelvin = (GRID + 240 + GRID["lat"]).rename("x").drop_attrs(deep=False)
    kelvin.attrs = {"valid_range": [150.0, 350.0]}
    (kelvin - 273.15).to_netcdf(tmp_path / "a.nc")
    for state in (kelvin - 273.15, kelvin + 70, ga.open_state(tmp_path / "a.nc", variable="x")):
        obs = ga.make_observations(state[2, 2].values, 40, -90, 1)
        assert_allclose(ga.analyze(state, obs, OI).mean, state)
    kelvin[0, 0] = 9999
    assert ga.analyze(kelvin, ga.make_observations(280, 40, -90, 1), OI).mean.isnull().sum() == 1


@pytest.mark.parametrize("flow", ["wind", "sea_water_velocity"])
def test_directions_towards_which_a_flow_goes(tmp_path, flow):
    direction = "n", [90.0, 180, -90, 999], {"standard_name": f"{flow}_to_direction"}
    path = points(tmp_path / "a.nc", 4, speed=("n", [10.0] * 4), direction=direction)
    u, v = (ga.read_observations(path, variable=name)["value"] for name in "uv")
    assert_allclose([u, v], [[10, 0, -10, np.nan], [0, -10, 0, np.nan]], atol=1e-12)


@pytest.mark.parametrize(("feature", "has_level"), [("trajectory", True), ("timeSeries", False)])
def test_positive_marks_the_level_of_what_moves(tmp_path, feature, has_level):
    z = "n", [100.0, 9000], {"positive": "up", "units": "m"}
    path = points(tmp_path / "a.nc", attrs={"featureType": feature}, z=z, t=("n", [280.0, 230]))
    obs = ga.read_observations(path, variable="t")
    assert obs["level"].values.tolist() == [100, 9000] if has_level else "level" not in obs


def test_depths_in_a_file_against_a_negative_z(tmp_path):
    depth = "n", [10.0, 50], {"positive": "down", "units": "m"}
    path = points(tmp_path / "a.nc", depth=depth, t=("n", [1.0, 2]))
    z = xr.DataArray([0.0, -100], dims="z", attrs={"positive": "up", "units": "m"})
    field = GRID.expand_dims(z=2).assign_coords(z=z) + xr.DataArray([0, 10], dims="z")
    result = ga.analyze(field, ga.read_observations(path, variable="t", error=1), OI)
    assert_allclose(result.observations["background"], [1, 5])


def test_an_unlimited_time_with_an_auxiliary_coordinate(tmp_path):
    times = np.datetime64("2020-01-01T00") + np.arange(3)
    field = GRID.expand_dims(time=times).assign_coords(forecast_period=("time", [0.0, 1, 2]))
    field.to_netcdf(path := tmp_path / "a.nc", unlimited_dims=["time"])
    obs = ga.make_observations(2, 40, -90, 1, time=times[1])
    ga.analyze(ga.open_state(path), obs, OI).to_netcdf(tmp_path / "b.nc")
    assert ga.open_analysis(tmp_path / "b.nc").mean["x"].max() == pytest.approx(1)


@pytest.mark.parametrize(
    "link",
    [
        ("n", [1, 2], {"sample_dimension": "obs"}),
        ("obs", [0, 1, 1, -1], {"instance_dimension": "n", "_FillValue": -1}),
        ("obs", np.int32([0, 1, 1, -2147483647]), {"instance_dimension": "n"}),
    ],
)
def test_ragged_arrays_with_unused_space(tmp_path, link):
    path = points(tmp_path / "a.nc", link=link, t=("obs", [1.0, 2, 3, np.nan]))
    obs = ga.read_observations(path)
    assert_array_equal([obs["value"], obs["lat"]], [[1, 2, 3], [39, 41, 41]])


@pytest.mark.parametrize(
    ("units", "numbers", "dates"),
    [
        ("months since 1960-01-01", [1, 722.5], ["1960-02-01", "2020-03-16T12"]),
        ("months since 2000-01-31 06:00", [-2, 1], ["1999-11-30T06", "2000-02-29T06"]),
        ("years since 1990-07", [0, 30], ["1990-07-01", "2020-07-01"]),
    ],
)
def test_times_in_months_are_the_calendars(tmp_path, units, numbers, dates):
    path = points(tmp_path / "a.nc", t=("n", [1.0, 2]), time=("n", numbers, {"units": units}))
    assert_array_equal(ga.read_observations(path)["time"], np.array(dates, "M8[s]"))
    field = GRID.expand_dims(time=2).assign_coords(time=("time", numbers, {"units": units}))
    field.to_netcdf(tmp_path / "b.nc")
    assert_array_equal(ga.open_state(tmp_path / "b.nc")["time"], np.array(dates, "M8[s]"))


def ioda(path, root=None, **groups):
    xr.Dataset(root).to_netcdf(path)
    place = {"latitude": ("Location", [40.0, 41]), "longitude": ("Location", [-90.0, -90])}
    groups["MetaData"] = place | groups["MetaData"]
    for name, variables in groups.items():
        xr.Dataset(variables).to_netcdf(path, "a", group=name)
    return path


@pytest.mark.parametrize("attrs", [{"units": "m"}, {}])
def test_ioda_heights_are_no_pressures(tmp_path, attrs):
    meta = {"height": ("Location", [500.0, 850], attrs), "pressure": ("Location", [np.nan] * 2)}
    path = ioda(tmp_path / "a.nc", MetaData=meta, ObsValue={"t": ("Location", [1.0, 2])})
    field = GRID.expand_dims(p=2).assign_coords(p=("p", [850, 500], {"units": "hPa"}))
    with pytest.raises(ga.InputError, match="are pressures"):
        ga.analyze(field, ga.read_observations(path, error=1), OI)


def test_ioda_channels_and_errors_that_are_all_zero(tmp_path):
    dims = "Location", "Channel"
    path = ioda(
        tmp_path / "a.nc",
        {"Channel": [0, 0]},
        MetaData={"sensorChannelNumber": ("Channel", [7, 9])},
        ObsValue={"tb": (dims, [[1.0, 2], [3, 4]])},
        ObsError={"tb": (dims, np.zeros((2, 2)))},
    )
    obs = ga.read_observations(path, error=1)
    assert obs["variable"].values.tolist() == ["tb_7", "tb_7", "tb_9", "tb_9"]
    assert_array_equal([obs["value"], obs["error"]], [[1, 3, 2, 4], [1] * 4])


READ_TWICE = """
import gc, sys, xarray as xr, geoassim as ga
held = xr.open_dataset(sys.argv[1], group="PRODUCT")
for _ in range(4):
    ga.read_observations(sys.argv[1], variable=sys.argv[2], columns={"hour": ""})
    gc.collect()
held.load()
"""


@pytest.mark.long
def test_a_file_with_text_that_is_open_elsewhere(tmp_path):
    names = {"name": ("n", np.array(["a", "b"], object)), "t": ("n", [1.0, 2])}
    xr.load_dataset(points(tmp_path / "a.nc", **names)).to_netcdf(
        tmp_path / "b.nc", group="PRODUCT"
    )
    command = [sys.executable, "-c", READ_TWICE, tmp_path / "b.nc", "t"]
    assert subprocess.run(command, check=False).returncode == 0


@pytest.mark.long
def test_a_real_file_with_text_that_is_open_elsewhere(real):
    path = real / "instruments" / "tropomi_ch4_sub.nc4"
    command = [sys.executable, "-c", READ_TWICE, path, "methane_mixing_ratio"]
    assert subprocess.run(command, check=False).returncode == 0
