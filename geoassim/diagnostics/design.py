"""What a network is worth, before it has reported anything."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoassim.analysis import analyze
from geoassim.cycling.loop import cycle
from geoassim.cycling.schedule import at_one_time, checked_times
from geoassim.cycling.twin import simulate, true_values
from geoassim.errors import InputError
from geoassim.estimates.forecast import ModelFunction
from geoassim.grids.layout import Layout, State, ensemble_mean
from geoassim.methods.base import Method
from geoassim.models.base import Model
from geoassim.observations.table import Table
from geoassim.operators.observation_operator import Operator
from geoassim.progress import shown_as
from geoassim.result import Analysis


@shown_as("Finding the expected error")
def expected_error(
    background: State,
    network: xr.Dataset,
    method: Method,
    model: ModelFunction | None = None,
    *,
    times: Any = None,
    propagate: bool = True,
    operators: Mapping[str, Operator] | None = None,
) -> Analysis:
    """The analysis error variance that a network would give, before it has any values.

    The variance does not depend on the observed values, so the network is given the model
    equivalents of the background, or of its mean. With a `model` this is a `cycle` along the
    model's run from there.

    Parameters
    ----------
    background : DataArray or Dataset
        The state, at the first time if there is a model; with members for an ensemble method.
    network : Dataset
        Observations whose values do not matter. With a model, those without a time report at all
        `times`.
    method : Method
        The analysis method with its settings, such as `OI(covariance)` or `LETKF(taper)`.
    model : callable, optional
        A forecast model `(state, start, end) -> state`. Without one there is a single analysis.
    times : array_like, optional
        The analysis times of a run with a model. By default those of the network.
    propagate : bool, default True
        False keeps an `EKF`'s covariance as it is from one analysis to the next, apart from the
        model's noise.
    operators : dict of str to callable, optional
        Observation operators H by quantity, as `analyze` describes them. Other quantities are
        interpolated from their field.

    Returns
    -------
    Analysis
        The result of that analysis or run, whose `variance` is the expected squared error.

    Examples
    --------
    >>> import geoassim as ga
    >>> grid = ga.make_grid(lat=(40, 42), lon=(0, 4))
    >>> network = ga.make_observations(float("nan"), lat=41, lon=0, error=3)
    >>> result = ga.expected_error(grid, network, ga.OI(ga.Exponential(std=4, length="200 km")))
    >>> (result.variance.sel(lat=41) ** 0.5).values.round(1).tolist()
    [2.4, 3.4, 3.8, 3.9, 4.0]
    """
    truth = ensemble_mean(background) if Layout(background).members > 1 else background
    is_linearised = isinstance(method, Method) and method._takes("trajectory")
    if not propagate and not (is_linearised and model is not None):
        raise InputError("propagate=False needs EKF and a model.")
    if model is None:
        return analyze(
            background, true_values(truth, network, operators), method, operators=operators
        )
    if times is None:
        if (own := Table.of(network).time) is None:
            raise InputError("Give times, or a network whose rows have them.")
        times = np.unique(own)
    times = checked_times(times)
    run = simulate(at_one_time(truth), Model(model), times)
    if is_linearised and vars(method)["trajectory"] is None:
        method = method._with(trajectory=run)
    if not propagate:
        model = Model(
            model, lambda state, perturbations, *_: perturbations, getattr(model, "noise", None)
        )
    return cycle(
        background,
        true_values(run, network, operators, nearest=True),
        method,
        model,
        times=times,
        operators=operators,
    )
