"""A wind's speed and direction, as the quantities u and v."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from geoassim.observations.readers.instruments.base import Quantity

Rows = dict[str, Any]
_ALIASES = {"u": ("wind", "eastward_wind"), "v": ("wind", "northward_wind")}


def component(name: str, speed: np.ndarray, comes_from: np.ndarray) -> np.ndarray:
    """u or v, for degrees clockwise from north. A calm needs no direction."""
    degrees = np.where((comes_from >= 0) & (comes_from <= 360), comes_from, np.nan)
    share = (np.sin if name == "u" else np.cos)(np.radians(np.where(speed == 0, 0, degrees)))
    return 0.0 - np.where(speed >= 0, speed, np.nan) * np.round(share, 15)


def u_and_v(read: Callable[[str], Rows]) -> list[Quantity]:
    return [Quantity(name, partial(read, name), aliases) for name, aliases in _ALIASES.items()]


def only(rows: Rows, kept: np.ndarray) -> Rows:
    return {name: column[kept] if np.ndim(column) else column for name, column in rows.items()}


def with_a_value(rows: Rows) -> Rows:
    return only(rows, np.isfinite(rows["value"]))
