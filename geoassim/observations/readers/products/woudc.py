"""The tables of the World Ozone and Ultraviolet Radiation Data Centre, and its daily ozone."""

import csv
import io
from typing import NamedTuple

from geoassim.errors import InputError
from geoassim.observations.readers.products.base import Product

OPENING = r"(?:\s*(?:\*[^\n]*|,+)\n)*+\s*#CONTENT\b"


class Block(NamedTuple):
    """A table, whose first row is its header. Rows may leave out their last cells."""

    name: str
    rows: list[list[str]]

    def column(self, name: str) -> list[str] | None:
        header = [cell.lower() for row in self.rows[:1] for cell in row]
        if name.lower() not in header:
            return None
        at = header.index(name.lower())
        return [row[at] if at < len(row) else "" for row in self.rows[1:]]


def blocks_of(text: str) -> list[Block]:
    """Tables follow lines such as #LOCATION, and comments start with a star."""
    blocks = [Block("", [])]
    # A comment may hold an odd quotation mark.
    lines = (line for line in text.splitlines() if not line.lstrip(' "').startswith("*"))
    for line in lines:
        row = [cell.strip() for cell in next(csv.reader([line]), [])]
        if row and row[0].startswith("#"):
            blocks.append(Block(row[0].strip("# ").upper(), []))
        elif any(row):
            blocks[-1].rows.append(row)
    return blocks


def entry(blocks: list[Block], table: str, name: str, before: int = 0) -> str:
    """From the last such table before a block, since a ship moves, or else from the first."""
    found = [one for one in blocks[:before] if one.name == table][-1:]
    found += [one for one in blocks if one.name == table]
    return (found[0].column(name) or [""])[0] if found else ""


def _daily_table(text: bytes, path: object) -> bytes:
    blocks = blocks_of(text.decode())
    daily = {at: one for at, one in enumerate(blocks) if one.name == "DAILY" and one.rows}
    if not daily:
        raise InputError(
            f"{path} is a WOUDC file of the category {entry(blocks, 'CONTENT', 'Category')}, and "
            "has no table DAILY. Besides TotalOzone, the categories OzoneSonde and TotalOzoneObs "
            "are read, if no columns or stations are given. Of any other, pass a table of its "
            "values with their positions."
        )
    header = next(iter(daily.values())).rows[0]
    # A cut within the fourth cell would leave the first digits of ColumnO3.
    earlier, last = [[], [], *blocks[-1].rows][-2:]
    is_open = blocks[-1].name == "DAILY" and not text.endswith((b"\n", b"\r"))
    if is_open and len(last) <= 4 < len(earlier) and len("".join(last[3:])) < 3:
        raise InputError(f"{path} is cut off: its last line is incomplete. Get it anew.")
    rows = [["station", "lat", "lon", *header]]
    for at, block in daily.items():
        if [name.lower() for name in block.rows[0]] != [name.lower() for name in header]:
            raise InputError(f"{path} has tables DAILY whose columns differ. Give each a file.")
        site = [entry(blocks, "LOCATION", name, at) for name in ("Latitude", "Longitude")]
        site.insert(0, entry(blocks, "PLATFORM", "ID"))
        rows += ([*site, *day, *[""] * (len(header) - len(day))] for day in block.rows[1:])
    csv.writer(out := io.StringIO()).writerows(rows)
    return out.getvalue().encode()


TOTAL_OZONE = Product(
    name="WOUDC total ozone",
    opening=OPENING.encode(),
    as_table=_daily_table,
    measured="column ?o3",
    units={"column ?(o3|so2)": "DU"},
)
