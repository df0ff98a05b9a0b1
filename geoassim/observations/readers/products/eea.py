"""The European Environment Agency's air quality download service: Parquet, and the older CSV."""

from dataclasses import replace

import numpy as np

from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.products.base import Product, text_in


def _is_valid(validity: str) -> bool:
    """-1 is invalid and -99 under maintenance. 2 and 3 are below the detection limit."""
    return not validity.startswith(("-", "−"))


def _preference(cells: Cells) -> np.ndarray:
    """1 is verified, 2 partly so, and 3 not."""
    verification = text_in(cells, "verification")
    return 2 * (verification == "1") + (verification == "2")


EEA = Product(
    name="EEA air quality",
    marks=("samplingpoint", "agg ?type", "validity", "verification", "start"),
    roles={"station": "samplingpoint", "time": "start"},
    # The service gives hours in UTC+1, so an hour's Start reads as its end in UTC.
    timezone="UTC",
    times="an hour is labelled by its end in UTC, which is its Start in the EEA's UTC+1",
    names={
        **{"1": "SO2", "5": "PM10", "7": "O3", "8": "NO2", "9": "NOx", "10": "CO", "20": "C6H6"},
        **{"35": "NH3", "38": "NO", "6001": "PM2.5"},
    },
    flag=("validity", _is_valid),
    monitor="agg ?type",
    preference=_preference,
    not_to_mix="agg ?type",
)
OLDER = replace(
    EEA,
    name="EEA air quality, as CSV until 2024",
    marks=("sampling ?point", "air ?pollutant", "datetime ?begin", "averaging ?time", "validity"),
    roles={
        "station": "sampling ?point",
        "time": "datetime ?begin",
        "variable": "air ?pollutant",
        "units": "unit ?of ?measurement",
    },
    times="a period is labelled by its start",
    monitor="averaging ?time",
    not_to_mix="averaging ?time",
)
