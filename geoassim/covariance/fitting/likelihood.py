"""The likelihood of a covariance for independent replicates of a field, and its maximum.

A replicate has the covariance variance × (correlation + nugget ratio × I) + the known error
variances. With none known, each replicate has a variance of its own, so that a stormy day weighs no
more than a calm one.
"""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dpotrf, dtrtrs
from scipy.optimize import minimize, minimize_scalar
from scipy.special import gammaln

from geoassim.covariance.models import Covariance, Exponential, Gaussian, Matern, TwoScales
from geoassim.errors import InputError, either, listing
from geoassim.grids.sphere import arc_of_chord, chords

# From rough to smooth.
ONE_SCALE: dict[str, Covariance] = {
    "exponential": Exponential(1.0, 1.0),
    "matern-1.5": Matern(1.0, 1.0, 1.5),
    "matern-2.5": Matern(1.0, 1.0, 2.5),
    "gaussian": Gaussian(1.0, 1.0),
}
TWO_SCALES = "two-scales"
FAMILIES = (*ONE_SCALE, TWO_SCALES)
# Beyond a few times the network's width, length and variance cannot be told apart.
_MOST_WIDTHS = 5
_NUGGET_RATIOS, _STALLED = (1e-6, 1e3), 2e-3
_ALLOWED = 2.71  # in -2 log likelihood: a one-sided 95% bound
_MOST_SHARED_SITES = 600
_IMPOSSIBLE = 1e30

Family = str | type[Covariance] | Covariance
Logs = dict[str, float]  # the logarithms of the hyperparameters


@dataclass(frozen=True, eq=False)
class Replicate:
    """The values of one time and level, taken as an independent draw of the field."""

    position: np.ndarray
    value: np.ndarray
    error_variance: np.ndarray | None  # as far as it is known
    design_matrix: np.ndarray  # (value, coefficient) of the trend
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # in the table
    has_covariates: bool = False  # as the design matrix's last columns

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.value) - self.design_matrix.shape[1]

    @property
    def residuals(self) -> np.ndarray:
        return self.value - self.design_matrix @ np.linalg.lstsq(self.design_matrix, self.value)[0]


class Hyperparameters(NamedTuple):
    """θ, which all replicates share."""

    correlation: Covariance  # with a std of 1
    nugget_ratio: float  # the unknown error variance over the background's
    variance: float = 1.0


class Likelihood:
    def __init__(self, replicates: list[Replicate], fits_error: bool) -> None:
        self.replicates, self.fits_error = replicates, fits_error
        self.has_known_errors = replicates[0].error_variance is not None
        self.degrees_of_freedom = np.array([r.degrees_of_freedom for r in replicates])
        sites, which = np.unique(
            np.concatenate([r.position for r in replicates]),
            axis=0,
            return_inverse=True,
        )
        # A network that reports day after day needs its correlations only once.
        self.indices: list[np.ndarray] | None = None
        if len(replicates) > 1 and len(sites) <= _MOST_SHARED_SITES:
            self.places = [sites]
            self.indices = np.split(
                which.ravel(), np.cumsum([len(r.value) for r in replicates])[:-1]
            )
        else:
            self.places = [r.position for r in replicates]
        self.chords = [chords(own, own) for own in self.places]

    def stretched(self, stretch: np.ndarray) -> "Likelihood":
        other = copy.copy(self)
        other.chords = [chords(own @ stretch, own @ stretch) for own in self.places]
        return other

    def _correlations(self, model: Covariance) -> Iterator[np.ndarray]:
        matrices = (model._of_chord(chord.copy()) for chord in self.chords)
        if self.indices is None:
            return matrices
        whole = next(matrices)
        return (whole.take(at, 0).take(at, 1) for at in self.indices)

    def statistics(self, theta: Hyperparameters) -> np.ndarray:
        """Log determinant, whitened sum of squares, mean, and a constant mean's variance."""
        results = np.zeros((4, len(self.replicates)))
        for number, matrix in enumerate(self._correlations(theta.correlation)):
            replicate = self.replicates[number]
            known = 0 if replicate.error_variance is None else replicate.error_variance
            matrix.flat[:: len(matrix) + 1] += theta.nugget_ratio + known / theta.variance
            lower, failed = dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
            if failed or np.isnan(lower[-1, -1]):
                return np.full(results.shape, _IMPOSSIBLE)
            columns = np.column_stack([replicate.design_matrix, replicate.value])
            upper = dgeqrf(dtrtrs(lower, columns, lower=True)[0])[0]
            size, pivots = replicate.design_matrix.shape[1], upper.diagonal()
            results[0, number] = 2 * np.log(np.abs([*lower.diagonal(), *pivots[:size]])).sum()
            results[1, number] = (pivots[size:] ** 2).sum() / theta.variance
            if size:
                results[2, number] = dtrtrs(upper[:size, :size], upper[:size, size])[0][0]
                results[3, number] = theta.variance / pivots[0] ** 2
        results[0] += self.degrees_of_freedom * np.log(theta.variance)
        return results

    def redundancy(self, power: int = 2, signal: float = 1.0) -> float:
        """How many replicates count as one, if each is like the one before (Bartlett 1935).

        `power` is 2 for what is quadratic in the values, and 1 for what is linear. `signal` is the
        share of the variance that counts, where the rest is noise.
        """
        if self.indices is None:
            return 1.0
        values = np.full((len(self.replicates), len(self.chords[0])), np.nan)
        for row, replicate, at in zip(values, self.replicates, self.indices, strict=True):
            row[at] = replicate.residuals / (np.sqrt(np.mean(replicate.residuals**2)) or 1)
        products = values[1:] * values[:-1]
        alike = (
            np.clip((np.nanmean(products) / signal) ** power, 0, 0.99)
            if np.isfinite(products).any()
            else 0
        )
        return float(min((1 + alike) / (1 - alike), len(self.replicates)))

    def deviance(self, theta: Hyperparameters) -> float:
        """-2 log likelihood, up to a constant; the restricted one if there is a trend."""
        determinant, squares = self.statistics(theta)[:2]
        misfit = squares if self.has_known_errors else self.degrees_of_freedom * np.log(squares)
        return float(determinant.sum() + misfit.sum())

    def variability(self, theta: Hyperparameters) -> tuple[float, float]:
        """The degrees of freedom and scale of the inverse χ² that the variances scatter by."""
        squares = self.statistics(theta)[1]
        pooled = squares.sum() / self.degrees_of_freedom.sum()

        def deviance(logs: np.ndarray) -> float:
            prior, scale = np.exp(logs)
            total = prior + self.degrees_of_freedom
            gammas = gammaln(prior / 2) - gammaln(total / 2)
            weight = prior * scale
            spread = total * np.log(weight + squares / pooled) - prior * np.log(weight)
            return float((2 * gammas + spread).sum())

        prior, scale = np.exp(minimize(deviance, [2.0, 0.0], bounds=[(0.7, 7), (-15, 3)]).x)
        return float(prior), 1.0 if self.has_known_errors else float(scale * pooled)

    def factor(self, theta: Hyperparameters, prior: float = 0.0, scale: float = 1.0) -> float:
        """The best factor on the variance, drawn towards the `variability` of others."""
        if not self.has_known_errors:
            squares = self.statistics(theta)[1].sum()
            return float((prior * scale + squares) / (prior + self.degrees_of_freedom.sum()))

        def deviance(log: float) -> float:
            scaled = theta._replace(variance=theta.variance * np.exp(log))
            return self.deviance(scaled) + prior * (log + np.exp(-log))

        return float(np.exp(minimize_scalar(deviance, bounds=(-9, 9)).x)) if prior else 1.0


class Search:
    """The most likely hyperparameters. `scores` has each family's deviance plus its penalty."""

    def __init__(self, likelihood: Likelihood, families: dict[str, Covariance | None]) -> None:
        self.likelihood, replicates = likelihood, likelihood.replicates
        self.models = ONE_SCALE | {name: model for name, model in families.items() if model}
        arcs = [arc_of_chord(chord) for chord in likelihood.chords]
        self.widest = widest = float(max(arc.max() for arc in arcs))
        nearest = np.concatenate([np.where(a > 0, a, widest).min(axis=1) for a in arcs])
        ranges = {"length": (float(np.median(nearest)) / 2, _MOST_WIDTHS * widest)}
        if likelihood.fits_error:
            ranges["nugget ratio"] = _NUGGET_RATIOS
        if likelihood.has_known_errors:
            noise = np.mean(
                [np.mean(r.error_variance) for r in replicates if r.error_variance is not None]
            )
            signal = np.mean(
                [r.value.var() if r.design_matrix.size else (r.value**2).mean() for r in replicates]
            )
            ranges["variance"] = (1e-3 * min(noise, signal), 1e3 * max(noise, signal))
        self.bounds = _logs_of(ranges)
        closest = min(float(np.percentile(nearest, 10)) / 2, widest / 10)
        self.local_bounds = _logs_of(
            {"local length": (closest, widest / 5), "local ratio": (1e-4, 1e2)}
        )
        self.scores: dict[str, float] = {}
        self.found: dict[str, Logs] = {}
        self._try(list(families))
        self.scores = {name: score for name, score in self.scores.items() if name in families}
        self.family = min(self.scores, key=self.scores.__getitem__)
        if self.scores[self.family] >= _IMPOSSIBLE:
            raise InputError(
                f"{self.family} is not positive definite at these stations for any length. Check "
                "its correlation, or fit the observation error too."
            )

    @cached_property
    def penalty(self) -> float:
        """Each further hyperparameter must earn the logarithm of the count (Schwarz 1978).

        Correlated replicates overstate the evidence, so the penalty grows to match.
        """
        count = self.likelihood.degrees_of_freedom.sum()
        return float(np.log(count)) * self.likelihood.redundancy()

    def _try(self, families: list[str]) -> None:
        # The likelihood can have several peaks, so each search starts from the best of a lattice.
        steps = 7 if len(self.bounds) < 3 else 5
        axes = [np.linspace(*ends, steps)[1:-1] for ends in self.bounds.values()]
        lattice = [dict(zip(self.bounds, logs, strict=True)) for logs in product(*axes)]
        for name in (name for name in families if name not in FAMILIES):
            # A correlation that ends at its length, or oscillates, has narrow peaks in it.
            first = self._maximise(name, lattice)
            lengths = np.linspace(*self.bounds["length"], 40)
            self._maximise(name, [first, *(first | {"length": log} for log in lengths)])
        if set(families).isdisjoint(FAMILIES):
            return
        rough = last = self._maximise("exponential", lattice)
        before, penalty = self.scores["exponential"], self.penalty
        for name in (name for name in list(ONE_SCALE)[1:] if name in families):
            starts = [last | {"length": log} for log in np.linspace(*self.bounds["length"], 7)[:-1]]
            last = self._maximise(name, lattice if len(families) == 1 else starts)
            is_worse, before = self.scores[name] > before, self.scores[name]
            self.scores[name] += penalty
            if is_worse:
                break
        if TWO_SCALES not in families:
            return
        half = max(rough.get("nugget ratio", -3.0) - np.log(2), -6.0)
        local = {"local ratio": half} | ({"nugget ratio": half} if "nugget ratio" in rough else {})
        lengths = np.linspace(*self.local_bounds["local length"], 6)[1:-1]
        self._maximise(TWO_SCALES, [rough | local | {"local length": log} for log in lengths])
        self.scores[TWO_SCALES] += 2 * penalty

    def _maximise(self, family: str, starts: list[Logs]) -> Logs:
        start = min(starts, key=lambda logs: self._deviance(family, logs))
        score, logs = self._descend(family, start)
        # Near no error the likelihood is flat in the logarithm, and a descent can stall there.
        if logs.get("nugget ratio", 0) < np.log(_STALLED):
            again = self._descend(family, logs | {"nugget ratio": np.log(0.1)})
            score, logs = again if again[0] < score else (score, logs)
        self.scores[family], self.found[family] = score, logs
        return logs

    def _descend(self, family: str, start: Logs) -> tuple[float, Logs]:
        best = minimize(
            lambda logs: self._deviance(family, dict(zip(start, logs, strict=True))),
            list(start.values()),
            method="L-BFGS-B",
            bounds=[(self.bounds | self.local_bounds)[name] for name in start],
            options={"eps": 1e-6, "gtol": 1e-3},
        )
        return float(best.fun), dict(zip(start, best.x, strict=True))

    def _deviance(self, family: str, logs: Logs) -> float:
        return self.likelihood.deviance(self.hyperparameters(family, logs))

    def best(self) -> tuple[Hyperparameters, bool]:
        """The hyperparameters, and whether the nugget is only an upper bound."""
        logs = self.found[self.family]
        if self.likelihood.has_known_errors:
            return self.hyperparameters(self.family, logs), False
        least = self._deviance(self.family, logs)
        nuggets = np.linspace(*self.bounds["nugget ratio"], 80)
        is_bound = self._deviance(self.family, logs | {"nugget ratio": nuggets[0]}) < least + 1e-2
        if is_bound:
            # An error of nothing would make the map certain at every station.
            for nugget in nuggets:
                if self._deviance(self.family, logs | {"nugget ratio": nugget}) > least + _ALLOWED:
                    break
                logs = logs | {"nugget ratio": nugget}
        return self.hyperparameters(self.family, logs), is_bound

    def hyperparameters(self, family: str, logs: Logs) -> Hyperparameters:
        values = {name: float(np.exp(log)) for name, log in logs.items()}
        if family == TWO_SCALES:
            share = values["local ratio"] / (1 + values["local ratio"])
            model: Covariance = TwoScales(1.0, values["length"], values["local length"], share)
        else:
            model = replace(self.models[family], length=values["length"])
        return Hyperparameters(model, values.get("nugget ratio", 0.0), values.get("variance", 1.0))


def _logs_of(ranges: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    return {name: (np.log(low), np.log(high)) for name, (low, high) in ranges.items()}


def families_of(family: Family | Iterable[Family] | None) -> dict[str, Covariance | None]:
    """The families by name, with the model of each that was given as one."""
    given = family if isinstance(family, Iterable) and not isinstance(family, str) else [family]
    families: dict[str, Covariance | None] = {}
    for one in () if family is None else given:
        kind = one if isinstance(one, type) else type(one)
        if isinstance(one, str) and one in FAMILIES:
            families[one] = None
        elif issubclass(kind, Covariance):
            is_taken = kind.__name__ in (*families, *FAMILIES)
            families[kind.__name__ + f" {len(families) + 1}" * is_taken] = _with_unit_std(one, kind)
        else:
            own = either(" Or give a subclass of Covariance, or an instance of one.", "")
            raise InputError(f"There is no family {one!r}; there are {listing(FAMILIES)}.{own}")
    return families or dict.fromkeys(FAMILIES)


def _with_unit_std(family: object, kind: type[Covariance]) -> Covariance:
    """The model whose length a search varies, after a check that it can."""
    name = kind.__name__
    if kind._is_nondivergent:
        raise InputError(
            f"{name} couples u and v, and a fit takes one quantity. Fit a component with "
            'family="gaussian", and start from its std and length.'
        )
    try:
        given = family if isinstance(family, Covariance) else kind(1.0, 100.0)
        model = replace(given, std=1.0)
    except TypeError as error:
        raise InputError(
            f"{name} cannot be made from a std and a length: {error}. It needs a correlation "
            "method, and dataclass fields for further settings. If those have no defaults, give an "
            f"instance, {name}(1, 100, ...), whose std and length are then fitted."
        ) from error
    model._check()
    distance = model.length_km * np.geomspace(0.1, 3, 5)
    ours, theirs = (one.correlation(distance.copy()) for one in (model, given))
    if not np.allclose(ours, theirs, equal_nan=True):
        raise InputError(
            f"A copy of this {name} has another correlation. Make its further settings dataclass "
            "fields, and leave std out of the correlation."
        )
    return model
