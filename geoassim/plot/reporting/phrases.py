"""Names and amounts as a sentence has them."""

import numpy as np

from geoassim.observations.table import Table
from geoassim.plot.labels import place_name, pretty_units


def of_name(name: str) -> str:
    return f" of {name}" * (name not in ("", "value"))


def names_of(table: Table, rows: np.ndarray) -> np.ndarray:
    places = zip(table.station[rows], table.lat[rows], table.lon[rows], strict=True)
    return np.array([name or place_name(round(y, 2), round(x, 2)) for name, y, x in places])


def amount(value: float, units: str) -> str:
    return f"{float(f'{value:.3g}'):,g} {pretty_units(units)}".strip()
