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
from geoassim.result import Analysis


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
    """The analysis, with its error variance, that a network would give if it saw `background`.

    The variance does not depend on the observed values, so the network needs none. With a `model`
    this is a `cycle` along the model's run from `background`, and rows without a time report at all
    `times`. `propagate=False` keeps an `EKF`'s covariance as it is from one analysis to the next.
    The other arguments are those of `cycle`.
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
