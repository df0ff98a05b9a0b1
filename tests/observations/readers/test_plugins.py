"""Products from another package's entry point, installed on the path as pip would."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import geoassim as ga

ACME = {
    "name": "Acme",
    "marks": ["box", "gps n", "gps e", "o3 raw"],
    "roles": {"station": "box", "lat": "gps n", "lon": "gps e", "time": "stamp"},
    "day_first": True,
    "timezone": "UTC+2",
    "units": {"o3 raw": "ppb"},
    "missing": {"o3 raw": [55]},
    "numbers": {"low": 0.5},
    "flag": ["health", "[01]"],
}
TABLE = """\
Box,GPS_N,GPS_E,Stamp,O3_Raw,Health
a,40,10,01/02/2020 12:00,51,0
b,41,11,01/02/2020 12:00,55,0
c,42,12,01/02/2020 12:00,low,1
d,43,13,01/02/2020 12:00,58,7
"""
GML = """\
site_code,latitude,longitude,value,value_unc,qcflag
ALT,82.5,-62.5,410.1,0.1,...
MLO,19.5,-155.6,411.2,0.1,N..
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Install a package whose module is some code, or has these products. Give its folder."""
    modules = []

    def install(declared, name="acme", entry="{name} = {name}:PRODUCTS"):
        folder = tmp_path / name
        (info := folder / f"{name}-1.0.dist-info").mkdir(parents=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[geoassim.products]\n{entry.format(name=name)}\n")
        code = declared if isinstance(declared, str) else f"PRODUCTS = {declared!r}"
        (folder / f"{name}.py").write_text(code)
        monkeypatch.syspath_prepend(folder)
        modules.append(name)
        return folder

    monkeypatch.chdir(tmp_path)
    yield install
    for name in modules:
        sys.modules.pop(name, None)


def read(text=TABLE):
    Path("a.csv").write_text(text)
    return ga.read_observations("a.csv")


def assert_is_acme(obs):
    assert_array_equal(obs["value"], [51, np.nan, 0.5, 58])
    assert_array_equal(obs["lat"], [40, 41, 42, 43])
    assert (obs["time"] == np.datetime64("2020-02-01T10:00")).all()
    assert (obs["value"].attrs["units"], "".join(obs["station"].values)) == ("ppb", "abcd")
    assert (obs["qc"] != 0).values[[0, 2, 3]].tolist() == [False, False, True]
    assert ("Product", "Acme") in obs.encoding["notes"]


@pytest.mark.parametrize("declared", [ACME, [{"name": "Other", "marks": ["x", "z"]}, ACME]])
def test_a_file_is_read_as_the_plug_in_declares(install, declared):
    with pytest.raises(ga.InputError):
        read()
    install(declared)
    assert_is_acme(read())


@pytest.mark.parametrize("above", ["Acme export\n", "Owner,Date,Firmware,Mode,Site,Kind\n"])
def test_its_header_is_found_under_other_lines(install, above):
    install(ACME)
    assert_is_acme(read(above + TABLE))


def test_so_are_a_frame_and_a_workbook(install):
    install(ACME)
    read()
    (frame := pd.read_csv("a.csv")).to_excel("a.xlsx", index=False)
    assert_is_acme(ga.read_observations(frame))
    assert_is_acme(ga.read_observations("a.xlsx"))


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ("import not_installed", "ModuleNotFoundError"),
        ("raise SystemExit(1)", "SystemExit"),
        ("OTHER = 1", "no attribute 'PRODUCTS'"),
        ("PRODUCTS = print", "must be a dict"),
        ({"name": "B"}, '"marks"'),
        (ACME | {"marks": "box"}, "'marks'.*not a list"),
        (ACME | {"marks": ["(box"]}, "'marks'.*unterminated"),
        (ACME | {"marks": ["O3_Raw"]}, "lower-case words"),
        (ACME | {"fewest_marks": 0}, "from 1 to 4"),
        (ACME | {"roles": {"latitude": "gps n"}}, "the roles are"),
        (ACME | {"timezone": "Atlantis"}, "no time zone"),
        (ACME | {"missing": {"o3 raw": 55}}, "'missing'.*not a list"),
        (ACME | {"units": "ppb"}, "'units'.*not a dict"),
        (ACME | {"flag": ["health"]}, "texts of valid rows"),
        (ACME | {"day_first": "no"}, "True or False"),
    ],
)
def test_a_broken_plug_in_is_named_once_and_the_others_serve(install, declared, message):
    install(ACME)
    install(declared, "broken")
    with pytest.warns(ga.GeoassimWarning, match=f"broken:PRODUCTS.*left out.*{message}") as caught:
        assert_is_acme(read())
        assert_is_acme(read())
    assert len(caught) == 1


def test_so_is_a_package_with_faulty_entry_points(install):
    install(ACME)
    install(ACME, "broken", entry="no equals sign")
    with pytest.warns(ga.GeoassimWarning, match="'broken' is left out"):
        assert_is_acme(read())


def test_a_broken_product_leaves_the_rest_of_its_list(install):
    install([{"marks": ["box"]}, ACME])
    with pytest.warns(ga.GeoassimWarning, match="A product of the plug-in 'acme"):
        assert_is_acme(read())


@pytest.mark.parametrize("key", ["unit", "reshape"])
def test_an_unknown_key_is_named_and_ignored(install, key):
    install(ACME | {key: "x"})
    with pytest.warns(ga.GeoassimWarning, match=f"acme:PRODUCTS.*ignored: '{key}'.*units"):
        assert_is_acme(read())


def test_a_built_in_product_keeps_its_files(install):
    text = "Flasks,of,the,year\n" + GML
    before = read(text)
    install({"name": "Greedy", "marks": [".*"], "units": {"value": "K"}})
    with pytest.warns(ga.GeoassimWarning, match="read as NOAA Global.*Greedy"):
        xr.testing.assert_identical(read(text), before)


def test_of_two_plug_ins_the_first_by_name_is_taken_with_a_warning(install):
    install(ACME)
    install(ACME | {"name": "Zenith", "timezone": "UTC"}, "zenith")
    with pytest.warns(ga.GeoassimWarning, match="read as Acme.*Zenith"):
        assert_is_acme(read())


def test_other_tables_and_their_errors_are_as_before(install):
    install(ACME)
    assert read("lat,lon,value\n40,10,55\n41,11,56\n")["value"].values.tolist() == [55, 56]
    with pytest.raises(ga.InputError, match="lat"):
        read("a,b,value\n40,10,55\n41,11,56\n")


def test_a_plug_in_is_loaded_by_reading_and_not_by_import(install):
    folder = install(f"import geoassim\nPRODUCTS = {ACME!r}")
    read()
    code = (
        "import sys, geoassim; print('acme' in sys.modules); "
        "geoassim.read_observations('a.csv'); print('acme' in sys.modules)"
    )
    path = os.pathsep.join([str(folder), str(Path(ga.__file__).parents[1])])
    env = os.environ | {"PYTHONPATH": path}
    printed = subprocess.check_output([sys.executable, "-c", code], env=env)
    assert printed.split() == [b"False", b"True"]


def test_a_pattern_that_fits_no_column_is_named(install):
    install(ACME | {"missing": {"o3": [55]}})
    Path("a.csv").write_text(TABLE)
    assert ("  columns not found", "'o3'") in ga.read_observations("a.csv").encoding["notes"]
