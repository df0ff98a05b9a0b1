"""A model that is a matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from geoassim.errors import InputError
from geoassim.grids.axes import find_member
from geoassim.models.base import ModelNoise, only_field
from geoassim.settings import Settings


@dataclass(frozen=True, eq=False)
class Linear(Settings):
    """x becomes `matrix` x in each cycle, however long, where x is a field's `values.ravel()`.

    `noise` is as in `Model`.
    """

    matrix: ArrayLike
    noise: ModelNoise = None

    def __call__(self, state: xr.DataArray, start: Any, end: Any) -> xr.DataArray:
        member = find_member(only_field(state))
        axis = 0 if member is None else state.get_axis_num(member)
        values = np.moveaxis(state.values[None] if member is None else state.values, axis, 0)
        matrix, size = np.asarray(self.matrix, dtype=float), values[0].size
        if matrix.shape != (size, size):
            raise InputError(
                f"The matrix has the shape {matrix.shape}, but the state {size} values."
            )
        result = (values.reshape(-1, size) @ matrix.T).reshape(values.shape)
        return state.copy(deep=False, data=np.moveaxis(result, 0, axis).reshape(state.shape))

    def tangent(
        self, state: xr.DataArray, perturbations: xr.DataArray, start: Any, end: Any
    ) -> xr.DataArray:
        """The matrix times each perturbation along `member`."""
        return self(perturbations, start, end)
