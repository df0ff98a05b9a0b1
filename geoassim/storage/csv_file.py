"""An analysis as a table, with a row for each point, level and time."""

from collections.abc import Hashable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.grids.axes import text_attribute
from geoassim.storage.analysis_file import opened_fields

_ROWS_AT_ONCE = 200_000
# A spreadsheet would run a cell that starts so.
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n")


def write(source: Path, path: Path) -> None:
    with opened_fields(source) as (fields, _):
        # Fields on other grids or levels get rows of their own.
        groups: dict[tuple[Hashable, ...], dict[Hashable, xr.DataArray]] = {}
        for field in fields:
            groups.setdefault(field.dims, {})[field.name] = field
        tables = [xr.Dataset(group) for group in groups.values()]
        places = dict.fromkeys(name for table in tables for name in _coordinates(table))
        units = {
            f"{field.name}_units": text
            for field in fields
            if (text := text_attribute(field, "units")) and "ancillary_variables" in field.attrs
        }
        header = [*places, *(field.name for field in fields), *units]
        with path.open("w", encoding="utf-8", newline="") as file:
            pd.DataFrame(columns=list(map(as_text, header))).to_csv(file, index=False)
            for table in tables:
                own = {k: as_text(v) for k, v in units.items() if k.removesuffix("_units") in table}
                for frame in _frames(table):
                    frame.assign(**own).reindex(columns=header).to_csv(
                        file, header=False, index=False
                    )


def _coordinates(table: xr.Dataset) -> list[Hashable]:
    """Its coordinates, and the index along a dimension that has none."""
    spanned = {dim for coord in table.coords.values() for dim in coord.dims}
    dims = next(iter(table.values())).dims
    names = [dim for dim in dims if dim in table.coords or dim not in spanned]
    # A grid mapping is all attributes, and its value means nothing.
    names += [name for name, c in table.coords.items() if "grid_mapping_name" not in c.attrs]
    return list(dict.fromkeys(names))


def _frames(table: xr.Dataset) -> Iterator[pd.DataFrame]:
    first, names = next(iter(table.values())), [*_coordinates(table), *table.data_vars]
    columns = {name: _cells(table[name].variable) for name in names}
    slices = []
    for axis, size in enumerate(first.shape):
        step = max(_ROWS_AT_ONCE // int(np.prod(first.shape[axis + 1 :])), 1)
        slices.append([slice(start, start + step) for start in range(0, size, step)])
    for block in product(*slices):
        at = dict(zip(first.dims, block, strict=True))
        sizes = first.variable.isel(at).sizes
        yield pd.DataFrame(
            {
                name: column.isel(at, missing_dims="ignore").set_dims(dict(sizes)).values.ravel()
                for name, column in columns.items()
            }
        )


def _cells(variable: xr.Variable) -> xr.Variable:
    """Numbers as they are, dates in ISO 8601, and text that stays text."""
    if variable.dtype.kind in "biuf":
        return variable.to_base_variable()
    values = variable.values
    if values.dtype.kind == "M":
        is_whole = (values == values.astype("M8[s]")).all()
        return xr.Variable(variable.dims, np.datetime_as_string(values, "s" if is_whole else "us"))
    texts = np.array([as_text(value) for value in values.flat], object)
    return xr.Variable(variable.dims, texts.reshape(values.shape))


def as_text(value: Any) -> str:
    if hasattr(value, "calendar"):
        return value.isoformat()
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA) else text
