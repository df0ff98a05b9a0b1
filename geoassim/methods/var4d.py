"""Four-dimensional variational analysis."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.linalg import orth
from scipy.sparse.linalg import LinearOperator

from geoassim import progress
from geoassim.covariance.dense import check_complete, named_scalars
from geoassim.covariance.root import root_operator
from geoassim.errors import InputError, warn, whole_number
from geoassim.estimates.base import Arrays, Key, Posterior, numbered
from geoassim.estimates.forecast import Forecast
from geoassim.estimates.screening import Screening
from geoassim.estimates.square_root import WithRoot, summaries_of
from geoassim.estimates.tangent import Derivatives, Trajectory
from geoassim.estimates.window import Step, check_smoother, count_unconverged, next_start
from geoassim.grids.vectors import Vectors
from geoassim.methods.base import FieldMethod
from geoassim.methods.ekf import by_differences
from geoassim.operators.innovations import Innovations
from geoassim.operators.observation_operator import ObservationOperator
from geoassim.squareroot import Transform

# So many columns of the root go through the window faster than the draws for the variance would.
_MOST_DIRECT = 2000
_OUTER_LOOPS, _INNER_LOOPS, _HALVINGS, _DRAWS = 30, 200, 12, 50
# The last step, in standard errors of the analysis (rms): to stop at, and to warn of.
_CONVERGED, _UNCONVERGED = 1e-3, 0.1
_MEANING = "inverse Hessian, for a perfect model and the fixed covariance at the window's start"


@dataclass(frozen=True)
class Var4D(FieldMethod):
    """Strong-constraint incremental 4D-Var: the model's run that best fits the observations.

    The state at a window's start is x = b + U v, where B = U Uᵀ, and v minimises the cost
    (vᵀ v + Σ dᵀ R⁻¹ d) / 2. Each d = y - h(m(x)) is taken at the observation's own time. Outer
    loops linearise m and h about the last run, and inner loops solve that problem by conjugate
    gradients, with the model's `adjoint`. A root of up to 2,000 columns is solved for directly,
    and needs no adjoint. A model without a `tangent` is differenced.

    The first window takes all its observations together. Then it slides by one cycle at a time,
    and only the newest count, since b holds the others.

    The variance is that of the inverse Hessian, carried on by the tangent linear model. It is the
    error's if B is right at each window's start and the model is perfect; unlike a Kalman filter's,
    it does not remember earlier windows. With conjugate gradients it is estimated from 50 draws,
    and so each standard error is uncertain by a tenth. `attrs["variance"]` of the result says
    which.

    Parameters
    ----------
    covariance : Covariance, float, dict, Modes or ndarray (value, value)
        B, the error at the start of every window: a model, a standard deviation in the state's
        units, a dict of those by field or global parameter, or a matrix.
    bounds : tuple, dict or None
        (lower, upper) in the state's units, such as (0, None), or a dict of those by field.
        The mean is clipped to them.
    window : int, default 1
        The number of forecast steps from the state that is solved for to the newest observations.

    References
    ----------
    Courtier, Thépaut and Hollingsworth (1994), A strategy for operational implementation of
    4D-Var, using an incremental approach. Quarterly Journal of the Royal Meteorological Society
    120, 1367-1387.

    Examples
    --------
    An observation at 90° east corrects the air that was at 0° a step before:

    >>> import geoassim as ga
    >>> obs = ga.make_observations(value=4, lat=0, lon=90, error=1, time=1)
    >>> method, model = ga.Var4D(covariance=1.0), ga.models.Advection(speed=1)
    >>> result = ga.cycle(ga.models.ring(4), obs, method, model, times=[0, 1], smooth=True)
    >>> abs(result.mean).values.round(6).tolist()
    [[2.0, 0.0, 0.0, 0.0], [0.0, 2.0, 0.0, 0.0]]
    """

    _: KW_ONLY
    window: int = 1

    _is_dense = True

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.window, "window", 1)

    def _parameters(self, state: xr.Dataset) -> list[str]:
        return named_scalars(self.covariance, state)

    def _start(self, vectors: Vectors, limits: np.ndarray | None) -> "_Variational":
        layout = vectors.layout
        check_complete(self.covariance, layout, "Var4D")
        if not layout.has_one_time:
            raise InputError(
                "Var4D links times by a model. Give the first state and the model to cycle, or use "
                "Var3D for each time apart."
            )
        mean = vectors.joined(layout.columns(layout.template))[:, 0]
        U = root_operator(self.covariance, vectors, np.isfinite(mean))
        return _Variational(
            vectors=vectors,
            limits=limits,
            window=self.window,
            mean=mean,
            root=np.zeros((len(mean), 0)),
            through=by_differences,
            U=U,
            start=mean,
            control=np.zeros(U.shape[1]),
        )

    def _with_exact_gain(self) -> Self:
        raise InputError(
            "Var4D iterates, and so has no one gain. Use EKF or Var3D for the impacts."
        )


@dataclass(frozen=True, eq=False)
class _Inner:
    """The problem linearised about a run: G = R^(-1/2) H M U, and the Hessian A = I + Gᵀ G."""

    run: Trajectory
    U: LinearOperator

    @property
    def is_direct(self) -> bool:
        return bool(self.U.shape[1] <= _MOST_DIRECT)

    @cached_property
    def _of_all(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return self.run.tangent(self.U @ np.eye(self.U.shape[1]))

    def carried(self, columns: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Perturbations of v, as those of the run's states and model equivalents."""
        if not self.is_direct:
            return self.run.tangent(self.U @ columns)
        states, equivalents = ([one @ columns for one in part] for part in self._of_all)
        return states, equivalents

    def G(self, used: list[Innovations], columns: np.ndarray | None = None) -> np.ndarray:
        equivalents = (self._of_all if columns is None else self.carried(columns))[1]
        parts = (own.whiten(Hx[own.rows]) for own, Hx in zip(used, equivalents, strict=False))
        return np.vstack([np.zeros((0, equivalents[0].shape[1])), *parts])

    def transposed(self, used: list[Innovations], columns: np.ndarray) -> np.ndarray:
        gradients = [np.zeros((len(Hx), columns.shape[1])) for Hx in self.run.Hx]
        parts = np.split(columns, np.cumsum([len(own.rows) for own in used]))
        for own, gradient, part in zip(used, gradients, parts, strict=False):
            gradient[own.rows] = own.whiten.transposed(part)
        return self.U.T @ self.run.adjoint(gradients)

    def step(self, used: list[Innovations], v: np.ndarray, d: np.ndarray) -> tuple[Any, float]:
        """The Gauss-Newton step, and its size in standard errors of the analysis (rms)."""
        freedom = max(min(len(v), len(d)), 1)
        if self.is_direct:
            G = self.G(used)
            transform = Transform(G, d + G @ v)
            step, downhill = transform.mean_weights @ transform.directions - v, d @ G - v
        else:
            downhill = self.transposed(used, d[:, None])[:, 0] - v
            enough = max(1e-4 * (downhill @ downhill), _CONVERGED**2 * freedom / 4)
            step = self._solved(used, downhill[:, None], enough)[:, 0]
        return step, float(np.sqrt(abs(step @ downhill) / freedom))

    def root(self, used: list[Innovations], key: Key) -> np.ndarray:
        """Columns whose products sum to A⁻¹: exactly, or as draws."""
        size, count = self.U.shape[1], sum(len(own.rows) for own in used)
        if self.is_direct:
            return Transform(self.G(used), np.zeros(count))(np.eye(size))[1]
        random = np.random.default_rng([6, *key[1:]])
        draws = random.normal(size=(size, _DRAWS))
        if count:
            misfits = random.normal(size=(count, _DRAWS)) - self.G(used, draws)
            draws += self._solved(used, self.transposed(used, misfits), 0.01 * min(size, count))
        return draws / np.sqrt(_DRAWS)

    def _solved(self, used: list[Innovations], right: np.ndarray, enough: float) -> np.ndarray:
        """A⁻¹ times columns, until the residuals' mean square is `enough`.

        These are block conjugate gradients, in which each column gains from the others' directions.
        """
        found, residual, directions = np.zeros(right.shape), right.copy(), right
        with progress.step("Var4D's inner loops"):
            for _ in range(_INNER_LOOPS):
                if np.sum(residual**2) <= enough * right.shape[1]:
                    break
                P = orth(directions)
                AP = P + self.transposed(used, self.G(used, P))
                lengths = np.linalg.solve(curvature := P.T @ AP, P.T @ residual)
                found += P @ lengths
                residual -= AP @ lengths
                directions = residual - P @ np.linalg.solve(curvature, AP.T @ residual)
        if right.shape[1] > 1 and np.sum(residual**2) > 100 * enough * right.shape[1]:
            warn(
                f"The draws for Var4D's variance have not converged in {_INNER_LOOPS} steps, so it "
                "may be too large. Are some observations' errors far below the background's?"
            )
        return found


@dataclass(frozen=True, eq=False, kw_only=True)
class _Variational(WithRoot):
    U: LinearOperator
    start: np.ndarray  # b
    # While the first window grows: the last v, and the weights of each cycle's observations.
    control: np.ndarray
    weights: tuple[np.ndarray, ...] = ()
    unconverged: int = 0
    is_checked: bool = False
    has_stopped: bool = False  # whether the model has been seen to stop within a step

    def forecast(self, forecast: Forecast, key: Key) -> Self:
        mean = forecast.of_vectors(self.vectors, self.mean[:, None])[:, 0]
        return replace(self, mean=mean, time=forecast.end)

    def analyse(self, H: ObservationOperator, screening: Screening, key: Key) -> Posterior:
        steps = self.steps or (Step.at_once(H),)
        # Only their size matters: it sets the steps of finite differences.
        draws = self.U @ np.random.default_rng(0).normal(size=(self.U.shape[1], 8))
        derivatives = self._derivatives(draws)
        self._check(steps[-1], derivatives, draws[:, :1])

        def run_from(v: np.ndarray) -> Trajectory:
            return Trajectory(steps, self.start + self.U @ v, derivatives)

        inner = _Inner(run := run_from(self.control), self.U)
        used = [
            Innovations.of(network, Hx[:, None], rows).with_weights(weight[rows])
            for network, Hx, weight in zip(run.networks, run.Hx, self.weights, strict=False)
            for rows in [np.flatnonzero(np.isfinite(weight))]
        ]
        roots, (*_, HS) = inner.carried(inner.root(used, key))
        Hx, network, variance = run.Hx[-1][:, None], run.networks[-1], (HS**2).sum(axis=1)
        feedback = screening(network, Hx, variance.take, lambda at: HS[at] @ HS[at].T)
        used.append(feedback.used(network, Hx))

        v, unconverged = self.control, self.unconverged
        if len(used[-1].rows):
            v, run, inner, costs = _minimised(run_from, inner, used, v)
            roots = inner.carried(inner.root(used, key))[0]
            if costs:
                cure = "Shorten the window, or check that the model and operators are smooth."
                unconverged = count_unconverged("Var4D", self.time, costs, unconverged, cure)
        states = list(map(self._clipped, run.states))
        Hx_after = run.Hx[-1]
        if self.limits is not None:
            stops = (self.vectors.split(self._clipped(x)[:, None]) for x in run.stops[-1])
            Hx_after = steps[-1].equivalents(stops, self.vectors.layout_of(None))[0][:, 0]
        slides = next_start(steps, self.window)
        after = replace(
            self,
            mean=states[-1],
            root=roots[-1],
            start=states[1] if slides else self.start,
            control=0 * v if slides else v,
            weights=() if slides else (*self.weights, feedback.weight),
            steps=(),
            unconverged=unconverged,
            is_checked=bool(steps[-1].legs),
            has_stopped=self.has_stopped or len(steps[-1].legs) > 1,
        )
        pairs = list(zip(states, roots, strict=True))
        return Posterior(
            after,
            summaries_of(self.vectors, *pairs[-1], states[-1] - self.mean),
            feedback._replace(analysis=Hx_after),
            network,
            after._predict,
            earlier=lambda: [summaries_of(self.vectors, *pair) for pair in pairs[:-1]],
        )

    def _derivatives(self, draws: np.ndarray) -> Derivatives:
        sized = replace(self, root=draws / np.sqrt(draws.shape[1]))
        std = np.maximum(np.linalg.norm(sized.root, axis=1), sized._scale / 100)
        return Derivatives(self.vectors, lambda f, x, S: sized._through(f, "model", x, S)[1], std)

    def _check(self, step: Step, derivatives: Derivatives, draw: np.ndarray) -> None:
        """Try what Var4D relies on in a model, on first use."""
        if len(step.legs) > 1 and not self.has_stopped:
            probe = self.vectors.split(self.start[:, None] + draw)
            step.check_legs(self.vectors.layout_of(None), probe)
        if self.is_checked or not step.legs:
            return
        leg, columns = step.legs[0], self.U.shape[1]
        has_adjoint = bool(getattr(leg.model, "adjoint", None))
        if columns > _MOST_DIRECT and not has_adjoint:
            raise InputError(
                f"The model has no adjoint, so each outer loop of Var4D would run it for all "
                f"{columns:,} columns of the covariance's root; the limit is {_MOST_DIRECT:,}. "
                "Give it an adjoint with models.Model, give fewer Modes, or use IEnKS. Transport "
                "has one with a given wind and linear=True."
            )
        if leg.noise(self.vectors, lambda: self._valid, None) is not None:
            warn(
                "Var4D takes the model as perfect, so its noise is left out of the analysis and "
                "the variance. IEnKS and EKF count it."
            )
        if has_adjoint and draw.any():
            ahead = derivatives.tangent(leg, self.start, draw)
            gradient = ahead / derivatives.std[:, None] ** 2
            back = derivatives.adjoint(leg, self.start, gradient)
            left, right = float(np.sum(ahead * gradient)), float(np.sum(draw * back))
            if abs(left - right) > 0.01 * abs(left):
                raise InputError(
                    f"The model's adjoint is not the transpose of its derivative M: (M a)·b is "
                    f"{left:.6g} and a·(Mᵀ b) is {right:.6g}, in plain sums over the values. "
                    "Correct it, or leave it out."
                )

    def for_smoother(self, smooth: bool | int) -> Self:
        check_smoother("Var4D", smooth, self.window)
        return self

    def saved(self) -> Arrays:
        count = np.array([float(self.unconverged)])
        own = {"start": self.start, "control": self.control, "unconverged": count}
        return super().saved() | own | numbered("weight", self.weights)

    def restored(self, arrays: Arrays) -> Self:
        names = [f"weight_{number}" for number in range(self.window)]
        return replace(
            super().restored(arrays),
            start=np.asarray(arrays["start"]),
            control=np.asarray(arrays["control"]),
            weights=tuple(np.asarray(arrays[name]) for name in names if name in arrays),
            unconverged=int(arrays["unconverged"][0]),
        )

    def extras(self) -> tuple[dict[str, Any], dict[str, Any]]:
        meaning = f"{_MEANING}, from {_DRAWS} draws" if self.U.shape[1] > _MOST_DIRECT else _MEANING
        return {"variance": meaning, "unconverged": self.unconverged}, super().extras()[1]


def _minimised(
    run_from: Any, inner: _Inner, used: list[Innovations], v: np.ndarray
) -> tuple[np.ndarray, Trajectory, _Inner, list[float]]:
    """The outer loops: v, its run, the last linearisation, and the costs if unconverged."""

    def misfit(run: Trajectory) -> np.ndarray:
        pairs = zip(used, run.Hx, strict=True)
        apart = [own.value - Hx[own.rows] for own, Hx in pairs]
        if not np.isfinite(np.concatenate(apart)).all():
            return np.full(1, np.inf)
        return np.concatenate([own.whiten(d) for own, d in zip(used, apart, strict=True)])

    run, d = inner.run, misfit(inner.run)
    costs = [float(v @ v + d @ d) / 2]
    for _ in range(_OUTER_LOOPS):
        inner = inner if inner.run is run else replace(inner, run=run)
        step, size = inner.step(used, v, d)
        for share in 0.5 ** np.arange(1 if size < _CONVERGED else _HALVINGS):
            aim = v + share * step
            trial = run_from(aim)
            d = misfit(trial)
            if (cost := float(aim @ aim + np.sum(d**2)) / 2) <= costs[-1]:
                break
        else:
            break
        v, run = aim, trial
        costs.append(cost)
        if size < _CONVERGED:
            break
    return v, run, inner, costs * (size > _UNCONVERGED)
