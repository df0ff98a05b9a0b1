"""The block function that every method makes, and what it returns."""

from typing import NamedTuple, Protocol

import numpy as np

from geoassim.grids.grid import Grid

# An update returns these first, and then the members.
MEAN, VARIANCE, INCREMENT = range(3)
SUMMARIES = 3


class Part(NamedTuple):
    """Which stack of a state a block belongs to."""

    number: int
    layers: slice
    grid: Grid


class Update(Protocol):
    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        """The analysis (layer, slot, point) of background values (layer, member, point)."""
