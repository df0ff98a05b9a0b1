"""The times of a run, and the observations of each."""

import dataclasses
import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, warn
from geoassim.estimates.forecast import Forecast, ModelFunction
from geoassim.estimates.window import Step
from geoassim.grids.axes import find_time
from geoassim.grids.layout import Layout, State
from geoassim.grids.times import (
    DAY,
    as_steps,
    between,
    nearest,
    on_one_scale,
    show_range,
    show_time,
)
from geoassim.observations.flags import AS_READ, Flag
from geoassim.observations.table import Table, own_flags, refuse_bad_errors
from geoassim.operators.locating import Measured, Network
from geoassim.operators.observation_operator import ObservationOperator, Operator

# A few networks may take turns, as radiosondes and surface stations do.
_NETWORKS_KEPT = 4
# In a step with more times than this, H(x) is interpolated between so many even stops.
_MOST_LEGS = 12
_SAME_TIME = 1e-6  # of a step
_PLACE = (
    "lat",
    "lon",
    "level",
    "quantity",
    "units",
    "error_units",
    "level_units",
    "azimuth",
    "elevation",
)
# Stores hold digests of these columns under these names, so the list never changes.
_DIGESTED = (*_PLACE, "value", "error", "time", "station")


def checked_times(times: Any) -> np.ndarray:
    checked = np.atleast_1d(as_steps(times))
    if (
        checked.ndim > 1
        or not len(checked)
        or pd.isna(checked).any()
        or (checked[1:] <= checked[:-1]).any()
    ):
        raise InputError("times must be one or more dates or numbers, each later than the last.")
    return checked


def as_given(time: Any) -> Any:
    """A time as models get it: a date of numpy or of cftime, or a Python number."""
    return time.item() if isinstance(time, np.number) else time


def at_one_time(state: State) -> State:
    """A first state, without the time that it may be labelled with."""
    if not isinstance(state, xr.DataArray | xr.Dataset) or (name := find_time(state)) is None:
        return state
    if state[name].size > 1:
        raise InputError(
            f"The background has {state[name].size} times, and a run starts from one. Select it, "
            "or follow the series with models.DampedPersistence."
        )
    return state.squeeze(state[name].dims).drop_vars([name, "time"], errors="ignore")


def warn_of_other_time(state: State, first: Any) -> None:
    if (name := find_time(state)) is not None and name in state.coords:
        own = np.ravel(state[name].values)
        are_dates = own.dtype.kind == "M" and not isinstance(first, np.number)
        if are_dates and np.not_equal(*on_one_scale(own, np.array([first])))[0]:
            warn(
                f"The background is labelled {show_range(own)}, but is taken as valid at the first "
                f"time, {show_time(first)}. To forecast across the gap, start times= at its own."
            )


class Schedule:
    """Each row belongs to the nearest time, unless it is over half a step beyond the ends.

    With a `window` it keeps its own time, and belongs to the step in which that lies.
    """

    def __init__(
        self,
        obs: xr.Dataset,
        times: Any,
        layout: Layout,
        operators: Mapping[str, Operator] | None,
        window: int = 0,
    ) -> None:
        self.obs, self.layout, self.operators, self.window = obs, layout, operators, window
        table = Table.of(obs)
        if table.time is None and (len(table) or times is None):
            raise InputError("To cycle, the observations need a time.")
        own = np.zeros(0) if table.time is None else table.time
        self.times = checked_times(np.unique(own[~pd.isna(own)]) if times is None else times)
        self.cycle_of, self.elapsed = np.zeros(0, int), np.zeros(0)
        if len(own) and window:
            self.cycle_of, self.elapsed = _within_steps(self.times, own)
        elif len(own):
            self.cycle_of = _cycle_of(self.times, own)
        if len(own) and (self.cycle_of < 0).all():
            raise InputError(
                f"The observations ({show_range(own)}) are all outside the times "
                f"({show_range(self.times)})."
            )
        self.order = np.argsort(self.cycle_of, kind="stable")
        self.starts = np.searchsorted(self.cycle_of[self.order], np.arange(len(self.times) + 1))
        self.table = dataclasses.replace(table, time=None)
        self.cached: dict[bytes, ObservationOperator] = {}
        texts = table.units, np.full(len(table), ""), table.quantity, table.quantity
        self._measured = Measured(
            table.value.copy(), table.error.copy(), *(t.astype(object) for t in texts)
        )
        self.is_noted = np.zeros(len(self.times), bool)

    @cached_property
    def _further_columns(self) -> dict[str, np.ndarray]:
        """What an operator may read besides the table."""
        known = {*_DIGESTED, "correlation", "correlation_column"}
        known |= {"variable", "obs", "error_correlation", "error_column"}
        names = [
            name
            for name, column in self.obs.variables.items()
            if "obs" in column.dims
            and name not in known
            and column.attrs.get("long_name") != AS_READ
        ]
        return {str(name): self.obs[name].transpose("obs", ...).values for name in names}

    def for_digest(self, number: int) -> tuple[dict[str, Any], np.ndarray | None]:
        """A cycle's observations by column, and the correlation of their errors."""
        rows = self.rows(number)
        table = self.table.take(rows)
        columns = {name: getattr(table, name) for name in _DIGESTED}
        columns |= {name: values[rows] for name, values in self._further_columns.items()}
        # What release 1.0.0 lacked counts only where it is used.
        if table.invalid.any():
            columns["flagged by the source"] = table.invalid
        if self.window:
            columns["share of the step"] = self.elapsed[rows]
        return columns, table.correlation_among(np.arange(len(rows)))

    def rows(self, number: int) -> np.ndarray:
        return self.order[self.starts[number] : self.starts[number + 1]]

    def check_errors(self) -> None:
        """Refuse bad errors before the run starts, and by their rows in the whole table."""
        table = self.table
        refuse_bad_errors(
            table, table.error, (own_flags(table) == Flag.USED) & (self.cycle_of >= 0)
        )

    def note(self, number: int, network: Network) -> None:
        """Keep how a cycle's rows were converted."""
        for whole, part in zip(self._measured, Measured.of(network), strict=True):
            whole[self.rows(number)] = part
        self.is_noted[number] = True

    def measured(self) -> Measured:
        for number in np.flatnonzero(~self.is_noted).tolist():
            H = self.H(number)
            units = {name: H.call(name, self.layout.template)[1] for name in H.functions}
            self.note(number, H.network.in_units_of(self.layout, units))
        return self._measured

    def follow(self, layout: Layout) -> None:
        """Take a layout that differs in where its levels lie."""
        self.layout = layout
        self.cached.clear()

    def H(self, number: int) -> ObservationOperator:
        """A cycle's observations. The weights of a network that was met before are reused."""
        rows = self.rows(number)
        table = self.table.take(rows)
        key = b"".join(getattr(table, name).tobytes() for name in _PLACE)
        if key in self.cached and not self.cached[key].network.reads_more:
            return self.cached[key].refilled(rows, table)
        if len(self.cached) == _NETWORKS_KEPT:
            del self.cached[next(iter(self.cached))]
        self.cached[key] = ObservationOperator(self.layout, self.obs, self.operators, (rows, table))
        return self.cached[key]

    def steps(self, number: int, model: ModelFunction, H: ObservationOperator) -> tuple[Step, ...]:
        """The window that ends in a cycle with H. The first has all its observations."""
        is_first = number <= self.window
        earlier = range(0 if is_first else number - self.window + 1, number)
        return (
            *(self._step(n, model, self.H(n) if is_first else None) for n in earlier),
            self._step(number, model, H),
        )

    def _step(self, number: int, model: ModelFunction, H: ObservationOperator | None) -> Step:
        elapsed = self.elapsed[self.rows(number)]
        if not number:
            assert H is not None
            return Step.at_once(H)
        stops = np.unique([0, *np.unique(elapsed), 1])
        stops = stops if len(stops) <= _MOST_LEGS + 1 else np.linspace(0, 1, _MOST_LEGS + 1)
        start, end = map(as_given, self.times[number - 1 : number + 1])
        times = [start, *(between(start, end, share) for share in stops[1:-1].tolist()), end]
        legs = tuple(Forecast(model, *pair) for pair in itertools.pairwise(times))
        shares = [np.interp(elapsed, stops, hat) for hat in np.eye(len(stops))]
        return Step(legs, stops, np.array(shares), H)


def _cycle_of(times: np.ndarray, own: np.ndarray) -> np.ndarray:
    nodes, targets = on_one_scale(times, own)
    lone = DAY / np.timedelta64(1, "s") - 1 if times.dtype.kind in "MO" else 0.0
    halves = np.diff(nodes) / 2 if len(nodes) > 1 else np.array([lone])
    inside = (targets >= nodes[0] - halves[0]) & (targets <= nodes[-1] + halves[-1])
    return np.where(inside, nearest(nodes, targets), -1)


def _within_steps(times: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cycle, the first that is not before it; and how far into that step it is."""
    nodes, targets = on_one_scale(times, own)
    lengths = np.diff(nodes, prepend=nodes[0] - (np.diff(nodes[:2]).sum() or 1.0))
    # Rounding must not put an observation after its own cycle.
    slack = _SAME_TIME * np.append(lengths[1:], lengths[-1])
    cycle = np.minimum(np.searchsorted(nodes + slack, targets), len(nodes) - 1)
    elapsed = 1 + (targets - nodes[cycle]) / lengths[cycle]
    inside = (targets >= nodes[0] - slack[0]) & (targets <= nodes[-1] + slack[-1])
    return np.where(inside, cycle, -1), np.where(elapsed > 1 - _SAME_TIME, 1, elapsed.round(12))
