"""A correlation at fixed distances, and its derivatives by the logarithms of its parameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geoassim.covariance.models import Chordal, Covariance, Exponential, Gaussian, Matern, TwoScales
from geoassim.grids.sphere import EARTH_RADIUS_KM, arc_of_chord, kilometres

_STEP = 1e-5  # in ln(length), for a correlation whose derivative is not known


@dataclass(frozen=True, eq=False)
class Distances:
    chord: np.ndarray

    @cached_property
    def arc(self) -> np.ndarray:
        return arc_of_chord(self.chord)


def correlation_at(model: Covariance, distances: Distances) -> np.ndarray:
    if type(model) in (Exponential, TwoScales):
        return model.correlation(distances.arc)
    return model._of_chord(distances.chord.copy())


def with_derivatives(
    model: Covariance, distances: Distances
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The derivatives go by the names that a search gives its logarithms."""
    if type(model) in (Exponential, TwoScales):
        r = distances.arc / model.length_km
        regional = np.exp(-r)
        if not isinstance(model, TwoScales):
            return regional, {"length": r * regional}
        share, near = model.local_share, distances.arc / kilometres(model.local_length)
        regional, local = (1 - share) * regional, share * np.exp(-near)
        by_ratio = (1 - share) * local - share * regional
        found = {"length": r * regional, "local length": near * local, "local ratio": by_ratio}
        return regional + local, found
    r, value = distances.chord / model.length_km, correlation_at(model, distances)
    if type(model) is Gaussian:
        return value, {"length": r**2 * value}
    if type(model) is Matern and model.smoothness in (1.5, 2.5):
        r *= np.sqrt(2 * model.smoothness)
        factor = 1 / (1 + r) if model.smoothness == 1.5 else (1 + r) / (3 + r * (3 + r))
        return value, {"length": r**2 * factor * value}
    above, below = (
        correlation_at(replace(model, length=model.length_km * np.exp(step)), distances)
        for step in (_STEP, -_STEP)
    )
    return value, {"length": (above - below) / (2 * _STEP)}


def by_squared_chord(
    model: Covariance, distances: Distances, derivatives: dict[str, np.ndarray]
) -> np.ndarray:
    """The derivative by chord² / 2. A longer distance acts as shorter lengths do."""
    by_log = -(derivatives["length"] + derivatives.get("local length", 0))
    chord = measure = distances.chord
    if not isinstance(model, Chordal):
        measure = distances.arc * np.sqrt(1 - (chord / (2 * EARTH_RADIUS_KM)) ** 2)
    return by_log / np.where(chord > 0, chord * measure, np.inf)
