"""A filter that a user adds, with public names only."""

import os
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import geoassim as ga
from tests import cases, oracles


@dataclass(frozen=True)
class ETKF(ga.LocalMethod):
    def update(self, X, Y, d):
        values, vectors = np.linalg.eigh(np.eye(X.shape[1]) + Y.T @ Y)
        increment = X @ (vectors / values) @ vectors.T @ Y.T @ d
        return increment, X @ (vectors / np.sqrt(values)) @ vectors.T


def with_update(function, *settings):
    return type("Own", (ga.LocalMethod,), {"update": lambda self, *a: function(*a)})(*settings)


TAPER = ga.GaspariCohn("900 km")
PRIOR = cases.noise(cases.region(), 8)
SETTINGS = {
    "global": {},
    "local": {"taper": TAPER, "inflation": 1.1},
    "auto": {"taper": "auto", "inflation": ga.AdaptiveInflation()},
    "bounded": {"taper": TAPER, "inflation": ga.RTPS(0.5), "bounds": (9, None)},
    "nearest": {"taper": TAPER, "max_observations": 3},
    "short": {"taper": ga.GaspariCohn("300 km")},
}


@pytest.mark.parametrize("chunks", [None, {"lat": 4, "lon": 5, "member": 3}])
@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_an_etkf_equals_the_letkf(settings, chunks):
    prior = PRIOR.where((PRIOR.lat > 30) | (PRIOR.lon > -100))
    obs = cases.scattered()
    obs = obs.isel(obs=(obs.lat > 33) | (obs.lon > -97))  # clear of the masked corner
    result = ga.analyze(prior.chunk(chunks) if chunks else prior, obs, ETKF(**settings))
    assert bool(result.mean.chunks) == bool(chunks)
    assert result.attrs["method"] == "ETKF"
    cases.assert_same(result.compute(), ga.analyze(prior, obs, ga.LETKF(**settings)))


@pytest.mark.parametrize("chunks", [None, {"lat": 4, "level": 1}])
def test_with_a_vertical_taper(chunks):
    prior = cases.noise(cases.region(), 8, level=[1000, 850, 500, 100])
    prior["level"].attrs["units"] = "hPa"
    obs = cases.scattered(level=np.linspace(500, 1000, 25))
    taper = ga.GaspariCohn("900 km", vertical="300 hPa")
    result = ga.analyze(prior.chunk(chunks) if chunks else prior, obs, ETKF(taper)).compute()
    cases.assert_same(result, ga.analyze(prior, obs, ga.LETKF(taper)))
    assert result.increment.sel(level=500).any()
    assert not result.increment.sel(level=100).any()


def test_in_cycle_with_a_smoother_a_parameter_and_a_store(tmp_path):
    prior = xr.Dataset({"x": PRIOR, "drift": ("member", np.linspace(-1, 1, 8))})
    obs = cases.scattered(time=np.arange(25) % 4, variable="x")

    def run(method, times, **more):
        def model(state, start, end):
            return state.assign(x=state["x"] + state["drift"])

        return ga.cycle(prior, obs.isel(obs=obs.time < times), method, model, smooth=2, **more)

    run(ETKF(TAPER, 1.1), 2, store=tmp_path / "run")
    cases.assert_same(
        run(ETKF(TAPER, 1.1), 4, store=tmp_path / "run"), run(ga.LETKF(TAPER, 1.1), 4)
    )
    with pytest.raises(ga.InputError, match="another method"):
        run(ga.LETKF(TAPER, 1.1), 4, store=tmp_path / "run")


def test_in_cross_validate():
    own, letkf = (ga.cross_validate(PRIOR, cases.scattered(), m(TAPER)) for m in (ETKF, ga.LETKF))
    xr.testing.assert_allclose(own, letkf, atol=1e-9)


def test_the_arguments_are_scaled_as_documented():
    prior, calls = PRIOR.isel(lat=[0, 1], lon=[0, 1]), []
    obs = ga.make_observations(12.0, 30, -100, 0.5)
    ga.analyze(prior, obs, with_update(lambda *a: calls.append(a) or (0 * a[0][:, 0], a[0]), TAPER))
    members = prior.values.reshape(8, 4).T
    anomalies = members - members.mean(axis=1, keepdims=True)
    distance = oracles.haversine(*cases.points_of(prior), 30, -100)[:, 0]
    scales = np.sqrt(oracles.gaspari_cohn(distance, 900)) / (0.5 * np.sqrt(7))
    for (X, Y, d), own, scale in zip(calls, anomalies, scales, strict=True):
        np.testing.assert_allclose(X, [own])
        np.testing.assert_allclose(Y, [anomalies[0] * scale])
        np.testing.assert_allclose(d, [(12 - members[0].mean()) * scale])


@pytest.mark.parametrize("taper", [None, TAPER])
def test_an_update_may_work_in_place_and_return_whole_members(taper):
    def careless(X, Y, d):
        increment, anomalies = ETKF().update(X, Y, d)
        X[:], Y[:], d[:] = anomalies + increment[:, None], 0, 0
        return 0 * increment, X

    prior = cases.noise(cases.region(), 8, time=[0, 1])
    obs = cases.scattered(time=np.arange(25) % 2)
    expected = ga.analyze(prior, obs, ga.LETKF(taper))
    cases.assert_same(ga.analyze(prior, obs, with_update(careless, taper)), expected)


@pytest.mark.parametrize(
    ("update", "message"),
    [
        (lambda X, Y, d: X, r"Own.update must return the increment \(1,\) .* not a ndarray"),
        (lambda X, Y, d: (X, X[:, 0]), r"anomalies \(1, 8\), not \(\(1, 8\), \(1,\)\)"),
        (lambda X, Y, d: (X[:, 0] * np.nan, X), "not real and finite"),
        (lambda X, Y, d: (X[:, 0], X * 1j), "not real and finite"),
    ],
)
def test_a_wrong_result_is_refused(update, message):
    with pytest.raises(ga.InputError, match=message):
        ga.analyze(PRIOR, cases.scattered(), with_update(update, TAPER))


@pytest.mark.parametrize("base", [ga.LETKF, ga.Hybrid])
def test_a_subclass_of_the_letkf_is_not_bypassed_by_the_kernel(base):
    class Halved(base):
        def update(self, X, Y, d):
            increment, anomalies = super().update(X, Y, d)
            return increment / 2, anomalies

    more = {"covariance": cases.COVARIANCE, "draws": 5} if base is ga.Hybrid else {}
    half, whole = (ga.analyze(PRIOR, cases.scattered(), m(TAPER, **more)) for m in (Halved, base))
    xr.testing.assert_allclose(2 * half.increment, whole.increment, atol=1e-9)
    xr.testing.assert_allclose(half.variance, whole.variance, atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize(
    "fault",
    [
        "import numba.core.codegen as c, numba.extending; del c.get_host_cpu_features",
        "import numba.extending as e; e.overload = lambda *a, **k: lambda f: f",
        "import sys; sys.modules['llvmlite'] = None",
    ],
    ids=["import", "compile", "no numba"],
)
def test_without_its_kernel_the_letkf_warns_and_uses_numpy(fault, tmp_path):
    PRIOR.to_netcdf(tmp_path / "prior.nc")
    cases.scattered().to_netcdf(tmp_path / "obs.nc")
    code = (
        f"import xarray as xr, geoassim as ga\n{fault}\n"
        "prior, obs = xr.load_dataarray('prior.nc'), xr.load_dataset('obs.nc')\n"
        "ga.analyze(prior, obs, ga.LETKF(ga.GaspariCohn(900))).ensemble.to_netcdf('result.nc')"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    ended = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert ended.stderr.count("GeoassimWarning: The LETKF's compiled kernel does not") == 1
    expected = ga.analyze(PRIOR, cases.scattered(), ga.LETKF(TAPER)).ensemble
    np.testing.assert_allclose(xr.load_dataarray(tmp_path / "result.nc"), expected, atol=1e-9)


def test_impacts_are_refused_since_the_spread_need_not_tell_the_gain():
    with pytest.raises(ga.InputError, match=r"ETKF\.update\. Use LETKF"):
        ga.diagnostics.impact(PRIOR, cases.scattered(), ETKF())


def test_the_settings_are_checked_whatever_the_subclass_does():
    lax = type("Lax", (ETKF,), {"__post_init__": lambda self: None})
    with pytest.raises(ga.InputError, match="inflation must be"):
        ga.analyze(PRIOR, cases.scattered(), lax(inflation=-1))


OWN_CODE = {
    "a constant": "class C(ga.Covariance):\n def correlation(s, d): return (1 + d / 300) ** -VALUE",
    "a property": "class C(ga.Covariance):\n p = property(lambda s: VALUE)\n"
    " def correlation(s, d): return (1 + d / 300) ** -s.p",
    "an attribute": "class C(ga.Covariance):\n"
    " def __init__(s, *a): super().__init__(*a); s.p = VALUE\n"
    " def correlation(s, d): return (1 + d / 300) ** -s.p",
    "a helper": "def f(d): return d * VALUE\nclass C(ga.LocalMethod):\n"
    " def update(s, X, Y, d): return X @ Y.T @ f(d) / 100, X",
}


@pytest.mark.parametrize("code", OWN_CODE.values(), ids=OWN_CODE)
def test_a_store_notices_an_edit_of_the_users_class(code, tmp_path):
    def run(value):
        names = {"ga": ga, "__name__": "mine"}
        exec(code.replace("VALUE", value), names)
        own = names["C"]
        setup = (PRIOR, own(TAPER)) if hasattr(own, "update") else (PRIOR[0], ga.OI(own(2, 300)))
        obs = cases.scattered(time=np.arange(25) % 3)
        return ga.cycle(setup[0], obs, setup[1], lambda x, *_: x, store=tmp_path / "run").compute()

    cases.assert_same(run("1.0"), run("1.0"))
    with pytest.raises(ga.InputError, match="another method"):
        run("4.0")
