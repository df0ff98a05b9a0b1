import io
import sys
import time

import dask.array
import pytest

import geoassim as ga
from geoassim import progress
from tests import cases


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress, "_LOOK", 0.001)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("GEOASSIM_PROGRESS", raising=False)


def wait_for(stream, text):
    for _ in range(2000):
        if text in stream.getvalue():
            return True
        time.sleep(0.01)
    return False


@pytest.mark.parametrize(("kind", "wanted"), [(Terminal, ""), (io.StringIO, "1")])
def test_a_terminal_or_a_log_that_asks_is_told(kind, wanted, monkeypatch):
    monkeypatch.setenv("GEOASSIM_PROGRESS", wanted)
    monkeypatch.setattr(progress, "_LOG", 0.01)
    monkeypatch.setattr(sys, "stderr", stream := kind())
    with progress.step("Outer"), progress.step("Inner [red]", 4) as inner:
        inner.advance()
        assert wait_for(stream, "25%")
    assert "Outer" in stream.getvalue() and "Inner [red]" in stream.getvalue()
    assert sys.stderr is stream


@pytest.mark.parametrize(("kind", "wanted"), [(Terminal, "0"), (io.StringIO, "")])
def test_otherwise_nothing_is_written(kind, wanted, monkeypatch):
    monkeypatch.setenv("GEOASSIM_PROGRESS", wanted)
    monkeypatch.setattr(sys, "stderr", stream := kind())
    with progress.step("Outer"):
        time.sleep(0.05)
    assert not stream.getvalue()


def test_a_failure_ends_the_display(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with pytest.raises(ga.InputError), progress.step("Outer"):
        for _ in progress.counted(range(3), "Inner"):
            ga.analyze(cases.region(), cases.scattered(), None)
    assert not progress._open


def test_dasks_tasks_are_counted(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress.counting_tasks("Computing") as own:
        dask.array.ones(8, chunks=1).sum().compute(scheduler="threads")
    assert own.done == own.total > 8


def test_the_slow_steps_are_named(monkeypatch, tmp_path):
    named, plain = set(), progress.Step
    monkeypatch.setattr(progress, "Step", lambda text, total: named.add(text) or plain(text, total))
    ga.auto_analyze(
        ga.datasets.path("ozone"), time="1987-06-19", step=1, keep_suspects=True
    ).to_netcdf(tmp_path / "a.nc")
    assert {"Reading observations", "Fitting the covariance", "Interpolating", "Writing"} < named
