"""What xarray's decoding of a netCDF or Zarr file lacks."""

import re
from datetime import timedelta
from typing import Any

import cftime
import numpy as np
import xarray as xr

from geoassim.grids.axes import horizontal_rank, text_attribute
from geoassim.grids.validity import masked_field, without_invalid


class Decoder(xr.backends.BackendEntrypoint):
    """An engine around another. It works below dask, so that a slice still reads only itself."""

    def open_dataset(  # type: ignore[override]
        self, source: Any, *, drop_variables: Any = None, inner: str, as_state: bool
    ) -> xr.Dataset:
        dataset = xr.open_dataset(
            source, engine=inner, cache=False, decode_times=_Times(), decode_timedelta=False
        )
        for name, field in list(dataset.data_vars.items()) if as_state else ():
            is_position = any(horizontal_rank(name, field, k) for k in ("latitude", "longitude"))
            if field.dtype.kind == "f" and field.ndim > 1 and not is_position:
                dataset[name] = masked_field(field.variable)
        return dataset


class _Times(xr.coders.CFDatetimeCoder):
    def decode(self, variable: xr.Variable, name: Any = None) -> xr.Variable:
        units = text_attribute(variable, "units")
        match = re.fullmatch(r"(month|year)s? +since +(.*)", units, re.IGNORECASE)
        if match and variable.dtype.kind in "iuf":
            variable = _in_days(variable, 12 if match[1].lower() == "year" else 1, match[2])
        return super().decode(variable, name)


def _in_days(variable: xr.Variable, months_a_step: int, origin: str) -> xr.Variable:
    """Months are the calendar's, as files mean them, and not UDUNITS's twelfths of a year."""
    calendar = text_attribute(variable, "calendar") or "standard"
    calendar = {"360": "360_day", "365": "365_day"}.get(calendar, calendar)
    units = "days since " + origin + "-01" * max(2 - origin.count("-"), 0)
    start = cftime.num2date(0, units, calendar)

    def after(months: int) -> float:
        years, month = divmod(start.month - 1 + months, 12)
        first = start.replace(year=start.year + years, month=month + 1, day=1)
        return (first - start) / timedelta(days=1) + min(start.day, first.daysinmonth) - 1

    months = without_invalid(variable).values.astype(float) * months_a_step
    known = months[np.isfinite(months)]
    whole = np.union1d(np.floor(known), np.floor(known) + 1)
    days = np.interp(months, whole, [after(int(n)) for n in whole]) if len(known) else months
    return xr.Variable(variable.dims, days, variable.attrs | {"units": units, "calendar": calendar})
