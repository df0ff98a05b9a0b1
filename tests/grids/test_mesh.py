import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull, SphericalVoronoi

import geoassim as ga
from geoassim.grids import mesh
from geoassim.grids.grid import Grid
from geoassim.grids.horizontal import horizontal_weights
from geoassim.grids.sphere import degrees_of_vectors, unit_vectors
from tests import cases, oracles
from tests.meshes import points, spiral

ANYWHERE = degrees_of_vectors(np.random.default_rng(1).normal(size=(400, 3)))


def flattened(grid):
    return points(*cases.points_of(grid), dim="point")


def inside(field, lat, lon):
    places = np.broadcast_arrays(np.array(lat, float), np.array(lon, float))
    return horizontal_weights(Grid.of(field), *map(np.atleast_1d, places)).inside


def matrix(field, lat, lon):
    """H (obs, point) by trying every face of the convex hull."""
    position = unit_vectors(field["lat"], field["lon"])
    faces, H = ConvexHull(position).simplices, np.zeros((len(lat), field.size))
    for row, target in zip(H, unit_vectors(lat, lon), strict=True):
        shares = np.linalg.solve(position[faces].transpose(0, 2, 1), target)
        face = shares.min(axis=1).argmax()
        row[faces[face]] = shares[face] / shares[face].sum()
    return H


GLOBAL = {
    "even": spiral(300),
    "stretched": spiral(600, stretch=4),
    "scattered": points(*degrees_of_vectors(np.random.default_rng(2).normal(size=(500, 3)))),
}


@pytest.mark.parametrize("field", GLOBAL.values(), ids=GLOBAL)
def test_weights_and_areas_are_those_of_delaunay_and_voronoi(field):
    lat, lon = np.append(ANYWHERE, [[90, -90, 0], [0, 0, 180]], axis=1)
    grid, values = Grid.of(field), cases.noise(field)
    seen = cases.seen_by(values, lat, lon)["background"]
    assert_allclose(seen, matrix(field, lat, lon) @ values.values, rtol=1e-9)
    assert_allclose(grid.areas(), SphericalVoronoi(grid.position).calculate_areas(), rtol=1e-8)


def test_the_area_mean_does_not_favour_where_the_mesh_is_fine():
    field = spiral(3000, stretch=3)
    sine = field + np.sin(np.radians(field["lat"].values))
    assert sine.mean() > 0.5
    assert_allclose([ga.area_mean(sine), ga.area_mean(sine**2)], [0, 1 / 3], atol=2e-3)


@pytest.mark.parametrize("lat", [(-90, 90), (-85, 85)])
def test_a_flattened_grid_with_repeated_points_is_whole(lat):
    field = flattened(ga.make_grid(lat=lat, lon=(0, 360), step=5))
    grid = Grid.of(field)
    assert inside(field, *ANYWHERE).all() and inside(field, [90, -90, 88], 17).all()
    assert_allclose([grid.areas().sum(), grid.spacing], [4 * np.pi, 556], rtol=1e-3)


def test_holes_bays_and_the_far_side_are_outside():
    field = spiral(30_000)
    lat, lon = field["lat"], field["lon"]
    hole, bay = np.hypot(lat - 45, lon + 10) < 5, (lon > 8) & (abs(lat - 45) < 4)
    field = field[(abs(lat - 45) < 15) & (abs(lon) < 25) & ~hole & ~bay]
    assert inside(field, [45, 35, 55, 45], [0, 20, 20, -20]).all()
    assert not inside(field, [45, 45, 45, 63, -45, 45], [-10, 12, 22, 0, 180, 28]).any()
    assert inside(field, field["lat"], field["lon"]).all()
    with pytest.warns(ga.GeoassimWarning, match="1 outside the grid"):
        cases.seen_by(field, [45, 45], [0, -10])


def test_points_in_single_file_do_not_bridge_the_land_beside_them():
    sea = flattened(ga.make_grid(lat=(0, 20), lon=(0, 20)))
    field = xr.concat([sea, points(np.full(15, 10.0), np.arange(21.0, 36), "point")], "point")
    assert inside(field, [10, 14, 6], [30, 26, 26]).tolist() == [True, False, False]


@pytest.mark.parametrize("step", [1, 2e-4])
def test_a_regional_mesh_reaches_its_edges_and_spans_a_nest(step):
    coarse = ga.make_grid(lat=(40, 40 + 12 * step), lon=(0, 12 * step), step=step)
    fine = ga.make_grid(lat=(40 + 4 * step, 40 + 8 * step), lon=(4 * step, 8 * step), step=step / 3)
    field = xr.concat([flattened(coarse), flattened(fine)], "point")
    lat, lon = np.meshgrid(*[np.linspace(0, 12 * step, 50)] * 2)
    assert inside(field, 40 + lat.ravel(), lon.ravel()).all()
    assert not inside(field, 40 - step / 2, 5 * step).any()


def test_a_mesh_is_triangulated_once(monkeypatch):
    calls, hull = [], mesh._hull
    monkeypatch.setattr(mesh, "_hull", lambda position: calls.append(1) or hull(position))
    obs = cases.scattered(6, time=[0, 0, 1, 1, 2, 2])
    run = ga.cycle(cases.noise(spiral(777), 5), obs, ga.LETKF("auto"), lambda state, *_: state)
    assert ga.area_mean(run.variance).shape == (3,) and len(calls) == 1


@pytest.mark.parametrize("chunks", [None, {"cell": 70}])
def test_the_letkf_matches_a_plain_loop(chunks):
    field, obs = spiral(200), cases.scattered(lat=(-89, 89), lon=(-180, 180))
    prior = cases.noise(field, 6).transpose("member", "cell")
    Hx = matrix(field, obs["lat"].values, obs["lon"].values) @ prior.values.T
    expected = oracles.plain_letkf(
        prior.values.T[:, None], field["lat"].values, field["lon"].values, Hx, obs, 5000
    )
    method = ga.LETKF(ga.GaspariCohn("5000 km"))
    result = ga.analyze(prior.chunk(chunks) if chunks else prior, obs, method)
    assert_allclose(result.ensemble.transpose("cell", "member"), expected[:, 0], atol=1e-9)


METHODS = [
    cases.OI,
    ga.Var3D(cases.COVARIANCE),
    ga.KF(cases.COVARIANCE),
    ga.EnSRF(ga.GaspariCohn("1500 km")),
    ga.EnKF(ga.GaspariCohn("1500 km"), seed=0),
    ga.RHF(ga.GaspariCohn("1500 km")),
]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_at_the_nodes_a_flattened_grid_gives_the_grids_analysis(method):
    background = cases.background_for(method, cases.region(4.0))
    obs = ga.make_observations([11, 9, 12], [30, 38, 46], [-100, -88, -80], 0.5)
    flat = background.stack(point=["lat", "lon"]).reset_index("point")
    expected = ga.analyze(background, obs, method).mean.values.ravel()
    assert_allclose(ga.analyze(flat, obs, method).mean, expected, atol=1e-6)


def test_the_automatic_cutoff_does_not_depend_on_the_order_of_the_points():
    prior = 10 + ga.Gaussian(2, "150 km").sample(cases.region(0.5), members=20, seed=0)
    flat = prior.stack(point=["lat", "lon"]).reset_index("point")
    flat = flat.isel(point=np.random.default_rng(0).permutation(flat.sizes["point"]))
    on_grid, on_mesh = (
        ga.analyze(one, cases.scattered(60), ga.LETKF("auto")).observations["cutoff"].max()
        for one in (prior, flat)
    )
    assert_allclose(on_mesh, on_grid, rtol=0.3)


@pytest.mark.parametrize("dim", ["station", "point"])
def test_stations_count_equally_and_bound_no_operator(dim):
    lat, lon = np.random.default_rng(0).uniform([30, -100], [50, -80], (80, 2)).T
    prior = cases.noise(points(lat, lon, dim), 6)
    assert_allclose(ga.area_mean(prior), prior.mean(dim))
    obs = ga.make_observations(12, lat=55, lon=-90, error=1, variable="first")
    operators = {"first": lambda state, obs: state.isel({dim: [0]}).rename({dim: "obs"})}
    result = ga.analyze(prior, obs, ga.LETKF(), operators=operators)
    assert result.observations["qc"].item() == 0 and result.increment[0] > 0


def test_points_on_a_line_are_refused():
    with pytest.raises(ga.InputError, match="too few or on one line"):
        cases.seen_by(points([1, 2, 3], [1, 2, 4]), 2, 2)


@pytest.mark.long
@pytest.mark.parametrize("name", ["reduced_gg.grib", None])
def test_the_command_line_takes_a_mesh(geoassim, request, name):
    if name is None:
        cases.noise(spiral(500)).to_netcdf(path := "mesh.nc")
    else:
        path = request.getfixturevalue("real") / "models" / name
    obs = cases.scattered(40, lat=(-89, 89), lon=(-180, 180))
    obs[["lat", "lon", "value", "error"]].to_dataframe().to_csv("obs.csv", index=False)
    done = geoassim("analyze obs.csv -o out.nc --background", path)
    assert done.code == 0 and "40 of 40 used" in done.out and "a mesh of" in done.out
    assert geoassim("plot out.nc").code == 0
    refused = geoassim("analyze obs.csv -o out.tif --background", path)
    assert refused.code == 2 and "Name the output .nc" in refused.err
