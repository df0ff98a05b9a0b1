"""An ensemble's covariance, blended with a static one."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from geoassim.covariance.dense import Uncertainty, check_uncertainty
from geoassim.covariance.inflation import anomalies_of
from geoassim.errors import InputError, positive_number, whole_number
from geoassim.grids.layout import Layers
from geoassim.methods.letkf import LETKF
from geoassim.methods.slots import MEAN, SUMMARIES, Part, Update
from geoassim.operators.innovations import Innovations, row_variance


@dataclass(frozen=True)
class Hybrid(LETKF):
    """The `LETKF` with the covariance (1 - weight) P + weight B, for ensembles too small for P.

    For each analysis, draws from B join the members (Kretschmer, Hunt and Ott 2015). They are
    never forecast. The result's `variance` is that of the blend, and so not the members' own.

    Parameters
    ----------
    covariance
        B, the background's usual error: a model, a dict of those by field, or a matrix.
    weight
        Its share, between 0 and 1.
    draws, seed
        How many fields stand for B, and their seed.
    taper, inflation, bounds, max_observations
        As in `LETKF`.
    """

    _: KW_ONLY
    covariance: Uncertainty
    weight: float = 0.25
    draws: int = 100
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_uncertainty(self.covariance, "Hybrid")
        whole_number(self.draws, "draws", 2)
        whole_number(self.seed, "seed", 0)
        if positive_number(self.weight, "weight") >= 1:
            raise InputError(f"weight must be below 1, not {self.weight}. For B alone use OI.")

    def _blended(self, values: np.ndarray) -> np.ndarray:
        """Members and then draws (·, member, ·) as one ensemble that has the blend's covariance."""
        own, drawn = values[:, : -self.draws], values[:, -self.draws :]
        scales = self._scales(own.shape[1])
        apart = [
            scale * anomalies_of(part) for scale, part in zip(scales, (own, drawn), strict=True)
        ]
        return own.mean(axis=1, keepdims=True, dtype=float) + np.concatenate(apart, axis=1)

    def _scales(self, members: int) -> np.ndarray:
        shares = (1 - self.weight) / (members - 1), self.weight / (self.draws - 1)
        return np.sqrt(np.multiply(shares, members + self.draws - 1))

    def _seen_of_blend(self, members: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return self._blended(np.hstack([members, draws])[..., None])[..., 0]

    def _variance_seen(self, members: np.ndarray, blend: np.ndarray) -> np.ndarray:
        """From the analysed blend, and the members, which relaxation or bounds may have changed."""
        count = members.shape[1]
        before = row_variance(blend[:, :count]) / self._scales(count)[0] ** 2
        return row_variance(blend) + (1 - self.weight) * (row_variance(members) - before)

    def _update(self, innovations: Innovations, layers: Layers, key: Sequence[int]) -> Update:
        members = innovations.seen.shape[1] - self.draws
        return _Update(self, super()._update(innovations, layers, key), members)


@dataclass(frozen=True, eq=False)
class _Update:
    method: Hybrid
    update: Update
    members: int

    def of_blend(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        return self.update(self.method._blended(block), points, part)

    def __call__(self, block: np.ndarray, points: np.ndarray, part: Part) -> np.ndarray:
        if block.shape[1] == self.members:
            # A smoother's earlier ensemble, whose errors today's draws know nothing of.
            block = np.concatenate([block, block[:, :1].repeat(self.method.draws, 1)], axis=1)
        result = self.of_blend(block, points, part)
        result, old = result[:, : SUMMARIES + self.members], block[:, : self.members]
        apart = anomalies_of(result[:, SUMMARIES:]) / self.method._scales(self.members)[0]
        mean = result[:, MEAN, None]
        result[:, SUMMARIES:] = np.where(np.isfinite(mean), mean + apart, old)
        return result
