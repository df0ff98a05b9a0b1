"""Estimate a covariance and the observation error from the observations, by likelihood."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from geoassim.covariance.covariates import Fields, check_covariates, refuse_useless
from geoassim.covariance.fitting.departures import BACKGROUND, Departures
from geoassim.covariance.fitting.left_out import LeftOut, Slope
from geoassim.covariance.fitting.likelihood import Hyperparameters, Likelihood
from geoassim.covariance.fitting.regression import Replicate
from geoassim.covariance.fitting.replicates import (
    at_all_scales,
    informative,
    merged,
    replicates_to_fit,
    tamed_values,
)
from geoassim.covariance.fitting.search import Family, Search, families_of
from geoassim.covariance.fitting.variogram import variogram
from geoassim.covariance.models import Covariance
from geoassim.covariance.trend import Trend, TrendKind, check_trend
from geoassim.errors import InputError, listing, warn
from geoassim.grids.layout import State
from geoassim.grids.sphere import unit_vectors
from geoassim.grids.times import Time, matching, show_range
from geoassim.observations.table import Table, refuse_bad_errors
from geoassim.observations.time_bins import spans_hours
from geoassim.progress import shown_as
from geoassim.settings import Settings

GivenErrors = Literal["ignore", "total", "instrument"]
_SIGNIFICANT, _MOST_FOR_A_CHECK = 0.05, 4096


@dataclass(frozen=True, eq=False)
class CovarianceFit(Settings):
    """What `fit_covariance` found, in the units of the background, or else of the observations.

    Attributes
    ----------
    covariance : Covariance
        The background error covariance B, of the family that was chosen, ready for `OI` or for
        sampling. Its `std` is a number, and its `length` is in kilometres.
    error : float
        The standard deviation of the whole observation error; the rms, if it varies.
    representativeness : float or None
        The part of it beyond the instrument's: error² = instrument² + representativeness². None
        unless the instrument's was given.
    mean : float
        The trend's value amid the stations, averaged over the replicates, or 0 without a trend.
    count : int
        How many values the hyperparameters were fitted to.
    scores : dict of str to float
        For each family tried, -2 log likelihood plus its penalty, less that of the best. A model
        goes by its class's name, followed by its place in the list if that name is taken.
    empirical : Dataset
        Along `distance` in km: the `covariance` that pairs of values show, which is the fitted
        variance less their semivariance, and the number of `pairs`. `plot.fit` draws it.
    slopes : dict of str to tuple, or None
        For each covariate, its mean slope, and the standard deviation of one time's slope about it.

    See Also
    --------
    fit_covariance : The likelihood that these maximise, and its references.

    Examples
    --------
    >>> import geoassim as ga
    >>> obs = ga.datasets.ozone("1987-06-19")
    >>> fit = ga.fit_covariance(obs, family=["exponential", "gaussian"])
    >>> fit.count, min(fit.scores, key=fit.scores.get)
    (148, 'exponential')
    >>> obs["error"][:] = fit.error
    >>> grid = ga.make_grid(lat=(36, 45), lon=(-94, -82))
    >>> ga.analyze(grid, obs, ga.OI(fit.covariance, trend="constant")).mean.shape
    (10, 13)
    """

    covariance: Covariance
    error: float
    representativeness: float | None = None
    mean: float = 0.0
    count: int = 0
    scores: dict[str, float] = field(default_factory=dict, repr=False)
    empirical: xr.Dataset = field(default_factory=xr.Dataset, repr=False)
    slopes: dict[str, tuple[float, float]] | None = None


@shown_as("Fitting")
def fit_covariance(
    obs: xr.Dataset,
    background: State | None = None,
    *,
    time: Time | None = None,
    family: Family | Sequence[Family] | None = None,
    trend: TrendKind = None,
    given_errors: GivenErrors = "ignore",
    covariates: Fields | None = None,
) -> CovarianceFit:
    """Fit the background's error covariance and the observation error to one quantity.

    The fit is by maximum likelihood. Each time and level is an independent replicate. All share the
    length scale and the nugget ratio, so a season gives a steadier fit than a day. Gross values are
    left out, with a warning.

    Parameters
    ----------
    obs : Dataset
        Observations of one quantity along `obs`, as from `read_observations`, of at least five
        stations. Those that `qc` flags are not used.
    background : DataArray or Dataset, optional
        A field on a grid, or an ensemble, whose mean is taken. The innovations y - H(x) are then
        fitted, in its units. By default the values themselves are.
    time : str or datetime or float, optional
        Scale the fit to this time's variance. A date takes its day. By default it is the average.
    family : str or type or Covariance, or a list of them, optional
        "exponential", "matern-1.5", "matern-2.5", "gaussian" or "two-scales"; by default all five.
        Or a subclass of `Covariance`, whose `std` and `length` are fitted with its own
        `correlation`. Of an instance those two are ignored, and the other settings are kept.
        Of several families the most likely is taken, after the penalty in the Notes.
    trend : {None, "constant", "linear"}, optional
        An unknown mean for each replicate, as in `OI`. Without a background the default is
        "constant".
    given_errors : {"ignore", "total", "instrument"}, default "ignore"
        What the `error` in `obs` is: something to ignore, the total error, or the instrument's
        error, to which a representativeness error is fitted.
    covariates : dict of str to DataArray or None, optional
        Further terms of each replicate's mean, as in `OI`. One that is a column needs no field.

    Returns
    -------
    CovarianceFit
        The `covariance` and the observation `error`, in the units of the background, or else of
        the observations.

    Raises
    ------
    InputError
        If the values are too few, constant or of several quantities, or a family cannot be fitted.

    Notes
    -----
    The n values d of a replicate are Gaussian, with the mean F β and the covariance::

        S = σ² (C + η I) + R

    F (n, p) is the trend's design matrix, σ the `std`, C (n, n) the correlation at the stations'
    distances, and R the diagonal of the given error variances, or 0. The nugget ratio η is the
    unknown error variance over σ², and 0 for "total" errors. The fit minimises the sum over the
    replicates of the restricted deviance (Patterson and Thompson 1971)::

        -2 ln L = ln det S + ln det(Fᵀ S⁻¹ F) + (d - F β)ᵀ S⁻¹ (d - F β)

    with β by generalised least squares. Without a trend F has no columns, and this is the plain
    likelihood of the innovations (Dee 1995). Where errors are ignored each replicate has a σ² of
    its own, and their average is returned.

    The smoother named families pay a penalty of ln Σ(n - p) for their smoothness, and "two-scales"
    pays it twice (Schwarz 1978). It grows where each time is much like the last. A class or an
    instance pays none, since it has no more fitted parameters than the exponential.

    References
    ----------
    Patterson, H. D. and R. Thompson, 1971: Recovery of inter-block information when block sizes are
    unequal. Biometrika, 58, 545-554.

    Dee, D. P., 1995: On-line estimation of error covariance parameters for atmospheric data
    assimilation. Monthly Weather Review, 123, 1128-1145.

    Schwarz, G., 1978: Estimating the dimension of a model. Annals of Statistics, 6, 461-464.

    Examples
    --------
    >>> import geoassim as ga
    >>> obs = ga.datasets.ozone("1987-06-19")
    >>> fit = ga.fit_covariance(obs, family="exponential")
    >>> round(fit.error, 1)
    6.0

    A model of your own is fitted in the same way.

    >>> class Cauchy(ga.Covariance):
    ...     def correlation(self, distance):
    ...         return 1 / (1 + (distance / self.length_km) ** 2)
    >>> model = ga.fit_covariance(obs, family=Cauchy).covariance
    >>> type(model).__name__, round(model.std), round(model.length_km, -1)
    ('Cauchy', 29, 230.0)
    """
    check_covariates(covariates, None)
    is_day = False
    if time is not None:
        if (times := Table.of(obs).time) is None or not (chosen := matching(times, time)).any():
            covered = "no time" if times is None else show_range(times)
            raise InputError(f"The observations have nothing at {time}. They cover {covered}.")
        is_day = spans_hours(times[chosen])
    departures = Departures.of(obs, background, is_day, covariates)
    if (gross := departures.gross()).any():
        values = listing((f"{value:g}" for value in np.unique(departures.table.value[gross])), 5)
        warn(
            f"The fit leaves out {gross.sum():,} of {len(gross):,} values, which are far from all "
            f"others of their time: {values}. Keep them out of an analysis with "
            "checks=[BuddyCheck()]."
        )
    departures = departures.without(gross)
    trend = trend or ("constant" if background is None or covariates else None)
    shared = SharedFit(departures, family, trend, given_errors)
    fit = shared.overall() if time is None else shared.at(departures.only(chosen))
    slopes = {n: (s.mean, float(np.hypot(s.error, s.scatter))) for n, s in shared.slopes().items()}
    return dataclasses.replace(fit, slopes=slopes or None)


class SharedFit:
    """The hyperparameters that all times share, each time with a variance of its own."""

    def __init__(
        self,
        departures: Departures,
        family: Family | Sequence[Family] | None,
        trend: TrendKind,
        given_errors: GivenErrors,
        stretch: np.ndarray | None = None,
        near: "SharedFit | None" = None,
    ) -> None:
        """With a `stretch`, the covariance is that of the places after it.

        The search starts from the fit that is `near`, where that saves a large network time.
        """
        self.stretch, self.covariates = stretch, list(departures.covariates)
        own = [name for name in self.covariates if name != BACKGROUND]
        refuse_useless(
            own, departures.covariates_of(np.flatnonzero(departures.usable))[:, : len(own)]
        )
        check_trend(trend)
        families = families_of(family)
        if given_errors not in ("ignore", "total", "instrument"):
            raise InputError('given_errors must be "ignore", "total" or "instrument".')
        self.given_errors, self.trend, self.units = given_errors, trend, departures.units
        self.name = "".join(departures.table.quantity[:1])
        self.replicates = informative(self._replicates(departures))
        self.untamed = self.likelihood = self._likelihood(self.replicates)
        # One wild value must not set the hyperparameters for all the other times.
        tamed = [dataclasses.replace(r, value=tamed_values(r.value)) for r in self.replicates]
        if len(tamed) > 1:
            self.likelihood = self.untamed.with_values(tamed)
        starts = None if near is None or self.likelihood.plan.is_exact else near.search.found
        self.search: Search = Search(self.likelihood, families, starts)
        self.theta, self.is_bound = self.search.best()
        self.variability = self.likelihood.variability(self.theta) if len(tamed) > 1 else (0.0, 1.0)

    def overall(self, warn_of_bound: bool = True) -> CovarianceFit:
        return self._scaled(self.untamed, self.untamed.factor(self.theta), warn_of_bound)

    @cached_property
    def left_out(self) -> LeftOut:
        return LeftOut(self.untamed, self.theta)

    def like(self, departures: Departures) -> list[Replicate]:
        """Its replicates, with other values and covariates in the same rows."""
        return [self._replicate(departures, departures.value, r.rows) for r in self.replicates]

    def slopes(self) -> dict[str, Slope]:
        if not self.covariates:
            return {}
        found = self.left_out.slopes(self.replicates, len(self.covariates))
        return dict(zip(self.covariates, found, strict=True))

    def signal_share(self) -> float:
        """How much of the values' variance about their trend is not observation error."""
        theta = self.theta._replace(
            variance=self.theta.variance * self.likelihood.factor(self.theta)
        )
        total = np.mean(np.concatenate([r.residuals for r in self.likelihood.replicates]) ** 2)
        return float(max(1 - _fit_of(self.likelihood, theta).error ** 2 / total, 0.1))

    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Each replicate's mean, and the variance of its error."""
        mean, variance = self.untamed.means(self.theta)
        return mean, variance * self.untamed.factor(self.theta)

    def has_bias(self) -> bool:
        """Whether the means are farther from zero than the covariance explains."""
        mean, variance = self.means()
        # The second test finds a small bias that all replicates share.
        squares, shared = mean**2 / variance, (mean / variance).sum() ** 2 / (1 / variance).sum()
        return bool(min(chdtrc(len(mean), squares.sum()), chdtrc(1, shared)) < _SIGNIFICANT)

    def at(
        self, departures: Departures, warn_of_bound: bool = True, trusts_constant: bool = False
    ) -> CovarianceFit:
        """With the variance of some observations, drawn towards the others' if they are few.

        Values that are all equal get the others' variance, unless it `trusts_constant`.
        """
        replicates = self._replicates(departures)
        try:
            informative(replicates)
        except InputError:
            if trusts_constant and sum(r.degrees_of_freedom for r in replicates) > 4:
                own = self._likelihood(replicates)
                factor = own.factor(self.theta, 1, self.variability[1])
                return self._scaled(own, factor, warn_of_bound)
            warn(
                "At some time the values are constant, or of under five stations. The variance "
                "there is taken from the other times."
            )
            fit, values = self.overall(warn_of_bound), [v for r in replicates for v in r.value]
            return (
                dataclasses.replace(fit, mean=float(np.mean(values)))
                if self.trend and values
                else fit
            )
        own = self._likelihood(replicates)
        return self._scaled(own, own.factor(self.theta, *self.variability), warn_of_bound)

    def _likelihood(self, replicates: list[Replicate]) -> Likelihood:
        return Likelihood(replicates, fits_error=self.given_errors != "total")

    def _scaled(self, likelihood: Likelihood, factor: float, warn_of_bound: bool) -> CovarianceFit:
        if self.is_bound and warn_of_bound:
            warn(
                "The observations cannot tell their error from zero, so the fit takes the largest "
                "that they allow. Give the error if you know it."
            )
        theta = self.theta._replace(variance=self.theta.variance * factor)
        fit = _fit_of(likelihood, theta)
        least = min(self.search.scores.values())
        unknown = np.sqrt(theta.variance * theta.nugget_ratio)
        return dataclasses.replace(
            fit,
            representativeness=float(unknown) if self.given_errors == "instrument" else None,
            count=sum(len(r.value) for r in self.replicates),
            scores={name: score - least for name, score in self.search.scores.items()},
            empirical=self._empirical(fit, factor),
        )

    @cached_property
    def _variogram(self) -> xr.Dataset:
        own = self.likelihood.squares(self.theta) / self.likelihood.degrees_of_freedom
        return variogram(
            self.likelihood.replicates,
            np.ones(len(own)) if self.likelihood.has_known_errors else own,
        )

    def _empirical(self, fit: CovarianceFit, factor: float) -> xr.Dataset:
        """The covariance that all times show, brought to the fit's variance."""
        variance, nugget_ratio = factor * self.theta.variance, self.theta.nugget_ratio
        known = fit.error**2 - variance * nugget_ratio
        total, shown = variance * (1 + nugget_ratio), self._variogram
        covariance = total - factor * (shown["semivariance"] - known)
        return (
            shown[["pairs"]]
            .assign(covariance=covariance)
            .assign_attrs(name=self.name, units=self.units)
        )

    def _replicates(self, departures: Departures) -> list[Replicate]:
        table, error = departures.table, departures.error
        if self.given_errors != "ignore":
            refuse_bad_errors(table, error, departures.usable)
        value = merged(table, departures.value)
        parts = replicates_to_fit(table, departures.replicates, np.isfinite(value))
        return [self._replicate(departures, value, at) for at in parts]

    def _replicate(self, departures: Departures, value: np.ndarray, at: np.ndarray) -> Replicate:
        position = unit_vectors(departures.table.lat[at], departures.table.lon[at])
        design_matrix, has_covariates = np.zeros((len(at), 0)), False
        if trend := self.trend or ("constant" if departures.covariates else None):
            kind = trend if len(at) > 3 else "constant"
            design_matrix = Trend.through(position, kind)(position)
        if departures.covariates and len(at):
            apart = (values := departures.covariates_of(at)) - values.mean(axis=0)
            wider = np.hstack([design_matrix, apart])
            # A time with few stations cannot tell the slopes.
            if len(at) > wider.shape[1] + 1 and (apart.std(0) > 1e-7 * abs(values).max(0)).all():
                has_covariates = np.linalg.cond(wider / np.linalg.norm(wider, axis=0)) < 1e6
            design_matrix = wider if has_covariates else design_matrix
        known = None if self.given_errors == "ignore" else departures.error[at] ** 2
        position = position if self.stretch is None else position @ self.stretch
        return Replicate(position, value[at], known, design_matrix, at, bool(has_covariates))


def fit_values(position: np.ndarray, value: np.ndarray) -> CovarianceFit:
    """An exponential fit to one replicate about an unknown constant, which is not returned."""
    at = at_all_scales(position, value, _MOST_FOR_A_CHECK)
    informative([Replicate(position[at], value[at], None, np.ones((len(at), 1)))])
    # Rounded about their middle, values are known again when they come less a constant.
    apart = value[at] - np.median(value[at])
    size = 2.0 ** np.ceil(np.log2(np.abs(apart).max()))
    fit = _remembered_fit(position[at].tobytes(), (np.rint(apart / size * 2**30) + 0.0).tobytes())
    std, error = (float(one * size / 2**30) for one in (fit.covariance.std, fit.error))
    return CovarianceFit(dataclasses.replace(fit.covariance, std=std), error)


@lru_cache(maxsize=8)
def _remembered_fit(positions: bytes, values: bytes) -> CovarianceFit:
    """The buddy check screens the same values for a fit, and then for the analysis."""
    position, value = np.frombuffer(positions).reshape(-1, 3), np.frombuffer(values)
    likelihood = Likelihood([Replicate(position, value, None, np.ones((len(value), 1)))], True)
    theta, _ = Search(likelihood, families_of("exponential")).best()
    return _fit_of(likelihood, theta._replace(variance=likelihood.factor(theta)))


def _fit_of(likelihood: Likelihood, theta: Hyperparameters) -> CovarianceFit:
    known = [r.error_variance for r in likelihood.replicates if r.error_variance is not None]
    noise = theta.variance * theta.nugget_ratio + (np.concatenate(known).mean() if known else 0)
    return CovarianceFit(
        dataclasses.replace(theta.correlation, std=float(np.sqrt(theta.variance))),
        float(np.sqrt(noise)),
        mean=float(likelihood.means(theta)[0].mean()),
    )
