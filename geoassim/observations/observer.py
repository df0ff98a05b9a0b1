"""What observations see of a state, through interpolation or the user's own functions."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.grids.axes import find_member, text_attribute
from geoassim.grids.blocks import collect_blocks, defer
from geoassim.grids.layout import Array, Layout, State
from geoassim.observations.network import Network, field_named
from geoassim.observations.stencil import partial_sums, total
from geoassim.observations.table import Table
from geoassim.units import are_alike

Operator = Callable[[Any, xr.Dataset], xr.DataArray]


class Observer:
    """A table of observations made ready for states of one layout."""

    def __init__(
        self, layout: Layout, obs: xr.Dataset, operators: Mapping[str, Operator] | None = None
    ) -> None:
        operators = {} if operators is None else operators
        if not isinstance(operators, Mapping) or not all(map(callable, operators.values())):
            raise InputError('operators must map quantities to functions: {"name": function}.')
        self.layout, self.obs = layout, obs
        self.network = Network(layout, Table.of(obs), operators)
        self.unused_operators = [name for name in operators if name not in self.network.rows_of]
        self.operators = {
            quantity: (operators[quantity], usable)
            for quantity, rows in self.network.rows_of.items()
            if quantity in operators and len(usable := self.network.usable(rows))
        }

    def see(self, columns: list[Array], state: Callable[[], State]) -> Any:
        """What each row sees (row, member) of columns, NaN where it sees nothing.

        `state` gives the same values with labels, for the user's functions. The result is lazy
        where the columns are.
        """
        parts = [
            collect_blocks(partial_sums, array, stencil, stack.layers.start)
            for array, stencil, stack in zip(
                columns, self.network.stencils, self.layout.stacks, strict=True
            )
            if stencil is not None
        ]
        labelled = state() if self.operators else None
        given = [self.call(quantity, labelled) for quantity in self.operators]
        rows = [rows for _, rows in self.operators.values()]
        shape = len(self.network.table), columns[0].shape[1]
        return defer(_gathered, shape, rows, *given, *parts)

    def call(self, quantity: str, state: Any) -> Array:
        """What a user's function gives (row, member) for the usable rows of its quantity."""
        operator, rows = self.operators[quantity]
        # A function that changes its arguments must not reach the user's own arrays.
        seen = operator(state.copy(), self.obs.isel(obs=rows))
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

    def _adopt_units(self, quantity: str, units: str) -> None:
        # Arithmetic hands a field's units on to whatever is made of it, so they prove nothing.
        rows = self.network.rows_of[quantity]
        if units and all(units != field.units for field in self.layout.fields.values()):
            self.network.convert(rows, units, quantity)
        elif (field := field_named(self.layout, quantity)) and all(
            are_alike(own, field.units) for own in set(self.network.table.units[rows].tolist())
        ):
            self.network.convert(rows, field.units, quantity)


def _gathered(shape: tuple[int, int], rows: list[np.ndarray], *results: np.ndarray) -> np.ndarray:
    given, boxes = results[: len(rows)], results[len(rows) :]
    seen = total([part for box in boxes for part in box.flat], *shape)
    for at, values in zip(rows, given, strict=True):
        seen[at] = values
    return seen
