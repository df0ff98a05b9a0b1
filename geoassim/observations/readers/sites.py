"""Lists of stations, and positions taken from them."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, listing, warn
from geoassim.files import PathLike, existing
from geoassim.observations.readers.cells import Columns
from geoassim.observations.readers.formats import kind_of, text_of
from geoassim.observations.readers.tabular import Request, read_places
from geoassim.observations.table import check_not_swapped

_IGRA_LINE = re.compile(r"([A-Z]{2}[A-Z0-9-]{9}) +(-?\d+\.\d{4}) +(-?\d+\.\d{4}) ")


def is_igra_list(path: Path) -> bool:
    with path.open("rb") as file:
        return _IGRA_LINE.match(file.readline(200).decode("latin-1")) is not None


def _listed(path: Path, columns: Mapping[str, str]) -> Columns:
    if kind_of(path) != "text" or not is_igra_list(path):
        return read_places(path, Request(columns=columns))
    lines = [line for line in text_of(path).splitlines() if line.strip()]
    if wrong := [number for number, line in enumerate(lines, 1) if not _IGRA_LINE.match(line)]:
        raise InputError(f"{path}, line {wrong[0]} is not a line of the IGRA station list.")
    station, lat, lon = np.array(
        [match.groups() for match in map(_IGRA_LINE.match, lines) if match]
    ).T
    # Ships and ice floes are listed at -98.8888, -998.8888.
    return {"station": station, "lat": lat.astype(float), "lon": lon.astype(float)}


def read_sites(path: PathLike, *, columns: Mapping[str, str] | None = None) -> xr.Dataset:
    """The distinct stations of a table or of the IGRA list: `lat`, `lon` and any `station`."""
    table = _listed(existing(path), columns or {})
    possible = (np.abs(table["lat"]) <= 90) & (np.abs(table["lon"]) <= 360)
    check_not_swapped(table["lat"], table["lon"])
    if not possible.all():
        warn(
            f"{np.count_nonzero(~possible):,} rows of {path} have no possible position, and are "
            "left out."
        )
    sites = pd.DataFrame(table)[possible].drop_duplicates()
    return xr.Dataset({name: ("obs", table[name][sites.index]) for name in table})


def with_positions(table: Columns, path: Path) -> Columns:
    """Give the rows that lack a position that of their station in a list."""
    listed = _listed(path, {})
    if "station" not in listed or "station" not in table:
        raise InputError(
            f"To take positions from {path}, it and the observations need a station column."
        )
    sites = pd.DataFrame(listed).drop_duplicates()
    wanted = table["station"]
    # An IGRA name ends in the WMO number, and a spreadsheet drops a number's leading zeros.
    short = sites["station"].str.replace(r"^[A-Z]{2}M000(?=\d{5}$)", "", regex=True).str.lstrip("0")
    if (
        not np.isin(wanted, sites["station"]).all()
        and np.isin(np.char.lstrip(wanted, "0"), short).sum()
        > np.isin(wanted, sites["station"]).sum()
    ):
        sites = sites.assign(station=short).drop_duplicates()
        wanted = np.char.lstrip(wanted, "0")
    sites = sites[sites["station"].isin(wanted)]
    if sites.empty:
        raise InputError(
            f"{path} lists none of the stations {listing(dict.fromkeys(table['station']), 3)}."
        )
    if (twice := sites["station"].duplicated()).any():
        raise InputError(
            f"{path} gives several positions for the station {listing(sites['station'][twice])}."
        )
    found = sites.set_index("station").reindex(wanted)
    lacks = np.isnan(table["lat"] + table["lon"])
    return table | {
        name: np.where(lacks, found[name].to_numpy(), table[name]) for name in ("lat", "lon")
    }
