"""H for a retrieved column: the model's profile on the pixel's own layers, under its kernel.

The mixing ratio is constant within a model layer, and each of a pixel's layers takes the air that
it shares with each of the model's. So the mass between any two of the pixel's edges is kept.
"""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from geoassim.errors import InputError, warn
from geoassim.grids.blocks import Region
from geoassim.grids.formulas import PRESSURE, THICKNESS
from geoassim.grids.horizontal import Weights
from geoassim.grids.layout import Field
from geoassim.observations.retrievals import MOLES_PER_PASCAL, Retrievals, pieces
from geoassim.operators.interpolation import PartialSums, Sites
from geoassim.operators.vertical import what_to_supply
from geoassim.units import are_alike, conversion

# A top level at no more than this pressure stands for all the air above it, as in `Column`.
_WHOLE_ATMOSPHERE = 1000.0
# A lowest level stands for the air down to a pixel's ground, if it has this share of its pressure.
_NEAR_GROUND = 0.7
_MOST_UNCOVERED, _MOST_IN_DOUBLE = 0.05, 2**24


@dataclass(frozen=True, eq=False)
class ProfileSums:
    """H(x)[row] is the sum over the levels of `weights` times the profile at the row's place.

    The weights of places, times and levels are kept apart, since their products would not fit in
    memory for a swath.
    """

    field: Field
    row: np.ndarray
    lat: np.ndarray
    lon: np.ndarray
    across: Weights
    times: Weights
    weights: np.ndarray  # (row, level)

    @property
    def _first_layers(self) -> np.ndarray:
        return self.field.first_layer + self.field.level_count * self.times.index

    @property
    def main_layer(self) -> np.ndarray:
        return self._first_layers[:, 0] + self.weights.argmax(axis=1)

    def within(self, region: Region) -> "ProfileSums":
        """A block's share, with only as much of the field as `profile_sums` needs."""
        field, index = self.field, np.unravel_index(self.across.index, self.field.grid.shape)
        inside = [(at >= s.start) & (at < s.stop) for at, s in zip(index, region, strict=True)]
        rows = np.flatnonzero(np.all(inside, axis=0).any(axis=1))
        row, across, times = Places(self.row, self.across, self.times).take(rows)
        levels: Any = SimpleNamespace(first_layer=field.first_layer, level_count=field.level_count)
        places = row, self.lat[rows], self.lon[rows]
        return ProfileSums(levels, *places, across, times, self.weights[rows])

    def sites(self) -> Sites:
        index = self._first_layers[:, :, None] + np.arange(self.field.level_count)
        weight = self.times.weight[:, :, None] * self.weights[:, None]
        shape = len(index), index.shape[1] * index.shape[2]
        layers = Weights(index.reshape(shape), weight.reshape(shape), self.times.inside)
        return Sites.between_layers(self.row, self.lat, self.lon, self.across, layers)


def profile_sums(
    block: np.ndarray, points: np.ndarray, sums: ProfileSums, first: int, dtype: type
) -> PartialSums:
    """What a block (layer, member, point), whose first layer is `first`, adds to the rows."""
    at = np.searchsorted(points, sums.across.index).clip(max=len(points) - 1)
    near = np.where(points[at] == sums.across.index, sums.across.weight, 0)
    touched, levels = np.flatnonzero(near.any(axis=1)), np.arange(sums.field.level_count)
    starts = (sums._first_layers - first) * len(points)
    found: np.ndarray = np.zeros((len(touched), block.shape[1]), dtype)
    lost = np.zeros(len(touched))
    for piece in pieces(len(touched), 2 * len(levels)):
        rows = touched[piece]
        share = sums.times.weight[rows, :, None] * near[rows, None]
        row, time, node = np.nonzero(share)
        profiles, which = np.unique(
            starts[rows[row], time] + at[rows[row], node], return_inverse=True
        )
        layer, point = np.divmod(profiles, len(points))
        values = block[layer[:, None] + levels, :, point[:, None]].reshape(-1, block.shape[1])
        is_masked = ~np.isfinite(values).all(axis=1)
        values[is_masked] = 0
        own = sums.weights[rows]
        matrix = csr_array(
            (
                (own[row] * share[row, time, node, None]).ravel(),
                (which[:, None] * len(levels) + levels).ravel(),
                np.searchsorted(row, np.arange(len(rows) + 1)) * len(levels),
            ),
            (len(rows), len(values)),
        )
        found[piece] = matrix @ values
        if is_masked.any():
            lost[piece] = abs(matrix) @ is_masked / np.abs(own).sum(axis=1).clip(1e-300)
    return PartialSums(sums.row[touched], found, lost)


class Places(NamedTuple):
    """Some rows of a table, each with its grid points and its times."""

    row: np.ndarray
    across: Weights
    times: Weights

    def take(self, at: slice | np.ndarray) -> "Places":
        across, times = (Weights(*(a[at] for a in one)) for one in (self.across, self.times))
        return Places(self.row[at], across, times)


def is_profile(field: Field) -> bool:
    """Whether a column is to be summed from a field, and not interpolated from it."""
    return field.level_count > 1 and not any(are_alike(field.units, u) for u in ("DU", "kg m-2"))


def weights_of(
    field: Field, quantity: str, places: Places, retrievals: Retrievals | None, units: str
) -> tuple[np.ndarray, np.ndarray]:
    """The weights (row, level) and the constant of a column in some units.

    With no `retrievals` it is the total column, as a spectrophotometer on the ground measures it.
    """
    names = f"{field.name}, {field.names}"
    if not are_alike(field.units, "1"):
        raise InputError(
            f"The observations of {quantity} are columns, so {field.name} must be a mixing ratio "
            f"with units such as ppb or kg kg-1; it has {field.units or 'none'}."
        )
    is_mean = are_alike(units, "1")
    scale = conversion("mol mol-1" if is_mean else "mol m-2", units, quantity, names).scale
    to_moles = conversion(field.stated_units, "mol mol-1", quantity, names).scale
    shape = len(places.row), field.level_count
    weights = np.zeros(shape, np.float32 if np.prod(shape) > _MOST_IN_DOUBLE else float)
    constant, uncovered = np.zeros((2, len(weights)))
    for at in pieces(len(weights), shape[1] + (retrievals.layers if retrievals else 0)):
        edges, lowest, order = _edges(field, quantity, places.take(at))
        if retrievals is None:
            _refuse_part_of_the_air(field, quantity, edges)
            slope = edges * MOLES_PER_PASCAL
        else:
            pixels = retrievals.sensitivity(places.row[at], is_mean)
            ground = pixels.edges[:, -1]
            edges[:, -1] = np.where(lowest > _NEAR_GROUND * ground, np.inf, edges[:, -1])
            slope, held = pixels.down_to(np.nan_to_num(edges, posinf=1e9))
            constant[at] = scale * (pixels.constant - held[:, -1] + held[:, 0])
            whole = np.where(pixels.slope[:, -1], pixels.slope[:, -1], np.nan)
            uncovered[at] = np.nan_to_num(1 - (slope[:, -1] - slope[:, 0]) / whole)
        weights[at, order] = np.nan_to_num(np.diff(slope)) * (scale * to_moles)
        constant[at][np.isnan(edges).any(axis=1)] = np.nan
    if len(uncovered) and (share := uncovered.mean()) > _MOST_UNCOVERED:
        warn(
            f"The levels of {field.name} leave out {share:.0%} of the air that the retrievals of "
            f"{quantity} see. There their prior is taken as true, or zero if they have none."
        )
    return weights, constant


def _refuse_part_of_the_air(field: Field, quantity: str, edges: np.ndarray) -> None:
    if (edges[:, 0] > 0).any():
        raise InputError(
            f"The observations of {quantity} are total columns, but the levels of {field.name} end "
            f"at {np.nanmax(edges[:, 0]) / 100:.3g} hPa. Give a background that reaches "
            f"{_WHOLE_ATMOSPHERE / 100:g} hPa, or one of total columns."
        )


def _edges(field: Field, quantity: str, places: Places) -> tuple[np.ndarray, ...]:
    """The layers' edges (row, edge) from the top down, the lowest level, and the levels' order."""
    levels, vertical = field.levels, field.vertical
    assert levels is not None and vertical is not None
    if varies := PRESSURE in vertical.varying:
        pressure = _profiles(field, PRESSURE, places)
    elif levels.kind == "pressure" and not levels.is_of_model:
        pressure = np.tile(levels.plain(levels.values)["value"], (len(places.row), 1))
    else:
        raise InputError(
            f"The observations of {quantity} are columns, which need the pressure of the levels of "
            f"{field.name}. {what_to_supply(field, 'pressure')}."
        )
    order = np.argsort(np.fmax.reduce(pressure, axis=0))
    pressure = pressure[:, order]
    padded = np.pad(pressure, ((0, 0), (1, 1)), "reflect", reflect_type="odd")
    edges = (padded[:, 1:] + padded[:, :-1]) / 2
    if not varies:
        edges[:, -1] = pressure[:, -1]
    elif THICKNESS in vertical.varying:
        thickness = _profiles(field, THICKNESS, places)[:, order]
        above = np.pad(thickness.cumsum(axis=1), ((0, 0), (1, 0)))
        own = pressure[:, -1:] + thickness[:, -1:] / 2 - above[:, -1:] + above
        # A selection of the model's layers does not fill the column.
        is_whole = np.abs(own[:, :1] - pressure[:, :1]) <= thickness[:, :1] + 1e-5 * own[:, -1:]
        edges = np.where(is_whole, own, edges)
    edges[pressure[:, 0] <= _WHOLE_ATMOSPHERE * (1 + 1e-6), 0] = 0
    return edges.clip(0), pressure[:, -1], order


def _profiles(field: Field, kind: str, places: Places) -> np.ndarray:
    """The pressure or the thickness (row, level) of the levels at some places."""
    assert field.vertical is not None
    _, across, times = places
    found = np.zeros((len(places.row), field.level_count))
    for time in np.unique(times.index[times.weight > 0]).tolist():
        share = np.where(times.index == time, times.weight, 0).sum(axis=1)
        columns = field.vertical.columns(kind, time)
        for index, weight in zip(across.index.T, across.weight.T * share, strict=True):
            found += np.where(weight > 0, columns[:, index] * weight, 0).T
    return found
