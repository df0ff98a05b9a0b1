"""SSEC's tables of cloud-motion winds, whose longitudes count westward, as in McIDAS."""

import numpy as np
import pandas as pd

from geoassim.errors import InputError
from geoassim.observations.readers.products.base import Product

OPENING = r"\s*type +sat +day +hms "
# The longitudes over which satellites stand, in degrees east.
_SATELLITES = {"HMWR": 141, "GOES16": -75, "GOES17": -137, "GOES18": -137, "GOES19": -75}
_HORIZON = 82


def cells_in(text: str, path: object) -> pd.DataFrame:
    lines = [(n, line.split()) for n, line in enumerate(text.splitlines(), 1) if line.strip()]
    header = lines[0][1]
    # Joined files repeat the header, and some satellites' rows have no last column `int`.
    rows = [(number, cells) for number, cells in lines if cells != header]
    for number, cells in rows:
        if not len(header) - (header[-1] == "int") <= len(cells) <= len(header):
            raise InputError(
                f"{path}, line {number} has {len(cells)} values under {len(header)} names; is it "
                "cut off or damaged?"
            )
    return pd.DataFrame([[*cells, ""][: len(header)] for _, cells in rows], columns=header)


def counts_westward(table: pd.DataFrame) -> bool:
    """It does, unless a user has turned it, which shows where only that is in sight."""
    own = pd.to_numeric(table["lon"], errors="coerce").to_numpy(float)
    below = table["sat"].str.replace(r"^HMWR.*", "HMWR", regex=True).map(_SATELLITES)
    unseen_if_west, unseen_if_east = (
        (np.abs((lon - below.to_numpy(float) + 180) % 360 - 180) > _HORIZON).any()
        for lon in (-own, own)
    )
    return bool(unseen_if_east or not unseen_if_west)


def times_in(table: pd.DataFrame) -> pd.Series:
    """In ISO 8601. `hms` mostly has no seconds."""
    clock = table["hms"].str.zfill(4)
    clock = clock.where(clock.str.len() > 4, clock + "00").str.zfill(6)
    digits = r"^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)$"
    return (table["day"] + clock).str.replace(digits, r"\1-\2-\3T\4:\5:\6", regex=True)


def _plain_table(text: bytes, path: object) -> bytes:
    table = cells_in(text.decode(), path)
    if "lon" in table and counts_westward(table):
        table["lon"] = ("-" + table["lon"].str.lstrip("+")).str.removeprefix("--")
    table = table.assign(day=times_in(table)).drop(columns="hms")
    return table.rename(columns={"pre": "pre (hPa)"}).to_csv(index=False).encode()


# For a file whose columns the user names.
CLOUD_MOTION = Product(
    name="SSEC cloud-motion winds",
    opening=OPENING.encode(),
    as_table=_plain_table,
    roles={"time": "day", "level": "pre"},
    units={"spd": "m s-1"},
)
