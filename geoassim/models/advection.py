"""Linear advection on a periodic line."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from geoassim.models.base import ModelNoise, axis_of_ring, duration, only_field
from geoassim.settings import Settings


@dataclass(frozen=True, eq=False)
class Advection(Settings):
    """Linear advection on a `ring`.

    The equation ∂x/∂t + speed ∂x/∂s = 0 is solved exactly for each wave.

    Parameters
    ----------
    speed : float, default 1
        The eastward speed, in grid points per unit of time.
    noise : Covariance, float, dict, ndarray, Modes or callable, optional
        The model error that each forecast adds, in any form that `Model` takes. A number is a
        standard deviation in the state's units.

    Examples
    --------
    >>> import geoassim as ga
    >>> state = ga.models.ring(5) + [9, 1, 1, 1, 1]
    >>> ga.models.Advection(speed=1)(state, 0, 2).values.round(6).tolist()
    [1.0, 1.0, 9.0, 1.0, 1.0]
    """

    speed: float = 1.0
    noise: ModelNoise = None

    def __call__(self, state: xr.DataArray, start: float, end: float) -> xr.DataArray:
        """Forecast a field, without the noise.

        Parameters
        ----------
        state : DataArray
            The field on a `ring` at `start`, with or without members.
        start, end : float
            The times at which the forecast starts and ends, as plain numbers.

        Returns
        -------
        DataArray
            The field at `end`.
        """
        axis = axis_of_ring(only_field(state))
        values = np.moveaxis(state.values, axis, -1)
        count = values.shape[-1]
        turn = np.exp(-2j * np.pi * np.fft.rfftfreq(count) * self.speed * duration(start, end))
        moved = np.fft.irfft(np.fft.rfft(values) * turn, count)
        return state.copy(deep=False, data=np.moveaxis(moved, -1, axis))

    def tangent(
        self, state: xr.DataArray, perturbations: xr.DataArray, start: float, end: float
    ) -> xr.DataArray:
        """The tangent linear model, which moves perturbations as the state is moved.

        Parameters
        ----------
        state : DataArray
            The state at `start`, on which the result does not depend.
        perturbations : DataArray
            Perturbations of the state, along `member`.
        start, end : float
            The times at which the forecast starts and ends, as plain numbers.

        Returns
        -------
        DataArray
            The perturbations at `end`.
        """
        return self(perturbations, start, end)

    def adjoint(
        self, state: xr.DataArray, sensitivities: xr.DataArray, start: float, end: float
    ) -> xr.DataArray:
        """The adjoint model, which moves gradients the other way.

        Parameters
        ----------
        state : DataArray
            The state at `start`, on which the result does not depend.
        sensitivities : DataArray
            Gradients with respect to the values at `end`, along `member`.
        start, end : float
            The times at which the forecast starts and ends, as plain numbers.

        Returns
        -------
        DataArray
            The gradients with respect to the values at `start`.
        """
        return self(sensitivities, end, start)
