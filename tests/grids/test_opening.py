import gc
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr
from xarray.backends.file_manager import FILE_CACHE
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

import geoassim as ga
from tests import cases


@pytest.fixture
def ensemble():
    return cases.noise(cases.region(), 3).rename("t")


def test_a_dropped_file_is_not_closed_while_another_thread_reads(tmp_path, ensemble):
    ensemble.to_netcdf(tmp_path / "a.nc")
    state = ga.open_state(tmp_path / "a.nc")
    state.compute()
    handles = [file for key, file in FILE_CACHE._cache.items() if str(tmp_path) in str(key)]
    with ThreadPoolExecutor(1) as reader:
        reader.submit(NETCDF4_PYTHON_LOCK.acquire).result()
        del state
        gc.collect()
        are_open = [file.isopen() for file in handles]
        reader.submit(NETCDF4_PYTHON_LOCK.release).result()
    assert are_open == [True]


def test_one_file_a_member(tmp_path, ensemble):
    for number, member in enumerate(ensemble):
        member.assign_coords(number=number).to_netcdf(tmp_path / f"m{number}.nc")
    opened = ga.open_state(tmp_path / "m*.nc", variable="t")
    assert opened.chunks is not None
    xr.testing.assert_equal(opened.drop_vars("member"), ensemble)


def test_members_on_other_grids_are_refused(tmp_path, ensemble):
    ensemble[0].to_netcdf(tmp_path / "a.nc")
    ensemble[1].assign_coords(lon=ensemble["lon"] + 1).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(ga.InputError, match="differ in lon"):
        ga.open_state([tmp_path / "a.nc", tmp_path / "b.nc"])


def test_zarr(tmp_path, ensemble):
    ensemble.to_zarr(tmp_path / "t.zarr", zarr_format=2)
    xr.testing.assert_equal(ga.open_state(tmp_path / "t.zarr", variable="t"), ensemble)


def test_choosing_a_variable_and_a_time():
    path = ga.datasets.path("era5_ensemble")
    assert ga.open_state(path, variable="t", time="2017-01-02").sizes["time"] == 2
    assert "time" not in ga.open_state(path, time="2017-01-02T12:00").dims
    with pytest.raises(ga.InputError, match="It has z, t"):
        ga.open_state(path, variable="q")
    with pytest.raises(ga.InputError, match="covers 2017-01-01 to 2017-01-02T12"):
        ga.open_state(path, time="2018-01-01")


@pytest.mark.parametrize("format_", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("share", [0, 0.01, 0.7])
def test_a_cut_off_file_is_refused(tmp_path, ensemble, format_, share):
    ensemble.to_netcdf(path := tmp_path / "t.nc", format=format_)
    data = path.read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(ga.InputError, match=r"t\.nc"):
        ga.open_state(path)


def test_a_file_with_text_can_be_opened_again_and_again(tmp_path, ensemble):
    ensemble.assign_coords(name=("member", ["a", "b", "c"])).to_netcdf(tmp_path / "t.nc")
    held = ga.open_state(tmp_path / "t.nc")
    for _ in range(6):
        xr.testing.assert_equal(ga.open_state(tmp_path / "t.nc"), held)


def test_members_keep_their_order_and_numbers(tmp_path, ensemble):
    for number, member in zip((1, 2, 10), ensemble, strict=True):
        member.assign_coords(member=number).to_netcdf(tmp_path / f"m_{number}.nc")
    opened = ga.open_state(tmp_path / "m_*.nc", variable="t")
    xr.testing.assert_equal(opened, ensemble.assign_coords(member=[1, 2, 10]))


def test_parameters_that_differ_between_the_members_files_are_named(tmp_path):
    grid = ga.make_grid(lat=(40, 42), lon=(0, 2))
    for n in range(3):
        xr.Dataset({"o3": grid + n, "rate": 0.1 * n, "P0": 1e5}).to_netcdf(tmp_path / f"m{n}.nc")
    with pytest.warns(ga.GeoassimWarning, match="differ in rate, and all"):
        ga.open_state(tmp_path / "m*.nc")
    assert ga.open_state(tmp_path / "m*.nc", variable="o3").sizes["member"] == 3
