"""Turn a table's cells into observations: long, or with a column for each quantity or station."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from geoassim.errors import InputError, listing, option, warn
from geoassim.limits import within_limit
from geoassim.notes import Notes
from geoassim.observations.flags import Flag
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers import levels, places, unread, values, winds
from geoassim.observations.readers.cells import CellError, Cells, Columns, some_rows
from geoassim.observations.readers.codes import with_words_as_numbers
from geoassim.observations.readers.loading import load
from geoassim.observations.readers.measures import (
    Measures,
    clear_codes,
    in_one_spelling,
)
from geoassim.observations.readers.products.base import Product
from geoassim.observations.readers.quantities import of_quantity
from geoassim.observations.readers.request import (
    Condition,
    NoValuesError,
    Request,
    rows_where,
    why_none,
)
from geoassim.observations.readers.sites import ROLES, StationList, with_rows_in_list, with_stations
from geoassim.observations.readers.timing import Timing
from geoassim.observations.readers.validity import once_each, verdicts, warn_of_kinds
from geoassim.observations.table import groups

_MOST_CHECKED = 10  # quantities
UNITS_OF = "units of "  # a covariate
_CODES = (-999, -999.9, -9999, -9999.9, -99999, -32768, 9999, 99999)


def read_table(path: Path, request: Request, sites: StationList | None, notes: Notes) -> Columns:
    def names_stations(header: list[str]) -> bool:
        return sites is not None and (
            headers.has_station(header, request.columns)
            or (headers.has_time(header, request.columns) and bool(sites.named_in(header)))
        )

    return Sheet(*load(path, request, names_stations), request, sites).observations(notes)


class Sheet:
    """The chosen rows of some cells, and what each column of them means."""

    def __init__(
        self, cells: Cells, product: Product, request: Request, sites: StationList | None
    ) -> None:
        if not headers.has_position(cells.header, request.columns):
            cells = places.with_position_columns(cells)
        # What only the list of stations has is meant for it.
        given = {
            role: name
            for role, name in request.columns.items()
            if headers.column_called(cells.header, name)
            or not (sites and role in ROLES and sites.has(name))
        }
        self.product, self.request, self.sites = product, replace(request, columns=given), sites
        self.declared = product.columns_in(cells.header) | given
        if sites is not None:
            cells, self.declared["station"] = with_stations(cells, sites, self.declared)
        winds.check_named_direction(cells, given)
        cells = with_words_as_numbers(cells, product, request.missing)
        cells, of_the_list = self._chosen(cells)
        variable = request.variable
        self.named = headers.column_called(cells.header, variable) if variable else []
        self.named = [] if variable == "value" else self.named
        plain = {r: name for r, name in self.declared.items() if r not in headers.WIND_ROLES}
        self.covariates = {
            name: found[0]
            for name in request.covariates
            if name not in ("lat", "lon") and (found := headers.column_called(cells.header, name))
        }
        reserved = [*self.named, *verdicts(cells), *self.covariates.values()]
        self.roles = headers.find_roles(cells.header, plain, reserved)
        self.roles |= {f"covariate {name}": at for name, at in self.covariates.items()}
        if sites is not None:
            if "station" not in self.roles:
                raise InputError(f"To take positions from {sites.path}, the rows need a station.")
            station = self.roles["station"]
            cells, self.in_list = with_rows_in_list(cells, station, sites, of_the_list)
        self.cells, self.notes = cells, Notes()
        self.measures = Measures(cells, self.roles, self.request, product, self.notes)
        self.valued: dict[int, str] = {}  # the columns of values, with their quantities' names

    @property
    def free(self) -> list[int]:
        return [at for at in self.measures.free if at not in self.named]

    @property
    def unread(self) -> list[int]:
        return [at for at in self.measures.free if at not in self.measures.read]

    def _chosen(self, cells: Cells) -> tuple[Cells, tuple[Condition, ...]]:
        """The rows that meet the conditions, and the conditions that are for the list."""
        where = self.request.where
        own = tuple(one for one in where if headers.column_called(cells.header, one.column))
        others = tuple(one for one in where if one not in own)
        for one in others:
            if self.sites is None or not self.sites.has(one.column):
                raise InputError(
                    f"{cells.path} has no column {one.column!r}; it has "
                    f"{listing(cells.header, 30)}."
                )
        if not own:
            return cells, others
        if not (rows := rows_where(cells, own)).any():
            raise NoValuesError(why_none(cells, own))
        cells.notes.append(("Chosen", f"{rows.sum():,} of {len(rows):,} rows, by {listing(own)}"))
        return cells.take(rows), others

    def observations(self, notes: Notes) -> Columns:
        cells, product, variable = self.cells, self.product, self.request.variable
        shared = self._positions()
        where = places.numbered(shared["lat"], shared["lon"])
        shared |= self._labels(shared, where)
        self._find_quantities(shared, where)
        table = self._values(shared)
        if variable is not None and "variable" in table:
            table = self._wanted(table, variable)
        if self.request.source_flags:
            table = once_each(table, cells, product, self.notes)
        names = table["variable"] if "variable" in table else np.full(len(table["value"]), "")
        guesses_codes = not product.declares_codes and "none" not in self.request.missing
        for number, (name, rows) in enumerate(groups(names)):
            if guesses_codes:
                clear_codes(table, rows, name, cells.path)
            has_value = np.isfinite(table["value"][rows])
            table["units"][rows] = in_one_spelling(table["units"][rows], has_value)
            if number < _MOST_CHECKED:
                self._check(table, rows[has_value], name)
        del table["row"]
        if variable in (None, "u", "v"):
            table = winds.with_components(table, self.declared, product, cells, self.notes)
        notes += [*[("Product", product.name)] * bool(product.name), *cells.notes]
        notes += [*self._described(), *self.notes]
        return table if variable is None else of_quantity(table, variable, cells.path)

    def _described(self) -> Notes:
        header = self.cells.header
        roles = [f"{role} = {header[at]}" for role, at in self.roles.items() if role != "value"]
        roles.append(f"value = {listing((header[at] for at in self.valued), 30)}")
        left = [header[at] for at in self.unread if at not in self.valued]
        return [("Columns", "; ".join(roles)), *[("  not read", listing(left, 30))] * bool(left)]

    def _positions(self) -> Columns:
        """A row that lacks a position gets its station's."""
        cells, roles, sites = self.cells, self.roles, self.sites
        if {"lat", "lon"} <= set(roles):
            lat, lon = (places.read_position(cells, roles[role], role) for role in ("lat", "lon"))
        elif sites is not None:
            lat, lon = np.full((2, len(cells)), np.nan)
        else:
            raise places.no_position_error(cells)
        if sites is not None:
            lacks = (np.isnan(lat + lon) | ((lat == 0) & (lon == 0))) & (self.in_list >= 0)
            lat, lon = np.where(
                lacks, np.array([sites.lat, sites.lon])[:, self.in_list], [lat, lon]
            )
        lat, lon = places.without_null_island(lat, lon, cells, roles.get("station"))
        return {"lat": lat, "lon": lon}

    def _labels(self, position: Columns, where: np.ndarray) -> Columns:
        """All else that a row's values share. `where` numbers the places."""
        cells, roles, product, request = self.cells, self.roles, self.product, self.request
        table: Columns = {"row": np.arange(len(cells)), "qc": np.zeros(len(cells), np.int8)}
        request = replace(
            request,
            columns=self.declared,
            day_first=product.day_first if request.day_first is None else request.day_first,
            timezone=request.timezone or product.timezone,
        )
        timing = Timing(cells, roles, request, self.free, where, self.notes)
        if (time := timing.read()) is not None:
            table["time"] = time
            table["qc"][timing.unreadable.rows] = Flag.UNREADABLE_TIME
            self.notes += [("  times", product.times)] * bool(product.times)
        if "station" in roles and "station" not in self.declared:
            roles["station"] = places.station_column(cells, roles["station"], self.free, where)
        if "station" in roles:
            table["station"] = cells.text(roles["station"])
        if "level" not in (*roles, *self.declared):
            level = levels.profile_column(self.measures, self.free, position | table)
            roles |= {} if level is None else {"level": level}
        if "level" in roles:
            table["level"] = self.measures.numbers(roles["level"])
            table["level_units"] = np.full(
                len(cells), levels.level_units(self.measures, roles["level"])
            )
        table |= levels.beam_angles(self.measures, "elevation" in self.declared)
        return table | self._covariates()

    def _covariates(self) -> Columns:
        table: Columns = {}
        for name in self.request.covariates:
            if (at := self.covariates.get(name)) is not None:
                own, units = self.measures.numbers(at), self.measures.units(at)
            elif self.sites is not None and self.sites.has(name):
                own, units = self.sites.numbers(name)
                own = np.where(self.in_list >= 0, own[self.in_list], np.nan)
            else:
                continue
            if (is_code := np.isin(own, _CODES)).any() and "none" not in self.request.missing:
                warn(f"{self.cells.path}: {own[is_code][0]:g} in {name} is taken as missing.")
                own = np.where(is_code, np.nan, own)
            table |= {name: own, UNITS_OF + name: np.full(len(own), units)}
        return table

    def _find_quantities(self, shared: Columns, where: np.ndarray) -> None:
        """Settle which column, if any, says what each row is of."""
        cells, roles, variable = self.cells, self.roles, self.request.variable
        if "variable" in self.declared:
            return
        named = [roles["value"]] if self.request.columns.get("value") else []
        columns = self.free + named
        if "variable" in roles:
            is_long = "value" in roles and not named
            if not is_long and values.lists_other_columns(cells, roles["variable"], columns):
                del roles["variable"]
            return
        if variable and values.is_in_a_header(cells, named or self.named or self.free, variable):
            return
        if self.named and not named:
            return
        when = pd.factorize(shared["time"])[0] if "time" in shared else 0 * where
        reports = where + (where.max(initial=0) + 1) * when
        found = values.column_of_quantities(cells, columns, reports, variable, "value" in roles)
        roles |= {} if found is None else {"variable": found}

    def _values(self, shared: Columns) -> Columns:
        cells, roles = self.cells, self.roles
        columns = values.value_columns(cells, roles, self.request, self.product)
        within_limit(len(cells) * len(columns), "rows", cells.path)
        for role in ("units", "error") if len(columns) > 1 else ():
            if role in roles and not (role == "error" and role in self.declared):
                raise InputError(
                    f"{cells.path} has one column of {role} for "
                    f"{listing(name for _, name in columns)}. Choose the one that it belongs to, "
                    f"as with {option('variable', columns[0][1])}."
                )
        parts, problems = [], []
        for column, name in columns:
            try:
                own = self.measures.of(column, name, is_alone=len(columns) == 1)
            except CellError as problem:
                problems.append(problem)
                continue
            own["qc"] = np.where(own["qc"], own["qc"], shared["qc"])
            if name:
                own["variable"] = np.full(len(cells), name)
            elif "variable" in roles:
                which, texts = cells.distinct(roles["variable"])
                own["variable"] = np.array([self.product.names.get(t, t) for t in texts])[which]
            parts.append(shared | own)
            self.valued[column] = name
        if problems and (not parts or self.request.variable is not None):
            raise problems[0]
        for left_out in problems:
            warn(f"{left_out} The column is left out.")
        if len(parts) == 1:
            return parts[0]
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    def _wanted(self, table: Columns, variable: str) -> Columns:
        """The rows of a quantity, or those that it is made of."""
        names = [name for name, _ in groups(table["variable"])]
        is_component = variable in ("u", "v") and variable not in map(str.lower, names)
        if is_component and (wind := winds.wind_among(names, self.declared)):
            return some_rows(table, np.isin(table["variable"], wind))
        chosen = of_quantity(table, variable, self.cells.path, self.product.names.get(variable))
        if left := len(table["value"]) - len(chosen["value"]):
            self.notes.append(("  other quantities", f"{left:,} rows; in all {listing(names)}"))
        return chosen

    def _check(self, table: Columns, rows: np.ndarray, name: str) -> None:
        is_placed = (np.abs(table["lat"][rows]) <= 90) & np.isfinite(table["lon"][rows])
        rows = rows[is_placed & (table["qc"][rows] == 0)]
        if len(rows) < 2 or warn_of_kinds(self.cells, table["row"][rows], self.product):
            return
        monitors = headers.matching(self.cells.header, self.product.monitor)
        sample = unread.Sample(self.cells, table, rows, name, monitors)
        # In a table of many quantities, another one's column may be a level or an hour.
        others = [at for at in self.unread if self.valued.get(at) not in ("", name)]
        unread.check_repeats(sample, others)
        others = [at for at in others if at not in self.valued]
        unread.check_marked(sample, others, flags_are_known=bool(self.product.name))
