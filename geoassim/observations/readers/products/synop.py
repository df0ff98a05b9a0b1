"""Météo-France's tables of SYNOP reports."""

from dataclasses import replace

from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.products.base import Product

# Elsewhere u is a wind, and dd a day.
_PLAIN = {"u": "humidity", "dd": "wind direction", "ff": "wind speed", "numer_sta": "station"}


def _renamed(cells: Cells) -> Cells:
    return replace(cells, header=[_PLAIN.get(name, name) for name in cells.header])


METEO_FRANCE = Product(
    name="Météo-France SYNOP",
    marks=("numer sta", "pmer", "cod tend", "raf10", "niv bar"),
    reshape=_renamed,
    roles={"level": ""},
    timezone="UTC",
    units={
        r"td?|t[nx]\d+|tminsol": "K",
        r"pmer|pres|tend(24)?": "Pa",
        "wind speed|raf10|rafper": "m s-1",
        "wind direction": "degree",
        "humidity": "%",
        r"rr\d+": "mm",
        "vv": "m",
    },
    numbers={"mq": float("nan")},
)
