"""What every method of analysis provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Protocol

import numpy as np

from geoassim.covariance.dense import Uncertainty, check_uncertainty
from geoassim.covariance.inflation import Inflation, check_inflation
from geoassim.covariance.localization import Taper, check_taper
from geoassim.covariance.static import StaticCovariance
from geoassim.errors import positive_number
from geoassim.grids.layout import Layers
from geoassim.methods.bounds import Bounds, check_bounds
from geoassim.methods.slots import Update
from geoassim.operators.innovations import Innovations
from geoassim.operators.interpolation import Sites
from geoassim.settings import Settings


class Linearisation(Protocol):
    """The observation operators about the background plus a change, as a vector of its values."""

    is_exact: bool
    sites: Sites  # about the background itself

    def seen(self, change: np.ndarray) -> np.ndarray:
        """What each row sees."""

    def about(self, change: np.ndarray) -> Sites:
        """The derivative."""

    def change_of(self, update: Update) -> np.ndarray:
        """The increment that an update makes."""

    def stacks_of(self, change: np.ndarray) -> list[np.ndarray]:
        """A change as each stack's (layer, point)."""

    def along(self, sites: Sites, change: np.ndarray) -> np.ndarray:
        """The derivative times a change, for the rows that have a function; NaN for others."""


@dataclass(frozen=True)
class FieldMethod(Settings):
    """A method for one field, whose errors a covariance describes."""

    covariance: Uncertainty
    _: KW_ONLY
    bounds: Bounds = None

    def __post_init__(self) -> None:
        check_uncertainty(self.covariance, type(self).__name__)
        check_bounds(self.bounds)


@dataclass(frozen=True)
class StaticMethod(FieldMethod, ABC):
    """The covariance is the same at every time."""

    @abstractmethod
    def _update(
        self, innovations: Innovations, prior: StaticCovariance, linear: Linearisation
    ) -> Update:
        """Solve for whatever all blocks share."""


@dataclass(frozen=True)
class ExactMethod(FieldMethod, ABC):
    """The covariance is held whole, as a root, and carried through time."""

    inflation: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inflation is not None:
            positive_number(self.inflation, "inflation")

    @abstractmethod
    def _through(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        mean: np.ndarray,
        root: np.ndarray,
        scale: np.ndarray,
        name: str,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and root of a function (value, state) -> (result, state) of the estimate.

        The first columns answer to those of `root`. `scale` is each value's usual size.
        """


@dataclass(frozen=True)
class EnsembleMethod(Settings, ABC):
    """A method for an ensemble, whose spread describes its errors."""

    taper: Taper = None
    inflation: Inflation = None
    _: KW_ONLY
    bounds: Bounds = None

    def __post_init__(self) -> None:
        check_taper(self.taper)
        check_inflation(self.inflation)
        check_bounds(self.bounds)

    @abstractmethod
    def _update(self, innovations: Innovations, layers: Layers, key: Sequence[int]) -> Update:
        """Solve for whatever all blocks share. `key` tells this analysis's random numbers apart."""


Method = StaticMethod | ExactMethod | EnsembleMethod
