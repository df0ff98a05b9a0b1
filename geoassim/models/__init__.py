"""Forecast models. Any function `(state, start, end) -> state` is one too."""

from geoassim.models.advection import Advection
from geoassim.models.barotropic import Barotropic
from geoassim.models.base import Model, ring
from geoassim.models.external import External
from geoassim.models.linear import Linear
from geoassim.models.lorenz96 import Lorenz96
from geoassim.models.persistence import DampedPersistence
from geoassim.models.transport import Transport

__all__ = [
    "Advection",
    "Barotropic",
    "DampedPersistence",
    "External",
    "Linear",
    "Lorenz96",
    "Model",
    "Transport",
    "ring",
]
