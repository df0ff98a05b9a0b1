"""The rows that a table itself calls invalid."""

import re

import numpy as np

from geoassim.observations.flags import flags_as_read
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.numbers import is_numeric, read_numbers
from geoassim.observations.readers.products.base import Product

_VALIDITY = r"(is )?valid(ity)?( (flag|indicator|code))?"
_FLAG = r"((data|qc|qa|quality) ?)?flags?|(data )?(q[ac]|qaqc|quality)( (code|control|status))?"
FLAGS = rf"{_VALIDITY}|{_FLAG}"
_YES, _NO = r"true|t|v|y|yes|1(\.0)?|valid", r"false|f|n|no|0(\.0)?|-\d+(\.0)?|(in|not )valid"
_BAD = r"(in|not[ _])valid|fail(ed)?|reject(ed)?|erroneous|suspect|faulty"
# In a column of states, these may grade the air and not the measurement.
_BAD_FLAG = r"(probably_)?bad(_data)?|wrong|error"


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
