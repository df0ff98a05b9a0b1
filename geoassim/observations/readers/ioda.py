"""JEDI's IODA, whose groups become one flat dataset."""

from pathlib import Path

import numpy as np
import xarray as xr

from geoassim.grids.axes import loaded
from geoassim.grids.formats import groups_of, open_dataset
from geoassim.grids.validity import without_invalid

_LEVELS = (
    "pressure",
    "air_pressure",
    "depth",
    "depthBelowWaterSurface",
    "height",
    "geopotentialHeight",
)


def is_ioda(path: Path) -> bool:
    return "/ObsValue" in groups_of(path) or any(
        str(n).endswith("@ObsValue") for n in open_dataset(path).variables
    )


def of_ioda(path: Path) -> xr.Dataset:
    root, groups = open_dataset(path), {}
    for group in ("MetaData", "ObsValue", "ObsError"):
        own = {
            str(n).split("@")[0]: v
            for n, v in root.variables.items()
            if str(n).endswith(f"@{group}")
        }
        if f"/{group}" in groups_of(path):
            own = {str(n): v for n, v in open_dataset(path, group=group).variables.items()}
        groups[group] = {
            name: v.squeeze([d for d in v.dims[1:] if v.sizes[d] == 1]) for name, v in own.items()
        }
    meta, values = groups["MetaData"], groups["ObsValue"]
    wanted = {
        "latitude": ["latitude"],
        "longitude": ["longitude"],
        "time": ["dateTime", "datetime"],
        "level": [name for name in _LEVELS if name in meta and _has_values(meta[name])] or _LEVELS,
        "station": ["stationIdentification", "station_id"],
    }
    found = {
        role: meta[name]
        for role, names in wanted.items()
        for name in reversed(names)
        if name in meta
    }
    if "level" in found and found["level"] is not meta.get("pressure", meta.get("air_pressure")):
        # IODA's heights and depths are in metres, though older files do not say so.
        found["level"].attrs.setdefault("units", "m")
    if "level" not in found and "pressure" in values and len(values) > 1:
        found["level"] = values.pop("pressure")
    if "time" in found and found["time"].dtype.kind != "M":
        found["time"] = xr.Variable(found["time"].dims, found["time"].values)
    found |= {
        f"{name}_error": _without_zeros(error)
        for name, error in groups["ObsError"].items()
        if name in values
    }
    for name, variable in (values | found).items():
        if variable.ndim == 2 and variable.dtype.kind == "f":
            stem = name.removesuffix("_error")
            suffix = "_error" * name.endswith("_error")
            labels = [meta.get(key) for key in ("sensorChannelNumber", "sensor_channel")]
            channels = _channels([root.variables.get(variable.dims[1]), *labels], variable.shape[1])
            found |= {
                f"{stem}_{number:g}{suffix}": variable[:, at] for at, number in enumerate(channels)
            }
            found.pop(name, None)
        else:
            found[name] = variable
    return xr.Dataset(found)


def _has_values(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "iuf" and bool(without_invalid(loaded(variable)).notnull().any())


def _without_zeros(error: xr.Variable) -> xr.Variable:
    """Converters write an error of 0 where they know none."""
    return error.copy(data=error.where(error != 0).data)


def _channels(labels: list[xr.Variable | None], count: int) -> np.ndarray:
    """The first numbers that tell the channels apart."""
    for label in labels:
        if label is not None and label.dtype.kind in "iuf" and label.shape[-1:] == (count,):
            numbers = without_invalid(loaded(label)).values.reshape(-1, count)[0]
            if len(np.unique(numbers[numbers >= 0])) == count and numbers.any():
                return numbers
    return 1 + np.arange(count)
