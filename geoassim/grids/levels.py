"""The levels that label a field, and vertical distances."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.axes import COEFFICIENTS, is_named_as_pressure, loaded, text_attribute
from geoassim.grids.horizontal import Weights, linear_weights
from geoassim.grids.sphere import Distance, split_amount
from geoassim.units import are_alike, conversion

# A level as plain data: pascals, metres or the coordinate's own numbers, NaN where there is none.
# Where localization needs them, it also has the pressure and the height that it has in its column.
LEVEL = np.dtype([("value", float), ("kind", "U8"), ("pressure", float), ("height", float)])
SURFACE = "surface"  # in place of a level's units
# A level is not the air at the surface if it is above this height, or this share of the pressure.
NEAR_GROUND_M, NEAR_GROUND_SIGMA = 1000, 0.85
_ABOVE_GROUND = re.compile(r"(.*?)[\s_]*(agl|above (the )?ground( level)?)", re.IGNORECASE)
_ABOVE_SEA = re.compile(r"altitude|^alt$|above[ _]?(mean[ _])?sea|(\b|_)a?msl\b", re.IGNORECASE)
_SCALE_HEIGHTS = re.compile(r"scale heights?")
_BASE_UNITS = {"pressure": "Pa", "height": "m"}
# A bare vertical distance beyond this many scale heights was meant in other units.
_MOST_SCALE_HEIGHTS = 20
_FOLLOWS_GROUND = (
    r"hybrid|sigma|\beta\b|terrain follow|(atmosphere|ocean) .*coordinate|^ref (full|half)"
)
_COUNTED = r"model (level|layer)|(level|layer) (number|index)|bottom top|^(half|full) levels$"
_TRUE_LEVELS = r"(?i)(air_)?pres(sure)?(_\w)?|p|z|altitude|(geopotential_)?height|depth"
_HEIGHT_NAMES = r"z|height|altitude|alt|depth"


def no_levels(count: int) -> np.ndarray:
    """Levels for things that have none."""
    return np.full(count, np.array((np.nan, "", np.nan, np.nan), LEVEL))


def split_reference(units: str) -> tuple[str, bool]:
    """A level's units, and whether it counts from the ground, as "m above ground" does."""
    match = _ABOVE_GROUND.fullmatch(units)
    return (match[1], True) if match else (units, False)


def _kind_of(units: str) -> str | None:
    return next((kind for kind, base in _BASE_UNITS.items() if are_alike(units, base)), None)


def positive_of(coord: xr.DataArray) -> str:
    """Whether a height or depth counts "up" or "down"; empty if nothing says so."""
    if (stated := text_attribute(coord, "positive").lower()) in ("up", "down"):
        return stated
    names = f"{coord.name} {text_attribute(coord, 'standard_name')}".lower()
    return "down" if "depth" in names else "up" if re.search("height|altitude", names) else ""


def _is_mislabelled(coord: xr.DataArray) -> bool:
    """A GrADS server calls any levels millibars, also where they are a model's, counted."""
    if "grads_dim" not in coord.attrs or coord.size < 2 or coord.dtype.kind not in "iuf":
        return False
    return bool((np.abs(np.diff(loaded(coord).values)) == 1).all())


def is_of_model(coord: xr.DataArray, state: xr.DataArray | xr.Dataset | None = None) -> bool:
    """Whether levels are a model's own, whose pressure and height differ from column to column."""
    stated = [text_attribute(coord, key) for key in ("standard_name", "long_name", "units")]
    texts = [text.lower().replace("_", " ") for text in (str(coord.name), *stated)]
    if "formula_terms" in {**coord.attrs, **coord.encoding} or any(
        re.search(_FOLLOWS_GROUND, text) and "interpolated" not in text for text in texts
    ):
        return True
    if _is_mislabelled(coord):
        return True
    beside = getattr(state, "variables", None) or getattr(state, "coords", {})
    if coord.dims and any(n in beside and beside[n].dims == coord.dims for n in COEFFICIENTS):
        return True
    if (kind := _kind_of(stated[2])) is not None:
        # Labels are nominal if a coordinate of their kind varies by column, as bounds do not.
        return any(
            other.ndim > 1 + (2 in other.shape[-1:])
            and set(coord.dims) & set(other.dims)
            and _kind_of(text_attribute(other, "units")) == kind
            and re.fullmatch(_TRUE_LEVELS, text_attribute(other, "standard_name") or str(name))
            for name, other in (() if state is None else state.coords.variables.items())
        )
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
    is_above_sea: bool = False

    @classmethod
    def of(cls, coord: xr.DataArray, state: xr.DataArray | xr.Dataset | None = None) -> "Levels":
        values = np.atleast_1d(loaded(coord).values).astype(float)
        dim = coord.dims[0] if coord.dims else None
        # Nothing lies at a negative depth, whatever the attributes say.
        positive = "up" if values.max() <= 0 > values.min() else positive_of(coord)
        units = "" if _is_mislabelled(coord) else text_attribute(coord, "units")
        names = (
            str(coord.name),
            *(text_attribute(coord, k) for k in ("standard_name", "long_name")),
        )
        is_above_sea = any(map(_ABOVE_SEA.search, names)) and not any(
            map(_ABOVE_GROUND.fullmatch, names)
        )
        levels = cls(
            coord.name, dim, values, units, positive, is_of_model(coord, state), is_above_sea
        )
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

    def is_aloft(self, index: int) -> bool:
        """Whether a level is, by its label, far from the ground."""
        value = self.plain(self.values)["value"][index]
        if self.kind == "pressure":
            return bool(value < 1e5 * NEAR_GROUND_SIGMA)
        return bool(self.kind == "height" and abs(value) > NEAR_GROUND_M)

    def are_labels(self, values: np.ndarray, units: str) -> bool:
        """Whether values name levels, as CAM's 992.556 hPa does. Nothing else is measured there."""
        if not are_alike(units, self.units):
            return False
        own = np.unique(values[np.isfinite(values)]) * conversion(units, self.units).scale
        if len(own) > len(self.values) or np.allclose(own, own.round(1), rtol=1e-7):
            return False
        return bool(np.isclose(own[:, None], self.values, rtol=1e-6, atol=0).any(axis=1).all())

    def plain(self, values: np.ndarray) -> np.ndarray:
        """Values in this coordinate's units as an array of LEVEL."""
        levels = no_levels(len(values))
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


def may_be_logarithmic(scale: Distance) -> bool:
    """Whether a scale is small enough to be meant in scale heights, if it has no units."""
    kind, size, _ = measure_of(scale)
    return bool(kind) or size <= _MOST_SCALE_HEIGHTS


def measure_of(scale: Distance) -> tuple[str, float, bool]:
    """The kind that a vertical scale measures, its size in Pa or m, and whether it is in ln(p).

    A bare number has no kind. It is a difference of ln(pressure), or of a coordinate that is
    neither a pressure nor a height.
    """
    number, units = split_amount(scale, "vertical")
    if not units or _SCALE_HEIGHTS.fullmatch(units):
        return "pressure" if units else "", number, True
    if (kind := _kind_of(units)) is None:
        raise InputError(f"vertical={scale!r} is neither a pressure nor a height.")
    return kind, number * conversion(units, _BASE_UNITS[kind]).scale, False


def in_multiples(values: np.ndarray, scale: Distance) -> np.ndarray:
    """Pascals or metres, whichever a scale measures, in multiples of it."""
    _, size, is_logarithmic = measure_of(scale)
    values = values.astype(float)
    return (np.log(np.where(values > 0, values, np.nan)) if is_logarithmic else values) / size


def as_kind(levels: np.ndarray, kind: str) -> np.ndarray:
    """A LEVEL array as pressures or as heights, where those are known from the columns."""
    if not kind or not (known := np.isfinite(levels[kind])).any():
        return levels
    levels = levels.copy()
    levels["value"][known], levels["kind"][known] = levels[kind][known], kind
    return levels


def separation(a: np.ndarray, b: np.ndarray, scale: Distance) -> np.ndarray:
    """Vertical distance (len(a), len(b)) between LEVEL arrays, in multiples of `scale`.

    Levels that cannot be compared are at 0.
    """
    a, b = (as_kind(levels, measure_of(scale)[0] or "pressure") for levels in (a, b))
    apart = np.abs(scaled_levels(a, scale)[:, None] - scaled_levels(b, scale))
    return np.where((a["kind"][:, None] == b["kind"]) & np.isfinite(apart), apart, 0.0)


def scaled_levels(levels: np.ndarray, scale: Distance) -> np.ndarray:
    """A LEVEL array in multiples of `scale`, NaN where that does not measure it."""
    kind, size, _ = measure_of(scale)
    kinds = [kind] if kind else ["other"] + ["pressure"] * may_be_logarithmic(scale)
    present = sorted(set(levels["kind"][np.isfinite(levels["value"])].tolist()))
    if present and not set(present) & set(kinds):
        raise InputError(
            f'vertical={scale!r} does not suit {present[0]} levels. Give "200 hPa" or "0.5 scale '
            'heights" for pressure, "2 km" for height, and a bare number otherwise. Model levels '
            "take the first three too, if the state has their pressure or height."
        )
    value = np.where(np.isin(levels["kind"], kinds), levels["value"], np.nan)
    return np.where(levels["kind"] == "other", value / size, in_multiples(value, scale))
