"""NOAA NCEI's global surface data as CSV: the Summary of the Day, and the hourly ISD."""

from functools import partial

from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.columns import matching
from geoassim.observations.readers.products.base import Product, last_row


def _with_doubted_rain(cells: Cells) -> Cells:
    """With the attribute H or I, a 0 stands for rain that was not reported."""
    if not (found := matching(cells.header, "prcp attributes")):
        return cells
    verdicts = cells.rewritten(found[0], lambda code: "suspect" * (code.strip() in ("H", "I")))
    return cells.joined({"PRCP quality": verdicts})


GSOD = Product(
    name="NOAA Global Summary of the Day",
    marks=("station", "date", "(temp|dewp|slp|stp|visib|wdsp) attributes|frshtt"),
    reshape=_with_doubted_rain,
    # STP lacks its thousands, and FRSHTT is a row of yes and no.
    measured="temp|dewp|slp|visib|wdsp|mxspd|gust|max|min|prcp|sndp",
    units={
        "temp|dewp|max|min": "degF",
        "slp": "hPa",
        "visib": "mi",
        "wdsp|mxspd|gust": "knot",
        "prcp|sndp": "in",
    },
    missing={
        "temp|dewp|max|min|slp": (9999.9,),
        "stp|visib|wdsp|mxspd|gust|sndp": (999.9,),
        "prcp": (99.99,),
    },
)

# For each new column: the packed one, the place in it, and the factor. A quality code follows.
_PACKED = {
    "wind direction": ("wnd", 0, 1),
    "wind speed": ("wnd", 3, 10),
    "VIS": ("vis", 0, 1),
    "TMP": ("tmp", 0, 10),
    "DEW": ("dew", 0, 10),
    "SLP": ("slp", 0, 10),
}


def _number(place: int, factor: int, cell: str) -> str:
    text = "".join(cell.split(",")[place : place + 1]).lstrip("+")
    is_number = text.lstrip("-").isdecimal() and text.strip("9")
    return f"{int(text) / factor:g}" if is_number else ""


def _verdict(place: int, cell: str) -> str:
    is_doubted = "".join(cell.split(",")[place + 1 : place + 2]) in ("2", "3", "6", "7")
    return "suspect" if is_doubted else ""


def _unpacked(cells: Cells) -> Cells:
    more, packed = {}, []
    for name, (pattern, place, factor) in _PACKED.items():
        for at in matching(cells.header, pattern):
            more[name] = cells.rewritten(at, partial(_number, place, factor))
            more[f"{name} quality"] = cells.rewritten(at, partial(_verdict, place))
            packed.append(at)
    return cells.joined(more, without=tuple(packed))


def _is_packed(cells: Cells) -> bool:
    packed = matching(cells.header, "wnd|tmp|dew|slp")
    has_type = bool(matching(cells.header, "report type"))
    return has_type and any("," in cells.texts(at)[0] for at in packed)


ISD = Product(
    name="NOAA Integrated Surface Database",
    shows=_is_packed,
    reshape=_unpacked,
    timezone="UTC",
    measured="wind speed|wind direction|vis|tmp|dew|slp",
    units={
        "wind speed": "m s-1",
        "wind direction": "degree",
        "vis": "m",
        "tmp|dew": "degC",
        "slp": "hPa",
    },
    preference=last_row,
)
