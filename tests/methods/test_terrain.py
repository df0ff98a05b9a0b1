"""Every method on levels that follow a mountain."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases, oracles, terrain

PRIOR, OBS = terrain.ozone(8), terrain.sondes()
CUTOFFS = {
    "200 hPa": lambda a, b: (a - b) / 2e4,
    "0.7 scale heights": lambda a, b: np.log(a / b) / 0.7,
    0.7: lambda a, b: np.log(a / b) / 0.7,
}
chunkings = pytest.mark.parametrize("chunks", [None, {"lat": 2, "lon": 4, "lev": 4, "member": 3}])


class ByNumpy(ga.LETKF):
    def update(self, X, Y, d):
        return super().update(X, Y, d)


def in_chunks(state, chunks):
    return state.chunk({d: n for d, n in chunks.items() if d in state.dims}) if chunks else state


@pytest.mark.long
@chunkings
@pytest.mark.parametrize("method", [ga.LETKF, ByNumpy])
@pytest.mark.parametrize("vertical", CUTOFFS)
def test_the_letkf_matches_a_plain_loop(vertical, method, chunks):
    result = ga.analyze(in_chunks(PRIOR, chunks), OBS, method(ga.GaspariCohn(700, vertical)))
    assert_allclose(result.ensemble, terrain.letkf(PRIOR, OBS, 700, CUTOFFS[vertical]), atol=1e-9)


@chunkings
def test_the_serial_filter_matches_a_plain_loop(chunks):
    x = PRIOR.values.reshape(8, -1).T
    x = np.vstack([x, terrain.operator(OBS) @ x])
    sites = OBS["lat"].values, OBS["lon"].values, 100 * OBS["level"].values
    lat, lon, pressure = map(np.append, terrain.places(), sites)
    for at, value in enumerate(OBS["value"].values, PRIOR[0].size):
        h = x[at] - x[at].mean()
        total = h.var(ddof=1) + 4
        weight = oracles.gaspari_cohn(oracles.haversine(lat, lon, lat[at], lon[at])[:, 0], 700)
        gain = (
            weight
            * oracles.gaspari_cohn(np.abs(pressure - pressure[at]), 2e4)
            * (x @ h)
            / 7
            / total
        )
        x = x + np.outer(gain, value - x[at].mean() - h / (1 + np.sqrt(4 / total)))
    result = ga.analyze(in_chunks(PRIOR, chunks), OBS, ga.EnSRF(ga.GaspariCohn(700, "200 hPa")))
    assert_allclose(result.ensemble.values.reshape(8, -1).T, x[: PRIOR[0].size], atol=1e-9)


@pytest.mark.parametrize("method", [ga.LETKF, ga.EnSRF, ga.EnKF, ga.RHF])
def test_an_observation_changes_what_is_near_it_in_pressure(method):
    obs = ga.make_observations(90, 34, 84, 1, level=500, level_units="hPa")
    result = ga.analyze(PRIOR, obs, method(ga.GaspariCohn(5000, "120 hPa")))
    assert ((result.increment != 0) == (np.abs(terrain.PRESSURE - 5e4) < 12e3)).all()


def test_a_height_is_localized_by_its_pressure_and_a_pressure_by_its_height():
    height = 8000 * np.log(1e5 / terrain.PRESSURE)
    prior = PRIOR.assign_coords(z=(PRIOR.dims[1:], height, {"units": "m"}))
    in_km = OBS.assign(level=(8 * np.log(1000 / OBS["level"])).assign_attrs(units="km"))
    for method in (ga.LETKF, ga.EnSRF):
        expected = ga.analyze(PRIOR, OBS, method(ga.GaspariCohn(700, 0.5)))
        for obs, vertical in ((OBS, "4 km"), (in_km, "4 km"), (in_km, "0.5 scale heights")):
            result = ga.analyze(prior, obs, method(ga.GaspariCohn(700, vertical)))
            assert_allclose(result.ensemble, expected.ensemble, atol=1e-8)


def test_robust_weights_and_adaptive_inflation_take_the_same_levels():
    height = 8000 * np.log(1e5 / terrain.PRESSURE)
    prior = PRIOR.assign_coords(z=(PRIOR.dims[1:], height, {"units": "m"}))
    results = (
        ga.analyze(prior, OBS, ga.LETKF(taper, ga.AdaptiveInflation()), checks=[ga.StudentT()])
        for taper in (ga.GaspariCohn(700, "4 km"), ga.GaspariCohn(700, 0.5))
    )
    cases.assert_same(*results, atol=1e-7)


def test_heights_above_the_ground_serve_where_there_are_no_others():
    height = 8000 * np.log(terrain.PS.values / terrain.PRESSURE)
    prior = PRIOR.assign_coords(height_above_ground=(PRIOR.dims[1:], height, {"units": "m"}))
    obs = ga.make_observations(90, 34, 84, 1, level=3, level_units="km above ground")
    result = ga.analyze(prior, obs, ga.LETKF(ga.GaspariCohn(5000, "2 km")))
    assert ((result.increment != 0) == (np.abs(height - 3000) < 2000)).all()


def covariance():
    lat, lon, pressure = terrain.places()
    apart = oracles.haversine(lat, lon, lat, lon) / 400 + np.abs(pressure - pressure[:, None]) / 2e4
    return 25 * np.exp(-apart)


MODEL = ga.Exponential(5, 400, vertical="200 hPa")


@chunkings
@pytest.mark.parametrize("method", [ga.OI, ga.Var3D, ga.KF])
def test_the_vertical_correlation_goes_by_pressure(method, chunks):
    obs = OBS.assign(lat=2 * (OBS["lat"] / 2).round(), lon=2 * (OBS["lon"] / 2).round())
    background, H = terrain.ozone(), terrain.operator(obs)
    mean, P = oracles.kalman(
        background.values.ravel(), covariance(), H, obs["value"].values, [4] * 30
    )
    result = ga.analyze(in_chunks(background, chunks), obs, method(MODEL))
    assert_allclose(result.mean.values.ravel(), mean, atol=1e-7)
    assert_allclose(result.variance.values.ravel(), P.diagonal(), atol=1e-7)


def test_the_sampler_draws_that_correlation():
    drawn = MODEL.sample(terrain.ozone(), 2000, seed=0)
    # Five standard errors. By the levels' labels the correlation would be up to 0.4 off.
    assert (
        np.abs(np.cov(drawn.values.reshape(2000, -1).T) - covariance()).max() < 25 * 5 / 1000**0.5
    )
    assert_allclose(MODEL.sample(terrain.ozone().chunk(lat=2), 3, seed=0), drawn[:3], atol=1e-9)


def test_a_bare_length_on_counted_levels_is_warned_of():
    state = terrain.ozone().assign_coords(lev=np.arange(1, 7))
    with pytest.warns(ga.GeoassimWarning, match='write "0.5 scale heights"'):
        ga.analyze(state, OBS, ga.OI(ga.Exponential(5, 400, vertical=0.5)))


def test_the_impacts_are_localized_alike():
    obs = OBS.isel(obs=[0])
    method = ga.LETKF(ga.GaspariCohn(700, "200 hPa"))
    found = ga.diagnostics.impact(PRIOR, obs, method)
    # One observation's share is the whole, except that the LETKF weights the error, not the gain.
    assert found["shift"].item() == pytest.approx(found.attrs["shift"], rel=0.7)
    wide = ga.diagnostics.impact(PRIOR, obs, ga.LETKF(ga.GaspariCohn(1e7, "1e7 hPa")))
    assert wide["shift"].item() == pytest.approx(wide.attrs["shift"], rel=1e-5)


@chunkings
def test_a_cycle_places_observations_by_the_forecasts_surface_pressure(chunks, tmp_path):
    state = terrain.model_file(PRIOR.values)
    state["PS"] = state["PS"].expand_dims(member=8)
    obs = OBS.assign(variable="o3", time=("obs", np.ones(30)))

    def falling(state, start, end):
        return state.assign(PS=state["PS"].copy(data=state["PS"].data - 3000))

    method = ga.LETKF(ga.GaspariCohn(700, "200 hPa"))
    result = ga.cycle(in_chunks(state, chunks), obs, method, falling, times=[0, 1])
    expected = ga.analyze(falling(state, 0, 1), obs, method)
    assert_allclose(result.ensemble["o3"], expected.ensemble["o3"], atol=1e-9)
    assert not np.allclose(result.ensemble["o3"], ga.analyze(state, obs, method).ensemble["o3"])


def test_a_model_that_moves_a_coordinate_is_warned_of():
    def falling(state, start, end):
        return state.assign_coords(PS=state["PS"].copy(data=state["PS"].values - 3000))

    with pytest.warns(ga.GeoassimWarning, match="The model changes PS"):
        ga.cycle(PRIOR, OBS.assign(time=("obs", np.arange(30) % 2)), cases.LETKF, falling)


def test_a_column_weighs_each_columns_own_air():
    obs = ga.make_observations(0, [33, 36.5], [84.5, 81])
    state = terrain.model_file(terrain.ozone().values)
    air = (
        1e5 * np.diff(terrain.EDGES_A)[:, None, None]
        + np.diff(terrain.EDGES_B)[:, None, None] * terrain.PS.values
    )
    total = (state["o3"] * air).sum("lev") * 1e-9 / 9.80665 / 0.0289647 / 4.4615e-4
    found = ga.Column("o3")(state, obs)
    assert found.attrs["units"] == "DU"
    assert_allclose(found, cases.interpolated(total, obs), rtol=2e-4)


def test_a_kernel_on_pressure_levels_is_put_on_each_columns_own():
    labels = xr.DataArray([1000.0, 10.0], dims="p", attrs={"units": "hPa"})
    kernel = xr.DataArray([0.0, 1.0], {"p": labels})
    obs, state = ga.make_observations(0, 34, 84), terrain.ozone()
    own = np.log(1e5 / terrain.PRESSURE[:, 2, 2]) / np.log(100)
    found = ga.Column(weights=np.ones(6), kernel=kernel)(state, obs)
    assert_allclose(found, own @ state.values[:, 2, 2])
