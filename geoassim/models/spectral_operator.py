"""The model equivalents H(x) of a spectral flow, evaluated at the observations' own positions."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.grids.harmonics import Harmonics, degrees_of
from geoassim.grids.layout import Layout, State
from geoassim.grids.winds import beam_of
from geoassim.models.spectral import UNITS, Flow, synthesis_of
from geoassim.models.vorticity_equation import equation_at
from geoassim.observations.table import Table
from geoassim.operators.vertical import level_weights

_VALUES_AT_ONCE, _MOST_KEPT = 2**18, 2**25


@dataclass(frozen=True)
class SpectralOperator:
    quantity: str
    truncation: int
    # Such operators come as a set, of which a network needs only some.
    is_optional = True

    @property
    def is_linear(self) -> bool:
        return self.quantity != "height"

    def __call__(self, state: State, obs: xr.Dataset) -> xr.DataArray:
        flow = Flow(state, self.truncation, may_be_coarse=True)
        field = next(iter(Layout(flow.like).fields.values()))
        if (
            "level" in obs
            and field.levels is not None
            and not level_weights(field, Table.of(obs), np.arange(obs.sizes["obs"])).inside.all()
        ):
            raise InputError(
                f"The flow is at {field.levels.values[0]:g} {field.levels.units}. Keep that "
                "level's observations."
            )
        modal = (
            flow.modal() if self.is_linear else equation_at(self.truncation).height(flow.modal())
        )
        packed = modal[degrees_of(self.truncation)[..., 0] > 0]
        columns = [obs["lat"].values, obs["lon"].values]
        if self.quantity == "los_wind":
            columns += beam_of(
                *(
                    obs[name].values if name in obs else absent
                    for name, absent in (("azimuth", np.nan), ("elevation", 0))
                )
            )
        places = np.stack(np.broadcast_arrays(*columns), axis=1, dtype=float)
        runs = np.array_split(places, len(places) * len(packed) // _MOST_KEPT + 1)
        parts = [_matrix(self, run.tobytes(), places.shape[1]) @ packed for run in runs]
        values = (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(
            len(places), *flow.batch.values()
        )
        return xr.DataArray(
            values,
            flow.batch_coords,
            ("obs", *flow.batch),
            attrs={"units": UNITS.get(self.quantity, "m s-1")},
        )


# A filter asks several times in a row for the same places.
@lru_cache(maxsize=3)
def _matrix(operator: SpectralOperator, raw: bytes, width: int) -> np.ndarray:
    places, truncation = np.frombuffer(raw).reshape(-1, width), operator.truncation
    present = degrees_of(truncation) > 0
    matrix = np.empty((len(places), present.sum()))
    step = max(_VALUES_AT_ONCE // matrix.shape[1], 1)
    for start in range(0, len(places), step):
        lat, lon, *beam = places[start : start + step].T
        harmonics = Harmonics(truncation, lat, lon)
        name = "vorticity" if operator.quantity == "height" else operator.quantity
        terms = zip("uv", beam, strict=True) if beam else [(name, np.ones(1))]
        matrix[start : start + step] = sum(
            share[:, None] * synthesis_of(part, harmonics, truncation).at_points(present)
            for part, share in terms
        )
    return matrix
