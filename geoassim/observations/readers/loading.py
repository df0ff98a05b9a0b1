"""From a file that holds one table to its cells, and the product that they are of."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from geoassim.errors import InputError
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers import places, products
from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.excel import read_sheet
from geoassim.observations.readers.formats import kind_of, utf8_of
from geoassim.observations.readers.parquet import read_parquet
from geoassim.observations.readers.products.base import Product
from geoassim.observations.readers.request import Request
from geoassim.observations.readers.text import IsHeader, NoHeaderError, cells_of


def load(
    path: Path, request: Request, names_stations: IsHeader | None = None
) -> tuple[Cells, Product]:
    """`names_stations` tells a header that is enough beside a list of stations."""
    if (kind := kind_of(path)) == "Parquet":
        return recognised(read_parquet(path))
    if kind == "Excel":
        return recognised(
            _table(lambda test: read_sheet(path, request.sheet, test), request, names_stations)
        )
    text, encoding = utf8_of(path)
    product = products.product_of_text(text)
    if product is None or product.as_table is None:
        cells = _table(lambda test: cells_of(text, path, test), request, names_stations)
    else:
        cells = cells_of(product.as_table(text, path), path, _is_first)
        cells = replace(cells, lines=cells.lines - 1, notes=[("Format", "text")])
    cells.notes.append(("Encoding", encoding))
    return recognised(cells, product)


def recognised(cells: Cells, product: Product | None = None) -> tuple[Cells, Product]:
    if not len(cells):
        raise InputError(f"{cells.path} has no rows.")
    product = product or products.product_of(cells)
    return product.reshape(cells) if product.reshape else cells, product


def _is_first(header: list[str]) -> bool:
    return len(header) > 3 and "station" in header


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
        return headers.has_time(header, request.columns) or places.may_have_pairs(header)

    try:
        return split(says_where)
    except InputError as first:
        is_absent = isinstance(first, NoHeaderError)
        for test in (says_when, *[_is_all_names] * is_absent):
            try:
                cells = split(test)
            except InputError:
                continue
            # What passed for the header may have been a line that gives the only position.
            if is_absent or places.above_header(cells):
                return cells
        raise


def _is_all_names(header: list[str]) -> bool:
    return sum(cell[:1].isalpha() for cell in header) > max(len(header) / 2, 1)
