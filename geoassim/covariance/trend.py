"""An unknown mean: a constant, or a plane through the stations."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from geoassim.errors import InputError

TrendKind = Literal["constant", "linear"] | None
# A network this thick beside its width wraps round the Earth, and slopes along all three axes.
_ROUND = 0.3


def check_trend(kind: object) -> None:
    if kind not in (None, "constant", "linear"):
        raise InputError(f'trend must be "constant", "linear" or None, not {kind!r}.')


@dataclass(frozen=True, eq=False)
class Trend:
    centre: np.ndarray
    axes: np.ndarray  # (3, slope)

    @classmethod
    def through(cls, position: np.ndarray, kind: TrendKind) -> "Trend":
        centre = position.mean(axis=0)
        if kind != "linear":
            return cls(centre, np.zeros((3, 0)))
        squares, axes = np.linalg.eigh((position - centre).T @ (position - centre) / len(position))
        if len(position) < 3 or squares[1] <= 1e-10 * squares[2]:
            raise InputError("A linear trend needs stations at three places that are not in line.")
        count = 3 if squares[0] > _ROUND**2 * squares[2] else 2
        return cls(centre, axes[:, -count:] / np.sqrt(squares[-count:]))

    def __call__(self, position: np.ndarray) -> np.ndarray:
        """The terms (position, term), of which the first is 1."""
        return np.column_stack([np.ones(len(position)), (position - self.centre) @ self.axes])
