"""A vertical coordinate: a field's levels, and their pressure and height in each column."""

import re
from collections.abc import Hashable
from functools import cached_property

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.axes import text_attribute
from geoassim.grids.formulas import ABOVE_GROUND, HEIGHT, PRESSURE, THICKNESS, Formulas, Found
from geoassim.grids.grid import Grid
from geoassim.grids.levels import NEAR_GROUND_M, NEAR_GROUND_SIGMA, Levels, positive_of

_COUNTED_UPWARD = r"bottom_top(_stag)?|LAY|nVertLevels"


class VerticalCoordinate:
    """What the fields with the same dimensions share. Nothing is read before it is asked for.

    The kinds are those of `formulas`. On fixed pressure levels only the height can vary, and on
    fixed height levels only the pressure.
    """

    def __init__(
        self,
        state: xr.DataArray | xr.Dataset,
        field: xr.DataArray,
        levels: Levels,
        grid: Grid,
        layer_sizes: dict[Hashable, int],
    ) -> None:
        self.field, self.levels, self.grid, self.sizes = field, levels, grid, layer_sizes
        self._state = state
        self._read: dict[tuple[str, int], np.ndarray] = {}

    @cached_property
    def formulas(self) -> Formulas:
        return Formulas(self._state, self.field, self.levels, self.grid.dims)

    @cached_property
    def varying(self) -> Found:
        return self.formulas.found()

    @property
    def follows_fields(self) -> bool:
        """Whether the levels move with the state's own fields, such as its surface pressure."""
        return bool(self.varying and self.formulas.used & set(self.formulas.data))

    def for_distances(self, kind: str) -> str | None:
        """Which of `varying` measures differences of pressure or of height, if any."""
        kinds = (kind, ABOVE_GROUND) if kind == HEIGHT != self.levels.kind else (kind,)
        return next((one for one in kinds if one in self.varying), None)

    def columns(self, kind: str, time: int = 0) -> np.ndarray:
        """Pascals or metres (level, point) at one of the field's times."""
        if kind == THICKNESS and kind not in self.varying:
            return _thickness(self.columns(PRESSURE, time))
        variable = self.varying[kind]
        times = {d: n for d, n in self.sizes.items() if d != self.levels.dim}
        time *= any(dim in variable.dims for dim in times)
        if (kind, time) not in self._read:
            at = dict(zip(times, np.unravel_index(time, (*times.values(),)), strict=True))
            own = variable.isel(at, "ignore").transpose(self.levels.dim, *self.grid.dims)
            self._read = {key: kept for key, kept in self._read.items() if key[1] == time}
            self._read[kind, time] = own.values.reshape(len(own), -1)
        return self._read[kind, time]

    def lowest(self) -> int:
        """The number of the level next to the ground."""
        levels, name = self.levels, self.field.name
        if (coefficients := self.formulas.coefficients()) is not None:
            b = coefficients[1].values
            index, is_aloft = b.argmax(), b.max() < NEAR_GROUND_SIGMA
        elif ABOVE_GROUND in self.varying:
            heights = np.nanmean(self.columns(ABOVE_GROUND), axis=1)
            index, is_aloft = heights.argmin(), heights.min() > NEAR_GROUND_M
        elif levels.kind != "other":
            index = (
                levels.values.argmax() if levels.kind == PRESSURE else abs(levels.values).argmin()
            )
            is_aloft = levels.is_aloft(int(index))
        else:
            index, is_aloft = self._lowest_of_model(), False
        if is_aloft:
            raise InputError(
                f"The observations are at the surface, but the lowest level of {name} "
                f"({levels.name} = {levels.values[index]:g}) is far above it. Keep the model's "
                "lowest level in the background."
            )
        return int(index)

    def _lowest_of_model(self) -> np.intp:
        levels, coord = self.levels, self.field[self.levels.name]
        if PRESSURE in self.varying:
            return np.nanmean(self.columns(PRESSURE), axis=1).argmax()
        if HEIGHT in self.varying:
            heights = np.nanmean(self.columns(HEIGHT), axis=1)
            return heights.argmax() if heights.max() < 0 else heights.argmin()
        if re.fullmatch(_COUNTED_UPWARD, str(levels.dim)):
            return np.intp(0) if levels.name != levels.dim else levels.values.argmin()
        stated = (text_attribute(coord, key) for key in ("standard_name", "long_name", "units"))
        words = " ".join([str(levels.name), *stated]).lower()
        is_downward = positive_of(coord) == "down"
        if (levels.values % 1).any() and (is_downward or re.search("sigma|pressure", words)):
            return levels.values.argmax()
        if not (levels.values % 1).any() and (positive := positive_of(coord)):
            return levels.values.argmin() if positive == "up" else levels.values.argmax()
        raise InputError(
            f"The observations are at the surface, but nothing says which of the levels along "
            f"{levels.name} is the lowest. Select that level of the background, or give "
            f"{levels.name} the attribute positive = 'up' or 'down'."
        )


def _thickness(pressure: np.ndarray) -> np.ndarray:
    """Layers meet halfway between levels, and the outermost reach as far out as they do in."""
    order = np.argsort(np.nanmean(pressure, axis=1))
    padded = np.pad(pressure[order], ((1, 1), (0, 0)), "reflect", reflect_type="odd")
    return np.diff(((padded[1:] + padded[:-1]) / 2).clip(0), axis=0)[np.argsort(order)]
