"""Units as data files spell them, and conversion that knows what they measure."""

from geoassim.units.converting import (
    AIR_KG_PER_MOLE,
    Conversion,
    are_alike,
    are_known,
    conversion,
    is_difference,
    is_mass_ratio,
    of_difference,
    squared,
    stated_units,
)
from geoassim.units.spelling import DIFFERENCE, spelled_for_cf

__all__ = [
    "AIR_KG_PER_MOLE",
    "DIFFERENCE",
    "Conversion",
    "are_alike",
    "are_known",
    "conversion",
    "is_difference",
    "is_mass_ratio",
    "of_difference",
    "spelled_for_cf",
    "squared",
    "stated_units",
]
