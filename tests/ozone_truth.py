"""An atmosphere that interpolation reproduces exactly, for the tests of ozone profiles."""

import warnings

import numpy as np
import xarray as xr

import geoassim as ga

HEIGHTS, PRESSURES = [0.0, 2000, 9000], [1050.0, 500, 100, 5]


def ozone(lat, lon, level, units="hPa"):
    """In ppb."""
    above = level / 100 if units == "m" else 30 * np.log(1100 / level)
    return 30 + 2 * (lat - 30) + 3 * (lon + 90) + above


def innovations(obs, units="hPa", field=None, field_units="ppb"):
    """Of the observations that were used, from an analysis of the truth."""
    levels = HEIGHTS if units == "m" else PRESSURES
    grid = xr.Dataset(
        coords={
            "level": ("level", levels, {"units": units, "axis": "Z"}),
            "lat": np.arange(30.0, 41, 2),
            "lon": np.arange(-90.0, -79, 2),
        }
    )
    truth = ozone(grid.lat, grid.lon, grid.level, units) if field is None else field(grid)
    truth = truth.transpose("level", "lat", "lon").assign_attrs(units=field_units)
    obs = obs.drop_vars("profile", errors="ignore")  # Each row is to be compared, unaveraged.
    name = str(obs["variable"].values[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ga.GeoassimWarning)
        covariance = ga.Exponential(std=1.0, length=200.0)
        used = ga.analyze(truth.rename(name), obs, ga.OI(covariance)).observations
    return (used["value"] - used["background"]).values[used["qc"].values == 0]


def usable(obs):
    is_flagged = obs["qc"].values != 0 if "qc" in obs else False
    return obs.isel(obs=np.isfinite(obs["value"].values) & ~np.asarray(is_flagged))
