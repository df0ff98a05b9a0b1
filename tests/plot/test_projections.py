import pickle

import cartopy.crs as ccrs
import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import PathCollection
from matplotlib.quiver import Quiver
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases
from tests.meshes import LAMBERT, projected, spiral
from tests.plot.test_maps import colours_at, drawn


def rotated(lat, lon):
    return {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": lat,
        "grid_north_pole_longitude": lon,
        "longitude_of_prime_meridian": 0.0,
    }


POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": -98.0,
    "latitude_of_projection_origin": 90.0,
    "standard_parallel": 45.0,
    "longitude_of_prime_meridian": 0.0,
}
DOMAINS = {
    "Lambert": (LAMBERT, (-2.7e6, 2.6e6), (-2e6, 1.9e6)),
    "hemisphere": (POLAR, (-1.1e7, 1.1e7), (-1.1e7, 1.1e7)),
    "Europe": (rotated(39.25, -162.0), (-28, 18), (-23, 22)),
    "Australasia": (rotated(60.31, 141.38), (142, 230), (-23, 33)),
}


@pytest.mark.parametrize(("mapping", "x", "y"), DOMAINS.values(), ids=DOMAINS)
def test_the_domain_fills_the_frame_and_stations_are_in_their_cells(mapping, x, y):
    field = projected(mapping, np.linspace(*x, 21), np.linspace(*y, 11)) * 0
    obs = ga.make_observations(1, field["lat"].values[2, 15], field["lon"].values[2, 15], 1)
    ax = ga.plot.field(ga.analyze(field, obs, cases.OI))
    assert_allclose(np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1), np.ptp([x, y], axis=1), 1e-6)
    (dot,) = drawn(ax, PathCollection)
    assert_allclose(ax.transLimits.transform(dot.get_offsets()), [[0.75, 0.2]], atol=1e-6)
    assert pickle.loads(pickle.dumps(ax.projection)).x_limits == ax.projection.x_limits


def test_a_wind_along_the_grid_points_along_the_frame():
    zero = projected(LAMBERT, np.linspace(-2e6, 2e6, 41), np.linspace(-1e6, 1e6, 21)) * 0
    wind = xr.Dataset({"x_wind": zero + 10, "y_wind": zero})
    (arrows,) = drawn(ga.plot.wind(wind), Quiver)
    assert_allclose([arrows.U, arrows.V + 10], 10, atol=0.02)
    assert ga.plot.field(wind).get_title() == "x_wind along the grid"


@pytest.mark.parametrize(
    "wrong", [{"longitude_of_central_meridian": -60.0}, {"grid_mapping_name": "unheard_of"}]
)
def test_a_mapping_that_does_not_fit_is_not_used(wrong):
    field = projected(LAMBERT, np.linspace(-5e5, 5e5, 9), np.linspace(-5e5, 5e5, 9))
    ax = ga.plot.field(field.assign_coords(crs=((), 0, LAMBERT | wrong)))
    assert isinstance(ax.projection, ccrs.Mercator)


@pytest.mark.long
@pytest.mark.parametrize(
    ("extent", "lat", "lon"),
    [(None, 20, [-179, -0.1, 0, 0.1, 179]), ((-180, 180, 60, 90), [90, 89, 88], [0, 180, 90])],
)
def test_a_mesh_has_no_seam_and_no_hole_at_the_pole(extent, lat, lon):
    ax = ga.plot.field(spiral(400) + 1, extent=extent, levels=[0, 2])
    # The band has little red, even under the graticule, and a gap is white.
    assert colours_at(ax, lat, lon)[:, 0].max() < 60


def test_a_hole_in_a_mesh_stays_blank():
    field = spiral(2000) + 1
    ax = ga.plot.field(field[np.hypot(field["lat"], field["lon"]) > 20], levels=[0, 2])
    # Off the graticule, which is grey.
    assert (colours_at(ax, 5, [5, 40]).min(axis=1) == 255).tolist() == [True, False]
