"""Kalman-filter data assimilation for xarray, on the sphere.

`read_observations` and `open_state` read the inputs, `analyze` and `cycle` combine them by a method
such as `OI` or `LETKF`, and `plot` draws the `Analysis`. The names in `__all__` are public, as are
those of the modules among them. All other modules may change.
"""

import importlib.util
from typing import TYPE_CHECKING

from geoassim._version import __version__

if TYPE_CHECKING:
    from geoassim import datasets, diagnostics, kalman, lidar, models, plot, sampling_error
    from geoassim.analysis import analyze
    from geoassim.answers.answer import Answer
    from geoassim.automatic.one_call import auto_analyze
    from geoassim.checks import BackgroundCheck, BuddyCheck, RangeCheck
    from geoassim.covariance.anisotropy import Anisotropic
    from geoassim.covariance.dense import Modes
    from geoassim.covariance.fitting.fit import CovarianceFit, fit_covariance
    from geoassim.covariance.inflation import RTPP, RTPS, AdaptiveInflation
    from geoassim.covariance.localization import GaspariCohn
    from geoassim.covariance.models import Covariance, Exponential, Gaussian, Matern, TwoScales
    from geoassim.covariance.wind import NondivergentWind
    from geoassim.cycling.loop import cycle
    from geoassim.cycling.twin import simulate, simulate_observations
    from geoassim.diagnostics.averages import area_mean
    from geoassim.diagnostics.design import expected_error
    from geoassim.diagnostics.growth import bred_vectors
    from geoassim.diagnostics.siting import best_sites
    from geoassim.diagnostics.validation import cross_validate
    from geoassim.errors import GeoassimWarning, InputError
    from geoassim.grids.grid import make_grid
    from geoassim.grids.members import ensemble_from, pool
    from geoassim.grids.opening import open_state
    from geoassim.methods import (
        EKF,
        KF,
        LETKF,
        LPF,
        OI,
        RHF,
        UKF,
        EnKF,
        EnSRF,
        Hybrid,
        IEnKS,
        Var3D,
        Var4D,
    )
    from geoassim.methods.base import LocalMethod
    from geoassim.observations.averaging import superobs, thin
    from geoassim.observations.joining import join_observations
    from geoassim.observations.readers import read_observations
    from geoassim.observations.readers.dart import write_obs_seq
    from geoassim.observations.readers.sites import read_sites
    from geoassim.observations.suspects import suspect_stations
    from geoassim.observations.table import make_observations
    from geoassim.operators.linear import Column, LineOfSight
    from geoassim.result import Analysis, open_analysis
    from geoassim.robust import StudentT

__all__ = [
    "EKF",
    "KF",
    "LETKF",
    "LPF",
    "OI",
    "RHF",
    "RTPP",
    "RTPS",
    "UKF",
    "AdaptiveInflation",
    "Analysis",
    "Anisotropic",
    "Answer",
    "BackgroundCheck",
    "BuddyCheck",
    "Column",
    "Covariance",
    "CovarianceFit",
    "EnKF",
    "EnSRF",
    "Exponential",
    "GaspariCohn",
    "Gaussian",
    "GeoassimWarning",
    "Hybrid",
    "IEnKS",
    "InputError",
    "LineOfSight",
    "LocalMethod",
    "Matern",
    "Modes",
    "NondivergentWind",
    "RangeCheck",
    "StudentT",
    "TwoScales",
    "Var3D",
    "Var4D",
    "__version__",
    "analyze",
    "area_mean",
    "auto_analyze",
    "best_sites",
    "bred_vectors",
    "cross_validate",
    "cycle",
    "datasets",
    "diagnostics",
    "ensemble_from",
    "expected_error",
    "fit_covariance",
    "join_observations",
    "kalman",
    "lidar",
    "make_grid",
    "make_observations",
    "models",
    "open_analysis",
    "open_state",
    "plot",
    "pool",
    "read_observations",
    "read_sites",
    "sampling_error",
    "simulate",
    "simulate_observations",
    "superobs",
    "suspect_stations",
    "thin",
    "write_obs_seq",
]

# The libraries beneath take seconds to import, so each name waits until it is wanted.
_NAMES_IN = {
    "analysis": "analyze",
    "answers.answer": "Answer",
    "automatic.one_call": "auto_analyze",
    "checks": "BackgroundCheck BuddyCheck RangeCheck",
    "covariance.anisotropy": "Anisotropic",
    "covariance.dense": "Modes",
    "covariance.fitting.fit": "CovarianceFit fit_covariance",
    "covariance.inflation": "RTPP RTPS AdaptiveInflation",
    "covariance.localization": "GaspariCohn",
    "covariance.models": "Covariance Exponential Gaussian Matern TwoScales",
    "covariance.wind": "NondivergentWind",
    "cycling.loop": "cycle",
    "cycling.twin": "simulate simulate_observations",
    "diagnostics.averages": "area_mean",
    "diagnostics.design": "expected_error",
    "diagnostics.growth": "bred_vectors",
    "diagnostics.siting": "best_sites",
    "diagnostics.validation": "cross_validate",
    "errors": "GeoassimWarning InputError",
    "grids.grid": "make_grid",
    "grids.members": "ensemble_from pool",
    "grids.opening": "open_state",
    "methods": "EKF KF LETKF OI RHF UKF EnKF EnSRF Hybrid IEnKS LPF Var3D Var4D",
    "methods.base": "LocalMethod",
    "observations.averaging": "superobs thin",
    "observations.joining": "join_observations",
    "observations.readers": "read_observations",
    "observations.readers.dart": "write_obs_seq",
    "observations.readers.sites": "read_sites",
    "observations.suspects": "suspect_stations",
    "observations.table": "make_observations",
    "operators.linear": "Column LineOfSight",
    "result": "Analysis open_analysis",
    "robust": "StudentT",
}
_HOMES = {name: home for home, names in _NAMES_IN.items() for name in names.split()}


def __dir__() -> list[str]:
    return __all__


def _load(name: str) -> object:
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"geoassim.{_HOMES[name]}"), name)
        return globals()[name]
    if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"geoassim.{name}"):
        return importlib.import_module(f"geoassim.{name}")
    raise AttributeError(f"module 'geoassim' has no attribute {name!r}")


# Out of a type checker's sight, which would otherwise accept any name.
if not TYPE_CHECKING:
    __getattr__ = _load
