"""An estimate that is a mean and a whole root of its covariance."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geoassim.covariance.dense import MOST_VALUES, by_field, dense_root, is_whole
from geoassim.covariance.noise import Noise
from geoassim.errors import InputError, listing
from geoassim.estimates.base import Analysed, Arrays, Stepper
from geoassim.estimates.feedback import row_results
from geoassim.estimates.forecast import Forecast
from geoassim.estimates.screening import Screening, SeenCovariance
from geoassim.grids.axes import find_time
from geoassim.grids.layout import Layout
from geoassim.grids.times import matching, show_time
from geoassim.grids.vectors import Vectors
from geoassim.methods.base import ExactMethod
from geoassim.methods.bounds import limits_of
from geoassim.methods.kf import EKF
from geoassim.operators.jacobian import on_vectors
from geoassim.operators.observation_operator import ObservationOperator
from geoassim.squareroot import Link, Transform, compact

Carried = tuple[np.ndarray, np.ndarray]  # a mean and a root


class ExactStepper(Stepper):
    def __init__(self, layout: Layout, method: ExactMethod) -> None:
        self.layout, self.method, self.vectors = layout, method, Vectors(layout)
        name = type(method).__name__
        modes = getattr(method.covariance, "perturbations", None)
        if (
            self.vectors.size * (self.vectors.size if modes is None else Layout(modes).members)
            > MOST_VALUES**2
        ):
            raise InputError(
                f"{name} holds the whole covariance, which for {self.vectors.size:,} values takes "
                f"{8e-9 * self.vectors.size**2:,.1f} GB; its limit is {MOST_VALUES:,} values. Use "
                "LETKF, EnSRF or EnKF, or OI or Var3D with a fixed covariance."
            )
        named = (
            layout.fields if is_whole(method.covariance) else by_field(method.covariance, layout)
        )
        if absent := [field for field in layout.fields if field not in named]:
            raise InputError(
                f"{name} has no covariance for {listing(absent)}. Give 0 if it is exact."
            )
        self.mean = self.vectors.joined(layout.columns(layout.template))[:, 0]
        self.valid = np.isfinite(self.mean)
        self.limits = limits_of(method.bounds, layout.layers)
        self.root = dense_root(method.covariance, self.vectors, self.valid)
        self.noise: Noise | None = None
        # The last analysis and its forecast, until the next analysis knows the inflation.
        self.pending: tuple[np.ndarray, ...] | None = None
        self.is_smoothing = False
        self.link: Link | None = None
        self.gain: Callable[[], np.ndarray] | None = None

    def analyse(self, H: ObservationOperator, screening: Screening, key: Sequence[int]) -> Analysed:
        network, inflation = H.network, self.method.inflation or 1.0
        factor = 1.0 if network.qc.all() else inflation
        if self.pending is not None:
            *analysis, ahead = self.pending
            extra = [np.sqrt(factor - 1) * ahead] if factor > 1 else []
            self.link, self.pending = Link.of(*analysis, np.hstack([ahead, *extra])), None  # type: ignore[call-arg]
        root = np.sqrt(factor) * self.root
        self.gain = None
        before, seen = self.observed(H, root)
        prior = SeenCovariance(
            lambda rows: np.einsum("rc,rc->r", seen, seen)[rows],
            lambda rows: seen[rows] @ seen[rows].T,
        )
        screened = screening(network, before[:, None], prior)
        used = screened.used(network, before[:, None])
        white = used.whiten(seen if len(used.rows) == len(seen) else seen[used.rows])
        root = np.pad(root, ((0, 0), (0, white.shape[1] - root.shape[1])))
        transform = Transform(white, used.whiten(used.departure))
        increment, analysed = transform(root)
        self.gain = partial(
            _gain, partial(transform.gain, root, white, used.whiten), used.rows, len(before)
        )
        if self.limits is not None:
            inside = (self.mean + increment).clip(*self.limits[:, self.vectors.layer])
            self.mean, increment = inside, inside - self.mean
        else:
            self.mean = self.mean + increment
        self.root = compact(analysed)
        columns = self.vectors.split(self.mean[:, None])
        after = H.see(columns, lambda: self.vectors.layout_of(None).ensemble(columns))
        summaries = self.summaries(self.mean, self.root, increment)
        return Analysed(summaries, row_results(before[:, None], screened, after))

    def seen_by(self, H: ObservationOperator) -> tuple[np.ndarray, np.ndarray]:
        mean, root = self.observed(H, self.root)
        return mean, (root**2).sum(axis=1)

    def summaries(self, mean: np.ndarray, root: np.ndarray, *more: np.ndarray) -> list[np.ndarray]:
        slots = np.column_stack([mean, np.einsum("vc,vc->v", root, root), *more])
        return self.vectors.split(np.where(self.valid[:, None], slots, np.nan))

    def observed(self, H: ObservationOperator, root: np.ndarray) -> Carried:
        """What the rows see of the mean and of the root."""
        masked = np.where(self.valid[:, None], np.column_stack([self.mean, root]), np.nan)
        both = H.see(self.vectors.split(masked), None)
        both[:, 1:] -= H.network.constant[:, None]
        operators = H.operators
        for name in [
            name for name, (one, _) in operators.items() if getattr(one, "is_linear", False)
        ]:
            both[operators.pop(name)[1]] = H.call(name, self.vectors.labelled(masked))
        mean, seen = both[:, 0].copy(), both[:, 1:]
        if not operators:
            return mean, seen
        probes = np.column_stack([self.mean, self.mean + root.sum(axis=1) / 1e3])
        functions = [on_vectors(H, self.vectors, name, probes) for name in operators]
        rows = np.concatenate([rows for _, rows in operators.values()])
        mean[rows], own = self._through(
            lambda x: np.vstack([f(x) for f in functions]), root, "operator"
        )
        seen = np.pad(seen, ((0, 0), (0, own.shape[1] - seen.shape[1])))
        seen[rows] = own
        return np.where(np.isfinite(seen).all(axis=1), mean, np.nan), seen

    def _through(
        self, function: Callable[[np.ndarray], np.ndarray], root: np.ndarray, name: str
    ) -> Carried:
        def carry(about: np.ndarray, columns: np.ndarray) -> Carried:
            return self.method._through(function, about, columns, self._scale(), name)

        return self._about_reference(carry, root)

    def _about_reference(
        self, carry: Callable[[np.ndarray, np.ndarray], Carried], root: np.ndarray
    ) -> Carried:
        """Carry the estimate, or else its departure from the method's trajectory."""
        if (reference := self._reference()) is None:
            return carry(self.mean, root)
        mean, columns = carry(
            reference, np.column_stack([root, np.nan_to_num(self.mean - reference)])
        )
        return mean + columns[:, -1], columns[:, :-1]

    def _reference(self) -> np.ndarray | None:
        state = getattr(self.method, "trajectory", None)
        if state is None:
            return None
        if (name := find_time(state)) is not None and state[name].dims:
            at = (
                [0]
                if self.time is None
                else np.flatnonzero(matching(state[name].values, self.time))
            )
            if not len(at):
                raise InputError(f"The trajectory has nothing at {show_time(self.time)}.")
            state = state.isel({state[name].dims[0]: at[0]})
        try:
            if isinstance(state, xr.DataArray | xr.Dataset):
                xr.align(state, self.layout.template, join="exact", copy=False)
            return self.vectors.joined(self.layout.columns(state))[:, 0]
        except (ValueError, KeyError) as error:
            raise InputError(f"The trajectory is not like the background: {error}") from error

    def _scale(self) -> np.ndarray:
        """Each value's usual size: the rms over its layer of the mean and the error."""
        squares = np.nan_to_num(self.mean) ** 2 + np.einsum("vc,vc->v", self.root, self.root)
        layer = self.vectors.layer
        scale = np.sqrt(np.bincount(layer, squares) / np.bincount(layer))
        return np.where(scale > 0, scale, 1.0)[layer]

    def carried(self, forecast: Forecast) -> Carried:
        """The forecast without noise. The root's first columns answer to the present ones."""
        vectors = self.vectors

        def model(matrix: np.ndarray) -> np.ndarray:
            return vectors.joined(
                forecast(vectors.layout_of(matrix.shape[1]), vectors.split(matrix))
            )

        def by_tangent(about: np.ndarray, root: np.ndarray) -> Carried:
            state = vectors.layout_of(None).ensemble(vectors.split(about[:, None].copy()))
            masked = vectors.split(np.where(self.valid[:, None], root, np.nan))
            carried = forecast.tangent(state, vectors.layout_of(root.shape[1]), masked)
            return model(about[:, None])[:, 0], vectors.joined(carried)

        self.time = forecast.start
        if (
            isinstance(self.method, EKF)
            and getattr(forecast.model, "tangent", None)
            and self.root.size
        ):
            mean, root = self._about_reference(by_tangent, self.root)
        else:
            mean, root = self._through(model, self.root, "model")
        return mean, np.where(self.valid[:, None], root, 0)

    def forecast(self, forecast: Forecast, key: Sequence[int]) -> None:
        mean, root = self.carried(forecast)
        self.noise = forecast.noise(self.vectors, lambda: self.valid, self.noise)
        root = root if self.noise is None else np.hstack([root, self.noise.root])
        if self.is_smoothing:
            self.pending = self.mean, self.root, mean, root
        self.mean, self.root = np.where(self.valid, mean, np.nan), compact(root)
        self.gain = None

    def saved(self) -> Arrays:
        return {"mean": self.mean, "root": self.root}

    def restore(self, arrays: Arrays) -> None:
        self.mean = np.asarray(arrays["mean"])
        self.root = np.asarray(arrays["root"])

    def extras(self) -> dict[str, Any]:
        order, gain = self.vectors.users_order, self.gain
        return {"_root": self.root[order], "_gain": gain and partial(_in_order, gain, order)}


def _gain(of_used: Callable[[], np.ndarray], rows: np.ndarray, count: int) -> np.ndarray:
    used = of_used()
    gain = np.zeros((len(used), count))
    gain[:, rows] = used
    return gain


def _in_order(gain: Callable[[], np.ndarray], order: np.ndarray) -> np.ndarray:
    return gain()[order]
