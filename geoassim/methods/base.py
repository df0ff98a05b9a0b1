"""What every method provides: its settings, its traits, and the estimate that it starts from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from geoassim.covariance.covariates import Covariates
from geoassim.covariance.cutoff import CutoffChooser
from geoassim.covariance.dense import (
    MatrixCovariance,
    Uncertainty,
    by_field,
    check_uncertainty,
    is_whole,
)
from geoassim.covariance.inflation import Inflation, Relaxation, check_inflation
from geoassim.covariance.localization import Taper, check_taper
from geoassim.covariance.models import Covariance
from geoassim.covariance.static import StaticCovariance, layers_under, std_columns
from geoassim.errors import InputError, either, listing, warn, whole_number
from geoassim.estimates.base import SUMMARIES, Estimate, Key, Pair, Solution, Update
from geoassim.estimates.bounds import Bounds, check_bounds, limits_of
from geoassim.estimates.ensemble import Ensemble
from geoassim.estimates.static import Linearisation, Static
from geoassim.grids.axes import find_member
from geoassim.grids.blocks import defer, is_lazy, whole_columns, worker_bytes
from geoassim.grids.grid import POSITION_BYTES
from geoassim.grids.layout import Layers, Layout, State
from geoassim.grids.levels import measure_of
from geoassim.grids.vectors import Vectors
from geoassim.limits import require
from geoassim.methods.solvers.local import Analyse, LocalDomains
from geoassim.operators.innovations import Innovations
from geoassim.operators.interpolation import Sites
from geoassim.operators.locating import Network
from geoassim.settings import Settings
from geoassim.transforms import IDENTITY, Transform


class Method(Settings, ABC):
    """A frozen dataclass of settings. Other code asks for its traits, and never for its type."""

    bounds: Bounds

    _has_members: ClassVar[bool] = False
    _is_dense: ClassVar[bool] = False  # it carries the whole covariance, in memory
    _is_linear: ClassVar[bool] = True  # its increment is a gain times the innovations
    _leaves_one_out: ClassVar[bool] = False  # in closed form

    @classmethod
    def _takes(cls: Any, setting: str) -> bool:
        return any(field.name == setting for field in fields(cls))

    @property
    def _scale(self) -> Transform:
        """That on which its errors are Gaussian."""
        return IDENTITY

    def _with(self: Any, **settings: Any) -> Any:
        return replace(self, **settings)

    @abstractmethod
    def _start(self, vectors: Vectors, limits: np.ndarray | None) -> Estimate:
        """The estimate of the background, which is the template of `vectors.layout`."""

    def _parameters(self, state: xr.Dataset) -> list[str]:
        """The global scalars to estimate."""
        return []

    def _check_against(self, network: Network) -> None:
        """Warn of settings that may not mean for these observations what the user thinks."""
        given = getattr(self, "covariance", None)
        for model in given.values() if isinstance(given, Mapping) else [given]:
            scale = getattr(model, "vertical", None)
            if scale and not measure_of(scale)[0] and network.is_placed_by_column:
                warn(
                    f"vertical={scale} counts in the labels of the model's levels. For a distance "
                    f'in ln(pressure), write "{scale} scale heights".'
                )

    def _with_exact_gain(self) -> Self:
        """The method with the same mean, whose analysis covariance is the one behind its gain."""
        return self


@dataclass(frozen=True)
class FieldMethod(Method):
    """A method for one field, whose errors a covariance describes."""

    covariance: Uncertainty
    _: KW_ONLY
    bounds: Bounds = None

    def __post_init__(self) -> None:
        check_uncertainty(self.covariance, type(self).__name__)
        check_bounds(self.bounds)


@dataclass(frozen=True)
class StaticMethod(FieldMethod):
    """The covariance B is the same at every time."""

    @abstractmethod
    def _update(
        self, used: Innovations, B: StaticCovariance, H: Sites, functions: Linearisation | None
    ) -> Solution:
        """Solve for whatever all blocks share. H is linearised about the background."""

    def _covariates(self, layout: Layout) -> Covariates | None:
        return None

    def _start(self, vectors: Vectors, limits: np.ndarray | None) -> Static:
        layout = vectors.layout
        covariates = self._covariates(layout)
        if is_whole(self.covariance):
            B: StaticCovariance = MatrixCovariance(self.covariance, vectors)
        else:
            models = by_field(self.covariance, layout)
            if lacking := [n for n in layout.fields if not isinstance(models.get(n), Covariance)]:
                raise InputError(
                    f'{type(self).__name__} needs a covariance such as Exponential(20, "500 km") '
                    f"for {listing(lacking)}. Give one, or leave that out of the background."
                )
            layers = layers_under(models, layout)
            B = defer(StaticCovariance, models, layers, std_columns(models, layout), covariates)
        columns = list(map(whole_columns, layout.columns(layout.template)))
        return Static(
            vectors=vectors,
            limits=limits,
            columns=columns,
            B=B,
            solve=self._update,
            covariates=covariates,
        )


@dataclass(frozen=True)
class EnsembleMethod(Method):
    """A method for an ensemble, whose spread describes its errors."""

    taper: Taper = None
    inflation: Inflation = None
    _: KW_ONLY
    bounds: Bounds = None

    _has_members = True
    _localizes_errors: ClassVar[bool] = False  # its weights multiply 1 / error², and not the gain

    def __post_init__(self) -> None:
        check_taper(self.taper)
        check_inflation(self.inflation)
        check_bounds(self.bounds)

    @abstractmethod
    def _update(self, used: Innovations, taper: Taper, layers: Layers, key: Key) -> Update:
        """Solve for whatever all blocks share. `taper` is the method's, with "auto" resolved."""

    def _start(self, vectors: Vectors, limits: np.ndarray | None) -> Ensemble:
        EnsembleMethod.__post_init__(self)  # which a subclass's own may have left out
        layout, is_auto = vectors.layout, self.taper == "auto"
        members = list(map(whole_columns, layout.columns(layout.template)))
        return Ensemble(
            vectors=vectors,
            limits=limits,
            members=members,
            reports=("rank", "cutoff") if is_auto else ("rank",),
            name=type(self).__name__,
            solve=self._update,
            taper=self.taper,
            inflation=self.inflation,
            chooser=CutoffChooser(layout, self._localizes_errors) if is_auto else None,
            worker_bytes=worker_bytes() if is_lazy(members) else None,
        )

    def _parameters(self, state: xr.Dataset) -> list[str]:
        dims, variables = (find_member(state),), state.data_vars.items()
        return [str(name) for name, v in variables if v.dims == dims and v.dtype.kind == "f"]

    def _with_exact_gain(self) -> Self:
        return replace(self, inflation=None) if isinstance(self.inflation, Relaxation) else self


@dataclass(frozen=True)
class LocalMethod(EnsembleMethod):
    """The base of an ensemble filter of your own, which analyses each local domain apart.

    A subclass writes `update`. It then works in `analyze`, `cycle` and `cross_validate`, with
    localization, inflation, bounds, checks and dask. A local domain is one grid column, or one
    level of it if the localization is vertical too. For further settings, decorate the subclass
    with `@dataclass(frozen=True)` and give it fields with defaults.

    Parameters
    ----------
    taper : GaspariCohn, dict, "auto" or None
        The localization, as in `LETKF`. With none, the whole state is one domain.
    inflation : float, RTPS, RTPP, AdaptiveInflation or None
        A number is a factor on the background's covariance.
    bounds : tuple, dict or None
        (lower, upper) in the state's units, or a dict of those by field. No member passes them.
    max_observations : int, optional
        A domain uses only so many, those with the largest localization weights, and any that tie.

    Examples
    --------
    The deterministic EnKF of Sakov and Oke (2008) gives the anomalies half of the gain:

    >>> import numpy as np
    >>> import geoassim as ga
    >>> class DEnKF(ga.LocalMethod):
    ...     def update(self, X, Y, d):
    ...         K = X @ np.linalg.solve(np.eye(X.shape[1]) + Y.T @ Y, Y.T)
    ...         return K @ d, X - K @ Y / 2
    >>> grid = ga.make_grid(lat=(36, 45), lon=(-94, -82))
    >>> prior = 60 + ga.Exponential(std=20, length="500 km").sample(grid, members=50, seed=0)
    >>> obs = ga.make_observations(value=70, lat=40, lon=-90, error=6)
    >>> result = ga.analyze(prior, obs, DEnKF(ga.GaspariCohn("1000 km")))
    >>> round(result.mean.sel(lat=40, lon=-90).item())
    69
    """

    _: KW_ONLY
    max_observations: int | None = None

    _localizes_errors = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_observations is not None:
            whole_number(self.max_observations, "max_observations", 1)
            if self.taper is None:
                raise InputError("max_observations chooses by the taper's weight, so give a taper.")

    @abstractmethod
    def update(self, X: np.ndarray, Y: np.ndarray, d: np.ndarray) -> Pair:
        """Analyse one local domain, which has at least one observation.

        Y and d are divided by error × √(N - 1) for N members, and multiplied by the root of the
        localization weight. So the LETKF has A = I + Yᵀ Y. Masked values are left out. A large
        domain comes in pieces, so the result for one value must not depend on the others. A
        smoother also calls this with the anomalies of earlier times as X.

        Parameters
        ----------
        X : ndarray (value, member)
            The background's anomalies, which are the members less their mean, in the state's units.
        Y : ndarray (obs, member)
            The anomalies of H(x).
        d : ndarray (obs,)
            The innovations: each observed value less the mean of H(x).

        Returns
        -------
        increment : ndarray (value,)
            The analysis's mean less the background's.
        anomalies : ndarray (value, member)
            The analysis's anomalies. If their mean is not zero, it adds to the increment.
        """

    def _update(self, used: Innovations, taper: Taper, layers: Layers, key: Key) -> Update:
        return LocalDomains(used, taper, layers, self.max_observations, self._transform)

    def _with_exact_gain(self) -> Self:
        if not self.update.__module__.startswith("geoassim."):
            raise InputError(
                "The impacts take the gain from the analysis's spread. That holds for the Kalman "
                f"update, and need not for {type(self).__name__}.update. Use LETKF for them."
            )
        return super()._with_exact_gain()

    def _transform(self, Y: np.ndarray, d: np.ndarray) -> Analyse:
        return partial(self._checked_update, Y, d)

    def _checked_update(self, Y: np.ndarray, d: np.ndarray, X: np.ndarray) -> Pair:
        if not len(d):
            return np.zeros(len(X)), X
        # Copies, since an update may well work in place.
        result, name = self.update(X.copy(), Y.copy(), d.copy()), type(self).__name__
        shapes = tuple(map(np.shape, result)) if isinstance(result, tuple | list) else None
        if shapes != (X.shape[:1], X.shape):
            raise InputError(
                f"{name}.update must return the increment {X.shape[:1]} and the anomalies "
                f"{X.shape}, not {shapes or f'a {type(result).__name__}'}."
            )
        increment, anomalies = map(np.asarray, result)
        if not all(np.isrealobj(x) and np.isfinite(x).all() for x in (increment, anomalies)):
            raise InputError(
                f"{name}.update returned values that are not real and finite, for {len(d):,} "
                "observations. Does it divide by a spread of zero, or take a root of a matrix?"
            )
        shift = anomalies.mean(axis=1)
        return increment + shift, anomalies - shift[:, None]


def start(method: Method, background: State) -> Estimate:
    """A method's first estimate, if the background suits it."""
    if not isinstance(method, Method):
        raise InputError(f"method must be such as OI(covariance) or LETKF(taper), not {method!r}.")
    parameters = method._parameters(background) if isinstance(background, xr.Dataset) else []
    layout, name = Layout(background, parameters), type(method).__name__
    _check_memory(layout)
    if method._has_members and layout.members < 2:
        has = "no member dimension" if layout.member_dim is None else "only one member"
        hint = either("Draw members with covariance.sample, or use OI.", "Use --method oi.")
        raise InputError(
            f"{name} needs an ensemble of at least 2 members, and the background has {has}. {hint}"
        )
    if not method._has_members and layout.members > 1:
        hint = either(f"LETKF, or pass background.mean({layout.member_dim!r})", "--method letkf")
        raise InputError(
            f"{name} takes one field, but the background has {layout.members} members. Use {hint}."
        )
    return method._start(Vectors(layout), limits_of(method.bounds, layout.layers))


def _check_memory(layout: Layout) -> None:
    """The background, the analysis and a copy of it must fit: whole, or else a block of columns."""
    if not is_lazy(layout.template):
        values = sum(
            f.grid.lat.size * f.time_count * f.level_count * f.dtype.itemsize
            for f in layout.fields.values()
        )
        points = sum(stack.grid.lat.size for stack in layout.stacks)
        hint = either(
            "Give the background in chunks, with open_state or .chunk(), or on a coarser grid.",
            "Take a larger --step, or a coarser --background.",
        )
        needed = values * (2 * layout.members + 2 * SUMMARIES) + points * POSITION_BYTES
        require(needed, "This analysis", hint, held=values * layout.members)
        return
    lazy: list[Any] = list(filter(is_lazy, layout.columns(layout.template)))
    sizes = [
        a.itemsize * len(a) * (a.shape[1] + SUMMARIES) * np.prod(a.chunksize[2:], dtype=float)
        for a in lazy
    ]
    hint = either(
        "Take smaller chunks along latitude and longitude (chunks=), or allow more memory.",
        "Raise --memory-limit, or take a coarser grid.",
    )
    require(3 * max(sizes, default=0), "One chunk of columns", hint, worker_bytes())
