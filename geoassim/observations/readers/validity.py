"""The rows that a table's source rules out: invalid ones, duplicates, and mixtures of kinds."""

import re

import numpy as np
import pandas as pd

from geoassim.errors import MixtureWarning, listing, option, warn
from geoassim.notes import Notes
from geoassim.observations.flags import flags_as_read
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import Cells, Columns, some_rows
from geoassim.observations.readers.columns import matching
from geoassim.observations.readers.numbers import is_numeric, read_numbers
from geoassim.observations.readers.products.base import Product, last_row

_VALIDITY = r"(is )?valid(ity)?( (flag|indicator|code))?"
_FLAG = r"((data|qc|qa|quality) ?)?flags?|(data )?(q[ac]|qaqc|quality)( (code|control|status))?"
FLAGS = rf"{_VALIDITY}|{_FLAG}"
_YES, _NO = r"true|t|v|y|yes|1(\.0)?|valid", r"false|f|n|no|0(\.0)?|-\d+(\.0)?|(in|not )valid"
_BAD = r"(in|not[ _])valid|fail(ed)?|reject(ed)?|erroneous|suspect|faulty"
# In a column of states, these may grade the air and not the measurement.
_BAD_FLAG = r"(probably_)?bad(_data)?|wrong|error"

_KEYS = ("station", "lat", "lon", "time", "level", "variable")


def verdicts(cells: Cells) -> list[int]:
    """The columns called "valid" that say yes or no, and not when."""
    return [at for at in headers.matching(cells.header, "valid") if _says_yes_or_no(cells, at)]


def _says_yes_or_no(cells: Cells, column: int) -> bool:
    return all(re.fullmatch(f"{_YES}|{_NO}|", text.lower()) for text in cells.texts(column))


def flag_columns(header: list[str], value: int, free: list[int], product: Product) -> list[int]:
    """Those that are named as flags of one column of values, or of whole rows."""
    pattern = rf"{FLAGS}|status"
    found = [*headers.companions(header, value, pattern), *headers.matching(header, pattern)]
    if product.flag is not None:
        found += [at for at in headers.matching(header, product.flag[0]) if at not in found]
    return [at for at in found if at in free]


def invalid_rows(cells: Cells, column: int, product: Product) -> np.ndarray | None:
    """The rows that a column of flags rules out, or None if its codes are not understood."""
    name = headers.name_words(cells.header[column])
    if product.flag is not None and re.fullmatch(product.flag[0], name):
        return ~cells.where(column, product.flag[1])
    if "valid" in name and _says_yes_or_no(cells, column):
        rows = cells.where(column, lambda text: re.fullmatch(_NO, text.lower()))
        # Where most are 0, that may be the flag that is not raised.
        return None if is_numeric(cells, column) and rows.mean() > 0.5 else rows
    bad = f"{_BAD}|{_BAD_FLAG}" if re.search("flag|q[ac]", name) else _BAD
    if (rows := cells.where(column, lambda text: re.fullmatch(bad, text.lower()))).any():
        return rows
    # A table that geoassim read, and that was saved since.
    if cells.header[column] == "qc" and is_numeric(cells, column):
        own = flags_as_read(read_numbers(cells, column, []), {}) != 0
        return own if own.any() else None
    return None


def once_each(table: Columns, cells: Cells, product: Product, notes: Notes) -> Columns:
    """Without the duplicates. `table["row"]` are the rows in the cells."""
    if product.preference is None or "time" not in table:
        return table
    row = table["row"]
    keys = [table[key] for key in _KEYS if key in table]
    keys += [cells.distinct(at)[0][row] for at in matching(cells.header, product.monitor)]
    rank = product.preference(cells)[row]
    # Any usable row is better than one that is not.
    rank = rank + (rank.max() + 1) * (np.isfinite(table["value"]) & (table["qc"] == 0))
    best = pd.Series(rank).groupby(keys, dropna=False, sort=False).transform("max").to_numpy()
    is_kept = (rank == best) | pd.isna(table["time"])
    # Corrections are rare. Many later values that differ are something else, for the checks.
    if product.preference is last_row:
        is_copy = pd.DataFrame(dict(enumerate([*keys, table["value"]]))).duplicated(keep="last")
        if np.count_nonzero(~is_kept & ~is_copy) > max(len(row) / 10, 1):
            is_kept = ~is_copy.to_numpy()
    if count := np.count_nonzero(~is_kept):
        notes.append(("Repeats", f"{count:,} values repeat a measurement, and are left out"))
    return some_rows(table, is_kept)


def warn_of_kinds(cells: Cells, rows: np.ndarray, product: Product) -> bool:
    """Whether some rows of one quantity are of several kinds, which the user then hears of."""
    for at in matching(cells.header, product.not_to_mix):
        which, texts = cells.distinct(at)
        if len(kinds := [texts[own] for own in pd.Series(which[rows]).value_counts().index]) > 1:
            choice = option("where", f"{cells.header[at]}={kinds[0]}")
            warn(
                f"{cells.path} mixes {listing(kinds)} in its column {cells.header[at]!r}. Choose "
                f"one, as with {choice}.",
                MixtureWarning,
            )
            return True
    return False
