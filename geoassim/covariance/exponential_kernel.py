"""exp(-arc / length) between many positions, in arithmetic that compiles to vector instructions."""

import math

import numpy as np

from geoassim.compiling import kernel
from geoassim.grids.sphere import ARCSINE_SERIES

# exp(-x) is exp(-x / 64) squared six times. Beyond x = 45 it is below rounding.
_SQUARINGS, _LARGEST = 6, 45.0
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(14, -1, -1))


@kernel(fastmath={"contract"})
def exponentials(
    a: np.ndarray, b: np.ndarray, scales: np.ndarray, is_same: bool, result: np.ndarray
) -> None:
    """Fill result (a, b) from unit vectors a (point, 3) and b (3, point).

    `scales` has a length in radians and a share of the variance in each row.
    """
    angles = np.empty(b.shape[1])
    for i in range(len(a)):
        x, y, z = a[i, 0], a[i, 1], a[i, 2]
        row = result[i, : i + 1 if is_same else b.shape[1]]
        for j in range(len(row)):
            squared = min(
                0.25 * ((x - b[0, j]) ** 2 + (y - b[1, j]) ** 2 + (z - b[2, j]) ** 2), 1.0
            )
            small = squared if squared < 0.25 else 0.5 - 0.5 * np.sqrt(squared)
            series = 0.0
            for coefficient in ARCSINE_SERIES:
                series = series * small + coefficient
            angle = series * np.sqrt(small)
            angles[j], row[j] = angle if squared < 0.25 else np.pi / 2 - 2 * angle, 0.0
        for scale in range(len(scales)):
            rate, share = 2 / scales[scale, 0], scales[scale, 1]
            for j in range(len(row)):
                power, value = -min(angles[j] * rate, _LARGEST) / 2**_SQUARINGS, 0.0
                for coefficient in _EXP_SERIES:
                    value = value * power + coefficient
                for _ in range(_SQUARINGS):
                    value *= value
                row[j] += share * value if angles[j] * rate < _LARGEST else 0.0
    for i in range(len(a) if is_same else 0):
        for j in range(i + 1, len(a)):
            result[i, j] = result[j, i]
