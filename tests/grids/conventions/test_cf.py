"""Grid mappings, against the projections' own formulas on the sphere."""

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases

R = 6371e3
X, Y = np.arange(-3, 4) * 1e5, np.arange(-2, 3) * 1e5
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "latitude_of_projection_origin": 90.0,
    "straight_vertical_longitude_from_pole": -45.0,
    "scale_factor_at_projection_origin": 1.0,
    "earth_radius": R,
}


def projected(mapping, x=X, y=Y, units="m", names="xy"):
    own = {"units": units} if units else {}
    field = (names[1], names[0]), np.arange(35.0).reshape(5, 7), {"grid_mapping": "crs"}
    return xr.Dataset(
        {"t": field, "crs": ((), 0, mapping)},
        {names[0]: (names[0], x, own), names[1]: (names[1], y, own)},
    )


@pytest.fixture
def opened(tmp_path):
    def saved_and_opened(dataset, **options):
        dataset.to_netcdf(tmp_path / "b.nc")
        return ga.open_state(tmp_path / "b.nc", **options)

    return saved_and_opened


def polar(x, y):
    x, y = np.meshgrid(x, y)
    lat = 90 - 2 * np.degrees(np.arctan(np.hypot(x, y) / (2 * R)))
    return lat, np.degrees(np.arctan2(x, -y)) - 45


WKT = pyproj.CRS(proj="stere", lat_0=90, lon_0=-45, R=R, y_0=2e6).to_wkt()
IN_FEET = pyproj.CRS(proj="stere", lat_0=90, lon_0=-45, R=R, y_0=2e6, units="ft").to_wkt()


@pytest.mark.parametrize(
    "dataset",
    [
        projected(POLAR | {"false_northing": 2e6}),
        projected(POLAR | {"false_northing": 2e3}, X / 1e3, Y / 1e3, "km"),
        projected(POLAR | {"false_northing": 2e6}, X / 1e3, Y / 1e3, "km"),
        projected({key: str(value) for key, value in POLAR.items()}, y=Y - 2e6),
        projected({"crs_wkt": WKT}, X / 1e3, Y / 1e3, "km"),
        projected({"spatial_ref": IN_FEET}, X / 0.3048, Y / 0.3048, ""),
        projected({"crs_wkt": IN_FEET}),
    ],
)
def test_x_and_y_alone_place_a_grid(opened, dataset):
    field = opened(dataset, variable="t")
    assert_allclose([field["lat"], field["lon"]], polar(X, Y - 2e6), atol=1e-7)
    assert field["crs"].attrs["grid_mapping_name"] == "polar_stereographic"


def test_a_cone_with_one_parallel_keeps_its_origin(opened):
    mapping = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": 25.0}
    mapping |= {"latitude_of_projection_origin": 40.0, "longitude_of_projection_origin": -95.0}
    centre = opened(projected(mapping)).sel(x=0, y=0)
    assert_allclose([centre["lat"], centre["lon"]], [40, -95])


def test_a_rotated_pole_with_staggered_winds(opened):
    mapping = {"grid_mapping_name": "rotated_latitude_longitude"}
    mapping |= {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    dataset = projected(mapping, X / 1e5, Y / 1e5, "degrees", ("rlon", "rlat"))
    dataset["u"] = dataset["t"].rename(rlon="srlon").assign_coords(srlon=X / 1e5 + 0.5)
    state = opened(dataset)
    tilt = np.radians(90 - 39.25)
    for name, dim, end in (("t", "rlon", ""), ("u", "srlon", "_2")):
        a, b = np.radians(np.meshgrid(state[dim], state["rlat"]))
        x, y, z = np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)
        x, z = x * np.cos(tilt) - z * np.sin(tilt), x * np.sin(tilt) + z * np.cos(tilt)
        assert_allclose(state[name]["lat" + end], np.degrees(np.arcsin(z)))
        assert_allclose(state[name]["lon" + end], 18 + np.degrees(np.arctan2(y, x)))


def test_the_files_own_positions_count_unless_they_were_never_written(opened):
    lat, lon = polar(X, Y - 2e6)
    for given, expected in ((lat - 1, lat - 1), (np.full_like(lat, 9.96921e36), lat)):
        own = {"lat": (("y", "x"), given), "lon": (("y", "x"), lon)}
        assert_allclose(opened(projected(POLAR, y=Y - 2e6).assign_coords(own))["lat"], expected)


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (projected(POLAR, X / 1e3, Y / 1e3, ""), "units of x"),
        (projected(POLAR, units="degrees"), "units of x"),
        (projected({"grid_mapping_name": "mercator"}), "no central meridian"),
        (projected(POLAR | {"grid_mapping_name": "mine"}), r"\(mine\) cannot be read"),
        (projected({"grid_mapping_name": "rotated_latitude_longitude"}), "lacks 'grid_north_pole"),
    ],
)
def test_what_cannot_be_placed_is_refused(opened, dataset, message):
    with pytest.raises(ga.InputError, match=message):
        opened(dataset)


def test_the_projection_stays_through_an_analysis_and_its_file(opened, tmp_path):
    dataset, (lat, lon) = projected(POLAR, y=Y - 2e6), polar(X, Y - 2e6)
    obs = ga.make_observations(20, lat[2, 4], lon[2, 4], 1)
    for state in (opened(dataset, variable="t"), dataset, dataset.set_coords("crs")["t"]):
        result = ga.analyze(state, obs, cases.OI)
        assert_allclose(result.observations["background"], 18)
        result.to_netcdf(tmp_path / "a.nc")
        assert POLAR.items() <= ga.open_analysis(tmp_path / "a.nc").variance["crs"].attrs.items()
        with netCDF4.Dataset(tmp_path / "a.nc") as file:
            assert file["t_increment"].grid_mapping == "crs"
    with pytest.raises(ga.InputError, match="open it with open_state"):
        ga.analyze(dataset["t"], obs, cases.OI)


def test_the_met_offices_equal_area_grid(real):
    point = ga.open_state(real / "models/cf_laea_xy_only.nc", variable="air_temperature")[7, 7]
    assert_allclose([point["lat"], point["lon"]], [51.5931, 1.3764], atol=5e-5)
