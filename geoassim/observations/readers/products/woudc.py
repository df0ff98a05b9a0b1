"""Daily total ozone, as the World Ozone and Ultraviolet Radiation Data Centre has it."""

import csv
import io

from geoassim.errors import InputError
from geoassim.observations.readers.products.base import Product


def _daily_table(text: bytes, path: object) -> bytes:
    """Tables follow lines such as #LOCATION, and comments start with a star."""
    tables: dict[str, list[list[str]]] = {}
    rows: list[list[str]] = []
    for row in csv.reader(text.decode().splitlines()):
        if row and row[0].startswith("#"):
            rows = tables.setdefault(row[0].strip("# ").upper(), [])
        elif any(row) and not row[0].startswith("*"):
            rows.append([cell.strip() for cell in row])

    def cell(table: str, name: str) -> str:
        own = tables.get(table, [])
        return dict(zip(*own[:2], strict=False)).get(name, "") if len(own) > 1 else ""

    if not tables.get("DAILY"):
        raise InputError(
            f"{path} is a WOUDC file of the category {cell('CONTENT', 'Category')}, and only "
            "daily total ozone is read. Pass a table of its values with their positions."
        )
    site = [cell("PLATFORM", "ID"), cell("LOCATION", "Latitude"), cell("LOCATION", "Longitude")]
    header, *days = tables["DAILY"]
    padded = ([*site, *day, *[""] * (len(header) - len(day))] for day in days)
    csv.writer(out := io.StringIO()).writerows([["station", "lat", "lon", *header], *padded])
    return out.getvalue().encode()


TOTAL_OZONE = Product(
    name="WOUDC total ozone",
    opening=rb"(\s*\*[^\n]*\n)*\s*#CONTENT\b",
    as_table=_daily_table,
    measured="column ?o3",
    units={"column ?(o3|so2)": "DU"},
)
