"""The products whose conventions are known. Each network has one file here."""

import re

from geoassim.errors import listing, warn
from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.columns import matching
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
    plugins,
    shadoz,
    ssec,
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
    shadoz.SHADOZ,
    ssec.CLOUD_MOTION,
    synop.METEO_FRANCE,
    ukair.UK_AIR,
    woudc.TOTAL_OZONE,
)
UNKNOWN = Product(name="")


def product_of_text(text: bytes) -> Product | None:
    """The product that is told by how its text starts."""
    return next((p for p in PRODUCTS if p.opening and re.match(p.opening, text[:10_000])), None)


def is_known_header(header: list[str], among: tuple[Product, ...] = PRODUCTS) -> bool:
    is_data = any(cell[:1].isdigit() for cell in header[:3])
    return not is_data and any(product.has_header(header) for product in among)


def built_in_product_of(cells: Cells) -> Product | None:
    fitting = (p for p in PRODUCTS if p.has_header(cells.header) or (p.shows and p.shows(cells)))
    return next(fitting, None)


def product_of(cells: Cells, by_text: Product | None = None) -> Product:
    """A built-in product goes before those of plug-ins, so that they change no known file."""
    built_in = by_text or built_in_product_of(cells)
    fitting = [built_in] if built_in else []
    fitting += [product for product in plugins.installed() if product.has_header(cells.header)]
    if len(fitting) > 1:
        warn(
            f"{cells.path} is read as {fitting[0].name}, though it also has the marks of a "
            f"plug-in's {listing(product.name for product in fitting[1:])}. Give the plug-in "
            "marks that only its own files have."
        )
    product = next(iter(fitting), UNKNOWN)
    # A misspelt pattern would leave codes and flags unread.
    named = [*product.units, *product.missing, *(product.flag or ())[:1]] * (not built_in)
    if idle := [repr(one) for one in named if not matching(cells.header, str(one))]:
        cells.notes.append(("  columns not found", listing(dict.fromkeys(idle))))
    return product
