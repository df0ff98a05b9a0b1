"""Set the time of a model's file, in each of the ways in which the file says it."""

import re
from datetime import timedelta
from typing import Any

import cftime
import numpy as np
import xarray as xr

from geoassim.grids.axes import text_attribute

OF_MODELS = ("TFLAG", "Times", "xtime")  # the I/O API, WRF and MPAS
_LEADS = ("step", "forecast_period", "leadtime")


def stamped(
    variables: dict[str, xr.Variable], attrs: dict[str, Any], was: Any, start: Any, mark: Any
) -> bool:
    """Move a file as it is stored from the time `was` to `start`. False if that cannot be done."""
    if was is None:
        # The I/O API's initial conditions hold at all times.
        return "TFLAG" in variables and attrs.get("TSTEP") == 0
    if not (isinstance(was, np.datetime64) or hasattr(was, "calendar")):
        return False
    calendar = getattr(was, "calendar", "proleptic_gregorian")
    bounds = {text_attribute(one, "bounds"): name for name, one in variables.items()}
    try:
        was, start = (_date(one, calendar) for one in (was, start))
        found = {
            name: values
            for name, one in variables.items()
            if name not in bounds
            and (values := _values(name, one, attrs, start, start - was)) is not None
        }
    except ValueError:
        return False  # a day that the calendar lacks, or units that cannot be counted in
    for name, owner in bounds.items():
        if name in variables and owner in found:
            found[name] = variables[name].values + found[owner] - variables[owner].values.item()
    for name, values in found.items():
        old = variables[name]
        new = np.broadcast_to(values, old.shape)
        is_held = old.dtype.kind not in "iuf" or (new.astype(old.dtype) == new).all()
        dropped = ("scale_factor", "add_offset", *["_FillValue"] * (not is_held))
        own = {key: value for key, value in old.attrs.items() if key not in dropped} | mark
        variables[name] = xr.Variable(old.dims, new.astype(old.dtype if is_held else float), own)
    if {"SDATE", "STIME"} <= set(attrs):
        attrs["SDATE"], attrs["STIME"] = _flag(start)
    return bool(found)


def _date(time: Any, calendar: str) -> Any:
    """By its label, as observations are matched to a model's calendar."""
    own = time.astype("M8[us]").item() if isinstance(time, np.datetime64) else time
    day, clock = (own.year, own.month, own.day), (own.hour, own.minute, own.second)
    return cftime.datetime(*day, *clock, own.microsecond, calendar=calendar)


def _flag(time: Any) -> np.ndarray:
    """YYYYDDD and HHMMSS"""
    return np.array([time.year * 1000 + time.dayofyr, int(time.strftime("%H%M%S"))], np.int32)


def _values(
    name: str, stored: xr.Variable, attrs: dict[str, Any], start: Any, elapsed: timedelta
) -> Any:
    """What a variable holds at `start`, or None if it does not say the time."""
    if name == "TFLAG":
        return _flag(start)
    if name == "ETFLAG":  # CAMx's end of the step
        hours, rest = divmod(int(attrs.get("TSTEP", 0)), 10000)
        return _flag(start + timedelta(hours=hours, minutes=rest // 100, seconds=rest % 100))
    if name in OF_MODELS and stored.dtype.kind in "SUO":
        text = start.strftime("%Y-%m-%d_%H:%M:%S")
        is_spelt = stored.dtype == "S1"
        return np.array(list(text.ljust(stored.shape[-1])), "S1") if is_spelt else text
    if stored.size != 1 or stored.dtype.kind not in "iuf":
        return None
    units, about = (text_attribute(stored, key) for key in ("units", "long_name"))
    day, seconds = (
        int(start.strftime("%Y%m%d")),
        start.hour * 3600 + start.minute * 60 + start.second,
    )
    if " since " in units and "simulation" not in units:
        calendar = text_attribute(stored, "calendar").lower() or "standard"
        return float(cftime.date2num(_date(start, calendar), units, calendar))
    if name == "XTIME":  # minutes, in older versions of WRF with no units
        scale, offset = stored.attrs.get("scale_factor", 1), stored.attrs.get("add_offset", 0)
        return np.float32(stored.values.item() * scale + offset + elapsed / timedelta(minutes=1))
    if units == "hours" and (of_cams := re.search(r"time from (\d{4})(\d\d)(\d\d)\b", about)):
        year, month, first = map(int, of_cams.groups())
        midnight = cftime.datetime(year, month, first, calendar=start.calendar)
        return (start - midnight) / timedelta(hours=1)
    if units == "day as %Y%m%d.%f":  # ICON
        return day + seconds / 86400
    if name in ("date", "datesec") and "current" in about:  # CAM
        return day if name == "date" else seconds
    return 0 if name in _LEADS else None
