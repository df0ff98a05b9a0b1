"""Hours of a model, corrected from files to a file: python -m benchmarks.series [HOURS ...]"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import geoassim as ga

STATIONS = 30


def write(folder, hours):
    """A day's truth is repeated, so that the files cost little to make."""
    grid, random = ga.make_grid(lat=(35, 50), lon=(0, 20), step=0.1), np.random.default_rng(0)
    day = (50 + ga.Exponential(8, 300).sample(grid, 24, seed=0)).astype("f4").rename(member="time")
    times = pd.date_range("2020-01-01", periods=hours, freq="h")
    days = xr.concat([day.rename("ozone")] * -(-hours // 24), "time")
    days[:hours].assign_coords(time=times).to_netcdf(folder / "model.nc")
    at = {dim: xr.DataArray(random.integers(n, size=STATIONS)) for dim, n in grid.sizes.items()}
    seen = day.isel(at).isel(time=times.hour.values).assign_coords(time=times)
    seen = seen + 5 + random.normal(0, 3, seen.shape)
    seen.to_dataframe("ozone").droplevel(1).to_csv(folder / "stations.csv")


def measure(folder):
    start = time.perf_counter()
    result = ga.auto_analyze(folder / "stations.csv", ga.open_state(folder / "model.nc"))
    result.to_netcdf(folder / "analysis.nc")
    hours, peak = (
        result.mean.sizes["time"],
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024,
    )
    size = (folder / "analysis.nc").stat().st_size
    print(
        f"{hours:>5,} hours: {time.perf_counter() - start:4.0f} s, {size / 1e9:.2f} GB written, "
        f"peak {peak / 1e9:.2f} GB"
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["write"]:
        write(Path(sys.argv[2]), int(sys.argv[3]))
    elif sys.argv[1:2] == ["measure"]:
        measure(Path(sys.argv[2]))
    else:
        # Each step has a process of its own, so that the peak is that step's.
        command = [sys.executable, "-W", "ignore", "-m", "benchmarks.series"]
        for hours in sys.argv[1:] or ("1095", "8760"):
            with tempfile.TemporaryDirectory() as folder:
                subprocess.run([*command, "write", folder, hours], check=True)
                subprocess.run([*command, "measure", folder], check=True)
