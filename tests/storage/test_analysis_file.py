import json

import netCDF4
import numpy as np
import pytest
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker

import geoassim as ga
from geoassim.methods.solvers.local import LocalDomains
from tests import cases


def ozone():
    grid = ga.make_grid(lat=(36, 45), lon=(-94, -82))
    prior = 60 + ga.Exponential(20, "300 mi").sample(grid, 5, seed=0)
    return ga.analyze(prior, ga.datasets.ozone("1987-06-19"), cases.LETKF)


def era5():
    obs = ga.make_observations(-20, 40, 20, 1, variable="t", units="degC", time="2017-01-01T06:00")
    return ga.analyze(ga.open_state(ga.datasets.path("era5_ensemble")), obs, cases.LETKF)


def bare():
    return ga.analyze(cases.noise(cases.region()), cases.scattered(), cases.OI)


def complaints(path):
    CheckSuite.load_all_available_checkers()
    report = path.with_suffix(".json")
    ComplianceChecker.run_checker(
        str(path), ["cf:1.11"], 0, "strict", output_filename=str(report), output_format="json"
    )
    checks = json.loads(report.read_text())["cf:1.11"]["all_priorities"]
    return [message for check in checks for message in check["msgs"]]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("analysed", [ozone, era5, bare])
def test_a_file_is_cf_and_reads_back(tmp_path, analysed):
    result = analysed()
    result.to_netcdf(path := tmp_path / "a.nc", members=result.ensemble is not None)
    assert complaints(path) == []
    saved = ga.open_analysis(path)
    cases.assert_same(saved, result, atol=0)
    xr.testing.assert_equal(saved.observations, result.observations)
    assert saved.attrs == result.attrs


def test_names_in_the_file(tmp_path):
    ozone().to_netcdf(path := tmp_path / "a.nc")
    with netCDF4.Dataset(path) as file:
        assert set(file.variables) == {"ozone", "ozone_variance", "ozone_increment", "lat", "lon"}
        assert (file.method, file.taper) == ("LETKF", "GaspariCohn('1500 km')")
        assert file["observations"]["station"][0] == "170010006"


def test_a_packed_background_is_written_unpacked(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 10, "_FillValue": -32767}
    cases.noise(cases.region()).rename("t").to_netcdf(tmp_path / "b.nc", encoding={"t": packing})
    obs = ga.make_observations(90, 40, -90, 0.01)
    ga.analyze(ga.open_state(tmp_path / "b.nc"), obs, cases.OI).to_netcdf(tmp_path / "a.nc")
    assert float(ga.open_analysis(tmp_path / "a.nc").mean["t"].max()) == pytest.approx(90, abs=0.01)


@pytest.fixture
def solved(monkeypatch):
    solved, solve = [], LocalDomains.__call__

    def counting(self, block, points, part):
        solved.extend(points)
        return solve(self, block, points, part)

    monkeypatch.setattr(LocalDomains, "__call__", counting)
    return solved


def test_writing_solves_each_column_once(tmp_path, solved):
    result = ga.analyze(cases.noise(cases.region(), 5).chunk(lat=4), cases.scattered(), cases.LETKF)
    result.to_netcdf(tmp_path / "a.nc", members=True)
    assert sorted(solved) == list(range(cases.region().size))


def test_a_failed_write_leaves_the_older_file_whole(tmp_path):
    (path := tmp_path / "a.nc").write_text("older")
    prior = cases.noise(cases.region(), 5)
    prior[2] = np.nan
    with pytest.raises(ga.InputError, match="all NaN"):
        ga.analyze(prior.chunk(lat=4), cases.scattered(), cases.LETKF).to_netcdf(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["older"]


def test_wrong_targets(tmp_path):
    cases.noise(cases.region()).rename("t").to_netcdf(source := tmp_path / "b.nc")
    result = ga.analyze(ga.open_state(source), cases.scattered(), cases.OI)
    for target, message in ((source, "one of the inputs"), (tmp_path / "no" / "a.nc", "not exist")):
        with pytest.raises(ga.InputError, match=message):
            result.to_netcdf(target)
    with pytest.raises(ga.InputError, match="no members"):
        result.to_netcdf(tmp_path / "a.nc", members=True)
    with pytest.raises(ga.InputError, match="not an analysis"):
        ga.open_analysis(source)


def test_computing_solves_each_column_once(solved):
    ga.analyze(
        cases.noise(cases.region(), 5).chunk(lat=4), cases.scattered(), cases.LETKF
    ).compute()
    assert sorted(solved) == list(range(cases.region().size))


def test_a_file_can_be_opened_again_and_again(tmp_path):
    ozone().to_netcdf(path := tmp_path / "a.nc")
    for _ in range(6):
        saved = ga.open_analysis(path)
        assert float(saved.mean.max()) > 60
