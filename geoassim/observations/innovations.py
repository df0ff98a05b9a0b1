"""The observations that a filter uses, beside what they see of the background."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geoassim.grids.sphere import unit_vectors
from geoassim.observations.network import Network


@dataclass(frozen=True, eq=False)
class Innovations:
    """Arrays along the chosen `rows` of a table, in the units of the state."""

    rows: np.ndarray
    value: np.ndarray
    error: np.ndarray
    seen: np.ndarray  # (row, member)
    position: np.ndarray
    level: np.ndarray
    quantity: np.ndarray

    @classmethod
    def of(cls, network: Network, seen: np.ndarray, rows: np.ndarray) -> "Innovations":
        return cls(
            rows=rows,
            value=network.value[rows],
            error=network.error[rows],
            seen=seen[rows],
            position=unit_vectors(network.table.lat[rows], network.table.lon[rows]),
            level=network.level[rows],
            quantity=network.quantity[rows],
        )

    @cached_property
    def departure(self) -> np.ndarray:
        """Observed less the background's mean."""
        return self.value - self.seen.mean(axis=1)

    @property
    def anomalies(self) -> np.ndarray:
        """Members less their mean (row, member): exactly zero where the members agree."""
        apart = self.seen - self.seen[:, :1]
        return apart - apart.mean(axis=1, keepdims=True)
