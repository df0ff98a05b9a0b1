"""The observations that a filter uses, beside the background's model equivalents."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from geoassim.operators.locating import Network
from geoassim.squareroot import Whitener

T = TypeVar("T")


def row_variance(Hx: np.ndarray) -> np.ndarray:
    """Over the members, in pieces, as a million rows leave no room for a copy."""
    pieces = np.array_split(Hx, Hx.size // 2**20 + 1)
    return np.concatenate([piece.var(axis=1, ddof=1, dtype=float) for piece in pieces])


@dataclass(frozen=True, eq=False)
class Innovations:
    """Arrays along the chosen `rows` of a table, in the units of the state."""

    rows: np.ndarray
    value: np.ndarray
    error: np.ndarray
    correlation: np.ndarray | None  # of the errors
    Hx: np.ndarray  # (obs, member)
    position: np.ndarray
    level: np.ndarray
    quantity: np.ndarray
    prepared: dict[Any, Any] | None  # what earlier cycles made of the same places

    @classmethod
    def of(cls, network: Network, Hx: np.ndarray, rows: np.ndarray) -> "Innovations":
        return cls(
            rows=rows,
            value=network.value[rows],
            error=network.error[rows],
            correlation=network.table.correlation_among(rows),
            Hx=Hx if len(rows) == len(Hx) else Hx[rows],
            position=network.position[rows],
            level=network.level[rows],
            quantity=network.quantity[rows],
            prepared=network.prepared_for(rows),
        )

    def take(self, at: np.ndarray) -> "Innovations":
        """Some of them, whose errors are independent."""
        arrays = ("rows", "value", "error", "Hx", "position", "level", "quantity")
        taken: dict[str, Any] = {name: getattr(self, name)[at] for name in arrays}
        return replace(self, **taken, prepared=None)

    @cached_property
    def departure(self) -> np.ndarray:
        """Observed less the background's mean."""
        return self.value - self.Hx.mean(axis=1, dtype=float)

    def scaled(self, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Some rows' anomalies (row, member) and departures, over error √(members - 1).

        The anomalies are exactly zero where the members agree.
        """
        Hx = self.Hx[rows]
        scale = 1 / (self.error[rows] * np.sqrt(Hx.shape[1] - 1))
        apart = np.subtract(Hx, Hx[:, :1], dtype=float)
        apart -= apart.mean(axis=1, keepdims=True)
        apart *= scale[:, None]
        return apart, self.departure[rows] * scale

    @cached_property
    def whiten(self) -> Whitener:
        return Whitener(self.error, self.correlation)

    def noise_times(self, vector: np.ndarray) -> np.ndarray:
        """R times a vector."""
        scaled = self.error * vector
        return self.error * (scaled if self.correlation is None else self.correlation @ scaled)

    def with_weights(self, weight: np.ndarray) -> "Innovations":
        """With 1 / error² multiplied by a weight."""
        return replace(self, error=self.error / np.sqrt(weight))

    def for_taper(self, taper: object) -> "Innovations":
        """With only that kept which was prepared for this taper."""
        if self.prepared is not None and self.prepared.setdefault("taper", taper) != taper:
            self.prepared.clear()
            self.prepared["taper"] = taper
        return self

    def once(self, key: object, make: Callable[[], T]) -> T:
        """Something that depends on the rows' places alone, kept while the network stays fixed."""
        if self.prepared is None or key is None:
            return make()
        if key not in self.prepared:
            self.prepared[key] = make()
        return self.prepared[key]

    def replayed(self, key: object, make: Callable[[], Iterator[T]]) -> Iterator[T]:
        """Likewise for pieces that, unless they are kept, are made one at a time."""
        is_kept = self.prepared is not None and key is not None
        return iter(self.once(key, lambda: list(make()))) if is_kept else make()
