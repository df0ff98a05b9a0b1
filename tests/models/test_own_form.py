"""An external model gets files of its own kind, and its own kind of output is understood."""

import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import geoassim as ga
from tests.copies import described
from tests.model_files import SCRIPT, TIMES, cam, cmaq, members, mpas, wrf

OBS = ga.make_observations([48, 26, 12], 40, -90, 1, time=TIMES[:3], variable="x", level="surface")
COPY = [sys.executable, "-c", "import shutil, sys; shutil.copy(*sys.argv[1:])"]
COPY += ["{input}", "{output}"]
INPUT = "runs/member_1/input.nc"


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(SCRIPT)
    words = [sys.executable, "model.py", "{input}", "{output}", "{start}", "{end}"]
    return ga.models.External(words, retries=0, folder="runs")


def halved(state, start, end):
    return state / 2 if isinstance(state, xr.DataArray) else state.assign(x=state["x"] / 2)


def assert_as_in_python(prior, model):
    ours, theirs = (ga.cycle(prior, OBS, ga.LETKF(), one).compute() for one in (model, halved))
    xr.testing.assert_allclose(ours.ensemble, theirs.ensemble, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("kind", [cmaq, wrf, cam, mpas])
def test_the_input_has_the_header_of_the_models_own_file(kind, model):
    assert_as_in_python(ga.open_state(members(kind), time=TIMES[0]).compute(), model)
    with netCDF4.Dataset("m1.nc", "a") as own, netCDF4.Dataset(INPUT, "a") as given:
        for variable in given.variables.values():
            if "geoassim_role" in variable.ncattrs():
                variable.delncattr("geoassim_role")
        if kind is cmaq:
            own.setncatts({"SDATE": 2021001, "STIME": 0})
        ours, theirs = described(given), described(own)
        time, *others = theirs[2]
        assert ours == (*theirs[:2], [(time[0], 1, True), *others], *theirs[3:])
        for name in {"latCell", "cellsOnCell", "IVGTYP", "hyam"} & set(own.variables):
            assert_array_equal(given[name][:], own[name][:1] if name == "IVGTYP" else own[name][:])
        for name, values in {"XTIME": [420], "time_bnds": [[0.75, 1]]}.items():
            assert name not in own.variables or given[name][:].tolist() == values


@pytest.mark.long
@pytest.mark.parametrize("kind", [wrf, mpas])
def test_positions_may_be_in_another_file(kind, model):
    kind("static.nc", 0)
    paths = members(kind, has_positions=False)
    assert_as_in_python(ga.open_state(paths, time=TIMES[0], geometry="static.nc"), model)


@pytest.mark.long
def test_fields_that_the_state_lacks_leave_the_io_apis_list(model):
    assert_as_in_python(ga.open_state(members(cmaq), time=TIMES[0], variable="x"), model)
    with netCDF4.Dataset(INPUT) as given:
        assert (given.NVARS, given.getncattr("VAR-LIST")) == (1, "x".ljust(16))
        assert {n: v.shape[1] for n, v in given.variables.items()} == {"TFLAG": 1, "x": 2}


@pytest.mark.parametrize("rows", [slice(1, None), slice(None, None, -1)])
def test_a_part_of_the_grid_does_not_get_the_header_of_the_whole(rows):
    state = ga.open_state(members(cmaq), time=TIMES[0], variable="x").isel(ROW=rows)
    assert_array_equal(ga.models.External(COPY, folder="runs")(state, *TIMES[:2]), state)
    assert_allclose(ga.open_state(INPUT)["lat"], state["lat"])


def test_a_model_that_stops_after_its_first_state_is_refused(model):
    state = ga.open_state(members(wrf)[0], time=TIMES[0])
    xr.load_dataset("m1.nc").isel(Time=[0]).to_netcdf("first.nc")
    early = ga.models.External(
        [*COPY[:2], f"{COPY[2].replace('1:', '2:')}", "{input}", "first.nc", "{output}"], 0
    )
    with pytest.raises(ga.InputError, match="none of 2021-01-01"):
        early(state, *TIMES[:2])


def test_a_dimension_of_time_may_have_numbers_beside_the_dates():
    state = ga.open_state(members(wrf)[0]).isel(Time=[0]).assign_coords(Time=[1.0])
    assert_array_equal(ga.models.External(COPY)(state, *TIMES[:2])["x"], state["x"])


def test_what_is_no_field_and_so_never_changes_is_warned_of():
    for path in members(mpas):
        with netCDF4.Dataset(path, "a") as file:
            file.createDimension("nEdges", 7)
            file.createVariable("u", "f4", ("Time", "nEdges", "nVertLevels"))[:] = np.ones(
                (2, 7, 2)
            )
    with pytest.warns(UserWarning, match="first values of u"):
        ga.models.External(COPY)(ga.open_state("m?.nc", time=TIMES[0]), *TIMES[:2])


@pytest.mark.parametrize("added", [np.float64(2), np.str_("a note")])
def test_a_free_run_from_a_later_time_with_a_variable_of_the_users(model, added):
    state = ga.open_state(members(cam)[1], time=TIMES[1]).assign(added=added)
    ga.simulate(state, ga.models.External(COPY, folder="runs"), TIMES[1:])
    given = xr.load_dataset("runs/member_0/input.nc")
    assert given["added"] == added and given["time"].dt.hour == 6
    assert isinstance(added, str) or given["datesec"] == 21600
