import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import geoassim as ga
from tests import swaths, terrain

LEVELS = np.array([1.0, 10, 50, 150, 300, 500, 700, 850, 1000])
EDGES = 100 * np.concatenate([[0], (LEVELS[1:] + LEVELS[:-1]) / 2, [np.inf]])


def on_pressures(members=None, levels=LEVELS, seed=0):
    shape = (members or 1, len(levels), *terrain.GRID.shape)
    values = np.random.default_rng(seed).uniform(20, 80, shape)
    coords = {"level": ("level", levels, {"units": "hPa"}), **terrain.GRID.coords}
    field = xr.DataArray(values, coords, ("member", "level", "lat", "lon"), "O3", {"units": "ppb"})
    return field if members else field[0]


def H(state, obs):
    exact = obs.assign(error=1e-30 + 0 * obs["error"])
    return ga.simulate_observations(state, exact)["value"].values


def at(field, obs):
    return field.interp(lat=obs["lat"], lon=obs["lon"]).transpose("obs", ...).values


def test_it_matches_a_plain_loop_on_pressure_levels():
    state, obs = on_pressures(), swaths.pixels(30)
    expected = swaths.plain_loop(obs, at(state, obs), np.tile(EDGES, (30, 1)))
    assert_allclose(H(state, obs), expected, 1e-10)
    upside_down = obs.isel(edge=slice(None, None, -1), layer=slice(None, None, -1))
    assert_allclose(H(state[::-1], upside_down), expected, 1e-10)
    by_mass = (state * 47.9982 / 28.9647e9).assign_attrs(units="kg kg-1")
    in_du = obs.assign({name: obs[name].assign_attrs(units="DU") for name in ("value", "error")})
    other = xr.Dataset({"go3": by_mass, "t": state.assign_attrs(units="K")})
    assert_allclose(H(other, in_du), expected / swaths.DU, 2e-4)


def test_it_matches_a_plain_loop_over_a_mountain():
    obs = swaths.pixels(30)
    state = terrain.model_file(terrain.ozone().values)
    edges = 1e5 * terrain.EDGES_A + terrain.EDGES_B * at(terrain.PS, obs)[:, None]
    lowest = edges[:, -2:].mean(axis=1)
    edges[lowest > 0.7 * obs["pressure_edges"][:, 0].values, -1] = np.inf
    assert np.isinf(edges).any() and np.isfinite(edges[:, -1]).any()
    assert_allclose(H(state, obs), swaths.plain_loop(obs, at(state["o3"], obs), edges), 1e-10)


@given(st.integers(1, 40), st.integers(0, 99))
def test_the_mass_is_kept_whatever_the_layers(layers, seed):
    state, obs = (
        terrain.model_file(terrain.ozone().values),
        swaths.pixels(5, layers=layers, seed=seed),
    )
    obs["lat"][:], obs["lon"][:] = terrain.GRID.lat.values, terrain.GRID.lon.values[:5]
    edges = obs["pressure_edges"]
    obs["pressure_edges"] = edges / edges[:, 0] * at(terrain.PS, obs)[:, None]
    obs["pressure_edges"].attrs, obs["kernel"][:] = {"units": "Pa"}, 1
    thickness = np.diff(1e5 * terrain.EDGES_A + terrain.EDGES_B * at(terrain.PS, obs)[:, None])
    mass = 1e-9 * swaths.MOLES * (at(state["o3"], obs) * thickness).sum(axis=1)
    assert_allclose(H(state, obs), mass, 1e-9)


def test_a_mean_mixing_ratio_and_its_own_air():
    state, obs = on_pressures() * 0 + 50, swaths.pixels(5, units="ppb")
    air = np.random.default_rng(0).uniform(1e4, 3e4, obs["kernel"].shape)
    total = 50 * obs["kernel"] * air + 1e9 * (1 - obs["kernel"]) * obs["prior"]
    found = H(state.assign_attrs(units="ppb"), obs.assign(air=(("obs", "layer"), air)))
    assert_allclose(found, total.sum("layer") / air.sum(axis=1), 1e-10)


def test_above_a_low_top_the_prior_stands_and_the_user_hears():
    state, obs = on_pressures(levels=LEVELS[4:]), swaths.pixels(9)
    edges = np.tile([2e4, *EDGES[5:]], (9, 1))
    with pytest.warns(ga.GeoassimWarning, match="leave out .*% of the air"):
        assert_allclose(H(state, obs), swaths.plain_loop(obs, at(state, obs), edges), 1e-10)


@pytest.mark.parametrize("chunks", [None, {"lat": 2, "lon": 4}])
def test_an_ensemble_at_several_times_by_chunks(chunks):
    early, late, obs = on_pressures(4), on_pressures(4, seed=1), swaths.pixels(20)
    times = np.array(["2020-01-01T00", "2020-01-01T04"], "M8[s]")
    series = xr.concat([early, late], xr.DataArray(times, dims="time", name="time"))
    between = (0.75 * early + 0.25 * late).mean("member").assign_attrs(units="ppb")
    obs["value"][:] = H(between, obs)
    obs["time"] = "obs", np.full(20, np.datetime64("2020-01-01T01", "s"))
    series = series if chunks is None else series.chunk(chunks)
    result = ga.analyze(series, obs, ga.LETKF("auto")).compute()
    assert_allclose(result.observations["background"], obs["value"], 1e-10)
    assert (
        abs(result.increment).max() < 1e-6 < (series.var("member", ddof=1) - result.variance).max()
    )


def test_the_methods_agree():
    state, obs = on_pressures()[:, :3, :3], swaths.pixels(6, (30, 34), (80, 84))
    obs["value"][:] = 1.1 * H(state, obs)
    covariance = ga.Exponential(5, "300 km", vertical="1 scale height")
    oi, kf = (ga.analyze(state, obs, method(covariance)) for method in (ga.OI, ga.KF))
    assert oi.increment.min() > 0 and oi.observations["value"].attrs["units"] == "mol m-2"
    assert_allclose(kf.observations["analysis"], obs["value"], 0.02)
    assert_allclose(oi.increment, kf.increment, atol=0.3 * float(kf.increment.max()))


def test_what_is_missing_masked_or_outside_is_flagged():
    state, obs = on_pressures(), swaths.pixels(5, (30, 34))
    obs["value"][:] = H(state, obs)
    obs["kernel"][0, 3], obs["pressure_edges"][1, 4], obs["lat"][2:4] = np.nan, 2e5, [0, 37.5]
    state[3, -1] = np.nan
    with pytest.warns(ga.GeoassimWarning, match="4 of 5"):
        rows = ga.analyze(state, obs, ga.OI(ga.Exponential(5, "300 km"))).observations
    assert rows["qc"].values.tolist() == [1, 1, 3, 6, 0]


def test_what_cannot_be_summed_is_refused():
    obs = swaths.pixels(2)
    with pytest.raises(ga.InputError, match="must be a mixing ratio"):
        H(on_pressures().assign_attrs(units="ug m-3"), obs)
    with pytest.raises(ga.InputError, match=r"need the pressure.*Supply"):
        H(on_pressures().assign_coords(level=("level", LEVELS, {"units": "m"})), obs)
    with pytest.raises(ga.InputError, match="those of 13 layers"):
        H(on_pressures(), obs.isel(edge=slice(1, None)))


def test_total_ozone_points_and_two_products_in_one_table():
    state, many, few = on_pressures(), swaths.pixels(3), swaths.pixels(2, layers=5, units="DU")
    dobson = ga.make_observations(0, 33, 85, 5, variable="ozone", units="DU")
    sonde = ga.make_observations(0, 33, 85, 5, variable="ozone", level=500, level_units="hPa")
    assert_allclose(H(state, dobson), ga.Column()(state, dobson), 1e-12)
    tables = [many, sonde, few, dobson]
    expected = np.concatenate([H(state, table) for table in tables])
    assert_allclose(H(state, ga.join_observations(tables)), expected, 1e-12)
    with pytest.raises(ga.InputError, match="total columns, but the levels of O3 end at 200 hPa"):
        H(on_pressures(levels=LEVELS[4:]), dobson)


@pytest.mark.parametrize("units", ["mol m-2", "ppb"])
@pytest.mark.parametrize("top", [0, 3])
@pytest.mark.filterwarnings("ignore:The levels of")
def test_superobservations_are_unbiased(units, top):
    steep = xr.DataArray([3e3, 8e3, 2e3, 400, 90, 60, 45, 40, 25], dims="level")
    state = (0 * on_pressures() + steep)[top:].assign_attrs(units="ppb").rename("O3")
    obs = swaths.pixels(4000, units=units)
    obs["error"][:] = np.random.default_rng(0).uniform(1, 2, 4000)
    # Kernel and prior go together, as they do under a cloud.
    obs["prior"] *= obs["kernel"].values ** 2
    obs["value"][:] = H(state, obs)
    means = ga.superobs(obs, "300 km")
    for table in (means, ga.superobs(means, "600 km")):
        assert table.sizes["obs"] < 30
        assert_allclose(H(state, table), table["value"], 1e-3)
