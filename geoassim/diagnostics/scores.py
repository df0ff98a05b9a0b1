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
    """The continuous ranked probability score, which is lower for better predictions.

    CRPS = ∫ (F(x) - [x ≥ value])² dx, where F is the members' distribution, or else a normal one.

    Parameters
    ----------
    source : Analysis, Dataset or DataArray
        The predictions: an analysis, an ensemble, or the result of `cross_validate`.
    truth : DataArray or Dataset, optional
        The true state on the source's grid, or for an ensemble a table of observations. Without it,
        an analysis's background is scored at the observations that it used, and a cross-validation
        at the withheld ones. A prediction of an observation includes that observation's error.
    variable : str, optional
        The field or the observed quantity to score, if there are several.

    Returns
    -------
    DataArray
        The score of each value in the values' units, like the truth or along `obs`, so take its
        mean. It is NaN where there is no value or no prediction.

    References
    ----------
    Gneiting, T. and Raftery, A. E. (2007). Strictly proper scoring rules, prediction, and
    estimation. Journal of the American Statistical Association, 102, 359-378.

    Examples
    --------
    >>> import xarray as xr
    >>> import geoassim as ga
    >>> ensemble = ga.models.ring(3) + xr.DataArray([-1.0, 1.0], dims="member")
    >>> ga.diagnostics.crps(ensemble, truth=ga.models.ring(3) + [0, 2, 10]).values.tolist()
    [0.5, 1.5, 9.5]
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
    """The Brier score, mean (probability - outcome)², for exceeding a threshold.

    The probability is the share of the members above it, or else that of a normal distribution.

    Parameters
    ----------
    source : Analysis, Dataset or DataArray
        The predictions: an analysis, an ensemble, or the result of `cross_validate`.
    truth : DataArray or Dataset, optional
        The true state on the source's grid, or for an ensemble a table of observations. Without it,
        an analysis's background is scored at the observations that it used, and a cross-validation
        at the withheld ones. A prediction of an observation includes that observation's error.
    threshold : float
        The value to exceed, in the units of what is scored.
    variable : str, optional
        The field or the observed quantity to score, if there are several.

    Returns
    -------
    Dataset
        `score`; `skill`, which is 1 less its ratio to that of always giving the overall frequency;
        and along `probability`, in up to ten bins, how often the threshold was `exceeded`, in
        `count` cases.

    References
    ----------
    Brier, G. W. (1950). Verification of forecasts expressed in terms of probability. Monthly
    Weather Review, 78, 1-3.

    Examples
    --------
    >>> import xarray as xr
    >>> import geoassim as ga
    >>> truth = ga.models.ring(4) + [-5, -0.5, 0.5, 5]
    >>> ensemble = truth + xr.DataArray([-1.0, 1.0], dims="member")
    >>> found = ga.diagnostics.brier(ensemble, truth, threshold=0)
    >>> float(found["score"]), float(found["skill"]), found["probability"].values.tolist()
    (0.125, 0.5, [0.0, 0.5, 1.0])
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
    """Count how often the true value has each rank among the members.

    A calibrated spread makes the histogram flat. Too little makes a U, too much a dome, and a bias
    a slope. Members that equal a value share its place at random.

    Parameters
    ----------
    source : Analysis, Dataset or DataArray
        The predictions: an analysis, an ensemble, or the result of `cross_validate`.
    truth : DataArray or Dataset, optional
        The true state on the source's grid, or for an ensemble a table of observations. Without it,
        an analysis's background is scored at the observations that it used, and a cross-validation
        at the withheld ones. A prediction of an observation includes that observation's error.
    variable : str, optional
        The field or the observed quantity to score, if there are several.

    Returns
    -------
    Dataset
        The `count` of values at each `rank`, from 0 to the number of members. Without members, the
        ranks are the tenths of a normal distribution.

    References
    ----------
    Hamill, T. M. (2001). Interpretation of rank histograms for verifying ensemble forecasts.
    Monthly Weather Review, 129, 550-560.

    Examples
    --------
    >>> import numpy as np
    >>> import geoassim as ga
    >>> truth, random = ga.make_grid(step=2), np.random.default_rng(0)
    >>> ensemble = truth.expand_dims(member=4) + random.normal(size=(4, *truth.shape))
    >>> truth += random.normal(size=truth.shape)
    >>> for members in (ensemble, ensemble / 3):
    ...     count = ga.diagnostics.rank_histogram(members, truth)["count"]
    ...     print((count / count.sum()).values.round(1))
    [0.2 0.2 0.2 0.2 0.2]
    [0.4 0.1 0.1 0.1 0.4]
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
    """The actual rms error against the predicted one, in bins of the predicted one.

    The two are equal if the spread is calibrated. The standard deviation of N members is multiplied
    by √(1 + 1/N), since their mean is itself in error.

    Parameters
    ----------
    source : Analysis, Dataset or DataArray
        The predictions: an analysis, an ensemble, or the result of `cross_validate`.
    truth : DataArray or Dataset, optional
        The true state on the source's grid, or for an ensemble a table of observations. Without it,
        an analysis's background is scored at the observations that it used, and a cross-validation
        at the withheld ones. A prediction of an observation includes that observation's error.
    variable : str, optional
        The field or the observed quantity to score, if there are several.
    bins : int, default 10
        The number of bins, which hold equally many values. Empty ones are left out.

    Returns
    -------
    Dataset
        The rms `error` and the `count` of each bin, along the predicted rms error `spread`. Both
        errors are in the values' units.

    Examples
    --------
    This ensemble is overconfident.

    >>> import xarray as xr
    >>> import geoassim as ga
    >>> ensemble = ga.models.ring(4) + xr.DataArray([-1.0, 0.0, 1.0], dims="member")
    >>> found = ga.diagnostics.spread_error(ensemble, ga.models.ring(4) + [3, -3, 3, -3], bins=1)
    >>> round(found["spread"].item(), 2), round(found["error"].item(), 2)
    (1.15, 3.0)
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
