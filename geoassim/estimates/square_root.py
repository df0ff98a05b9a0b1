"""An estimate that is a mean and a whole root S of its covariance, P = S Sᵀ."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from geoassim.covariance.noise import Noise
from geoassim.errors import InputError
from geoassim.estimates.base import Arrays, Estimate, Key, Pair, Posterior, Prediction
from geoassim.estimates.forecast import Forecast
from geoassim.estimates.screening import Screening
from geoassim.grids.vectors import Vectors
from geoassim.operators.innovations import Innovations
from geoassim.operators.jacobian import on_vectors
from geoassim.operators.locating import Network
from geoassim.operators.observation_operator import ObservationOperator
from geoassim.squareroot import Link, compact

Function = Callable[[np.ndarray], np.ndarray]  # from (value, state) to (result, state)
Gain = Callable[[], np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class WithRoot(Estimate):
    """A mean and a root, whatever made them."""

    mean: np.ndarray  # NaN where it is masked
    root: np.ndarray
    through: Callable[[Function, np.ndarray, np.ndarray, np.ndarray, str], Pair]  # the method's
    uses_tangent: bool = False
    trajectory: Callable[[Any], np.ndarray] | None = None  # the state to linearise about, by time

    @property
    def _valid(self) -> np.ndarray:
        return np.isfinite(self.mean)

    @property
    def values(self) -> list[np.ndarray]:
        return self.vectors.split(self.mean[:, None])

    def _clipped(self, mean: np.ndarray) -> np.ndarray:
        return mean if self.limits is None else mean.clip(*self.limits[:, self.vectors.layer])

    def _predict(self, H: ObservationOperator) -> Prediction:
        Hx, HS, network = self.observed(H, self.root)
        return Hx, (HS**2).sum(axis=1), network

    def observed(self, H: ObservationOperator, S: np.ndarray) -> tuple[Any, Any, Network]:
        """H(x) of the mean, H S, and the observations in their units."""
        masked = np.where(self._valid[:, None], np.column_stack([self.mean, S]), np.nan)
        both = H.interpolated(self.vectors.split(masked))
        both[:, 1:] -= H.network.constant[:, None]
        probes = np.column_stack([self.mean, self.mean + S.sum(axis=1) / 1e3])
        units, functions, nonlinear = {}, [], []
        for name, (function, rows) in H.functions.items():
            if getattr(function, "is_linear", False):
                both[rows], units[name] = H.call(name, self.vectors.labelled(masked))
            else:
                h, units[name] = on_vectors(H, self.vectors, name, probes)
                functions.append(h)
                nonlinear.append(rows)
        Hx, HS = both[:, 0].copy(), both[:, 1:]
        if functions:
            rows = np.concatenate(nonlinear)
            carry = partial(
                self._through, lambda x: np.vstack([h(x) for h in functions]), "operator"
            )
            Hx[rows], own = self._linearised(carry, S, self.time)
            HS = np.pad(HS, ((0, 0), (0, own.shape[1] - HS.shape[1])))
            HS[rows] = own
            Hx[~np.isfinite(HS).all(axis=1)] = np.nan
        return Hx, HS, H.network.in_units_of(self.layout, units)

    @cached_property
    def _scale(self) -> np.ndarray:
        """Each value's usual size: the rms over its layer of the mean and the error."""
        squares = np.nan_to_num(self.mean) ** 2 + np.einsum("vc,vc->v", self.root, self.root)
        layer = self.vectors.layer
        scale = np.sqrt(np.bincount(layer, squares) / np.bincount(layer))
        return np.where(scale > 0, scale, 1.0)[layer]

    def _through(self, function: Function, name: str, about: np.ndarray, S: np.ndarray) -> Pair:
        return self.through(function, about, S, self._scale, name)

    def _linearised(self, carry: Callable[..., Pair], S: np.ndarray, time: Any) -> Pair:
        """Carry the mean and a root, or else their departure from the trajectory."""
        if self.trajectory is None:
            return carry(self.mean, S)
        about = self.trajectory(time)
        mean, columns = carry(about, np.column_stack([S, np.nan_to_num(self.mean - about)]))
        return mean + columns[:, -1], columns[:, :-1]

    def roots(self, H: ObservationOperator, forecast: Forecast | None) -> tuple[np.ndarray, ...]:
        count, HS = self.root.shape[1], self.observed(H, self.root)[1]
        mean, root = (self.mean, self.root) if forecast is None else self._carried(forecast)
        return mean, root[:, :count], HS[:, :count]

    def _carried(self, forecast: Forecast) -> Pair:
        """The forecast without noise. The root's first columns answer to the present ones."""
        model = partial(forecast.of_vectors, self.vectors)

        def by_tangent(about: np.ndarray, S: np.ndarray) -> Pair:
            masked = np.where(self._valid[:, None], S, np.nan)
            carried = forecast.derivative("tangent", self.vectors, about, masked)
            return model(about[:, None])[:, 0], carried

        has_tangent = self.uses_tangent and getattr(forecast.model, "tangent", None)
        carry = (
            by_tangent if has_tangent and self.root.size else partial(self._through, model, "model")
        )
        mean, root = self._linearised(carry, self.root, forecast.start)
        return mean, np.where(self._valid[:, None], root, 0)

    def saved(self) -> Arrays:
        return {"mean": self.mean, "root": self.root}

    def restored(self, arrays: Arrays) -> Self:
        return replace(self, mean=np.asarray(arrays["mean"]), root=np.asarray(arrays["root"]))

    def extras(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {}, {"_root": self.root[self.vectors.users_order]}


@dataclass(frozen=True, eq=False, kw_only=True)
class SquareRoot(WithRoot):
    """That of a Kalman filter, which carries the root from one cycle to the next."""

    # The method's equations and settings.
    update: Callable[[np.ndarray, np.ndarray, Innovations], tuple[np.ndarray, np.ndarray, Gain]]
    inflation: float
    noise: Noise | None = None
    gain: Gain | None = None  # of the analysis that this is
    # For a smoother, a forecast keeps the mean and root that it began with, and those carried on.
    is_smoothed: bool = False
    origin: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None = None

    def analyse(self, H: ObservationOperator, screening: Screening, key: Key) -> Posterior:
        factor, link = 1.0 if H.network.qc.all() else self.inflation, None
        if self.origin is not None:
            mean, root, forecast, ahead = self.origin
            extra = [np.sqrt(factor - 1) * ahead] if factor > 1 else []
            link = Link.of(mean, root, forecast, np.hstack([ahead, *extra]))
        S = np.sqrt(factor) * self.root
        Hx, HS, network = self.observed(H, S)
        variance = np.einsum("oc,oc->o", HS, HS)
        feedback = screening(network, Hx[:, None], variance.take, lambda at: HS[at] @ HS[at].T)
        used = feedback.used(network, Hx[:, None])
        S = np.pad(S, ((0, 0), (0, HS.shape[1] - S.shape[1])))
        increment, S, gain = self.update(
            S, HS if len(used.rows) == len(HS) else HS[used.rows], used
        )

        mean = self._clipped(self.mean + increment)
        increment = increment if self.limits is None else mean - self.mean
        gain = partial(_of_all, gain, used.rows, len(Hx))
        after = replace(self, mean=mean, root=compact(S), gain=gain, origin=None)
        Hx_after, _ = H(self.vectors.split(mean[:, None]), self.vectors.layout_of(None))
        summaries = summaries_of(self.vectors, mean, after.root, increment)
        feedback = feedback._replace(analysis=Hx_after[:, 0])
        return Posterior(after, summaries, feedback, network, after._predict, link=link)

    def forecast(self, forecast: Forecast, key: Key) -> Self:
        mean, root = self._carried(forecast)
        noise = forecast.noise(self.vectors, lambda: self._valid, self.noise)
        root = root if noise is None else np.hstack([root, noise.root])
        origin = (self.mean, self.root, mean, root) if self.is_smoothed else None
        mean, root, time = np.where(self._valid, mean, np.nan), compact(root), forecast.end
        return replace(self, mean=mean, root=root, time=time, noise=noise, gain=None, origin=origin)

    def for_smoother(self, smooth: bool | int) -> Self:
        if self.limits is not None:
            raise InputError(
                "The smoother of a full-covariance filter cannot keep bounds. Use an ensemble."
            )
        if smooth is not True:
            return super().for_smoother(smooth)
        if self.inflation < 1:
            raise InputError("The smoother needs an inflation of at least 1.")
        return replace(self, is_smoothed=True)

    def extras(self) -> tuple[dict[str, Any], dict[str, Any]]:
        order, gain = self.vectors.users_order, self.gain
        return {}, super().extras()[1] | {"_gain": gain and partial(_in_order, gain, order)}


def summaries_of(
    vectors: Vectors, mean: np.ndarray, root: np.ndarray, *more: np.ndarray
) -> list[np.ndarray]:
    outputs = np.column_stack([mean, np.einsum("vc,vc->v", root, root), *more])
    return vectors.split(np.where(np.isfinite(mean)[:, None], outputs, np.nan))


def _of_all(of_used: Gain, rows: np.ndarray, count: int) -> np.ndarray:
    used = of_used()
    gain = np.zeros((len(used), count))
    gain[:, rows] = used
    return gain


def _in_order(gain: Gain, order: np.ndarray) -> np.ndarray:
    return gain()[order]
