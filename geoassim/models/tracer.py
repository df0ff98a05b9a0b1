"""One tracer of a labelled state as plain values, and the steps that `Transport` gives it."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.grids.axes import (
    find_horizontal,
    find_member,
    find_time,
    position_dims,
    text_attribute,
)
from geoassim.grids.grid import Grid, matching_labels
from geoassim.grids.layout import State, gridded_fields
from geoassim.grids.times import as_time, between, period
from geoassim.models.base import at_time, seconds
from geoassim.models.semi_lagrangian import Move, Sphere, Step
from geoassim.models.wind_field import Component, the_wind
from geoassim.units import Conversion, are_alike, conversion, of_difference

_HOUR, _USUAL_WIND = 3600.0, 20.0  # s, m/s
_KEPT_WEIGHTS = 4 * 10**6


class Tracer:
    """`model` is a `Transport`. The values are (batch × point, column), as its steps take them."""

    def __init__(self, model: Any, state: State, name: str) -> None:
        self.model, fields = model, gridded_fields(state)
        self.tracer, grid = fields[name], Grid.of(fields[name])
        if (time := find_time(self.tracer)) is not None and self.tracer[time].size > 1:
            raise InputError(f"The state has {self.tracer[time].size} times. Select the first.")
        given = model._kept.get("wind")
        wind = given or [fields[n] for n in the_wind(fields, "With no wind given, the state")]
        further = list(dict.fromkeys(dim for one in wind for dim in _further(one)))
        self.wind = [self._on_own_labels(one, "The wind", further) for one in wind]
        self.flow: dict[Any, xr.Variable] | None = None  # the state's wind, once it is forecast
        own = {dim for one in self.wind for dim in further if one.sizes.get(dim, 1) > 1}
        sizes = self.tracer.sizes
        self.batch = {dim: size for dim, size in sizes.items() if dim in own}
        self.sizes = self.batch | {dim: sizes[dim] for dim in grid.dims} | dict(sizes)
        self.sphere, self.components, self.moves = self._prepared(grid, further)
        self.values = self._plain(self.tracer.variable, name)

        units = text_attribute(self.tracer, "units")
        source = fields[model.source] if isinstance(model.source, str) else model.source
        if source is not None:
            self._check_source(source)
        self.per_second = _per_second(source, units)
        self.source = self._forcing(source, "The source", Conversion(self.per_second))
        self.own_source = self.source(None) if isinstance(model.source, str) else None
        stated = (
            text_attribute(model.inflow, "units") if isinstance(model.inflow, xr.DataArray) else ""
        )
        self.inflow = self._forcing(model.inflow, "The inflow", conversion(stated, units, "inflow"))

    def _check_source(self, source: Any) -> None:
        if self.model.inflow is None and not all(self.sphere.stencils.poles):
            raise InputError(
                "With a source on a regional grid, give inflow: the tracer in the air that enters, "
                "such as 0. Otherwise that air is the edge's own, where the source would pile up."
            )
        sizes, member = self.tracer.sizes, find_member(self.tracer)
        for dim in _further(self.tracer) if isinstance(source, xr.DataArray) else ():
            if sizes[dim] > 1 and dim != member and source.sizes.get(dim, 1) == 1:
                raise InputError(
                    f"The tracer has {sizes[dim]} values along {dim}, and the source does not say "
                    "in which it lies. Give it that dimension, with zeros where there is no source."
                )

    def _prepared(
        self, grid: Grid, further: list[Any]
    ) -> tuple[Sphere, list[Component], dict[Any, Move]]:
        """What the model keeps from its last call, if that had the same grid and levels."""
        is_given = "wind" in self.model._kept
        labels = [one[d].values.tolist() for one in self.wind for d in further if d in one.dims]
        key = grid.dims, grid.lat.tobytes(), grid.lon.tobytes(), list(self.batch), labels
        last = self.model._kept.get("grid")
        is_same = last is not None and last[0] == key
        if not (is_same and is_given):
            components = [Component(one, one is self.wind[0], grid) for one in self.wind]
            last = key, last[1] if is_same else Sphere(_checked(grid)), components, {}
            self.model._kept["grid"] = last if is_given else (*last[:2], None, None)
        return last[1:]

    def _on_own_labels(self, field: xr.DataArray, owner: str, dims: Sequence[Any]) -> Any:
        """With the tracer's labels along some dimensions, such as levels and members."""
        tracer = self.tracer
        for dim in (dim for dim in dims if field.sizes.get(dim, 1) > 1):
            if dim not in tracer.dims and dim in tracer.coords and not tracer[dim].dims:
                tracer = tracer.expand_dims(dim)
            if dim not in tracer.dims:
                raise InputError(
                    f"{owner} has {field.sizes[dim]} values along {dim}, which the tracer lacks. "
                    "Select one, or rename that dimension to the tracer's."
                )
            index = np.arange(field.sizes[dim])
            # On dask the members come a few at a time, numbered if they have no labels.
            is_numbered = dim == find_member(tracer) and len(index) != tracer.sizes[dim]
            if dim in tracer.indexes and (dim in field.indexes or is_numbered):
                is_longitude = dim == find_horizontal(tracer, "longitude")
                index = matching_labels(field.get_index(dim), tracer.indexes[dim], is_longitude)
            if (index < 0).any() or len(index) != tracer.sizes[dim]:
                raise InputError(f"{owner} differs from the tracer in {dim}. Interpolate it.")
            if not np.array_equal(index, np.arange(field.sizes[dim])):
                # The labels tell `_prepared` which were chosen.
                field = field.assign_coords({dim: field[dim]}).isel({dim: index})
        return field

    def _plain(self, variable: xr.Variable, owner: str) -> np.ndarray:
        variable = variable.squeeze([dim for dim in variable.dims if dim not in self.sizes])
        values = variable.set_dims(self.sizes).values.astype(float)
        if not np.isfinite(values).all():
            raise InputError(f"{owner} has gaps (NaN), and Transport needs a whole field.")
        return values.reshape(
            self.sphere.grid.lat.size * np.prod([*self.batch.values()], dtype=int), -1
        )

    def _forcing(self, given: Any, owner: str, change: Conversion) -> Callable[[Any], Any]:
        """Its values as a function of time."""
        if not isinstance(given, xr.DataArray):
            values = None if given is None else self._plain(xr.Variable((), given), owner)
            return lambda _: values
        if not set(dims := self.sphere.grid.dims) <= set(given.dims):
            raise InputError(f"{owner} must be on the tracer's grid, along {listing(dims)}.")
        own = self._on_own_labels(given, owner, [*_further(given), *dims])
        return lambda time: (
            change.scale * self._plain(at_time(own, time, owner), owner) + change.offset
        )

    def variable(self, values: np.ndarray) -> xr.Variable:
        found = xr.Variable(tuple(self.sizes), values.reshape(*self.sizes.values()))
        return found.transpose(*self.tracer.dims)

    def labelled(self, state: State, name: str, values: np.ndarray) -> Any:
        new = self.variable(values).data
        if isinstance(state, xr.DataArray):
            return state.copy(deep=False, data=new)
        return state.assign({name: state[name].variable.copy(deep=False, data=new)})

    def forecast(self, start: Any, end: Any) -> np.ndarray:
        values = self.values
        for step, time in self.steps(start, end):
            values = step(values, self.source(time), self.inflow(time))
        return values

    def steps(self, start: Any, end: Any) -> Iterator[tuple[Step, Any]]:
        """Each step, with the time of its middle."""
        model = self.model
        start, end = as_time(start), as_time(end)
        if (span := seconds(start, end)) < 0:
            raise InputError("Transport runs forward only, so end must not be before start.")
        longest = min(1e3 * self.sphere.grid.spacing / _USUAL_WIND, _HOUR)
        longest = longest if model.dt is None else period(model.dt, "dt").total_seconds()
        if not (count := int(np.ceil(span / longest - 1e-9))):
            return
        dt = span / count
        lifetime = np.inf if model.decay is None else period(model.decay, "decay").total_seconds()
        half = dt / 2 if model.decay is None else -lifetime * np.expm1(-dt / lifetime) / 2
        diffusion = self.sphere.diffusion(model.diffusion * dt) if model.diffusion else None
        times = [between(start, end, number / count) for number in range(count + 1)]
        for before, after in itertools.pairwise(times):
            settings = np.exp(-dt / lifetime), half, model.inflow is not None, diffusion
            yield Step(self._move(before, after), *settings), between(before, after, 0.5)

    def _move(self, start: Any, end: Any) -> Move:
        is_steady = not callable(self.model.wind) and all(
            (time := find_time(one)) is None or one[time].size == 1 for one in self.wind
        )
        key = round(seconds(start, end), 3), None if is_steady else start
        if (move := self.moves.get(key)) is None:
            move = self.sphere.moved(self.origins(start, end), self.model.linear)
            if sum(one.linear.nnz for one in list(self.moves.values())) > _KEPT_WEIGHTS:
                self.moves.clear()
            if not callable(self.model.wind):
                self.moves[key] = move
        return move

    def origins(self, start: Any, end: Any, places: np.ndarray | None = None) -> np.ndarray:
        """Where the air was at `start` (batch, place, 3). Its path is traced an hour at a time."""
        span = seconds(start, end)
        count = max(int(np.ceil(span / _HOUR - 1e-9)), 1)
        wind_at = self._winds(start, end)
        places = self.sphere.grid.position if places is None else places
        for number in reversed(range(count)):
            wind = wind_at((number + 0.5) / count)
            places = np.broadcast_to(places, (len(wind), *places.shape[-2:]))
            places = self.sphere.upwind(places, wind, span / count)
        return places

    def _winds(self, start: Any, end: Any) -> Callable[[float], np.ndarray]:
        """The vectors (batch, point, 3) at a share of a step."""
        if not callable(flow := self.model.wind):
            return lambda share: self._vectors(self.wind, between(start, end, share))
        before = self._vectors(self.wind, None)
        ahead = flow(xr.Dataset({one.name: one for one in self.wind}), start, end)
        self.wind = [ahead[one.name] for one in self.wind]
        self.flow = {one.name: one.variable for one in self.wind}
        after = self._vectors(self.wind, None)
        return lambda share: before + share * (after - before)

    def _vectors(self, wind: list[xr.DataArray], time: Any) -> np.ndarray:
        parts = []
        for component, field in zip(self.components, wind, strict=True):
            own = at_time(field, time, "The wind")
            extra = [dim for dim in own.dims if dim not in (*component.dims, *self.batch)]
            parts.append(component(own.squeeze(extra), self.batch))
        return parts[0] + parts[1]


def _further(field: xr.DataArray) -> list[Any]:
    """A field's dimensions but those of its grid and its time."""
    time = find_time(field)
    known = (*position_dims(field)[0], *(() if time is None else field[time].dims))
    return [dim for dim in field.dims if dim not in known]


def _per_second(source: object, units: str) -> float:
    """The factor that takes a source to the tracer's units a second."""
    if not (isinstance(source, xr.DataArray) and (stated := text_attribute(source, "units"))):
        return 1.0
    if not units:
        raise InputError(
            f"The source is in {stated!r}, and the tracer has no units to convert that to. Give "
            "the tracer the attribute units."
        )
    # Apart, since such as ppmV are known only by themselves.
    parts = re.fullmatch(r"(.+?)(?: ?/ ?| per )([a-z]+)|(.+?)[ .]([a-z]+)(?:\^|\*\*)?-1", stated)
    amount, span = filter(None, parts.groups()) if parts else ("", "")
    if span and are_alike(span, "s"):
        change = conversion(of_difference(amount), of_difference(units), "the source")
        return change.scale / conversion(span, "s").scale
    return conversion(stated, f"{of_difference(units)} s-1", "the source").scale


def _checked(grid: Grid) -> Grid:
    # A curvilinear grid that goes round the globe has seams, which its positions do not tell.
    is_whole = grid.axes is not None or (
        np.isfinite(grid.position).all() and grid.areas().sum() < 9
    )
    if len(grid.shape) != 2 or min(grid.shape) < 3 or not is_whole:
        raise InputError(
            "Transport needs at least 3 by 3 points of a regional grid, or of a global one of "
            "latitudes and longitudes. Interpolate the state to such a grid."
        )
    return grid
