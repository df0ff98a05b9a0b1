"""A covariance with an error that the whole field shares."""

from dataclasses import dataclass, replace

import numpy as np

from geoassim.covariance.models import Covariance


@dataclass(frozen=True, eq=False)
class WithOffset(Covariance):
    """A `share` of the variance is a constant over the field; the rest is correlated as `local`.

    It stands for a mean that changes with time, in a filter that has no trend.
    """

    local: Covariance
    share: float

    @classmethod
    def added_to(cls, local: Covariance, offset: float) -> Covariance:
        """`offset` is the constant's standard deviation."""
        if not offset:
            return local
        std = float(np.hypot(local.std, offset))
        return cls(std, local.length, replace(local, std=1.0), (offset / std) ** 2)

    @property
    def _shortest_km(self) -> float:
        return self.local._shortest_km

    def _between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.share + (1 - self.share) * self.local._between(a, b)

    def _of_chord(self, chord: np.ndarray) -> np.ndarray:
        return self.share + (1 - self.share) * self.local._of_chord(chord)

    def _of_lengths(self, distance: np.ndarray) -> np.ndarray:
        return self.share + (1 - self.share) * self.local._of_lengths(distance)
