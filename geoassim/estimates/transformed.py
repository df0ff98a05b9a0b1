"""A field that is analysed as its logarithm or square root, and given back in its own units."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.spatial import cKDTree

from geoassim.checks import RangeCheck
from geoassim.errors import InputError, option
from geoassim.estimates.base import (
    INCREMENT,
    MEAN,
    SUMMARIES,
    VARIANCE,
    Key,
    Posterior,
    Prediction,
)
from geoassim.estimates.kriging_errors import TransformedErrors
from geoassim.estimates.screening import Feedback, Screening
from geoassim.estimates.static import Static
from geoassim.grids.blocks import Array, defer, is_lazy
from geoassim.observations.flags import Flag, add_flag
from geoassim.operators.locating import Network
from geoassim.operators.observation_operator import ObservationOperator
from geoassim.transforms import Transform


@dataclass(frozen=True, eq=False, kw_only=True)
class Transformed(Static):
    """`columns` are in the state's units, and B is that of their transform."""

    transform: Transform

    @classmethod
    def of(cls, plain: Static, transform: Transform) -> Self:
        return cls(**vars(plain), transform=transform)

    def analyse(self, H: ObservationOperator, screening: Screening, key: Key) -> Posterior:
        g, own = self.transform, {k: v for k, v in vars(self).items() if k != "transform"}
        columns = [_by_blocks(partial(_forward, g), array) for array in self.columns]
        inner = replace(Static(**own), columns=columns, limits=None)
        checks = [_in_transform(g, check) for check in screening.checks]
        seen = self._seen(H)
        found = inner.analyse(seen, replace(screening, checks=checks, warn_of_units=False), key)
        rows = seen.network.qc == Flag.USED
        noise = Noise(seen.network.position[rows], seen.network.error[rows] ** 2)
        summaries = []
        for stack, before, own_summary in zip(
            self.layout.stacks, self.columns, found.summaries, strict=True
        ):
            limits = None if self.limits is None else self.limits[:, stack.layers]
            summaries.append(_by_blocks(partial(_back, g, noise.mean, limits), own_summary, before))
        after = replace(self, columns=[array[:, MEAN : MEAN + 1] for array in summaries])
        network = H.network
        before_Hx = H(self.columns)[0]
        if self.covariates is None:
            after_Hx = H(after.columns)[0]
        else:
            after_Hx = defer(_at_stations, g, found.feedback, noise.mean)
        feedback = defer(_feedback, g, found.feedback, network.value, before_Hx, after_Hx)
        errors = found.errors and TransformedErrors(found.errors, g, noise.mean, self.limits)
        predict = partial(self._predicted, found, noise)
        return Posterior(after, summaries, feedback, network, predict, errors=errors)

    def _seen(self, H: ObservationOperator) -> ObservationOperator:
        """H with the observations transformed."""
        g, network = self.transform, copy.copy(H.network)
        if (network.field == "").any():
            raise InputError(
                f"{option('transform')} needs observations of the field itself, and not a wind "
                "along beams, a column or an operator. Leave it out."
            )
        value, error = network.value, network.error
        # An amount of nothing may be measured as a little less.
        is_low = np.isnan(z := g.forward(value)) | (value < g.least - 3 * error)
        network.placed = network.placed.copy()
        add_flag(network.placed, is_low & np.isfinite(value), Flag.RANGE_CHECK)
        z_error = g.forward_error(value, error)
        z = np.where(is_low & np.isfinite(value), 0, z)
        network.table = replace(network.table, value=z, error=z_error)
        network.scale = network.error_scale = np.ones(len(z))
        network.offset = np.zeros(len(z))
        other = copy.copy(H)
        other.network = network
        return other

    def _predicted(self, found: Posterior, noise: "Noise", H: ObservationOperator) -> Prediction:
        """Of observations, with their errors, which on this scale are those of the nearest used."""
        m, v, _ = found.predict(H)
        mean, variance, _ = self.transform.moments(m, v + noise.near(H.network.position))
        if self.limits is not None:
            mean = mean.clip(self.limits[0].min(), self.limits[1].max())
        network: Network = copy.copy(H.network)
        network.table = replace(network.table, error=np.zeros(len(mean)))
        return mean, variance, network


class Noise:
    """The error variances of the transformed observations."""

    def __init__(self, position: np.ndarray, variance: np.ndarray) -> None:
        self.position, self.variance = position, variance
        self.mean = float(np.median(variance)) if len(variance) else 0.0

    def near(self, position: np.ndarray) -> np.ndarray | float:
        if not len(self.variance):
            return 0.0
        return self.variance[cKDTree(self.position).query(np.nan_to_num(position))[1]]


def _by_blocks(function: Any, array: Any, *others: Array) -> Array:
    if not is_lazy(array):
        return function(array, *others)
    import dask.array

    others = tuple(dask.array.asarray(one).rechunk((-1, -1, *array.chunks[2:])) for one in others)
    return dask.array.map_blocks(function, array, *others, chunks=array.chunks, meta=array._meta)


def _forward(g: Transform, block: np.ndarray) -> np.ndarray:
    if (np.isnan(z := g.forward(block)) & np.isfinite(block)).any():
        raise InputError(
            f"The background reaches {np.nanmin(block):g}, which has no {g}. Take a positive first "
            f"guess, or such as {option('transform', f'log+{1 - np.nanmin(block):.2g}')}."
        )
    return np.asarray(z, block.dtype)


def _back(
    g: Transform, noise: float, limits: np.ndarray | None, block: np.ndarray, before: np.ndarray
) -> np.ndarray:
    m, v = (block[:, part].astype(float) for part in (MEAN, VARIANCE))
    mean, variance, _ = g.moments(m, v, noise)
    if limits is not None:
        mean = mean.clip(*limits.reshape(2, -1, *[1] * (mean.ndim - 1)))
    result = np.empty((len(block), SUMMARIES, *block.shape[2:]), block.dtype)
    result[:, MEAN], result[:, VARIANCE], result[:, INCREMENT] = mean, variance, mean - before[:, 0]
    return result


def _in_transform(g: Transform, check: Any) -> Any:
    if not isinstance(check, RangeCheck):
        return check
    low = g.forward(np.array(check.low)) if check.low > g.least else -np.inf
    return replace(check, low=float(low), high=float(g.forward(np.array(check.high))))


def _at_stations(g: Transform, found: Feedback, noise: float) -> np.ndarray:
    return np.asarray(g.expected(found.analysis, noise))[:, None]


def _feedback(
    g: Transform, found: Feedback, value: np.ndarray, before: np.ndarray, after: np.ndarray
) -> Feedback:
    spread = np.sqrt(g.moments(found.background, found.spread**2)[1])
    residual = value - g.inverse(g.forward(value) - found.residual)
    own = {"background": before[:, 0].astype(float), "analysis": after[:, 0].astype(float)}
    return found._replace(spread=spread, residual=residual, **own)
