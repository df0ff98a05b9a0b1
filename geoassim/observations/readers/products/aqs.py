"""The US EPA's Air Quality System: its pre-generated files, and the tables of its API."""

import re

import numpy as np
import pandas as pd

from geoassim.observations.readers.cells import Cells, coded
from geoassim.observations.readers.columns import matching
from geoassim.observations.readers.products.base import Product

# A site's number is unique only within its county.
_SITE = {"state code": 2, "county code": 3, "site num(ber)?": 4}


def _with_site(cells: Cells) -> Cells:
    found = [matching(cells.header, part) for part in _SITE]
    if not all(found):
        return cells
    parts = pd.DataFrame({at[0]: cells.distinct(at[0])[0] for at in found})
    which = parts.groupby(list(parts), sort=False).ngroup().to_numpy()
    sites = cells.take(parts.drop_duplicates().index.to_numpy())
    texts = [
        np.char.zfill(sites.text(at[0]), n) for at, n in zip(found, _SITE.values(), strict=True)
    ]
    ids = coded(["".join(site) for site in zip(*texts, strict=True)])
    return cells.joined({"AQS site": ids[which]}, without=tuple(parts))


def _preference(cells: Cells) -> np.ndarray:
    """All that was measured, exceptional events too; as the newest standard averages it."""
    criteria = {
        "event type": lambda text: "exclu" not in text.lower(),
        "pollutant standard": lambda text: (re.findall(r"\d{4}", text)[-1:], text),
        "sample duration": str,
    }
    rank = np.zeros(len(cells), np.int64)
    for pattern, key in criteria.items():
        for column in matching(cells.header, pattern):
            which, texts = cells.distinct(column)
            order = sorted(map(key, texts))  # type: ignore[type-var]
            rank = rank * len(texts) + np.array([order.index(key(text)) for text in texts])[which]
    return rank


AQS = Product(
    name="US EPA AQS",
    marks=(*_SITE, "pollutant standard", "sample duration", "units of measure", "date local"),
    reshape=_with_site,
    roles={
        "station": "aqs site",
        "value": "arithmetic mean|sample measurement|mean including all data",
    },
    flag=("validity indicator", lambda text: text != "N"),
    monitor="poc|parameter code|metric used",
    not_to_mix="metric used",
    preference=_preference,
    times="a day is one of local standard time, and an hour is labelled by its start",
)
AIRDATA = Product(
    name="US EPA AirData, daily",
    marks=("aqs parameter code", "poc", "daily obs count", "daily aqi value"),
    monitor="poc|source",
)
