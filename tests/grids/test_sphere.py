"""Grids on the sphere, through what an analysis makes of them."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.grids.sphere import great_circle, unit_vectors
from tests import cases

both_methods = pytest.mark.parametrize("method", [cases.OI, cases.LETKF], ids=["oi", "letkf"])


def test_identical_and_antipodal_points():
    random = np.random.default_rng(0)
    lat, lon = random.uniform(-90, 90, 500), random.uniform(0, 360, 500)
    here = unit_vectors(lat, lon)
    assert (great_circle(here, here) == 0).all()
    assert_allclose(great_circle(here, unit_vectors(-lat, lon + 180)), 20015.09, atol=0.005)


def test_make_grid():
    assert ga.make_grid().sizes == {"lat": 181, "lon": 360}
    grid = ga.make_grid(lat=(36, 45), lon=(-94, -82), step=0.1)
    assert (grid.shape, grid["lon"][-1], grid["lat"][3]) == ((91, 121), -82, 36.3)
    for wrong in ({"step": 0}, {"lat": (-94, -82)}, {"lat": 3}, {"step": 1e-5}):
        with pytest.raises(ga.InputError):
            ga.make_grid(**wrong)


@pytest.mark.parametrize("lon", [359.5, -0.5])
def test_the_seam(lon):
    background = cases.noise(ga.make_grid())
    result = ga.analyze(background, ga.make_observations(20, 10, lon, 1), cases.OI)
    assert_allclose(result.observations["background"], background.sel(lat=10, lon=[359, 0]).mean())
    assert_allclose(result.increment.sel(lon=[0, 1, 2]), result.increment.sel(lon=[359, 358, 357]))


def with_both_ends(state):
    return xr.concat([state, state.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")


@both_methods
@pytest.mark.parametrize(
    "relaid",
    [
        lambda s: s.assign_coords(lon=(s["lon"] + 180) % 360 - 180).sortby("lon"),
        lambda s: s.sortby("lat", ascending=False),
        lambda s: s.sortby("lon", ascending=False),
        lambda s: s.T,
        with_both_ends,
    ],
)
def test_any_layout_gives_the_same_analysis(method, relaid):
    background = cases.background_for(method, ga.make_grid(step=6))
    obs = cases.scattered(200, lat=(-90, 90), lon=(-180, 360))
    result = ga.analyze(relaid(background), obs, method)
    plain = ga.analyze(background, obs, method)
    xr.testing.assert_allclose(result.mean, relaid(plain.mean))
    xr.testing.assert_allclose(result.variance, relaid(plain.variance))


@pytest.mark.parametrize(
    "lons", [np.r_[350:360, 0:11], np.r_[-10:11], np.r_[170:181, -179:-169], np.r_[170:191]]
)
def test_a_region_across_a_seam_does_not_wrap(lons):
    background = xr.DataArray(np.tile(np.arange(21.0), (2, 1)), {"lat": [0, 1], "lon": lons})
    with pytest.warns(ga.GeoassimWarning, match="3 outside the grid"):
        seen = cases.seen_by(background, 0.5, (lons[0] + np.array([9.5, 10.5, 21, 180, -1])) % 360)
    assert_allclose(seen["background"], [9.5, 10.5, np.nan, np.nan, np.nan])


def test_beyond_the_last_row_is_across_the_pole():
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(32)[0]))
    background = cases.noise(
        xr.DataArray(np.zeros((32, 72)), {"lat": lat, "lon": np.arange(0, 360, 5)})
    )
    seen = cases.seen_by(background, [90, -(90 + lat[-1]) / 2], 30)["background"]
    assert_allclose(seen[0], background[-1].sel(lon=[30, 210]).mean())
    assert_allclose(seen[1], background[0].sel(lon=[30, 210]).values @ [0.75, 0.25])


@both_methods
def test_a_scalar_has_one_value_at_each_pole(method):
    grid = ga.make_grid(step=5)
    background = grid if method is cases.OI else cases.COVARIANCE.sample(grid, 8, seed=0)
    obs = ga.make_observations(3, [87, 90, -86], [10, 200, 77], 1)
    at_poles = ga.analyze(background, obs, method).increment.sel(lat=[-90, 90])
    assert float((at_poles.max("lon") - at_poles.min("lon")).max()) < 1e-12
    assert float(abs(at_poles).min()) > 0.01


def flow_over_the_pole(lat, lon):
    lat, lon = np.radians(lat), np.radians(lon)
    return {"u": -np.sin(lon) + 0 * lat, "v": -np.sin(lat) * np.cos(lon)}


@pytest.mark.parametrize("last_row", [90, 87.5])
def test_winds_near_a_pole_are_turned(last_row):
    grid = ga.make_grid(lat=(last_row - 30, last_row), step=5)
    state = xr.Dataset(flow_over_the_pole(grid["lat"], grid["lon"]))
    for name, expected in flow_over_the_pole(89.5, np.array([33.0, 140, 271])).items():
        seen = cases.seen_by(state, 89.5, [33, 140, 271], variable=name)
        assert_allclose(seen["background"], expected, atol=2e-3)


def test_the_wind_increment_at_a_pole_is_one_vector():
    state = xr.Dataset({"u": ga.make_grid(step=5), "v": ga.make_grid(step=5)})
    obs = ga.make_observations([3, 1], 88, 40, 1, variable=["u", "v"])
    pole = ga.analyze(state, obs, cases.OI).increment.sel(lat=90)
    vector = (pole["u"] + 1j * pole["v"]) * np.exp(1j * np.radians(pole["lon"]))
    assert_allclose(vector, vector[0].item(), atol=1e-12)
    assert abs(vector[0]) > 1


def test_float32_and_float64_coordinates_are_one_grid():
    grid = ga.make_grid(lat=(36.1, 37.3), lon=(271.1, 272.3), step=0.1)
    single = grid.assign_coords({name: grid[name].astype("float32") for name in grid.dims})
    obs = ga.make_observations(5, [36.1, 37.3], [271.1, 272.3], 1)
    method = ga.OI(ga.Exponential(grid + 2, 100))
    result = ga.analyze(single, obs, method)
    assert result.mean["lat"].dtype == "float32"
    assert_allclose(result.mean, ga.analyze(grid, obs, method).mean, atol=1e-12)


def test_a_valid_node_beside_a_masked_one():
    background = cases.noise(ga.make_grid(lat=(36, 37), lon=(-90, -89), step=0.1))
    background = background.where((background["lat"] == 36.3) & (background["lon"] == -89.7))
    assert_allclose(cases.seen_by(background, 36.3, 270.3)["background"], background.max())


def polar_stereographic():
    x = np.linspace(-2000, 2000, 41)
    x, y = np.meshgrid(x, x + 30)
    lat = 90 - np.degrees(2 * np.arctan(np.hypot(x, y) / 12742))
    lon = np.degrees(np.arctan2(y, x))
    coords = {
        "XLAT": (("y", "x"), lat),
        "XLONG": (("y", "x"), lon),
        "x": ("x", x[0], {"units": "km"}),
    }
    return xr.DataArray(x + 2 * y, coords, ("y", "x"))


def test_a_curvilinear_grid_over_the_pole():
    lat, lon = np.array([90, 85.3, 75, 76, 60]), np.array([0, 179.9, -60, 300, 0])
    radius = 12742 * np.tan(np.radians(90 - lat) / 2)
    expected = radius * (np.cos(np.radians(lon)) + 2 * np.sin(np.radians(lon)))
    with pytest.warns(ga.GeoassimWarning, match="1 outside the grid"):
        seen = cases.seen_by(polar_stereographic(), lat, lon)
    assert_allclose(seen["background"], [*expected[:4], np.nan], atol=0.5)


@both_methods
def test_two_dimensional_coordinates_of_a_regular_grid(method):
    background = cases.background_for(method, cases.region())
    lat, lon = xr.broadcast(background["lat"], background["lon"])
    coords = {"nav_lat": (("y", "x"), lat.values), "nav_lon": (("y", "x"), lon.values)}
    other = background.drop_vars(["lat", "lon"]).rename(lat="y", lon="x").assign_coords(coords)
    result, plain = (ga.analyze(b, cases.scattered(), method) for b in (other, background))
    assert_allclose(result.mean, plain.mean)


@pytest.mark.parametrize(
    ("background", "message"),
    [
        (polar_stereographic().drop_vars(["XLAT", "XLONG"]), "metres"),
        (cases.region().rename(lat="rlat", lon="rlon"), "rotated"),
        (xr.DataArray(np.eye(2), {"lat": [0, 5e5], "lon": [0, 5e5]}), "metres"),
        (xr.DataArray(np.eye(2), {"lat": [-100, -95], "lon": [30, 40]}), "swapped"),
    ],
)
def test_grids_that_are_not_in_true_degrees(background, message):
    with pytest.raises(ga.InputError, match=message):
        ga.analyze(background, cases.scattered(), cases.OI)


def test_swapped_observations():
    with pytest.raises(ga.InputError, match="swapped"):
        ga.make_observations(1, [-94, -95, -88], [40, 41, 42], 1)
    with pytest.warns(ga.GeoassimWarning, match="swapped"):
        cases.seen_by(cases.region(), -88, 40)


@both_methods
def test_a_single_latitude_circle(method):
    ring = cases.background_for(method, ga.make_grid(lat=(0, 0), step=9))
    result = ga.analyze(ring, ga.make_observations(20, 0, 355.5, 1), method)
    assert_allclose(result.observations["background"], ring.sel(lon=[351, 0]).mean())


def test_levels_are_linear_in_log_pressure_and_in_height():
    for units, level in (("hPa", 400), ("m", 500)):
        background = cases.region() + xr.DataArray(
            [0, 1], {"lev": ("lev", [800, 200], {"units": units})}, "lev"
        )
        with pytest.warns(ga.GeoassimWarning, match="1 outside the levels"):
            seen = cases.seen_by(background, 40, -90, level=[level, 900])
        assert_allclose(seen["background"], [0.5, np.nan])


@pytest.mark.parametrize(("calendar", "days"), [("standard", 28), ("360_day", 30)])
def test_times_are_linear_in_their_calendar(calendar, days):
    times = xr.date_range("2001-02-01", periods=2, freq="MS", calendar=calendar)
    background = cases.region() + xr.DataArray([0, days], {"valid_time": times})
    with pytest.warns(ga.GeoassimWarning, match="1 outside the times"):
        seen = cases.seen_by(background, 40, -90, time=["2001-02-08T07:00-05:00", "2001-04-01"])
    assert_allclose(seen["background"], [7.5, np.nan])


def test_a_field_made_from_its_coordinates_is_no_coordinate():
    field = cases.region() + cases.region()["lat"] / 4
    for state in (field, field.to_dataset(name="ozone")):
        rows = ga.analyze(state, cases.scattered(units="ppb"), cases.OI).observations
        assert_allclose(rows["background"], rows["lat"] / 4)
