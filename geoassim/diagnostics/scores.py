"""Scores of predictions that come with a standard error."""

import numpy as np
from scipy.special import ndtr, ndtri


def gaussian_crps(misfit: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of normal distributions, in the values' units."""
    z = misfit / std
    return std * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - np.pi**-0.5)


def summary_scores(misfit: np.ndarray, std: np.ndarray) -> dict[str, float]:
    return {
        "rmse": float(np.sqrt(np.mean(misfit**2))),
        "crps": float(gaussian_crps(misfit, std).mean()),
        "coverage_90": float(np.mean(np.abs(misfit) <= ndtri(0.95) * std)),
        "count": len(misfit),
    }
