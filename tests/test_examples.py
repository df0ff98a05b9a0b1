import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Run an example, and return what it printed and how many figures it drew."""

    def run(name, *options):
        monkeypatch.setattr(sys, "argv", [name, "--out", str(tmp_path), *options])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out, len(list(tmp_path.glob("*.png")))

    return run


def test_ozone(example):
    printed, figures = example("ozone_1987")
    pairs = re.findall(r"(-?[\d.]+)(?: ppb)? \((?:reference|regression) (.*)\)", printed)
    assert (len(pairs), figures) == (5, 6)
    assert all(found == expected for found, expected in pairs)


def test_era5(example):
    printed, _ = example("era5_radiosondes")
    before, after = re.search(r"t: .* ([\d.]+) before, ([\d.]+) after", printed).groups()
    assert float(after) < float(before)


def beside_references(printed):
    return np.array(re.findall(r"([\d.]+) \(reference (.*)\)", printed), float).T


def test_autoregression(example):
    found, reference = beside_references(example("autoregression")[0])
    assert len(found) == 9
    assert np.abs(found - reference).max() < 1e-5


def test_evensen(example):
    printed, figures = example("evensen_1992")
    errors, traces = np.array(re.findall(r"error (.*), normalised trace (.*)", printed), float).T
    assert figures == 3
    assert (np.diff([errors, traces]) < 0).all()


@pytest.mark.slow
def test_lorenz(example):
    found, reference = beside_references(example("lorenz96")[0])
    assert len(found) == 5
    assert (found <= reference + 0.02).all()


@pytest.mark.slow
def test_forcing(example):
    assert beside_references(example("lorenz96_forcing")[0])[0] < 0.25


def test_ozone_summer(example):
    errors = re.findall(r"stations (.*) ppb", example("ozone_summer", "--days", "4")[0])
    assert [float(error) < 12 for error in errors] == [True, True]
