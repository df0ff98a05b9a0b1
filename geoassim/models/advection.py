"""Linear advection on a periodic line."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from geoassim.models.base import ModelNoise, axis_of_ring, duration, only_field
from geoassim.settings import Settings


@dataclass(frozen=True, eq=False)
class Advection(Settings):
    """∂x/∂t + speed ∂x/∂s = 0 on a `ring`, solved exactly for each wave.

    `speed` is in points per unit of time, and `noise` as in `Model`.
    """

    speed: float = 1.0
    noise: ModelNoise = None

    def __call__(self, state: xr.DataArray, start: float, end: float) -> xr.DataArray:
        axis = axis_of_ring(only_field(state))
        values = np.moveaxis(state.values, axis, -1)
        count = values.shape[-1]
        turn = np.exp(-2j * np.pi * np.fft.rfftfreq(count) * self.speed * duration(start, end))
        moved = np.fft.irfft(np.fft.rfft(values) * turn, count)
        return state.copy(deep=False, data=np.moveaxis(moved, -1, axis))

    def tangent(
        self, state: xr.DataArray, perturbations: xr.DataArray, start: float, end: float
    ) -> xr.DataArray:
        """The perturbations along `member`, moved as the state is."""
        return self(perturbations, start, end)
