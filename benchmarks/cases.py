"""Inputs, and timing on one thread."""

import time

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import geoassim as ga

CUTOFF = 1000.0


def standard_case(members=40, levels=1, count=20_000, step=1.0):
    """A global ensemble (member, level, lat, lon), and observations of its first level."""
    grid = ga.make_grid(step=step).expand_dims(level=np.arange(float(levels)))
    fields = ga.Gaussian(1, "500 km").sample(grid, members + 1, seed=0)
    random = np.random.default_rng(0)
    lat = np.degrees(np.arcsin(random.uniform(-1, 1, count)))
    lon = random.uniform(0, 360, count)
    obs = ga.make_observations(0, lat, lon, 1, level=0)
    obs["value"] += model_equivalents(obs, fields[-1:])[:, 0] + random.normal(size=count)
    return fields[:-1].copy(), obs


def deep_case(members=40, count=60_000):
    """A global ensemble on 40 pressures at 1°, and observations at all heights."""
    level = xr.DataArray(np.linspace(1000, 25, 40), dims="level", attrs={"units": "hPa"})
    grid = ga.make_grid(step=1).expand_dims(level=40).assign_coords(level=level)
    fields = ga.Gaussian(1, "500 km", vertical="150 hPa").sample(grid, members + 1, seed=0)
    random = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(random.uniform(-1, 1, count))), random.uniform(0, 360, count)
    places = ga.make_observations(0, lat, lon, 1, level=random.uniform(25, 1000, count))
    return fields[:-1].copy(), ga.simulate_observations(
        fields.isel(member=-1, drop=True), places, seed=0
    )


def model_equivalents(obs, ensemble):
    """The model equivalents (observation, member), by xarray's interpolation."""
    first = ensemble.isel(level=0)
    closed = xr.concat([first, first.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    return closed.interp(lat=obs["lat"], lon=obs["lon"]).transpose("obs", ...).values


def timed(call, repeats=3):
    """The least seconds that a call takes on one thread, and its result."""
    seconds = []
    with threadpool_limits(1):
        for _ in range(repeats):
            start = time.perf_counter()
            result = call()
            seconds.append(time.perf_counter() - start)
    return min(seconds), result
