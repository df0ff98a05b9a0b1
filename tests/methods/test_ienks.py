import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.cli.cluster import Cluster, running_on
from geoassim.methods import ienks
from tests import twins

pytestmark = pytest.mark.filterwarnings("ignore:IEnKS has not converged")


def one_window(members=8):
    model, truth, obs, first = twins.lorenz(5, members)
    return model, [0, truth["time"].values[-1]], obs.isel(obs=slice(160, None, 2)), first


def by_hand(model, end, obs, first, weights, iterations):
    """Gauss-Newton steps with ensemble transforms, one domain at a time."""
    E, y, count = first.values.T, obs["value"].values, len(first)
    mean, X = E.mean(axis=1), E - E.mean(axis=1, keepdims=True)
    w, T = np.zeros((40, count)), np.tile(np.eye(count), (40, 1, 1))
    for iteration in range(iterations + 1):
        start = np.array([mean[j] + X[j] @ (w[j][:, None] + T[j]) for j in range(40)])
        run = model(first.copy(data=start.T), 0, end).values.T
        if iteration == iterations:
            break
        seen = run[::2].mean(axis=1)
        for j in range(40):
            Y = (run[::2] - seen[:, None]) @ np.linalg.inv(T[j])
            hessian = (count - 1) * np.eye(count) + Y.T @ (weights[j, :, None] * Y)
            w[j] -= np.linalg.solve(hessian, (count - 1) * w[j] - Y.T @ (weights[j] * (y - seen)))
            values, vectors = np.linalg.eigh(hessian / (count - 1))
            T[j] = vectors / np.sqrt(values) @ vectors.T
    return run.T


@pytest.mark.parametrize("taper", [None, twins.TAPER], ids=["global", "local"])
@pytest.mark.parametrize("memory", [10**9, 0], ids=["kept", "retraced"])
def test_it_equals_a_plain_loop(taper, memory, monkeypatch):
    monkeypatch.setattr(ienks, "_CONVERGED", 0)
    monkeypatch.setattr(ienks, "KEPT_BYTES", memory)
    model, times, obs, first = one_window()
    apart = np.abs((first["lon"].values[:, None] - obs["lon"].values + 180) % 360 - 180)
    weights = np.ones(apart.shape) if taper is None else taper(np.radians(apart) * 6371)
    result = ga.cycle(first, obs, ga.IEnKS(taper, iterations=4), model, times=times)
    assert_allclose(result.ensemble, by_hand(model, times[1], obs, first, weights, 4), atol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize(
    "inflation", [None, 1.2, ga.RTPS(0.5), ga.RTPP(0.5), ga.AdaptiveInflation()]
)
@pytest.mark.parametrize("taper", [twins.TAPER, "auto"])
def test_one_step_with_a_model_that_stands_still_is_the_letkf(taper, inflation):
    _, _, obs, first = twins.lorenz(4, 12)
    found, exact = (
        ga.cycle(first, obs, method, lambda state, start, end: state)
        for method in (ga.IEnKS(taper, inflation, iterations=1), ga.LETKF(taper, inflation))
    )
    assert_allclose(found.ensemble, exact.ensemble, atol=1e-9)
    assert_allclose(found.increment, exact.increment, atol=1e-9)
    assert_allclose(found.observations["rank"], exact.observations["rank"])


@pytest.mark.parametrize("window", [1, 3])
def test_a_linear_models_noise_counts_as_in_the_filter(window):
    _, _, obs, first = twins.lorenz(7, 12)
    model = ga.models.Linear(np.roll(0.9 * np.eye(40), 1, 0), noise=0.5)
    found = ga.cycle(first, obs, ga.IEnKS(window=window), model, smooth=True)
    exact = ga.cycle(first, obs, ga.LETKF(), model, smooth=window)
    assert_allclose(found.ensemble, exact.ensemble, atol=1e-9)
    assert_allclose(found.variance, exact.variance, atol=1e-9)


@pytest.mark.parametrize("time", [0.25, 0.5, 0.999])
def test_an_observation_within_a_step_sees_its_share_of_a_random_walk(time):
    prior, obs = (
        ga.models.ring(2).expand_dims(member=1000),
        ga.make_observations(3, 0, 0, 1, time=time),
    )
    model = ga.models.Model(lambda state, start, end: state, noise=2.0)
    result = ga.cycle(prior, obs, ga.IEnKS(), model, times=[0, 1])
    gain = 4 * time / (4 * time + 1)
    assert result.mean[1, 0].item() == pytest.approx(3 * gain, rel=0.1)
    assert result.variance[1, 0].item() == pytest.approx(4 - 4 * time * gain, rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize("taper", [None, twins.TAPER], ids=["global", "local"])
def test_it_estimates_a_parameter(taper):
    members = 15 if taper else 50
    model, truth, obs, first = twins.lorenz(41, members, forcing=9.0)
    forcing = ("member", np.random.default_rng(0).normal(7, 1.5, members))
    method, times = ga.IEnKS(taper, 1.1, iterations=3), truth["time"].values[::4]
    result = ga.cycle(xr.Dataset({"x": first, "forcing": forcing}), obs, method, model, times=times)
    assert abs(result.mean["forcing"][-1] - 9) < 0.3


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The filter seems to have diverged")
def test_it_follows_a_run_that_one_linear_step_loses():
    model, truth, obs, first = twins.lorenz(12 * 30, 30)
    obs = obs.isel(obs=np.isin(obs["time"], truth["time"][::12]))
    # A first guess as good as an analysis: from a far one, the cost has many minima.
    first = truth[0].drop_vars("time") + 0.1 * (first - truth[0].drop_vars("time"))
    iterated, single = (
        twins.score(ga.cycle(first, obs, ga.IEnKS(None, 1.44, iterations=n), model), truth[::12], 5)
        for n in (10, 1)
    )
    assert iterated < 0.6 < 1 < single


def test_no_convergence_is_warned_of_with_the_costs():
    prior = ga.models.ring(2) + xr.DataArray([1.0, 2, 3], dims="member")
    obs = ga.make_observations(100, 0, 0, 0.1, time=1)
    with pytest.warns(ga.GeoassimWarning, match="IEnKS has not converged at 1") as caught:
        result = ga.cycle(prior, obs, ga.IEnKS(iterations=3), lambda x, *_: x**3, times=[0, 1])
    costs = re.search(r"cost was (.*?)\. ", str(caught[0].message))[1].split(", ")
    assert len(costs) == 4
    assert float(costs[0]) == pytest.approx((100 - 12) ** 2 / 0.02, rel=1e-4)
    assert result.attrs["unconverged"] == 1


@pytest.mark.parametrize("members", [3, 50])
def test_one_analysis_iterates_a_nonlinear_operator_to_an_accurate_observation(members):
    prior = ga.models.ring(2) + xr.DataArray(np.linspace(1, 3, members), dims="member")
    obs = ga.make_observations(27, 0, 0, 0.01, variable="cube")
    operators = {"cube": lambda state, obs: state.sel(lon=obs.lon) ** 3}
    result = ga.analyze(prior.chunk(lon=1), obs, ga.IEnKS(), operators=operators)
    assert_allclose(result.mean, 3, atol=1e-4)
    assert_allclose(result.variance**0.5, 0.01 / 27, rtol=0.01)
    root = {"cube": lambda state, obs: 6 * state.sel(lon=obs.lon).where(lambda x: x < 4)}
    with pytest.raises(ga.InputError, match=r"returned NaN.*bounds"):
        ga.analyze(prior, obs, ga.IEnKS(), operators=root)


def test_bounds_hold_after_the_model_and_its_noise():
    _, _, obs, first = twins.lorenz(4, 10)
    method = ga.IEnKS(twins.TAPER, bounds=(0, 9), window=2, iterations=2)
    result = ga.cycle(first, obs, method, ga.models.Lorenz96(noise=0.5))
    assert (result.ensemble.min(), result.ensemble.max()) == (0, 9)


def test_correlated_errors_are_refused():
    obs = ga.make_observations([1, 2], 0, [0, 9], error_covariance=np.eye(2) + 0.5)
    with pytest.raises(ga.InputError, match="IEnKS cannot take correlated"):
        ga.analyze(one_window()[3], obs, ga.IEnKS())


@pytest.mark.long
@pytest.mark.parametrize("workers", [None, 2], ids=["threads", "cluster"])
def test_chunks_change_nothing(workers, tmp_path):
    _, truth, obs, first = twins.lorenz(5, 4)
    first = xr.Dataset({"x": first.astype("f4"), "forcing": ("member", [7.0, 8, 8.5, 9])})
    method = ga.IEnKS(twins.TAPER, ga.AdaptiveInflation(), window=2, iterations=2)
    given = obs, method, ga.models.Lorenz96(noise={"x": 0.1})
    options = {"times": truth["time"].values[[0, 1, 3, 4]], "smooth": True}
    exact = ga.cycle(first, *given, **options)
    with running_on(Cluster(workers=workers)):
        store = tmp_path if workers else None
        lazy = ga.cycle(first.chunk(lon=20), *given, **options, store=store)
        assert lazy.ensemble["x"].chunks is not None
        lazy = lazy.compute()
    for part in ("mean", "variance", "increment", "ensemble"):
        xr.testing.assert_allclose(getattr(lazy, part), getattr(exact, part), atol=1e-4)


def test_levels_beyond_the_vertical_cutoff_stay_as_they_are():
    grid = ga.make_grid(lat=(0, 2), lon=(0, 2))
    levels = xr.DataArray([850.0, 700, 200], dims="level", attrs={"units": "hPa"})
    prior = ga.Exponential(1, 300, vertical="900 hPa").sample(
        grid.expand_dims(level=levels).assign_coords(level=levels), 8, seed=0
    )
    obs = ga.make_observations([2, 1], 1, [1, 2], 0.1, level=850, level_units="hPa")
    result = ga.analyze(prior, obs, ga.IEnKS(ga.GaspariCohn(500, "400 hPa")))
    assert (abs(result.increment).max(["lat", "lon"]) > 1e-12).values.tolist() == [
        True,
        True,
        False,
    ]
    assert_allclose(result.observations["analysis"], [2, 1], atol=0.1)
