import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import geoassim as ga
from geoassim.methods import var4d
from tests import twins


@pytest.fixture
def by_adjoint(monkeypatch):
    """Small states take the way of large ones."""
    monkeypatch.setattr(var4d, "_MOST_DIRECT", 5)


def lorenz_window():
    model, truth, obs, first = twins.lorenz(7)
    return model, truth["time"].values[::3], obs.isel(obs=slice(0, None, 7)), first


def minimum(model, obs, first):
    """By a general minimiser, on plain runs of the model."""
    times, points = obs["time"].values, np.round(obs["lon"].values / 9).astype(int)

    def residuals(x):
        run = {t: model(first.copy(data=x), 0, t).values if t else x for t in np.unique(times)}
        seen = [run[time][point] for time, point in zip(times, points, strict=True)]
        return np.concatenate([(x - first.values) / 1.5, obs["value"].values - seen])

    found = least_squares(residuals, first.values, xtol=1e-12, ftol=1e-12)
    return found.x, np.diag(np.linalg.inv(found.jac.T @ found.jac))


@pytest.mark.long
@pytest.mark.parametrize("has_tangent", [True, False])
def test_it_finds_the_minimum_and_its_hessian(has_tangent):
    model, times, obs, first = lorenz_window()
    given = model if has_tangent else lambda *arguments: model(*arguments)
    result = ga.cycle(first, obs, ga.Var4D(1.5, window=2), given, times=times, smooth=True)
    mean, variance = minimum(model, obs, first)
    assert_allclose(result.mean[0], mean, atol=2e-3)
    assert_allclose(result.variance[0], variance, rtol=0.01)
    assert_allclose(result.mean[-1], model(result.mean[0], 0, times[-1]), atol=1e-10)
    assert "perfect model" in result.attrs["variance"]


@pytest.mark.long
@pytest.mark.parametrize("has_tangent", [True, False])
def test_conjugate_gradients_find_the_same_and_draw_the_variance(has_tangent, by_adjoint):
    model, times, obs, first = lorenz_window()
    given = model if has_tangent else ga.models.Model(model, adjoint=model.adjoint)
    result = ga.cycle(first, obs, ga.Var4D(1.5, window=2), given, times=times, smooth=True)
    mean, variance = minimum(model, obs, first)
    assert_allclose(result.mean[0], mean, atol=5e-3)
    ratio = np.sqrt(result.variance[0].values / variance)
    assert abs(ratio.mean() - 1) < 0.05
    assert ratio.std() < 0.15
    assert result.attrs["variance"].endswith("from 50 draws")


@pytest.mark.long
def test_a_large_state_with_an_adjoint_is_kriged_along_the_flow():
    ring, B = ga.models.ring(14400), ga.Exponential(2, "300 km")
    lon = ring["lon"].values[np.random.default_rng(0).choice(3000, 30, replace=False)]
    obs = ga.make_observations(np.sin(lon / 3), 0, lon, 0.3, time=1)
    result = ga.cycle(ring, obs, ga.Var4D(B), ga.models.Advection(50), times=[0, 1])
    exact = ga.analyze(ring, obs, ga.OI(B))
    assert_allclose(result.mean[1], exact.mean, atol=1e-3)
    assert float((result.variance[1] / exact.variance)[:3000].mean()) == pytest.approx(1, abs=0.1)
    with pytest.raises(ga.InputError, match=r"no adjoint.*14,400 columns.*IEnKS"):
        ga.cycle(ring, obs, ga.Var4D(B), lambda state, start, end: state, times=[0, 1])


def test_a_large_state_with_few_modes_needs_no_adjoint():
    ring = ga.models.ring(5000)
    modes = ga.Modes(xr.concat([ring + 1, ring + np.sin(np.arange(5000.0))], "member"))
    obs = ga.make_observations([1, 2, 4], 0, [0, 10, 20], 1, time=1)
    found, exact = (
        ga.cycle(ring, obs, method, lambda x, *_: x.roll(lon=3), times=[0, 1])
        for method in (ga.Var4D(modes), ga.KF(modes))
    )
    assert_allclose(found.mean, exact.mean, atol=1e-8)
    assert_allclose(found.variance, exact.variance, atol=1e-8)


def test_the_barotropic_model_with_its_own_operators():
    model = ga.models.Barotropic(6, dt="2h")
    truth = model.initial(ga.datasets.gfs().isel(time=0)).reset_coords(drop=True)
    B, times = model.covariance(0.1, "2000 km"), [0, 6 * 3600]
    first = truth + B.perturbations.isel(member=slice(0, None, 2)).sum("member")
    sites = ga.make_observations(0, [0, 30, -50, 70], [0, 90, 200, 300], 0.05, variable="u")
    run = ga.simulate(truth, model, times)
    obs = ga.simulate_observations(run, sites, operators=model.operators)
    found, nearly = (
        ga.cycle(first, obs, method, model, operators=model.operators)
        for method in (ga.Var4D(B), ga.EKF(B))
    )
    assert_allclose(
        found.increment, nearly.increment, atol=0.01 * float(abs(nearly.increment).max())
    )


def test_a_wrong_adjoint_is_refused():
    model, times, obs, first = lorenz_window()
    wrong = ga.models.Model(model, model.tangent, adjoint=model.tangent)
    with pytest.raises(ga.InputError, match="adjoint is not the transpose"):
        ga.cycle(first, obs, ga.Var4D(1.0), wrong, times=times)


def test_no_convergence_is_warned_of_with_the_costs():
    model, times, obs, first = lorenz_window()
    wrong = ga.models.Model(model, lambda state, change, start, end: change)
    with pytest.warns(ga.GeoassimWarning, match="Var4D has not converged at 0.") as caught:
        result = ga.cycle(first, obs, ga.Var4D(1.5), wrong, times=times)
    costs = re.search(r"cost was (.*?)\. ", str(caught[0].message))[1].split(", ")
    assert len(costs) > 1
    assert (np.diff(np.array(costs, float)) <= 0).all()
    assert len(caught) == 1 <= result.attrs["unconverged"]


def test_a_models_noise_is_said_to_be_left_out():
    _, times, obs, first = lorenz_window()
    with pytest.warns(ga.GeoassimWarning, match="takes the model as perfect") as caught:
        ga.cycle(first, obs, ga.Var4D(1.0), ga.models.Lorenz96(noise=0.1), times=times)
    assert len(caught) == 1


@pytest.mark.long
@pytest.mark.parametrize("way", ["direct", "adjoint"])
def test_it_estimates_a_parameter(way, request):
    if way == "adjoint":
        request.getfixturevalue("by_adjoint")
    model, truth, obs, _ = twins.lorenz(9, forcing=9.0)
    first = xr.Dataset({"x": truth[0].drop_vars("time"), "forcing": 7.0})
    method = ga.Var4D({"x": 0.1, "forcing": 3.0}, window=2)
    result = ga.cycle(first, obs, method, model, times=truth["time"].values[::4])
    std = float(result.variance["forcing"][-1]) ** 0.5
    assert std < 0.5
    assert abs(result.mean["forcing"][-1] - 9) < 3 * std


def test_one_analysis_is_3d_var_with_functions_correlated_errors_masks_and_chunks():
    grid = ga.make_grid(lat=(38, 42), lon=(-92, -88)) + 2
    grid[0, 0] = np.nan
    R = 0.04 * (np.eye(3) + 0.5) / 1.5
    obs = ga.make_observations([9, 7, 5], [40, 41, 39], -90, error_covariance=R, variable="square")
    operators = {"square": lambda state, obs: state.sel(lat=obs.lat, lon=obs.lon) ** 2}
    B = ga.Exponential(1, "300 km")
    exact = ga.analyze(grid, obs, ga.Var3D(B), operators=operators)
    found = ga.analyze(grid.chunk(lat=2), obs, ga.Var4D(B), operators=operators)
    assert_allclose(found.mean, exact.mean, atol=1e-5)
    assert_allclose(found.variance, exact.variance, rtol=1e-3)


def test_cross_validation_and_answers_are_the_kalman_filters():
    grid, B = ga.make_grid(lat=(36, 45), lon=(-94, -82)) + 60, ga.Exponential(20, "300 km")
    obs = ga.datasets.ozone(time="1987-06-19")
    found, exact = (ga.cross_validate(grid, obs, m, folds=2) for m in (ga.Var4D(B), ga.KF(B)))
    assert found.attrs["crps"] == pytest.approx(exact.attrs["crps"])
    found, exact = (ga.analyze(grid, obs, m).average(grid) for m in (ga.Var4D(B), ga.KF(B)))
    assert_allclose([found.mean, found.variance], [exact.mean, exact.variance])


def test_bounds_hold_and_a_series_is_refused():
    obs = ga.make_observations(-4, 0, 0, 1, time=[0, 1, 2])
    ring, model = ga.models.ring(5), ga.models.Advection(0.5)
    result = ga.cycle(ring + 1, obs, ga.Var4D(1.0, bounds=(0, None)), model)
    assert result.mean.min() == result.observations["analysis"].min() == 0
    with pytest.raises(ga.InputError, match="Var4D links times by a model"):
        ga.analyze(ring.expand_dims(time=[0, 1, 2]), obs, ga.Var4D(1.0))
