import numpy as np
import pytest
import xarray as xr

import geoassim as ga
from geoassim.methods.solvers.anchors import Lattice
from tests import cases

TAPER, TOLERANCE = ga.GaspariCohn(1500), 0.05


def twin(grid, lat, lon, error=1.0, members=20, model=ga.Gaussian(1, 600), **more):  # noqa: B008
    fields = model.sample(grid, members + 1, seed=0)
    obs = ga.make_observations(0, lat, lon, error, **more)
    return fields[:-1], ga.simulate_observations(fields.isel(member=-1, drop=True), obs, seed=1)


def places(count, lat, lon):
    random = np.random.default_rng(2)
    north = np.degrees(np.arcsin(random.uniform(*np.sin(np.radians(lat)), count)))
    return north, random.uniform(*lon, count)


def both(prior, obs, taper=TAPER, tolerance=TOLERANCE, **settings):
    return (
        ga.analyze(prior, obs, ga.LETKF(taper, tolerance=t, **settings)) for t in (tolerance, None)
    )


def misses(found, exact):
    return (found.mean - exact.mean) / np.sqrt(exact.variance)


def rms(field):
    return float(np.sqrt((field**2).mean()))


def reported(result):
    return float(result.observations["interpolation_error"].max())


def test_the_lattice_interpolates_a_smooth_field_everywhere():
    lattice, position = Lattice(30), np.random.default_rng(0).normal(size=(3000, 3))
    position = np.vstack([position, [[0, 0, 1], [0, 0, -1], [1, -1e-17, 0], [1e-3, 0, 1]]])
    position /= np.linalg.norm(position, axis=1, keepdims=True)
    anchors, first, t = lattice.stencils(*lattice.places(position))

    def cubic(values, t):
        return np.polynomial.polynomial.polyval(
            t, np.polynomial.polynomial.polyfit(np.arange(-1, 3), values, 3), False
        )

    field = anchors @ [1, 2, 3]
    rows = [cubic(field[first[:, row] + np.arange(4)[:, None]], t[:, row]) for row in range(4)]
    np.testing.assert_allclose(cubic(np.array(rows), t[:, 4]), position @ [1, 2, 3], atol=2e-3)


@pytest.mark.long
def test_it_holds_at_the_poles_and_the_seam():
    prior, obs = twin(ga.make_grid(step=1.0), *places(6000, (-90, 90), (0, 360)))
    found, exact = both(prior, obs)
    z = misses(found, exact)
    assert 1e-3 < rms(z) < TOLERANCE and reported(found) == pytest.approx(rms(z), rel=0.25)
    for part in (z.sel(lat=slice(84, 90)), z.sel(lat=slice(-90, -84)), z.isel(lon=[-1, 0, 1])):
        assert rms(part) < TOLERANCE
    assert rms(np.sqrt(found.variance / exact.variance) - 1) < 0.01
    assert float(found.mean.sel(lat=[-90, 90]).std("lon").max()) < 1e-12
    xr.testing.assert_allclose(found.ensemble.mean("member"), found.mean)
    np.testing.assert_allclose(found.ensemble.var("member", ddof=1), found.variance)


@pytest.mark.long
@pytest.mark.parametrize("error", [1, 0.1, 0.01])
def test_it_holds_at_the_edges_of_a_swath_and_a_mask(error):
    grid = ga.make_grid(lat=(-15, 15), lon=(-30, 30), step=0.25)
    prior, obs = twin(grid, *places(3000, (-14, 14), (-9, 9)), error)
    is_sea = (grid.lat - 5) ** 2 + (grid.lon - 9) ** 2 > 25
    with pytest.warns(ga.GeoassimWarning, match="not used"):
        found, exact = both(prior.where(is_sea), obs)
    z = misses(found, exact)
    assert rms(z) > 1e-4 and (z.notnull() == is_sea).all()
    assert float(np.sqrt((z**2).mean("lat").max())) < TOLERANCE  # on every meridian
    assert rms(z.where((grid.lat - 5) ** 2 + (grid.lon - 9) ** 2 < 36)) < TOLERANCE
    far = {"lon": abs(grid.lon) > 24}
    np.testing.assert_array_equal(found.ensemble.isel(far), prior.isel(far))


@pytest.mark.parametrize("tolerance", [0.2, 0.01])
def test_a_smaller_tolerance_is_met_too(tolerance):
    prior, obs = twin(cases.region(0.2), *places(300, (30, 50), (-100, -76)), 0.3)
    assert tolerance / 100 < rms(misses(*both(prior, obs, tolerance=tolerance))) < tolerance


def deep(count=30):
    level = xr.DataArray(np.linspace(1000, 100, count), dims="level", attrs={"units": "hPa"})
    grid = cases.region(0.5).expand_dims(level=count).assign_coords(level=level)
    pressure = np.random.default_rng(3).uniform(600, 1000, 1500)
    model = ga.Gaussian(1, 600, vertical="200 hPa")
    return twin(grid, *places(1500, (30, 50), (-100, -76)), model=model, level=pressure)


@pytest.mark.long
def test_it_interpolates_in_the_vertical():
    prior, obs = deep()
    found, exact = both(prior, obs, ga.GaspariCohn(1500, "300 hPa"))
    z = misses(found, exact)
    assert rms(z) > 1e-3 and float(np.sqrt((z**2).mean(["lat", "lon"]).max())) < TOLERANCE
    high = {"level": prior.level < 290}
    np.testing.assert_array_equal(found.ensemble.isel(high), prior.isel(high))


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_chunks_change_nothing(dtype):
    prior, obs = deep(16)
    method = ga.LETKF(ga.GaspariCohn(1500, "500 hPa"), 1.1, tolerance=TOLERANCE)
    whole = ga.analyze(prior := prior.astype(dtype), obs, method)
    lazy = ga.analyze(prior.chunk(lat=17, lon=20), obs, method).compute()
    cases.assert_same(lazy, whole, 1e-6 if dtype == "float32" else 1e-11)
    assert 0 < reported(lazy) == pytest.approx(reported(whole), rel=1e-4)


def test_a_coarse_grid_is_solved_exactly():
    found, exact = both(cases.noise(cases.region(3), 8), cases.scattered(lat=(31, 47)))
    cases.assert_same(found, exact, 0)
    assert reported(found) < 1e-12 and "interpolation_error" not in exact.observations


def test_units_bounds_and_the_hybrid():
    prior, obs = twin(cases.region(0.5), *places(200, (30, 50), (-100, -76)))
    tiny = obs.assign(value=(obs.value + 3) * 1e-45, error=obs.error * 1e-45)
    assert 0 < rms(misses(*both((prior + 3) * 1e-45, tiny, bounds=(0, None)))) < TOLERANCE
    methods = (
        ga.Hybrid(TAPER, covariance=cases.COVARIANCE, draws=9, tolerance=t) for t in (0.05, None)
    )
    assert 0 < rms(misses(*(ga.analyze(prior, obs, one) for one in methods))) < TOLERANCE


def test_a_miss_is_told(monkeypatch):
    monkeypatch.setattr("geoassim.methods.solvers.interpolated._MARGIN", 1e9)
    monkeypatch.setattr("geoassim.methods.solvers.interpolated._USUAL_STEPS", 1)
    prior, obs = twin(cases.region(0.5), *places(200, (30, 50), (-100, -76)), 0.1)
    with pytest.warns(ga.GeoassimWarning, match="spreads from the exact one"):
        ga.analyze(prior, obs, ga.LETKF(TAPER, tolerance=0.005))


def test_what_is_refused():
    class Own(ga.LETKF):
        def update(self, X, Y, d):
            return super().update(X, Y, d)

    for kind, tolerance in ((ga.LETKF, 0), (ga.LETKF, 5), (ga.LETKF, "5%"), (Own, 0.05)):
        with pytest.raises(ga.InputError, match="tolerance"):
            kind(TAPER, tolerance=tolerance)


def test_the_command_reports_the_distance(geoassim):
    prior, obs = twin(cases.region(0.5), *places(200, (30, 50), (-100, -76)))
    prior.rename("x").to_netcdf("prior.nc")
    obs.to_dataframe()[["lat", "lon", "value", "error"]].to_csv("obs.csv", index=False)
    run = geoassim("analyze obs.csv --background prior.nc --cutoff 1500 --tolerance .05 -o a.zarr")
    distance = reported(ga.open_analysis("a.zarr"))
    assert 0 < distance < 0.05 and f"the mean is {distance:.2g} spreads" in run.out
    assert (
        "--tolerance belongs to --method letkf"
        in geoassim("analyze obs.csv --tolerance .05 -o a.nc").err
    )


def cycled(tolerance, steps, store=None, **more):
    """A tracer that is carried eastwards, with model error."""
    grid, noise = ga.make_grid(lat=(-10, 10), step=1.0), ga.Gaussian(0.3, 1200)
    fields = ga.Gaussian(1, 1200).sample(grid, 21, seed=0)

    def model(state, start, end):
        return 0.95 * state.roll(lon=3)

    model.noise = noise
    truth = ga.simulate(fields[-1].drop_vars("member"), model, np.arange(steps), seed=1)
    obs = ga.simulate_observations(
        truth, ga.make_observations(0, *places(300, (-10, 10), (0, 359)), 0.5), seed=2
    )
    method = ga.LETKF(ga.GaspariCohn(2500), 1.05, tolerance=tolerance)
    return ga.cycle(fields[:-1], obs, method, model, seed=3, store=store, **more), truth


@pytest.mark.long
def test_a_cycled_twin_is_as_good_as_the_exact_filter(tmp_path):
    (found, truth), (exact, _) = cycled(TOLERANCE, 20, tmp_path), cycled(None, 20)
    assert rms(found.mean - truth) == pytest.approx(rms(exact.mean - truth), rel=0.03)
    assert 1e-3 < reported(found) < TOLERANCE
    xr.testing.assert_equal(cycled(TOLERANCE, 20, tmp_path)[0].observations, found.observations)


def test_a_smoother_carries_the_interpolated_transform_back():
    found, exact = (cycled(tolerance, 3, smooth=2)[0] for tolerance in (TOLERANCE, None))
    assert 1e-3 < rms(misses(found, exact)) < TOLERANCE
