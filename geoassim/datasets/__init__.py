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
    """The file behind one of the bundled datasets.

    Parameters
    ----------
    name : str
        "ozone", "radiosondes", "era5_ensemble" or "gfs".

    Returns
    -------
    Path
        The file, inside the installed package.

    Examples
    --------
    >>> import geoassim as ga
    >>> ga.datasets.path("ozone").name
    'ozone_midwest_1987.csv'
    """
    if name not in _FILES:
        raise InputError(f"There is no dataset {name!r}; there are {listing(_FILES)}.")
    return BUNDLED / _FILES[name]


def ozone(time: Time | None = None, error: float = 6) -> xr.Dataset:
    """Daily 8-hour mean surface ozone at 153 US Midwest stations, 3 June to 31 August 1987.

    Parameters
    ----------
    time : str or datetime64, optional
        A day, such as "1987-06-19". By default all 89 days are read.
    error : float, default 6
        The error standard deviation in ppb, which the file does not have.

    Returns
    -------
    Dataset
        Observations of `ozone` in ppb, along `obs`, each with its `station` and `time`.

    Examples
    --------
    >>> import geoassim as ga
    >>> obs = ga.datasets.ozone(time="1987-06-19")
    >>> obs.sizes["obs"], round(float(obs["value"].mean())), obs["value"].attrs["units"]
    (148, 65, 'ppb')
    """
    return read_observations(path("ozone"), variable="ozone", time=time, error=error, units="ppb")


def radiosondes(variable: str = "temperature", error: float | None = None) -> xr.Dataset:
    """The 500 hPa reports of 420 radiosonde stations at 12 UTC on 8 December 2008.

    They have had no quality control, and a few values are missing.

    Parameters
    ----------
    variable : str, default "temperature"
        "u" or "v" in m/s, "height" in m, or "temperature" in K.
    error : float, optional
        The error standard deviation in those units. The file has none, and an analysis needs one.

    Returns
    -------
    Dataset
        The observations along `obs`, each with its `station`, `time` and `level`.

    Examples
    --------
    >>> import geoassim as ga
    >>> obs = ga.datasets.radiosondes("height", error=10)
    >>> obs.sizes["obs"], int(obs["value"].count()), obs["value"].attrs["units"]
    (420, 415, 'm')
    """
    units = _RADIOSONDE_UNITS.get(variable)
    obs = read_observations(path("radiosondes"), variable=variable, error=error, units=units)
    return obs.assign(level=("obs", [500.0] * obs.sizes["obs"], {"units": "hPa"}))


def era5_ensemble() -> xr.Dataset:
    """Ten ERA5 members at 500 hPa on a 3° grid, every 12 hours on 1 and 2 January 2017.

    Contains modified Copernicus Climate Change Service information 2017.

    Returns
    -------
    Dataset
        The geopotential `z` in m² s⁻² and the temperature `t` in K, each (time, member, lat, lon).

    Examples
    --------
    >>> import geoassim as ga
    >>> dict(ga.datasets.era5_ensemble()["t"].sizes)
    {'time': 4, 'member': 10, 'lat': 61, 'lon': 120}
    """
    return xr.load_dataset(path("era5_ensemble"))


def gfs() -> xr.Dataset:
    """Two GFS forecasts on a 2.5° grid, valid on 15 January and 11 October 2011.

    Returns
    -------
    Dataset
        `u` and `v` in m/s, `height` in m and `absolute_vorticity` in s⁻¹ at 500 hPa, and
        `total_ozone` in DU, each (time, lat, lon).

    Examples
    --------
    >>> import geoassim as ga
    >>> ozone = ga.datasets.gfs()["total_ozone"]
    >>> ga.area_mean(ozone).values.round().tolist()
    [283.0, 282.0]
    """
    return xr.load_dataset(path("gfs"))
