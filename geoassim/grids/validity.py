"""CF's decoding where xarray's falls short: valid ranges, signs, and times in months or years."""

import re
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import cftime
import numpy as np
import xarray as xr
from xarray.coding.common import lazy_elemwise_func

from geoassim.grids.axes import horizontal_rank, text_attribute

RANGES = ("valid_range", "valid_min", "valid_max")
# The netCDF library's own fill values. Bytes have none that can be told from data.
_UNWRITTEN = {"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806, "u2": 65535}
_UNWRITTEN |= {"u4": 4294967295, "u8": 18446744073709551614}
_UNWRITTEN_FLOAT = 9.969209968386869e36
_IS_MASKED = "geoassim_masked"  # in a variable's encoding, which arithmetic drops


@dataclass(frozen=True)
class _Validity:
    """In the units of the unpacked values."""

    low: float
    high: float
    unwritten: tuple[float, float]  # an interval, since unpacking rounds

    @classmethod
    def of(cls, variable: xr.Variable) -> "_Validity":
        encoding = variable.encoding
        stored = np.dtype(encoding.get("dtype", variable.dtype))
        scale, offset = (
            float(np.ravel(encoding.get(key, usual))[0])
            for key, usual in (("scale_factor", 1), ("add_offset", 0))
        )
        is_whole = stored.kind in "iu"
        is_unsigned = stored.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true"

        def unpacked(number: float, margin: float) -> float:
            wrap = 256**stored.itemsize if is_unsigned and number < 0 else 0
            return (float(number) + wrap + margin) * scale + offset

        ends = [-np.inf, np.inf]
        for side, bound in _bounds(variable).items():
            # Bounds of the packed type are packed, and others are not.
            if is_whole and bound.dtype.kind in "iu":
                ends[side if scale > 0 else 1 - side] = unpacked(bound.item(), side - 0.5)
            else:
                ends[side] = bound.item() + (2 * side - 1) * 2e-7 * abs(bound.item())
        fill = _UNWRITTEN_FLOAT * scale
        around = [fill * (1 - 1e-6), fill * (1 + 1e-6)]
        if is_whole and "_FillValue" not in encoding and stored.str[1:] in _UNWRITTEN:
            around = [unpacked(_UNWRITTEN[stored.str[1:]], margin) for margin in (-0.5, 0.5)]
        return cls(ends[0], ends[1], (min(around), max(around)))

    def is_unwritten(self, values: np.ndarray) -> np.ndarray:
        first, last = map(np.float64, self.unwritten)
        return (values >= first) & (values <= last)

    def is_outside(self, values: np.ndarray) -> np.ndarray:
        return (values < np.float64(self.low)) | (values > np.float64(self.high))

    @property
    def has_range(self) -> bool:
        return self.low > -np.inf or self.high < np.inf

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The same array if all of it is valid."""
        values = np.asarray(values)
        if not self.has_range and not (values >= min(self.unwritten[0], 3e38)).any():
            return values
        invalid = self.is_unwritten(values) | self.is_outside(values)
        return np.where(invalid, np.nan, values) if invalid.any() else values

    def of_whole_numbers(self, values: np.ndarray) -> np.ndarray:
        return self(np.asarray(values, float))


def _bounds(variable: xr.Variable) -> dict[int, np.ndarray]:
    """The lower bound as 0 and the upper as 1, where they are numbers."""
    both = np.ravel(variable.attrs.get("valid_range", []))
    given = both if len(both) == 2 else [variable.attrs.get(key, "") for key in RANGES[1:]]
    bounds = {side: np.asarray(bound) for side, bound in enumerate(given)}
    return {side: b for side, b in bounds.items() if b.dtype.kind in "iuf" and b.size == 1}


def without_invalid(variable: xr.Variable) -> xr.Variable:
    """Numbers that were read from a file, with NaN for those that it calls invalid."""
    return variable.copy(deep=False, data=_Validity.of(variable)(variable.values))


def masked_field(field: xr.Variable) -> xr.Variable:
    """The same for a background, as lazy as it was. A range that its values belie is ignored."""
    is_as_read = "dtype" in field.encoding
    if field.dtype.kind not in "iuf" or not field.size or _IS_MASKED in field.encoding:
        return field
    validity = _Validity.of(field)
    if validity.has_range and _is_outdated(validity, field, is_as_read):
        validity = replace(validity, low=-np.inf, high=np.inf)
    if not (validity.has_range or is_as_read):
        return field
    mask = validity if field.dtype.kind == "f" else validity.of_whole_numbers
    dtype = field.dtype if field.dtype.kind == "f" else np.dtype(float)
    data = field._data
    data = mask(data) if isinstance(data, np.ndarray) else lazy_elemwise_func(data, mask, dtype)
    attrs = {key: value for key, value in field.attrs.items() if key not in RANGES}
    return xr.Variable(field.dims, data, attrs, field.encoding | {_IS_MASKED: 1})


def _is_outdated(validity: _Validity, field: xr.Variable, is_as_read: bool) -> bool:
    """xarray carries a range through arithmetic, as from K to °C, and into the files it writes."""
    if field.chunks is not None and not is_as_read:
        return True
    if not isinstance(field._data, np.ndarray):
        field = field[(0,) * (field.ndim - 2)].compute(scheduler="synchronous")
    values = np.unique(field.values)
    values = values[np.isfinite(values) & ~validity.is_unwritten(values)]
    is_outside = validity.is_outside(values)
    if is_as_read or is_outside.all():
        # Codes for what is missing are few, however many cells have them.
        return bool(is_outside.sum() > len(values) / 2)
    inside = values[~is_outside].astype(float)
    beyond = np.maximum(inside[0] - values[is_outside], values[is_outside] - inside[-1])
    return bool((beyond < inside[-1] - inside[0]).any())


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
        if re.fullmatch(r"\w+ since (base|ref\w*)[_ ]?time", units):
            return variable  # The reader of observations adds that variable.
        # xarray takes ARM's zone, which has no sign, for the hour.
        if zoned := re.fullmatch(r"(.* since .*\d:\d\d(?::[\d.]+)?) +(\d?\d):(\d\d)", units):
            units = f"{zoned[1]}+{zoned[2]:0>2}:{zoned[3]}"
            variable = variable.copy(deep=False)
            variable.attrs = variable.attrs | {"units": units}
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
