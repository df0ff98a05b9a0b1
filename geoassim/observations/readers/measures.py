"""One column of values as observations: its numbers, units, errors and flags."""

import re

import numpy as np

from geoassim.errors import InputError, option, warn
from geoassim.grids.winds import is_named_as_direction
from geoassim.notes import Notes
from geoassim.observations.flags import Flag
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers import validity
from geoassim.observations.readers.cells import Cells, Columns
from geoassim.observations.readers.codes import as_code, missing_codes
from geoassim.observations.readers.numbers import is_missing, read_numbers
from geoassim.observations.readers.products.base import Product, for_column
from geoassim.observations.readers.quantities import are_plainly_units, units_in_name
from geoassim.observations.readers.request import Request
from geoassim.observations.table import groups
from geoassim.units import Conversion, conversion, of_difference

_UNITS = "units?|uom"
_OF_VALUES = (
    rf"((measure|report|result|value|obs|conc|param|data)\w* )?({_UNITS})( (name|code|of \w+))?"
)


class Measures:
    """Reads columns of numbers, and keeps in `read` which further columns that took."""

    def __init__(
        self, cells: Cells, roles: dict[str, int], request: Request, product: Product, notes: Notes
    ) -> None:
        self.cells, self.roles, self.request, self.product = cells, roles, request, product
        self.notes = notes
        self.read: set[int] = set()

    @property
    def free(self) -> list[int]:
        return [at for at in range(len(self.cells.header)) if at not in self.roles.values()]

    def numbers(self, column: int) -> np.ndarray:
        """NaN for the codes that the product or the user declares."""
        cells, header = self.cells, self.cells.header[column]
        positions = [self.roles[role] for role in ("lat", "lon") if role in self.roles]
        values = read_numbers(cells, column, positions)
        given = [code for text in self.request.missing if (code := as_code(text)) is not None]
        for code in (*for_column(self.product.missing, header, ()), *given):
            values = np.where(np.isclose(values, code, rtol=1e-7, atol=0), np.nan, values)
        return values

    def units(self, column: int) -> str:
        """As the row of units or the header has them."""
        for units in (
            self.cells.units[column],
            headers.name_and_units(self.cells.header[column])[1],
        ):
            if units in ("m", "mm") or not is_missing(units):
                return re.sub(r"^[(\[](.*)[)\]]$", r"\1", units)
        return ""

    def of(self, column: int, name: str, is_alone: bool) -> Columns:
        """`is_alone` says that the table has no other column of values."""
        value, units = self.numbers(column), self._units_of_rows(column, is_alone)
        return {
            "value": value,
            "error": self._errors(column, name, value, units),
            "units": units,
            "qc": np.int8(Flag.SOURCE_FLAG) * self._invalid(column, value),
        }

    def _units_of_rows(self, column: int, is_alone: bool) -> np.ndarray:
        cells, header = self.cells, self.cells.header[column]
        if (stated := self.units(column)) or self.request.columns.get("units") == "":
            return np.full(len(cells), stated)
        implied = for_column(self.product.units, header, "") or units_in_name(header)
        own = [at for at in headers.companions(cells.header, column, _UNITS) if at in self.free]
        own = own or ([self.roles["units"]] if "units" in self.roles else [])
        if not own and not implied and is_alone and "units" not in self.request.columns:
            own = [at for at in self.free if self._holds_units(at)]
            self.notes += [("Assumed", f"{cells.header[at]} has the units") for at in own[:1]]
        if not own:
            self.notes += [("  units", f"{header} is taken to be in {implied}")] * (
                bool(implied) and is_alone
            )
            return np.full(len(cells), implied)
        self.read.add(own[0])
        return np.where((texts := cells.text(own[0])) != "", texts, implied)

    def _holds_units(self, column: int) -> bool:
        """Whether a column has only units, and is not named as those of something else."""
        name = headers.name_words(self.cells.header[column])
        is_anothers = re.search(rf"\b({_UNITS})\b", name) and not re.fullmatch(_OF_VALUES, name)
        texts = [] if self.cells.numbers(column) is not None else self.cells.texts(column)[:20]
        return not is_anothers and any(texts) and all(are_plainly_units(t) for t in texts if t)

    def _errors(self, column: int, name: str, value: np.ndarray, units: np.ndarray) -> np.ndarray:
        header, source = self.cells.header, self.roles.get("error")
        own = headers.error_columns(header, headers.name_and_units(header[column])[0])
        if "error" not in self.request.columns:
            source = headers.only(header, own, "error") if own else source
            # The scatter within a period is a fair error, but the user's own is a better one.
            if source is not None and self.request.has_error and headers.is_scatter(header[source]):
                source = None
        if source is None:
            return np.full(len(value), np.nan)
        self.read.add(source)
        error, error_units = self.numbers(source).copy(), self.units(source)
        error[np.isin(error, [code for code in missing_codes(error) if code < 0])] = np.nan
        for target, rows in groups(units):
            if error_units == "%" and target != "%":
                error[rows] *= np.abs(value[rows]) / 100
            else:
                error[rows] *= conversion(
                    of_difference(error_units), of_difference(target), name
                ).scale
        return error

    def _invalid(self, column: int, value: np.ndarray) -> np.ndarray:
        cells, invalid = self.cells, np.zeros(len(self.cells), bool)
        for at in validity.flag_columns(cells.header, column, self.free, self.product):
            if (rows := validity.invalid_rows(cells, at, self.product)) is None:
                continue
            self.read.add(at)
            invalid |= rows & self.request.source_flags
            if rows.any():
                fate = "are flagged" if self.request.source_flags else "are used all the same"
                self.notes.append(("Invalid", f"the rows that {cells.header[at]} rules out {fate}"))
        if cells.ruled_out is not None and self.request.source_flags:
            invalid |= cells.ruled_out(cells.header[column], self.notes)[cells.lines] & (
                np.isfinite(value)
            )
        return invalid


def clear_codes(table: Columns, rows: np.ndarray, name: str, path: object) -> None:
    """Make missing those values of one quantity that can only be codes."""
    # A direction beyond a turn is dropped with its wind, and 9999 is a clear view.
    if is_named_as_direction(name) or re.match(r"vis|vsby|vv$", name.lower()):
        return
    for _, part in groups(table["units"][rows]):
        at = rows[part][table["qc"][rows[part]] == 0]
        if codes := missing_codes(table["value"][at]):
            at = at[np.isin(table["value"][at], codes)]
            table["value"][at] = np.nan
            warn(
                f"{path}: {name or 'the value'} is taken as missing where it is "
                f"{' or '.join(f'{code:.7g}' for code in codes)}, which looks like a code and is "
                f"far from all other values. That concerns {len(at):,} of {len(rows):,} rows, "
                f"which {option('missing', 'none')} keeps."
            )


def in_one_spelling(units: np.ndarray, has_value: np.ndarray) -> np.ndarray:
    """One quantity's units, with equal ones spelled alike. A row with no value needs none."""
    spellings = [own for own, _ in groups(units)]
    if len(spellings) < 2:
        return units
    stated = [own for own in dict.fromkeys(units.tolist()) if own]
    units = np.where((units == "") & ~has_value, stated[0], units)
    for own in stated:
        units[units == own] = next(other for other in stated if _are_equal(own, other))
    return units


def _are_equal(units: str, other: str) -> bool:
    try:
        return conversion(units, other) == Conversion()
    except InputError:
        return False
