"""What the forms of an estimate have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geoassim.estimates.forecast import Forecast
from geoassim.estimates.screening import Screening
from geoassim.grids.blocks import Array, map_blocks
from geoassim.grids.layout import Layout
from geoassim.methods.slots import Part, Update
from geoassim.operators.observation_operator import ObservationOperator

Arrays = dict[str, Array]


class Analysed(NamedTuple):
    """One analysis. The arrays are lazy where the state is."""

    summaries: list[Array]  # for each stack (layer, MEAN | VARIANCE | INCREMENT, *grid)
    rows: Any  # from `rows.row_results`


class Stepper(ABC):
    """An estimate, which each step replaces. A `key` tells a step's random numbers apart."""

    layout: Layout
    members: list[Array] | None = None
    time: Any = None
    columns_of_rows: tuple[int, ...] = ()  # those of `rows.OPTIONAL` that the method fills

    @abstractmethod
    def analyse(
        self, H: ObservationOperator, screening: Screening, key: Sequence[int]
    ) -> Analysed: ...

    @abstractmethod
    def forecast(self, forecast: Forecast, key: Sequence[int]) -> None: ...

    @abstractmethod
    def seen_by(self, H: ObservationOperator) -> tuple[np.ndarray, np.ndarray]:
        """What other rows see of the last analysis, which is in memory, and its variance."""

    @abstractmethod
    def saved(self) -> Arrays:
        """All that a later step needs."""

    @abstractmethod
    def restore(self, arrays: Arrays) -> None: ...

    def chosen_settings(self) -> dict[str, Any]:
        """What the method has chosen for itself, as far as that is computed."""
        return {}

    def extras(self) -> dict[str, Any]:
        """Further arguments of the `Analysis`."""
        return {}


def updated(layout: Layout, columns: list[Array], slots: int, update: Any) -> list[Array]:
    """Each stack's slots (layer, slot, *grid), from an update that may yet have to be computed."""
    return [
        map_blocks(partial(_apply, Part(number, stack.layers, stack.grid)), array, slots, update)
        for number, (stack, array) in enumerate(zip(layout.stacks, columns, strict=True))
    ]


def _apply(part: Part, block: np.ndarray, points: np.ndarray, update: Update) -> np.ndarray:
    return update(block, points, part)


def numbered(name: str, stacks: Sequence[Array]) -> Arrays:
    return {f"{name}_{number}": array for number, array in enumerate(stacks)}


def stacks_in(arrays: Arrays, name: str, layout: Layout) -> list[Array]:
    """The inverse of `numbered`; empty if there are none."""
    keys = (f"{name}_{number}" for number in range(len(layout.stacks)))
    return [arrays[key] for key in keys if key in arrays]
