"""Small inputs that tests share."""

import numpy as np
import xarray as xr

import geoassim as ga

COVARIANCE = ga.Exponential(std=2, length="800 km")
OI = ga.OI(COVARIANCE)
LETKF = ga.LETKF(ga.GaspariCohn("1500 km"))


def region(step=2.0):
    return ga.make_grid(lat=(30, 50), lon=(-100, -76), step=step)


def noise(like, members=None, seed=0, **more_dims):
    """White noise about 10, on a grid and any further dimensions."""
    like = like.expand_dims({dim: list(values) for dim, values in more_dims.items()})
    if members:
        like = like.expand_dims(member=members)
    return like.copy(data=10 + np.random.default_rng(seed).normal(size=like.shape))


def background_for(method, like, seed=0, **more_dims):
    return noise(like, None if hasattr(method, "covariance") else 8, seed, **more_dims)


def scattered(count=25, lat=(31, 49), lon=(-99, -77), error=0.7, seed=1, **optional):
    random = np.random.default_rng(seed)
    return ga.make_observations(
        10 + random.normal(size=count),
        random.uniform(*lat, count),
        random.uniform(*lon, count),
        error * random.uniform(1, 1.5, count),
        **optional,
    )


def interpolated(state, obs):
    """Bilinear interpolation by xarray: (obs, ...)."""
    return state.interp(lat=obs["lat"], lon=obs["lon"]).transpose("obs", ...)


def operator_matrix(grid, obs):
    """Bilinear interpolation as a matrix (obs, point)."""
    basis = xr.DataArray(np.eye(grid.size).reshape(-1, *grid.shape), dims=("point", *grid.dims))
    return interpolated(basis.assign_coords(grid.coords), obs).values


def points_of(grid):
    lat, lon = xr.broadcast(grid["lat"], grid["lon"])
    return lat.values.ravel(), lon.values.ravel()


def seen_by(background, lat, lon, **optional):
    """The rows that an analysis reports for observations at some places."""
    obs = ga.make_observations(0.0, lat, lon, 1.0, **optional)
    return ga.analyze(background, obs, OI).observations


def assert_same(result, expected, atol=1e-9):
    for part in ("mean", "variance", "increment", "ensemble"):
        if getattr(expected, part) is not None:
            xr.testing.assert_allclose(getattr(result, part), getattr(expected, part), 0, atol)


def forbid_compute(*args, **kwargs):
    raise AssertionError("something was computed")
