import pickle

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import geoassim as ga
from geoassim.grids.harmonics import RADIUS, gaussian_grid
from geoassim.models import Transport
from tests.flows import DAY, bell, solid_body

GLOBE, REGION = ga.make_grid(step=10), ga.make_grid(lat=(-3, 3), lon=(0, 12), step=0.25)
HOUR, NOON = np.timedelta64(1, "h"), np.datetime64("2020-01-01T12:00")
DEGREE = np.radians(RADIUS)


def uniform(grid, u=0.0, v=0.0):
    return xr.Dataset({"u": grid + u, "v": grid + v})


def distance(found, exact):
    return float((ga.area_mean((found - exact) ** 2) / ga.area_mean(exact**2)) ** 0.5)


def gained(after, before):
    return float(ga.area_mean(after) / ga.area_mean(before)) - 1


def test_a_bell_comes_back_over_the_poles_the_better_the_finer_the_grid():
    errors, masses = [], []
    for grid in (ga.make_grid(step=step) for step in (5, 2.5, 1.25)):
        after = Transport(solid_body(grid))(bell(grid), 0, 12 * DAY)
        errors.append(distance(after, bell(grid)))
        masses.append(abs(gained(after, bell(grid))))
        assert 0 <= after.min() <= after.max() <= 1
    assert errors[0] > 2 * errors[1] > 20 * errors[2]
    # The docstring's figures.
    assert (round(100 * masses[1], 1), round(100 * masses[2], 2)) == (0.4, 0.06)


FINE = ga.make_grid(step=3)
LAT, LON = gaussian_grid(42)
GRIDS = {
    "with poles": FINE,
    "north to south, transposed": FINE.isel(lat=slice(None, None, -1)).T,
    "-180 to 180, both": ga.make_grid(lon=(-180, 180), step=3),
    "Gaussian": xr.DataArray(np.zeros((len(LAT), len(LON))), {"lat": LAT, "lon": LON}),
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_bell_reaches_the_pole_and_the_far_side(name):
    grid = GRIDS[name]
    model = Transport(solid_body(grid), dt="12h")
    at_pole = model(bell(grid, radius=0.6), 0, 3 * DAY)
    assert distance(at_pole, bell(grid, 90, 0, 0.6)) < 0.01
    assert distance(model(at_pole, 0, 2 * DAY), bell(grid, 30, 90, 0.6)) < 0.01


@settings(max_examples=12, deadline=None)
@given(st.integers(0, 99), st.sampled_from(["1h", "7h", "4 days"]), st.booleans(), st.booleans())
def test_no_wind_or_step_makes_a_new_extreme(seed, dt, linear, is_global):
    random, grid = np.random.default_rng(seed), GLOBE if is_global else REGION[::3, ::3]
    wind = uniform(grid, *random.normal(0, 30, (2, *grid.shape)))
    before = grid + (random.uniform(size=grid.shape) < 0.3)
    after = Transport(wind, dt=dt, linear=linear, diffusion=seed**3)(before, 0, 8 * DAY)
    assert 0 <= after.min() <= after.max() <= 1 + 1e-9


def test_a_real_wind_that_diverges_grows_no_spike():
    gfs = ga.datasets.gfs().isel(time=0)
    after = Transport(gfs)(gfs["total_ozone"], 0, 10 * DAY)
    assert gfs["total_ozone"].min() <= after.min() <= after.max() <= gfs["total_ozone"].max()
    assert after.attrs == gfs["total_ozone"].attrs


def test_a_small_sources_mass_is_kept_though_its_plume_is_sharp():
    source = REGION.copy()
    source[12, 4] = 1
    after = Transport(uniform(REGION, 5, 1), source=source, inflow=0)(REGION, 0, DAY)
    assert float(after.sum()) == pytest.approx(DAY, rel=0.002)


def test_a_harmonic_diffuses_at_its_rate_and_mass_is_kept():
    grid, kappa = ga.make_grid(step=3), 2e7
    lat, lon = np.radians(grid["lat"]), np.radians(grid["lon"])
    wave = grid + (np.cos(lat) * (np.sin(lat) * np.cos(lon) + np.cos(lat) * np.sin(2 * lon))).values
    after = Transport(uniform(grid), diffusion=kappa)(2 + wave, 0, 4 * DAY)
    assert_allclose(after, 2 + wave * np.exp(-6 * kappa / RADIUS**2 * 4 * DAY), atol=4e-3)
    spot = bell(grid, 80, 0)
    assert abs(gained(Transport(uniform(grid), diffusion=kappa)(spot, 0, 4 * DAY), spot)) < 1e-7


def projected():
    x, y = np.meshgrid(2e4 * np.arange(-40, 41), 2e4 * np.arange(-30, 31))
    lon, lat = pyproj.Proj(proj="stere", lat_0=90, lat_ts=60)(x + 3e6, y - 2e6, inverse=True)
    return xr.DataArray(0 * x, {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}, ("y", "x"))


@pytest.mark.parametrize("kind", ["latitudes and longitudes", "projected"])
def test_a_puff_moves_spreads_and_decays_as_the_closed_form(kind):
    grid = (
        projected() if kind == "projected" else ga.make_grid(lat=(51, 62), lon=(44, 68), step=0.2)
    )
    lat, lon = xr.broadcast(grid["lat"], grid["lon"])

    def puff(centre, squared):
        metres = pyproj.Geod(a=RADIUS, f=0).inv(lon, lat, 0 * lon + centre, 0 * lat + 56.5)[2]
        return grid + np.exp(-(metres**2) / (2 * squared)) / squared

    # A zonal wind that turns the whole globe by 5° in half a day.
    model = Transport(solid_body(FINE, 0, 36), diffusion=4e4, decay="1 day", inflow=0)
    exact = np.exp(-0.5) * puff(58, 8e4**2 + 4e4 * DAY)
    assert distance(model(puff(53, 8e4**2), 0, DAY / 2), exact) < 0.01


def test_a_wind_along_a_projected_grids_axes():
    grid = projected()
    wind = xr.Dataset({"x_wind": grid + 10, "y_wind": grid})
    before = grid + np.exp(-((grid["x"] - 30) ** 2 + (grid["y"] - 30) ** 2) / 30)
    after = Transport(wind)(before, 0, 20_000)
    centre = [float((after * grid[dim]).sum() / after.sum()) for dim in "xy"]
    assert centre == pytest.approx([40.2, 30], abs=0.15)


@pytest.mark.parametrize("dt", ["10min", "5h"])
def test_a_source_decay_and_inflow_reach_their_steady_state(dt):
    tracer = REGION.assign_attrs(units="ppb")
    source = (REGION + 0.002).assign_attrs(units="ppm h-1")
    model = Transport(uniform(REGION, 5), source=source, decay="1 day", inflow=10, dt=dt)
    after = model(tracer, 0, 10 * DAY).sel(lat=0, lon=slice(2, None))
    exact = 48 - 38 * np.exp(-(after["lon"] + 0.25) * DEGREE / 5 / DAY)
    assert_allclose(after, exact, rtol=0.02 if dt == "10min" else 0.06)


@pytest.mark.parametrize("units", ["ppmV/h", "ppm hour-1", "ppmV per hour", "1e3 ppb h**-1"])
def test_a_sources_units(units):
    source = (GLOBE + 1).assign_attrs(units=units)
    after = Transport(uniform(GLOBE), source=source)(GLOBE.assign_attrs(units="ppbV"), 0, 7200)
    assert_allclose(after, 2000)


def test_an_ensemble_of_winds_without_labels_on_dask():
    grid = REGION[::4, ::4]
    wind = uniform(grid, 1, 0.2) * xr.DataArray([1.0, 5, 9], dims="member")
    prior = ga.Exponential(1, 300).sample(grid, 3, seed=0).drop_vars("member")
    given = ga.make_observations(1, 0, 5, 1, time=[0, DAY]), ga.LETKF(), Transport(wind)
    assert_allclose(ga.cycle(prior.chunk(lon=5), *given).mean, ga.cycle(prior, *given).mean)


def test_the_smoother_of_a_model_that_all_but_forgets_patterns():
    grid, times = ga.make_grid(lat=(40, 46), lon=(0, 8)), 3 * 3600 * np.arange(5)
    obs = ga.make_observations([4.0, -3], 43, [4, 6], 1, time=times[[2, 4]])
    B, model = ga.Matern(3, "300 km"), Transport(uniform(grid, 15, 3), linear=True)
    smoothed, at_once = (
        ga.cycle(grid, obs, method, model, times=times, smooth=True)
        for method in (ga.KF(B), ga.Var4D(B, window=4))
    )
    assert_allclose(smoothed.mean, at_once.mean, atol=1e-3)
    assert_allclose(smoothed.variance, at_once.variance, atol=1e-3)


def test_air_that_enters_is_like_the_edges_or_follows_a_series():
    wind, ramp = uniform(REGION, 20), REGION + REGION["lon"].values + 5
    assert_allclose(Transport(wind)(ramp, 0, 2 * DAY), 5, atol=1e-6)
    series = xr.concat([REGION, REGION + 48], "time").assign_coords(
        time=NOON + HOUR * np.array([0, 48])
    )
    after = Transport(wind, inflow=series)(REGION, NOON, NOON + 24 * HOUR).sel(lat=0)
    assert_allclose(after[4:-4], (24 - (after["lon"] + 0.25) * DEGREE / 20 / 3600)[4:-4], atol=0.5)


def test_a_series_of_winds_in_knots_on_another_grid_is_interpolated_in_time():
    wind = xr.concat([uniform(GLOBE), uniform(GLOBE, 40)], "time")
    wind = wind.assign_coords(time=NOON + HOUR * np.array([0, 24])).chunk(time=1)
    wind["u"].attrs["units"] = wind["v"].attrs["units"] = "knots"
    ramp = REGION + REGION["lon"].values
    after = Transport(wind)(ramp, "2020-01-01T12", "2020-01-02T00")
    moved = 10 * 1852 / 3600 * DAY / 2 / DEGREE
    assert_allclose((ramp - after).sel(lat=0, lon=slice(4, 11)), moved, rtol=0.005)
    with pytest.raises(ga.InputError, match="The wind covers 2020-01-01T12:00 to 2020-01-02T12:00"):
        Transport(wind)(ramp, NOON, NOON + 30 * HOUR)


def test_each_level_and_member_has_its_own_wind():
    levels = xr.DataArray([850.0, 500], dims="level", attrs={"units": "hPa"})
    winds = xr.concat([solid_body(GLOBE, 0), solid_body(GLOBE, 60)], "level")
    winds, one = winds.assign_coords(level=levels), bell(GLOBE, radius=0.8)
    model = Transport(winds.isel(level=[1, 0]))
    after = model(one.expand_dims(member=2, level=levels).transpose("lat", ...), 0, DAY)
    own = winds.rename(level="member").assign(c=one.expand_dims(member=levels.values))
    by_own = Transport()(own, 0, DAY)
    assert by_own["u"].identical(own["u"])
    for number, level in enumerate(levels.values):
        alone = Transport(winds.isel(level=number))(one, 0, DAY)
        assert_allclose(after.isel(member=1, level=number), alone, atol=1e-12)
        assert_allclose(by_own["c"][number], alone, atol=1e-12)
        assert_allclose(model(one.assign_coords(level=level), 0, DAY), alone, atol=1e-12)
    with pytest.raises(ga.InputError, match="2 values along level, which the tracer lacks"):
        model(one, 0, DAY)


def test_a_model_forecasts_the_states_own_wind_on_the_way():
    def faster(wind, start, end):
        return wind.assign(u=wind["u"] + (end - start) / 3600)

    state = uniform(REGION).assign(a=REGION + REGION["lon"].values, b=REGION + 1)
    after = Transport(faster, variable=["a", "b"])(state, 0, 10 * 3600)
    assert_allclose(after["u"], 10)
    assert_allclose((state - after)["a"].sel(lat=0, lon=6), 5 * 36000 / DEGREE, rtol=1e-3)
    assert_allclose(after["b"], 1)


def test_chunks_pickling_and_a_store_that_knows_its_wind(tmp_path):
    grid, times = REGION[::4, ::4], NOON + 6 * HOUR * np.arange(4)
    wind = uniform(grid, 5, 1).expand_dims(time=times).copy(deep=True)
    prior = ga.Exponential(1, 300).sample(grid, 5, seed=0)
    obs = ga.make_observations([1, 2, 3, 4], 0, 5, 1, time=times)

    def run(wind, prior=prior, count=4, **more):
        model = pickle.loads(pickle.dumps(Transport(wind)))
        return ga.cycle(prior, obs.isel(obs=slice(count)), ga.LETKF(), model, **more).compute().mean

    whole = run(wind)
    assert_allclose(run(wind, prior.chunk(lon=5)), whole, atol=1e-12)
    run(wind.isel(time=slice(3)), count=3, store=tmp_path)
    assert_array_equal(run(wind, store=tmp_path), whole)
    with pytest.raises(ga.InputError, match="other times, observations or series"):
        run(wind.where(wind["time"] < times[-1], 2.0), store=tmp_path)


def test_the_kalman_filter_takes_the_linear_model():
    grid = REGION[::4, ::4] + 0
    obs = ga.make_observations(1, 0, 3, 0.1, time=0)
    given = grid, obs, ga.KF(ga.Gaussian(1, "150 km"))
    wind, times = uniform(grid, 3 * DEGREE / DAY), [0, DAY]
    result = ga.cycle(*given, Transport(wind, linear=True, dt="8h"), times=times)
    assert result.variance.sel(lat=0).idxmin("lon").values.tolist() == [3, 6]
    with pytest.raises(ga.InputError, match="KF needs a linear model"):
        ga.cycle(*given, Transport(wind), times=times)


WIND = uniform(REGION, 5)
PPB = REGION.assign_attrs(units="ppb")
REFUSALS = {
    "two components": lambda: Transport(WIND[["u"]]),
    "several winds": lambda: Transport(WIND.assign(u10=WIND["u"], v10=WIND["v"])),
    "must be a Dataset": lambda: Transport(WIND["u"]),
    "diffusion must be": lambda: Transport(WIND, diffusion=-1),
    "decay must be a span": lambda: Transport(WIND, decay=1e-5),
    "source must be a number": lambda: Transport(WIND, source=np.ones(3)),
    "With no wind given": lambda: Transport()(REGION, 0, 1),
    "does not cover": lambda: Transport(WIND)(GLOBE, 0, 1),
    "is missing, or over 300": lambda: Transport(WIND.where(WIND["lat"] < 2))(REGION, 0, 1),
    "has gaps": lambda: Transport(WIND)(REGION.where(REGION["lat"] < 2), 0, 1),
    "forward only": lambda: Transport(WIND)(REGION, 1, 0),
    "3 by 3": lambda: Transport(WIND)(REGION[:2], 0, 1),
    "there are a, b": lambda: Transport()(WIND.assign(a=REGION, b=REGION), 0, 1),
    "must be a field beside": lambda: Transport(WIND, source="s")(REGION, 0, 1),
    "differs from the tracer in lon": lambda: Transport(WIND, source=REGION[:, 1:], inflow=0)(
        REGION, 0, 1
    ),
    "measure different things": lambda: Transport(WIND, source=PPB, inflow=0)(PPB, 0, 1),
    "tracer has no units": lambda: Transport(WIND, source=PPB, inflow=0)(REGION, 0, 1),
    "give inflow": lambda: Transport(WIND, source=1.0)(REGION, 0, 1),
    "does not say in which it lies": lambda: Transport(WIND, source=REGION, inflow=0)(
        REGION.expand_dims(level=2), 0, 1
    ),
    "2 times": lambda: Transport(WIND)(REGION.expand_dims(time=[0, 1]), 0, 1),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(ga.InputError, match=message):
        REFUSALS[message]()
