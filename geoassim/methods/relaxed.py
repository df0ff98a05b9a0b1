"""An ensemble's update, followed by `RTPS` or `RTPP`."""

import dataclasses

import numpy as np

from geoassim.covariance import inflation as inflate
from geoassim.methods.slots import SUMMARIES, VARIANCE, Part, Update


@dataclasses.dataclass(frozen=True)
class Relaxed:
    update: Update
    relaxation: inflate.Relaxation
    share: float  # of the members in the variance

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        result = self.update(block, points, part)
        after = inflate.anomalies_of(result[:, SUMMARIES:])
        relaxed = self.relaxation._relaxed(inflate.anomalies_of(block[:, : after.shape[1]]), after)
        result[:, SUMMARIES:] += relaxed - after
        result[:, VARIANCE] += self.share * (
            inflate.variance_of(relaxed) - inflate.variance_of(after)
        )
        return result
