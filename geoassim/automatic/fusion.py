"""The wider fit for one quantity at stations: slopes, a transform, anisotropy, a local variance.

Each is taken only where it earns its place among the stations that are fitted.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geoassim.automatic.choices import Choices
from geoassim.covariance.anisotropy import Anisotropic
from geoassim.covariance.fitting.departures import BACKGROUND, Departures
from geoassim.covariance.fitting.direction import (
    Direction,
    centre_of,
    is_regional,
    likeliest_direction,
)
from geoassim.covariance.fitting.fit import CovarianceFit, GivenErrors, SharedFit
from geoassim.covariance.fitting.left_out import Slope
from geoassim.covariance.fitting.local_variance import LocalVariance
from geoassim.covariance.models import Exponential, TwoScales
from geoassim.covariance.trend import TrendKind
from geoassim.errors import InputError, option, warn
from geoassim.grids.sphere import kilometres, unit_vectors
from geoassim.transforms import IDENTITY, Log, SquareRoot, Transform, transform_of

# A feature must lower the left-out CRPS by this share, and by so many of its standard errors.
_GAIN, _SURE = 0.01, 1.645
_FEWEST_STATIONS, _FEWEST_FOR_SLOPE, _FEWEST_TIMES = 30, 10, 4
_SLOPE_STD = 0.5  # how far a model's slope is thought to be from 1, before the data speak
_MOST_ZEROS = 1 / 3
_UNLIKE_ONE, _PLAINLY = 3, 2  # standard errors


def shared_fit(
    departures: Departures,
    family: str | Sequence[str] | None,
    trend: TrendKind,
    given: GivenErrors,
    may_be_biased: bool,
) -> SharedFit:
    """If the background `may_be_biased`, each time gets a mean where the data show a need."""
    if trend is None and may_be_biased and 1 < len(departures.times) >= len(departures.replicates):
        # Departures that are constant at each time leave only the fit about zero.
        with suppress(InputError):
            if (fit := SharedFit(departures, family, "constant", given)).has_bias():
                return fit
    return SharedFit(departures, family, trend, given)


def adds_nothing(slope: Slope) -> bool:
    """Whether a model's slope, which is given less 1, is not plainly positive."""
    return 1 + slope.mean < max(_PLAINLY * slope.error, 0.05)


def _rounded(mean: float, std: float) -> tuple[float, float]:
    return float(f"{mean:.5g}"), float(f"{std:.3g}")


@dataclass(frozen=True, eq=False)
class Fusion:
    """`shared` is fitted to `departures`, which are transformed and may have the background."""

    shared: SharedFit
    departures: Departures
    transform: Transform = IDENTITY
    direction: Direction | None = None
    local: LocalVariance | None = None
    model_slope: Slope | None = None  # less 1, also where it is not used

    @cached_property
    def slopes(self) -> dict[str, Slope]:
        return self.shared.slopes()

    @property
    def priors(self) -> dict[str, tuple[float, float]]:
        """What each time knows of its slopes before its own stations speak."""
        if (count := len(self.departures.times)) < _FEWEST_TIMES:
            # So weak that it counts only at a time with next to no stations.
            weak = {n: (s.mean, 3 * np.hypot(s.mean, s.error)) for n, s in self.slopes.items()}
            weak = {n: _rounded(*p) for n, p in weak.items() if count > 1 and np.isfinite(p[1])}
            return weak | ({BACKGROUND: (0.0, _SLOPE_STD)} if BACKGROUND in self.slopes else {})
        priors = {}
        for name, (mean, error, scatter) in self.slopes.items():
            kept = 1 / (1 + (error / _SLOPE_STD) ** 2) if name == BACKGROUND else 1
            if np.isfinite(error):
                priors[name] = _rounded(kept * mean, np.hypot(kept**0.5 * error, scatter))
        return priors

    def seen(self, departures: Departures) -> Departures:
        """Other departures, as the fit took its own."""
        own = departures.transformed(self.transform)
        return own.with_background() if BACKGROUND in self.departures.covariates else own

    def fit(self, departures: Departures | None, spacing: float) -> CovarianceFit:
        """At one time, or else overall, for a grid whose points are some kilometres apart."""
        scales = self.shared.theta.correlation
        # The error is then summed with the finer scale, so its own size does not matter.
        is_finer = isinstance(scales, TwoScales) and kilometres(scales.local_length) < spacing
        if departures is None:
            fit = self.shared.overall(warn_of_bound=not is_finer)
        else:
            # A borrowed variance would turn into rain on a dry day.
            trusts_constant = self.transform is not IDENTITY
            fit = self.shared.at(self.seen(departures), not is_finer, trusts_constant)
        if isinstance(model := fit.covariance, TwoScales) and is_finer:
            # What varies within a cell cannot be mapped, and is the stations' representativeness.
            local = model.std * model.local_share**0.5
            model = Exponential(model.std * (1 - model.local_share) ** 0.5, model.length)
            added = float(np.hypot(fit.representativeness or 0, local))
            fit = replace(fit, error=float(np.hypot(fit.error, local)), representativeness=added)
        if self.direction is not None:
            family = None if type(model) is Exponential else replace(model, std=1.0)
            model = Anisotropic(model.std, model.length, *self.direction, family)
        return replace(fit, covariance=model)

    def errors(self, fit: CovarianceFit, departures: Departures) -> np.ndarray:
        """Each row's whole error, in the state's units and not transformed."""
        g, table, own = self.transform, departures.table, departures.transformed(self.transform)
        factor = 1.0 if self.local is None else self.local(unit_vectors(table.lat, table.lon))
        error = np.full(len(table), fit.error) * factor
        if self.shared.given_errors != "ignore":
            added = (fit.representativeness or 0) * factor
            error = np.where(own.error > 0, np.hypot(own.error, added), departures.error)
        if g is IDENTITY:
            return error
        z = np.where(np.isnan(own.observed), np.nanmean(self.departures.observed), own.observed)
        return np.where(error > 0, g.inverse(z + error) - g.inverse(z), error)

    def crps(self, departures: Departures, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """That of each fitted value when it is left out, in the state's units."""
        own = self.seen(departures)
        rows, miss, std = self.shared.left_out.predictions(self.shared.like(own))
        return self.transform.crps(
            departures.observed[rows], own.observed[rows] - miss, std * factor
        )


class Fuser:
    """Makes a `Fusion`. Only stations that `cover` the background may give it a mean or a slope."""

    def __init__(
        self,
        departures: Departures,
        choices: Choices,
        family: str | Sequence[str] | None,
        given: GivenErrors,
        covers: bool,
        is_one_time: bool,
    ) -> None:
        self.departures, self.choices, self.family, self.given = departures, choices, family, given
        self.covers, self.is_one_time = covers, is_one_time
        self.may_have_slope = departures.background is not None and choices.slope is not False
        table, usable = departures.table, departures.usable
        self.position = unit_vectors(table.lat, table.lon)
        self.station = np.full(len(table), -1)
        self.places, which = np.unique(self.position[usable], axis=0, return_inverse=True)
        self.station[usable] = which.ravel()

    def __call__(self) -> Fusion:
        choices, is_enough = self.choices, len(self.places) >= _FEWEST_STATIONS
        fusion = self._fitted(self._given_transform())
        zeros = np.mean(self.departures.observed[self.departures.usable] == 0)
        if zeros > _MOST_ZEROS:
            warn(
                f"{zeros:.0%} of the values are 0, which no Gaussian field has. The stated errors "
                "are too small where it is wet, and those of regional means most of all."
            )
        elif choices.transform is None and is_enough and self.given == "ignore":
            fusion = self._with_transform(fusion)
        if choices.anisotropy or (choices.anisotropy is None and is_enough):
            fusion = self._with_direction(fusion)
        if choices.local_variance or (choices.local_variance is None and is_enough):
            fusion = self._with_local_variance(fusion)
        self._warn_of_a_poor_model(fusion)
        return fusion

    def _fitted(self, transform: Transform) -> Fusion:
        own, trend = self.departures.transformed(transform), self.choices.trend
        if own.background is None or own.covariates:
            trend = trend or "constant"
        shared = shared_fit(own, self.family, trend, self.given, self.covers)
        fusion = Fusion(shared, own, transform)
        if not self.may_have_slope or len(self.places) < _FEWEST_FOR_SLOPE:
            return fusion
        wider = own.with_background()
        # An error that lasts from time to time would pass for a wrong slope.
        lasting = shared.likelihood.redundancy(1, shared.signal_share()) ** 0.5
        slope = shared.left_out.slopes(shared.like(wider), len(wider.covariates))[-1]
        slope = slope._replace(error=slope.error * lasting)
        if not np.isfinite(slope.error):  # The background is flat at the stations.
            return fusion
        is_needed = self.covers and abs(slope.mean) > _UNLIKE_ONE * slope.error
        if not (self.is_one_time and (self.choices.slope or is_needed)):
            return replace(fusion, model_slope=slope)
        shared = SharedFit(wider, self.family, trend or "constant", self.given, near=shared)
        slope = shared.slopes()[BACKGROUND]
        slope = slope._replace(error=slope.error * lasting)
        return Fusion(shared, wider, transform, model_slope=slope)

    def _warn_of_a_poor_model(self, fusion: Fusion) -> None:
        if (slope := fusion.model_slope) is None or abs(slope.mean) <= _UNLIKE_ONE * slope.error:
            return
        if adds_nothing(slope):
            cure = (
                "The map leans on the stations instead."
                if BACKGROUND in fusion.departures.covariates
                else f"That is not corrected here. Leave it out, or give {option('slope', True)}."
            )
            warn(
                "The model adds nothing: the stations do not follow its pattern (a slope of "
                f"{1 + slope.mean:.2f} ± {slope.error:.2f}). {cure}"
            )

    def _log(self) -> Log:
        """Values near zero would weigh too much without a shift."""
        values = self.departures.observed[self.departures.usable]
        least = values.min() if self.departures.background is None else min(values.min(), 0)
        usual = np.median(values[values > 0]) if (values > 0).any() else 1.0
        return Log(float(f"{max(0.1 * usual - least, 0):.2g}"))

    def _given_transform(self) -> Transform:
        transform = transform_of(self.choices.transform)
        values = self.departures.observed[self.departures.usable]
        if len(values) and np.mean(values < min(transform.least, 0)) > 0.05:
            raise InputError(
                f"{option('transform', str(transform))} is for amounts, and "
                f"{np.mean(values < 0):.0%} of the values are negative. Leave it out."
            )
        is_too_low = transform == Log() and len(values) and values.min() <= 0
        return self._log() if is_too_low else transform

    def _earns(self, fusion: Fusion, before: np.ndarray, after: np.ndarray, sure: float) -> bool:
        """A station's gains at all times count as one."""
        rows = np.concatenate([one.rows for one in fusion.shared.replicates])
        if not (known := np.isfinite(before + after)).any() or known.mean() < 0.9:
            return False
        gain = (before - after)[known]
        error = np.linalg.norm(np.bincount(self.station[rows[known]], gain - gain.mean()))
        return bool(gain.sum() > max(_GAIN * before[known].sum(), sure * error))

    def _with_transform(self, plain: Fusion) -> Fusion:
        own, usable = self.departures, self.departures.usable
        amounts = [own.observed, *([] if own.background is None else [own.background])]
        # A background in other units must be seen to be so.
        sizes = [np.mean(one[usable]) for one in amounts]
        if min(one[usable].min() for one in amounts) < 0 or max(sizes) > 2 * min(sizes):
            return plain
        tried = {g: replace(plain, transform=g).crps(own) for g in (SquareRoot(), self._log())}
        best = min(tried, key=lambda g: np.nanmean(tried[g]))
        return (
            self._fitted(best) if self._earns(plain, plain.crps(own), tried[best], _SURE) else plain
        )

    def _with_direction(self, plain: Fusion) -> Fusion:
        wanted, centre = self.choices.anisotropy, centre_of(self.places)
        if not is_regional(self.places):
            if wanted:
                raise InputError(f"{option('anisotropy')} needs stations within a region.")
            return plain
        if isinstance(wanted, tuple):
            direction: Direction | None = Direction(*wanted, centre)
        else:
            direction = likeliest_direction(plain.shared.search, centre, bool(wanted))
        if direction is None:
            return plain
        settings = plain.departures, self.family, plain.shared.trend, self.given
        shared = SharedFit(*settings, direction.stretch, near=plain.shared)
        fusion = replace(plain, shared=shared, direction=direction)
        if wanted:
            return fusion
        before, after = (one.crps(self.departures) for one in (plain, fusion))
        # The likelihood has already shown that it is no chance.
        return fusion if self._earns(plain, before, after, 0) else plain

    def _with_local_variance(self, plain: Fusion) -> Fusion:
        rows, miss, std = plain.shared.left_out.predictions(plain.shared.replicates)
        is_seen = len(np.unique(self.station[rows])) > 0.5 * len(self.places)
        if not (is_seen or self.choices.local_variance):  # A fit takes only tiles of a swath.
            return plain
        local = LocalVariance(self.position[rows], np.nan_to_num(miss / std, nan=1.0))
        before, after = (plain.crps(self.departures, f) for f in (1.0, local.from_the_others()))
        is_taken = self.choices.local_variance or self._earns(plain, before, after, _SURE)
        return replace(plain, local=local) if is_taken else plain
