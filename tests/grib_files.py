"""Write small GRIB files with ecCodes."""

import numpy as np
import pytest

eccodes = pytest.importorskip("eccodes")

LATLON = {
    "Ni": 6,
    "Nj": 5,
    "latitudeOfFirstGridPointInDegrees": 50,
    "latitudeOfLastGridPointInDegrees": 46,
    "longitudeOfFirstGridPointInDegrees": 10,
    "longitudeOfLastGridPointInDegrees": 15,
    "iDirectionIncrementInDegrees": 1,
    "jDirectionIncrementInDegrees": 1,
}
LAMBERT = {
    "gridDefinitionTemplateNumber": 30,
    "shapeOfTheEarth": 6,
    "Nx": 6,
    "Ny": 5,
    "latitudeOfFirstGridPointInDegrees": 46,
    "longitudeOfFirstGridPointInDegrees": 10,
    "LoVInDegrees": 340,
    "LaDInDegrees": 45,
    "Latin1InDegrees": 45,
    "Latin2InDegrees": 45,
    "DxInMetres": 100000,
    "DyInMetres": 100000,
    "jScansPositively": 1,
    "uvRelativeToGrid": 1,
}


def message(name, values, kind=None, level=None, member=None, grid=LATLON, **keys):
    """Member 0 is the control. A `name` of None leaves the parameter to the keys."""
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    given = {"centre": "kwbc", "dataDate": 20240101, "dataTime": 0, **grid}
    eccodes.codes_set(handle, "deleteLocalDefinition", 1)
    if member is not None:
        given |= {"productDefinitionTemplateNumber": 1, "number": member}
        given |= {"typeOfProcessedData": 4 if member else 3}
    given |= {"shortName": name, "typeOfLevel": kind, "level": level, **keys, "bitsPerValue": 24}
    for key, value in given.items():
        if value is not None:
            (eccodes.codes_set_array if np.ndim(value) else eccodes.codes_set)(handle, key, value)
    eccodes.codes_set_values(handle, np.broadcast_to(np.ravel(values), 30).astype(float))
    return _as_bytes(handle)


def aloft(name, values, level=850, **keys):
    return message(name, values, "isobaricInhPa", level, **keys)


def spectral():
    handle = eccodes.codes_grib_new_from_samples("sh_pl_grib2")
    eccodes.codes_set(handle, "shortName", "vo")
    return _as_bytes(handle)


def _as_bytes(handle):
    data = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return data


def written(path, *messages):
    path.write_bytes(b"".join(messages))
    return path
