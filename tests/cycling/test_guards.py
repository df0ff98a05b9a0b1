"""A store notices damage, and admits one run at a time."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
import pytest

import geoassim as ga
from geoassim.cli import outputs
from geoassim.cycling.archive import Store
from tests import cases
from tests.cycling.test_store import MODEL, assert_identical, run
from tests.whole import test_release as released

FILES = {
    "ekf": ["restart.nc", "link_000000.nc", "link_000002.nc", "cycle_000001.nc"],
    "enkf": ["restart.nc", "smoothed_000001.nc", "cycle_000003.nc"],
    "oi": ["restart.nc", "cycle_000000.nc"],
}


def zero(path, start, count):
    with path.open("r+b") as file:
        file.seek(start)
        file.write(bytes(count))


@pytest.mark.long
@pytest.mark.parametrize("name", FILES)
def test_any_damage_is_refused_and_both_cures_work(name, tmp_path):
    run(name, tmp_path, cycles=4)
    for path in (tmp_path / file for file in FILES[name]):
        sound = path.read_bytes()
        flipped = sound[:-9] + bytes([sound[-9] ^ 1]) + sound[-8:]
        zeroed = [sound[:at] + bytes(4096) + sound[at + 4096 :] for at in (0, len(sound) - 4096)]
        for spoiled in (flipped, *zeroed, sound[:-1], (tmp_path / "cycle_000002.nc").read_bytes()):
            path.write_bytes(spoiled)
            with pytest.raises(ga.InputError, match=f"damaged: {path.name} .*delete .*restart.nc"):
                run(name, tmp_path)
        path.write_bytes(sound)
    assert_identical(run(name, tmp_path, cycles=5), run(name, None, cycles=5))
    (tmp_path / "cycle_000002.nc").unlink()
    with pytest.raises(ga.InputError, match=r"cycle_000002\.nc is missing"):
        run(name, tmp_path)
    (tmp_path / "restart.nc").unlink()
    assert_identical(run(name, tmp_path), run(name, None))


@pytest.mark.long
@pytest.mark.parametrize("name", ["ekf", "enkf"])
@pytest.mark.parametrize("file", ["smoothed_000006.nc", "checksums.txt"])
def test_what_can_be_made_again_is_repaired(name, file, tmp_path):
    run(name, tmp_path)
    zero(tmp_path / file, 100, 500)
    assert_identical(run(name, tmp_path), run(name, None))
    assert Store(tmp_path).checksums.is_whole


@pytest.mark.parametrize(
    "spoil", [lambda t: t[:40] + "\0" * 9 + t[49:], lambda t: t.replace("7", "8")]
)
def test_a_damaged_manifest_is_refused(spoil, tmp_path):
    run("oi", tmp_path)
    (path := tmp_path / "store.json").write_text(spoil(path.read_text()))
    with pytest.raises(ga.InputError, match=r"damaged: store\.json .*delete the folder"):
        run("oi", tmp_path)


def test_a_result_never_shows_a_later_runs_numbers(tmp_path):
    first = run("ekf", tmp_path, cycles=4)
    run("ekf", tmp_path, cycles=4)
    assert_identical(first, run("ekf", None, cycles=4))
    run("ekf", tmp_path)
    with pytest.raises(ga.InputError, match="a later run has used the store"):
        first.mean.compute()


def test_a_second_run_is_refused_from_any_thread(tmp_path):
    refusals = []

    def second():
        with pytest.raises(ga.InputError, match="in use by another run") as refusal:
            run("oi", tmp_path)
        refusals.append(refusal)

    def model(state, start, end):
        (scratch := tmp_path / ".0123456789ab.partial").touch()
        second()
        with ThreadPoolExecutor() as pool:
            pool.submit(second).result()
        scratch.unlink()
        return MODEL(state, start, end)

    run("oi", tmp_path, cycles=2, model=model)
    assert len(refusals) == 2
    assert_identical(run("oi", tmp_path), run("oi", None))


def test_another_process_holds_the_store_until_it_is_killed(tmp_path):
    script = (
        "import sys; from tests.cycling.test_store import run\n"
        "run('oi', sys.argv[1], model=lambda *_: (print(flush=True), input()))"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as other:
        other.stdout.readline()
        try:
            with pytest.raises(ga.InputError, match="in use by another run"):
                run("oi", tmp_path)
        finally:
            other.kill()
    assert_identical(run("oi", tmp_path), run("oi", None))


def test_the_command_line_holds_the_store_while_it_writes(geoassim, monkeypatch):
    shutil.copy(released.FORMAT_1 / "command" / "stations.csv", ".")
    written, refusals = outputs.written, []

    def trying_the_store(*arguments):
        with ThreadPoolExecutor() as pool:
            refusals.append(pool.submit(Store("store").note).exception())
        return written(*arguments)

    monkeypatch.setattr(outputs, "written", trying_the_store)
    assert geoassim("cycle stations.csv --step 2 --store store -o a.nc").code == 0
    assert "in use" in str(refusals[0])


# Stores of release 1.0.0, which have no checksums.


def old_store(name, tmp_path):
    return shutil.copytree(released.FORMAT_1 / name, tmp_path / name)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "file"),
    [
        *(("exact", file) for file in ("restart", "link_000000", "link_000001", "cycle_000001")),
        *(("ensemble", file) for file in ("restart", "smoothed_000001", "cycle_000002")),
    ],
)
def test_zeros_in_any_array_of_an_old_store_are_noticed(name, file, tmp_path):
    path = old_store(name, tmp_path) / f"{file}.nc"
    sound = path.read_bytes()
    with netCDF4.Dataset(path) as dataset:
        arrays = [v[...].data.tobytes() for v in dataset.variables.values() if v.size > 8]
    for array in arrays:
        if any(array[3:67]):
            path.write_bytes(sound)
            zero(path, sound.index(array) + 3, 64)
            with pytest.raises(ga.InputError, match=f"damaged: {file}"):
                released.run(name, 4, path.parent)


def test_an_old_file_on_which_the_netcdf_library_would_hang_is_refused(tmp_path):
    path = old_store("exact", tmp_path) / "link_000001.nc"
    zero(path, path.read_bytes().index(b"GCOL") + 16, 512)
    for _ in range(2):
        with pytest.raises(ga.InputError, match="damaged: link_000001"):
            released.run("exact", 4, path.parent)
        path.write_bytes(b"")


@pytest.mark.parametrize("name", released.RUNS)
def test_an_old_store_goes_on_with_inputs_that_only_have_other_labels(name, tmp_path):
    store, (first, method, noise, smooth) = old_store(name, tmp_path), released.RUNS[name]
    model = ga.models.DampedPersistence(10, "2 days", noise)

    def relabelled(days, store=None, shift=0.0):
        obs = released.observations(days)
        obs = obs.assign(
            station="site " + obs["station"],
            value=(obs["value"] + shift).assign_attrs(units="ug/m3"),
        )
        options = {"checks": [ga.BackgroundCheck()], "smooth": smooth, "store": store}
        return ga.cycle(first.assign_attrs(units="µg/m³"), obs, method, model, **options)

    for days, shift in ((4, 0.01 * (np.arange(16) == 9)), (2, 0)):
        with pytest.raises(ga.InputError, match="was made with"):
            relabelled(days, store, shift)
    for days in (4, 5):
        cases.assert_same(relabelled(days, store), relabelled(days))
    # From now on its digests decide.
    with pytest.raises(ga.InputError, match="another background"):
        released.run(name, 5, store)


def test_an_old_store_of_the_command_line_goes_on_with_other_labels(geoassim, tmp_path):
    shutil.copytree(released.FORMAT_1 / "command", tmp_path, dirs_exist_ok=True)
    header, *rows = Path("stations.csv").read_text().splitlines()
    assert header.startswith("station")
    Path("stations.csv").write_text("\n".join([header, *(f"site {row}" for row in rows)]))
    assert geoassim("cycle stations.csv --step 2 --store store -o again.nc").code == 0
    cases.assert_same(ga.open_analysis("again.nc"), ga.open_analysis("run.nc"))
    assert "release" in json.loads(Path("store/store.json").read_text())


def test_an_old_store_goes_on_with_a_file_whose_units_are_now_read(geoassim, tmp_path):
    # Release 1.0.0 read no units in temp_c. Its store has three days, and its run.nc all five.
    shutil.copytree(released.RELEASED / "format_1_unread_units", tmp_path, dirs_exist_ok=True)
    assert geoassim("cycle stations.csv --step 2 --store store -o again.nc").code == 0
    again, old = ga.open_analysis("again.nc"), ga.open_analysis("run.nc")
    assert again.mean.attrs["units"] == "degC" and "units" not in old.mean.attrs
    np.testing.assert_allclose(again.mean, old.mean)
    np.testing.assert_allclose(again.variance, old.variance)
