"""Observations placed on a state's grid: the field that each measures, where, and in what units."""

import copy
import dataclasses
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geoassim.errors import InputError, listing
from geoassim.grids.formulas import THICKNESS
from geoassim.grids.grid import Grid
from geoassim.grids.horizontal import Weights, has_cells, horizontal_weights
from geoassim.grids.layout import Field, Layout
from geoassim.grids.levels import SURFACE, no_levels
from geoassim.grids.sphere import great_circle, unit_vectors
from geoassim.grids.winds import turn_between
from geoassim.observations.flags import Flag, add_flag
from geoassim.observations.retrievals import Retrievals, kinds_of_column, with_columns_apart
from geoassim.observations.table import Table, groups, is_possible, refuse_bad_errors
from geoassim.operators import columns, retrieval, vertical
from geoassim.operators.interpolation import Sites, Stencil
from geoassim.operators.pairing import field_named, paired_field
from geoassim.operators.sums import Columns, Sum, Term, WeightedSum, along_beam, along_grid
from geoassim.units import DIFFERENCE, are_alike, conversion, of_difference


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
    fields_of
        For each quantity but those of the user's functions, the fields that H reads.
    gap
        Kilometres to the nearest grid point.
    stencils
        For each stack of the layout, or None if no row is interpolated from it.
    profiles
        What takes the place of stencils for the rows that are columns.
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
        column = column or (lambda _: None)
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
        kind = kinds_of_column(table, column)
        if kind.any() and not set(operators) & set(self.quantity[kind > 0].tolist()):
            self.quantity = with_columns_apart(self.quantity, kind)
        self.rows_of = dict(groups(self.quantity))
        sums = {name: one._sum for name, one in operators.items() if isinstance(one, WeightedSum)}
        if "los_wind" not in {*layout.fields, *operators}:
            sums["los_wind"] = along_beam
        interpolated = [name for name in self.rows_of if name not in {*operators, *sums}]
        self.constant = np.zeros(len(table))
        self.reads_more = False  # whether the weights depend on more than the table
        self.located: dict[tuple[str, Grid], tuple[Field, np.ndarray, Weights]] = {}
        self.fields_of: dict[str, list[str]] = {}
        self.profiles: list[retrieval.ProfileSums] = []
        self._take_known_levels(layout, column, {*operators} - {*sums})
        sites = [Sites.none()]
        stencils: dict[Grid, list[Stencil]] = {}
        for quantity, rows in self.rows_of.items():
            if quantity in sums:
                terms = self._terms(layout, sums[quantity], quantity, column)
            elif quantity in operators:
                field = field_named(layout, quantity) or next(iter(layout.fields.values()))
                self._locate(layout, field, quantity)
                continue
            else:
                field = paired_field(layout, quantity, interpolated)
                if kind[rows].all() and retrieval.is_profile(field):
                    self._sum_columns(layout, field, quantity, kind, column)
                    continue
                self.field[rows] = field.name
                vertical.refuse_directions(quantity or field.name, table, rows)
                label = quantity if quantity == field.name else f"{quantity} ({field.name})"
                self._convert(rows, field.stated_units, label, field.names)
                terms = [Term(field, np.ones(len(rows)))]
            terms = along_grid(layout, terms, _Observed(self, layout, quantity, column).turn)
            self.fields_of[quantity] = [term.field.name for term in terms]
            for field, weights, is_by_mass in terms:
                own = self._interpolate(layout, field, quantity, all_levels=weights.ndim > 1)
                level = (own.layer - field.first_layer) % field.level_count
                at = np.searchsorted(rows, own.row)
                factor = np.nan_to_num(weights[at, level] if weights.ndim > 1 else weights[at])
                if is_by_mass:
                    own, factor = _by_mass(field, own, factor, at * field.level_count + level)
                share = 1 / len(terms) / (field.level_count if weights.ndim > 1 else 1)
                stencil = Stencil.of(
                    own, factor, share, field, layout.fields.get(field.partner or "")
                )
                stencils.setdefault(field.grid, []).append(stencil)
                sites.append(dataclasses.replace(own, weight=own.weight * factor))
        self.point_sites = Sites.joined(sites)
        self.stencils = [
            Stencil.joined(stencils[stack.grid]).by_point() if stack.grid in stencils else None
            for stack in layout.stacks
        ]

    @cached_property
    def sites(self) -> Sites:
        """Those of all rows. A swath's take much memory, so they are made only if asked for."""
        more = [sums.sites() for sums in self.profiles]
        return Sites.joined([self.point_sites, *more]) if more else self.point_sites

    def _take_known_levels(
        self, layout: Layout, column: Callable[[str], Any], functions: Collection[str]
    ) -> None:
        """Where an observation has both a pressure and a height, take what its field knows."""
        others = {name: column(name) for name in columns.OTHER_LEVELS}
        if not (others := {name: one for name, one in others.items() if one is not None}):
            return
        with_levels = next((f for f in layout.fields.values() if f.levels), None)
        for quantity, rows in self.rows_of.items():
            field = field_named(layout, "u" if quantity == "los_wind" else quantity) or with_levels
            if field is not None and quantity not in functions:
                table, unplaced = columns.at_known_levels(field, self.table, rows, others)
                self.table, self.reads_more = table, self.reads_more or table is not self.table
                add_flag(self.placed, unplaced, Flag.OUTSIDE_LEVELS)

    def _sum_columns(
        self,
        layout: Layout,
        field: Field,
        quantity: str,
        kind: np.ndarray,
        column: Callable[[str], Any],
    ) -> None:
        """Columns stay in their own units."""
        table, self.reads_more, self.fields_of[quantity] = self.table, True, [field.name]
        units = str(table.units[self.rows_of[quantity][0]]) or "mol m-2"
        self._convert(self.rows_of[quantity], units, quantity, field.names)
        rows, across = self._locate(layout, field, quantity, True)
        assert across is not None
        times = vertical.weights_in_time(field, table, rows)
        add_flag(self.placed, rows[~times.inside], Flag.OUTSIDE_TIMES)
        for own, of_kind in groups(kind[rows]):
            at = np.zeros(len(rows), bool)
            at[of_kind] = (across.inside & times.inside)[of_kind]
            places = retrieval.Places(rows[at], _some(across, at), _some(times, at))
            kernels = Retrievals(column) if own > 1 else None
            weights, constant = retrieval.weights_of(field, quantity, places, kernels, units)
            self.constant[places.row] = constant
            add_flag(self.placed, places.row[np.isnan(constant)], Flag.MISSING_VALUE)
            position = table.lat[places.row], table.lon[places.row]
            sums = retrieval.ProfileSums(field, places.row, *position, *places[1:], weights)
            self.profiles.append(sums)

    def _terms(
        self,
        layout: Layout,
        sum_of: Callable[[Layout, int, Columns], Sum],
        quantity: str,
        more: Any,
    ) -> list[Term]:
        rows = self.rows_of[quantity]
        terms, units, constant = sum_of(layout, len(rows), _Observed(self, layout, quantity, more))
        self._convert(rows, units, f"{quantity} ({terms[0][0].name})", terms[0][0].names)
        self.constant[rows] = constant
        known = np.isfinite(
            np.column_stack([self.constant[rows], *(term.weights for term in terms)])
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
        other.sites = other.point_sites = Sites.none()
        other.stencils, other.profiles, other.located = [], [], {}
        return other

    @property
    def is_placed_by_column(self) -> bool:
        """Whether some levels are pressures or heights, and their field's levels are not."""
        return any(
            field.levels and field.levels.kind == "other" and kind in self.level["kind"][rows]
            for field, rows, _ in self.located.values()
            for kind in ("pressure", "height")
        )

    def with_levels_as(self, kinds: Collection[str]) -> "Network":
        """With each level's pressure or height in its column, whatever it was given as."""
        other = copy.copy(self)
        other.level = self.level.copy() if kinds else self.level
        for field, rows, across in reversed(self.located.values()) if kinds else ():
            known = np.isfinite(self.level["value"][rows])
            if field.vertical is not None and known.any():
                sites, _ = self._at_own_levels(field, rows[known], _some(across, known))
                for kind in kinds:
                    found = columns.level_of(field, kind, sites, len(self.table))
                    other.level[kind] = np.where(np.isnan(found), other.level[kind], found)
        return other

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row, its nearest grid point, and the first of the two levels that it is between.

        The level is -1 for a row that is not placed among levels.
        """
        point, level = np.full((2, len(self.table)), -1)
        for field, rows, across in self.located.values():
            point[rows] = across.index[np.arange(len(rows)), across.weight.argmax(axis=1)]
            known = np.isfinite(self.level["value"][rows]) & (self.placed[rows] == Flag.USED)
            if field.vertical is not None and known.any():
                sites, _ = self._at_own_levels(field, rows[known], _some(across, known))
                number = (sites.layer - field.first_layer) % field.level_count
                mean = np.bincount(sites.row, sites.weight * number, len(level))
                level[sites.row] = np.floor(mean[sites.row] + 1e-9)
        return point, level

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
        self, layout: Layout, field: Field, quantity: str, is_interpolated: bool = False
    ) -> tuple[np.ndarray, Weights | None]:
        """Flag rows outside the grid. Returns the rows that have a position, and their weights."""
        table, rows = self.table, self.rows_of[quantity]
        vertical.check_one_time(field, table, self.usable(rows))
        with_levels = next((f for f in layout.fields.values() if f.level_count > 1), field)
        with_levels = field if field.levels else with_levels
        self.level[rows] = vertical.plain_levels(with_levels.levels, table, rows, self.positive)
        targets = self._targets(with_levels, rows)
        for kind, at in groups(targets.kind):
            if kind:
                self.level["value"][rows[at]] = targets.value[at]
                self.level["kind"][rows[at]] = "pressure" if kind == "pressure" else "height"
        if field.vertical and (at_surface := table.level_units[rows] == SURFACE).any():
            lowest = field.vertical.levels.values[[field.vertical.lowest()]]
            self.level[rows[at_surface]] = field.vertical.levels.plain(lowest)
        if (quantity, field.grid) in self.located:
            return self.located[quantity, field.grid][1:]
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
        placing = with_levels if with_levels.grid is field.grid else field
        self.located[quantity, field.grid] = placing, rows, across
        return rows, across

    def _targets(self, field: Field, rows: np.ndarray) -> columns.Targets:
        level, units = self.table.level[rows], self.table.level_units[rows]
        return columns.targets_of(field, level, units, self.positive)

    def _interpolate(self, layout: Layout, field: Field, quantity: str, all_levels: bool) -> Sites:
        rows, across = self._locate(layout, field, quantity, True)
        assert across is not None
        if field.levels is not None and field.level_count == 1:
            self.level[self.rows_of[quantity]] = field.levels.plain(field.levels.values)
        times = vertical.weights_in_time(field, self.table, rows)
        if all_levels:
            sites = self._at_all_levels(field, rows, across)
        else:
            sites, inside = self._at_own_levels(field, rows, across)
            add_flag(self.placed, rows[~inside], Flag.OUTSIDE_LEVELS)
        add_flag(self.placed, rows[~times.inside], Flag.OUTSIDE_TIMES)
        return sites

    def _at_all_levels(self, field: Field, rows: np.ndarray, across: Weights) -> Sites:
        index = np.tile(np.arange(field.level_count), (len(rows), 1))
        levels = Weights(index, np.ones(index.shape), np.ones(len(rows), bool))
        return self._between(field, rows, across, levels)

    def _between(self, field: Field, rows: np.ndarray, across: Weights, levels: Weights) -> Sites:
        times = vertical.weights_in_time(field, self.table, rows)
        layers = vertical.layer_weights(field, times, levels)
        lat, lon = self.table.lat[rows], self.table.lon[rows]
        sites = Sites.between_layers(rows, lat, lon, across, layers)
        return sites.of_rows(rows[across.inside & layers.inside])

    def _at_own_levels(
        self, field: Field, rows: np.ndarray, across: Weights
    ) -> tuple[Sites, np.ndarray]:
        """The sites of some observations, and whether each is within the field's levels."""
        table, targets = self.table, self._targets(field, rows)
        by_column = np.isfinite(targets.value)
        others = rows[~by_column]
        levels = vertical.level_weights(field, table, others, self.positive, by_column.any())
        sites = self._between(field, others, _some(across, ~by_column), levels)
        inside = np.ones(len(rows), bool)
        inside[~by_column] = levels.inside
        if by_column.any():
            at = np.flatnonzero(by_column & across.inside)
            times = vertical.weights_in_time(field, table, rows[at])
            at, times = at[times.inside], _some(times, times.inside)
            own, near = rows[at], _some(across, at)
            layer, weight, inside[at] = columns.placed(field, _some(targets, at), near, times)
            weight[~inside[at]] = 0
            more = columns.sites_of(own, table.lat[own], table.lon[own], near, layer, weight)
            sites = Sites.joined([sites, more])
        return sites, inside


def _some(arrays: Any, index: np.ndarray) -> Any:
    """Part of a named tuple of arrays."""
    if index.dtype == bool and index.all():
        return arrays
    return type(arrays)(*(array[index] for array in arrays))


@dataclasses.dataclass(frozen=True)
class _Observed:
    """The `Columns` of one quantity's observations, while their network is being made."""

    network: Network
    layout: Layout
    quantity: str
    more: Callable[[str], Any] | None

    @property
    def rows(self) -> np.ndarray:
        return self.network.rows_of[self.quantity]

    def variable(self, name: str) -> Any:
        if name in ("azimuth", "elevation"):
            return getattr(self.network.table, name)[self.rows]
        self.network.reads_more = True
        values = None if self.more is None else self.more(name)
        return None if values is None else values[self.rows]

    def _located(self, field: Field) -> tuple[np.ndarray, Any]:
        return self.network._locate(self.layout, field, self.quantity, True)

    def profiles(self, field: Field, kind: str) -> np.ndarray:
        sites = self.network._at_all_levels(field, *self._located(field))
        values = sites.weight * (columns.at_nodes(field, kind, sites) * sites.node_weights).sum(1)
        level = (sites.layer - field.first_layer) % field.level_count
        found = np.zeros((len(self.rows), field.level_count))
        np.add.at(found, (np.searchsorted(self.rows, sites.row), level), values)
        return found

    def turn(self, field: Field) -> np.ndarray:
        (rows, across), table = self._located(field), self.network.table
        assert field.x_axis is not None
        turn, place = np.zeros(len(table)), (table.lat[rows], table.lon[rows])
        turn[rows] = turn_between(field.x_axis, across.index, across.weight, *place)
        return turn[self.rows]


def _by_mass(
    field: Field, sites: Sites, factor: np.ndarray, layer: np.ndarray
) -> tuple[Sites, np.ndarray]:
    """Share each `layer` of an observation among the columns by the air that each has in it."""
    air = sites.node_weights * columns.at_nodes(field, THICKNESS, sites)
    at_site = air.sum(axis=1)
    in_layer = np.bincount(layer, sites.weight * at_site)[layer]
    sites = dataclasses.replace(sites, node_weights=air / at_site[:, None])
    return sites, factor * at_site / in_layer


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
