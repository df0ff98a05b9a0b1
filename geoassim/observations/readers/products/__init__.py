"""The products whose conventions are known. Each network has one file here."""

import re

from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.products import (
    aeronet,
    airnow,
    aqs,
    eea,
    gml,
    metar,
    ncei,
    ndbc,
    openaq,
    synop,
    ukair,
    woudc,
)
from geoassim.observations.readers.products.base import Product

# The first that fits is taken.
PRODUCTS = (
    aeronet.AERONET,
    airnow.HOURLY,
    airnow.DAILY,
    airnow.SITES,
    airnow.OBSERVATIONS,
    aqs.AQS,
    aqs.AIRDATA,
    eea.OLDER,
    eea.EEA,
    gml.GML,
    ncei.GSOD,
    ncei.ISD,
    metar.AVIATION_WEATHER,
    metar.NCAR,
    metar.ASOS,
    metar.ANY,
    ndbc.NDBC,
    openaq.OPENAQ,
    openaq.LATEST,
    synop.METEO_FRANCE,
    ukair.UK_AIR,
    woudc.TOTAL_OZONE,
)
UNKNOWN = Product(name="")


def product_of_text(text: bytes) -> Product | None:
    """The product that is told by how its text starts."""
    return next((p for p in PRODUCTS if p.opening and re.match(p.opening, text[:10_000])), None)


def is_known_header(header: list[str]) -> bool:
    is_data = any(cell[:1].isdigit() for cell in header[:3])
    return not is_data and any(product.has_header(header) for product in PRODUCTS)


def product_of(cells: Cells) -> Product:
    fitting = (p for p in PRODUCTS if p.has_header(cells.header) or (p.shows and p.shows(cells)))
    return next(fitting, UNKNOWN)
