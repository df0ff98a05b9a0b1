"""Observations placed on a state's grid: the field that each measures, where, and in what units."""

import copy
import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from geoassim.errors import InputError, listing
from geoassim.grids.axes import text_attribute
from geoassim.grids.grid import Grid
from geoassim.grids.horizontal import Weights, has_cells, horizontal_weights
from geoassim.grids.layout import Field, Layout
from geoassim.grids.levels import no_levels
from geoassim.grids.sphere import great_circle, unit_vectors
from geoassim.observations.flags import Flag, add_flag
from geoassim.observations.table import Table, groups, is_possible, refuse_bad_errors
from geoassim.operators import vertical
from geoassim.operators.interpolation import Sites, Stencil
from geoassim.operators.sums import Columns, Sum, Term, WeightedSum, along_beam
from geoassim.units import DIFFERENCE, are_alike, conversion, of_difference


def field_named(layout: Layout, quantity: str) -> Field | None:
    """The field that a quantity names: exactly, in another letter case, or by standard name."""
    if quantity in layout.gridded:
        return layout.gridded[quantity]
    matches = [
        field
        for name, field in layout.gridded.items()
        if quantity.lower() in (name.lower(), text_attribute(field.template, "standard_name"))
    ]
    return matches[0] if quantity and len(matches) == 1 else None


def _paired_field(layout: Layout, quantity: str, others: Collection[str]) -> Field:
    if field := field_named(layout, quantity):
        return field
    if len(layout.gridded) == 1 and len(others) == 1:
        return next(iter(layout.fields.values()))
    fields = listing(layout.fields, 30)
    if not quantity:
        raise InputError(f"Give the observations a variable: the state has the fields {fields}.")
    raise InputError(
        f"The state has no field {quantity!r}; it has {fields}. Select or rename the "
        "observations' variable, or give it a function in operators=."
    )


class Network:
    """Plain arrays along the rows of a table, for one layout.

    Attributes
    ----------
    placed, qc
        The flags that follow from the geometry, and from the values too.
    value, error, units
        In the units of what the row's operator gives.
    quantity, field
        The name that the row goes by, and the field that it is interpolated from, if any.
    gap
        Kilometres to the nearest grid point.
    stencils
        For each stack of the layout, or None if no row is interpolated from it.
    """

    def __init__(
        self,
        layout: Layout,
        table: Table,
        operators: Mapping[str, Any],
        column: Callable[[str], Any] | None = None,
        positive: str = "",
    ) -> None:
        """`column` gives further variables of the rows, and `positive` their levels' direction."""
        self.table, self.positive = table, positive
        self.placed = np.zeros(len(table), np.int8)
        add_flag(
            self.placed, ~is_possible(table, layout.stacks[0].grid.lon), Flag.IMPOSSIBLE_POSITION
        )
        self.scale, self.offset, self.error_scale = np.repeat([[1.0], [0.0], [1.0]], len(table), 1)
        self.position = unit_vectors(*np.where(self.placed, np.nan, [table.lat, table.lon]))
        self.prepared: dict[bytes, dict[Any, Any]] | None = None
        self.units = table.units.astype(object)
        self.units_checked = np.zeros(len(table), bool)
        self.level, self.gap = no_levels(len(table)), np.zeros(len(table))
        self.quantity, self.field = table.quantity, np.full(len(table), "", object)
        self.looks_swapped = False
        if len(table) and not table.quantity.any():
            known = operators if len(operators) == 1 else layout.gridded
            self.quantity = np.full(len(table), next(iter(known)) if len(known) == 1 else "")
        self.rows_of = dict(groups(self.quantity))
        sums = {name: one._sum for name, one in operators.items() if isinstance(one, WeightedSum)}
        if "los_wind" not in {*layout.fields, *operators}:
            sums["los_wind"] = along_beam
        interpolated = [name for name in self.rows_of if name not in {*operators, *sums}]
        self.constant = np.zeros(len(table))
        self.reads_more = False  # whether the weights depend on more than the table
        sites = [Sites.none()]
        stencils: dict[Grid, list[Stencil]] = {}
        for quantity, rows in self.rows_of.items():
            if quantity in sums:
                terms = self._terms(layout, sums[quantity], quantity, column)
            elif quantity in operators:
                field = field_named(layout, quantity) or next(iter(layout.fields.values()))
                self._locate(layout, field, rows)
                continue
            else:
                field = _paired_field(layout, quantity, interpolated)
                self.field[rows] = field.name
                vertical.refuse_directions(quantity or field.name, table, rows)
                label = quantity if quantity == field.name else f"{quantity} ({field.name})"
                self._convert(rows, field.stated_units, label, field.names)
                terms = [(field, np.ones(len(rows)))]
            for field, weights in terms:
                vertical.refuse_turned_wind(field)
                own = self._interpolate(layout, field, rows, all_levels=weights.ndim > 1)
                level = (own.layer - field.first_layer) % field.level_count
                at = np.searchsorted(rows, own.row)
                factor = np.nan_to_num(weights[at, level] if weights.ndim > 1 else weights[at])
                share = 1 / len(terms) / (field.level_count if weights.ndim > 1 else 1)
                stencil = Stencil.of(
                    own, factor, share, field, layout.fields.get(field.partner or "")
                )
                stencils.setdefault(field.grid, []).append(stencil)
                sites.append(dataclasses.replace(own, weight=own.weight * factor))
        self.sites = Sites.joined(sites)
        self.stencils = [
            Stencil.joined(stencils[stack.grid]).by_point() if stack.grid in stencils else None
            for stack in layout.stacks
        ]

    def _terms(
        self,
        layout: Layout,
        sum_of: Callable[[Layout, int, Columns], Sum],
        quantity: str,
        more: Any,
    ) -> list[Term]:
        rows = self.rows_of[quantity]

        def column(name: str) -> Any:
            if name in ("azimuth", "elevation"):
                return getattr(self.table, name)[rows]
            self.reads_more = True
            return None if more is None or (values := more(name)) is None else values[rows]

        terms, units, constant = sum_of(layout, len(rows), column)
        self._convert(rows, units, f"{quantity} ({terms[0][0].name})", terms[0][0].names)
        self.constant[rows] = constant
        known = np.isfinite(
            np.column_stack([self.constant[rows], *(weights for _, weights in terms)])
        )
        add_flag(self.placed, rows[~known.all(axis=1)], Flag.MISSING_VALUE)
        self.constant[rows[~known.all(axis=1)]] = np.nan
        return terms

    @property
    def value(self) -> np.ndarray:
        return self.table.value * self.scale + self.offset

    @property
    def error(self) -> np.ndarray:
        return self.table.error * self.error_scale

    @property
    def qc(self) -> np.ndarray:
        qc = np.where(self.table.invalid, self.table.flag, self.placed)
        return np.where(np.isfinite(self.table.value), qc, np.int8(Flag.MISSING_VALUE))

    def refilled(self, table: Table) -> "Network":
        """The same places and units with other values and errors, sharing all that is prepared."""
        if self.prepared is None:
            self.prepared = {}
        other = copy.copy(self)
        other.table = table
        return other

    def without_weights(self) -> "Network":
        """The rows alone, which is all that travels to a cluster's workers with them."""
        other = copy.copy(self)
        other.sites, other.stencils = Sites.none(), []
        return other

    def prepared_for(self, rows: np.ndarray) -> dict[Any, Any] | None:
        if self.prepared is None:
            return None
        if len(self.prepared) > 4:
            self.prepared.clear()
        return self.prepared.setdefault(rows.tobytes(), {})

    def in_units_of(self, layout: Layout, results: Mapping[str, str]) -> "Network":
        """With each quantity converted to the units of what its function returned."""
        if not results:
            return self
        other = copy.copy(self)
        for name in ("scale", "offset", "error_scale", "units", "units_checked"):
            setattr(other, name, getattr(self, name).copy())
        for quantity, units in results.items():
            rows, field = self.rows_of[quantity], field_named(layout, quantity)
            target = units or (field.units if field else "")
            # Arithmetic hands a field's units on to whatever is made of it, so they may be untrue.
            is_inherited = any(target == field.units for field in layout.fields.values())
            own = set(self.table.units[rows].tolist())
            if not is_inherited or all(are_alike(one, target) for one in own):
                other._convert(rows, target, quantity)
                other.units_checked[rows] &= not is_inherited
        return other

    def _convert(self, rows: np.ndarray, target: str, quantity: str, names: str = "") -> None:
        """Express the values and errors of some rows in `target` units, if there are any."""
        for units, part in groups(self.table.units[rows]):
            at = rows[part]
            change = conversion(units, target, quantity, names)
            self.scale[at], self.offset[at] = change.scale, change.offset
            self.units[at] = target.removeprefix(DIFFERENCE) or units
            self.units_checked[at] = bool(target and units)
            error_units = of_difference(str(self.table.error_units[at[0]]))
            change = conversion(error_units, of_difference(target or units), quantity, names)
            self.error_scale[at] = change.scale
        if not target and len(mixed := set(self.units[rows]) - {""}) > 1:
            raise InputError(
                f"The observations of {quantity} mix the units {listing(sorted(mixed))}, and the "
                "state has none to convert them to. Give the state a units attribute."
            )

    def usable(self, rows: np.ndarray) -> np.ndarray:
        return rows[self.qc[rows] == Flag.USED]

    def check_errors(self) -> None:
        refuse_bad_errors(self.table, self.error, self.qc == Flag.USED)

    def _locate(
        self, layout: Layout, field: Field, rows: np.ndarray, is_interpolated: bool = False
    ) -> tuple[np.ndarray, Weights | None]:
        """Flag rows outside the grid. Returns the rows that have a position, and their weights."""
        table = self.table
        vertical.check_one_time(field, table, self.usable(rows))
        with_levels = next((f for f in layout.fields.values() if f.level_count > 1), field)
        self.level[rows] = vertical.plain_levels(
            field.levels or with_levels.levels, table, rows, self.positive
        )
        # A row without a value is still placed, so that it can report the analysis there.
        rows = rows[is_possible(table, layout.stacks[0].grid.lon)[rows]]
        if not (has_cells(field.grid) or is_interpolated):
            return rows, None
        lat, lon = table.lat[rows], table.lon[rows]
        across = horizontal_weights(field.grid, lat, lon)
        add_flag(self.placed, rows[~across.inside], Flag.OUTSIDE_GRID)
        nodes = field.grid.position[across.index]
        self.gap[rows] = great_circle(nodes, unit_vectors(lat, lon)[:, None]).min(axis=1)
        if not across.inside.any():
            self.looks_swapped |= _any_inside(field.grid, lon, lat)
        return rows, across

    def _interpolate(
        self, layout: Layout, field: Field, rows: np.ndarray, all_levels: bool
    ) -> Sites:
        located, across = self._locate(layout, field, rows, True)
        if across is None:
            return Sites.none()
        if field.levels is not None and field.level_count == 1:
            self.level[rows] = field.levels.plain(field.levels.values)
        if all_levels:
            index = np.tile(np.arange(field.level_count), (len(located), 1))
            levels = Weights(index, np.ones(index.shape), np.ones(len(located), bool))
        else:
            levels = vertical.level_weights(field, self.table, located, self.positive)
        times = vertical.weights_in_time(field, self.table, located)
        add_flag(self.placed, located[~levels.inside], Flag.OUTSIDE_LEVELS)
        add_flag(self.placed, located[~times.inside], Flag.OUTSIDE_TIMES)
        layers = vertical.layer_weights(field, times, levels)
        lat, lon = self.table.lat[located], self.table.lon[located]
        sites = Sites.between_layers(located, lat, lon, across, layers)
        return sites.take(np.isin(sites.row, located[across.inside & layers.inside]))


def _any_inside(grid: Grid, lat: np.ndarray, lon: np.ndarray) -> bool:
    possible = np.abs(lat) <= 90
    return bool(horizontal_weights(grid, lat[possible], lon[possible]).inside.any())


class Measured(NamedTuple):
    """A table's rows as a state takes them: what a result reports of a `Network`."""

    value: np.ndarray
    error: np.ndarray
    units: np.ndarray
    field: np.ndarray
    quantity: np.ndarray
    named: np.ndarray  # the quantity that the table itself gave

    @classmethod
    def of(cls, network: Network) -> "Measured":
        names = network.quantity.astype(object), network.table.quantity
        return cls(network.value, network.error, network.units, network.field, *names)
