"""ROMS, whose land may hold numbers that only its masks tell from water."""

import xarray as xr


def with_land_masked(dataset: xr.Dataset) -> xr.Dataset:
    """In the fields that have times. The depth and the metrics hold on land too."""
    if "mask_rho" not in dataset or "ocean_time" not in dataset.dims:
        return dataset
    masked = {}
    for point in ("rho", "u", "v"):
        if (mask := dataset.variables.get(f"mask_{point}")) is not None:
            for name, field in dataset.data_vars.items():
                if field.dtype.kind == "f" and {"ocean_time", *mask.dims} <= set(field.dims):
                    masked[name] = field.copy(data=field.variable.where(mask > 0.5).data)
    return dataset.assign(masked)
