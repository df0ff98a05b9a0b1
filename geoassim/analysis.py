"""One analysis: a background and observations in, the best estimate and its variance out."""

import secrets
from collections.abc import Mapping
from dataclasses import replace

import xarray as xr

from geoassim.estimates.base import SUMMARIES
from geoassim.estimates.labelling import labelled_analysis, settings_of, sources_of
from geoassim.estimates.screening import (
    Checks,
    Feedback,
    Screening,
    as_table,
    checked,
    warn_of_idle_operators,
    warn_of_unusable,
)
from geoassim.grids.blocks import is_lazy
from geoassim.grids.layout import State
from geoassim.methods.base import Method, start
from geoassim.operators.fine_profiles import averaged_to_levels
from geoassim.operators.locating import Measured
from geoassim.operators.observation_operator import ObservationOperator, Operator
from geoassim.progress import shown_as
from geoassim.result import Analysis


@shown_as("Analysing")
def analyze(
    background: State,
    obs: xr.Dataset,
    method: Method,
    *,
    operators: Mapping[str, Operator] | None = None,
    checks: Checks = (),
) -> Analysis:
    """Correct a background with observations.

    The analysis is xa = xb + K (y - H(xb)), with the gain K = B Hᵀ (H B Hᵀ + R)⁻¹. The method says
    where the background error covariance B comes from, and how the update is solved.

    Parameters
    ----------
    background : DataArray or Dataset
        xb: a field, or a Dataset of fields, on a latitude and longitude grid; with a member
        dimension for an ensemble method. If it is backed by dask, so is the result, and nothing is
        computed.
    obs : Dataset
        The observations y and their errors, from `read_observations` or `make_observations`. One
        that cannot be used is flagged in the result's `observations.qc`, and counted in a warning.
        A `profile` that is far finer than the levels is averaged to them.
    method : Method
        The analysis method with its settings, such as `OI(covariance)` or `LETKF(taper)`.
    operators : dict of str to callable, optional
        The observation operator H of a quantity: `LineOfSight`, `Column`, or a function
        `(state, obs) -> DataArray` that returns the model equivalents H(x) along `obs`
        (and the members). Other quantities are interpolated from their field.
    checks : sequence of checks, optional
        Quality control, such as `[BackgroundCheck(sigmas=4)]`.

    Returns
    -------
    Analysis
        The analysis `mean`, its error `variance` and the `increment` on the background's grid, the
        `ensemble` if there is one, and the `observations` with their feedback.

    Examples
    --------
    With equal errors of background and observation, the analysis lies halfway between them, and the
    variance is halved.

    >>> import geoassim as ga
    >>> obs = ga.make_observations(value=70, lat=40, lon=-90, error=20)
    >>> grid = ga.make_grid(lat=(36, 45), lon=(-94, -82))
    >>> result = ga.analyze(grid + 60, obs, ga.OI(ga.Exponential(std=20, length="300 mi")))
    >>> round(result.mean.sel(lat=40, lon=-90).item(), 6)
    65.0
    >>> round(result.variance.sel(lat=40, lon=-90).item(), 6)
    200.0
    """
    estimate = start(method, background)
    layout, screening = estimate.layout, Screening(checked(checks))
    obs = averaged_to_levels(obs, layout, operators, layout.has_one_time)
    H = ObservationOperator(layout, obs, operators)
    warn_of_idle_operators(H.given, H.network.rows_of)
    H.network.check_errors()
    method._check_against(H.network)
    if is_lazy(background) and not method._is_dense:
        warn_of_unusable(H.network.qc, H.network.looks_swapped)
        screening = Screening(screening.checks, already_warned=True)
    posterior = estimate.analyse(H, screening, (secrets.randbits(63), 0, 1))
    states = [layout.summary([a[:, n] for a in posterior.summaries]) for n in range(SUMMARIES)]
    feedback = Feedback.of(as_table(posterior.feedback, len(H.network.table), estimate.reports))
    attrs = settings_of(method, screening.checks, H.given, layout)
    measured, sources = Measured.of(posterior.network), sources_of(background, obs)
    result = labelled_analysis(posterior.estimate, states, obs, measured, feedback, attrs, sources)
    return replace(result, method=method, _errors=posterior.errors)
