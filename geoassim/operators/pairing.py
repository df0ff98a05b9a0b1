"""Which of a state's fields an observed quantity is compared with."""

import re
from collections.abc import Collection, Mapping

import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.grids.axes import text_attribute
from geoassim.grids.layout import Field, Layout
from geoassim.grids.winds import EASTWARD, NORTHWARD
from geoassim.observations.readers.quantities import plain_name
from geoassim.observations.retrievals import COLUMN

_COMPONENTS = {
    "u": EASTWARD,
    "eastward_wind": EASTWARD,
    "v": NORTHWARD,
    "northward_wind": NORTHWARD,
}
_GASES = ("ozone", "no2", "no", "so2", "co", "co2", "ch4", "nh3")
# What models put around the name of a gas.
_AROUND_GAS = re.compile(
    r"^(speciesconc(vv)?_|(mole|mass)_(fraction|concentration)_of_|g(?=o3$))"
    r"|(_in_air|_conc|_?[vm]?mr)$"
)
_STANDARD_NAMES = {
    "temperature": "air_temperature",
    "dewpoint": "dew_point_temperature",
    "humidity": "relative_humidity",
}


def names_of(fields: Mapping[str, xr.DataArray], quantity: str) -> list[str]:
    """The fields that a quantity names: in any letter case, by standard name, or plainly."""

    def names(name: str) -> tuple[str, str]:
        return name.lower(), text_attribute(fields[name], "standard_name")

    if not quantity or (found := [name for name in fields if quantity.lower() in names(name)]):
        return found if quantity else []
    if quantity.endswith(COLUMN):
        return names_of(fields, quantity.removesuffix(COLUMN))
    if (plain := plain_name(quantity)) in _GASES:
        return [
            n for n in fields if any(plain_name(_AROUND_GAS.sub("", t)) == plain for t in names(n))
        ]
    return [name for name in fields if names(name)[1] == _STANDARD_NAMES.get(plain or "")]


def field_named(layout: Layout, quantity: str) -> Field | None:
    """The one field that a quantity names, if there is one."""
    if quantity in layout.gridded:
        return layout.gridded[quantity]
    templates = {name: field.template for name, field in layout.gridded.items()}
    matches = [layout.gridded[name] for name in names_of(templates, quantity)]
    if not matches and (component := _COMPONENTS.get(quantity.lower())):
        matches = [field for field in layout.gridded.values() if field.component == component]
    return matches[0] if len(matches) == 1 else None


def paired_field(layout: Layout, quantity: str, others: Collection[str]) -> Field:
    """A state's only field is that of the only quantity among `others`, whatever their names."""
    if field := field_named(layout, quantity):
        return field
    if len(layout.gridded) == 1 == len({name.removesuffix(COLUMN) for name in others}):
        return next(iter(layout.fields.values()))
    fields = listing(layout.fields, 30)
    if not quantity:
        raise InputError(f"Give the observations a variable: the state has the fields {fields}.")
    raise InputError(
        f"The state has no field {quantity!r}; it has {fields}. Select or rename the "
        "observations' variable, or give it a function in operators=."
    )
