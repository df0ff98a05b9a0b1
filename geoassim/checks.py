"""Quality control: the only way in which a usable observation is rejected."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from geoassim.errors import positive_number
from geoassim.observations.flags import Flag
from geoassim.observations.innovations import Innovations


class Check(ABC):
    """A test of observations, and the flag for those that fail it."""

    flag: ClassVar[Flag]

    @abstractmethod
    def _rejects(self, innovations: Innovations, background_variance: np.ndarray) -> np.ndarray:
        """Whether each row fails."""


@dataclass(frozen=True)
class BackgroundCheck(Check):
    """Reject values more than `sigmas` × √(background variance + error²) from the background."""

    sigmas: float = 4
    flag = Flag.BACKGROUND_CHECK

    def __post_init__(self) -> None:
        positive_number(self.sigmas, "sigmas")

    def _rejects(self, innovations: Innovations, background_variance: np.ndarray) -> np.ndarray:
        expected = np.sqrt(background_variance + innovations.error**2)
        return np.abs(innovations.departure) > self.sigmas * expected
