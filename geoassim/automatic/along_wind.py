"""How long a departure lasts as it moves with the wind, and whether following the wind helps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.covariance.models import Covariance
from geoassim.grids.sphere import great_circle, unit_vectors
from geoassim.models.tracer import Tracer
from geoassim.models.transport import Transport

_MOST_CYCLES, _MOST_PLACES = 200, 500


@dataclass(frozen=True, eq=False)
class Paths:
    transport: Transport
    times: np.ndarray

    def persistence(
        self, frame: pd.DataFrame, like: xr.DataArray, covariance: Covariance, error: float
    ) -> tuple[float, list[float]] | None:
        """The correlation between cycles, and the variance explained from upwind and in place.

        `frame` has each departure's lat, lon, cycle and value. Each is regressed on the kriging of
        the cycle before.
        """
        tracer = Tracer(self.transport, xr.zeros_like(like, float).rename("x"), "x")
        cycles = {
            int(number): rows.iloc[:: len(rows) // _MOST_PLACES + 1]
            for number, rows in frame[frame["cycle"].between(0, len(self.times) - 1)].groupby(
                "cycle"
            )
        }
        later = [number for number in cycles if number - 1 in cycles]
        columns = []
        for number in later[:: len(later) // _MOST_CYCLES + 1]:
            before, now = cycles[number - 1], cycles[number]
            there, here = (unit_vectors(rows["lat"], rows["lon"]) for rows in (before, now))
            upwind = tracer.origins(self.times[number - 1], self.times[number], here)[0]
            among, moved, still = (
                covariance.correlation(great_circle(places[:, None], there))
                for places in (there, upwind, here)
            )
            noise = max(error / float(covariance.std), 0.01) ** 2 * np.eye(len(there))
            weights = np.linalg.solve(among + noise, before["value"].to_numpy())
            columns.append([now["value"].to_numpy(), moved @ weights, still @ weights])
        if not columns:
            return None
        value, *predicted = np.concatenate(columns, axis=1)
        slopes = [np.clip(value @ one / max(one @ one, 1e-300), 0.01, 0.995) for one in predicted]
        left = [np.sum((value - s * one) ** 2) for s, one in zip(slopes, predicted, strict=True)]
        total = max(value @ value, 1e-300)
        return float(slopes[0]), [float(max(1 - one / total, 0)) for one in left]
