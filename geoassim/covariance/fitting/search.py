"""The search for the most likely family and hyperparameters."""

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.optimize import minimize

from geoassim.covariance.fitting.likelihood import IMPOSSIBLE, Hyperparameters, Likelihood, Logs
from geoassim.covariance.models import Covariance, Exponential, Gaussian, Matern, TwoScales
from geoassim.errors import InputError, either, listing
from geoassim.progress import step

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
# The gradient that ends an approximate search. A step's gain must not, as it is tiny on a ridge.
SETTLED = 0.1

Family = str | type[Covariance] | Covariance


class Search:
    """The most likely hyperparameters. `scores` has each family's deviance plus its penalty."""

    def __init__(
        self,
        likelihood: Likelihood,
        families: dict[str, Covariance | None],
        near: dict[str, Logs] | None = None,
    ) -> None:
        """`near` is what a search has found for a likelihood much like this."""
        self.near = near or {}
        self.likelihood, replicates = likelihood, likelihood.replicates
        self.models = ONE_SCALE | {name: model for name, model in families.items() if model}
        widest, nearest = likelihood.spacings()
        self.widest = widest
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
        with step("Fitting the covariance"):
            self._try(list(families))
        self.scores = {name: score for name, score in self.scores.items() if name in families}
        self.family = min(self.scores, key=self.scores.__getitem__)
        if self.scores[self.family] >= IMPOSSIBLE:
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
        steps = 7 if len(self.bounds) < 3 and self.likelihood.plan.is_exact else 5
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
        starts = [self.near[family]] if family in self.near else starts
        scores = [self._deviance(family, logs) for logs in starts]
        score, logs = self._descend(family, starts[np.argmin(scores)])
        # Near no error the likelihood is flat in the logarithm, and a descent can stall there.
        if logs.get("nugget ratio", 0) < np.log(_STALLED) and self._may_gain(family, logs, score):
            again = self._descend(family, logs | {"nugget ratio": np.log(0.1)})
            score, logs = again if again[0] < score else (score, logs)
        self.scores[family], self.found[family] = score, logs
        return logs

    def _may_gain(self, family: str, logs: Logs, score: float) -> bool:
        """Whether a larger nugget is worth another descent, which is cheap if it is exact."""
        larger = np.arange(logs["nugget ratio"] + 1, np.log(_STALLED) + 3, 2)
        scores = (self._deviance(family, logs | {"nugget ratio": log}) for log in larger)
        return self.likelihood.plan.is_exact or any(one < score for one in scores)

    def _descend(self, family: str, start: Logs) -> tuple[float, Logs]:
        def deviance(logs: np.ndarray) -> tuple[float, list[float]]:
            theta = self.hyperparameters(family, dict(zip(start, logs, strict=True)))
            value, gradient, _ = self.likelihood.with_gradient(theta)
            return value, [gradient.get(name, 0.0) for name in start]

        best = minimize(
            deviance,
            list(start.values()),
            jac=True,
            method="L-BFGS-B",
            bounds=[(self.bounds | self.local_bounds)[name] for name in start],
            options={"gtol": 1e-3 if self.likelihood.plan.is_exact else SETTLED},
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

        def excess(nugget: float) -> float:
            return self._deviance(self.family, logs | {"nugget ratio": nugget}) - least

        nuggets = np.linspace(*self.bounds["nugget ratio"], 80).tolist()
        if is_bound := excess(nuggets[0]) < 1e-2:
            # An error of nothing would make the map certain at every station.
            logs = logs | {"nugget ratio": nuggets[bisect_left(nuggets, _ALLOWED, key=excess) - 1]}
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
