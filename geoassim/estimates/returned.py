"""The numbers that a model returns: their units, and fill values among them."""

import numpy as np
import xarray as xr

from geoassim.errors import InputError, warn
from geoassim.grids.axes import horizontal_rank, text_attribute
from geoassim.grids.layout import Field
from geoassim.units import Conversion, are_alike, conversion, stated_units

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_FILL_VALUES = np.array(
    [
        *(-code for code in _NINES),
        *_NINES[3:],
        *(-32767, -32768, 32767, 65535, -2147483647, -2147483648),  # of integers
        *(-888888, -9.99e8, 1e20, -1e20, 9.999e20),  # DART, GrADS, CMIP and GRIB
    ]
)
# No quantity of the Earth's fields comes near, and netCDF's 9.97e36 lies beyond.
_HUGE = 1e30


def fill_values(old: np.ndarray, new: np.ndarray, returned: xr.DataArray) -> np.ndarray:
    """For each member a fill value that it has gained, or NaN. Both are (layer, member, *grid).

    A value counts only if it lies far outside its layer's old range, so 999 hPa does not.
    """
    old, new = old.reshape(len(old), -1), new.reshape(*new.shape[:2], -1)
    low, high = (pick.reduce(old, axis=1).astype(float)[:, None] for pick in (np.fmin, np.fmax))
    found = np.full(new.shape[1], np.nan)
    for pick in (np.fmin, np.fmax):
        ends = pick.reduce(new, axis=2).astype(float)
        is_far = (np.maximum(low - ends, ends - high) > np.abs(ends) / 2) & (ends != 0)
        if not is_far.any():
            continue
        codes = np.concatenate([_FILL_VALUES, *_declared(returned)])
        is_fill = np.isclose(ends[..., None], codes, 2e-7, 0).any(-1) | (np.abs(ends) >= _HUGE)
        size = np.maximum(np.abs(low), np.abs(high))
        for layer, member in np.argwhere((size > 0) & (np.abs(ends) > 1e6 * np.maximum(size, 100))):
            # A code that is on no list: one vast number, again and again, and nothing near it.
            near = new[layer][np.abs(new[layer]) > abs(ends[layer, member]) / 1e3]
            is_fill[layer, member] |= len(near) > 1 and bool((near == near[0]).all())
        layers, members = np.nonzero(is_far & is_fill)
        found[members] = ends[layers, members]
    return found


def _declared(returned: xr.DataArray) -> list[np.ndarray]:
    given = (
        np.ravel(place.get(key, []))
        for place in (returned.attrs, returned.encoding)
        for key in ("_FillValue", "missing_value")
    )
    return [codes for codes in given if codes.dtype.kind in "iuf"]


def to_own_units(
    field: Field, returned: xr.DataArray, old: np.ndarray, new: np.ndarray, is_difference: bool
) -> Conversion:
    """From the units that a result states to the field's.

    xarray's arithmetic drops a label, or leaves that of a factor. So units count only if they can
    be converted, and if the numbers do not contradict them.
    """
    label = text_attribute(returned, "units")
    if label in ("", field.units) or any(
        horizontal_rank("", returned, kind) for kind in ("latitude", "longitude")
    ):
        return Conversion()
    source, target = stated_units(returned.attrs), stated_units(field.template.attrs)
    names = (text_attribute(field.template, key) for key in ("standard_name", "long_name"))
    try:
        change = conversion(source, target, field.name, ", ".join(names))
    except InputError:
        if label != "1" and are_alike(source, target):
            raise
        return Conversion()
    change = Conversion(change.scale) if is_difference else change
    valid = np.isfinite(old)
    old, new = old[valid].astype(float), new[valid].astype(float)
    as_it_is, converted = (
        np.linalg.norm(x - old) for x in (new, change.scale * new + change.offset)
    )
    if label == "1":
        return change if converted < as_it_is else Conversion()
    is_large = change.offset or not 0.1 < change.scale < 10
    if is_large and as_it_is < min(converted / 10, np.linalg.norm(old) / 2):
        warn(
            f"The model labels {field.name} as {label!r}, but its numbers are those of "
            f"{field.units!r}, and are taken so. Correct the attribute units of its result."
        )
        return Conversion()
    return change
