"""What a release has promised: its interface, and that its files open."""

import hashlib
import inspect
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import geoassim as ga
from geoassim.cli import main
from tests import cases
from tests.whole import interface

RELEASED = Path(__file__).with_name("released")
FORMAT_1 = RELEASED / "format_1"
OF_1_1 = RELEASED / "1.1.0"
INTERFACES = {
    RELEASED / "interface.txt": "4efc879b1bc8d3be094cc09f77d3283f2cf2bd13afe47702d30756c296b184af",
    OF_1_1 / "interface.txt": "01b2a3698204fbc3d3c8b7822a49831d2f0f4c99649fe0e8bba07ad8c45bdd03",
}
each_release = pytest.mark.parametrize("listing", INTERFACES, ids=["1.0.0", "1.1.0"])

# Inputs are whole numbers, and nothing is drawn, so no library's version can change them.
GRID = ga.make_grid(lat=(40, 42), lon=(0, 3)).rename("pm 2.5").assign_attrs(units="ug m-3")
MEMBERS = GRID.expand_dims(member=5) + (np.arange(60).reshape(5, 3, 4) ** 2 % 11 + 5)
COVARIANCE = ga.Exponential(3, 200)
RUNS = {
    "ensemble": (MEMBERS, ga.LETKF("auto", ga.AdaptiveInflation()), None, 1),
    "exact": (GRID + 10, ga.KF(COVARIANCE), COVARIANCE, True),
}
# What format 2 added: checksums, a smoother's `whiten`, a ninth column of feedback, and windows.
LATER_RUNS = {
    "exact": RUNS["exact"],
    "tolerance": (MEMBERS, ga.LETKF(ga.GaspariCohn("400 km"), tolerance=0.05), None, False),
    "var4d": (GRID + 10, ga.Var4D(COVARIANCE, window=2), None, True),
    "ienks": (MEMBERS, ga.IEnKS(window=2), None, True),
}


def observations(days):
    row = np.arange(4 * days)
    time = np.datetime64("2020-01-01") + row // 4
    place = 40.5 + row % 2, 0.5 + row % 3
    return ga.make_observations(7 + row**2 % 7, *place, error=2, time=time, station=row % 6)


def run(name, days, store=None):
    first, method, noise, smooth = (RUNS | LATER_RUNS)[name]
    model = ga.models.DampedPersistence(10, "2 days", noise)
    options = {"checks": [ga.BackgroundCheck()], "smooth": smooth, "store": store}
    return ga.cycle(first, observations(days), method, model, **options)


@each_release
def test_a_released_list_is_frozen(listing):
    """If this fails, restore the file. A later release gets a list of its own."""
    assert hashlib.sha256(listing.read_text("utf-8").encode()).hexdigest() == INTERFACES[listing]


@each_release
def test_the_interface_is_a_compatible_superset_of_a_released_one(listing):
    lines = listing.read_text("utf-8").splitlines()
    commands = [line for line in lines if line.startswith("geoassim ")]
    names = [line for line in lines if line not in commands]
    assert list(interface.python_breaks(names, dict(interface.public_objects()))) == []
    assert list(interface.command_breaks(commands, interface.command_lines())) == []


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    reference = (Path(__file__).parents[2] / "docs" / "reference" / "python.md").read_text("utf-8")
    listed = re.findall(r"`([^`]*)`", reference)
    for name, one in interface.public_objects():
        text = inspect.getdoc(one)
        assert text and not text.startswith(f"{name.split('.')[-1]}("), name
        if (inspect.isfunction(one) or inspect.isclass(one)) and not re.search(r"[A-Z]\w*\.", name):
            assert name in listed


@pytest.mark.parametrize("path", [FORMAT_1 / "analysis.nc", OF_1_1 / "analysis.zarr"])
def test_an_analysis_file_opens_whole(path):
    opened = ga.open_analysis(path).compute()
    again = ga.analyze(MEMBERS, observations(1), ga.LETKF(ga.GaspariCohn("400 km")))
    cases.assert_same(opened, again)
    assert (opened.mean.name, opened.mean.attrs["units"]) == ("pm 2.5", "ug m-3")
    assert opened.attrs == {"method": "LETKF", "taper": "GaspariCohn('400 km')"}
    columns = ["value", "time", "station", "background", "spread", "analysis", "qc"]
    xr.testing.assert_allclose(opened.observations[columns], again.observations[columns])


@pytest.mark.parametrize(
    ("folder", "name"),
    [*((FORMAT_1, name) for name in RUNS), *((OF_1_1, name) for name in LATER_RUNS)],
)
def test_a_store_opens_whole_and_goes_on(folder, name, tmp_path):
    store = shutil.copytree(folder / name, tmp_path / name)
    cases.assert_same(run(name, 3, store), ga.open_analysis(folder / f"{name}.nc"))
    cases.assert_same(run(name, 4, store), run(name, 4))
    assert json.loads((store / "store.json").read_text())["format"] >= 2
    for path in (folder / name).glob("cycle_*"):
        assert (store / path.name).read_bytes() == path.read_bytes()


def test_a_store_of_the_command_line_opens_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FORMAT_1 / "command", tmp_path / "command"))
    with pytest.raises(SystemExit, match="0"):
        main(["cycle", "stations.csv", "--step", "2", "--store", "store", "-o", "again.nc"])
    cases.assert_same(ga.open_analysis("again.nc"), ga.open_analysis("run.nc"))


def test_a_store_is_not_called_a_damaged_file():
    with pytest.raises(ga.InputError, match="is a cycle store"):
        ga.open_analysis(FORMAT_1 / "exact")


def transformed():
    method = ga.OI(ga.Exponential(0.5, 200), transform="log", trend="constant")
    return ga.analyze(GRID + 10, observations(1), method)


def test_a_transformed_analysis_keeps_its_skewed_interval():
    opened, again = ga.open_analysis(OF_1_1 / "transformed.nc").compute(), transformed()
    cases.assert_same(opened, again)
    for end, expected in zip(opened.interval(), again.interval(), strict=True):
        assert end.values == pytest.approx(expected.values)
