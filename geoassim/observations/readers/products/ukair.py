"""Defra's UK-AIR: a column for each site and quantity, each followed by its status and units."""

import re
from dataclasses import replace

import numpy as np

from geoassim.observations.readers.cells import Cells, coded
from geoassim.observations.readers.columns import matching, words
from geoassim.observations.readers.products.base import Product

# Ratified, verified, provisional, not verified or suspect; then perhaps units and an instrument.
_STATUS = re.compile(r"([RVPNS])\*?(?: +([^(]*?))? *(\(.*\))?")
_ABOVE = {"site name": "station", "latitude": "latitude", "longitude": "longitude"}


def _shows(cells: Cells) -> bool:
    statuses = matching(cells.header, r"status( \d+)?")
    texts = [text for at in statuses for text in cells.texts(at) if text]
    has_site_column = matching(cells.header, r".*(lat|site|station).*(?<!measured)")
    has_site_column = [at for at in has_site_column if at + 1 not in statuses]
    is_dated = words(cells.header[0]) in ("date", "end date")
    return is_dated and not has_site_column and bool(texts) and all(map(_STATUS.fullmatch, texts))


def _above(cells: Cells) -> dict[str, list[str]]:
    """What the lines above the header say of each column. A site's cell stands over its first."""
    rows = {_ABOVE[words(row[0])]: row for row in cells.preamble if words(row[0]) in _ABOVE}
    if "station" not in rows and cells.preamble and not cells.preamble[-1][0]:
        rows["station"] = cells.preamble[-1]
    width = len(cells.header)
    rows = {name: ["", *row[1:], *[""] * width][:width] for name, row in rows.items()}
    has_cell = np.any([np.not_equal(row, "") for row in rows.values()], axis=0) * np.ones(width)
    first = np.maximum.accumulate(np.where(has_cell, np.arange(width), 0))
    return {name: [row[at] for at in first] for name, row in rows.items()}


def _stacked(cells: Cells) -> Cells:
    statuses, above = matching(cells.header, r"status( \d+)?"), _above(cells)
    units = matching(cells.header, r"units?( \d+)?")
    parts: list[dict[str, np.ndarray]] = []
    for at in statuses:
        which, texts = cells.distinct(at)
        matches = [_STATUS.fullmatch(text) for text in texts]
        status, unit = (np.array([(m and m[n]) or "" for m in matches])[which] for n in (1, 2))
        name = re.sub(r"</?su[bp]>", "", cells.header[at - 1])
        labels = {"quantity": name, **{key: row[at - 1] for key, row in above.items()}}
        parts.append(
            {key: np.full(len(cells), label, object) for key, label in labels.items()}
            | {"value": cells.text(at - 1), "status": status}
            | {"units": cells.text(at + 1) if at + 1 in units else unit}
        )
    when = cells.joined({}, without=tuple(range(statuses[0] - 1, len(cells.header))))
    when = replace(when, header=["date", "time"][: len(when.header)], preamble=[])
    stacked = when.take(np.tile(np.arange(len(cells)), len(parts)))
    return stacked.joined({k: coded(np.concatenate([p[k] for p in parts])) for k in parts[0]})


UK_AIR = Product(
    name="UK-AIR",
    shows=_shows,
    reshape=_stacked,
    day_first=True,
    timezone="UTC",
    times="an hour is labelled by its end",
    flag=("status", lambda text: text != "S"),
)
