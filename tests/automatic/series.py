"""Twins with a time series: a known truth on a grid and at stations, drawn with numpy alone."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.stats import norm

import geoassim as ga
from tests import oracles

START = np.datetime64("2020-07-01T00", "s")


class Twin(NamedTuple):
    obs: xr.Dataset
    background: xr.Dataset
    truth: xr.DataArray  # (time, point), at some points of the background's grid


def twin(
    seed, stations=60, hours=12, length=200, error=3, bias=0, hourly=True, step=0.5, memory=0.7
):
    """The background's error has the std 7, and besides it a `bias` that differs by hour."""
    random = np.random.default_rng(seed)
    grid = ga.make_grid(lat=(36, 44), lon=(-94, -84), step=step)
    places = random.uniform([36, -94], [44, -84], (stations, 2))
    points = np.mgrid[37:44, -93:-84].reshape(2, -1).T
    lat, lon = np.vstack([places, points]).T
    root = np.linalg.cholesky(49 * np.exp(-oracles.haversine(lat, lon, lat, lon) / length))
    anomaly = random.normal(size=(hours, len(lat))) @ root.T
    for hour in range(1, hours):
        anomaly[hour] = memory * anomaly[hour - 1] + (1 - memory**2) ** 0.5 * anomaly[hour]
    times = START + np.arange(hours) * np.timedelta64(1, "h")
    course = xr.DataArray(10 * np.sin(np.arange(hours) / 4), {"time": times}) * hourly
    true = 60 + course.values[:, None] + (lat - 40) + anomaly + random.normal(0, bias, (hours, 1))
    background = grid + 60 + (grid["lat"] - 40)
    background = (background + course).transpose("time", ...) if hourly else background
    value = true[:, :stations] + random.normal(0, error, (hours, stations))
    obs = ga.make_observations(
        value.ravel(), *np.tile(places, (hours, 1)).T, time=times.repeat(stations), variable="o3"
    )
    coords = {"time": times, "lat": ("point", points[:, 0]), "lon": ("point", points[:, 1])}
    truth = xr.DataArray(true[:, stations:], coords, ("time", "point"))
    return Twin(obs, background.drop_attrs(deep=False).to_dataset(name="o3"), truth)


def misses(result, truth):
    """The analysis less the truth, and its standard error, at the points that the grid has."""
    mean, variance = (
        (one["o3"] if isinstance(one, xr.Dataset) else one).interp(
            lat=truth["lat"], lon=truth["lon"], method="nearest"
        )
        for one in (result.mean, result.variance)
    )
    miss = (mean - truth).transpose(*truth.dims).values
    return np.array([miss, variance.transpose(*truth.dims).values ** 0.5])[:, np.isfinite(miss)]


def coverage(*found):
    miss, std = np.hstack(found)
    return float(np.mean(np.abs(miss) < norm.ppf(0.95) * std))
