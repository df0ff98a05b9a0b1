"""How an operator states its weights, so that it can go by chunks."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from geoassim.errors import InputError, either, listing
from geoassim.grids.layout import Field, Layout
from geoassim.grids.winds import EASTWARD, beam_of, greatest_turn
from geoassim.settings import Settings
from geoassim.units import conversion

# A turn of this many degrees changes a wind by under 1%.
_SLIGHT_TURN = 0.5


class Columns(Protocol):
    """What an operator may ask of its observations."""

    def variable(self, name: str) -> Any:
        """One of their variables, or None."""

    def profiles(self, field: Field, kind: str) -> np.ndarray:
        """The pressure or the thickness (obs, level) of a field's levels at their places."""


class Term(NamedTuple):
    """A field at each observation's level times weights (obs), or at all levels (obs, level)."""

    field: Field
    weights: np.ndarray
    is_by_mass: bool = False  # the weights are the air in the layers, which differs by column


Sum = tuple[list[Term], str, np.ndarray | float]  # the terms, their units, and a constant


class WeightedSum(Settings, ABC):
    @abstractmethod
    def _sum(self, layout: Layout, count: int, column: Columns) -> Sum: ...


def winds_aloft(layout: Layout) -> list[tuple[str, Any]]:
    """The names of each wind's components; only of those on levels, if there are such."""
    eastward = [f for f in layout.fields.values() if f.component == EASTWARD and f.partner]
    return [(f.name, f.partner) for f in [f for f in eastward if f.level_count > 1] or eastward]


def along_beam(
    layout: Layout, count: int, column: Columns, names: tuple[str, str] = ("u", "v")
) -> Sum:
    """The sum of `LineOfSight`, which the quantity `los_wind` gets unasked."""
    pairs = winds_aloft(layout)
    found = pairs[0] if names == ("u", "v") and len(pairs) == 1 else names
    if not set(found) <= set(layout.fields):
        raise InputError(
            f"A line-of-sight wind needs the fields {names[0]} and {names[1]}, and the state has "
            f"{listing(layout.fields, 30)}. "
            + either(
                "Name them with LineOfSight(u=..., v=...), or pass a model's own operators.",
                "Name the eastward one with --field.",
            )
        )
    u, v = (layout.fields[name] for name in found)
    eastward, northward = beam_of(column.variable("azimuth"), column.variable("elevation"))
    northward = northward * conversion(v.units, u.units, v.name).scale
    return [Term(u, eastward), Term(v, northward)], u.units, 0


def along_grid(
    layout: Layout, terms: list[Term], turn_at: Callable[[Field], np.ndarray]
) -> list[Term]:
    """Terms of the eastward and northward wind, as terms of the components along the grid.

    With the grid turned by α, u = U cos α - V sin α and v = U sin α + V cos α.
    """
    if all(term.field.x_axis is None for term in terms):
        return terms
    sums: dict[Field, Any] = {}
    for field, weights, _ in terms:
        if field.x_axis is None or field.partner is None:
            _refuse_lone_component(field)
            sums[field] = sums.get(field, 0) + weights
            continue
        other, turn = layout.fields[field.partner], turn_at(field)
        sine = np.sin(turn) * (-1 if field.component == EASTWARD else 1)
        scale = conversion(other.units, field.units, other.name).scale
        sums[field] = sums.get(field, 0) + (weights.T * np.cos(turn)).T
        sums[other] = sums.get(other, 0) + (weights.T * sine * scale).T
    return [Term(*term) for term in sums.items()]


def _refuse_lone_component(field: Field) -> None:
    if (
        field.x_axis is not None
        and (turn := greatest_turn(field.x_axis, field.grid)) > _SLIGHT_TURN
    ):
        raise InputError(
            f"{field.name} is relative to its grid, which is turned by up to {turn:.1f}° from east "
            "and north, and observed winds are relative to the Earth. To turn it, the background "
            "needs both components, as a Dataset with names such as U and V, or x_wind and y_wind."
        )
