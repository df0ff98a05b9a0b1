"""AirNow's files: hourly and daily values and the list of sites, which have no header; and
HourlyAQObs, which has one.
"""

from functools import partial

from geoassim.observations.readers.products.base import Product, last_row

_DATE = rb"\d\d/\d\d/\d\d(\d\d)?\|"
_HOURS = "an hour is labelled by its start"


def _with_header(names: str, text: bytes, path: object) -> bytes:
    """Later versions of a file have more columns at the end."""
    width, known = text.partition(b"\n")[0].count(b"|") + 1, names.split("|")
    header = [*known, *(f"column {n + 1}" for n in range(len(known), width))][:width]
    # A quotation mark in a site's name quotes nothing.
    return "|".join(header).encode() + b"\n" + text.replace(b'"', b"'")


HOURLY = Product(
    name="AirNow, hourly",
    opening=_DATE + rb"\d\d:\d\d\|[^|]+\|[^|]*\|[-+\d.]*\|",
    as_table=partial(
        _with_header, "date|hour|station|site name|GMT offset|parameter|units|value|agency"
    ),
    day_first=False,
    timezone="UTC",
    times=_HOURS,
    preference=last_row,
)
DAILY = Product(
    name="AirNow, daily",
    opening=_DATE + rb"\w+\|[^|]*\|[^|]+\|[^|]+\|[-\d.]+\|\d+\|",
    as_table=partial(
        _with_header,
        "date|station|site name|parameter|units|value|hours averaged|agency|AQI|category|lat|lon",
    ),
    day_first=False,
    preference=last_row,
)
SITES = Product(
    name="AirNow, sites",
    opening=rb"\w+\|[^|]*\|[^|]*\|[^|]*\|(Active|Inactive)\|",
    as_table=partial(
        _with_header,
        "station|measures|number|site name|status|agency id|agency|region|lat|lon|elevation",
    ),
)
OBSERVATIONS = Product(
    name="AirNow, HourlyAQObs",
    marks=("aqsid", "valid ?date", "valid ?time", "gmt ?offset"),
    roles={"station": "aqsid", "time": "valid ?date", "hour": "valid ?time"},
    day_first=False,
    timezone="UTC",
    times=_HOURS,
    measured="ozone|pm25|pm10|no2|so2|co",
)
