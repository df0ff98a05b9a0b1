"""What a product's description says of rows that repeat a measurement, or must not be mixed."""

import numpy as np
import pandas as pd

from geoassim.errors import MixtureWarning, listing, option, warn
from geoassim.observations.readers.cells import Cells, Columns, Notes, some_rows
from geoassim.observations.readers.columns import matching
from geoassim.observations.readers.products.base import Product, last_row

_KEYS = ("station", "lat", "lon", "time", "level", "variable")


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
