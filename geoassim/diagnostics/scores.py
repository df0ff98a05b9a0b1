"""Scores of predictions that come with a spread. Each value counts once, whatever its area."""

import numbers

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from geoassim.diagnostics.predictions import Predictions
from geoassim.errors import InputError, whole_number
from geoassim.grids.layout import State
from geoassim.result import Source

_BINS = 10


def _standardised(misfit: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Misfit over std, kept finite where there is no spread."""
    return misfit / np.maximum(std, np.abs(misfit) * 1e-100 + 1e-300)


def gaussian_crps(misfit: np.ndarray, std: np.ndarray) -> np.ndarray:
    z = _standardised(misfit, std)
    return misfit * (2 * ndtr(z) - 1) + std * (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(
        np.pi
    )


def summary_scores(misfit: np.ndarray, std: np.ndarray) -> dict[str, float]:
    return {
        "rmse": float(np.sqrt(np.mean(misfit**2))),
        "crps": float(gaussian_crps(misfit, std).mean()),
        "coverage_90": float(np.mean(np.abs(misfit) <= ndtri(0.95) * std)),
        "count": len(misfit),
    }


def crps(
    source: Source, truth: State | None = None, *, variable: str | None = None
) -> xr.DataArray:
    """The continuous ranked probability score ∫ (F(x) - [x ≥ value])² dx, in the values' units.

    F is the members' distribution, or else a normal one. The result is like the truth, or along
    `obs`, so take its mean. `geoassim.diagnostics` lists the sources.
    """
    found = Predictions.of(source, truth, variable)
    if found.members is None:
        score = gaussian_crps(found.value - found.mean, found.std)
    else:
        apart, count = np.sort(found.members - found.value[:, None]), found.members.shape[1]
        score = np.abs(apart).mean(axis=1) - apart @ (2 * np.arange(count) + 1 - count) / count**2
    attrs = {"long_name": f"CRPS of {found.attrs['name']}", "units": found.attrs["units"]}
    return found.labelled(score).rename("crps").assign_attrs(attrs)


def brier(
    source: Source, truth: State | None = None, *, threshold: float, variable: str | None = None
) -> xr.Dataset:
    """The Brier score, mean (probability - outcome)², for exceeding a value.

    Returns
    -------
    Dataset
        `score`; `skill`, which is 1 less its ratio to that of always giving the overall frequency;
        and along `probability`, how often the threshold was `exceeded`, in `count` cases.
    """
    if not (isinstance(threshold, numbers.Real) and np.isfinite(threshold)):
        raise InputError(f"threshold must be a number, not {threshold!r}.")
    found = Predictions.of(source, truth, variable)
    if found.members is None:
        chance = ndtr(_standardised(found.mean - threshold, found.std)) * (
            (found.std > 0) | (found.mean > threshold)
        )
    else:
        chance = (found.members > threshold).mean(axis=1)
    outcome, which = found.value > threshold, np.minimum(chance * _BINS, _BINS - 1).astype(int)
    score = np.mean((chance - outcome) ** 2)
    count, said, happened = _binned(which, chance, outcome)
    return xr.Dataset(
        {
            "score": score,
            "skill": 1 - score / (outcome.var() or np.nan),
            "exceeded": ("probability", happened),
            "count": ("probability", count),
        },
        {"probability": said},
        {"diagnostic": "brier", "threshold": threshold, **found.attrs},
    )


def rank_histogram(
    source: Source, truth: State | None = None, *, variable: str | None = None
) -> xr.Dataset:
    """The `count` of values at each `rank` among members, or in each tenth of a normal curve.

    An honest spread makes it flat. Too little makes a U, too much a dome, and a bias a slope.
    Members that equal a value share its place at random.
    """
    found = Predictions.of(source, truth, variable)
    if found.members is not None:
        below, equal = (
            (test(found.members, found.value[:, None])).sum(axis=1) for test in (np.less, np.equal)
        )
        rank, members = below + np.random.default_rng(0).integers(equal + 1), found.members.shape[1]
    elif found.rank is not None:
        rank, members = found.rank
    else:
        share = ndtr(_standardised(found.value - found.mean, found.std))
        rank, members = np.minimum(share * _BINS, _BINS - 1).astype(int), 0
    count = np.bincount(rank, minlength=members + 1 if members else _BINS)
    attrs = {"diagnostic": "rank_histogram", "members": members, **found.attrs}
    return xr.Dataset({"count": ("rank", count)}, {"rank": np.arange(len(count))}, attrs)


def spread_error(
    source: Source, truth: State | None = None, *, variable: str | None = None, bins: int = _BINS
) -> xr.Dataset:
    """The actual rms `error` against the predicted one, `spread`, in bins of equal `count`.

    The two are equal if the spread is honest. That of N members counts √(1 + 1/N) times.
    """
    found = Predictions.of(source, truth, variable)
    edges = np.quantile(found.std, np.linspace(0, 1, whole_number(bins, "bins", 1) + 1)[1:-1])
    which = np.searchsorted(edges, found.std)
    count, variance, squares = _binned(which, found.std**2, (found.value - found.mean) ** 2)
    return xr.Dataset(
        {"error": ("spread", np.sqrt(squares)), "count": ("spread", count)},
        {"spread": np.sqrt(variance)},
        {"diagnostic": "spread_error", **found.attrs},
    )


def _binned(which: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """The count and the arrays' means, in each bin that is not empty."""
    _, which, count = np.unique(which, return_inverse=True, return_counts=True)
    return [count, *(np.bincount(which, array) / count for array in arrays)]
