"""The observation operator H, which gives the model equivalent H(x) of each observation.

By default H interpolates the field that an observation names to its place, level and time, with the
weights of `locating.Network`. A quantity may have a function of the user's instead.
"""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.grids.axes import find_horizontal, find_member, text_attribute
from geoassim.grids.blocks import (
    Array,
    ByBlock,
    Region,
    collect_blocks,
    defer,
    is_lazy,
    points_in,
    whole_columns,
)
from geoassim.grids.layout import Layout, State
from geoassim.grids.levels import positive_of
from geoassim.observations.table import Table
from geoassim.operators.interpolation import Gather, Stencil, partial_sums, total
from geoassim.operators.locating import Network
from geoassim.operators.retrieval import ProfileSums, profile_sums
from geoassim.operators.sums import WeightedSum

_MOST_IN_DOUBLE = 2**24
Operator = Callable[[Any, xr.Dataset], xr.DataArray]


class ObservationOperator:
    """H for one table of observations, and states of one layout. Applying it changes nothing.

    A function's units are known only from its result. So with H(x) comes a `Network` that has the
    observed values and errors in the same units.
    """

    def __init__(
        self,
        layout: Layout,
        obs: xr.Dataset,
        operators: Mapping[str, Operator] | None = None,
        part: tuple[np.ndarray, Table] | None = None,
    ) -> None:
        """`part` is some rows of `obs`, and their table; by default all."""
        self.given = {} if operators is None else operators
        if not isinstance(self.given, Mapping) or not all(map(callable, self.given.values())):
            raise InputError('operators must map quantities to functions: {"name": function}.')
        self.layout, self.obs = layout, obs
        self.rows: np.ndarray | None = None if part is None else part[0]
        table = Table.of(obs) if part is None else part[1]
        positive = positive_of(obs["level"]) if "level" in obs.variables else ""
        self.network = Network(layout, table, self.given, self.column, positive)
        self.gathers: dict[int, Gather] = {}

    def column(self, name: str) -> xr.DataArray | None:
        if name not in self.obs.variables:
            return None
        own = self.obs[name]
        variable = own.variable.set_dims({"obs": self.obs.sizes["obs"], **own.sizes}).compute()
        labels = {n: c.variable for n, c in own.coords.items() if c.dims and "obs" not in c.dims}
        values = xr.DataArray(variable, labels)
        return values if self.rows is None else values[self.rows]

    def refilled(self, rows: np.ndarray, table: Table) -> "ObservationOperator":
        """For other rows of `obs` at the same places."""
        other = copy.copy(self)
        other.rows, other.network = rows, self.network.refilled(table)
        return other

    @property
    def functions(self) -> dict[str, tuple[Operator, np.ndarray]]:
        """The user's functions, each with its usable observations."""
        return {
            quantity: (self.given[quantity], usable)
            for quantity, rows in self.network.rows_of.items()
            if quantity in self.given
            and not isinstance(self.given[quantity], WeightedSum)
            and len(usable := self.network.usable(rows))
        }

    def __call__(self, columns: list[Array], layout: Layout | None = None) -> tuple[Array, Network]:
        """H(x) (obs, member) of columns: NaN where there is none, and lazy where they are.

        `layout` labels the columns for functions, if they have other members than H's own.
        """
        state = (layout or self.layout).ensemble(columns) if self.functions else None
        return self._applied(columns, state)

    def of_state(self, state: State) -> tuple[Array, Network]:
        return self._applied(list(map(whole_columns, self.layout.columns(state))), state)

    def interpolated(self, columns: list[Array]) -> Array:
        """H(x) without the functions."""
        return self._applied(columns, None)[0]

    def _applied(self, columns: list[Array], state: State | None) -> tuple[Array, Network]:
        shape = len(self.network.table), columns[0].shape[1]
        # Where memory counts, H(x) of a float32 state is float32 too.
        is_single = all(array.dtype == np.float32 for array in columns)
        dtype = np.float32 if is_single and shape[0] * shape[1] > _MOST_IN_DOUBLE else np.float64
        parts = [
            self._parts(number, array, stencil, dtype)
            for number, (array, stencil) in enumerate(
                zip(columns, self.network.stencils, strict=True)
            )
            if stencil is not None
        ]
        for sums in self.network.profiles:
            number = [stack.grid for stack in self.layout.stacks].index(sums.field.grid)
            first = self.layout.stacks[number].layers.start
            own = ByBlock(sums, ProfileSums.within)
            parts.append(collect_blocks(profile_sums, columns[number], own, first, dtype))
        functions = {} if state is None else self.functions
        results = {quantity: self.call(quantity, state) for quantity in functions}
        rows = [rows for _, rows in functions.values()]
        given = [values for values, _ in results.values()]
        Hx = defer(_gathered, shape, dtype, self.network.constant, rows, given, parts)
        units = {quantity: units for quantity, (_, units) in results.items()}
        return Hx, self.network.in_units_of(self.layout, units)

    def _parts(self, number: int, array: Array, stencil: Stencil, dtype: type) -> Array:
        stack = self.layout.stacks[number]
        if is_lazy(array):
            own = ByBlock(stencil, partial(_within, stack.grid.shape))
            return collect_blocks(partial_sums, array, own, stack.layers.start, dtype)
        if number not in self.gathers:
            self.gathers[number] = Gather(
                stencil, np.arange(stack.grid.lat.size), stack.layers.start
            )
        return np.array([self.gathers[number](array.reshape(*array.shape[:2], -1), dtype)])

    def call(self, quantity: str, state: Any) -> tuple[Array, str]:
        """A function's result (obs, member) for its usable observations, and the units."""
        operator, rows = self.functions[quantity]
        # A function that changes its arguments must not reach the user's own arrays.
        own = self.obs.isel(obs=rows if self.rows is None else self.rows[rows])
        Hx = operator(state.copy(), own.assign(lon=self._in_range(own["lon"])))
        member_dim = find_member(state)
        wanted = {"obs": len(rows)} | ({member_dim: state.sizes[member_dim]} if member_dim else {})
        if not isinstance(Hx, xr.DataArray):
            raise InputError(
                f"The operator for {quantity!r} returned a {type(Hx).__name__}; it must return "
                f"a DataArray along {listing(wanted)}."
            )
        Hx = Hx.squeeze([dim for dim, n in Hx.sizes.items() if n == 1 and dim not in wanted])
        if "obs" not in Hx.dims and len(rows) == 1:
            Hx = Hx.expand_dims("obs")
        if dict(Hx.sizes) != wanted:
            raise InputError(
                f"The operator for {quantity!r} returned the sizes {dict(Hx.sizes)}; they must "
                f"be {wanted}."
            )
        return Hx.transpose(*wanted).data.reshape(len(rows), -1), text_attribute(Hx, "units")

    def _in_range(self, lon: xr.DataArray) -> xr.DataArray:
        """Longitudes as the state counts them, which `interp` and `sel` do not see to."""
        field = self.layout.stacks[0].fields[0].template
        labels = field[find_horizontal(field, "longitude")].values
        turns = np.round((lon.values - (np.nanmin(labels) + np.nanmax(labels)) / 2) / 360)
        return lon.copy(data=lon.values - 360 * turns)


def _within(shape: tuple[int, ...], stencil: Stencil, region: Region) -> Stencil:
    return stencil.on(points_in(region, shape))[0]


def _gathered(
    shape: tuple[int, int],
    dtype: type,
    constant: np.ndarray,
    rows: list[np.ndarray],
    given: list[np.ndarray],
    boxes: list[np.ndarray],
) -> np.ndarray:
    Hx = total([part for box in boxes for part in box.flat], *shape, dtype)
    if constant.any():
        Hx += constant[:, None]
    for at, values in zip(rows, given, strict=True):
        Hx[at] = values
    return Hx
