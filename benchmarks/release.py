"""CPU time on one thread beside release 1.0.0: python -m benchmarks.release [NAME ...]

The release is taken from git. `--heaton=FILE` adds the case of Heaton et al. (2019), from a netCDF
file with the fields `train` and `truth` along lat and lon. `--alone` leaves the peers out.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import geoassim as ga
from benchmarks.cases import CUTOFF, deep_case, model_equivalents, standard_case, timed
from geoassim.diagnostics.scores import summary_scores
from tests.cases import points_of
from tests.oracles import plain_letkf

RELEASE, ROOT = "962ee23", Path(__file__).parents[1]
SAMPLE = 2000  # columns on which the plain loop runs

# The analysis is timed after a small one, which loads the kernels.
LETKF = """
import pickle, sys, time
import geoassim as ga
prior, obs, taper, settings, repeats = pickle.load(open("case.pickle", "rb"))
known = {name: one for name, one in settings.items() if name in ga.LETKF.__dataclass_fields__}
method = ga.LETKF(ga.GaspariCohn(*taper), **known)
ga.analyze(prior.sel(lat=slice(0, 10)), obs.isel(obs=(obs.lat > 0) & (obs.lat < 10)), method)
seconds = []
for _ in range(repeats):
    result, start = None, time.process_time()
    result = ga.analyze(prior, obs, method)
    seconds.append(time.process_time() - start)
pickle.dump((min(seconds), result.mean.values, result.variance.values), open("result.pickle", "wb"))
"""
PYKRIGE = """
import sys
import numpy as np, pandas as pd, xarray as xr
from pykrige import OrdinaryKriging
day = pd.read_csv(sys.argv[1]).query("time == '1987-06-19'")
lat, lon = np.arange(36.3, 44.95, 0.1), np.arange(-94, -82.45, 0.1)
kriging = OrdinaryKriging(day.lon, day.lat, day.ozone, "exponential", coordinates_type="geographic")
fields = [(("lat", "lon"), np.asarray(one)) for one in kriging.execute("grid", lon, lat)]
xr.Dataset(dict(zip(["mean", "variance"], fields)), {"lat": lat, "lon": lon}).to_netcdf("peer.nc")
"""


def cpu_seconds(package, *arguments):
    """Of a whole process, with compiled bytecode kept, as after an installation."""
    environment = os.environ | {"PYTHONPATH": str(package), "PYTHONDONTWRITEBYTECODE": ""}
    environment |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    before = sum(os.times()[2:4])
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return sum(os.times()[2:4]) - before


def report(name, theirs, ours, more=""):
    print(f"{name:<12}{theirs:8.2f} s{ours:8.2f} s{theirs / ours:6.1f} ×  {more}", flush=True)


def command(words, repeats):
    """The least seconds of the release and of this version, which take turns."""
    runs = [
        [cpu_seconds(package, "-m", "geoassim", *words.split()) for package in PACKAGES]
        for _ in range(repeats)
    ]
    return np.min(runs, axis=0)


def readme():
    Path("ozone.csv").write_bytes(ga.datasets.path("ozone").read_bytes())
    seconds = command("analyze ozone.csv --variable ozone --time 1987-06-19 -o a.nc", 3)
    peer = min(cpu_seconds(ROOT, "-c", PYKRIGE, "ozone.csv") for _ in range(3))
    report("readme", *seconds, f"a PyKrige script for that day takes {peer:.2f} s")


def stations():
    random = np.random.default_rng(0)
    lat, lon = random.uniform([25, -124], [49, -67], (1500, 2)).T.round(4)
    grid = ga.make_grid(lat=(25, 49), lon=(-124, -67), step=0.1)
    fields = ga.Exponential(12, "400 km").sample(grid, 10, seed=0)
    values = fields.interp(lat=("station", lat), lon=("station", lon)) + 50
    values = values.assign_coords(member=pd.date_range("2020-07-01", periods=10)).rename(
        member="time"
    )
    table = (values + random.normal(0, 4, values.shape)).round(1).to_dataframe("ozone")
    table[random.random(len(table)) > 0.03].to_csv("stations.csv")
    report("stations", *command("analyze stations.csv --time 2020-07-05 -o a.nc", 2))


def heaton(path):
    data = xr.load_dataset(path)
    given = data["train"].to_dataframe("temperature").dropna().reset_index()
    asked = data["truth"].where(data["train"].isnull()).to_dataframe().dropna().reset_index()
    given.to_csv("heaton.csv", index=False)

    def scores(mean, variance):
        miss, std = asked["truth"].values - mean, np.sqrt(variance)
        found, inside = summary_scores(miss, std), np.mean(np.abs(miss) < 1.96 * std)
        return f"RMSE {found['rmse']:.3f}, CRPS {found['crps']:.3f}, {inside:.1%} inside 95%"

    seconds, said = [], []
    for number, package in enumerate(PACKAGES):
        seconds.append(
            cpu_seconds(package, "-m", "geoassim", "analyze", "heaton.csv", "-o", number)
        )
        result, at = ga.open_analysis(str(number)), {n: ("at", asked[n]) for n in ("lat", "lon")}
        mean, variance = (field.interp(at).values for field in (result.mean, result.variance))
        said.append(scores(mean, variance + float(result.observations["error"].median()) ** 2))
    report("heaton", *seconds, f"{said[1]}; the release has {said[0]}")
    if "--alone" not in sys.argv:
        from benchmarks import peers

        seconds, found = timed(lambda: peers.gpboost(given, asked), 1)
        print(f"{'':12}GPBoost takes {seconds:.0f} s: {scores(*found)}", flush=True)


def letkf(name, prior, obs, vertical=None, repeats=3, **settings):
    pd.to_pickle((prior, obs, (CUTOFF, vertical), settings, repeats), "case.pickle")
    found = []
    for package in PACKAGES:
        cpu_seconds(package, "-c", LETKF)
        found.append(pd.read_pickle("result.pickle"))
    (theirs, exact, variance), (ours, mean, _) = found
    apart = np.abs(mean - exact) / np.sqrt(variance)
    more = f"apart by {np.sqrt(np.mean(apart**2)):.1e} spreads rms, {apart.max():.1e} at most"
    if vertical is None and "--alone" not in sys.argv:
        from benchmarks import peers

        lat, lon = points_of(prior)
        at = np.random.default_rng(0).choice(len(lat), SAMPLE, replace=False)
        columns = prior.values.reshape(*prior.shape[:2], -1).T[at].astype(float)
        Hx = model_equivalents(obs, prior)
        near = peers.neighbours(lat[at], lon[at], obs)
        for peer, call in (
            ("plain loop", lambda: plain_letkf(columns, lat[at], lon[at], Hx, obs, CUTOFF)),
            ("NEDAS", lambda: peers.nedas(columns, near, Hx, obs)),
            ("DAPPER", lambda: peers.dapper(columns, near, Hx, obs)),
        ):
            more += f"; {peer} {timed(call, 2)[0] * len(lat) / SAMPLE:.0f} s"
    report(name, theirs, ours, more)


def float32():
    prior, obs = standard_case()
    letkf("float32", prior.astype("float32"), obs, repeats=5)


CASES = {
    "help": lambda: report("help", *command("--help", 5)),
    "readme": readme,
    "stations": stations,
    "standard": lambda: letkf("standard", *standard_case(), repeats=5),
    "sparse": lambda: letkf("sparse", *standard_case(members=100, count=2000)),
    "float32": float32,
    "fine": lambda: letkf("fine", *standard_case(step=0.25), repeats=2, tolerance=0.05),
    "deep": lambda: letkf("deep", *deep_case(), "300 hPa", 1, tolerance=0.05),
}

if __name__ == "__main__":
    files = [Path(a.split("=", 1)[1]).resolve() for a in sys.argv if a.startswith("--heaton=")]
    names = [name for name in sys.argv[1:] if not name.startswith("--")]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as released:
            released.extractall(Path(folder, "release"), filter="data")
        PACKAGES = Path(folder, "release"), ROOT
        os.chdir(folder)
        print(f"{'':12}{'1.0.0':>10}{'this':>10}")
        CASES |= {"heaton": lambda: heaton(files[0])} if files else {}
        for name in names or CASES:
            CASES[name]()
