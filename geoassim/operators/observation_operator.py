"""What observations see of a state, through interpolation or the user's own functions."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.grids.axes import find_horizontal, find_member, text_attribute
from geoassim.grids.blocks import Array, collect_blocks, defer, is_lazy
from geoassim.grids.layout import Layout, State
from geoassim.grids.levels import positive_of
from geoassim.observations.table import Table
from geoassim.operators.interpolation import Gather, Stencil, partial_sums, total
from geoassim.operators.linear import WeightedSum
from geoassim.operators.locating import Network, field_named
from geoassim.units import are_alike

_MOST_IN_DOUBLE = 2**24
Operator = Callable[[Any, xr.Dataset], xr.DataArray]


class ObservationOperator:
    """A table of observations made ready for states of one layout."""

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
        self.network = Network(layout, table, self.given, self._column, positive)
        self.gathers: dict[int, Gather] = {}

    def _column(self, name: str) -> xr.DataArray | None:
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
    def operators(self) -> dict[str, tuple[Operator, np.ndarray]]:
        """The user's functions, each with its usable rows."""
        return {
            quantity: (self.given[quantity], usable)
            for quantity, rows in self.network.rows_of.items()
            if quantity in self.given
            and not isinstance(self.given[quantity], WeightedSum)
            and len(usable := self.network.usable(rows))
        }

    def see(self, columns: list[Array], state: Callable[[], State] | None) -> Any:
        """What each row sees (row, member) of columns, NaN where it sees nothing.

        `state` gives the same values with labels, for the user's functions, which are otherwise
        left out. The result is lazy where the columns are.
        """
        shape = len(self.network.table), columns[0].shape[1]
        # Where memory counts, what is seen of a float32 state is float32 too.
        is_single = all(array.dtype == np.float32 for array in columns)
        dtype = np.float32 if is_single and shape[0] * shape[1] > _MOST_IN_DOUBLE else np.float64
        parts = [
            self._parts(number, array, stencil, dtype)
            for number, (array, stencil) in enumerate(
                zip(columns, self.network.stencils, strict=True)
            )
            if stencil is not None
        ]
        operators = {} if state is None else self.operators
        labelled = state() if state is not None and operators else None
        given = [self.call(quantity, labelled) for quantity in operators]
        rows = [rows for _, rows in operators.values()]
        return defer(_gathered, shape, dtype, self.network.constant, rows, *given, *parts)

    def _parts(self, number: int, array: Array, stencil: Stencil, dtype: type) -> Any:
        stack = self.layout.stacks[number]
        if is_lazy(array):
            return collect_blocks(partial_sums, array, stencil, stack.layers.start, dtype)
        if number not in self.gathers:
            self.gathers[number] = Gather(
                stencil, np.arange(stack.grid.lat.size), stack.layers.start
            )
        return np.array([self.gathers[number](array.reshape(*array.shape[:2], -1), dtype)])

    def call(self, quantity: str, state: Any) -> Array:
        """What a user's function gives (row, member) for the usable rows of its quantity."""
        operator, rows = self.operators[quantity]
        # A function that changes its arguments must not reach the user's own arrays.
        own = self.obs.isel(obs=rows if self.rows is None else self.rows[rows])
        seen = operator(state.copy(), own.assign(lon=self._in_range(own["lon"])))
        member_dim = find_member(state)
        wanted = {"obs": len(rows)} | ({member_dim: state.sizes[member_dim]} if member_dim else {})
        if not isinstance(seen, xr.DataArray):
            raise InputError(
                f"The operator for {quantity!r} returned a {type(seen).__name__}; it must return "
                f"a DataArray along {listing(wanted)}."
            )
        seen = seen.squeeze([dim for dim, n in seen.sizes.items() if n == 1 and dim not in wanted])
        if "obs" not in seen.dims and len(rows) == 1:
            seen = seen.expand_dims("obs")
        if dict(seen.sizes) != wanted:
            raise InputError(
                f"The operator for {quantity!r} returned the sizes {dict(seen.sizes)}; they must "
                f"be {wanted}."
            )
        self._adopt_units(quantity, text_attribute(seen, "units"))
        return seen.transpose(*wanted).data.reshape(len(rows), -1)

    def _in_range(self, lon: xr.DataArray) -> xr.DataArray:
        """Longitudes as the state counts them, which `interp` and `sel` do not see to."""
        field = self.layout.stacks[0].fields[0].template
        labels = field[find_horizontal(field, "longitude")].values
        turns = np.round((lon.values - (np.nanmin(labels) + np.nanmax(labels)) / 2) / 360)
        return lon.copy(data=lon.values - 360 * turns)

    def _adopt_units(self, quantity: str, units: str) -> None:
        network = self.network
        rows, field = network.rows_of[quantity], field_named(self.layout, quantity)
        target = units or (field.units if field else "")
        # Arithmetic hands a field's units on to whatever is made of it, so they may be untrue.
        is_inherited = any(target == field.units for field in self.layout.fields.values())
        if not is_inherited or all(
            are_alike(own, target) for own in set(network.table.units[rows].tolist())
        ):
            network.convert(rows, target, quantity)
            network.units_checked[rows] &= not is_inherited


def _gathered(
    shape: tuple[int, int],
    dtype: type,
    constant: np.ndarray,
    rows: list[np.ndarray],
    *results: np.ndarray,
) -> np.ndarray:
    given, boxes = results[: len(rows)], results[len(rows) :]
    seen = total([part for box in boxes for part in box.flat], *shape, dtype)
    if constant.any():
        seen += constant[:, None]
    for at, values in zip(rows, given, strict=True):
        seen[at] = values
    return seen
