"""`geoassim analyze --write-back`"""

import re
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import geoassim as ga
from geoassim.grids.grid import Grid
from geoassim.methods import LETKF
from tests.copies import changes
from tests.storage.test_write_back import NOON, everything, members, model_file, read

COMMAND = f"analyze o3.csv --time {NOON} --level 700 --error 1 --no-checks"
STATIC = "--std 3 --length 100km"


@pytest.fixture(autouse=True)
def stations(geoassim):
    random = np.random.default_rng(0)
    lat, lon = random.uniform([42, -7], [44, -5], (8, 2)).T
    table = pd.DataFrame({"lat": lat, "lon": lon, "o3 (ppb)": random.normal(58, 1, 8)})
    table.to_csv("o3.csv", index=False)


@pytest.mark.long
@pytest.mark.parametrize("more", ["", "--workers 1"])
def test_an_ensemble(more, geoassim):
    paths = members(4, "mem{}/restart.nc")
    command = f"{COMMAND} --background mem*/restart.nc --cutoff 200km --members"
    finished = geoassim(f"{command} -o with.nc --write-back out {more}")
    assert finished.code == 0, finished.err
    assert "out/mem0/restart.nc" in finished.out
    assert geoassim(f"{command} -o without.nc").code == 0
    saved, expected = ga.open_analysis("with.nc"), ga.open_analysis("without.nc")
    for part in ("mean", "variance", "increment", "ensemble", "observations"):
        xr.testing.assert_identical(getattr(saved, part), getattr(expected, part))
    for number, path in enumerate(paths):
        assert list(changes(path, "out" / path)) == ["o3", "t"]
        assert_array_equal(read("out" / path)[1, 1], expected.ensemble["o3"][number])
    assert not list(Path().rglob(".*"))


def test_all_outputs_share_one_analysis(geoassim, monkeypatch):
    calls, update = [], LETKF._update
    monkeypatch.setattr(LETKF, "_update", lambda *args: calls.append(1) or update(*args))
    members()
    command = f"{COMMAND} --background m*.nc --cutoff 200km -o x.csv --write-back out"
    assert geoassim(command).code == 0
    assert len(calls) == 1


@pytest.mark.long
@pytest.mark.parametrize("method", ["oi", "letkf --cutoff 200km"])
def test_one_file_takes_the_mean(method, geoassim):
    (path := Path("m.nc")).symlink_to(model_file("archived.nc"))
    command = f"{COMMAND} --background m.nc {STATIC} --method {method} -o x.nc --write-back out"
    assert geoassim(command).code == 0
    result, found = ga.open_analysis("x.nc"), changes(path, "out/m.nc")
    assert_allclose(read("out/m.nc")[1, 1], result.mean["o3"], rtol=1e-6)
    assert list(found) == ["o3"]
    assert found["o3"].sum() == found["o3"][1, 1][result.increment["o3"] != 0].sum()


PACKED = {"dtype": "i2", "fill": -32767, "scale_factor": 1.6e-4, "add_offset": 50.0}


def test_the_bounds_that_are_offered_work(geoassim):
    model_file("m.nc", **PACKED)
    command = f"{COMMAND} --background m.nc {STATIC} -o x.nc --write-back out"
    before, refused = everything(), geoassim(command)
    assert everything() == before
    cure = re.search(r"--lower-bound\s+\S+\s+--upper-bound\s+[\d.]*\d", refused.err)[0]
    assert geoassim(f"{command} {cure}").code == 0
    assert 55.2 < np.nanmax(read("out/m.nc")) < 55.25


@pytest.mark.long
def test_several_fields_are_not_offered_one_range(geoassim):
    paths = members(4, **PACKED)
    command = f"{COMMAND} --cutoff 60km -o x.nc --write-back out --background"
    refused = geoassim(command, "m*.nc")
    assert "--upper-bound" not in refused.err
    assert "drop_encoding" in refused.err
    for path in paths:
        xr.open_dataset(path).drop_encoding().to_netcdf(f"unpacked_{path}")
    assert geoassim(command, "unpacked_*.nc").code == 0


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("--write-back out", "give a --background"),
        ("--background m0.nc --write-back .", "is the input"),
        ("--background m0.nc --write-back o3.csv", "is not a folder"),
        ("--background m0.nc --write-back a/b", "does not exist"),
        ("--background m0.nc --write-back x.nc", "Two outputs have the name"),
        ("--background m*.nc --method oi --write-back out", "mean of the 2 members"),
        ("--background b.zarr --write-back out", "is Zarr"),
        ("--background b.grib --write-back out", "is GRIB"),
    ],
)
def test_refusals_come_before_the_analysis(more, message, geoassim, monkeypatch):
    monkeypatch.setattr("geoassim.cli.analyze.analyze_automatically", None)
    members(2)
    Path("b.zarr").mkdir()
    Path("b.grib").write_bytes(b"GRIB\0\0\0\2")
    before, refused = everything(), geoassim(f"{COMMAND} -o x.nc {more}")
    assert message in " ".join(refused.err.split())
    assert everything() == before


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "variable", "time", "record", "level"),
    [
        ("cmaq_ozone_lcc.ncf", "O3", "2001-07-03T01:00", 2, "surface"),
        ("wrfout_mercator.nc", "U", "2005-08-28T15:00", 1, "surface"),
        ("cams_eac4_ozone_model_levels.nc", "go3", "2020-07-01T03:00", 1, "60"),
    ],
)
def test_a_real_models_file_changes_only_where_it_was_analysed(
    geoassim, real, name, variable, time, record, level
):
    path = real / "models" / name
    field = ga.open_state(path, variable=variable, time=time)
    grid, layer = Grid.of(field), -1 if level == "60" else 0
    middle = tuple(size // 2 for size in grid.shape)
    value = 0.8 * float(field[layer][middle])
    row = {"lat": [grid.lat[middle]], "lon": [grid.lon[middle]], variable: [value]}
    pd.DataFrame(row).to_csv("one.csv", index=False)
    given = f"--std {abs(value)} --length 5 --error {abs(value)} --time {time} --level {level}"
    done = geoassim(f"analyze one.csv --background {path} {given} -o a.nc --write-back next")
    assert done.code == 0, done.err

    ((changed, cells),) = changes(path, f"next/{name}").items()
    assert changed == variable and cells.sum() == cells[record, layer].sum() > 0
    with netCDF4.Dataset(f"next/{name}") as copy, netCDF4.Dataset("a.nc") as analysis:
        new, expected = copy[variable][record, layer], analysis[variable][:]
        step = getattr(copy[variable], "scale_factor", 0)
    expected = expected[layer] if expected.ndim == 3 else expected
    np.testing.assert_allclose(new, expected, atol=step / 2, rtol=1e-6)
