import os
import pickle
import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import xarray as xr
import zarr
from dask.utils import key_split
from distributed import Client

import geoassim as ga
from geoassim.cli.cluster import Cluster, running_on
from geoassim.grids import blocks
from geoassim.storage import zarr_folder
from tests import cases, swaths, twins
from tests.operators.test_retrieval import H, on_pressures

PRIOR = cases.noise(cases.region(), 8, level=[1.0, 2.0]).rename("x")
OBS = cases.scattered(60, level=np.linspace(1, 2, 60))
SET_ITEM = zarr.Array.__setitem__
METHODS = [
    cases.LETKF,
    ga.EnKF(ga.GaspariCohn(900), ga.RTPS(0.5), seed=0),
    cases.OI,
    ga.OI(cases.COVARIANCE, tiles=True),
]


@pytest.fixture
def small_memory(monkeypatch):
    """Make the sample ensemble count as one that is too large to keep."""
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 3000)
    monkeypatch.setattr(blocks, "KEPT_BYTES", 7000)


@pytest.fixture(scope="module")
def running():
    with running_on(Cluster(2, "2GB")):
        address = Client.current().scheduler.address
        with dask.config.set(scheduler="threads"):
            yield address


@pytest.fixture
def client(running):
    with Client(running) as client:
        client.wait_for_workers(2)
        yield client


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sizes", [{"lat": 3, "lon": 5}, {"member": 1, "level": 1}])
def test_numpy_threads_and_a_cluster_agree(client, small_memory, method, sizes, tmp_path):
    prior = PRIOR[0] if isinstance(method, ga.OI) else PRIOR
    expected = ga.analyze(prior, OBS, method)
    with dask.config.set(scheduler=cases.forbid_compute):
        lazy = ga.analyze(
            prior.chunk({d: n for d, n in sizes.items() if d in prior.dims}), OBS, method
        )
    cases.assert_same(lazy.compute(scheduler="threads"), expected, 1e-11)
    lazy.to_netcdf(tmp_path / "a.nc", members=lazy.ensemble is not None)
    cases.assert_same(
        saved := ga.open_analysis(tmp_path / "a.nc").compute(scheduler="threads"), expected, 1e-11
    )
    xr.testing.assert_allclose(saved.observations, expected.observations)
    lazy.to_zarr(tmp_path / "a.zarr", members=lazy.ensemble is not None)
    stored = ga.open_analysis(tmp_path / "a.zarr").compute(scheduler="threads")
    cases.assert_same(stored, expected, 1e-11)
    xr.testing.assert_allclose(stored.observations, expected.observations)


def test_the_workers_write_zarr(client, tmp_path, monkeypatch):
    monkeypatch.setattr(zarr.Array, "__setitem__", None)  # of this process alone
    monkeypatch.setattr(zarr_folder, "finish", lambda *_: None)
    monkeypatch.setattr(zarr_folder, "copy_group", unpatched(monkeypatch, zarr_folder.copy_group))
    lazy = ga.analyze(PRIOR.chunk(lat=(2, 5, 4)), OBS, cases.LETKF)
    lazy.to_zarr(tmp_path / "a.zarr", members=True)
    found = zarr.open_array(tmp_path / "a.zarr/x_ensemble")[:]
    np.testing.assert_allclose(found, ga.analyze(PRIOR, OBS, cases.LETKF).ensemble)


def unpatched(monkeypatch, function):
    def run(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(zarr.Array, "__setitem__", SET_ITEM)
            function(*arguments)

    return run


def test_a_global_parameter_is_written_to_zarr_in_the_same_pass(tmp_path):
    reads = []
    prior = xr.Dataset({"x": PRIOR, "rate": PRIOR[:, 0, 3, 3].reset_coords(drop=True)})
    lazy = prior.chunk()
    lazy["x"].data = lazy["x"].data.map_blocks(
        lambda block: reads.append(1) or block, meta=lazy["x"].data._meta
    )
    with dask.config.set(scheduler="synchronous"):
        ga.analyze(lazy, OBS.assign(variable="x"), cases.LETKF).to_zarr(tmp_path / "a.zarr", True)
        # dask may fuse a read into two tasks. A pass for each of the rate's summaries makes four.
        assert len(reads) <= 2
        expected = ga.analyze(prior, OBS.assign(variable="x"), cases.LETKF)
        cases.assert_same(ga.open_analysis(tmp_path / "a.zarr").compute(), expected)


def test_workers_that_cannot_see_the_folder(client, tmp_path, monkeypatch):
    monkeypatch.setattr(client, "run", lambda *_: {"one": True, "other": False})
    with pytest.warns(ga.GeoassimWarning, match="cannot see"):
        ga.analyze(PRIOR.chunk(lat=4), OBS, cases.LETKF).to_zarr(tmp_path / "a.zarr", members=True)
    stored = ga.open_analysis(tmp_path / "a.zarr").compute(scheduler="threads")
    cases.assert_same(stored, ga.analyze(PRIOR, OBS, cases.LETKF))


@pytest.mark.long
@pytest.mark.parametrize("kind", [ga.LETKF, ga.EnSRF, partial(ga.LETKF, tolerance=0.1)])
def test_a_block_is_sent_only_the_observations_near_it(client, kind):
    prior = cases.noise(ga.make_grid(lat=(-60, 60), lon=(0, 3), step=0.25), 8)
    obs = cases.scattered(3000, lat=(-60, 60), lon=(0, 3))
    method = kind(ga.GaspariCohn(300), ga.RTPS(0.5), bounds=(0, None))
    expected, lazy = (ga.analyze(p, obs, method).mean for p in (prior, prior.chunk(lat=40)))
    graph, sizes = dict(lazy.data.dask), []
    for key in [key for key in graph if key_split(key) == "split-stage"]:
        whole = dask.get(graph, graph[key][1])
        sent = pickle.dumps(dask.get(graph, key))
        graph[key] = (partial(pickle.loads, sent),)
        sizes.append(len(sent) / len(pickle.dumps(whole)))
    assert len(sizes) == 13 and max(sizes) < 0.4
    found = np.vstack([dask.get(graph, key) for (key,) in lazy.data.__dask_keys__()])
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_swath_with_kernels_on_a_cluster(client):
    prior, obs, method = on_pressures(4), swaths.pixels(12), ga.LETKF(ga.GaspariCohn(900))
    obs["value"][:] = 1.01 * H(prior[0], obs)
    lazy = ga.analyze(prior.chunk(lat=2, lon=2), obs, method)
    cases.assert_same(lazy.compute(), ga.analyze(prior, obs, method))


def test_the_shares_are_cut_where_the_whole_is(client):
    def received(dask_worker):
        return [key for one in dask_worker.transfer_incoming_log for key in one["keys"]]

    client.run(lambda dask_worker: dask_worker.transfer_incoming_log.clear())
    prior = cases.noise(cases.region(0.5), 30).chunk(lat=2)
    ga.analyze(prior, cases.scattered(20_000), ga.LETKF(ga.GaspariCohn(100))).compute()
    kinds = {key_split(key) for keys in client.run(received).values() for key in keys}
    assert "on_used" not in kinds


def test_a_large_state_that_lives_on_the_cluster(client, small_memory):
    lazy = ga.analyze(PRIOR.chunk(lat=3).persist(), OBS, cases.LETKF)
    cases.assert_same(lazy.compute(), ga.analyze(PRIOR, OBS, cases.LETKF))


def test_our_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    listening = [c.laddr.ip for p in processes for c in p.net_connections() if c.status == "LISTEN"]
    assert set(listening) == {"127.0.0.1"}


@pytest.mark.long
def test_cycling_on_a_cluster_with_a_graph_that_does_not_grow(client, tmp_path, monkeypatch):
    model, _, obs, first = twins.lorenz(5, 4)
    sizes, persist = [], dask.persist

    def counting(summary, *others):
        sizes.append(len(summary.dask))
        return persist(summary, *others)

    monkeypatch.setattr(dask, "persist", counting)
    method = ga.LETKF(twins.TAPER, 1.1)
    ga.cycle(first.chunk(lon=20), obs.isel(obs=slice(160)), method, model, store=tmp_path)
    assert sizes[1] == sizes[2] == sizes[3]
    resumed = ga.cycle(first.chunk(lon=20), obs, method, model, store=tmp_path)
    assert resumed.ensemble.chunks is not None
    cases.assert_same(resumed, ga.cycle(first, obs, method, model))


@pytest.mark.long
@pytest.mark.parametrize("ending", ["nc", "zarr"])
def test_a_killed_worker_changes_nothing(client, ending, tmp_path):
    marker, expected = str(tmp_path / "died"), ga.analyze(PRIOR, OBS, cases.LETKF)

    def die_once(block):
        if block.size and not Path(marker).exists():
            Path(marker).touch()
            os._exit(1)
        return block

    lazy = ga.analyze(PRIOR.chunk(lat=2), OBS, cases.LETKF)
    lazy.variance.data = lazy.variance.data.map_blocks(die_once, meta=lazy.variance.data._meta)
    (lazy.to_netcdf if ending == "nc" else lazy.to_zarr)(path := tmp_path / f"a.{ending}", True)
    assert Path(marker).exists()
    cases.assert_same(ga.open_analysis(path).compute(scheduler="threads"), expected)


def test_a_chunk_too_large_for_a_worker_is_refused(client):
    huge = ga.make_grid(step=0.25).chunk().expand_dims(member=400).chunk(member=-1)
    with pytest.raises(ga.InputError, match=r"about 10 GB.*worker has 2 GB.*chunks="):
        ga.analyze(huge, cases.scattered(), cases.LETKF)


def test_a_state_too_large_for_the_machine_is_refused():
    with pytest.raises(ga.InputError, match=r"GB of memory.*\.chunk\(\)"):
        ga.analyze(ga.make_grid(step=0.1).expand_dims(member=10**5), cases.scattered(), cases.LETKF)
    with pytest.raises(ga.InputError, match=r"GB of memory.*\.chunk\(\)"):
        cases.COVARIANCE.sample(ga.make_grid(), 10**7)


@pytest.mark.parametrize("method", [cases.LETKF, cases.OI])
def test_the_tasks_do_not_depend_on_the_observations(method):
    prior = cases.background_for(method, cases.region()).chunk(lat=3)
    assert (
        len({len(ga.analyze(prior, cases.scattered(n), method).mean.data.dask) for n in (1, 3000)})
        == 1
    )


@pytest.mark.long
@pytest.mark.parametrize("opened", ["by open_state", "a chunk a member"])
def test_no_step_holds_the_ensemble(opened, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 3 * 2**20)
    monkeypatch.setattr(blocks, "KEPT_BYTES", 2**23)
    prior = cases.noise(cases.region(0.4), 24, level=np.arange(125.0)).rename("x")
    for number, member in enumerate(prior):
        member.to_netcdf(tmp_path / f"m{number:02}.nc")
    lazy = ga.open_state(tmp_path / "m*.nc", chunks=None if opened == "by open_state" else -1)
    obs = cases.scattered(level=3)
    expected = ga.analyze(prior, obs, cases.LETKF).ensemble[5]
    tracemalloc.start()
    with dask.config.set(scheduler="threads", num_workers=2):
        ga.analyze(lazy, obs, cases.LETKF).to_netcdf(tmp_path / "a.nc", members=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * prior.nbytes
    np.testing.assert_allclose(
        ga.open_analysis(tmp_path / "a.nc").ensemble["x"][5].compute(scheduler="threads"), expected
    )


def python(code, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code], env=os.environ | environment, cwd=Path(__file__).parents[2]
    )


@pytest.mark.long
@pytest.mark.parametrize("call", ["to_netcdf", "to_zarr"])
def test_a_client_killed_in_mid_write_leaves_no_finished_file(call, tmp_path):
    code = f"""
import os, geoassim as ga
from tests import cases
result = ga.analyze(cases.noise(cases.region()).chunk(lat=2), cases.scattered(), cases.OI)
data = result.variance.data
result.variance.data = data.map_blocks(lambda block: os._exit(9), meta=data._meta)
result.{call}({str(tmp_path / "a.zarr")!r})
"""
    assert python(code).wait() == 9
    assert {path.suffixes[0] for path in tmp_path.iterdir()} == {".partial", ".lock"}
    for folder in filter(Path.is_dir, tmp_path.iterdir()):
        with pytest.raises(FileNotFoundError):
            xr.open_zarr(folder)


COMPARE = """
import numpy as np, geoassim as ga
from tests import cases
from tests.methods.test_letkf import plain
prior, obs = cases.noise(cases.region(), 9).astype("{}"), cases.scattered()
assert np.abs(ga.analyze(prior, obs, cases.LETKF).ensemble - plain(prior, obs, 1500)).max() < 1e-4
"""


@pytest.mark.slow
def test_processes_that_compile_together(tmp_path):
    for _ in range(2):
        started = [
            python(COMPARE.format(t), NUMBA_CACHE_DIR=str(tmp_path)) for t in ("float32", "float64")
        ]
        assert [process.wait() for process in started] == [0, 0]
    assert len(list(tmp_path.rglob("*update_tiles*.nbc"))) == 2


@pytest.mark.slow
def test_no_writable_cache_and_no_vector_extensions():
    # Permissions do not bind root, so the probe by which numba tests a folder is made to fail.
    refuse = "import numba.core.caching as c, os\n"
    refuse += "c._CacheLocator.ensure_cache_path = lambda self: os.mkdir('')\n"
    assert python(refuse + COMPARE.format("float64"), NUMBA_CPU_NAME="generic").wait() == 0
