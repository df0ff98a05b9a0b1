"""Times that a netCDF file stores in pieces: a base and an offset, or a calendar's parts."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, listing, option
from geoassim.grids import axes
from geoassim.grids.validity import without_invalid
from geoassim.notes import Notes
from geoassim.observations.readers.columns import words
from geoassim.observations.readers.request import Request
from geoassim.units import stated_units

_OFFSET = r"(\w+ )?(delta ?time|time ?(delta|offset)|dtime|offset time)"
_BASE = r"(base|ref|reference) ?time|time (base|ref|reference)"
_STEPS = {
    "us": r"us|microsec(ond)?s?",
    "ms": r"ms|msecs?|millisec(ond)?s?",
    "s": r"s|sec(ond)?s?",
    "m": r"min(ute)?s?",
    "h": r"h|hrs?|hours?",
    "D": r"d|days?",
}
_PARTS = ("year", "month", "day( ?of ?month)?", "hour", "minute", "second", "milli ?second")
# The months that began with one, since 1980.
_LEAP_SECONDS = np.array(
    re.findall(
        r"\S+",
        "1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 "
        "1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 2017-01",
    ),
    "M8[ns]",
)
_EOS_EPOCH = np.datetime64("1993-01-01")


def is_of_time(name: Hashable) -> bool:
    """Whether a variable is named as the time or as a piece of it."""
    return re.fullmatch("|".join(("time", _BASE, _OFFSET, *_PARTS)), words(str(name))) is not None


def _step_of(offset: xr.Variable) -> str | None:
    units = re.split(r" (since|from|after) ", stated_units(offset.attrs).lower())[0].strip()
    return next((step for step, names in _STEPS.items() if re.fullmatch(names, units)), None)


def after(base: xr.Variable | np.datetime64, offset: xr.Variable, usual: str) -> xr.Variable:
    """Times from offsets in their own units, or else in the `usual` ones."""
    step = np.timedelta64(1, _step_of(offset) or usual) / np.timedelta64(1, "us")  # type: ignore[call-overload]
    micro = np.round(offset.values.astype(float) * step)
    # Beyond two centuries it is a code for what is missing.
    span = np.where(np.abs(micro) < 6e15, micro, np.nan).astype("m8[us]").astype("m8[ns]")
    start = base if isinstance(base, xr.Variable) else xr.Variable((), base.astype("M8[ns]"))
    return start + xr.Variable(offset.dims, span)


def without_leap_seconds(times: xr.Variable, epoch: np.datetime64) -> xr.Variable:
    """UTC from times that count every second since an epoch."""
    leaps = _LEAP_SECONDS[epoch < _LEAP_SECONDS]
    second = np.timedelta64(1, "s")
    count = np.searchsorted(leaps + second * np.arange(len(leaps)), times.values, side="right")
    return times.copy(data=times.values - second * count)


def with_whole_times(
    dataset: xr.Dataset, request: Request, is_eos: bool, notes: Notes
) -> xr.Dataset:
    """With dates in place of the numbers that count from a base.

    `is_eos` tells an HDF-EOS swath.
    """
    variables, time = dataset.variables, request.columns.get("time")
    dated = [name for name, field in variables.items() if field.dtype.kind == "M"]
    numbers = {n: words(str(n)) for n, field in variables.items() if field.dtype.kind in "iuf"}
    if not dated and is_eos and "Time" in numbers and _step_of(variables["Time"]) == "s":
        notes.append(("Assumed", "Time counts atomic seconds since 1993, as HDF-EOS has it"))
        times = after(_EOS_EPOCH, _numbers(dataset, "Time"), "s")
        return dataset.assign(Time=without_leap_seconds(times, _EOS_EPOCH))
    if not dated:
        named = [*request.columns.values(), *(one.column for one in request.where)]
        is_users = time is not None or any(map(is_of_time, named))
        return dataset if is_users else _of_parts(dataset, numbers, notes)
    offsets = [
        name
        for name, own in numbers.items()
        if (name == time if time is not None else _is_offset(variables[name], own))
        and _step_of(variables[name])
        and (time or all(variables[other].size < variables[name].size for other in dated))
        and _bases(dataset, dated, name)
    ]
    if len(offsets) > 1 and "time" not in offsets:
        raise InputError(
            f"Each of {listing(offsets)} could be the offset of the time. Choose one, as with "
            f"{option('columns', {'time': offsets[0]})}."
        )
    for name in ["time"] if "time" in offsets else offsets:
        base = _bases(dataset, dated, name)[0]
        notes.append(("  times", f"{base} plus {name}"))
        start = axes.loaded(variables[base])
        start = start.squeeze([dim for dim in start.dims if dim not in variables[name].dims])
        times = after(start, _numbers(dataset, name), "s")
        dataset = dataset.assign({name: times.transpose(*variables[name].dims)})
    return dataset


def _numbers(dataset: xr.Dataset, name: Hashable) -> xr.Variable:
    return without_invalid(axes.loaded(dataset.variables[name]))


def _is_offset(field: xr.Variable, name: str) -> bool:
    """Whether it is named so, and not described as a time zone's."""
    text = f"{name} {axes.text_attribute(field, 'long_name')}".lower()
    is_named = re.fullmatch(_OFFSET, name) or " since " in axes.text_attribute(field, "units")
    return bool(is_named) and not re.search("zone|local|(from|to) utc", text)


def _bases(dataset: xr.Dataset, dated: list[Hashable], offset: Hashable) -> list[Hashable]:
    """The dates that some offsets may count from, the likeliest first."""
    field = dataset.variables[offset]
    found = [
        name
        for name in dated
        if all(dim in field.dims or size == 1 for dim, size in dataset[name].sizes.items())
        and (re.fullmatch(f"time|{_BASE}", words(str(name))) or str(name) in str(field.attrs))
    ]
    return sorted(found, key=lambda name: name == "time")


def _of_parts(dataset: xr.Dataset, numbers: dict[Hashable, str], notes: Notes) -> xr.Dataset:
    """Add the time of a swath whose scans each have a year, a month and so on."""
    found = [next((n for n, own in numbers.items() if re.fullmatch(p, own)), None) for p in _PARTS]
    names = found[: [*found, None].index(None)]
    dims = {dataset.variables[name].dims for name in names}
    # Where they are columns like the values, the reader of tables joins them.
    is_coarser = len(dims) == 1 and any(
        set(dataset.variables[names[0]].dims) < set(v.dims) for v in dataset.variables.values()
    )
    if len(names) < 3 or not is_coarser or "time" in dataset.variables:
        return dataset
    parts = [_numbers(dataset, name).values.ravel().astype(float) for name in names]
    days = pd.DataFrame(dict(zip(("year", "month", "day"), parts, strict=False)))
    seconds = sum(size * part for size, part in zip((3600, 60, 1, 1e-3), parts[3:], strict=False))
    times = pd.to_datetime(days, errors="coerce") + pd.to_timedelta(seconds, "s")
    notes.append(("  times", f"from {listing(names)}"))
    like = dataset.variables[names[0]]
    whole = xr.Variable(like.dims, times.to_numpy("M8[ns]").reshape(like.shape))
    return dataset.drop_vars(names).assign(time=whole)
