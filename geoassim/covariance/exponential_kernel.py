"""exp(-arc / length) between many positions, in arithmetic that compiles to vector instructions."""

import math

import numpy as np

from geoassim.compiling import kernel
from geoassim.grids.sphere import ARCSINE_SERIES

# exp(-x) is exp(-x / 64) squared six times. Beyond x = 45 it is below rounding.
_SQUARINGS, _LARGEST = 6, 45.0
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(14, -1, -1))


@kernel(fastmath={"contract"})
def exponential(a: np.ndarray, b: np.ndarray, radians: float, result: np.ndarray) -> None:
    """Fill result (a, b) from unit vectors a (point, 3) and b (3, point)."""
    for i in range(len(a)):
        x, y, z, row = a[i, 0], a[i, 1], a[i, 2], result[i]
        for j in range(len(row)):
            squared = min(
                0.25 * ((x - b[0, j]) ** 2 + (y - b[1, j]) ** 2 + (z - b[2, j]) ** 2), 1.0
            )
            small = squared if squared < 0.25 else 0.5 - 0.5 * np.sqrt(squared)
            series = 0.0
            for coefficient in ARCSINE_SERIES:
                series = series * small + coefficient
            angle = series * np.sqrt(small)
            row[j] = (angle if squared < 0.25 else np.pi / 2 - 2 * angle) * (2 / radians)
        for j in range(len(row)):
            power, value = -min(row[j], _LARGEST) / 2**_SQUARINGS, 0.0
            for coefficient in _EXP_SERIES:
                value = value * power + coefficient
            for _ in range(_SQUARINGS):
                value *= value
            row[j] = value if row[j] < _LARGEST else 0.0
