import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases, oracles


def plain(prior, obs, cutoff, seen=None, vertical=1.0):
    seen = cases.interpolated(prior, obs).values if seen is None else seen
    columns = prior.values.reshape(len(prior), 1, -1).T
    analysed = oracles.plain_letkf(columns, *cases.points_of(prior), seen, obs, cutoff, vertical)
    return analysed.T.reshape(prior.shape)


@pytest.mark.long
@pytest.mark.parametrize("members", [2, 3, 11, 12, 40, 200])
@pytest.mark.parametrize("error", [1, 0.01])
def test_equals_the_plain_loop(members, error):
    prior = cases.noise(cases.region(), members)
    obs = cases.scattered(150, error=error)
    result = ga.analyze(prior, obs, ga.LETKF(ga.GaspariCohn(900)))
    expected = plain(prior, obs, 900)
    assert_allclose(result.ensemble, expected, rtol=0, atol=1e-8)
    assert_allclose(result.mean, expected.mean(axis=0), rtol=0, atol=1e-8)
    assert_allclose(result.variance, expected.var(axis=0, ddof=1), rtol=0, atol=1e-8)
    assert_allclose(result.increment, (expected - prior).mean("member"), rtol=0, atol=1e-8)


@pytest.mark.parametrize("cutoff", [3000, 12000, 50000])
def test_any_cutoff_on_the_globe(cutoff):
    prior = cases.noise(ga.make_grid(step=10), 10)
    obs = cases.scattered(80, lat=(-89, 89), lon=(0, 350))
    result = ga.analyze(prior, obs, ga.LETKF(ga.GaspariCohn(cutoff)))
    assert_allclose(result.ensemble, plain(prior, obs, cutoff), rtol=0, atol=1e-9)


@pytest.mark.parametrize("inflation", [None, 1.3])
def test_without_a_taper_it_is_the_kalman_update(inflation):
    prior, obs = cases.noise(cases.region(), 15), cases.scattered()
    result = ga.analyze(prior, obs, ga.LETKF(inflation=inflation))
    members = prior.values.reshape(15, -1)
    mean, covariance = oracles.kalman(
        members.mean(axis=0),
        np.cov(members.T) * (inflation or 1),
        cases.operator_matrix(cases.region(), obs),
        obs["value"].values,
        obs["error"].values ** 2,
    )
    assert_allclose(result.mean.values.ravel(), mean, rtol=0, atol=1e-10)
    assert_allclose(np.cov(result.ensemble.values.reshape(15, -1).T), covariance, atol=1e-10)


def test_inflation_multiplies_the_covariance():
    prior, obs = cases.noise(cases.region(), 9), cases.scattered(3)
    result = ga.analyze(prior, obs, ga.LETKF(ga.GaspariCohn(600), inflation=1.44))
    wider = prior + 0.2 * (prior - prior.mean("member"))
    assert_allclose(result.ensemble, plain(wider, obs, 600), rtol=0, atol=1e-10)


def test_one_field_updates_another_through_the_ensemble():
    a = cases.noise(cases.region(), 9)
    b = 3 - 2 * a.expand_dims(level=[1, 2]).transpose("lon", "level", "member", "lat")
    result = ga.analyze(xr.Dataset({"a": a, "b": b}), cases.scattered(variable="a"), cases.LETKF)
    assert float(abs(result.increment["a"]).max()) > 0.1
    assert float(abs(result.ensemble["b"] - (3 - 2 * result.ensemble["a"])).max()) < 1e-10
    assert result.ensemble["b"].dims == b.dims


def test_vertical_taper():
    levels = np.array([900.0, 700, 500, 200])
    prior = cases.noise(cases.region(), 9, level=levels)
    prior["level"].attrs["units"] = "hPa"
    obs = cases.scattered(level=np.resize(levels[:3], 25))
    result = ga.analyze(prior, obs, ga.LETKF(ga.GaspariCohn(900, vertical="300 hPa")))
    seen = cases.interpolated(prior, obs).sel(level=obs["level"]).values
    for level in levels:
        weight = oracles.gaspari_cohn(np.abs(obs["level"].values - level), 300)
        expected = plain(prior.sel(level=level), obs, 900, seen, weight)
        assert_allclose(result.ensemble.sel(level=level), expected, rtol=0, atol=1e-10)
    assert (result.increment.sel(level=200) == 0).all()


def test_taper_by_quantity():
    state = xr.Dataset(
        {name: cases.noise(cases.region(), 9, seed) for seed, name in enumerate("ab")}
    )
    obs = ga.make_observations(12, [34, 46], [-96, -80], 1, variable=["a", "b"])
    tapers = {"a": ga.GaspariCohn(300), "b": ga.GaspariCohn(900)}
    result = ga.analyze(state, obs, ga.LETKF(tapers))
    distance = oracles.haversine(*cases.points_of(state), obs["lat"], obs["lon"])
    assert (
        (result.increment["a"] != 0).values.ravel() == (distance < [300, 900]).any(axis=1)
    ).all()


def test_nonlinear_function():
    prior, obs = cases.noise(cases.region(), 9), cases.scattered(variable="power")

    def power(state, obs):
        return cases.interpolated(state, obs) ** 2 / 10

    result = ga.analyze(prior, obs, cases.LETKF, operators={"power": power})
    assert_allclose(result.ensemble, plain(prior, obs, 1500, power(prior, obs).values), atol=1e-10)
    assert_allclose(result.observations["analysis"], power(result.ensemble, obs).mean("member"))


@pytest.mark.parametrize("taper", [None, ga.GaspariCohn(900)])
def test_huge_spread_and_tiny_error(taper):
    prior = 1e4 * cases.noise(cases.region(), 20)
    obs = ga.make_observations([1e5, 1.1e5], [40, 42], -90, 1e-4)
    result = ga.analyze(prior, obs, ga.LETKF(taper))
    assert (result.variance >= 0).all()
    assert_allclose(result.mean.sel(lat=[40, 42], lon=-90), obs["value"], rtol=0, atol=1e-6)
    assert_allclose(result.variance.sel(lat=[40, 42], lon=-90), 1e-8, rtol=1e-4)


@pytest.mark.parametrize("taper", [None, ga.GaspariCohn(900)])
def test_points_with_no_spread_stay(taper):
    prior = cases.noise(cases.region(), 7).where(cases.region()["lat"] > 38, 0.1)
    result = ga.analyze(prior, cases.scattered(), ga.LETKF(taper, inflation=1.2))
    assert (result.ensemble.sel(lat=slice(30, 38)) == 0.1).all()
    assert (result.variance.sel(lat=slice(30, 38)) == 0).all()


def test_too_short_a_cutoff_warns():
    obs = ga.make_observations(12, 41, -91, 1)
    with pytest.warns(ga.GeoassimWarning, match=r"cutoff is 10 km.*spacing about 222"):
        result = ga.analyze(cases.noise(cases.region(), 5), obs, ga.LETKF(ga.GaspariCohn(10)))
    assert (result.increment == 0).all()


def test_too_few_members_and_empty_members_are_named():
    prior = cases.noise(cases.region(), 5).assign_coords(member=list("abcde"))
    with pytest.raises(ga.InputError, match="only one member"):
        ga.analyze(prior[:1], cases.scattered(), cases.LETKF)
    with pytest.raises(ga.InputError, match="no member dimension"):
        ga.analyze(cases.region().assign_coords(number=0), cases.scattered(), cases.LETKF)
    with pytest.raises(ga.InputError, match="member c is all NaN"):
        ga.analyze(prior.where(prior["member"] != "c"), cases.scattered(), cases.LETKF)


@pytest.mark.parametrize("most", [1, 7, 500])
def test_a_cap_keeps_each_columns_nearest_observations(most):
    prior, obs = cases.noise(cases.region(4), 9), cases.scattered(150)
    result = ga.analyze(prior, obs, ga.LETKF(ga.GaspariCohn(900), max_observations=most))
    distance = oracles.haversine(*cases.points_of(prior), obs["lat"], obs["lon"])
    for point in range(0, len(distance), 5):
        expected = plain(prior, obs.isel(obs=np.argsort(distance[point])[:most]), 900)
        assert_allclose(
            result.ensemble.values.reshape(9, -1)[:, point], expected.reshape(9, -1)[:, point]
        )


@pytest.mark.parametrize("error", [1, 0.01])
@pytest.mark.parametrize("count", [1, 12, 29, 45])
def test_observation_space_gives_the_same(count, error):
    prior, obs = cases.noise(cases.region(), 30), cases.scattered(count, error=error)
    found = ga.analyze(prior, obs, cases.LETKF).ensemble
    np.testing.assert_allclose(found, plain(prior, obs, 1500), atol=1e-8)


@pytest.mark.parametrize(("count", "error"), [(300, 1), (300, 0.3), (300, 0.01), (12, 1)])
def test_float32_is_within_a_thousandth_of_a_spread_whatever_the_chunks(count, error):
    prior = (cases.noise(cases.region(1), 20) - 10).astype("float32")
    obs = cases.scattered(count, error=error)
    obs["value"] -= 10
    found, exact = (ga.analyze(p, obs, cases.LETKF) for p in (prior, prior.astype(float)))
    assert found.ensemble.dtype == np.float32
    assert float((abs(found.ensemble - exact.ensemble) / np.sqrt(exact.variance)).max()) < 1e-3
    cases.assert_same(
        ga.analyze(prior.chunk(lat=5, lon=7), obs, cases.LETKF).compute(), found, 1e-7
    )
