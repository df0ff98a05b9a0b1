import re
import runpy
import sys
from pathlib import Path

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
