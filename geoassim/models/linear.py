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
    """A model that is a matrix: x becomes M x in each cycle, however long.

    Parameters
    ----------
    matrix : array_like (value, value)
        M, where x is the `values.ravel()` of one field.
    noise : Covariance, float, dict, ndarray, Modes or callable, optional
        The model error that each forecast adds, in any form that `Model` takes. A number is a
        standard deviation in the state's units.

    Examples
    --------
    >>> import geoassim as ga
    >>> model = ga.models.Linear([[1, 1], [0, 1]])
    >>> model(ga.models.ring(2) + [10, 2], 0, 1).values.tolist()
    [12.0, 2.0]
    """

    matrix: ArrayLike
    noise: ModelNoise = None

    def __call__(self, state: xr.DataArray, start: Any, end: Any) -> xr.DataArray:
        """Forecast a field, without the noise.

        Parameters
        ----------
        state : DataArray
            The field x, with or without members.
        start, end : datetime64 or float
            The times of the forecast, on which the result does not depend.

        Returns
        -------
        DataArray
            M x, in the shape of the state.
        """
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
        """The tangent linear model, which is the matrix itself.

        Parameters
        ----------
        state : DataArray
            The state, on which the result does not depend.
        perturbations : DataArray
            Perturbations of the state, along `member`.
        start, end : datetime64 or float
            The times of the forecast, on which it does not depend either.

        Returns
        -------
        DataArray
            The matrix times each perturbation.
        """
        return self(perturbations, start, end)

    def adjoint(
        self, state: xr.DataArray, sensitivities: xr.DataArray, start: Any, end: Any
    ) -> xr.DataArray:
        """The adjoint model, which is the matrix's transpose.

        Parameters
        ----------
        state : DataArray
            The state, on which the result does not depend.
        sensitivities : DataArray
            Gradients with respect to the values at `end`, along `member`.
        start, end : datetime64 or float
            The times of the forecast, on which it does not depend either.

        Returns
        -------
        DataArray
            The gradients with respect to the values at `start`.
        """
        return Linear(np.transpose(self.matrix))(sensitivities, start, end)
