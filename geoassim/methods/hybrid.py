"""An ensemble's covariance, blended with a static one."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np

from geoassim.covariance.dense import Uncertainty, check_uncertainty
from geoassim.covariance.inflation import anomalies_of
from geoassim.covariance.noise import Noise
from geoassim.errors import InputError, positive_number, whole_number
from geoassim.estimates.base import MEAN, SUMMARIES, Key, Part, Prediction, Update, updated, wrapped
from geoassim.estimates.ensemble import Ensemble
from geoassim.grids.blocks import Array, defer, whole_columns
from geoassim.grids.vectors import Vectors
from geoassim.methods.letkf import LETKF
from geoassim.operators.innovations import row_variance
from geoassim.operators.observation_operator import ObservationOperator


@dataclass(frozen=True)
class Hybrid(LETKF):
    """The `LETKF` with the covariance (1 - weight) P + weight B, for ensembles too small for P.

    For each analysis, draws from B join the members, and both are scaled so that together they
    have that covariance. The draws are never forecast. The result's `variance` is that of the
    blend, and so not the members' own.

    Parameters
    ----------
    taper : GaspariCohn, dict, "auto" or None
        The localization: a `GaspariCohn`, a dict with one for each observed quantity, or "auto" to
        take the cutoff from the ensemble. With none, every observation updates every point.
    inflation : float, RTPS, RTPP, AdaptiveInflation or None
        A number is a factor on the background's covariance.
    bounds : tuple, dict or None
        (lower, upper) in the state's units, such as (0, None), or a dict of those by field.
        No member passes them.
    max_observations : int, optional
        A column uses only so many, those with the largest localization weights, and any that tie.
    tolerance : float, optional
        As in `LETKF`: interpolate the transforms, within so many spreads of the exact mean.
    covariance : Covariance, dict or ndarray (value, value)
        B, the background's usual error: a model, a dict of those by field, or a matrix.
    weight : float
        Its share, between 0 and 1.
    draws, seed : int
        How many fields stand for B, and their seed.

    References
    ----------
    Kretschmer, Hunt and Ott (2015), Data assimilation using a climatologically augmented local
    ensemble transform Kalman filter. Tellus A 67, 26617.

    Examples
    --------
    These five members have a mean of 48 at the station.

    >>> import geoassim as ga
    >>> grid = ga.make_grid(lat=(36, 45), lon=(-94, -82))
    >>> B = ga.Exponential(std=20, length="500 km")
    >>> prior = 60 + B.sample(grid, members=5, seed=0)
    >>> obs = ga.make_observations(value=70, lat=40, lon=-90, error=6)
    >>> result = ga.analyze(prior, obs, ga.Hybrid(ga.GaspariCohn("1000 km"), covariance=B))
    >>> round(result.mean.sel(lat=40, lon=-90).item())
    66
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

    def _scales(self, members: int) -> np.ndarray:
        """The factors on the anomalies of the members and of the draws."""
        shares = (1 - self.weight) / (members - 1), self.weight / (self.draws - 1)
        return np.sqrt(np.multiply(shares, members + self.draws - 1))

    def _blended(self, own: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Members and draws (·, member, ·) as one ensemble that has the blend's covariance."""
        of_own, of_drawn = self._scales(own.shape[1])
        apart = of_own * anomalies_of(own), of_drawn * anomalies_of(drawn)
        return own.mean(axis=1, keepdims=True, dtype=float) + np.concatenate(apart, axis=1)

    def _of_blend(
        self, update: Update, count: int, block: np.ndarray, points: np.ndarray, part: Part
    ) -> np.ndarray:
        """The analysis of a block that has `count` members, and then the draws."""
        own, drawn = block[:, :count], block[:, count:]
        if not drawn.size:
            # A smoother's earlier ensemble, whose errors today's draws know nothing of.
            drawn = own[:, :1].repeat(self.draws, 1)
        return update(self._blended(own, drawn), points, part)

    def _of_members(
        self, update: Update, count: int, block: np.ndarray, points: np.ndarray, part: Part
    ) -> np.ndarray:
        result = self._of_blend(update, count, block, points, part)[:, : SUMMARIES + count]
        mean, apart = result[:, MEAN, None], anomalies_of(result[:, SUMMARIES:])
        members = mean + apart / self._scales(count)[0]
        result[:, SUMMARIES:] = np.where(np.isfinite(mean), members, block[:, :count])
        return result

    def _start(self, vectors: Vectors, limits: np.ndarray | None) -> Ensemble:
        plain = replace(super()._start(vectors, limits), share=1 - self.weight)
        B = Noise(self.covariance, vectors, np.ones(vectors.size, bool))
        return _Augmented(**vars(plain), method=self, B=B)

    def _with_exact_gain(self) -> Self:
        raise InputError("Hybrid keeps no whole analysis covariance. Use LETKF for the impacts.")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Augmented(Ensemble):
    """An ensemble that draws from B join for each analysis."""

    method: Hybrid
    B: Noise

    def _pooled(self, H: ObservationOperator, Hx: Array, key: Key) -> tuple[list[Array], Array]:
        method, members = self.method, self.members
        errors = self.B.drawn(members, method.draws, (method.seed, *key[1:], 4))
        pairs = zip(members, errors, strict=True)
        drawn = [(own.mean(axis=1, keepdims=True) + new).astype(own.dtype) for own, new in pairs]
        pooled = [
            whole_columns(np.concatenate(both, 1)) for both in zip(members, drawn, strict=True)
        ]
        return pooled, defer(method._blended, Hx, self._equivalents(H, drawn))

    def _of_members(self, solved: Update) -> Update:
        return wrapped(self.method._of_members, solved, self.layout.members)

    def _predict(self, pooled: list[Array], solved: Update, H: ObservationOperator) -> Prediction:
        mean, of_members, network = super()._predict(pooled, solved, H)
        count = self.layout.members
        update = wrapped(self.method._of_blend, solved, count)
        blend = updated(self.layout, pooled, SUMMARIES + pooled[0].shape[1], update)
        Hx = self._equivalents(H, [array[:, SUMMARIES:] for array in blend])
        # Relaxation or bounds may have changed the members since they left the blend.
        change = of_members - row_variance(Hx[:, :count]) / self.method._scales(count)[0] ** 2
        return mean, row_variance(Hx) + self.share * change, network

    def _equivalents(self, H: ObservationOperator, columns: list[Array]) -> Array:
        return H(columns, self.vectors.layout_of(columns[0].shape[1]) if H.functions else None)[0]
