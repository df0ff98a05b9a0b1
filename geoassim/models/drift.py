"""Damped persistence in which the anomaly moves with the wind."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import xarray as xr

from geoassim.covariance.models import Covariance
from geoassim.grids.sphere import great_circle
from geoassim.models.persistence import DampedPersistence
from geoassim.models.tracer import Tracer
from geoassim.models.transport import Transport


def carrying(wind: xr.Dataset) -> Transport:
    """Linear, with one interpolation in a cycle. Air that enters has no known anomaly."""
    return Transport(wind, inflow=0.0, dt="36500 days", linear=True)


@dataclass(frozen=True, eq=False)
class Drift(DampedPersistence):
    """x(end) = m(end) + ρ T (x(start) - m(start)), for the transport T of `carrying`."""

    _: KW_ONLY
    transport: Transport
    like: xr.DataArray  # a state without members

    def _carried(self, anomaly: xr.DataArray, start: Any, end: Any) -> xr.DataArray:
        # Masked air carries no anomaly, and a masked place stays so.
        moved = self.transport(anomaly.fillna(0), start, end)
        return super()._carried(moved.where(anomaly.notnull()), start, end)

    def noise(self, start: Any, end: Any) -> Covariance | None:
        """It makes up for all the variance that is lost: by fading, blurring and inflow."""
        assert self.covariance is not None
        tracer = Tracer(self.transport, self.like.notnull().astype(float).rename("x"), "x")
        move = next(tracer.steps(start, end))[0].move
        weights = move.linear.data.reshape(-1, 4) * (1 - move.inflow)
        weights = weights[..., None] * tracer.values[move.corners]
        nodes = tracer.sphere.grid.position[move.corners % len(move.areas)]
        among = self.covariance.correlation(great_circle(nodes[:, None], nodes[:, :, None]))
        left = self._kept(start, end) ** 2 * np.einsum("pic,pij,pjc->pc", weights, among, weights)
        std = self.covariance.std * np.sqrt((1 - left).clip(0))
        return dataclasses.replace(self.covariance, std=self.like.copy(data=tracer.variable(std)))

    def _followed_at(self, time: Any, like: xr.DataArray) -> Any:
        return super()._followed_at(time, like), self.transport._followed_at(time, like)
