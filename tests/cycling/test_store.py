import datetime
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import geoassim as ga
from tests import cases, twins

MODEL = ga.models.Lorenz96(noise=0.05)
RUNS = {
    "enkf": (ga.EnKF(twins.TAPER, ga.AdaptiveInflation()), 8, 2),
    "ekf": (ga.EKF(1.0, 1.1), None, True),
    "oi": (ga.OI(ga.Exponential(1, 900)), None, False),
}


def run(name, store, cycles=7, model=MODEL):
    method, members, smooth = RUNS[name]
    _, _, obs, first = twins.lorenz(7, members)
    return ga.cycle(
        first, obs.isel(obs=slice(40 * cycles)), method, model, store=store, smooth=smooth
    )


def assert_identical(result, expected):
    cases.assert_same(result, expected, atol=0)
    xr.testing.assert_identical(result.observations, expected.observations)


@pytest.mark.long
@pytest.mark.parametrize("name", RUNS)
def test_a_run_stopped_at_any_write_resumes(name, tmp_path, monkeypatch):
    expected, replace, writes = run(name, None), type(tmp_path).replace, []

    def failing(path, target):
        writes.append(target)
        if len(writes) == stop:
            raise KeyboardInterrupt
        return replace(path, target)

    monkeypatch.setattr(type(tmp_path), "replace", failing)
    for stop in (1, 2, 3, 8, 9, 10, 14):
        writes.clear()
        with pytest.raises(KeyboardInterrupt):
            run(name, tmp_path / str(stop))
        assert_identical(run(name, tmp_path / str(stop)), expected)


@pytest.mark.long
def test_a_process_killed_in_mid_write_resumes(tmp_path):
    script = (
        "import itertools, os, sys\n"
        "from tests.cycling.test_store import run\n"
        "count = itertools.count()\n"
        "os.fsync = lambda file: next(count) == 9 and (os.ftruncate(file, 99), os._exit(9))\n"
        "run('enkf', sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path], check=False).returncode == 9
    assert list(tmp_path.glob(".*.partial"))
    assert_identical(run("enkf", tmp_path), run("enkf", None))
    assert not list(tmp_path.glob(".*.partial"))


@pytest.mark.long
@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_goes_on(name, tmp_path):
    run(name, tmp_path, cycles=4)
    first = (tmp_path / "cycle_000003.nc").stat().st_mtime_ns
    for _ in range(2):
        assert_identical(result := run(name, tmp_path), run(name, None))
    assert (tmp_path / "cycle_000003.nc").stat().st_mtime_ns == first
    result.to_netcdf(path := tmp_path.with_suffix(".nc"), members=name == "enkf")
    cases.assert_same(ga.open_analysis(path), result)


def test_other_inputs_are_refused(tmp_path):
    model, _, obs, first = twins.lorenz(4, 6)
    same = {"background": first, "obs": obs, "method": ga.LETKF(twins.TAPER), "model": model}
    ga.cycle(**same, store=tmp_path)
    for message, other in {
        "background": {"background": first + 1e-6},
        "observations": {"obs": obs.assign(error=2 * obs["error"])},
        "method": {"method": ga.LETKF(twins.TAPER, 1.01)},
        "model": {"model": lambda x, start, end: model(x, start, end) + 0.01},
        "seed": {"seed": 1},
    }.items():
        with pytest.raises(ga.InputError, match=message):
            ga.cycle(**same | other, store=tmp_path)
    with pytest.raises(ga.InputError, match="no store"):
        ga.cycle(**same, store=tmp_path.parent)


def raising(state):
    if (state["member"] == 5).any():
        raise FloatingPointError("overflow")
    return state


@pytest.mark.long
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.where(np.arange(8)[:, None] != 5), "NaN.*from 0.15.* to 0.2, for member 5"),
        (lambda x: x[1:], "from 0.15.*every member.*sizes"),
        (lambda x: x[:, 1:], "from 0.15.*every member.*other values of lon"),
        (lambda x: x.assign_coords(lon=x["lon"] + 1), "other values of lon"),
        (lambda x: None, "NoneType"),
        (raising, "from 0.15.* to 0.2, for member 5.*overflow"),
    ],
)
def test_a_failing_model_is_named_and_loses_nothing(spoil, message, tmp_path):
    def forecast(state, start, end):
        return spoil(state) if end > 0.19 else MODEL(state, start, end)

    with pytest.raises(ga.InputError, match=message):
        run("enkf", tmp_path, model=ga.models.Model(forecast, noise=MODEL.noise))
    assert len(list(tmp_path.glob("cycle_*.nc"))) == 4
    assert_identical(run("enkf", tmp_path), run("enkf", None))


class Damping:
    factor = 0.9

    def __call__(self, state, start, end):
        return self.factor * state


def test_changes_inside_a_model_or_its_data_are_noticed(tmp_path, monkeypatch):
    days = np.arange("2001-01-01", "2001-01-05", dtype="M8[D]")
    ring = ga.models.ring(4)
    obs = ga.make_observations(3, 0, 0, 1, time=days, gain=1.0)
    series = ring + xr.DataArray([1.0, 2, 3, 4], {"time": days})
    fading = ga.models.DampedPersistence

    def refused(name, model, other_model, other_obs=obs, between=lambda: None):
        ga.cycle(ring, obs, ga.KF(1), model, store=tmp_path / name)
        between()
        with pytest.raises(ga.InputError, match="was made with"):
            ga.cycle(ring, other_obs, ga.KF(1), other_model, store=tmp_path / name)

    refused("span", fading(0, datetime.timedelta(1)), fading(0, datetime.timedelta(30)))
    refused("series", fading(series, "1D"), fading(series.where(series < 4, 9), "1D"))
    refused("column", Damping(), Damping(), obs.assign(gain=2 * obs["gain"]))
    refused(
        "class", Damping(), Damping(), between=lambda: monkeypatch.setattr(Damping, "factor", 0.5)
    )
