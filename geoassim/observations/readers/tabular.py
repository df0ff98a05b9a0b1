"""Turn a table of text into observations: long, or with a column for each quantity."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from geoassim.errors import InputError, listing
from geoassim.grids.times import DAY
from geoassim.limits import within_limit
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import CellError, Cells, Columns, Notes
from geoassim.observations.readers.dates import dates_from_parts, read_dates, read_hours, zone_of
from geoassim.observations.readers.excel import read_sheet
from geoassim.observations.readers.formats import kind_of, utf8_of
from geoassim.observations.readers.numbers import MISSING, is_numeric, read_degrees, read_numbers
from geoassim.observations.readers.text import cells_of
from geoassim.observations.table import groups
from geoassim.units import conversion, of_difference

_VERTICAL = ("pressure", "pres", "altitude", "height", "depth")
_EPA_SITE = ("State Code", "County Code", "Site Num")
_NO_QUANTITY = r"|index|unnamed \d+|(.* )?(id|code|flag|qc|elevation|elev|count)"


class NoValuesError(InputError):
    """A file lacks the quantity that was asked for."""


@dataclass(frozen=True)
class Request:
    """The arguments of `read_observations` that decide how a table is read."""

    variable: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    day_first: bool | None = None
    sheet: str | None = None
    needs_position: bool = True

    def __post_init__(self) -> None:
        headers.check_roles(self.columns)

    def is_header(self, cells: list[str]) -> bool:
        is_enough = not self.needs_position and headers.has_station(cells, self.columns)
        return is_enough or headers.has_position(cells, self.columns)


def _cells(path: Path, request: Request, quickly: bool = True) -> Cells:
    if kind_of(path) == "Excel":
        return read_sheet(path, request.sheet, request.is_header)
    text, encoding = utf8_of(path)
    cells = cells_of(text, path, request.is_header, quickly)
    cells.notes.append(("Encoding", encoding))
    return cells


def read_table(path: Path, request: Request, notes: Notes) -> Columns:
    try:
        return Sheet(_cells(path, request), request).observations(notes)
    except CellError:
        # Only the slow reader knows on which line.
        return Sheet(_cells(path, request, quickly=False), request).observations(notes)


def read_places(path: Path, request: Request) -> Columns:
    """The positions and names alone."""
    sheet = Sheet(_cells(path, request), request)
    sheet.roles = {
        role: at for role, at in sheet.roles.items() if role in ("lat", "lon", "station")
    }
    return {role: values for role, values in sheet.where_and_when().items() if "level" not in role}


class Sheet:
    """Cells, and what each column of them means."""

    def __init__(self, cells: Cells, request: Request) -> None:
        self.cells, self.variable, self.day_first = cells, request.variable, request.day_first
        variable, columns = request.variable, request.columns
        self.value_was_named, self.has_no_level = "value" in columns, columns.get("level") == ""
        self.error_was_named = "error" in columns
        named = [] if variable is None else headers.column_called(cells.header, variable)
        self.roles = headers.find_roles(cells.header, columns, named if variable != "value" else [])
        self.named = [column for column in named if column not in self.roles.values()]
        self.positions = [self.roles[role] for role in ("lat", "lon") if role in self.roles]
        if len(self.positions) < 2 and request.needs_position:
            raise InputError(
                f"{cells.path} needs a latitude and a longitude besides its values; it has "
                f"{listing(cells.header, 30)}."
            )
        if not len(cells):
            raise InputError(f"{cells.path} has no rows.")

    def observations(self, notes: Notes) -> Columns:
        shared = self.where_and_when()
        values = self._value_columns()
        header = self.cells.header
        within_limit(len(self.cells) * len(values), "rows", self.cells.path)
        if len(values) > 1 and (
            unclear := [
                role
                for role in ("units", "error")
                if role in self.roles and not (role == "error" and self.error_was_named)
            ]
        ):
            raise InputError(
                f"{self.cells.path} has one column of {unclear[0]} for "
                f"{listing(name for _, name in values)}. "
                "Choose the variable that it belongs to (variable=, --variable)."
            )
        parts = [{**shared, **self._measured(column, name)} for column, name in values]
        table = (
            {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            if len(parts) > 1
            else parts[0]
        )
        if not (any(name for _, name in values) or "variable" in self.roles):
            del table["variable"]
        roles = [
            f"{role} = {header[column]}" for role, column in self.roles.items() if role != "value"
        ]
        notes += [
            *self.cells.notes,
            (
                "Columns",
                "; ".join([*roles, f"value = {listing((header[c] for c, _ in values), 30)}"]),
            ),
        ]
        errors = {
            c
            for column, _ in values
            for c in headers.error_columns(header, headers.name_and_units(header[column])[0])
        }
        if unused := [
            name
            for at, name in enumerate(header)
            if at not in {*self.roles.values(), *dict(values), *errors}
        ]:
            notes.append(("  not read", listing(unused, 30)))
        if "time" in table and table["time"].dtype.kind == "M":
            notes.append(("Assumed", "times are UTC unless they or their header name a zone"))
        return table

    def _numbers(self, column: int) -> np.ndarray:
        return read_numbers(self.cells, column, self.positions)

    def _text(self, role: str) -> np.ndarray:
        return self.cells.text(self.roles[role])

    def _units(self, column: int) -> str:
        units = self.cells.units[column] or headers.name_and_units(self.cells.header[column])[1]
        return (
            ""
            if units.lower() in MISSING - {"m", "mm"}
            else re.sub(r"^[(\[](.*)[)\]]$", r"\1", units)
        )

    def where_and_when(self) -> Columns:
        cells, roles = self.cells, self.roles
        table = {
            role: self._degrees(roles[role], letters)
            if role in roles
            else np.full(len(cells), np.nan)
            for role, letters in (("lat", "NS"), ("lon", "EW"))
        }
        if (time := self._times()) is not None:
            table["time"] = time
        if (
            "station" not in roles
            and len(codes := [c for n in _EPA_SITE for c in headers.column_called(cells.header, n)])
            == 3
        ):
            table["station"] = np.char.add(
                np.char.add(
                    *(
                        np.char.zfill(cells.text(c), n)
                        for c, n in zip(codes[:2], (2, 3), strict=True)
                    )
                ),
                np.char.zfill(cells.text(codes[2]), 4),
            )
        elif "station" in roles:
            table["station"] = self._text("station")
        if (
            "level" not in roles
            and not self.has_no_level
            and (level := self._profile_column(table)) is not None
        ):
            roles["level"] = level
        for role in ("level", "azimuth", "elevation"):
            if role in roles:
                table[role] = self._numbers(roles[role])
        if "level" in roles:
            table["level_units"] = np.full(len(cells), self._units(roles["level"]))
        return table

    def _degrees(self, column: int, letters: str) -> np.ndarray:
        values = read_degrees(self.cells, column, letters)
        label = headers.words(f"{self.cells.header[column]} {self.cells.units[column]}").split()
        if "rad" in label or "radians" in label:
            return np.degrees(values)
        # "Longitude (°W)" counts westward, unless its values have their own signs.
        backward = {"S": {"s", "south"}, "W": {"w", "west"}}[letters[1]] & set(label)
        forward = {"n", "north", "e", "east"} & set(label)
        return -values if backward and not forward and not (values < 0).any() else values

    def _times(self) -> np.ndarray | None:
        cells, roles = self.cells, self.roles
        if {"year", "month", "day"} <= set(roles) and not self._has_dates():
            if "time" in roles:
                roles.setdefault("hour", roles["time"])
            times = dates_from_parts(cells, roles["year"], roles["month"], roles["day"])
        elif "year" in roles and not self._has_dates() and not (roles.keys() & {"time"}):
            times = dates_from_parts(cells, roles["year"], roles.get("month"), roles.get("day"))
        elif column := [roles[role] for role in ("time", "day", "month") if role in roles]:
            times = read_dates(cells, column[0], self.day_first)
        else:
            return self._numbers(roles["hour"]) if "hour" in roles else None
        # A date that has its own time of day needs no other.
        if times.dtype.kind == "M" and "hour" in roles:
            known = times[~np.isnat(times)]
            if (known == known.astype("datetime64[D]")).all():
                times = times + read_hours(cells, roles["hour"])
                if "minute" in roles:
                    times += pd.to_timedelta(self._numbers(roles["minute"]), "min").to_numpy()
                times = self._on_the_right_day(times)
        known = times[~pd.isna(times)]
        # A date with no hour is that day in any zone.
        if times.dtype.kind == "M" and ("hour" in roles or (known != known.astype("M8[D]")).any()):
            times = times - zone_of(
                cells,
                [roles[role] for role in ("time", "hour") if role in roles],
                roles.get("zone"),
            )
        return times

    def _on_the_right_day(self, times: np.ndarray) -> np.ndarray:
        """A local date with an hour in UTC is a day off in the evening or the morning."""
        date, hour = (
            headers.words(self.cells.header[self.roles.get(role, 0)]) for role in ("time", "hour")
        )
        if "local" not in date or not re.search("utc|gmt", hour):
            return times
        if not (local := headers.column_called(self.cells.header, "time local")):
            raise InputError(
                f"{self.cells.path} has local dates but hours in UTC. Add a column 'Date UTC'."
            )
        ahead = times.astype("M8[D]") + read_hours(self.cells, local[0]) - times
        return times + np.nan_to_num(np.floor(ahead / DAY + 10.9 / 24)).astype("m8[D]")

    def _has_dates(self) -> bool:
        if "time" not in self.roles:
            return False
        return any(
            re.search(r"\d{8}|\d[-/.]\w+[-/.]\d", text)
            for text in self.cells.texts(self.roles["time"])[:100]
        )

    def _profile_column(self, table: Columns) -> int | None:
        """Pressure or height is a level, and no quantity, if it varies at one place and time."""
        places = pd.DataFrame({key: table[key] for key in ("lat", "lon", "time") if key in table})
        for name in _VERTICAL:
            for column in headers.column_called(self.cells.header, name):
                if column in (*self.named, *self.roles.values()) or not is_numeric(
                    self.cells, column
                ):
                    continue
                levels = places.assign(level=self._numbers(column)).dropna().drop_duplicates()
                one_surface = name.startswith("pres") and levels["level"].nunique() == 1
                # No ground is so high that its pressure is half that of other ground.
                aloft = (
                    name.startswith("pres") and levels["level"].max() > 2 * levels["level"].min()
                )
                if one_surface or aloft or levels.duplicated(list(places)).mean() > 0.2:
                    return column
        return None

    def _value_columns(self) -> list[tuple[int, str]]:
        """The columns with values, each with its quantity's name if the header gives it."""
        header, roles, variable = self.cells.header, self.roles, self.variable
        if self.named and not self.value_was_named:
            return [(headers.only(header, self.named, "value"), variable or "")]
        if "value" in roles:
            own = headers.name_and_units(header[roles["value"]])[0] * self.value_was_named
            return [(roles["value"], "" if "variable" in roles else variable or own)]
        names = {
            column: headers.name_and_units(text)[0]
            for column, text in enumerate(header)
            if column not in roles.values() and is_numeric(self.cells, column)
        }
        errors = {c for name in names.values() for c in headers.error_columns(header, name)}
        names = {
            column: name
            for column, name in names.items()
            if column not in errors and not re.fullmatch(_NO_QUANTITY, headers.words(name))
        }
        # A table with one column of units has one of values, as the EPA's have.
        if (
            "units" in roles
            and len(
                only := [c for c in headers.columns_about(header, "concentration") if c in names]
            )
            == 1
        ):
            names = {only[0]: names[only[0]]} if variable is None else names
        if "variable" in roles and names:
            return [(headers.only(header, list(names), "value"), "")]
        if variable is not None:
            if about := [c for c in headers.columns_about(header, variable) if c in names]:
                return [(headers.only(header, about, "value"), variable)]
        elif names:
            return list(names.items())
        wanted = "numbers" if variable is None else repr(variable)
        raise NoValuesError(
            f"{self.cells.path} has no column of {wanted}"
            f" besides the positions. Its columns are {listing(header, 30)}. Name the one to use "
            'with columns={"value": ...} (--column value=...).'
        )

    def _measured(self, column: int, name: str) -> Columns:
        header, roles, count = self.cells.header, self.roles, len(self.cells)
        units = np.full(count, self._units(column))
        if "units" in roles and not self._units(column):
            units = np.where(self._text("units") != "", self._text("units"), units)
        error = np.full(count, np.nan)
        own = headers.error_columns(header, headers.name_and_units(header[column])[0])
        use_own = own and not self.error_was_named
        if (
            source := headers.only(header, own, "error") if use_own else roles.get("error")
        ) is not None:
            error, error_units = self._numbers(source), self._units(source)
            for target, _ in groups(units):
                if error_units == "%" and target != "%":
                    error[units == target] *= np.abs(self._numbers(column))[units == target] / 100
                else:
                    change = conversion(of_difference(error_units), of_difference(target), name)
                    error[units == target] *= change.scale
        variable = (
            np.full(count, name) if name or "variable" not in roles else self._text("variable")
        )
        return {
            "value": self._numbers(column),
            "error": error,
            "units": units,
            "variable": variable,
        }
