"""From files to a file at 0.25°, and two workers beside one: python -m benchmarks.large FOLDER

It needs 10 GB in FOLDER. Each analysis runs in a process of its own, for its peak memory.
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

import geoassim as ga
from geoassim.cli.cluster import Cluster, running_on
from tests import oracles

MEMBERS, LEVELS, CUTOFF = 100, np.linspace(1000, 100, 10), 200.0
# The tenth is a band about the equator, with the same spacing and density of observations.
CASES = {"tenth": ((-9, 9), 156_000), "whole": ((-90, 90), 1_000_000)}


def make(folder, lat, count):
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(0)
    grid = ga.make_grid(lat=lat, step=0.25).expand_dims(level=LEVELS).rename("x")
    grid["level"].attrs["units"] = "hPa"
    for member in range(MEMBERS):
        grid.copy(data=random.standard_normal(grid.shape, np.float32)).to_netcdf(
            folder / f"member_{member:03}.nc"
        )
    north = np.degrees(np.arcsin(random.uniform(*np.sin(np.radians(lat)), count)))
    level = random.uniform(100, 1000, count)
    obs = ga.make_observations(
        random.normal(size=count), north, random.uniform(0, 360, count), 1, level=level
    )
    obs.to_netcdf(folder / "obs.nc")


def run(folder, workers):
    with running_on(Cluster(workers, "8GB") if workers else Cluster()):
        start = time.perf_counter()
        prior = ga.open_state(folder / "member_*.nc", variable="x")
        obs = xr.load_dataset(folder / "obs.nc")
        ga.analyze(prior, obs, ga.LETKF(ga.GaspariCohn(CUTOFF))).to_netcdf(
            folder / "analysis.nc", members=True
        )
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(json.dumps([seconds, 1e6 * seconds / prior[0, 0].size, peak]))


def apart_from_the_plain_loop(folder):
    prior = ga.open_state(folder / "member_*.nc", variable="x")
    obs = xr.load_dataset(folder / "obs.nc")
    analysed, worst = xr.open_dataset(folder / "analysis.nc")["x_ensemble"], 0.0
    for lat, lon in np.random.default_rng(1).integers([-60, 20], [60, 340], (4, 2)):
        near = obs.isel(obs=oracles.haversine(lat, lon, obs["lat"], obs["lon"])[0] < CUTOFF)
        patch = (
            prior.sel(lat=slice(lat - 3, lat + 3), lon=slice(lon - 6, lon + 6))
            .compute()
            .astype(float)
        )
        logs = patch.assign_coords(level=np.log(LEVELS))
        Hx = logs.interp(lat=near["lat"], lon=near["lon"], level=np.log(near["level"])).transpose(
            "obs", ...
        )
        expected = oracles.plain_letkf(
            patch.sel(lat=lat, lon=lon).values.T[None], [lat], [lon], Hx.values, near, CUTOFF
        )
        worst = max(worst, np.abs(expected[0].T - analysed.sel(lat=lat, lon=lon).values).max())
    return worst


def measured(folder, workers=0):
    command = [sys.executable, "-m", "benchmarks.large", folder, str(workers)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__" and len(sys.argv) > 2:
    run(Path(sys.argv[1]), int(sys.argv[2]))
elif __name__ == "__main__":
    root, costs = Path(sys.argv[1]), []
    for name, sizes in CASES.items():
        make(root / name, *sizes)
        seconds, cost, peak = measured(root / name)
        costs.append(cost)
        print(f"{name}: {seconds:.0f} s, {cost:.0f} µs a column, peak {peak:.2f} GB", flush=True)
    print(f"a column costs {costs[1] / costs[0]:.2f} times what it does at a tenth of the size")
    print(
        f"sampled columns are within {apart_from_the_plain_loop(root / 'whole'):.0e} of the plain "
        "loop"
    )
    one, two = (measured(root / "tenth", workers)[0] for workers in (1, 2))
    print(f"the tenth on one worker {one:.0f} s, on two {two:.0f} s: {one / two:.2f} ×")
