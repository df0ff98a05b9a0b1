import os
import subprocess
import sys
import time
from pathlib import Path

import cftime
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.cli.cluster import Cluster, running_on
from geoassim.cycling.fingerprint import digest
from geoassim.grids.axes import find_time
from tests import cases
from tests.programs import OBS, PRIOR, Program, in_python

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses cp and process groups")
ROOT = Path(__file__).parents[2]
NOON, SIX = np.datetime64("2020-01-31T12:00"), np.datetime64("2020-01-31T18:00")
COPY = ["cp", "{input}", "{output}"]


@pytest.fixture
def program(tmp_path, monkeypatch):
    (home := tmp_path / "my {member} 'runs' $HOME").mkdir()
    monkeypatch.chdir(home)
    return Program(home)


@pytest.fixture
def client():
    pytest.importorskip("distributed")
    with running_on(Cluster(workers=2)):
        yield


def cycled(model, prior=PRIOR, **more):
    return ga.cycle(prior, OBS, ga.LETKF(), model, **more).compute()


def assert_as_in_python(result):
    expected = cycled(in_python)
    assert_allclose(result.mean, expected.mean, rtol=1e-12)
    assert_allclose(result.ensemble, expected.ensemble, rtol=1e-12)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_ended(pid):
    try:
        os.kill(int(pid), 0)
    except ProcessLookupError:
        return True
    state = Path(f"/proc/{pid}/stat")
    return state.exists() and ") Z" in state.read_text()


@pytest.mark.long
@pytest.mark.parametrize("prior", [PRIOR, PRIOR.chunk(lon=2)], ids=["numpy", "dask"])
def test_a_program_gives_what_the_same_function_does(program, prior):
    assert_as_in_python(cycled(program.model(), prior))
    calls = program.calls()
    assert sorted(c[:3] for c in calls) == [[m, *t] for m in "012" for t in ("01", "12")]
    assert len({call[3] for call in calls}) == 3
    assert not Path("geoassim-runs").exists()


@pytest.mark.long
@pytest.mark.parametrize("prior", [PRIOR, PRIOR.chunk(lon=2)], ids=["numpy", "dask"])
def test_on_a_cluster_members_meet_and_a_failure_spares_the_others(program, client, prior):
    program.plan(0, "meet")
    program.plan(1, "meet")
    program.plan(2, "crash")
    model = program.model(retries=0, jobs=1, timeout=60)
    with pytest.raises(ga.InputError, match=r"(?s)for member 2\..*CFL exceeded"):
        cycled(model, prior)
    assert program.members_run() == "012"
    assert_as_in_python(cycled(model, prior))
    assert program.members_run() == "0122"


@pytest.mark.long
def test_on_a_cluster_no_member_takes_a_thread_before_all_inputs_are_ready(program, client):
    """Else another's input may queue behind it, while that other's own worker idles."""
    early, calls = program.folder / "early", program.folder / "calls"

    def slowly(block, block_id=None):
        if block_id[1] == 2:
            time.sleep(2)
            if calls.exists():
                early.touch()
        return block

    prior = PRIOR.chunk(member=1)
    prior = prior.copy(data=prior.data.map_blocks(slowly, meta=prior.data._meta))
    assert_allclose(program.model()(prior, 0, 1), 0.9 * PRIOR)
    assert calls.exists()
    assert not early.exists()


@pytest.mark.long
def test_a_wrapped_program_runs_in_a_clusters_tasks(program, client):
    model = program.model()
    assert_as_in_python(cycled(lambda *given: model(*given), PRIOR.chunk(lon=2)))
    assert program.members_run() == "001122"


def test_members_run_side_by_side(program):
    program.plan(0, "meet")
    program.plan(1, "meet")
    assert_allclose(program.model(jobs=2, timeout=60, retries=0)(PRIOR, 0, 1), 0.9 * PRIOR)


FAULTS = {
    "crash": "ended with status 1",
    "nothing": "returned no file",
    "half": "cannot be read",
    "unwritten": r"9.96921e\+36 in x. That is a fill value",
    "code": "-9999 in x",
    "lacking": "a file without x",
    "early": "a state of -1, and none of 1",
}


@pytest.mark.long
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_survived_once_and_stops_the_run_the_second_time(program, fault):
    two, model = PRIOR.isel(member=[0, 1]), program.model(jobs=2)
    program.plan(1, fault)
    assert_allclose(model(two, 0, 1), 0.9 * two)
    assert program.members_run() == "011"
    program.plan(1, fault, fault)
    message = rf"(?s)from 0 to 1, for member 1\..*{FAULTS[fault]}.*model.log.*member 1 steps from 0"
    with pytest.raises(ga.InputError, match=message):
        cycled(ga.models.Model(lambda *given: model(*given)), two)
    assert program.members_run() == "011"


@pytest.mark.long
def test_a_hang_ends_with_all_that_it_started(program):
    program.plan(0, "hang")
    with pytest.raises(ga.InputError, match=r"(?s)stopped after 4 s.*timeout=.*steps from 0"):
        program.model(timeout="4s", retries=0)(PRIOR.isel(member=0), 0, 1)
    wait_until(lambda: all(map(has_ended, Path("pids").read_text().split())))


def test_a_finished_member_counts_only_for_the_same_input_command_and_files(program):
    two, settings = PRIOR.isel(member=[0, 1]), Path("settings.txt")
    settings.write_text("dt = 60")

    def members_run(state, *words):
        program.plan(1, "crash")
        with pytest.raises(ga.InputError, match="CFL"):
            program.model("settings.txt", "calls", *words, retries=0, jobs=1)(state, 0, 1)
        return program.members_run()

    assert members_run(two) == "01"
    assert members_run(two) == "1"
    assert members_run(two + 1e-9) == "01"
    assert members_run(two + 1e-9, "fast") == "01"
    settings.write_text("dt = 6")
    assert members_run(two + 1e-9, "fast") == "01"


def test_a_folder_keeps_the_latest_forecast_which_does_not_serve_again(program):
    model = program.model(folder="runs")
    cycled(model, PRIOR.isel(member=[0, 1]))
    assert sorted(p.suffix for p in Path("runs/member_1").glob("[!.]*")) == [".log", ".nc", ".nc"]
    assert Path("runs/member_1/model.log").read_text() == "member 1 steps from 1\n"
    program.calls()
    for _ in range(2):
        model(PRIOR.isel(member=0), 0, 1)
    assert program.members_run() == "00"


def test_the_users_own_folders_are_never_cleared(program):
    Path("runs/member_0").mkdir(parents=True)
    Path("runs/member_0/namelist").touch()
    with pytest.raises(ga.InputError, match=r"would overwrite.*Give folder= another"):
        program.model(folder="runs")(PRIOR.isel(member=0), 0, 1)
    assert Path("runs/member_0/namelist").exists()


@pytest.mark.long
def test_a_killed_run_leaves_no_process_and_resumes_to_the_same_result(program):
    program.plan(2, "well", "hang")
    code = (
        "import pathlib, geoassim as ga; from tests.programs import *; "
        "model = ga.models.External([sys.executable, 'model.py', *WORDS], jobs=1); "
        "ga.cycle(PRIOR, OBS, ga.LETKF(), model, store='kept')"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": str(ROOT)}
    ) as run:
        try:
            wait_until(lambda: Path("pids").exists() or run.poll() is not None)
        finally:
            run.kill()
    wait_until(lambda: all(map(has_ended, Path("pids").read_text().split())))
    assert program.members_run() == "001122"
    assert_as_in_python(cycled(program.model(retries=3, timeout=100), store="kept"))
    assert [call[:2] for call in program.calls()] == [["2", "1"]]


def test_a_store_knows_the_program_but_not_how_it_is_run(program):
    first = digest(program.model())
    assert digest(program.model(retries=5, timeout=9, folder="elsewhere", jobs=7)) == first
    assert digest(program.model("--fast")) != first
    cycled(program.model(), PRIOR.isel(member=[0, 1]), store="kept")
    program.script.write_text(program.script.read_text().replace("0.9 *", "0.8 *"))
    with pytest.raises(ga.InputError, match="made with another model"):
        cycled(program.model(), PRIOR.isel(member=[0, 1]), store="kept")


def test_words_stay_text_and_relative_paths_start_at_home(program, monkeypatch):
    home = program.folder
    for folder in ("run", "conf"):
        Path(folder).mkdir()
    Path("conf/m0.nml").touch()
    texts = ["a b; touch made", "$(pwd) *", "{other} {0} {", "m/s", "run", ""]
    model = program.model(*texts, "--conf=conf/m{member}.nml", "conf/new.log", folder="runs")
    monkeypatch.chdir(home.parent)
    model(PRIOR.isel(member=0), NOON, SIX)
    ((_, start, end, folder, more),) = program.calls()
    assert (start, end) == ("2020-01-31T12:00:00", "2020-01-31T18:00:00")
    assert more == [*texts, f"--conf={home}/conf/m0.nml", f"{home}/conf/new.log"]
    assert Path(folder, "run").resolve() == home / "run"


def test_a_script_or_a_module_of_the_current_folder_is_found(program):
    Path("run").write_text('#!/bin/sh\nexec cp "$1" "$2"\n')
    Path("run").chmod(0o755)
    Path("mine.py").write_text("import shutil, sys; shutil.copy(*sys.argv[1:])")
    for words in (["./run"], [sys.executable, "-m", "mine"]):
        xr.testing.assert_identical(ga.models.External([*words, *COPY[1:]])(PRIOR, 0, 1), PRIOR)


@pytest.mark.parametrize(
    ("command", "settings", "message"),
    [
        ("cp {input} {output}", {}, "list of words"),
        (["cp", "{input}", "{out}"], {}, "lacks {output}"),
        (COPY, {"retries": -1}, "retries must"),
        (COPY, {"timeout": "soon"}, "timeout must"),
        (COPY, {"jobs": 0}, "jobs must"),
        (["./absent", *COPY[1:]], {}, "cannot be started.*absent"),
    ],
)
def test_bad_settings(program, command, settings, message):
    with pytest.raises(ga.InputError, match=message):
        ga.models.External(command, **settings)(PRIOR, 0, 1)


def members_on_sigma_levels():
    sigma = {"standard_name": "atmosphere_sigma_coordinate", "formula_terms": "sigma: lev ps: ps"}
    flat = cases.region(10).expand_dims(valid=[NOON])
    for number in range(2):
        t = (flat + 280 + number).expand_dims(lev=[0.5, 0.9], axis=1).assign_attrs(units="K")
        fields = {"t": t, "ps": (flat + 1e5 + number).assign_attrs(units="Pa")}
        member = xr.Dataset(fields, attrs={"title": "mine"})
        member["lev"].attrs = sigma
        member["valid"].encoding["units"] = "hours since 2020-01-01"
        member.to_netcdf(f"m{number}.nc")
    return ga.open_state("m?.nc")


def test_the_input_is_like_the_models_own_file_at_the_start(program):
    prior = members_on_sigma_levels()
    assert "air_pressure" in prior.coords
    times = NOON + (SIX - NOON) * np.arange(3)
    obs = ga.make_observations(1e5, 40, -90, 100, time=times, variable="ps")
    ga.cycle(prior, obs, ga.LETKF(), ga.models.External(COPY, folder="runs"))
    own, given = xr.load_dataset("m1.nc"), xr.load_dataset("runs/member_1/input.nc")
    assert given["valid"].values == SIX
    assert given["valid"].encoding["units"].startswith("hours since 2020-01-01")
    assert {n: v.dims for n, v in given.variables.items()} == {
        n: v.dims for n, v in own.variables.items()
    }
    assert (given.attrs, given["lev"].attrs) == (own.attrs, own["lev"].attrs)
    assert_allclose(given["t"], own["t"], atol=0.01)


def writing(output, **options):
    """A model that returns what is given here."""
    output.to_netcdf("answer.nc", **options)
    code = "import shutil, sys; shutil.copy(*sys.argv[2:])"
    words = [sys.executable, "-c", code, "{input}", "answer.nc", "{output}"]
    return ga.models.External(words, retries=0)


FIELD = cases.noise(cases.region(), 1).isel(member=0, drop=True).rename("x") + 50


def test_a_file_in_another_layout_and_in_other_units(program):
    first = FIELD.assign_attrs(units="ppb")
    series = xr.concat([first, 2e-3 * first], xr.DataArray([NOON, SIX], dims="time"))
    series = series.assign_attrs(units="ppm").isel(lat=slice(None, None, -1)).T
    series = series.assign_coords(lon=series["lon"] % 360 + 1e-5).rename(lat="latitude")
    assert_allclose(ga.simulate(first, writing(series), [NOON, SIX])[1], 2 * first)


def test_a_model_that_has_written_only_its_first_state_is_refused(program):
    first = FIELD.expand_dims(time=[NOON])
    with pytest.raises(ga.InputError, match="none of 2020-01-31T18"):
        writing(first)(first, NOON, SIX)
    assert ga.models.External(COPY)(first, NOON, SIX)["time"] == SIX


@pytest.mark.parametrize("unlimited", [[], ["lat"]])
@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_a_classic_file_that_is_cut_off_is_not_read_as_zeros(program, format, unlimited):
    model = writing(FIELD, format=format, engine="netcdf4", unlimited_dims=unlimited)
    assert_allclose(model(FIELD, 0, 1), FIELD)
    os.truncate("answer.nc", Path("answer.nc").stat().st_size - 8)
    with pytest.raises(ga.InputError, match="cut off"):
        model(FIELD, 0, 1)


def test_what_members_share_may_be_left_out_of_the_output(program):
    members = xr.DataArray([0.0, 1], dims="member")
    state = xr.Dataset({"x": FIELD + members, "ground": FIELD + 0 * members, "rate": members})
    result = writing(2 * FIELD)(state, 0, 1)
    xr.testing.assert_allclose(result, state.assign(x=2 * FIELD + 0 * members))


def test_a_models_calendar_reaches_the_program(program):
    start, end = (cftime.Datetime360Day(2001, 2, day) for day in (29, 30))
    program.model(folder="runs")(PRIOR.isel(member=0), start, end)
    assert program.calls()[0][1:3] == ["2001-02-29T00:00:00", "2001-02-30T00:00:00"]
    assert xr.load_dataset("runs/member_0/input.nc")["time"] == start


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Unable to decode time axis")
@pytest.mark.parametrize(
    ("name", "variable", "time"),
    [
        ("cams_eac4_ozone_model_levels.nc", None, None),
        ("ccm_hybrid_vinth2p.nc", None, None),
        ("geoschem_speciesconc.nc4", None, None),
        ("ifs_model_levels.grib", None, None),
        ("nam_awp211_uvt.grib2", ["u", "v"], None),
        ("wrfout_lambert_cropped.nc", ["T", "U", "V", "P", "PB"], None),
        ("wrfout_mercator.nc", ["T", "U", "V"], "2005-08-28T12:00"),
    ],
)
def test_real_files_go_there_and_back(program, real, name, variable, time):
    state = ga.open_state(real / "models" / name, variable=variable, time=time)
    if (axis := find_time(state)) is not None:
        state = state.isel({dim: [0] for dim in state[axis].dims})
    state = state.compute()
    ahead = ga.models.External(COPY)(state, NOON, SIX)
    assert all(ahead[n].variable.equals(state[n].variable) for n in state.data_vars)
    run = ga.simulate(state, ga.models.External(COPY), [NOON, SIX])
    xr.testing.assert_equal(run.isel(time=1, drop=True), run.isel(time=0, drop=True))
