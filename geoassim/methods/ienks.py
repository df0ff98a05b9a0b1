"""The iterative ensemble Kalman smoother."""

from collections import deque
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from geoassim.covariance.inflation import Relaxation
from geoassim.covariance.localization import Taper
from geoassim.covariance.noise import Noise
from geoassim.errors import InputError, whole_number
from geoassim.estimates import base
from geoassim.estimates.base import SUMMARIES, Arrays, Key, Update
from geoassim.estimates.bounds import within_bounds
from geoassim.estimates.ensemble import Ensemble, completed, relaxed, screened
from geoassim.estimates.forecast import Forecast
from geoassim.estimates.screening import Screening
from geoassim.estimates.window import Step, check_smoother, count_unconverged, next_start
from geoassim.grids.blocks import (
    KEPT_BYTES,
    Array,
    as_array,
    chunked_like,
    computed,
    is_lazy,
    settled,
)
from geoassim.grids.layout import Layers
from geoassim.grids.vectors import Vectors
from geoassim.methods.base import EnsembleMethod
from geoassim.methods.solvers.local import LocalDomains
from geoassim.operators.innovations import Innovations, row_variance
from geoassim.operators.locating import Network
from geoassim.operators.observation_operator import ObservationOperator
from geoassim.squareroot import Transform

# The last change of the mean of H(x), in its spreads (rms): to stop at, and to warn of.
_CONVERGED, _UNCONVERGED = 0.02, 0.25
# An analysis's H(x) spreads less than the observation's error. So many times more is curvature,
# which the steps would amplify: the members are then run closer together, down to this share.
_WIDEST, _CLOSEST = 2.0, 0.01
Noises = dict[int, list[Array]]  # the model's noise in each step, by how many cycles ago it ended
_BRIDGE = -1  # in place of an age: how the noise strays from a straight line in the last step


@dataclass(frozen=True)
class IEnKS(EnsembleMethod):
    """The iterative ensemble Kalman smoother, for models or operators that are far from linear.

    It solves for the members at the start of a window that slides by one cycle at a time. The
    `LETKF` corrects them with the newest observations, each at its own time, and the model carries
    them through the window again. That run gives a better linearisation for the next Gauss-Newton
    step. No adjoint is needed. Parameters, and each member's draws of the model's noise, are
    corrected along with the state.

    Parameters
    ----------
    taper : GaspariCohn, dict, "auto" or None
        The localization, as in `LETKF`. It does not move with the flow, so the cutoff should be
        well above the distance that errors travel in a window.
    inflation : float, RTPS, RTPP, AdaptiveInflation or None
        A number is a factor on the background's covariance at the window's start.
    bounds : tuple, dict or None
        (lower, upper) in the state's units, such as (0, None), or a dict of those by field.
        No member passes them.
    window : int, default 1
        The number of forecast steps from the state that is solved for to the newest observations.
    iterations : int, default 10
        The most Gauss-Newton steps, each of which runs the ensemble through the window. If they
        end unconverged, a warning gives the observations' cost Σ (y - H(x))² / 2 error² after each.
        With 1 the result is that of a single linear step, and nothing is warned of.

    References
    ----------
    Bocquet and Sakov (2014), An iterative ensemble Kalman smoother. Quarterly Journal of the Royal
    Meteorological Society 140, 1521-1535.

    Examples
    --------
    A model squares the state, and 9 is observed after it. So the state had been 3, and not 2.

    >>> import xarray as xr
    >>> import geoassim as ga
    >>> prior = ga.models.ring(2) + xr.DataArray([1.0, 2.0, 3.0], dims="member")
    >>> obs = ga.make_observations(value=9, lat=0, lon=0, error=0.01, time=1)
    >>> def square(state, start, end):
    ...     return state**2
    >>> result = ga.cycle(prior, obs, ga.IEnKS(), square, times=[0, 1], smooth=True)
    >>> result.mean.sel(lon=0).values.round(3).tolist()
    [3.0, 9.0]
    """

    _: KW_ONLY
    window: int = 1
    iterations: int = 10

    _localizes_errors = True

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.window, "window", 1)
        whole_number(self.iterations, "iterations", 1)

    def _update(self, used: Innovations, taper: Taper, layers: Layers, key: Key) -> Update:
        return LocalDomains(used, taper, layers, None, Transform, compiled=True)

    def _start(self, vectors: Vectors, limits: np.ndarray | None) -> Ensemble:
        plain = replace(super()._start(vectors, limits), window=self.window)
        return _Iterated(**vars(plain), iterations=self.iterations, start=plain.members)

    def _with_exact_gain(self) -> Self:
        raise InputError("IEnKS iterates, and so has no one gain. Use LETKF for the impacts.")


@dataclass(frozen=True, eq=False)
class _History(Innovations):
    """With H(x) (obs, run, member) of every run so far.

    From it a domain can retrace its own steps. The transforms of all would take far more memory.
    """

    @classmethod
    def along(cls, used: Innovations, runs: list[np.ndarray]) -> Self:
        own = {f.name: getattr(used, f.name) for f in fields(used)}
        return replace(cls(**own), Hx=np.stack(runs, axis=1))

    def scaled(self, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """Each run's Y and d, side by side."""
        runs = [Innovations.scaled(replace(self, Hx=Hx), rows) for Hx in self.Hx.swapaxes(0, 1)]
        return np.column_stack([part for run in runs for part in run]), runs[-1][1]


@dataclass(frozen=True, eq=False)
class _GaussNewton:
    """A domain's transform of the background's members, after a step for each run."""

    members: int
    known: dict[tuple[int, int], Transform]  # the latest of as many domains as memory allows

    def __call__(self, history: np.ndarray, _: np.ndarray) -> Transform:
        runs = history.reshape(
            len(history), history.shape[1] // (self.members + 1), self.members + 1
        )
        # Its localization weights tell a domain from any other.
        domain = hash(np.einsum("om,om->o", runs[:, 0], runs[:, 0]).tobytes())
        count = runs.shape[1]
        if (transform := self.known.get((domain, count))) is not None:
            return transform
        transform = self.known.pop((domain, count - 1), None)
        for number in range(0 if transform is None else count - 1, count):
            transform = self._step(transform, runs[:, number, :-1], runs[:, number, -1])
        assert transform is not None
        if len(self.known) * (8 * self.members**2 + 1000) < KEPT_BYTES:
            self.known[domain, count] = transform
        return transform

    @staticmethod
    def _step(last: Transform | None, Y: np.ndarray, d: np.ndarray) -> Transform:
        """From the run of the members x + X (w + T) that the last step gave.

        If H(x) were as linear as it is about them, the background's members would have the
        anomalies Y T⁻¹, and the innovations d + Y T⁻¹ w.
        """
        if last is not None:
            along, growth = Y @ last.directions.T, np.sqrt(1 + last.singular**2)
            Y = Y + (along * (growth - 1)) @ last.directions
            d = d + (along * growth) @ last.mean_weights
        return Transform(Y, d)

    def __reduce__(self) -> tuple[Any, ...]:
        return _GaussNewton, (self.members, {})


class _Run(NamedTuple):
    states: list[list[Array]]  # at the window's start, and at the end of each step
    noises: Noises
    Hx: np.ndarray
    network: Network


@dataclass(frozen=True, eq=False, kw_only=True)
class _Iterated(Ensemble):
    iterations: int
    start: list[Array]  # the members at the start of the next window
    noises: Noises = field(default_factory=dict)
    unconverged: int = 0
    has_stopped: bool = False  # whether the model has been seen to stop within a step

    def forecast(self, forecast: Forecast, key: Key) -> Self:
        members = forecast(self.layout, self.members)
        noise = forecast.noise(self.vectors, partial(self.vectors.valid, members), self.noise)
        noises = {age + 1: drawn for age, drawn in self.noises.items()}
        if noise is not None:
            noises[0] = self._drawn(noise, key)
        return replace(self, members=members, noise=noise, noises=noises, time=forecast.end)

    def analyse(self, H: ObservationOperator, screening: Screening, key: Key) -> base.Posterior:
        steps = self.steps or (Step.at_once(H),)
        computed(self._check(H.network, screening))
        if (has_stops := len(steps[-1].legs) > 1) and not self.has_stopped:
            steps[-1].check_legs(self.layout, self.start)
        noises = self.noises
        if has_stops and self.noise is not None:
            noises = noises | {_BRIDGE: self._drawn(self.noise, (*key, 7))}
        at_start = replace(self, members=self.start, steps=steps, noises=noises)
        prior, Hx, network = at_start._inflated(
            H, screening, key, lambda start: self._run(steps, start, noises)[2:]
        )
        prior = replace(prior, chosen=computed(prior.chosen), adapted=computed(prior.adapted))
        layers, network = self._with_true_levels(H, network)
        taper, observed = prior.localization, network.without_weights()
        feedback = screened(screening, taper, observed, Hx, None)
        run, costs = prior._minimised(feedback.used(observed, Hx).for_taper(taper), layers, key)

        unconverged = self.unconverged
        if costs:
            cure = "Allow more iterations, shorten the window, or add members."
            unconverged = count_unconverged("IEnKS", self.time, costs, unconverged, cure)
        after = replace(
            prior,
            members=run.states[-1],
            start=run.states[next_start(steps, self.window)],
            noises={age: one for age, one in run.noises.items() if 0 <= age < self.window - 1},
            steps=(),
            unconverged=unconverged,
            is_checked=True,
            has_stopped=self.has_stopped or has_stops,
        )
        summaries = [
            np.concatenate([own, own[:, :1] - old.mean(axis=1, keepdims=True)], axis=1)
            for own, old in zip(base.moments(after.members), self.members, strict=True)
        ]
        return base.Posterior(
            after,
            summaries,
            completed(feedback, taper, observed, Hx, run.Hx, key[1:], None),
            network,
            after._of_members_at,
            earlier=lambda: list(map(base.moments, run.states[:-1])),
        )

    def _minimised(self, used: Innovations, layers: Layers, key: Key) -> tuple[_Run, list[float]]:
        """The last run, and the history of the cost if it has not converged."""
        if not len(used.rows):
            return self._run(self.steps, self.members, self.noises), []
        runs, steps, scale = [used.Hx], _GaussNewton(self.layout.members, {}), 1.0
        solved = self.solve(used, self.localization, layers, key)
        while True:
            run = self._corrected(solved, solved, scale)
            if not np.isfinite(Hx := _scaled(run.Hx[used.rows], 1 / scale)).all():
                raise InputError(
                    "An operator returned NaN or infinity for members that IEnKS had corrected. "
                    "Give it bounds within which the operator is defined."
                )
            spread, is_last = row_variance(Hx) / used.error**2, len(runs) == self.iterations
            if spread.max() > _WIDEST**2 and scale > _CLOSEST and not is_last:
                scale = max(scale / (2 * spread.max() ** 0.5), _CLOSEST)
                continue
            moved = np.sum(((Hx - runs[-1]).mean(axis=1) / used.error) ** 2)
            size = np.sqrt(moved / max(np.minimum(spread, 1).sum(), 1e-12))
            runs.append(Hx)
            if size <= _CONVERGED or is_last:
                break
            history = _History.along(used, runs)
            solved = LocalDomains(history, self.localization, layers, None, steps)
        if isinstance(self.inflation, Relaxation):
            run = self._corrected(base.wrapped(relaxed, solved, self.inflation, 1.0), solved, 1)
        elif scale < 1:
            run = self._corrected(solved, solved, 1)
        if self.iterations == 1 or size <= _UNCONVERGED:
            return run, []
        return run, [np.sum(((used.value - Hx.mean(axis=1)) / used.error) ** 2) / 2 for Hx in runs]

    def _corrected(self, of_start: Update, of_noises: Update, scale: float) -> _Run:
        """The run of the updated members, with their anomalies times `scale`."""

        def members(analysed: list[Array]) -> list[Array]:
            return [_scaled(one[:, SUMMARIES:], scale) for one in analysed]

        outputs = SUMMARIES + self.layout.members
        noises = {
            age: members(base.updated(self.layout, own, outputs, of_noises))
            for age, own in self.noises.items()
        }
        return self._run(self.steps, members(self._updated(self.members, of_start)), noises)

    def _run(self, steps: tuple[Step, ...], start: list[Array], noises: Noises) -> _Run:
        states = [start]
        for age, step in zip(reversed(range(len(steps))), steps, strict=True):
            stops = self._stops(
                step, states[-1], noises.get(age), None if age else noises.get(_BRIDGE)
            )
            if age:
                end = deque(stops, maxlen=1)[0]
            else:
                Hx, network, end = step.equivalents(stops)
            states += [end] * bool(step.legs)
        if is_lazy(Hx) and len(states) > 1:
            # In one pass, so that the model runs once.
            shape = len(network.table), self.layout.members
            held = base.of_times("state", dict(enumerate(states)))
            arrays = settled(held | {"Hx": as_array(Hx, shape, float)})
            Hx, states = arrays["Hx"], list(base.times_in(arrays, "state", start).values())
        return _Run(states, noises, computed(Hx), network)

    def _stops(
        self, step: Step, start: list[Array], noise: list[Array] | None, bridge: list[Array] | None
    ) -> Iterator[list[Array]]:
        """The noise grows as a random walk does, to what a filter adds at the step's end."""
        for number, columns in enumerate(step.stops(self.layout, start)):
            share = float(step.elapsed[number])
            for drawn, factor in (noise, share), (bridge, (share * (1 - share)) ** 0.5):
                if number and factor and drawn is not None:
                    columns = [a + factor * b for a, b in zip(columns, drawn, strict=True)]
            if number and self.limits is not None:
                columns = within_bounds(self.limits, self.layout, columns)
            yield columns

    def _drawn(self, noise: Noise, key: Key) -> list[Array]:
        pairs = zip(noise.drawn(self.members, self.layout.members, key), self.start, strict=True)
        return [chunked_like(new.astype(old.dtype), old) for new, old in pairs]

    def for_smoother(self, smooth: bool | int) -> Self:
        check_smoother("IEnKS", smooth, self.window)
        return self

    def saved(self) -> Arrays:
        start = {} if self.window == 1 else base.numbered("start", self.start)
        count = {"unconverged": np.array([float(self.unconverged)])}
        return super().saved() | start | base.of_times("noise", self.noises) | count

    def restored(self, arrays: Arrays) -> Self:
        plain = super().restored(arrays)
        return replace(
            plain,
            start=base.stacks_in(arrays, "start" if self.window > 1 else "members", self.members),
            noises=base.times_in(arrays, "noise", self.members),
            unconverged=int(arrays["unconverged"][0]),
        )

    def extras(self) -> tuple[dict[str, Any], dict[str, Any]]:
        attrs, extras = super().extras()
        return attrs | {"unconverged": self.unconverged}, extras


def _scaled(members: Array, scale: float) -> Array:
    if scale == 1:
        return members
    mean = members.mean(axis=1, keepdims=True)
    return (mean + scale * (members - mean)).astype(members.dtype)
