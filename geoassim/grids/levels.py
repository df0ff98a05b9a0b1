"""A field's vertical coordinate, and distances along it."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.axes import is_named_as_pressure, loaded, text_attribute
from geoassim.grids.horizontal import Weights, linear_weights
from geoassim.grids.sphere import Distance, split_amount
from geoassim.units import are_alike, conversion

# A level as plain data: pascals, metres or the coordinate's own numbers, NaN where there is none.
LEVEL = np.dtype([("value", float), ("kind", "U8")])
_BASE_UNITS = {"pressure": "Pa", "height": "m"}
# A bare vertical distance beyond this many scale heights was meant in other units.
_MOST_SCALE_HEIGHTS = 20
_FOLLOWS_GROUND = r"hybrid|sigma|\beta\b|terrain follow|(atmosphere|ocean) .*coordinate|^ref full"
_COUNTED = r"model (level|layer)|(level|layer) (number|index)|bottom top"
_HEIGHT_NAMES = r"z|height|altitude|alt|depth"


def no_levels(count: int) -> np.ndarray:
    """Levels for things that have none."""
    return np.full(count, np.array((np.nan, ""), LEVEL))


def _kind_of(units: str) -> str | None:
    return next((kind for kind, base in _BASE_UNITS.items() if are_alike(units, base)), None)


def positive_of(coord: xr.DataArray) -> str:
    """Whether a height or depth counts "up" or "down"; empty if nothing says so."""
    if (stated := text_attribute(coord, "positive").lower()) in ("up", "down"):
        return stated
    names = f"{coord.name} {text_attribute(coord, 'standard_name')}".lower()
    return "down" if "depth" in names else "up" if re.search("height|altitude", names) else ""


def is_of_model(coord: xr.DataArray, state: xr.DataArray | xr.Dataset | None = None) -> bool:
    """Whether levels are a model's own, whose pressure and height differ from column to column."""
    stated = [text_attribute(coord, key) for key in ("standard_name", "long_name", "units")]
    texts = [text.lower().replace("_", " ") for text in (str(coord.name), *stated)]
    if "formula_terms" in {**coord.attrs, **coord.encoding} or any(
        re.search(_FOLLOWS_GROUND, text) and "interpolated" not in text for text in texts
    ):
        return True
    beside = getattr(state, "variables", None) or getattr(state, "coords", {})
    if coord.dims and any(n in beside and beside[n].dims == coord.dims for n in ("hyam", "hybm")):
        return True
    if are_alike(stated[2], "Pa") or are_alike(stated[2], "m"):
        return False
    is_bare = state is not None and coord.name not in state.coords
    is_counted = re.fullmatch(r"(levels?|layers?|index)", texts[3]) is not None
    return is_bare or is_counted or any(re.search(_COUNTED, text) for text in texts)


@dataclass(frozen=True, eq=False)
class Levels:
    """Values in `units`, along `dim` unless the coordinate is a scalar."""

    name: Hashable
    dim: Hashable | None
    values: np.ndarray
    units: str
    positive: str = ""
    is_of_model: bool = False

    @classmethod
    def of(cls, coord: xr.DataArray, state: xr.DataArray | xr.Dataset | None = None) -> "Levels":
        values = np.atleast_1d(loaded(coord).values).astype(float)
        dim = coord.dims[0] if coord.dims else None
        # Nothing lies at a negative depth, whatever the attributes say.
        positive = "up" if values.max() <= 0 > values.min() else positive_of(coord)
        units = text_attribute(coord, "units")
        levels = cls(coord.name, dim, values, units, positive, is_of_model(coord, state))
        if len(values) > 1 and len(np.unique(values[np.isfinite(values)])) < len(values):
            raise InputError(f"The levels in {coord.name} must be distinct numbers: {values}.")
        if levels.kind == "pressure" and len(values) > 1 and (values <= 0).any():
            raise InputError(f"The pressures in {coord.name} must be positive: {values}.")
        return levels

    @property
    def kind(self) -> str:
        """Pressure, height or other."""
        if kind := _kind_of(self.units):
            return kind
        return "pressure" if not self.units and is_named_as_pressure(self.name) else "other"

    def mismatch(self, units: str) -> str:
        """What these levels are, if a pressure or height in `units` cannot be put among them."""
        kind = _kind_of(units)
        if kind is None:
            return ""
        if self.is_of_model:
            return "model levels"
        if self.kind != "other":
            return "" if self.kind == kind else f"{self.kind}s"
        if self.units:
            return f"in {self.units!r}"
        name, values = str(self.name).lower(), np.sort(self.values)
        if re.fullmatch(_HEIGHT_NAMES, name):
            is_height = name in ("height", "altitude", "alt") or values[0] <= 0
            return "heights" if kind == "pressure" and is_height else ""
        if len(values) > 1 and ((np.diff(values) == 1).all() or np.abs(values).max() <= 1):
            return "model levels"
        is_standard = values[0] > 0 and np.isin(values, (850, 925, 85000, 92500)).any()
        return "pressures" if kind == "height" and is_standard else ""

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
