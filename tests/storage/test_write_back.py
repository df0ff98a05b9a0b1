import os
from pathlib import Path

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file

import geoassim as ga
from geoassim.grids.grid import Grid
from geoassim.storage import editing
from geoassim.storage.editing import garbles_other_byte_order
from tests.copies import changes

LAT, LON = np.arange(46.0, 39, -1), np.arange(350.0, 359)
OI = ga.OI(ga.Exponential(3, "200 km"))
LETKF = ga.LETKF(ga.GaspariCohn("250 km"))
HYBRID = ga.Hybrid(covariance={"o3": OI.covariance}, taper=LETKF.taper)
NOON = "2020-01-01T12:00"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def observed(value=60, **more):
    return ga.make_observations(value, lat=43.2, lon=-6.1, error=1, variable="o3", **more)


def model_file(path, seed=0, form="NETCDF4", dtype="f4", fill=-999, create=None, **attrs):
    """Ozone of 45 to 55 ppb at two times and three levels, among much else. One cell is missing."""
    Path(path).parent.mkdir(exist_ok=True)
    random = np.random.default_rng(seed)
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.setncatts({"history": "made by a model", "step": np.int16(7)})
        labels = {"time": [0, 12], "lev": [850, 700, 500], "lat": LAT, "lon": LON}
        units = "hours since 2020-01-01", "hPa", "degrees_north", "degrees_east"
        for (name, values), unit in zip(labels.items(), units, strict=True):
            file.createDimension(name, None if name == "time" else len(values))
            file.createVariable(name, "f8", name)[:] = values
            file[name].units = unit
        options = ({"zlib": True} if form == "NETCDF4" else {}) | (create or {})
        o3 = file.createVariable("o3", dtype, tuple(labels), fill_value=fill, **options)
        o3.setncatts({"units": "ppb", "actual_range": [45.0, 55.0], **attrs})
        o3.set_auto_maskandscale(False)
        values = random.uniform(45, 55, (2, 3, 7, 9))
        values = (values - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1)
        values = values if "f" in dtype else values.round().astype("i8")
        values[..., 1, 4] = values[..., 1, 4] if fill is None else fill
        o3[:] = values.astype(dtype)
        file.createVariable("t", "f8", tuple(labels))[:] = random.normal(280, 1, values.shape)
        file.createVariable("terrain", "f8", ("lat", "lon"))[:] = LAT[:, None] * LON / 7
        if form == "NETCDF4":
            file.createGroup("physics").createVariable("seed", "i8")[...] = seed
            file.createVariable("scheme", str)[...] = "CB6"
    return Path(path)


def members(count=4, pattern="m{}.nc", **options):
    return [model_file(pattern.format(n), seed=n, **options) for n in range(count)]


def at_noon(paths):
    return ga.open_state(paths, variable="o3", time=NOON).sel(lev=700)


def read(path, name="o3"):
    """As the netCDF library unpacks and masks it."""
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file[name][:].astype(float), np.nan)


def everything():
    return sorted(map(str, Path().rglob("*")))


@pytest.mark.parametrize(
    "form", ["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"]
)
def test_only_the_analysed_cells_change(form):
    path = model_file("restart", form=form)
    path.chmod(0o444)
    before = path.read_bytes()
    result = ga.analyze(at_noon(path), observed(), OI)
    assert result.write_back("out") == [Path("out/restart")]
    expected = np.zeros((2, 3, 7, 9), bool)
    expected[1, 1] = np.isfinite(result.mean)
    found = changes(path, "out/restart")
    assert list(found) == ["o3"]
    assert_array_equal(found["o3"], expected)
    assert_array_equal(read("out/restart")[1, 1], result.mean)
    assert path.read_bytes() == before
    assert everything() == ["out", "out/restart", "restart"]
    if form.startswith("NETCDF3"):
        after = np.frombuffer(Path("out/restart").read_bytes(), "u4")
        assert (after != np.frombuffer(before, "u4")).sum() == expected.sum()


@pytest.mark.long
@pytest.mark.parametrize("method", [LETKF, ga.EnSRF(LETKF.taper), ga.EnKF(LETKF.taper), HYBRID])
@pytest.mark.parametrize("is_lazy", [True, False])
def test_each_member_goes_into_its_own_file(method, is_lazy, monkeypatch):
    monkeypatch.setattr(editing, "_MOST_VALUES", 70)
    paths = members(5)
    background = ga.open_state("m*.nc", time=NOON)
    result = ga.analyze(background if is_lazy else background.load(), observed(level=700), method)
    copies, expected = result.write_back("out"), result.ensemble.compute()
    for number, (path, copy) in enumerate(zip(paths, copies, strict=True)):
        found = changes(path, copy)
        assert list(found) == ["o3", "t"]
        for name, cells in found.items():
            assert_allclose(read(copy, name)[1], expected[name][number], rtol=3e-15)
            assert not cells[0].any()
            assert not cells[..., [0, -1]].any()  # beyond the cutoff
    assert list(changes(paths[0], result.write_back("out", variable="t")[0])) == ["t"]


def test_inflation_leaves_a_field_without_spread():
    paths = members(7)
    method = ga.LETKF(LETKF.taper, inflation=1.13)
    result = ga.analyze(ga.open_state(paths, time=NOON), observed(level=700), method)
    assert list(changes(paths[0], result.write_back("out")[0])) == ["o3", "t"]


SELECTIONS = {
    "flipped": lambda f: f.sortby("lat").isel(lev=slice(None, None, -1)),
    "transposed": lambda f: f.transpose("lon", "lev", "member", "lat"),
    "region": lambda f: f.isel(lat=slice(2, 6), lon=slice(1, None, 2), lev=[1, 0]),
    "west": lambda f: f.assign_coords(lon=f["lon"] - 360).isel(lon=slice(2, 7)),
    "some members": lambda f: f.isel(member=[3, 0, 2]).assign_coords(member=[0, 1, 2]),
    "masked": lambda f: f.where(f["lat"] < 45),
    "no labels": lambda f: f.isel(lev=1, drop=True).drop_vars(["time", "member"]),
    "renamed": lambda f: f.isel(lat=slice(1, 6)).rename(lat="latitude", member="number"),
    "wider": lambda f: f.astype(float).expand_dims("run"),
}


@pytest.mark.long
@pytest.mark.parametrize("name", SELECTIONS)
def test_a_part_goes_where_it_came_from(name):
    paths = members()
    whole = ga.open_state(paths, variable="o3", time=NOON)
    # Each cell's own number goes through the same selection.
    numbers = SELECTIONS[name](whole.copy(data=np.arange(whole.size).reshape(whole.shape)))
    part = SELECTIONS[name](whole)
    result = ga.analyze(part, observed(**({"level": 700} if "lev" in part.dims else {})), LETKF)
    copies = result.write_back("out")
    expected, cells = whole.values.copy(), numbers.notnull().values
    expected.flat[numbers.values[cells].astype(int)] = result.ensemble.values[cells]
    assert len(copies) == (3 if name == "some members" else 4)
    for copy in copies:
        assert_array_equal(read(copy)[1], expected[int(copy.stem[1])])
        assert not changes(copy.name, copy)["o3"][0].any()


def test_files_with_member_dimensions():
    whole = ga.open_state(members(5), time=NOON)[["o3"]].load().drop_encoding()
    whole.isel(member=[0, 1]).to_netcdf("a.nc")
    whole.isel(member=[2, 3, 4]).transpose("lat", "member", ...).to_netcdf("b.nc")
    for files, chosen in (("b.nc", [2, 0]), (["a.nc", "b.nc"], [4, 1, 2])):
        background = ga.open_state(files, variable="o3")
        result = ga.analyze(background.isel(member=chosen), observed(level=700), LETKF)
        expected = background.compute()
        expected[{"member": chosen}] = result.ensemble.compute()
        assert_array_equal(ga.open_state(result.write_back("out"), variable="o3"), expected)


def test_members_that_the_user_joined():
    paths = members()
    joined = xr.concat([xr.load_dataset(path)["o3"][1, 1] for path in paths], "member")
    result = ga.analyze(joined, observed(), LETKF)
    with pytest.raises(ga.InputError, match="name them all with files="):
        result.write_back("out")
    result.write_back("out", files=paths[::-1])
    assert_array_equal([read(f"out/{path}")[1, 1] for path in paths], result.ensemble)


def wrf_file(path, values):
    y, x = np.mgrid[:7, :9]
    grid, cube = ("south_north", "west_east"), ("Time", "bottom_top", "south_north", "west_east")
    pressure = np.broadcast_to(np.array([9e4, 7e4, 5e4])[:, None, None] + x, values.shape)
    xr.Dataset(
        {"o3": (cube, values), "P": (cube, 0 * pressure), "PB": (cube, pressure)},
        {"XLAT": (grid, 40 + y + 0.1 * x), "XLONG": (grid, x - 10 - 0.1 * y)},
    ).to_netcdf(path)
    return path


@pytest.mark.parametrize("is_uniform", [False, True])
def test_dimensions_without_coordinates(is_uniform):
    values = np.random.default_rng(0).uniform(45, 55, (2, 3, 7, 9))
    values = np.broadcast_to(values[:, :1, :1, :1], values.shape) if is_uniform else values
    whole = ga.open_state(wrf_file("wrf.nc", values), variable="o3")
    at = 1, slice(None, None, -1), slice(5, 0, -1), slice(2, 8)
    method = ga.OI(ga.Exponential(3, "200 km", vertical=1))
    result = ga.analyze(whole[at], observed(level=0), method)
    expected = values.copy()
    expected[at] = result.mean
    assert_array_equal(read(result.write_back("out")[0]), expected)


def test_a_part_that_cannot_be_told_from_another_is_refused():
    whole = ga.open_state(wrf_file("wrf.nc", np.full((2, 3, 7, 9), 50.0)), variable="o3")
    with pytest.raises(ga.InputError, match="Cannot tell which part of Time"):
        ga.analyze(whole[1, 0], observed(), OI).write_back("out")


def test_positions_from_another_file():
    whole = ga.open_state(wrf_file("wrf.nc", np.full((1, 3, 7, 9), 50.0)), variable="o3")
    bare = xr.DataArray(whole.values[0, 0], dims=whole.dims[2:], name="o3")
    bare.to_netcdf("bare.nc")
    background = ga.open_state("bare.nc", variable="o3", geometry="wrf.nc")
    result = ga.analyze(background, observed(), OI)
    assert_array_equal(read(result.write_back("out")[0]), result.mean)


def with_one_cell_changed(field):
    field = field.load()
    field[5, 7] += 0.001
    return field


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: (f / 1000).assign_attrs(units="ppm"), "in ppm, and is stored in ppb"),
        (lambda f: f + 1, "Analyse it as it is stored"),
        (lambda f: f.fillna(50), "is not that of"),
        (lambda f: f.roll(lon=1), "is not that of"),
        (lambda f: f.assign_coords(time=np.datetime64("2020-01-01", "ns")), "is not that of"),
        (with_one_cell_changed, "is not that of"),
        (lambda f: f.interp(lat=[42.5, 43.5]), "without interpolating"),
        (lambda f: f.rename("ozone"), "has no field ozone"),
    ],
)
def test_a_changed_background_is_refused(change, message):
    background = change(at_noon(model_file("m.nc")))
    obs = observed(float(background.mean())).drop_vars("variable")
    with pytest.raises(ga.InputError, match=message):
        ga.analyze(background, obs, OI).write_back("out")
    assert everything() == ["m.nc"]


def test_zeros_in_other_units_are_refused():
    ga.make_grid(lat=(40, 46), lon=(-9, -2)).rename("o3").assign_attrs(units="ppm").to_netcdf(
        "m.nc"
    )
    background = (ga.open_state("m.nc", variable="o3") * 1000).assign_attrs(units="ppb")
    with pytest.raises(ga.InputError, match="in ppb, and is stored in ppm"):
        ga.analyze(background, observed(), OI).write_back("out")


@pytest.mark.parametrize("is_lazy", [True, False])
def test_a_file_that_was_replaced_is_refused(is_lazy):
    background = at_noon(model_file("m.nc"))
    result = ga.analyze(background if is_lazy else background.load(), observed(), OI).compute()
    model_file("next.nc", seed=1).replace("m.nc")
    with pytest.raises(ga.InputError, match="has changed since" if is_lazy else "is not that of"):
        result.write_back("out")


def test_a_mean_of_members_is_refused_and_one_member_is_not():
    ensemble = at_noon(members())
    with pytest.raises(ga.InputError, match="members' mean, no file holds that"):
        ga.analyze(ensemble.mean("member"), observed(), OI).write_back("out")
    result = ga.analyze(ensemble.isel(member=2, drop=True), observed(), OI)
    assert result.write_back("out") == [Path("out/m2.nc")]
    assert_array_equal(read("out/m2.nc")[1, 1], result.mean)


def test_members_drawn_about_a_file_give_it_their_mean():
    background = at_noon(model_file("m.nc")).load()
    drawn = ga.ensemble_from(background, OI.covariance.sample(background, members=5, seed=0))
    result = ga.analyze(drawn, observed(), LETKF)
    (copy,) = result.write_back("out")
    assert_allclose(read(copy)[1, 1], result.mean, rtol=1e-6)
    assert not changes("m.nc", copy)["o3"][..., [0, -1]].any()


def test_cycles_and_saved_analyses_are_refused():
    background = at_noon(model_file("m.nc"))
    ga.analyze(background, observed(), OI).to_netcdf("saved.nc")
    run = ga.cycle(background, observed(time=NOON), OI, model=lambda state, *_: state)
    for result in (run, ga.open_analysis("saved.nc")):
        with pytest.raises(ga.InputError, match="not one of cycle or open_analysis"):
            result.write_back("out")


PACKINGS = {
    "short": {"dtype": "i2", "fill": -32767, "scale_factor": 2e-4, "add_offset": 50.0},
    "negative": {"dtype": "i2", "fill": 32767, "scale_factor": -2e-4, "add_offset": 50.0},
    "single": {
        "dtype": "i2",
        "fill": None,
        "scale_factor": np.float32(2e-4),
        "add_offset": np.float32(50),
    },
    "unsigned": {"dtype": "i1", "fill": -1, "scale_factor": 0.225, "_Unsigned": "true"},
    "packed range": {"dtype": "i2", "scale_factor": 0.01, "valid_range": np.int16([0, 5600])},
    "whole": {"dtype": "i4", "valid_max": np.int32(57)},
    "range": {"valid_range": np.float32([0, 56.1])},
    "big-endian": {"dtype": ">f4", "create": {"endian": "big"}, "valid_max": 56.1},
}


@pytest.mark.long
@pytest.mark.parametrize("name", PACKINGS)
def test_packing_and_its_limits(name):
    path = model_file("m.nc", **PACKINGS[name])
    step = abs(PACKINGS[name].get("scale_factor", name == "whole"))
    if name == "big-endian" and garbles_other_byte_order():
        with pytest.raises(ga.InputError, match=r"big-endian.*pip install --upgrade netCDF4"):
            ga.analyze(at_noon(path), observed(48), OI).write_back("out")
        assert not Path("out/m.nc").exists()
        return

    def check(result):
        (copy,) = result.write_back("out")
        assert_allclose(read(copy)[1, 1], result.mean, atol=step / 2 + 1e-5, rtol=0)
        assert changes(path, copy)["o3"].sum() == changes(path, copy)["o3"][1, 1].sum() > 0

    check(ga.analyze(at_noon(path), observed(48), OI))
    before = Path("out/m.nc").read_bytes()
    with pytest.raises(ga.InputError, match=r"reaches 6\d.* ppb, and .* can hold only") as refusal:
        ga.analyze(at_noon(path), observed(68), OI).write_back("out")
    assert Path("out/m.nc").read_bytes() == before
    assert everything() == ["m.nc", "out", "out/m.nc"]
    bounds = tuple(map(float, str(refusal.value).split("bounds=(")[1].split(")")[0].split(",")))
    check(ga.analyze(at_noon(path), observed(68), ga.OI(OI.covariance, bounds=bounds)))
    if "unpack" in str(refusal.value):
        xr.open_dataset(path).drop_encoding().to_netcdf(path := Path("unpacked.nc"))
        check(ga.analyze(at_noon(path), observed(68), OI))


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_a_value_never_becomes_the_missing_code(dtype):
    path = model_file("m.nc", dtype=dtype, fill=58)
    result = ga.analyze(at_noon(path), observed(70), ga.OI(OI.covariance, bounds=(0, 58)))
    assert result.mean.max() == 58
    assert_allclose(read(result.write_back("out")[0])[1, 1], result.mean, atol=1.5)


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_a_fill_value_of_another_type():
    path = model_file("m.nc", form="NETCDF3_CLASSIC", dtype="i2", fill=None, scale_factor=0.01)
    with netcdf_file(path, "a", mmap=False) as file:
        file.variables["o3"]._FillValue = np.float64("nan")
    result = ga.analyze(at_noon(path), observed(), OI)
    (copy,) = result.write_back("out")
    assert_allclose(at_noon(copy), result.mean, atol=0.005)
    before, after = (np.frombuffer(one.read_bytes(), "u2") for one in (path, copy))
    assert (before != after).sum() == changes(path, copy)["o3"].sum()


def test_invalid_cells_keep_their_bits():
    path = model_file("m.nc", valid_range=np.float32([0, 100]))
    with netCDF4.Dataset(path, "r+") as file:
        file.set_auto_mask(False)
        file["o3"][1, 1, 5, 2:5] = [-5, np.nan, 1e30]
    (copy,) = ga.analyze(at_noon(path), observed(), OI).write_back("out")
    assert changes(path, copy)["o3"][1, 1, 5, 1:6].tolist() == [True, False, False, False, True]


def test_a_range_that_the_file_belies_is_ignored():
    result = ga.analyze(at_noon(model_file("m.nc", valid_max=1.0)), observed(), OI)
    assert_array_equal(at_noon(result.write_back("out")), result.mean)


@pytest.mark.parametrize("create", [{"significant_digits": 4}, {"least_significant_digit": 2}])
def test_a_variable_that_rounds_keeps_its_other_cells(create):
    paths = members(create=create)
    result = ga.analyze(at_noon(paths).isel(lat=slice(1, None)), observed(), LETKF)
    copy = result.write_back("out")[0]
    assert_allclose(read(copy)[1, 1, 1:], result.ensemble[0], atol=0.01)
    assert not changes(paths[0], copy)["o3"][..., [0, -1]].any()


def test_increments_that_are_rounded_away_are_reported():
    path = model_file("m.nc", dtype="i2")
    result = ga.analyze(at_noon(path), observed(52), ga.OI(ga.Exponential(0.1, "200 km")))
    with pytest.warns(ga.GeoassimWarning, match="every increment is rounded away"):
        result.write_back("out")


def test_members_of_one_name_keep_their_folders():
    result = ga.analyze(at_noon(members(3, "mem{}/wrfinput")), observed(), LETKF)
    Path("out/mem1").mkdir(parents=True)
    copies = result.write_back("out")
    assert copies == [Path(f"out/mem{n}/wrfinput") for n in range(3)]
    assert_array_equal(at_noon(copies), result.ensemble)
    with pytest.raises(ga.InputError, match="is the input"):
        result.write_back(".")


@pytest.mark.parametrize("link", [os.symlink, os.link, None])
def test_no_input_is_overwritten(link):
    paths = members(3)
    result = ga.analyze(at_noon(paths).isel(member=[0, 1]), observed(), LETKF)
    if link is None:
        Path("out").symlink_to(".")
    else:
        Path("out").mkdir()
        link(paths[2].resolve(), "out/m1.nc")
    with pytest.raises(ga.InputError, match="is the input"):
        result.write_back("out")


def test_a_failure_at_the_last_file_leaves_the_old_copies(monkeypatch):
    result = ga.analyze(at_noon(members(3)), observed(), LETKF)
    Path("out").mkdir()
    Path("out/m1.nc").write_text("old")
    before, replace = everything(), Path.replace

    def failing(self, target):
        if Path(target).name == "m2.nc":
            raise OSError(28, "No space left on device")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(ga.InputError, match="No space left"):
        result.write_back("out")
    assert everything() == before
    assert Path("out/m1.nc").read_text() == "old"


def test_zarr_is_refused_with_a_cure():
    ga.open_state(model_file("m.nc"))[["o3"]].drop_encoding().to_zarr("m.zarr", zarr_format=2)
    with pytest.raises(ga.InputError, match=r"m.zarr is Zarr.*open_state\(FILE\).to_netcdf"):
        ga.analyze(at_noon("m.zarr"), observed(), OI).write_back("out")
    ga.open_state("m.zarr").to_netcdf("new.nc")
    assert ga.analyze(at_noon("new.nc"), observed(), OI).write_back("out") == [Path("out/new.nc")]


def test_the_analysis_is_computed_once():
    calls = []

    class Counting(ga.LocalMethod):
        def update(self, X, Y, d):
            calls.append(1)
            return X[:, 0], X

    background = ga.open_state(members(), time=NOON, chunks={"lat": 3})
    result = ga.analyze(background, observed(level=700), Counting(LETKF.taper))
    with dask.config.set(scheduler="synchronous"):
        result.compute()
        once = len(calls)
        result.write_back("out")
    assert len(calls) == 2 * once > 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "variable"),
    [
        ("wrfout_lambert_cropped.nc", "PH"),
        ("wrfchem_column_o3_boston.nc", "o3"),
        ("cams_eac4_ozone_model_levels.nc", "go3"),
        ("ccm_hybrid_vinth2p.nc", "T"),
        ("geoschem_speciesconc.nc4", "SpeciesConc_O3"),
    ],
)
@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_real_files(name, variable, real):
    path = real / "models" / name
    whole = ga.open_state(path, variable=variable)
    at = (whole.shape[0] - 1, whole.shape[1] // 2)
    field = whole[at]
    grid = Grid.of(field)
    lat, lon = (one.flat[one.size // 2] for one in np.broadcast_arrays(grid.lat, grid.lon))
    std = float(field.std())
    obs = ga.make_observations(float(field.mean()), lat=lat, lon=lon, error=std)
    result = ga.analyze(field, obs, ga.OI(ga.Exponential(std, "5 km")))
    (copy,) = result.write_back("out")
    found = changes(path, copy)
    assert list(found) == [variable]
    assert found[variable].sum() == found[variable][at].sum()
    step = abs(whole.encoding.get("scale_factor", 0))
    assert_allclose(read(copy, variable)[at], result.mean, atol=step / 2, rtol=1e-6)
