"""Lidars, sondes and satellites, whose files are no plain tables. Each product has a file here."""

from importlib import import_module
from pkgutil import iter_modules

from geoassim.observations.readers.instruments.base import Instrument

# All that the files here declare, in the order of the files' names.
INSTRUMENTS = tuple(
    one
    for module in iter_modules(__path__)
    for one in vars(import_module(f"{__name__}.{module.name}")).values()
    if isinstance(one, Instrument)
)
