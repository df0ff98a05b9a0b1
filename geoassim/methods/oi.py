"""Optimal interpolation."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dtrtri

from geoassim.covariance.covariates import Covariates, Fields, Regression, Slopes, check_covariates
from geoassim.covariance.dense import is_whole
from geoassim.covariance.static import Places, StaticCovariance
from geoassim.covariance.trend import Means, TrendKind, check_trend
from geoassim.errors import InputError, either, listing
from geoassim.estimates.base import Pair, Solution
from geoassim.estimates.static import Linearisation, Static
from geoassim.estimates.transformed import Transformed
from geoassim.grids.layout import Layout
from geoassim.grids.vectors import Vectors
from geoassim.methods.base import StaticMethod
from geoassim.methods.solvers.dense import solve
from geoassim.operators.innovations import Innovations
from geoassim.operators.interpolation import Sites
from geoassim.operators.locating import Network
from geoassim.squareroot import lower_root
from geoassim.transforms import IDENTITY, Transform, transform_of

_MOST_OBSERVATIONS = 20_000
# Correlations are made in pieces of about this many values, which stay in the cache.
_PIECE, _FEWEST_POINTS = 2**18, 768


@dataclass(frozen=True)
class OI(StaticMethod):
    """Optimal interpolation: the best linear estimate for a fixed covariance B.

    The analysis is x + K (y - H x), with the gain K = B Hᵀ (H B Hᵀ + R)⁻¹. Its error variance is
    the diagonal of (I - K H) B. This is simple kriging of the innovations. The covariance is
    evaluated at each observation's own position, so the grid's spacing does not blur it.

    Parameters
    ----------
    covariance : Covariance, dict, Modes or ndarray (value, value)
        B, the background's error covariance: a model, a dict with one for each field, or a matrix.
    bounds : tuple, dict or None
        (lower, upper) in the state's units, such as (0, None), or a dict of those by field.
        The mean is clipped to them.
    trend : {None, "constant", "linear"}
        Let each observed field be off by an unknown constant (ordinary kriging), or by a linear
        function of latitude and longitude (universal kriging). Its uncertainty counts in the
        variance. Each time of the background has its own; one without observations gets the
        others' average, and their scatter in its variance.
    tiles : bool, optional
        Solve by overlapping tiles, each with some 500 observations, which is nearly exact. By
        default that is done above 5,000 correlated observations.
    covariates : dict of str to DataArray, optional
        Fields in the mean, such as {"elev": terrain}, each on any grid. Beside an unknown constant,
        each gets an unknown slope (kriging with external drift), whose uncertainty counts in the
        variance. At an observation a covariate is the table's column of that name, or else its
        field interpolated. For `cross_validate` the field may be None.
    slopes : dict of str to float or tuple, optional
        What is known of a covariate's slope: a number, or a mean and a standard deviation.
    transform : {None, "sqrt", "log"}
        Analyse the square root or the logarithm of an amount; "log+0.5" is that of the amount plus
        0.5. `covariance` and `slopes` are then those of the transformed field. The observations,
        their errors and the results stay in the state's units. The mean is the amount's mean, and
        not its median.

    References
    ----------
    Lorenc (1981), A global three-dimensional multivariate statistical interpolation scheme.
    Monthly Weather Review 109, 701-721.

    Examples
    --------
    With equal errors, the analysis at the station lies halfway, and has half the variance:

    >>> import geoassim as ga
    >>> background = ga.make_grid(lat=(36, 45), lon=(-94, -82)) + 60
    >>> obs = ga.make_observations(value=70, lat=40, lon=-90, error=20)
    >>> result = ga.analyze(background, obs, ga.OI(ga.Exponential(std=20, length="500 km")))
    >>> [round(x.sel(lat=40, lon=-90).item(), 6) for x in (result.mean, result.variance)]
    [65.0, 200.0]
    """

    _: KW_ONLY
    trend: TrendKind = None
    tiles: bool | None = None
    covariates: Fields | None = None
    slopes: Slopes | None = None
    transform: str | None = None

    _leaves_one_out = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_trend(self.trend)
        check_covariates(self.covariates, self.slopes)
        transform_of(self.transform)
        if self.covariates and is_whole(self.covariance):
            raise InputError('covariates need a covariance such as Exponential(20, "500 km").')

    @property
    def _trend(self) -> TrendKind:
        return self.trend or ("constant" if self.covariates else None)

    @property
    def _scale(self) -> Transform:
        return transform_of(self.transform)

    def _check_against(self, network: Network) -> None:
        super()._check_against(network)
        for name in (name for name, field in (self.covariates or {}).items() if field is None):
            raise InputError(
                f"A map needs the covariate {name} on a grid. Give its field, as in "
                + either(f'covariates={{"{name}": field}}.', f"--covariate {name}=FILE.")
            )

    def _covariates(self, layout: Layout) -> Covariates | None:
        return Covariates(self.covariates, self.slopes or {}, layout) if self.covariates else None

    def _update(
        self, used: Innovations, B: StaticCovariance, H: Sites, functions: Linearisation | None
    ) -> Solution:
        regression = None
        if B.covariates is not None and len(used.rows):
            sites: Any = H.of_rows(used.rows)
            regression = Regression.of(B.covariates, sites.covariates, used.departure)
        equations = partial(System, B, used, self._trend, regression=regression)
        return solve(equations, used, B, H, self._trend is not None, self.tiles)

    def _start(self, vectors: Vectors, limits: np.ndarray | None) -> Static:
        plain = replace(super()._start(vectors, limits), trend=self._trend)
        return plain if self._scale is IDENTITY else Transformed.of(plain, self._scale)

    def _with_exact_gain(self) -> Self:
        if self._scale is not IDENTITY:
            raise InputError("With a transform the analysis has no gain. Leave that out for this.")
        return replace(self, tiles=False)


class System:
    """OI's equations for the `chosen` observations, with H B Hᵀ + R = L Lᵀ.

    A trend F β, with the design matrix F, is estimated by generalised least squares, from what is
    known beforehand of the slopes on covariates.
    """

    def __init__(
        self,
        B: StaticCovariance,
        used: Innovations,
        trend: TrendKind,
        H: Sites,
        chosen: np.ndarray,
        regression: Regression | None = None,
    ) -> None:
        rows = used.rows[chosen]
        self.B, self.chosen = B, chosen
        self.places, self.loadings = B.loadings(H, rows)  # H times std
        if len(rows) <= _MOST_OBSERVATIONS < len(self.places):
            raise InputError(
                f"{len(rows):,} correlated observations draw on {len(self.places):,} places and "
                f"levels, which are too many for one solve (at most {_MOST_OBSERVATIONS:,}). "
                "Average them with superobs, or use LETKF, as on members from covariance.sample."
            )
        if (size := len(rows)) > _MOST_OBSERVATIONS:
            raise InputError(
                f"{size:,} correlated observations are too many for one solve "
                f"(at most {_MOST_OBSERVATIONS:,}). Use OI with tiles, or thin them."
            )
        # With one place an observation, the loadings are a mere scaling.
        self.is_scaling = bool((np.diff(self.loadings.indptr) == 1).all())
        if self.is_scaling:
            self.places = self.places.take(self.loadings.indices)
            HBHt = B.correlation(self.places, self.places)
            HBHt *= self.loadings.data
            HBHt *= self.loadings.data[:, None]
        else:
            HBHt = self.loadings @ (self.loadings @ B.correlation(self.places, self.places)).T
        if used.correlation is not None:
            error = used.whiten.error
            HBHt += (used.correlation - np.eye(len(rows))) * np.outer(error, error)
        self.L = lower_root(HBHt, used.error[chosen] ** 2)
        self.residual = self._over_L(used.departure[chosen])  # L⁻¹ (d - H F β)
        self.means: Means | None = None
        if trend is not None:
            self._estimate_trends(H.of_rows(rows), rows, trend, regression)
        self.weights = self._over_L(self.residual, transposed=True)

    def _over_L(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        matrix = columns.reshape(len(columns), -1)
        return dtrsm(1.0, self.L, matrix, lower=True, trans_a=transposed).reshape(columns.shape)

    @cached_property
    def L_inv(self) -> np.ndarray:
        return dtrtri(self.L, lower=True)[0]

    def _estimate_trends(
        self, H: Sites, rows: np.ndarray, kind: TrendKind, regression: Regression | None
    ) -> None:
        self.means = Means(self.B.layers, H, kind, regression)
        HF = self.means.observed(H, rows)
        self.design = self._over_L(HF)
        mean, precision, vague = self.means.prior()
        information = self.design.T @ self.design + np.diag(precision)
        if vague.any() and _is_singular(information):  # as in a tile of flat land
            information += np.diag(vague)
        blind = (np.abs(HF).max(axis=0) <= 1e-6 * np.abs(H.weight).max()) & (vague == 0)
        if blind.any() or _is_singular(information):
            raise InputError(
                f"These observations cannot fix the mean of {listing(self.means.fields)}. Leave "
                "out the trend."
            )
        scale = np.outer(*[np.sqrt(information.diagonal())] * 2)
        self.beta_covariance = np.linalg.inv(information / scale) / scale
        misfit = self.residual - self.design @ mean
        self.beta = mean + self.beta_covariance @ (self.design.T @ misfit)
        self.residual -= self.design @ self.beta

    def gain(self, places: Places, std: np.ndarray) -> np.ndarray:
        """The gain K = B Hᵀ (H B Hᵀ + R)⁻¹ (place, obs), at places with the error `std`."""
        W = std * self._whitened(self.B.correlation(places, self.places))  # L⁻¹ H B
        if self.means:
            unexplained = self.means.at(places).T - self.design.T @ W
            W += self.design @ self.beta_covariance @ unexplained
        return self._over_L(W, transposed=True).T

    def at_places(self, places: Places, std: np.ndarray) -> Pair:
        """The increment K d, and the change in the variance, without forming K."""
        W = self._whitened(self.B.correlation(places, self.places))
        return self._explained(W, std, self.means and self.means.at(places))

    def at_observations(self, H: Sites, rows: np.ndarray) -> Pair:
        """The same for H(x) of other observations."""
        H = H.of_rows(rows)
        places, loadings = self.B.loadings(H, rows)
        W = self._whitened(loadings @ self.B.correlation(places, self.places))
        return self._explained(W, 1.0, self.means and self.means.observed(H, rows))

    def _explained(self, W: np.ndarray, std: Any, F: Any) -> Pair:
        increment = std * (self.residual @ W)
        change = -(std**2) * np.einsum("op,op->p", W, W)
        if self.means:
            unexplained = F.T - std * (self.design.T @ W)
            increment += F @ self.beta
            change += (unexplained * (self.beta_covariance @ unexplained)).sum(axis=0)
        return increment, change

    def _whitened(self, correlation: np.ndarray) -> np.ndarray:
        """L⁻¹ H B (obs, other) over std, from correlations (other, place) that are overwritten."""
        if self.is_scaling:
            correlation *= self.loadings.data
        HB = correlation.T if self.is_scaling else self.loadings @ correlation.T
        return dtrsm(1.0, self.L, HB, lower=True, overwrite_b=True)

    def precision(self) -> np.ndarray:
        """The matrix that turns innovations into weights: (H B Hᵀ + R)⁻¹ without a trend."""
        matrix = self.L_inv.T @ self.L_inv
        if self.means:
            design = self.L_inv.T @ self.design
            matrix -= design @ self.beta_covariance @ design.T
        return matrix

    def pieces(self, position: np.ndarray) -> Iterator[tuple[Self, np.ndarray, float]]:
        step = max(_PIECE // len(self.places), _FEWEST_POINTS)
        for start in range(0, len(position), step):
            yield self, np.arange(start, min(start + step, len(position))), 1.0


def _is_singular(information: np.ndarray) -> bool:
    scale = np.sqrt(information.diagonal())
    return not scale.all() or bool(np.linalg.cond(information / np.outer(scale, scale)) > 1e12)
