"""A swath of total ozone, read and compared with an ensemble: python -m benchmarks.swath"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

import geoassim as ga
from geoassim.grids.layout import Layout
from geoassim.operators.observation_operator import ObservationOperator

ACROSS, LAYERS, MEMBERS = 500, 14, 40
LEVELS = np.geomspace(1, 1000, 37)


def write(path, pixels):
    """In TROPOMI's layout, from pole to pole."""
    random, shape = np.random.default_rng(0), (1, pixels // ACROSS, ACROSS)
    lat, lon = np.meshgrid(
        np.linspace(-85, 85, shape[1]), np.linspace(-12, 12, ACROSS), indexing="ij"
    )
    edges = random.uniform(7e4, 1.03e5, (*shape, 1)) * np.geomspace(1, 3e-5, LAYERS + 1)
    with netCDF4.Dataset(path, "w") as file:
        product = file.createGroup("PRODUCT")
        dims = ("time", "scanline", "ground_pixel")
        for dim, size in zip((*dims, "layer", "level"), (*shape, LAYERS, LAYERS + 1), strict=True):
            product.createDimension(dim, size)
        details = "SUPPORT_DATA/DETAILED_RESULTS/"
        for name, (own, values, units) in {
            "time": (dims[:1], 3e8, "seconds since 2010-01-01"),
            "delta_time": (dims[:2], 840.0 * np.arange(shape[1]), "milliseconds"),
            "latitude": (dims, lat, "degrees_north"),
            "longitude": (dims, lon, "degrees_east"),
            "qa_value": (dims, 1, "1"),
            "ozone_total_vertical_column": (dims, 0.13, "mol m-2"),
            "ozone_total_vertical_column_precision": (dims, 0.002, "mol m-2"),
            details + "pressure_grid": ((*dims, "level"), edges, "Pa"),
            details + "averaging_kernel": ((*dims, "layer"), random.random((*shape, LAYERS)), "1"),
            details + "ozone_profile_apriori": ((*dims, "layer"), 0.01, "mol m-2"),
        }.items():
            variable = product.createVariable(name, "f8" if name == "time" else "f4", own)
            variable.units, variable[:] = units, values


def measure(path):
    grid = ga.make_grid(step=1.0)
    values = np.random.default_rng(0).random((MEMBERS, len(LEVELS), *grid.shape), np.float32)
    coords = {"level": ("level", LEVELS, {"units": "hPa"}), **grid.coords}
    state = xr.DataArray(values, coords, ("member", "level", *grid.dims), "o3", {"units": "ppm"})
    start = time.perf_counter()
    obs = ga.read_observations(path)
    read = time.perf_counter()
    Hx, _ = ObservationOperator(Layout(state), obs).of_state(state)
    assert Hx.shape == (obs.sizes["obs"], MEMBERS) and np.isfinite(Hx).all()
    end, peak = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(
        f"{len(Hx):>9,} pixels: read {read - start:4.1f} s, H(x) {end - read:4.1f} s, "
        f"{1e6 * (end - start) / len(Hx):4.1f} µs a pixel, peak {peak / 1e9:.2f} GB"
    )


if __name__ == "__main__":
    if len(sys.argv) == 3:
        write(sys.argv[1], int(sys.argv[2]))
    elif len(sys.argv) == 2:
        measure(sys.argv[1])
    else:
        # Each step has a process of its own, so that the peak is that step's.
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "benchmarks.swath", Path(folder) / "swath.nc"]
            for pixels in (250_000, 500_000, 1_000_000):
                subprocess.run([*command, str(pixels)], check=True)
                subprocess.run(command, check=True)
