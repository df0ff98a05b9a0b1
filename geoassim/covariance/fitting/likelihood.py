"""The likelihood of a covariance for independent sets of values, and its maximum.

A set has the covariance variance × (correlation + ratio × I) + the known error variances. With none
known, each set has a variance of its own, so that a stormy day weighs no more than a calm one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dpotrf, dtrtrs
from scipy.optimize import minimize, minimize_scalar
from scipy.special import gammaln

from geoassim.covariance.models import Covariance, Exponential, Gaussian, Matern, TwoScales
from geoassim.grids.sphere import arc_of_chord, chords

# From rough to smooth, each from its length.
ONE_SCALE: dict[str, Callable[[float], Covariance]] = {
    "exponential": lambda length: Exponential(1.0, length),
    "matern-1.5": lambda length: Matern(1.0, length, 1.5),
    "matern-2.5": lambda length: Matern(1.0, length, 2.5),
    "gaussian": lambda length: Gaussian(1.0, length),
}
TWO_SCALES = "two-scales"
FAMILIES = (*ONE_SCALE, TWO_SCALES)
# Beyond a few times the network's width, length and variance cannot be told apart.
_MOST_WIDTHS = 5
_RATIOS, _STALLED = (1e-6, 1e3), 2e-3
_ALLOWED = 2.71  # in -2 log likelihood: a one-sided 95% bound
_MOST_SHARED_SITES = 600
_IMPOSSIBLE = 1e30

Logs = dict[str, float]  # the logarithms of the parameters


@dataclass(frozen=True, eq=False)
class Sample:
    """One set of values."""

    position: np.ndarray
    value: np.ndarray
    known: np.ndarray | None  # error variances
    terms: np.ndarray  # (value, term) of the trend

    @property
    def freedom(self) -> int:
        return len(self.value) - self.terms.shape[1]

    @property
    def residuals(self) -> np.ndarray:
        return self.value - self.terms @ np.linalg.lstsq(self.terms, self.value)[0]


class Shape(NamedTuple):
    correlation: Covariance  # with a std of 1
    ratio: float  # the unknown error variance over the background's
    variance: float = 1.0


class Likelihood:
    def __init__(self, samples: list[Sample], fits_error: bool) -> None:
        self.samples, self.fits_error = samples, fits_error
        self.has_known = samples[0].known is not None
        self.freedom = np.array([sample.freedom for sample in samples])
        sites, which = np.unique(
            np.concatenate([sample.position for sample in samples]), axis=0, return_inverse=True
        )
        # A network that reports day after day needs its correlations only once.
        self.indices: list[np.ndarray] | None = None
        if len(samples) > 1 and len(sites) <= _MOST_SHARED_SITES:
            self.chords = [chords(sites, sites)]
            self.indices = np.split(which.ravel(), np.cumsum([len(s.value) for s in samples])[:-1])
        else:
            self.chords = [chords(sample.position, sample.position) for sample in samples]

    def _correlations(self, model: Covariance) -> Iterator[np.ndarray]:
        matrices = (model._of_chord(chord.copy()) for chord in self.chords)
        if self.indices is None:
            return matrices
        whole = next(matrices)
        return (whole.take(at, 0).take(at, 1) for at in self.indices)

    def terms(self, shape: Shape) -> np.ndarray:
        """For each set: the log determinant, the sum of whitened squares, and the mean.

        Last comes the variance of a constant mean.
        """
        results = np.zeros((4, len(self.samples)))
        for number, matrix in enumerate(self._correlations(shape.correlation)):
            sample = self.samples[number]
            known = 0 if sample.known is None else sample.known / shape.variance
            matrix.flat[:: len(matrix) + 1] += shape.ratio + known
            lower, failed = dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
            if failed:
                return np.full(results.shape, _IMPOSSIBLE)
            white = dtrtrs(lower, np.column_stack([sample.terms, sample.value]), lower=True)[0]
            upper = dgeqrf(white)[0]
            size, pivots = sample.terms.shape[1], upper.diagonal()
            results[0, number] = 2 * np.log(np.abs([*lower.diagonal(), *pivots[:size]])).sum()
            results[1, number] = (pivots[size:] ** 2).sum() / shape.variance
            if size:
                results[2, number] = dtrtrs(upper[:size, :size], upper[:size, size])[0][0]
                results[3, number] = shape.variance / pivots[0] ** 2
        results[0] += self.freedom * np.log(shape.variance)
        return results

    def redundancy(self) -> float:
        """How many sets count as one, if each is much like the one before (Bartlett 1935)."""
        if self.indices is None:
            return 1.0
        values = np.full((len(self.samples), len(self.chords[0])), np.nan)
        for row, sample, at in zip(values, self.samples, self.indices, strict=True):
            row[at] = sample.residuals / (np.sqrt(np.mean(sample.residuals**2)) or 1)
        products = values[1:] * values[:-1]
        alike = min(np.nanmean(products) ** 2, 0.99) if np.isfinite(products).any() else 0
        return float(min((1 + alike) / (1 - alike), len(self.samples)))

    def deviance(self, shape: Shape) -> float:
        """-2 log likelihood, up to a constant; the restricted one if there is a trend."""
        determinant, squares = self.terms(shape)[:2]
        misfit = squares if self.has_known else self.freedom * np.log(squares)
        return float(determinant.sum() + misfit.sum())

    def variability(self, shape: Shape) -> tuple[float, float]:
        """How the sets' variances scatter: the degrees of freedom and scale of an inverse χ²."""
        squares, freedom = self.terms(shape)[1], self.freedom
        pooled = squares.sum() / freedom.sum()

        def deviance(logs: np.ndarray) -> float:
            prior, scale = np.exp(logs)
            total = prior + freedom
            gammas = gammaln(prior / 2) - gammaln(total / 2)
            spread = total * np.log(prior * scale + squares / pooled) - prior * np.log(
                prior * scale
            )
            return float((2 * gammas + spread).sum())

        prior, scale = np.exp(minimize(deviance, [2.0, 0.0], bounds=[(0.7, 7), (-15, 3)]).x)
        return float(prior), 1.0 if self.has_known else float(scale * pooled)

    def factor(self, shape: Shape, prior: float = 0.0, scale: float = 1.0) -> float:
        """The best factor on the shape's variance, drawn towards the `variability` of others."""
        if not self.has_known:
            return float(
                (prior * scale + self.terms(shape)[1].sum()) / (prior + self.freedom.sum())
            )

        def deviance(log: float) -> float:
            scaled = shape._replace(variance=shape.variance * np.exp(log))
            return self.deviance(scaled) + prior * (log + np.exp(-log))

        return float(np.exp(minimize_scalar(deviance, bounds=(-9, 9)).x)) if prior else 1.0


class Search:
    """The most likely shape. `scores` has each family's deviance plus its penalty."""

    def __init__(self, likelihood: Likelihood, families: Sequence[str]) -> None:
        self.likelihood, samples = likelihood, likelihood.samples
        arcs = [arc_of_chord(chord) for chord in likelihood.chords]
        widest = max(arc.max() for arc in arcs)
        nearest = np.concatenate([np.where(a > 0, a, widest).min(axis=1) for a in arcs])
        ranges = {"length": (float(np.median(nearest)) / 2, _MOST_WIDTHS * widest)}
        if likelihood.fits_error:
            ranges["ratio"] = _RATIOS
        if likelihood.has_known:
            noise = np.mean([np.mean(s.known) for s in samples if s.known is not None])
            signal = np.mean(
                [s.value.var() if s.terms.size else (s.value**2).mean() for s in samples]
            )
            ranges["variance"] = (1e-3 * min(noise, signal), 1e3 * max(noise, signal))
        self.bounds = _logs_of(ranges)
        closest = min(float(np.percentile(nearest, 10)) / 2, widest / 10)
        self.local_bounds = _logs_of(
            {"local length": (closest, widest / 5), "local ratio": (1e-4, 1e2)}
        )
        self.scores: dict[str, float] = {}
        self.found: dict[str, Logs] = {}
        self._try(families)
        self.scores = {name: score for name, score in self.scores.items() if name in families}
        self.family = min(self.scores, key=self.scores.__getitem__)

    def _try(self, families: Sequence[str]) -> None:
        # The likelihood can have several peaks, so each search starts from the best of a lattice.
        steps = 7 if len(self.bounds) < 3 else 5
        axes = [np.linspace(*ends, steps)[1:-1] for ends in self.bounds.values()]
        lattice = [dict(zip(self.bounds, logs, strict=True)) for logs in product(*axes)]
        rough = last = self._maximise("exponential", lattice)
        # Each further parameter must earn the logarithm of the count (Schwarz 1978).
        # Sets that repeat each other multiply the evidence, and so they do the penalty.
        penalty = float(np.log(self.likelihood.freedom.sum())) * self.likelihood.redundancy()
        before = self.scores["exponential"]
        for name in (name for name in list(ONE_SCALE)[1:] if name in families):
            starts = [last | {"length": log} for log in np.linspace(*self.bounds["length"], 7)[:-1]]
            last = self._maximise(name, lattice if len(families) == 1 else starts)
            is_worse, before = self.scores[name] > before, self.scores[name]
            self.scores[name] += penalty
            if is_worse:
                break
        if TWO_SCALES not in families:
            return
        ratio = max(rough.get("ratio", -3.0) - np.log(2), -6.0)
        local = {"local ratio": ratio} | ({"ratio": ratio} if "ratio" in rough else {})
        lengths = np.linspace(*self.local_bounds["local length"], 6)[1:-1]
        self._maximise(TWO_SCALES, [rough | local | {"local length": log} for log in lengths])
        self.scores[TWO_SCALES] += 2 * penalty

    def _maximise(self, family: str, starts: list[Logs]) -> Logs:
        start = min(starts, key=lambda logs: self._deviance(family, logs))
        score, logs = self._descend(family, start)
        # Near no error the likelihood is flat in the logarithm, and a descent can stall there.
        if logs.get("ratio", 0) < np.log(_STALLED):
            again = self._descend(family, logs | {"ratio": np.log(0.1)})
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
        return self.likelihood.deviance(_shape(family, logs))

    def best(self) -> tuple[Shape, bool]:
        """The shape, and whether its error is only an upper bound."""
        logs = self.found[self.family]
        if self.likelihood.has_known:
            return _shape(self.family, logs), False
        least = self._deviance(self.family, logs)
        ratios = np.linspace(*self.bounds["ratio"], 80)
        if is_bound := self._deviance(self.family, logs | {"ratio": ratios[0]}) < least + 1e-2:
            # An error of nothing would make the map certain at every station.
            for ratio in ratios:
                if self._deviance(self.family, logs | {"ratio": ratio}) > least + _ALLOWED:
                    break
                logs = logs | {"ratio": ratio}
        return _shape(self.family, logs), is_bound


def _logs_of(ranges: dict[str, tuple[float, float]]) -> dict[str, tuple[float, float]]:
    return {name: (np.log(low), np.log(high)) for name, (low, high) in ranges.items()}


def _shape(family: str, logs: Logs) -> Shape:
    values = {name: float(np.exp(log)) for name, log in logs.items()}
    if family == TWO_SCALES:
        share = values["local ratio"] / (1 + values["local ratio"])
        model: Covariance = TwoScales(1.0, values["length"], values["local length"], share)
    else:
        model = ONE_SCALE[family](values["length"])
    return Shape(model, values.get("ratio", 0.0), values.get("variance", 1.0))
