"""Twin experiments: a true run, and observations of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.cycling.results import along_time
from geoassim.cycling.schedule import Schedule, as_given, at_one_time, checked_times
from geoassim.errors import InputError, whole_number
from geoassim.estimates.forecast import Forecast, ModelFunction, check_model
from geoassim.grids.axes import find_time
from geoassim.grids.layout import Layout, State
from geoassim.grids.vectors import Vectors
from geoassim.observations.table import Table
from geoassim.operators.observation_operator import ObservationOperator, Operator
from geoassim.operators.sums import WeightedSum
from geoassim.progress import shown_as


@shown_as("Running the model")
def simulate(state: State, model: ModelFunction, times: Any, *, seed: int = 0) -> State:
    """Run a model with its noise, to make the truth of a twin experiment.

    Parameters
    ----------
    state : DataArray or Dataset
        The state at the first of `times`, without members.
    model : callable
        A function `(state, start, end) -> state`. Its `noise`, if it has one, is drawn and added
        after each step.
    times : array_like
        The ascending times at which the state is kept, as dates or plain numbers.
    seed : int, default 0
        The seed of the noise.

    Returns
    -------
    DataArray or Dataset
        The run, which is like the state with a new first dimension `time`.

    Examples
    --------
    >>> import geoassim as ga
    >>> model = ga.models.Model(lambda state, start, end: state / 2)
    >>> truth = ga.simulate(ga.models.ring(4) + 8, model, times=[0, 1, 2])
    >>> truth.dims, truth.sel(lon=0).values.tolist()
    (('time', 'lon'), [8.0, 4.0, 2.0])
    """
    check_model(model)
    state, times = at_one_time(state), checked_times(times)
    scalars = [
        str(n)
        for n, v in getattr(state, "data_vars", {}).items()
        if not v.dims and v.dtype.kind == "f"
    ]
    layout = Layout(state, scalars)
    if layout.member_dim is not None:
        raise InputError(
            "simulate runs one state. For an ensemble, use cycle with no observations."
        )
    vectors, noise = Vectors(layout), None
    run = [[np.asarray(array) for array in layout.columns(state)]]
    for number in range(1, len(times)):
        forecast = Forecast(model, as_given(times[number - 1]), as_given(times[number]))
        columns = forecast(layout, run[-1])
        noise = forecast.noise(vectors, lambda: vectors.valid(run[0]), noise)
        run.append(
            columns
            if noise is None
            else noise.added(columns, (whole_number(seed, "seed", 0), number, 2))
        )
    return along_time(
        layout, [np.concatenate(stack, axis=1) for stack in zip(*run, strict=True)], times
    )


def simulate_observations(
    truth: State,
    network: xr.Dataset,
    *,
    operators: Mapping[str, Operator] | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Make the observations that a network would report of a true state.

    They are y = H(x) + ε, where ε is Gaussian with the network's stated errors and their
    correlations.

    Parameters
    ----------
    truth : DataArray or Dataset
        The true state x, without members. If it has times, it is interpolated to each observation's
        own time; but if an operator is a function, the nearest time is taken.
    network : Dataset
        Observations whose values do not matter. Those without a time report at each of the truth's
        times.
    operators : dict of str to callable, optional
        Observation operators H by quantity, as `analyze` describes them. Other quantities are
        interpolated from their field.
    seed : int, default 0
        The seed of the errors.

    Returns
    -------
    Dataset
        The network with the simulated `value`, which is NaN where there is no model equivalent.

    Examples
    --------
    >>> import geoassim as ga
    >>> truth = ga.make_grid(lat=(40, 42), lon=(0, 2)) + 280
    >>> network = ga.make_observations(0, lat=[41] * 10_000, lon=1, error=2)
    >>> value = ga.simulate_observations(truth, network)["value"]
    >>> round(float(value.mean())), round(float(value.std()), 1)
    (280, 2.0)
    """
    network = true_values(truth, network, operators)
    table = Table.of(network)
    random = np.random.default_rng([whole_number(seed, "seed", 0), 3])
    errors = random.normal(size=len(table))
    if table.correlation is not None:
        for time in [None] if table.time is None else np.unique(table.time):
            rows = np.arange(len(table)) if time is None else np.flatnonzero(table.time == time)
            errors[rows] = (
                np.linalg.cholesky(np.asarray(table.correlation_among(rows))) @ errors[rows]
            )
    return network.assign(value=network["value"].copy(data=table.value + table.error * errors))


def true_values(
    truth: State,
    network: xr.Dataset,
    operators: Mapping[str, Operator] | None,
    nearest: bool = False,
) -> xr.Dataset:
    """The network with H(truth) as its values: at the `nearest` of its times, or between them."""
    Table.of(network)
    name = find_time(truth)
    if name is not None and truth[name].dims:
        network = _at_all(network, truth[name].values)
    network = network.assign(value=network["value"].copy(data=np.zeros(network.sizes["obs"])))
    table = Table.of(network)
    has_functions = not all(isinstance(one, WeightedSum) for one in (operators or {}).values())
    if (nearest or has_functions) and name is not None and truth[name].dims:
        # A user's function is written for one time, as `cycle` gives it.
        states = [
            at_one_time(truth.isel({truth[name].dims[0]: n})) for n in range(truth[name].size)
        ]
        schedule = Schedule(network, truth[name].values, Layout(states[0]), operators)
        parts = [(schedule.rows(n), schedule.H(n), state) for n, state in enumerate(states)]
    else:
        parts = [
            (np.arange(len(table)), ObservationOperator(Layout(truth), network, operators), truth)
        ]
    value = np.full(len(table), np.nan)
    for rows, H, state in parts:
        if H.layout.members > 1:
            raise InputError("The truth must be one state, not an ensemble.")
        H.network.check_errors()
        Hx, own = H.of_state(state.compute())
        value[rows] = (Hx[:, 0] - own.offset) / own.scale
    return network.assign(value=network["value"].copy(data=value))


def _at_all(network: xr.Dataset, times: np.ndarray) -> xr.Dataset:
    """Repeat for each time the rows that have none."""
    own = Table.of(network).time
    lacks = np.ones(network.sizes["obs"], bool) if own is None else pd.isna(own)
    if not lacks.any():
        return network
    rows = np.concatenate([np.tile(np.flatnonzero(lacks), len(times)), np.flatnonzero(~lacks)])
    stamps = [times.repeat(lacks.sum()), *([] if own is None or lacks.all() else [own[~lacks]])]
    return network.isel(obs=rows).assign(time=("obs", np.concatenate(stamps)))
