"""The output's name chooses its format."""

import csv
import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.storage import csv_file

DAYS = np.arange("2020-01-01", "2020-01-04", dtype="M8[D]")
OPTIONS = "--std 3 --length 300km --error 1"
ENDINGS = ["zarr", "tif", "csv"]


@pytest.fixture(autouse=True)
def stations(tmp_path):
    random = np.random.default_rng(0)
    lat, lon = np.tile(random.uniform([40, -5], [44, -1], (12, 2)), (3, 1)).T
    table = pd.DataFrame({"station": np.arange(36) % 12, "lat": lat, "lon": lon})
    table["ozone (ppb)"] = 2 * lat + lon + random.normal(size=36)
    table.assign(time=DAYS.repeat(12)).to_csv(tmp_path / "days.csv", index=False)
    table[:12].to_csv(tmp_path / "day.csv", index=False)


def background(lat, lon, **more):
    coords = {"lat": np.asarray(lat, float), "lon": np.asarray(lon, float), **more}
    field = xr.DataArray(np.zeros([len(c) for c in coords.values()]), coords, name="ozone")
    field += 2 * field["lat"].values.reshape(-1, *[1] * (field.ndim - 1))
    return (field + np.sin(np.radians(field["lon"].variable))).assign_attrs(units="ppb")


def left_behind():
    return sorted(path.name for path in Path().glob(".*"))


@pytest.mark.long
@pytest.mark.parametrize("command", ["analyze day.csv", "cycle days.csv --store s"])
def test_each_format_holds_what_netcdf_does(command, geoassim):
    for ending in ("nc", *ENDINGS, "zarr", "other"):
        assert geoassim(f"{command} {OPTIONS} --step 0.5 -o x.{ending}").code == 0
    assert not left_behind()
    assert Path("x.other").read_bytes()[:4] == b"\x89HDF"
    expected, names = xr.load_dataset("x.nc"), ["ozone", "ozone_variance", "ozone_increment"]

    from_zarr, from_netcdf = ga.open_analysis("x.zarr"), ga.open_analysis("x.nc")
    for part in ("mean", "variance", "increment", "observations"):
        xr.testing.assert_identical(getattr(from_zarr, part), getattr(from_netcdf, part))
    assert from_zarr.attrs == from_netcdf.attrs
    xr.testing.assert_equal(xr.open_zarr("x.zarr"), expected)
    assert xr.open_zarr("x.zarr", group="observations")["value"].size in (12, 36)

    table = pd.read_csv("x.csv")
    assert list(table) == [*expected["ozone"].dims, *names, "ozone_units"]
    assert set(table["ozone_units"]) == {"ppb"}
    places = {dim: ("row", table[dim].to_numpy(expected[dim].dtype)) for dim in expected.dims}
    at_rows = expected.sel(xr.Dataset(places))
    assert len(table) == expected["ozone"].size
    assert_allclose(table[names].T, at_rows[names].to_dataarray())

    with rasterio.open("x.tif") as file:
        assert file.crs.to_epsg() == 4326 and file.units[0] == "ppb"
        assert file.descriptions[0] == "ozone" + " time=2020-01-01" * ("time" in expected.dims)
        maps = expected[names].to_dataarray().sortby("lat", ascending=False)
        assert_allclose(file.read(), maps.values.reshape(-1, *file.shape))


@pytest.mark.long
@pytest.mark.parametrize(
    ("command", "ending"),
    [("analyze day.csv", "tif"), ("analyze day.csv", "zarr"), ("cycle days.csv", "csv")],
)
def test_figures_come_with_any_format(command, ending, geoassim):
    code, out, _ = geoassim(
        f"{command} {OPTIONS} --step 1 -o x.{ending} --plot x.png --report x.html"
    )
    assert code == 0 and f"x.{ending}" in out and ".partial" not in out
    assert Path("x.png").stat().st_size and Path("x.html").stat().st_size and not left_behind()


@pytest.mark.long
@pytest.mark.parametrize(
    ("lat", "lon", "west"),
    [
        (np.arange(39, 46), np.arange(-6, 1, 0.5), -6.25),
        (np.arange(46, 38, -2), np.arange(359, 353, -1), -6.5),
        (np.arange(39, 46), np.arange(0, 360, 3), -181.5),
        (np.arange(39, 46), np.arange(0, 361, 3), -181.5),
        (np.arange(39, 46), [354, 356, 358, 0, 2], -7),
    ],
)
def test_a_geotiff_has_each_value_at_its_place(lat, lon, west, geoassim):
    field = background(lat, lon)
    field.where((field["lat"] != lat[-1]) | (field["lon"] != lon[-2])).T.to_netcdf("b.nc")
    for name in ("x.nc", "x.TIFF"):
        assert geoassim(f"analyze day.csv {OPTIONS} --background b.nc -o {name}").code == 0
    expected = xr.load_dataset("x.nc")["ozone"].to_series()
    with rasterio.open("x.TIFF") as file:
        assert file.bounds.left == west and np.isnan(file.nodata)
        places = [((x + 180) % 360 - 180, y) for y, x in expected.index]
        assert_allclose(np.ravel(list(file.sample(places, 1))), expected)
        rows, columns = np.transpose([file.index(*place) for place in places])
        assert_allclose(np.transpose(file.xy(rows, columns)), places)


def curvilinear():
    field = background(range(38, 47), range(-8, 3)).rename(lat="y", lon="x")
    y, x = (axis.variable.to_base_variable() for axis in (field["y"], field["x"]))
    plain = field.drop_vars(["y", "x"])
    return plain.assign_coords(lat=y + 0.1 * x, lon=x + 0 * y)


@pytest.mark.long
@pytest.mark.parametrize("command", ["analyze day.csv", "cycle days.csv"])
@pytest.mark.parametrize("field", [curvilinear(), background([39, 40, 42, 46], range(-6, 1))])
def test_a_grid_that_is_no_raster_is_refused_before_the_work(command, field, geoassim, monkeypatch):
    field.to_netcdf("b.nc")
    with monkeypatch.context() as patch:
        name = command.split()[0]
        patch.setattr(f"geoassim.cli.{name}.{name}_automatically", None)
        code, _, err = geoassim(f"{command} {OPTIONS} --background b.nc -o x.tif")
    assert code == 2 and "A GeoTIFF needs" in err and not Path("x.tif").exists()
    for ending in ("zarr", "csv"):
        assert geoassim(f"{command} {OPTIONS} --background b.nc -o x.{ending}").code == 0
    assert {"lat", "lon"} < set(pd.read_csv("x.csv"))


@pytest.mark.long
def test_members_levels_and_several_fields(geoassim, monkeypatch):
    field = background(range(39, 46), range(-6, 1), member=range(4))
    field += np.random.default_rng(0).normal(size=field.shape)
    levels = xr.DataArray([1.0, 2], {"level": ("level", [850, 500], {"units": "hPa"})})
    xr.Dataset({"ozone": field, "t": field.drop_attrs() * levels}).to_netcdf("b.nc")
    command = "analyze day.csv --error 1 --cutoff 900km --no-checks --background b.nc"
    for rest in ("x.zarr --members", "x.tif --members", "x.nc --members"):
        assert geoassim(f"{command} -o {rest}").code == 0
    expected = ga.open_analysis("x.nc")
    xr.testing.assert_identical(ga.open_analysis("x.zarr").ensemble, expected.ensemble)
    with rasterio.open("x.tif") as file:
        band = file.read(1 + file.descriptions.index("t_ensemble member=3 level=500"))
    assert_allclose(band[::-1], expected.ensemble["t"].sel(member=3, level=500))
    assert "Leave out --members" in geoassim(f"{command} -o x.csv --members").err
    monkeypatch.setattr(csv_file, "_ROWS_AT_ONCE", 20)
    assert geoassim(f"{command} -o x.csv").code == 0
    table = pd.read_csv("x.csv")
    assert_allclose(table[table["level"].isna()]["ozone"], expected.mean["ozone"].values.ravel())
    assert_allclose(table[table["level"] == 500]["t"], expected.mean["t"][..., 1].values.ravel())


def test_text_in_a_csv_is_no_formula(geoassim):
    field = background(range(39, 46), range(-6, 1)).assign_attrs(units="=2+2")
    field.assign_coords({"run": '@SUM(1,"a")', "note": " -1+1"}).to_netcdf("b.nc")
    Path("day.csv").write_text(Path("day.csv").read_text().replace(" (ppb)", ""))
    assert geoassim(f"analyze day.csv {OPTIONS} --background b.nc -o x.csv").code == 0
    row = next(csv.DictReader(Path("x.csv").read_text().splitlines()))
    assert (row["run"], row["note"], row["ozone_units"]) == ('\'@SUM(1,"a")', "' -1+1", "'=2+2")
    assert row["lon"] == "-6.0"


@pytest.mark.parametrize(("ending", "package"), [("tif", "rasterio"), ("zarr", "zarr")])
def test_a_missing_package_is_named_before_anything_is_read(ending, package, geoassim, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == package else find(n))
    assert f"pip install {package}" in geoassim(f"analyze absent.csv -o x.{ending}").err


def test_nothing_but_an_old_output_is_replaced(geoassim):
    command = f"analyze day.csv {OPTIONS}"
    assert "one of the inputs" in geoassim(f"{command} -o day.csv").err
    background(range(39, 46), range(-6, 1)).to_zarr("b.zarr", zarr_format=2)
    assert "one of the inputs" in geoassim(f"{command} --background b.zarr -o b.zarr").err
    assert "Two outputs" in geoassim(f"{command} -o b.zarr --plot b.zarr/x.png").err
    Path("b.zarr/notes.txt").write_text("mine")
    assert "notes.txt" in geoassim(f"{command} -o b.zarr").err
    # Release 1.0.0 wrote netCDF under such a name.
    Path("x.zarr").write_text("old")
    assert geoassim(f"{command} --step 1 -o x.zarr").code == 0 and Path("x.zarr").is_dir()


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the size of files")
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_full_disk_leaves_the_old_output(ending, geoassim):
    assert geoassim(f"analyze day.csv {OPTIONS} --step 1 -o x.{ending}").code == 0

    def contents():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = contents()
    script = f"""
import resource, signal
from geoassim.cli import main
from geoassim.storage import exports, zarr_folder
def on_full_disk(write):
    def run(*arguments):
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
        write(*arguments)
    return run
exports.convert = on_full_disk(exports.convert)
zarr_folder.copy_group = on_full_disk(zarr_folder.copy_group)
main("analyze day.csv {OPTIONS} --step 0.1 -o x.{ending}".split())
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert run.returncode == 2 and f"Cannot write x.{ending}" in run.stderr
    assert contents() == before
