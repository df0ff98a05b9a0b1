"""Notice a filter that has lost the truth."""

from collections import deque
from typing import Any

import numpy as np

from geoassim.errors import warn
from geoassim.estimates.feedback import BACKGROUND, QC, SPREAD
from geoassim.grids.times import show_time
from geoassim.observations.flags import Flag

# Diverged: in most of so many cycles, innovations² are this many times their expected value.
_WATCHED_CYCLES, _DIVERGED = 20, 6.0


class DivergenceWatch:
    """Takes each cycle's rows, and warns once."""

    def __init__(self) -> None:
        self.misfits: deque[float] = deque(maxlen=_WATCHED_CYCLES)
        self.has_warned = False

    def __call__(self, value: np.ndarray, error: np.ndarray, rows: np.ndarray, time: Any) -> None:
        # Rows that a check rejected count too: a lost filter rejects everything.
        seen = np.isfinite(rows[:, SPREAD]) & (rows[:, QC] != Flag.MASKED)
        if self.has_warned or not seen.any():
            return
        ratios = (value - rows[:, BACKGROUND]) ** 2 / (rows[:, SPREAD] ** 2 + error**2)
        self.misfits.append(float(np.minimum(ratios[seen], 10 * _DIVERGED).mean()))
        if sum(misfit > _DIVERGED for misfit in self.misfits) > _WATCHED_CYCLES / 2:
            self.has_warned = True
            warn(
                f"The filter seems to have diverged by {show_time(time)}: the observations lie "
                f"over {np.sqrt(_DIVERGED):.1f} times as far from the forecast as spread and error "
                "allow. Add inflation or model noise, shorten the taper, or check the errors."
            )
