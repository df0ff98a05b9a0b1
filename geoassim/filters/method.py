"""What every method of analysis provides."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from geoassim.covariance.models import Covariance
from geoassim.covariance.static import StaticCovariance
from geoassim.covariance.taper import Taper, check_taper
from geoassim.errors import InputError, positive_number
from geoassim.grids.grid import Grid
from geoassim.grids.layout import Layers
from geoassim.observations.innovations import Innovations
from geoassim.observations.stencil import Sites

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


@dataclass(frozen=True)
class FieldMethod(ABC):
    """A method for one field, whose errors a covariance model describes."""

    covariance: Covariance | Mapping[str, Covariance]

    def __post_init__(self) -> None:
        given = self.covariance
        for model in given.values() if isinstance(given, Mapping) else [given]:
            if not isinstance(model, Covariance):
                hint = " Pass the fit's .covariance." * hasattr(model, "covariance")
                raise InputError(
                    f'{type(self).__name__} needs a covariance such as Exponential(20, "500 km"), '
                    f"not a {type(model).__name__}.{hint}"
                )

    @abstractmethod
    def _update(self, innovations: Innovations, prior: StaticCovariance, sites: Sites) -> Update:
        """Solve for whatever all blocks share."""


@dataclass(frozen=True)
class EnsembleMethod(ABC):
    """A method for an ensemble, whose spread describes its errors."""

    taper: Taper = None
    inflation: float | None = None

    def __post_init__(self) -> None:
        check_taper(self.taper)
        if self.inflation is not None:
            positive_number(self.inflation, "inflation")

    @property
    def _covariance_factor(self) -> float:
        return 1.0 if self.inflation is None else float(self.inflation)

    @abstractmethod
    def _update(self, innovations: Innovations, layers: Layers) -> Update:
        """Solve for whatever all blocks share."""


Method = FieldMethod | EnsembleMethod
