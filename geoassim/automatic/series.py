"""An analysis of every time of a series, each by itself, with one shared fit."""

import re
import threading
import warnings
from collections.abc import Hashable, Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.analysis import analyze
from geoassim.answers.base import Errors, Labelled
from geoassim.answers.points import Points
from geoassim.automatic.choices import Choices
from geoassim.automatic.inputs import Inputs
from geoassim.automatic.series_times import (
    are_within,
    for_the_fit,
    nearest_rows,
    rows_by_time,
    some_to_fit,
)
from geoassim.automatic.setup import Preparer, Setup
from geoassim.automatic.unobserved import has_usable, unobserved
from geoassim.errors import (
    GeoassimWarning,
    InputError,
    at_command_line,
    either,
    ignoring_warnings,
    warn,
)
from geoassim.estimates.screening import warn_of_unusable
from geoassim.grids.axes import find_time
from geoassim.grids.blocks import is_lazy
from geoassim.grids.layout import Field, Layout, State, gridded_fields, with_members
from geoassim.grids.times import DAY, nearest, on_one_scale, show_range, show_time
from geoassim.limits import require
from geoassim.notes import Notes
from geoassim.observations.flags import Flag, is_rejected
from geoassim.observations.table import Table, groups, has_profiles, own_flags
from geoassim.observations.time_bins import has_repeats, spans_hours
from geoassim.operators.observation_operator import ObservationOperator
from geoassim.result import Analysis
from geoassim.storage.write_back import Origin

_PARTS = ("mean", "variance", "increment")
# For observations more seconds than this from its times, a background of so many is interpolated.
_NEAR, _MOST_AT_ONCE = 1800, 48
_BLOCK_BYTES, _MOST_IN_BLOCK, _EAGER_BYTES = 2**24, 64, 2**27
_MOST_WARNINGS = 5
# Python's filters of warnings are shared among threads.
_ONE_AT_A_TIME = threading.RLock()


def is_series(inputs: Inputs, choices: Choices) -> bool:
    """Whether the times are to be analysed one by one."""
    table, layout = (
        Table.of(inputs.obs),
        inputs.background is not None and Layout(inputs.background),
    )
    if table.time is None or table.time.dtype.kind != "M" or has_profiles(inputs.obs):
        return False
    rows = np.flatnonzero((own_flags(table) == Flag.USED) & ~np.isnat(table.time))
    if not len(rows) or (choices.method or "oi").lower() != "oi" or (layout and layout.members > 1):
        return False
    axes = [field.times for field in layout.fields.values()] if layout else [None]
    if all(axis is None for axis in axes):
        spans = [np.ptp(table.time[rows[at]]) for _, at in groups(table.quantity[rows])]
        if (max(spans) if layout else np.ptp(table.time[rows])) >= DAY:
            return True
        return inputs.is_range and spans_hours(table.time[rows]) and has_repeats(table, rows)
    assert layout
    if len(axes) > 1 or axes[0] is None or len(axes[0]) < 2 or axes[0].dtype.kind != "M":
        return False
    if next(iter(layout.fields.values())).level_count > 1 or len(set(table.quantity.tolist())) > 1:
        return False
    inside = are_within(axes[0], table)[rows]
    own, wanted = on_one_scale(axes[0], table.time[rows][inside])
    are_own = inside.any() and np.abs(own[nearest(own, wanted)] - wanted).max() <= _NEAR
    is_long = len(axes[0]) > _MOST_AT_ONCE
    return bool(inside.any() and (is_long or choices.of_fusion or (are_own and not choices.std)))


class Series(Errors):
    """Each time's analysis is made when it is asked for, and is not kept."""

    def __init__(self, inputs: Inputs, choices: Choices, grid: xr.DataArray | None = None) -> None:
        self.obs, self.whole, self.choices = inputs.obs, inputs.background, choices
        self.is_command = either("", "yes")
        table = Table.of(self.obs)
        axis = None if self.whole is None else find_time(self.whole)
        self.dim: Hashable = "time" if axis is None else self.whole[axis].dims[0]
        self.has_times = axis is not None
        if self.whole is not None and not self.has_times:
            self.whole = self.whole.compute()
        history, series = self.obs if inputs.history is None else inputs.history, None
        if axis is None:
            bins = rows_by_time(table)
            self.times, self.rows = np.array(list(bins)), list(bins.values())
            some = some_to_fit(list(rows_by_time(Table.of(history)).values()))
            history = history.isel(obs=np.sort(np.concatenate(some)))
        else:
            self.times = self.whole[axis].values
            self.rows = nearest_rows(self.times, table)
            series = self.whole if inputs.series is None else inputs.series
            history, series = for_the_fit(history, series, series[axis])
        self.preparer = Preparer(choices, self._background(0), history, grid, series)
        self.said: set[str] = set()  # the warnings of the shared fit
        self.usual: Setup | None = None  # that of the time with the most observations
        if self.whole is None:
            self.preparer.fix_grid(self.obs)

    def _background(self, number: int) -> Any:
        if not self.has_times:
            return self.whole
        return self.whole.isel({self.dim: number}).compute(scheduler="synchronous")

    def setup(self, number: int, obs: xr.Dataset | None = None) -> Setup:
        """For that time's own rows, or for others."""
        obs = self.obs.isel(obs=self.rows[number]) if obs is None else obs
        preparer = self.preparer.with_background(self._background(number))
        obs = obs.assign(time=("obs", np.full(obs.sizes["obs"], self.times[number])))
        if self.usual is None or not self.has_times or has_usable(obs, preparer):
            return preparer(obs)
        return unobserved(self.usual, preparer, obs)

    def number_of(self, obs: xr.Dataset) -> int:
        own, wanted = on_one_scale(self.times, obs["time"].values)
        return int(nearest(own, np.array([np.nanmedian(wanted)]))[0])

    def _analysis(self, number: int, is_lazy: bool = False) -> tuple[Analysis, list[str]]:
        """With its warnings. A lazy one leaves the grid alone until that is asked for."""
        with (
            _ONE_AT_A_TIME,
            warnings.catch_warnings(record=True) as caught,
            at_command_line() if self.is_command else nullcontext(),
        ):
            warnings.simplefilter("always", GeoassimWarning)
            try:
                state, obs, method, *_ = self.setup(number)
                state = state.chunk() if is_lazy and state.nbytes > 10**5 else state
                result = analyze(state, obs, method, checks=self.choices.quality_control)
            except InputError as problem:
                raise InputError(f"At {show_time(self.times[number])}: {problem}") from problem
        return result, [str(one.message) for one in caught]

    def _block(self, numbers: range, columns: list[str]) -> tuple[dict[Any, np.ndarray], Any]:
        """The fields by part and name; and the rows' numbers, their feedback and the warnings."""
        fields: dict[Any, list[np.ndarray]] = {}
        feedback, messages = [], []
        for number in numbers:
            result, said = self._analysis(number)
            for part in _PARTS:
                for name, field in gridded_fields(getattr(result, part)).items():
                    fields.setdefault((part, name), []).append(field.values)
            if self.has_times and not (result.observations["qc"] == Flag.USED).any():
                # The usual correction was added to the background, and is part of the increment.
                (before,) = gridded_fields(self._background(number)).values()
                (key,) = gridded_fields(result.mean)
                fields["increment", key][-1] = fields["mean", key][-1] - before.values
            feedback.append(np.column_stack([result.observations[name] for name in columns]))
            messages += [message for message in said if message not in self.said]
        rows = np.concatenate([self.rows[number] for number in numbers])
        stacked = {key: np.stack(own) for key, own in fields.items()}
        return stacked, (rows, np.concatenate(feedback), _distinct(messages))

    def result(self) -> tuple[Analysis, Setup]:
        """It is lazy, unless it is small and the background is in memory."""
        import dask
        import dask.array

        richest = int(np.argmax([len(rows) for rows in self.rows]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GeoassimWarning)
            self.usual = setup = self.setup(richest)
        self.said = {str(one.message) for one in caught}
        for message in sorted(self.said):
            warn(message)
        with ignoring_warnings():
            first = analyze(*setup[:3])
        columns = ["value", "error", "background", "spread", "analysis", "qc", "residual"]
        columns += ["weight"] * self.choices.robust
        count, size = len(self.times), len(_PARTS) * first.mean.nbytes
        step = int(np.clip(_BLOCK_BYTES // size, 1, _MOST_IN_BLOCK))
        ranges = [range(start, min(start + step, count)) for start in range(0, count, step)]
        shared = dask.delayed(_Opaque(self), traverse=False)
        blocks = [dask.delayed(_block, nout=2)(shared, (r.start, r.stop), columns) for r in ranges]
        parts: dict[str, Any] = {}
        for part in _PARTS:
            variables = {}
            for name, field in gridded_fields(getattr(first, part)).items():
                pieces = [
                    dask.array.from_delayed(
                        block[0][part, name], (len(r), *field.shape), field.dtype
                    )
                    for block, r in zip(blocks, ranges, strict=True)
                ]
                data = dask.array.concatenate(pieces)
                dims = self.dim, *field.dims
                variables[field.name] = xr.Variable(dims, data, field.attrs, field.encoding)
            parts[part] = self._along_time(getattr(first, part), variables)
        table = dask.delayed(_table)(self._unanalysed(setup, columns), [b[1] for b in blocks])
        values = dask.array.from_delayed(table, (self.obs.sizes["obs"], len(columns)), float)
        observations = self._observations(first.observations, columns, values)
        origin = Origin.of(self.whole) if self.has_times else None
        settings = first.attrs | self._settings()
        result = Analysis(
            **parts,
            ensemble=None,
            observations=observations,
            attrs=settings,
            _origin=origin,
            _errors=self,
        )
        if count * size <= _EAGER_BYTES and not (self.has_times and is_lazy(self.whole)):
            result = result.compute(scheduler="synchronous")
        return result, setup._replace(notes=self._notes(setup, richest))

    def _settings(self) -> dict[str, str]:
        checks = ", ".join(map(str, self.choices.quality_control))
        own = {"times": f"{len(self.times):,}, each with a variance of its own"}
        return ({"checks": checks} if checks else {}) | (own if self.choices.std is None else {})

    def _notes(self, setup: Setup, number: int) -> Notes:
        text = f"{len(self.times):,}, from {show_range(self.times)}, each analysed by itself"
        notes = [("Times", text)]
        if empty := sum(not len(rows) for rows in self.rows):
            notes.append(("  unobserved", f"{empty:,}, which get the usual correction"))
        if (
            self.has_times
            and not np.isin(self.obs["time"][np.concatenate(self.rows)], self.times).all()
        ):
            notes.append(("  observations", "each is compared with the background's nearest time"))
        when = f"; the figures are those of {show_time(self.times[number])}"
        return notes + [(topic, text + when * (topic == "Fit")) for topic, text in setup.notes]

    def _along_time(self, like: Any, variables: dict[Any, xr.Variable]) -> State:
        if self.has_times:
            ((name, variable),) = variables.items()
            whole = Layout(self.whole).template
            own = whole if isinstance(whole, xr.DataArray) else whole[name]
            variable = variable.transpose(*own.dims)
            if isinstance(whole, xr.Dataset):
                return whole.assign({name: variable})
            return xr.DataArray(variable, own.coords, name=name)
        like = like.drop_vars("time", errors="ignore")
        if isinstance(like, xr.Dataset):
            return like.assign(variables).assign_coords(time=self.times)
        field = xr.DataArray(variables[like.name], like.coords, name=like.name)
        return field.assign_coords(time=self.times)

    def _unanalysed(self, setup: Setup, columns: list[str]) -> "_Opaque":
        """The rows that belong to no time, in the state's units."""
        count = self.obs.sizes["obs"]
        rest = np.setdiff1d(np.arange(count), np.concatenate(self.rows))
        values = np.full((len(rest), len(columns)), np.nan)
        if len(rest):
            with ignoring_warnings():
                obs = self.obs.isel(obs=rest).drop_vars("time")
                network = ObservationOperator(Layout(setup.background), obs).network
            values[:, :2] = np.column_stack([network.value, network.error])
            values[:, columns.index("qc")] = np.where(network.qc, network.qc, Flag.OUTSIDE_TIMES)
        return _Opaque((count, rest, values, columns.index("qc")))

    def _observations(self, like: xr.Dataset, columns: list[str], values: Any) -> xr.Dataset:
        own = {
            name: xr.Variable("obs", values[:, at], like[name].attrs if name in like else {})
            for at, name in enumerate(columns)
        }
        own["qc"] = own["qc"].astype(np.int8)
        if len(set(Table.of(self.obs).quantity.tolist())) == 1 and "units" not in like:
            return self.obs.drop_vars("units", errors="ignore").assign(own)
        # Each quantity has its field's units.
        first, quantity = Table.of(like), Table.of(self.obs).quantity
        units = pd.Series(quantity).map(dict(zip(first.quantity, first.units, strict=True)))
        return self.obs.assign(own, units=("obs", units.fillna("").to_numpy(str)))

    def _each(self, name: str, numbers: Any = None) -> Iterator[tuple[Errors, Field]]:
        for number in range(len(self.times)) if numbers is None else numbers:
            result = self._analysis(number, is_lazy=True)[0]
            assert result._errors is not None
            yield result._errors, Layout(result.mean).fields[name]

    def at(self, field: Field, points: Points) -> Labelled:
        found = [errors.at(own, points) for errors, own in self._each(field.name)]
        labels = {n: c for n, c in field.template.coords.items() if c.dims == (self.dim,)}
        mean, variance = (
            xr.DataArray(
                xr.Variable.concat([one[part].variable for one in found], self.dim), labels
            )
            for part in (0, 1)
        )
        return mean, variance

    def of_sum(self, field: Field, weights: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
        is_summed, others = self.dim in dims, [dim for dim in dims if dim != self.dim]
        numbers = np.arange(len(self.times))
        if is_summed:
            counts = weights.fillna(0).any([dim for dim in weights.dims if dim != self.dim])
            numbers = numbers[counts.values]
        found = [
            errors.of_sum(own, weights.isel({self.dim: number}, missing_dims="ignore"), others)
            for number, (errors, own) in zip(numbers, self._each(field.name, numbers), strict=True)
        ]
        each = xr.concat(found, self.dim)
        return each.sum([self.dim]) if is_summed else each

    def sample(self, mean: State, members: int, random: np.random.Generator) -> State:
        hint = "Take fewer, or analyse fewer times."
        require(2 * members * mean.nbytes, f"A sample of {members:,} members", hint)
        found: dict[str, list[xr.Variable]] = {}
        for number in range(len(self.times)):
            result = self._analysis(number)[0]
            assert result._errors is not None
            for name, field in gridded_fields(
                result._errors.sample(result.mean, members, random)
            ).items():
                found.setdefault(name, []).append(field.variable)
        drawn = with_members(mean, members)
        for name, field in gridded_fields(drawn).items():
            data = xr.Variable.concat(found[name], self.dim).transpose(*field.dims).data
            if isinstance(drawn, xr.DataArray):
                return drawn.copy(data=data)
            drawn[field.name] = field.copy(data=data)
        return drawn


class _Opaque:
    """What dask is to pass on without looking into it."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _block(series: _Opaque, ends: tuple[int, int], columns: list[str]) -> Any:
    return series.value._block(range(*ends), columns)


def _table(rest: _Opaque, blocks: list[Any]) -> np.ndarray:
    count, rows, values, qc = rest.value
    table = np.empty((count, values.shape[1]))
    for at, own, _ in [(rows, values, None), *blocks]:
        table[at] = own
    for message in _distinct([one for *_, messages in blocks for one in messages]):
        warn(message)
    warn_of_unusable(np.where(is_rejected(table[:, qc]), Flag.USED, table[:, qc]), False)
    return table


def _distinct(messages: list[str]) -> list[str]:
    """One of each kind, but not those that only count a time's unused observations."""
    counts = r"[\d,]+ of [\d,]+ observations are not used|There are no obs|No observation is usable"
    kinds = {re.sub(r"[\d.,e+-]+", "", one): one for one in messages if not re.match(counts, one)}
    return list(kinds.values())[:_MOST_WARNINGS]
