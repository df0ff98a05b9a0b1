"""A model for those who have none: yesterday's anomaly, fading."""

import dataclasses
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from geoassim.covariance.models import Covariance
from geoassim.errors import InputError, positive_number
from geoassim.grids.times import period
from geoassim.models.base import at_time, only_field, seconds
from geoassim.settings import Settings


@dataclass(frozen=True, eq=False)
class DampedPersistence(Settings):
    """A model in which the anomaly from a mean persists, and fades.

    x(end) = m(end) + ρ (x(start) - m(start)), with ρ = exp(-(end - start) / timescale).

    Parameters
    ----------
    mean : float or DataArray
        m, in the state's units: a number, a field on the state's grid, or a series of such fields
        along time, such as a model's run.
    timescale : str or float
        The time in which an anomaly fades by a factor e: such as "2 days", or a number if the times
        are numbers.
    covariance : Covariance, optional
        The covariance of x about m. The noise is 1 - ρ² times it, so that without observations the
        error returns to it. By default there is no noise.

    Examples
    --------
    >>> import geoassim as ga
    >>> covariance = ga.Exponential(std=10, length="300 km")
    >>> model = ga.models.DampedPersistence(mean=60, timescale=2, covariance=covariance)
    >>> model(ga.models.ring(2) + [70, 60], 0, 2).values.round(2).tolist()
    [63.68, 60.0]
    >>> round(float(model.noise(0, 2).std), 2)
    9.3
    """

    mean: float | xr.DataArray
    timescale: str | float
    covariance: Covariance | None = None

    def __post_init__(self) -> None:
        positive_number(self._timescale, "timescale")

    @property
    def _timescale(self) -> float:
        if isinstance(self.timescale, numbers.Real) and not isinstance(
            self.timescale, np.timedelta64
        ):
            return float(self.timescale)
        return period(self.timescale, "timescale").total_seconds()

    def _kept(self, start: Any, end: Any) -> float:
        if isinstance(start, numbers.Real) != isinstance(self.timescale, int | float):
            raise InputError(
                'timescale must be such as "2 days" for dates, and a number for numbers.'
            )
        return float(np.exp(-seconds(start, end) / self._timescale))

    def __call__(self, state: xr.DataArray, start: Any, end: Any) -> xr.DataArray:
        """Forecast a field, without the noise.

        Parameters
        ----------
        state : DataArray
            The field at `start`, with or without members.
        start, end : datetime64 or float
            The times at which the forecast starts and ends.

        Returns
        -------
        DataArray
            The field at `end`.
        """
        old, new = (self._mean_at(time, only_field(state)) for time in (start, end))
        anomaly = self._carried(state.copy(deep=False, data=state.values - old), start, end)
        return state.copy(deep=False, data=anomaly.values + new)

    def _carried(self, anomaly: xr.DataArray, start: Any, end: Any) -> xr.DataArray:
        return anomaly * self._kept(start, end)

    def tangent(
        self, state: xr.DataArray, perturbations: xr.DataArray, start: Any, end: Any
    ) -> xr.DataArray:
        """The tangent linear model, which damps perturbations by ρ.

        Parameters
        ----------
        state : DataArray
            The state at `start`, on which the result does not depend.
        perturbations : DataArray
            Perturbations of the state, along `member`.
        start, end : datetime64 or float
            The times at which the forecast starts and ends.

        Returns
        -------
        DataArray
            ρ times the perturbations.
        """
        return self._carried(perturbations, start, end)

    def noise(self, start: Any, end: Any) -> Covariance | None:
        """The covariance of the model error that a step adds.

        Parameters
        ----------
        start, end : datetime64 or float
            The times at which the forecast starts and ends.

        Returns
        -------
        Covariance or None
            `covariance` with its `std` multiplied by √(1 - ρ²), or None if there is none.
        """
        if self.covariance is None:
            return None
        return dataclasses.replace(
            self.covariance, std=self.covariance.std * np.sqrt(1 - self._kept(start, end) ** 2)
        )

    def _followed_at(self, time: Any, like: xr.DataArray) -> Any:
        return self._mean_at(time, like)

    def _mean_at(self, time: Any, like: xr.DataArray) -> Any:
        """m at a time, as values that broadcast against a state."""
        if not isinstance(self.mean, xr.DataArray):
            return self.mean
        try:
            xr.align(self.mean, like, join="exact", copy=False)
        except ValueError:
            raise InputError("The mean of DampedPersistence is not on the state's grid.") from None
        variable = at_time(self.mean, time, "The mean", one_holds=False)
        return (
            variable.squeeze([d for d in variable.dims if d not in like.dims])
            .set_dims(like.dims)
            .values
        )
