"""From a file that holds one table to its cells, and the product that they are of."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from geoassim.errors import InputError
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers import places, products
from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.excel import read_sheet
from geoassim.observations.readers.formats import kind_of, utf8_of
from geoassim.observations.readers.hourly import stacked_by_hour
from geoassim.observations.readers.parquet import read_parquet
from geoassim.observations.readers.preamble import positions_above, with_units_of_legend
from geoassim.observations.readers.products import plugins
from geoassim.observations.readers.products.base import Product
from geoassim.observations.readers.request import Request
from geoassim.observations.readers.text import IsHeader, NoHeaderError, cells_of, is_data


def load(
    path: Path, request: Request, names_stations: IsHeader | None = None
) -> tuple[Cells, Product]:
    """`names_stations` tells a header that is enough beside a list of stations."""
    if (kind := kind_of(path)) == "Parquet":
        return recognised(read_parquet(path))
    if kind == "BUFR":
        raise InputError(f"{path} is BUFR, which has its own positions. Give it with no list.")
    if kind == "Excel":
        return recognised(
            _any_table(lambda test: read_sheet(path, request.sheet, test), request, names_stations)
        )
    if kind == "HDF4":
        raise InputError(f"{path} is HDF4, and no table. Give it without a list of stations.")
    text, encoding = utf8_of(path)
    if nested := re.match(rb'\s*(?:(<[?!\w])|\[?\s*\{\s*")', text[:1000]):
        raise InputError(
            f"{path} is {'XML or HTML' if nested[1] else 'JSON'}, which is not read. Make a table "
            "of it with a row for each value, as with pandas, and give that."
        )
    product = products.product_of_text(text)
    if product is None or product.as_table is None:
        find = _any_table if product is None else _table
        cells = find(lambda test: cells_of(text, path, test), request, names_stations)
    else:
        cells = cells_of(product.as_table(text, path), path, _is_first)
        cells = replace(cells, lines=cells.lines - 1, notes=[("Format", "text")])
    cells.notes.append(("Encoding", encoding))
    return recognised(cells, product)


def recognised(cells: Cells, product: Product | None = None) -> tuple[Cells, Product]:
    if not len(cells):
        raise InputError(f"{cells.path} has no rows.")
    product = products.product_of(cells, product)
    cells = with_units_of_legend(cells)
    return (product.reshape or stacked_by_hour)(cells), product


def _is_first(header: list[str]) -> bool:
    return len(header) > 3 and ("station" in header or "lat" in header)


def _any_table(
    split: Callable[[IsHeader], Cells], request: Request, names_stations: IsHeader | None
) -> Cells:
    """A plug-in's header is looked for last, so that it cannot move that of a known table."""
    if not (others := plugins.installed()):
        return _table(split, request, names_stations)
    is_theirs = partial(products.is_known_header, among=others)
    try:
        cells = _table(split, request, names_stations)
    except InputError:
        with suppress(NoHeaderError):
            return split(is_theirs)
        raise
    is_placed = headers.has_position(cells.header, request.columns)
    if not (is_placed or is_theirs(cells.header) or products.built_in_product_of(cells)):
        with suppress(InputError):
            return split(is_theirs)
    return cells


def _table(
    split: Callable[[IsHeader], Cells], request: Request, names_stations: IsHeader | None
) -> Cells:
    """The table under a header that says where. Failing that, under one that says when."""

    def says_where(header: list[str]) -> bool:
        return (
            headers.has_position(header, request.columns)
            or products.is_known_header(header)
            or (names_stations is not None and names_stations(header))
        )

    def says_when(header: list[str]) -> bool:
        is_named = headers.has_time(header, request.columns) or places.may_have_pairs(header)
        return is_named and not header[0][:1].isdigit()

    problem: InputError | None = None
    for test in (says_where, says_when, _is_all_names):
        try:
            cells = split(test)
        except NoHeaderError as absent:
            problem = problem or absent
        except InputError as wrong:
            # What passed for the header may have been a line that gives a position.
            problem = problem if test is _is_all_names and problem else wrong
        else:
            below = [str(column[1]) for column in cells.columns if len(cells) > 2]
            if test is says_where and below and says_when(below) and not is_data(below):
                # One row that describes the site, and then the table.
                return split(lambda header: says_when(header) and not says_where(header))
            if problem is None or isinstance(problem, NoHeaderError) or positions_above(cells):
                return cells
    assert problem is not None
    raise problem


def _is_all_names(header: list[str]) -> bool:
    names = sum(cell[:1].isalpha() for cell in header)
    return names > max(len(header) / 2, 1) and not is_data(header)
