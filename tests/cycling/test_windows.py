"""What Var4D and IEnKS share: windows, the observations' own times, and stores."""

import sys

import cftime
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import geoassim as ga
from geoassim.observations.flags import Flag
from tests import twins

SIZE = 7
RING = ga.models.ring(SIZE).rename("x")
RANDOM = np.random.default_rng(0)
ROOT = RANDOM.normal(size=(SIZE, SIZE)) / 2
B, FIRST = ROOT @ ROOT.T, RING + RANDOM.normal(size=SIZE)
# Members with exactly that mean and covariance.
MEMBERS = FIRST + xr.DataArray(
    np.sqrt(SIZE - 0.5) * np.hstack([ROOT, -ROOT]), dims=("lon", "member")
)
ADVECTION = ga.models.Advection(0.7)
each_method = pytest.mark.parametrize("name", ["Var4D", "IEnKS"])


def run(name, obs, model=ADVECTION, window=1, **more):
    if name == "Var4D":
        return ga.cycle(FIRST, obs, ga.Var4D(B, window=window), model, **more)
    return ga.cycle(MEMBERS, obs, ga.IEnKS(window=window), model, **more)


def observed(times, seed=1):
    random, count = np.random.default_rng(seed), len(times)
    places, errors = random.uniform(0, 360, count), random.uniform(0.3, 1, count)
    return ga.make_observations(random.normal(size=count), 0, places, errors, time=times)


def by_hand(obs, time, latest, matrix_to):
    """The mean and variance at a time, given the observations up to the `latest`, in one step."""
    obs = obs.isel(obs=obs["time"].values <= latest)
    nodes = np.append(RING["lon"], 360)
    G = np.zeros((obs.sizes["obs"], SIZE))
    for row, (lon, own) in enumerate(zip(obs["lon"].values, obs["time"].values, strict=True)):
        G[row] = [np.interp(lon, nodes, np.append(one, one[0])) for one in matrix_to(own).T]
    K = B @ G.T @ np.linalg.inv(G @ B @ G.T + np.diag(obs["error"].values ** 2))
    mean, P = FIRST.values + K @ (obs["value"].values - G @ FIRST.values), B - K @ G @ B
    M = matrix_to(time)
    return M @ mean, np.diag(M @ P @ M.T)


def advected(time):
    return np.array([ADVECTION(RING + one, 0, time).values for one in np.eye(SIZE)]).T


@each_method
@pytest.mark.parametrize("smooth", [False, True])
def test_the_first_window_equals_the_kalman_filter_and_smoother(name, smooth):
    model = ga.models.Linear(np.eye(SIZE) + RANDOM.normal(size=(SIZE, SIZE)) / 5)
    obs = observed(np.repeat([0, 1, 2, 3], 3))
    exact = ga.cycle(FIRST, obs, ga.KF(B), model, smooth=smooth)
    result = run(name, obs, model, window=3, smooth=smooth)
    for part in ("mean", "variance", "increment"):
        assert_allclose(getattr(result, part), getattr(exact, part), atol=1e-10)
    for column in ("background", "spread", "analysis"):
        assert_allclose(result.observations[column], exact.observations[column], atol=1e-10)
    assert result.attrs["unconverged"] == 0


@pytest.mark.long
@settings(max_examples=10, deadline=None)
@given(st.sampled_from(["Var4D", "IEnKS"]), st.integers(0, 1000), st.integers(1, 3))
def test_each_observation_counts_at_its_own_time_and_none_ahead_of_it(name, seed, window):
    obs = observed(np.random.default_rng(seed).uniform(0, window, 8), seed)
    result = run(name, obs, window=window, times=np.arange(window + 1))
    for time in range(window + 1):
        mean, variance = by_hand(obs, time, time, advected)
        assert_allclose(result.mean[time], mean, atol=1e-8)
        assert_allclose(result.variance[time], variance, atol=1e-8)


@each_method
def test_many_times_are_interpolated_between_stops(name):
    calls = []

    def model(state, start, end):
        calls.append(round(end - start, 6))
        return ADVECTION(state, start, end)

    obs = observed(np.linspace(0.001, 1, 200))
    result, (mean, _) = run(name, obs, model, times=[0, 1]), by_hand(obs, 1, 1, advected)
    assert set(calls) == {1, round(1 / 12, 6)}
    assert_allclose(result.mean[1], mean, atol=2e-3)
    at_the_end = run(name, obs.assign(time=obs["time"] * 0 + 1), times=[0, 1])
    assert np.abs(at_the_end.mean[1] - mean).max() > 0.05


@pytest.mark.long
@pytest.mark.parametrize("window", [1, 2, 4])
def test_ienks_counts_no_observation_twice_as_its_window_slides(window):
    obs = observed(np.arange(0.25, 8.1, 0.25))
    result = run("IEnKS", obs, window=window, times=np.arange(9), smooth=True)
    for time in range(9):
        mean, variance = by_hand(obs, time, time + window, advected)
        assert_allclose(result.mean[time], mean, atol=1e-8)
        assert_allclose(result.variance[time], variance, atol=1e-8)


@pytest.mark.parametrize("window", [1, 2, 3])
@pytest.mark.parametrize("time", [0, 1, 4])
def test_var4d_counts_no_observation_twice_as_its_window_slides(window, time):
    obs = ga.make_observations(4, 0, 0, 1, time=time)
    method = ga.Var4D(1.0, window=window)
    result = ga.cycle(RING, obs, method, ga.models.Advection(0), times=np.arange(9))
    assert_allclose(result.mean[:, 0], [0] * time + [2] * (9 - time), atol=1e-12)


@each_method
@pytest.mark.parametrize(
    "origin", [np.datetime64("2020-02-29"), cftime.Datetime360Day(2020, 2, 29)]
)
def test_dates(name, origin):
    hour = np.timedelta64(1, "h")

    def model(state, start, end):
        return ADVECTION(state, 0, (np.timedelta64(end - start) / hour) / 24)

    obs = observed(np.array([3, 7, 7, 20]) / 24)
    dated = obs.assign(time=("obs", np.datetime64("2020-02-29") + hour * np.array([3, 7, 7, 20])))
    day = 24 * hour if isinstance(origin, np.datetime64) else (24 * hour).item()
    result = run(name, dated, model, times=[origin, origin + day])
    assert_allclose(result.mean[1], by_hand(obs, 1, 1, advected)[0], atol=1e-8)


@each_method
def test_observations_beyond_the_times_are_flagged_but_rounding_is_no_cause(name):
    obs = observed(np.array([-0.01, -1e-12, 0.1 + 0.2, 0.6 + 1e-12, 0.61]))
    with pytest.warns(ga.GeoassimWarning, match="2 of 5 observations are not used"):
        result = run(name, obs, times=[0, 0.3, 0.6])
    assert result.observations["qc"].values.tolist() == [
        Flag.OUTSIDE_TIMES,
        0,
        0,
        0,
        Flag.OUTSIDE_TIMES,
    ]
    mean, _ = by_hand(obs.isel(obs=[1, 2]), 0.3, 0.31, advected)
    assert name == "Var4D" or np.allclose(result.mean[1], mean)


@each_method
@pytest.mark.parametrize(
    "model",
    [
        ga.models.Linear(0.2 * np.eye(SIZE)),
        lambda state, start, end: state.roll(lon=1),
        lambda state, start, end: state.roll(lon=int(end - start)),
    ],
)
def test_a_model_that_cannot_stop_within_a_step_is_refused(name, model):
    with pytest.raises(ga.InputError, match="another forecast if it stops at their times"):
        run(name, observed(np.array([0.5, 1])), model, times=[0, 1])
    run(name, observed(np.array([1.0, 1])), model, times=[0, 1])


@each_method
def test_a_rejected_observation_stays_out_of_later_minimisations(name):
    obs = observed(np.repeat([0, 1, 2], 3))
    obs["value"][4] = 500
    checked = run(name, obs, window=2, checks=[ga.BackgroundCheck(6)])
    assert np.flatnonzero(checked.observations["qc"]).tolist() == [4]
    assert_allclose(checked.mean, run(name, obs.drop_isel(obs=4), window=2).mean, atol=1e-10)


@each_method
def test_robust_weights_are_the_kalman_filters(name):
    obs = observed(np.repeat([0, 1, 2], 3))
    obs["value"][4] = 15
    exact = ga.cycle(FIRST, obs, ga.KF(B), ADVECTION, checks=[ga.StudentT()])
    assert exact.observations["weight"][4] < 0.1
    assert_allclose(run(name, obs, window=2, checks=[ga.StudentT()]).mean, exact.mean, atol=1e-6)


@each_method
def test_what_they_cannot_do_is_refused_by_name(name):
    obs = observed(np.arange(4))
    with pytest.raises(ga.InputError, match=f"{name} smooths within its window.*window=3"):
        run(name, obs, window=2, smooth=3)
    state, method = (FIRST, ga.Var4D(B)) if name == "Var4D" else (MEMBERS, ga.IEnKS())
    with pytest.raises(ga.InputError, match=f"{name} iterates"):
        ga.diagnostics.impact(state, obs.drop_vars("time"), method)
    with pytest.raises(ga.InputError, match="window must be a whole number"):
        run(name, obs, window=0)


@each_method
def test_a_shorter_lag_than_the_window(name):
    obs = observed(np.repeat([0, 1, 2, 3], 2))
    result = run(name, obs, window=3, smooth=1)
    for time in range(4):
        assert_allclose(result.mean[time], by_hand(obs, time, time + 1, advected)[0], atol=1e-8)


KILLED = {
    "Var4D": (None, ga.Var4D(1.0, window=3), None),
    "Var4D, window 1": (None, ga.Var4D(1.0), None),
    "IEnKS": (10, ga.IEnKS(None, 1.1, window=3, iterations=1), 0.1),
    "local IEnKS": (10, ga.IEnKS(twins.TAPER, ga.AdaptiveInflation(), iterations=2), 0.1),
    "LPF": (20, ga.LPF(twins.TAPER), 0.1),
}


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:IEnKS has not converged")
@pytest.mark.parametrize("case", KILLED)
@pytest.mark.parametrize("killed_in", [2, 5])
def test_a_killed_run_resumes_to_the_same_result(case, killed_in, tmp_path):
    members, method, noise = KILLED[case]
    lorenz, truth, obs, first = twins.lorenz(13, members)
    times, alive = truth["time"].values[::2], [False]

    def forecast(state, start, end):
        if end == times[killed_in] and not alive[0]:
            raise KeyboardInterrupt
        return lorenz(state, start, end)

    def cycled(**more):
        model, smooth = ga.models.Model(forecast, noise=noise), 1 if case == "LPF" else True
        return ga.cycle(first, obs, method, model, times=times, smooth=smooth, **more).compute()

    with pytest.raises(KeyboardInterrupt):
        cycled(store=tmp_path)
    alive[0] = True
    whole = cycled()
    for again in (cycled(store=tmp_path), cycled(store=tmp_path)):
        for part in ("mean", "variance", "increment"):
            assert_array_equal(getattr(again, part), getattr(whole, part))
        assert again.observations.identical(whole.observations)
        assert again.attrs == whole.attrs


@each_method
def test_a_store_notices_that_an_observations_time_has_changed(name, tmp_path):
    obs = observed(np.array([0.2, 0.7, 1.5]))
    run(name, obs, times=[0, 1, 2], store=tmp_path)
    with pytest.raises(ga.InputError, match="other times, observations"):
        run(name, obs.assign(time=obs["time"] + 0.1), times=[0, 1, 2], store=tmp_path)


@pytest.mark.long
def test_a_program_is_run_to_each_observations_time(tmp_path):
    script = (
        "import sys, xarray; a, b = map(float, sys.argv[3:]); "
        "(xarray.open_dataset(sys.argv[1]) * 0.5 ** (b - a)).to_netcdf(sys.argv[2])"
    )
    words = [sys.executable, "-c", script, "{input}", "{output}", "{start}", "{end}"]
    two, obs, method = (
        MEMBERS.isel(member=[0, 1]),
        observed(np.array([0.5])),
        ga.IEnKS(iterations=1),
    )
    result = ga.cycle(two, obs, method, ga.models.External(words), times=[0, 1], store=tmp_path)
    expected = ga.cycle(two, obs, method, lambda x, a, b: x * 0.5 ** (b - a), times=[0, 1])
    assert_allclose(result.mean, expected.mean)
