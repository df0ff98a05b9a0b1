"""Real sample data that comes with geoassim. data/README.md gives each file's origin and terms."""

from pathlib import Path

import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.files import BUNDLED
from geoassim.grids.times import Time
from geoassim.observations.readers import read_observations

__all__ = ["era5_ensemble", "gfs", "ozone", "path", "radiosondes"]

_FILES = {
    "ozone": "ozone_midwest_1987.csv",
    "radiosondes": "radiosondes_500hpa_20081208T12.csv",
    "era5_ensemble": "era5_ensemble_500hpa_20170101.nc",
    "gfs": "gfs_500hpa_total_ozone_2011.nc",
}
_RADIOSONDE_UNITS = {"u": "m s-1", "v": "m s-1", "height": "m", "temperature": "K"}


def path(name: str) -> Path:
    """The file behind "ozone", "radiosondes", "era5_ensemble" or "gfs"."""
    if name not in _FILES:
        raise InputError(f"There is no dataset {name!r}; there are {listing(_FILES)}.")
    return BUNDLED / _FILES[name]


def ozone(time: Time | None = None, error: float = 6) -> xr.Dataset:
    """Daily 8-hour mean surface ozone (ppb) at 153 US Midwest stations, 3 June to 31 August 1987.

    `time` selects a day. The file has no errors, so `error` supplies them.
    """
    return read_observations(path("ozone"), variable="ozone", time=time, error=error, units="ppb")


def radiosondes(variable: str = "temperature", error: float | None = None) -> xr.Dataset:
    """The 500 hPa u, v, height or temperature of 420 stations at 12 UTC on 8 December 2008."""
    units = _RADIOSONDE_UNITS.get(variable)
    obs = read_observations(path("radiosondes"), variable=variable, error=error, units=units)
    return obs.assign(level=("obs", [500.0] * obs.sizes["obs"], {"units": "hPa"}))


def era5_ensemble() -> xr.Dataset:
    """Ten ERA5 members at 3°: 500 hPa geopotential z and temperature t, 1 and 2 January 2017.

    Contains modified Copernicus Climate Change Service information 2017.
    """
    return xr.load_dataset(path("era5_ensemble"))


def gfs() -> xr.Dataset:
    """Two GFS forecasts of 2011 at 2.5°: 500 hPa wind, height and vorticity, and total ozone."""
    return xr.load_dataset(path("gfs"))
