"""A field's vertical coordinate, and distances along it."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.axes import is_named_as_pressure, loaded, text_attribute
from geoassim.grids.horizontal import Weights, linear_weights
from geoassim.units import Distance, are_alike, conversion, split_amount

# A level as plain data: pascals, metres or the coordinate's own numbers, NaN where there is none.
LEVEL = np.dtype([("value", float), ("kind", "U8")])
_BASE_UNITS = {"pressure": "Pa", "height": "m"}
# A bare vertical distance beyond this many scale heights was meant in other units.
_MOST_SCALE_HEIGHTS = 20


def no_levels(count: int) -> np.ndarray:
    """Levels for things that have none."""
    return np.full(count, np.array((np.nan, ""), LEVEL))


@dataclass(frozen=True, eq=False)
class Levels:
    """Values in `units`, along `dim` unless the coordinate is a scalar."""

    name: Hashable
    dim: Hashable | None
    values: np.ndarray
    units: str

    @classmethod
    def of(cls, coord: xr.DataArray) -> "Levels":
        values = np.atleast_1d(loaded(coord).values).astype(float)
        dim = coord.dims[0] if coord.dims else None
        levels = cls(coord.name, dim, values, text_attribute(coord, "units"))
        if len(values) > 1 and len(np.unique(values[np.isfinite(values)])) < len(values):
            raise InputError(f"The levels in {coord.name} must be distinct numbers: {values}.")
        if levels.kind == "pressure" and len(values) > 1 and (values <= 0).any():
            raise InputError(f"The pressures in {coord.name} must be positive: {values}.")
        return levels

    @property
    def kind(self) -> str:
        """Pressure, height or other."""
        for kind, units in _BASE_UNITS.items():
            if are_alike(self.units, units):
                return kind
        return "pressure" if not self.units and is_named_as_pressure(self.name) else "other"

    def plain(self, values: np.ndarray) -> np.ndarray:
        """Values in this coordinate's units as an array of LEVEL."""
        levels = np.empty(len(values), LEVEL)
        # Pressures without units are taken to be hectopascals.
        units = self.units or ("hPa" if self.kind == "pressure" else "")
        levels["value"] = values * conversion(units, _BASE_UNITS.get(self.kind, "")).scale
        levels["kind"] = self.kind
        return levels

    def weights(self, targets: np.ndarray) -> Weights:
        """Interpolation that is linear in log-pressure, or else in the coordinate."""
        if self.kind == "pressure":
            logs = np.log(np.where(targets > 0, targets, np.nan))
            return linear_weights(np.log(self.values), logs, 1e-6)
        return linear_weights(self.values, targets, 1e-6 * np.abs(self.values).max())


def separation(a: np.ndarray, b: np.ndarray, scale: Distance) -> np.ndarray:
    """Vertical distance (len(a), len(b)) between LEVEL arrays, in multiples of `scale`.

    Levels that cannot be compared are at 0.
    """
    apart = np.abs(scaled_levels(a, scale)[:, None] - scaled_levels(b, scale))
    return np.where((a["kind"][:, None] == b["kind"]) & np.isfinite(apart), apart, 0.0)


def scaled_levels(levels: np.ndarray, scale: Distance) -> np.ndarray:
    """A LEVEL array in multiples of `scale`, NaN where that does not measure it.

    A scale with units is a difference of pressure or of height. A bare number is a difference of
    ln(pressure), or of a coordinate that is neither.
    """
    number, units = split_amount(scale, "vertical")
    if are_alike(units, "Pa"):
        kinds, number = ["pressure"], number * conversion(units, "Pa").scale
    elif are_alike(units, "m"):
        kinds, number = ["height"], number * conversion(units, "m").scale
    elif not units:
        kinds = ["other"] + ["pressure"] * (number <= _MOST_SCALE_HEIGHTS)
    else:
        raise InputError(f"vertical={scale!r} is neither a pressure nor a height.")
    present = sorted(set(levels["kind"][np.isfinite(levels["value"])].tolist()))
    if present and not set(present) & set(kinds):
        raise InputError(
            f'vertical={scale!r} does not suit {present[0]} levels. Give "200 hPa" or a bare '
            'number of scale heights for pressure, "2 km" for height, and a bare number otherwise.'
        )
    value = np.where(np.isin(levels["kind"], kinds), levels["value"], np.nan)
    if not units:
        pressure = levels["kind"] == "pressure"
        value[pressure] = np.log(np.where(value[pressure] > 0, value[pressure], np.nan))
    return value / number
