"""Call a user's model on columns, and refuse a result with other shapes, units or fill values."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoassim.covariance.noise import Noise
from geoassim.errors import InputError, listing, warn
from geoassim.estimates.model_output import at_end, on_grid_of
from geoassim.grids.axes import find_time, horizontal_rank, text_attribute
from geoassim.grids.blocks import Array, as_array, defer, is_lazy, rechunked
from geoassim.grids.geometry import varies_by_member, without_derived
from geoassim.grids.layout import Field, Layout, Stack, State
from geoassim.grids.times import show_time
from geoassim.grids.vectors import PROBES, Vectors
from geoassim.units import Conversion, are_alike, conversion, stated_units

ModelFunction = Callable[[Any, Any, Any], Any]
_MOST_TASKS = 64

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_FILL_VALUES = np.array(
    [
        *(-code for code in _NINES),
        *_NINES[3:],
        *(-32767, -32768, 32767, 65535, -2147483647, -2147483648),  # of integers
        *(-888888, -9.99e8, 1e20, -1e20, 9.999e20),  # DART, GrADS, CMIP and GRIB
    ]
)
# No quantity of the Earth's fields comes near, and netCDF's 9.97e36 lies beyond.
_HUGE = 1e30


class MemberError(InputError):
    """From a model that runs each member apart, and so has named the one that failed."""


class Cycle(NamedTuple):
    """What a model that works in files may know of the cycle that calls it, however wrapped."""

    background: State  # as the user gave it, with its time
    store: Path | None
    when_saved: list[Callable[[], None]]


CYCLE: ContextVar[Cycle | None] = ContextVar("cycle", default=None)


def check_model(model: object) -> None:
    if not callable(model) or isinstance(model, type):
        raise InputError(
            f"model must be a function (state, start, end) -> state, not {model!r:.60}."
        )


@dataclass(frozen=True, eq=False)
class Forecast:
    """A model from one time to the next."""

    model: ModelFunction
    start: Any
    end: Any

    def __call__(self, layout: Layout, columns: list[Array]) -> list[Array]:
        """The forecast of each stack's columns. Lazy ones take a task for every few members."""
        if not is_lazy(columns):
            return self._checked(self.model, layout, columns)
        groups = np.array_split(np.arange(layout.members), min(layout.members, _MOST_TASKS))
        parts, ahead = [], None
        # Such a model runs now, and once: dask may compute a task again, or drop it at a failure.
        if getattr(getattr(self.model, "forecast", self.model), "_runs_members", False):
            ahead = without_derived(self.model(layout.ensemble(columns), self.start, self.end))
        # An empty template keeps the state's own graph out of the tasks.
        blank = (
            xr.zeros_like(layout.template)
            if isinstance(layout.template, xr.DataArray)
            else layout.template.assign(
                {f.template.name: xr.zeros_like(f.template) for f in layout.fields.values()}
            )
        )
        if layout.member_dim is not None and layout.member_dim not in blank.coords:
            blank = blank.assign_coords({layout.member_dim: np.arange(layout.members)})
        for group in groups:
            run = slice(group[0], group[-1] + 1)
            own = Layout(
                blank.isel({layout.member_dim: run}, missing_dims="ignore"), layout.parameters
            )
            some = [array[:, run] for array in columns]
            if ahead is None:
                result = defer(self._checked, self.model, own, some)
            else:
                theirs = ahead.isel({layout.member_dim: run}, missing_dims="ignore")
                result = defer(self._accepted, own, some, theirs)
            parts.append([as_array(result[n], a.shape, a.dtype) for n, a in enumerate(some)])
        return [
            rechunked(np.concatenate(stack, axis=1), getattr(array, "chunks", -1))
            for stack, array in zip(zip(*parts, strict=True), columns, strict=True)
        ]

    def of_vectors(self, vectors: Vectors, states: np.ndarray) -> np.ndarray:
        """The forecast of states (value, state)."""
        return vectors.joined(self(vectors.layout_of(states.shape[1]), vectors.split(states)))

    def derivative(
        self, name: str, vectors: Vectors, about: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """The model's own "tangent" or "adjoint" about a state, applied to (value, column)."""
        valid = np.isfinite(about)[:, None]
        state = vectors.layout_of(None).ensemble(vectors.split(about[:, None].copy()))
        masked = vectors.split(np.where(valid, columns, np.nan))
        linear = partial(getattr(self.model, name), state)
        carried = self._checked(linear, vectors.layout_of(columns.shape[1]), masked, True)
        return np.where(valid, vectors.joined(carried), 0)

    def noise(
        self, vectors: Vectors, valid: Callable[[], np.ndarray], last: Noise | None
    ) -> Noise | None:
        """The model's error over this step. `last` serves again if that has not changed."""
        given = getattr(self.model, "noise", None)
        given = given(self.start, self.end) if callable(given) else given
        if given is None:
            return None
        if last is not None and last.stands_for(given):
            return last
        return Noise(given, vectors, valid())

    @property
    def _span(self) -> str:
        return f"from {show_time(self.start)} to {show_time(self.end)}"

    def _checked(
        self,
        model: ModelFunction,
        layout: Layout,
        columns: list[Array],
        is_difference: bool = False,
    ) -> list[Array]:
        state = layout.ensemble([array.copy() for array in columns])
        try:
            result = model(state, self.start, self.end)
        except MemberError:
            raise
        except Exception as error:
            culprit = self._failing_member(model, layout, columns)
            cause = error if isinstance(error, InputError) else repr(error)
            raise InputError(f"The model failed {self._span}{culprit}: {cause}") from error
        return self._accepted(layout, columns, result, state, is_difference)

    def _accepted(
        self,
        layout: Layout,
        columns: list[Array],
        result: Any,
        state: State | None = None,
        is_difference: bool = False,
    ) -> list[Array]:
        result = self._like(layout.ensemble(columns) if state is None else state, result, layout)
        after = [np.asarray(array) for array in layout.columns(result)]
        for stack, old, new in zip(layout.stacks, columns, after, strict=True):
            if not np.isfinite(new).all() and (lost := np.isfinite(old) & ~np.isfinite(new)).any():
                layers, members = np.nonzero(lost.reshape(*lost.shape[:2], -1).any(axis=2))
                names = dict.fromkeys(layout.layers.field[stack.layers][layers].tolist())
                raise InputError(
                    f"The model returned NaN or infinity in {listing(names)} {self._span}"
                    f"{_naming(layout, np.unique(members))}. Is its time step too long?"
                )
        # What was masked stays so, whatever the model made of it.
        after = [
            new if np.isfinite(old).all() else np.where(np.isfinite(old), new, old)
            for old, new in zip(columns, after, strict=True)
        ]
        return [
            self._in_own_units(layout, stack, result, old, new, is_difference)
            for stack, old, new in zip(layout.stacks, columns, after, strict=True)
        ]

    def _in_own_units(
        self,
        layout: Layout,
        stack: Stack,
        result: State,
        old: np.ndarray,
        new: np.ndarray,
        is_difference: bool,
    ) -> np.ndarray:
        """A stack's new columns, which must hold no fill value, in the units of the old."""
        for field in stack.fields:
            returned = result if isinstance(result, xr.DataArray) else result[field.template.name]
            own = slice(*(n - stack.layers.start for n in (field.layers.start, field.layers.stop)))
            codes = fill_values(old[own], new[own], returned)
            # A perturbation may grow from nothing to any number.
            if not is_difference and len(members := np.flatnonzero(~np.isnan(codes))):
                raise InputError(
                    f"The model returned {codes[members[0]]:.6g} in {field.name} {self._span}"
                    f"{_naming(layout, members)}. That is a fill value, or the model has blown up. "
                    "Check that it writes every value."
                )
            try:
                change = to_own_units(field, returned, old[own], new[own], is_difference)
            except InputError as error:
                raise InputError(
                    f"The model's result {self._span} has other units. {error}"
                ) from None
            if change != Conversion():
                # The array may be the model's own.
                new = new.copy()
                new[own] = change.scale * new[own] + change.offset
        return new

    def _failing_member(self, model: ModelFunction, layout: Layout, columns: list[Array]) -> str:
        if layout.member_dim is None:
            return ""
        state = layout.ensemble([array.copy() for array in columns])
        state = state.assign_coords({layout.member_dim: state[layout.member_dim].values})
        for number in range(layout.members):
            try:
                model(state.isel({layout.member_dim: [number]}), self.start, self.end)
            except Exception:
                return _naming(layout, np.array([number]))
        return ", for the members together but for none alone"

    def _like(self, state: State, result: Any, layout: Layout) -> State:
        """The model's result as a state of the given form. Fields that it left out stay."""
        if (
            isinstance(state, xr.DataArray)
            and isinstance(result, np.ndarray)
            and result.shape == state.shape
        ):
            return state.copy(deep=False, data=result)
        problem = f"The model, {self._span}{_naming(layout, np.arange(layout.members))}, returned"
        if not isinstance(result, type(state)):
            shape = f" of the shape {result.shape}" if hasattr(result, "shape") else ""
            raise InputError(
                f"{problem} a {type(result).__name__}{shape}, not the {type(state).__name__} it "
                "was given."
            )
        try:
            if _has_own_times(result, state):
                result = at_end(result, self.start, self.end)
            result = on_grid_of(state, result)
        except InputError as error:
            raise InputError(f"{problem} {error}") from None
        if isinstance(result, xr.Dataset):
            kept = [name for name in state.data_vars if name not in result.variables]
            if len(kept) == len(state.data_vars):
                raise InputError(
                    f"{problem} {listing(result.data_vars)}, and none of {listing(kept)}."
                )
            result = (
                result.assign({name: state[name].variable for name in kept}) if kept else result
            )
            others = (name for name in state.data_vars if str(name) not in layout.fields)
            if changed := [
                n for n in others if not result[n].variable.equals(layout.template[n].variable)
            ]:
                raise InputError(
                    f"{problem} a new {listing(changed)}, which is not estimated and so cannot be "
                    "carried on. Make it a field, or a float with members or with a covariance of "
                    "its own."
                )
        for field in layout.fields.values():
            new = (
                result.variable
                if isinstance(result, xr.DataArray)
                else result.variables[field.template.name]
            )
            if dict(new.sizes) != dict(field.template.sizes):
                raise InputError(
                    f"{problem} the sizes {dict(new.sizes)} for {field.name}, not "
                    f"{dict(field.template.sizes)}."
                )
        self._warn_of_moved_levels(state, result, layout)
        return result

    def _warn_of_moved_levels(self, state: State, result: State, layout: Layout) -> None:
        for name, old in state.coords.variables.items():
            new = result.coords.variables.get(name, old)
            if new._data is old._data or not varies_by_member(old) or new.sizes != old.sizes:
                continue
            fields = (f for f in layout.fields.values() if name in f.template.coords)
            if any(f.vertical and not f.vertical.follows_fields for f in fields) and (
                abs(new - old).max() > 1e-3 * abs(old).max()
            ):
                warn(
                    f"The model changes {name}, but observations are placed by its first values. "
                    "To have them follow it, keep it among the state's fields, or what it is made "
                    "of, such as the surface pressure, or WRF's P, PB, PH and PHB."
                )


def _has_own_times(result: State, state: State) -> bool:
    """A scalar time does not count: arithmetic leaves that of a forcing on a function's result."""
    if set(result.dims) <= set(state.dims) or (name := find_time(result)) is None:
        return False
    return not set(result[name].dims) <= set(state.dims)


def _naming(layout: Layout, members: np.ndarray) -> str:
    if layout.member_dim is None or layout.template[layout.member_dim].attrs.get(PROBES):
        return ""
    if len(members) == layout.members > 1:
        return ", for every member"
    return f", for member {listing(layout.template[layout.member_dim].values[members])}"


def fill_values(old: np.ndarray, new: np.ndarray, returned: xr.DataArray) -> np.ndarray:
    """For each member a fill value that it has gained, or NaN. Both are (layer, member, *grid).

    A value counts only if it lies far outside its layer's old range, so 999 hPa does not.
    """
    old, new = old.reshape(len(old), -1), new.reshape(*new.shape[:2], -1)
    low, high = (pick.reduce(old, axis=1).astype(float)[:, None] for pick in (np.fmin, np.fmax))
    found = np.full(new.shape[1], np.nan)
    for pick in (np.fmin, np.fmax):
        ends = pick.reduce(new, axis=2).astype(float)
        is_far = (np.maximum(low - ends, ends - high) > np.abs(ends) / 2) & (ends != 0)
        if not is_far.any():
            continue
        codes = np.concatenate([_FILL_VALUES, *_declared(returned)])
        is_fill = np.isclose(ends[..., None], codes, 2e-7, 0).any(-1) | (np.abs(ends) >= _HUGE)
        size = np.maximum(np.abs(low), np.abs(high))
        for layer, member in np.argwhere((size > 0) & (np.abs(ends) > 1e6 * np.maximum(size, 100))):
            # A code that is on no list: one vast number, again and again, and nothing near it.
            near = new[layer][np.abs(new[layer]) > abs(ends[layer, member]) / 1e3]
            is_fill[layer, member] |= len(near) > 1 and bool((near == near[0]).all())
        layers, members = np.nonzero(is_far & is_fill)
        found[members] = ends[layers, members]
    return found


def _declared(returned: xr.DataArray) -> list[np.ndarray]:
    given = (
        np.ravel(place.get(key, []))
        for place in (returned.attrs, returned.encoding)
        for key in ("_FillValue", "missing_value")
    )
    return [codes for codes in given if codes.dtype.kind in "iuf"]


def to_own_units(
    field: Field, returned: xr.DataArray, old: np.ndarray, new: np.ndarray, is_difference: bool
) -> Conversion:
    """From the units that a result states to the field's.

    xarray's arithmetic drops a label, or leaves that of a factor. So units count only if they can
    be converted, and if the numbers do not contradict them.
    """
    label = text_attribute(returned, "units")
    if label in ("", field.units) or any(
        horizontal_rank("", returned, kind) for kind in ("latitude", "longitude")
    ):
        return Conversion()
    source, target = stated_units(returned.attrs), stated_units(field.template.attrs)
    names = (text_attribute(field.template, key) for key in ("standard_name", "long_name"))
    try:
        change = conversion(source, target, field.name, ", ".join(names))
    except InputError:
        if label != "1" and are_alike(source, target):
            raise
        return Conversion()
    change = Conversion(change.scale) if is_difference else change
    valid = np.isfinite(old)
    old, new = old[valid].astype(float), new[valid].astype(float)
    as_it_is, converted = (
        np.linalg.norm(x - old) for x in (new, change.scale * new + change.offset)
    )
    if label == "1":
        return change if converted < as_it_is else Conversion()
    is_large = change.offset or not 0.1 < change.scale < 10
    if is_large and as_it_is < min(converted / 10, np.linalg.norm(old) / 2):
        warn(
            f"The model labels {field.name} as {label!r}, but its numbers are those of "
            f"{field.units!r}, and are taken so. Correct the attribute units of its result."
        )
        return Conversion()
    return change
