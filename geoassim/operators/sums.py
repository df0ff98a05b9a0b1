"""How an operator states its weights, so that it can go by chunks."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from geoassim.errors import InputError, listing
from geoassim.grids.layout import Field, Layout
from geoassim.grids.winds import EASTWARD, beam_of
from geoassim.settings import Settings
from geoassim.units import conversion

Columns = Callable[[str], Any]  # a variable of the observations, or None
# A field at each observation's own level times weights (obs), or at all levels times (obs, level).
Term = tuple[Field, np.ndarray]
Sum = tuple[list[Term], str, np.ndarray | float]  # the terms, their units, and a constant


class WeightedSum(Settings, ABC):
    @abstractmethod
    def _sum(self, layout: Layout, count: int, column: Columns) -> Sum: ...


def along_beam(
    layout: Layout, count: int, column: Columns, names: tuple[str, str] = ("u", "v")
) -> Sum:
    """The sum of `LineOfSight`, which the quantity `los_wind` gets unasked."""
    fields = layout.fields.values()
    pairs = [(f.name, f.partner) for f in fields if f.component == EASTWARD and f.partner]
    found = pairs[0] if names == ("u", "v") and len(pairs) == 1 else names
    if not set(found) <= set(layout.fields):
        raise InputError(
            f"A line-of-sight wind needs the fields {names[0]} and {names[1]}, and the state has "
            f"{listing(layout.fields, 30)}. Name them with LineOfSight(u=..., v=...), or pass "
            "a model's own operators."
        )
    u, v = (layout.fields[name] for name in found)
    eastward, northward = beam_of(column("azimuth"), column("elevation"))
    return [(u, eastward), (v, northward * conversion(v.units, u.units, v.name).scale)], u.units, 0
