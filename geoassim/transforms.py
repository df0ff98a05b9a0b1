"""A logarithm or a square root, under which a skewed amount is Gaussian, and the way back."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, roots_hermitenorm

from geoassim.errors import InputError, option

_NODES, _WEIGHTS = roots_hermitenorm(16)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_LEVELS = (np.arange(100) + 0.5) / 100


class Transform(ABC):
    """z = forward(y). Below, z is normal with the mean m and the variance v."""

    least: float  # of the amounts that have a transform

    @abstractmethod
    def forward(self, y: Any) -> Any: ...

    @abstractmethod
    def inverse(self, z: Any) -> Any: ...

    @abstractmethod
    def expected(self, m: Any, v: Any) -> Any:
        """The mean of the amount."""

    @abstractmethod
    def normal_of(self, mean: Any, variance: Any) -> tuple[Any, Any]:
        """The m and √v that give an amount this mean and variance."""

    def forward_error(self, y: Any, error: Any) -> Any:
        """The error of z, from that of the amount."""
        return self.forward(np.maximum(y, self.least) + error) - self.forward(y)

    def moments(self, m: Any, v: Any, noise: Any = 0.0) -> tuple[Any, Any, Any]:
        """The amount's mean and variance, and the slope of its regression on z.

        Observations scatter about z with the variance `noise`, and the amount is their mean.
        """
        mean, std = self.expected(m, v + noise), np.sqrt(v)
        variance = slope = 0 * mean
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            apart = self.expected(m + node * std, noise) - mean
            variance, slope = variance + weight * apart**2, slope + weight * node * apart
        return mean, variance, slope / np.maximum(std, 1e-30)

    def quantile(self, mean: Any, variance: Any, level: float) -> Any:
        m, std = self.normal_of(mean, variance)
        return self.inverse(m + ndtri(level) * std)

    def crps(self, y: np.ndarray, m: np.ndarray, std: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score, as twice the mean loss of the quantiles."""
        misses = ((level, y - self.inverse(m + ndtri(level) * std)) for level in _LEVELS)
        losses = (miss * (level - (miss < 0)) for level, miss in misses)
        return 2 * sum(losses, np.zeros(())) / len(_LEVELS)


@dataclass(frozen=True)
class Log(Transform):
    shift: float = 0.0

    def __str__(self) -> str:
        return f"log+{self.shift:g}" if self.shift else "log"

    @property
    def least(self) -> float:  # type: ignore[override]
        return float(np.nextafter(-self.shift, np.inf))

    def forward(self, y: Any) -> Any:
        return np.log(np.where(y + self.shift > 0, y + self.shift, np.nan))

    def inverse(self, z: Any) -> Any:
        return np.exp(z) - self.shift

    def expected(self, m: Any, v: Any) -> Any:
        return self.inverse(m + v / 2)

    def normal_of(self, mean: Any, variance: Any) -> tuple[Any, Any]:
        v = np.log1p(variance / (mean + self.shift) ** 2)
        return np.log(mean + self.shift) - v / 2, np.sqrt(v)


@dataclass(frozen=True)
class SquareRoot(Transform):
    """A negative z is an amount of nothing."""

    least = 0.0

    def __str__(self) -> str:
        return "sqrt"

    def forward(self, y: Any) -> Any:
        return np.sqrt(np.maximum(y, 0))

    def inverse(self, z: Any) -> Any:
        return np.maximum(z, 0) ** 2

    def expected(self, m: Any, v: Any) -> Any:
        std = np.sqrt(np.maximum(v, 1e-30))
        return np.maximum((m**2 + v) * ndtr(m / std) + m * std * _density(m / std), 0)

    def normal_of(self, mean: Any, variance: Any) -> tuple[Any, Any]:
        # The amount's std over its mean depends on t = m / √v alone, and falls as t grows.
        t = np.sinh(np.linspace(15, -2.5, 4000))
        second = self.expected(t, 1.0)
        fourth = (t**4 + 6 * t**2 + 3) * ndtr(t) + (t**3 + 5 * t) * _density(t)
        spread = np.sqrt(np.where(t > 8, 4 * t**2 + 2, fourth - second**2)) / second
        own = np.interp(np.sqrt(variance) / np.maximum(mean, 1e-30), spread, t)
        std = np.sqrt(np.maximum(mean, 0) / self.expected(own, 1.0))
        return own * std, std


@dataclass(frozen=True)
class Identity(Transform):
    least = -np.inf

    def __str__(self) -> str:
        return "none"

    def forward(self, y: Any) -> Any:
        return y

    def inverse(self, z: Any) -> Any:
        return z

    def expected(self, m: Any, v: Any) -> Any:
        return m

    def normal_of(self, mean: Any, variance: Any) -> tuple[Any, Any]:
        return mean, np.sqrt(variance)


IDENTITY = Identity()


def _density(t: Any) -> Any:
    return np.exp(-(np.clip(t, -40, 40) ** 2) / 2) / np.sqrt(2 * np.pi)


def transform_of(name: object) -> Transform:
    if name is None or name == "none":
        return IDENTITY
    if name == "sqrt":
        return SquareRoot()
    if match := re.fullmatch(r"log(?:\+(\d*\.?\d+(?:e[-+]?\d+)?))?", str(name)):
        return Log(float(match[1] or 0))
    raise InputError(
        f"{option('transform')} is none, sqrt, log, or such as log+0.5 for the logarithm of the "
        f"value plus 0.5; not {name!r}."
    )
