"""How a netCDF variable stores its numbers, and which it can hold."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


class BeyondRange(Exception):
    """Carries the value that lies furthest from what a variable can hold."""


@dataclass(frozen=True)
class Packing:
    """A code is a number as it is stored: value = code × scale + offset."""

    dtype: np.dtype  # of the codes; unsigned where `_Unsigned` says so
    scale: float
    offset: float
    missing: tuple[float, ...]  # the codes that stand for no value
    valid: tuple[float, float]  # the least and the largest valid code

    @classmethod
    def of(cls, variable: Any) -> "Packing":
        """From a variable of the netCDF4 package."""
        from netCDF4 import default_fillvals

        attrs, stored = variable.__dict__, np.dtype(variable.dtype).newbyteorder("=")
        kind = {"true": "u", "false": "i"}.get(str(attrs.get("_Unsigned")).lower(), stored.kind)
        dtype = stored if stored.kind == "f" else np.dtype(f"{kind}{stored.itemsize}")

        def numbers(key: str, *usual: Any) -> np.ndarray:
            found = np.ravel(attrs.get(key, usual))
            return found if found.dtype.kind in "iuf" else np.array(usual)

        def code(number: Any) -> float:
            wraps = dtype != stored and not np.iinfo(dtype).min <= number <= np.iinfo(dtype).max
            return float(number) % 256**dtype.itemsize if wraps and kind == "u" else float(number)

        scale, offset = float(numbers("scale_factor", 1)[0]), float(numbers("add_offset", 0)[0])
        unwritten = [default_fillvals[stored.str[1:]]] * (stored.itemsize > 1)
        missing = *numbers("_FillValue", *unwritten), *numbers("missing_value")
        valid, both = [-np.inf, np.inf], numbers("valid_range")
        for side, key in enumerate(("valid_min", "valid_max")):
            for end in both[side : side + 1] if len(both) == 2 else numbers(key)[:1]:
                # Bounds of the packed type are packed, and others are not.
                if stored.kind != "f" and end.dtype.kind != "f":
                    valid[side] = code(end)
                else:
                    valid[side if scale > 0 else 1 - side] = (float(end) - offset) / scale
        return cls(dtype, scale, offset, tuple(map(code, missing)), (valid[0], valid[1]))

    @property
    def is_whole(self) -> bool:
        return self.dtype.kind != "f"

    def _ends(self, is_ranged: bool = True) -> tuple[float, float]:
        """The least and the largest code for a value."""
        low, high = self.valid if is_ranged else (-np.inf, np.inf)
        if not self.is_whole:
            most = float(np.finfo(self.dtype).max)
            ends = np.clip([low, high], -most, most).astype(self.dtype)
            return float(ends[0]), float(ends[1])
        info = np.iinfo(self.dtype)
        # Far beyond this, a float64 does not tell one whole number from the next.
        least, most = float(max(info.min, -(2**52))), float(min(info.max, 2**52))
        least = max([least - 1, *(c for c in self.missing if least <= c <= least + 1)]) + 1
        most = min([most + 1, *(c for c in self.missing if most - 1 <= c <= most)]) - 1
        return math.ceil(max(low - 1e-3, least)), math.floor(min(high + 1e-3, most))

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the largest value that can be held."""
        low, high = sorted(end * self.scale + self.offset for end in self._ends())
        return low, high

    def updated(self, stored: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, bool]:
        """The stored numbers with `values` in their place, and whether any value was new.

        A cell keeps its bits where the value is NaN, or is what the cell was read as.
        """
        codes = stored.astype(stored.dtype.newbyteorder("=")).view(self.dtype)
        with np.errstate(all="ignore"):
            old = codes.astype(float) * self.scale + self.offset
            if (self.scale, self.offset) == (1, 0):
                # Taking members apart into a mean and anomalies rounds their last digits.
                is_new = np.abs(values - old.astype(values.dtype)) > 2e-15 * np.abs(old)
            else:
                # Readers unpack in other precisions.
                rounding = np.finfo(values.dtype).eps * (np.abs(old) + abs(self.offset))
                is_new = np.abs(values - old) > rounding
            is_new &= ~np.isnan(values)
            before, exact = codes[is_new], (values[is_new].astype(float) - self.offset) / self.scale
            new = np.rint(exact) if self.is_whole else exact.astype(self.dtype)
        # A valid range that the background's own values belie was not applied to it either.
        low, high = self._ends()
        low, high = self._ends(is_ranged=bool(((before >= low) & (before <= high)).all()))
        if ((new < low) | (new > high)).any():
            raise BeyondRange(float(values[is_new][np.maximum(low - exact, exact - high).argmax()]))
        missing = np.array(self.missing, new.dtype)
        while (hit := np.isin(new, missing) & (new != before)).any():
            # A missing code amid the range: take the next code towards the background.
            new[hit] = (
                new[hit] + np.sign(before[hit] - new[hit])
                if self.is_whole
                else np.nextafter(new[hit], before[hit])
            )
        codes[is_new] = new
        return codes.view(stored.dtype.newbyteorder("=")), bool(is_new.any())
