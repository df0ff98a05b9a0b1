"""Workbooks, as the text that their cells show."""

import csv
import datetime
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from geoassim.errors import InputError, listing, option, require_package
from geoassim.limits import require_table, within_limit
from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.formats import measure_workbook
from geoassim.observations.readers.text import IsHeader, NoHeaderError, cells_of


def read_sheet(path: Path, sheet: str | None, is_header: IsHeader) -> Cells:
    """The named sheet, or else the only one with a table of observations."""
    with path.open("rb") as file:
        is_old = file.read(2) != b"PK"
    if is_old:
        require_package(f"Reading {path}", "xlrd")
    else:
        measure_workbook(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            texts = {name: _as_text(rows, path) for name, rows in (_old if is_old else _new)(path)}
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # The libraries raise whatever their parsers meet.
        raise InputError(f"Cannot read {path} as a workbook; is it damaged? ({error})") from error
    if sheet is not None and sheet not in texts:
        raise InputError(f"{path} has no sheet {sheet!r}; it has {listing(texts)}.")
    tables, problems = {}, []
    for name in texts if sheet is None else [sheet]:
        try:
            tables[name] = cells_of(texts[name].encode(), f"{path} (sheet {name})", is_header)
        except NoHeaderError as problem:
            problems.append(problem)
    if len(tables) > 1:
        raise InputError(
            f"{path} has tables on the sheets {listing(tables)}. Choose one, as "
            f"{option('sheet', next(iter(tables)))}."
        )
    if not tables:
        raise problems[0] if problems else InputError(f"{path} has no sheet.")
    ((name, cells),) = tables.items()
    cells.notes[:] = [("Format", f"Excel, sheet {name}")]
    return cells


def _new(path: Path) -> Iterator[tuple[str, Iterable[list[Any]]]]:
    import openpyxl

    with path.open("rb") as file:
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            # The size that a sheet claims is often wrong, and may be huge.
            sheet.reset_dimensions()
            yield (
                sheet.title,
                ([_shown(cell.value, cell.number_format) for cell in row] for row in sheet.rows),
            )


def _old(path: Path) -> Iterator[tuple[str, Iterable[list[Any]]]]:
    import pandas as pd

    for name, frame in pd.read_excel(
        path, None, header=None, dtype=object, na_filter=False, engine="xlrd"
    ).items():
        yield (
            name,
            ([_shown(value, None) for value in row] for row in frame.itertuples(index=False)),
        )


def _shown(value: Any, number_format: str | None) -> str:
    if isinstance(value, datetime.datetime):
        return (value + datetime.timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(value, int | float) and re.search(r'(?<!["\\])%', number_format or ""):
        return f"{100 * value:.15g}"
    # A station's number may be shown with leading zeros.
    if isinstance(value, int) and re.fullmatch("00+", number_format or ""):
        return str(value).zfill(len(str(number_format)))
    return "" if value is None else str(value).replace("\n", " ")


def _as_text(rows: Iterable[list[Any]], path: Path) -> str:
    kept = []
    for row in rows:
        while row and row[-1] == "":
            row.pop()
        within_limit(len(row), "columns", path)
        kept.append(row)
        # A row's number may claim rows before it that the file does not spell out.
        within_limit(len(kept), "rows in a workbook", path)
    text, width = io.StringIO(), max(map(len, kept), default=0)
    # Cells may share one long text, which the file holds once.
    size = sum(sum(map(len, row)) + width * (len(row) > 1) for row in kept)
    within_limit(size, "bytes of text", path)
    require_table(sum(map(bool, kept)), 0, path, 2 * size)
    # A lone cell is a title or a note, and other rows are as wide as the table.
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        row + [""] * (width - len(row)) * (len(row) > 1) for row in kept
    )
    return text.getvalue()
