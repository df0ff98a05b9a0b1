import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from docs import pictures
from tests.wind_files import swath

pytestmark = pytest.mark.long
EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Run an example, and return what it printed and how many figures it drew."""

    def run(name, *options):
        monkeypatch.setattr(sys, "argv", [name, "--out", str(tmp_path), *options])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        if not {"--model", "--only"} & set(options):
            assert all((tmp_path / figure).exists() for figure in pictures.shown()[name])
        return capsys.readouterr().out, len(list(tmp_path.glob("*.png")))

    return run


@pytest.mark.parametrize(
    "command",
    [
        "lorenz96 --cycles 20",
        "lorenz96_forcing --cycles 20",
        "self_tuning --cycles 10",
        "self_tuning --model barotropic --cycles 2",
        "hybrid --cycles 12",
        "long_windows --cycles 4",
        "daily_maximum --days 1 --members 20",
        "gauthier_1993 --truncation 8 --date 2011-10-11",
    ],
)
def test_the_long_ones_at_a_small_size(example, command):
    printed, figures = example(*command.split())
    assert (figures > 0, bool(re.search(r"\d\.\d", printed)), "nan" in printed) == (
        True,
        True,
        False,
    )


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


@pytest.mark.slow
def test_gauthier(example, tmp_path):
    printed, figures = example("gauthier_1993")
    table = pd.read_csv(tmp_path / "variance.csv")
    assert ",".join(table) == "experiment,length_km,hour,global,north,south,largest"
    assert (len(table), figures) == (40, 11)
    found, reference = beside_references(printed)
    assert (np.abs(found / reference - 1) < [0.03] * 8 + [0.15] * 4).all()
    first, last = (
        table[table["hour"] == h].set_index(["length_km", "experiment"]) for h in (0, 24)
    )
    at_start = [
        first.loc[(length, "radiosondes"), ["north", "south"]].tolist() for length in (400, 1200)
    ]
    assert np.ravel(at_start) == pytest.approx([57.5, 104, 22.6, 40.7], rel=0.03)
    start, sondes, frozen, low, high = (
        first.loc[(1200, "radiosondes"), :],
        *(
            last.loc[(1200, name), :]
            for name in ("radiosondes", "no_propagation", "lidar_400", "lidar_800")
        ),
    )
    # Error grows where the flow is unstable and unobserved, which only propagation shows.
    assert sondes["south"] > start["south"] > frozen["south"]
    assert sondes["north"] < start["north"]
    assert sondes["largest"] > 4 * max(start["largest"], frozen["largest"])
    # A lidar stops the growth and helps the south most, and the lower one is better.
    assert high["largest"] < first.loc[(1200, "lidar_800"), "largest"]
    assert sondes["south"] / high["south"] > 2 * sondes["north"] / high["north"] > 2
    assert low["global"] < high["global"] / 5
    tropics, others = re.search(r"lidar_400: tropics (.*), north of 30° (.*)", printed).groups()
    assert float(tropics) > float(others)


def test_lidar_twin(example):
    sondes, lidar = re.findall(
        r"rms error (\S+)", example("lidar_twin", "--truncation", "16", "--cycles", "1")[0]
    )
    assert float(lidar) < float(sondes) < 3


def test_radiosonde_winds(example):
    printed, figures = example("radiosonde_winds", "--step", "5", "--lengths", "1400")
    assert [float(error) < 8 for error in re.findall(r"stations (\S+)", printed)] == [True, True]
    assert figures == 3


def test_sampling_error(example):
    printed, figures = example("sampling_error", "--points", "50", "--repeats", "200")
    found, reference = beside_references(printed)
    assert (len(found), figures) == (3, 4)
    assert found == pytest.approx(reference, rel=0.05)


def scores(printed):
    return [float(score) for score in re.findall(r": ([\d.]+)", printed)]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["lorenz", "barotropic"])
def test_self_tuning(example, model):
    searched, automatic = scores(example("self_tuning", "--model", model)[0])
    assert automatic < 1.1 * searched


@pytest.mark.slow
def test_hybrid(example):
    *parts, hybrid = scores(example("hybrid")[0])
    assert hybrid < min(parts)


def test_primitive_equations_at_a_small_size(example):
    pytest.importorskip("dinosaur")
    options = "--members", "6", "--days", "1", "--spin-up", "20"
    printed, figures = example("primitive_equations", *options)
    free, analysed = re.search(r"globe, t in K: free run (.*), analysis (.*),", printed).groups()
    assert (float(analysed) < float(free), figures, "nan" in printed) == (True, 1, False)


@pytest.mark.slow
def test_primitive_equations(example):
    pytest.importorskip("dinosaur")
    printed, _ = example("primitive_equations")
    free, analysed = np.array(re.findall(r"free run (.*), analysis (.*),", printed), float).T
    assert (analysed / free < [0.7] * 3 + [0.4] * 3).all()


def ascat_scores(printed):
    """The rms errors and the coverages, as (single cells or blocks, way of predicting)."""
    errors, covered = (re.findall(text, printed) for text in (r"rms error (\S+)", r"(\d+)% in the"))
    return np.array(errors, float).reshape(2, 4), np.array(covered, float).reshape(2, 2)


def test_ascat_winds(example, real):
    path = real / "instruments/ascat_l2_25km.nc"
    printed, figures = example("ascat_winds", str(path), "--cells", "300")
    errors, covered = ascat_scores(printed)
    assert (figures, "Drawn: free to diverge" in printed) == (2, True)
    assert (errors[:, 1] < 0.8 * errors[:, 2]).all()
    assert (np.abs(covered[:, 1] - 90) < 9).all()


def test_ascat_winds_of_a_vortex(example, tmp_path):
    def vortex(lat, lon):
        x, y = 0.8 * (lon - 17.5), lat - 38
        return np.array([-y, x]) * 9 * np.exp(-(x**2 + y**2) / 8)

    swath(vortex, rows=28, cells=20).to_netcdf(tmp_path / "swath.nc")
    options = "--cells", "150", "--block", "100"
    printed, figures = example("ascat_winds", str(tmp_path / "swath.nc"), *options)
    errors, _ = ascat_scores(printed)
    assert figures == 2
    assert (errors[:, :2].max(axis=1) < errors[:, 2]).all()


def test_ozone_swaths(example):
    printed, figures = example("ozone_swaths", "--step", "7.5", "--days", "1", "--members", "20")
    transport, persistence = map(float, re.findall(r"rms error (\S+) DU", printed))
    assert (transport < 0.9 * persistence, figures) == (True, 2)


@pytest.mark.slow
def test_ozone_corrects_the_wind(example):
    """That needs a grid which resolves the ozone's filaments, and time for them to move."""
    printed, _ = example("ozone_swaths", "--step", "5", "--days", "2")
    free, corrected = map(float, re.findall(r"component (\S+) m/s", printed))
    assert corrected < 0.9 * free


def test_unknown_source(example):
    printed, figures = example("unknown_source", "--step", "2", "--days", "1")
    places = np.array(re.findall(r"at (\S+)° N, (\S+)° E;", printed), float)
    assert (places.shape, figures) == ((2, 2), 1)
    assert np.abs(places - [51, 4]).max() <= 2


@pytest.mark.slow
def test_var4d_on_lorenz(example):
    printed, _ = example("long_windows", "--only", "var4d", "--cycles", "400")
    reference, found = np.array(re.findall(r"reference (.*)\): score (.*?),", printed), float).T
    assert found == pytest.approx(reference, abs=0.04)
    assert len(found) == 3


@pytest.mark.slow
def test_ienks_on_lorenz(example):
    """Now and then it loses the truth for some cycles, at times that rounding decides."""
    printed, _ = example("long_windows", "--only", "ienks", "--cycles", "300", "--repeats", "9")
    assert float(re.search(r"median (\S+),", printed)[1]) == pytest.approx(0.46, abs=0.04)


@pytest.mark.slow
def test_the_local_ienks_beats_the_best_letkf(example):
    printed, _ = example("long_windows", "--only", "local", "letkf", "--cycles", "120")
    _, tuned, letkf = map(float, re.findall(r"score (\S+),", printed))
    assert tuned < 0.52 < letkf
