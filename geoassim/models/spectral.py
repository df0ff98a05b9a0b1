"""Between a labelled global flow and the coefficients of its vorticity."""

import re
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.grids.axes import text_attribute
from geoassim.grids.grid import SAME_PLACE, Grid
from geoassim.grids.harmonics import RADIUS, Harmonics, Synthesis, degrees_of
from geoassim.grids.horizontal import longitude_order
from geoassim.grids.layout import State, gridded_fields
from geoassim.grids.winds import wind_pairs
from geoassim.units import are_alike, conversion

UNITS = {"u": "m s-1", "v": "m s-1", "vorticity": "s-1", "streamfunction": "m2 s-1", "height": "m"}


def inverse_laplacian(truncation: int) -> np.ndarray:
    degree = degrees_of(truncation)
    return np.where(degree > 0, -(RADIUS**2) / np.maximum(degree * (degree + 1), 1), 0)


def synthesis_of(quantity: str, harmonics: Harmonics, truncation: int) -> Synthesis:
    """The map from vorticity's coefficients to a quantity that is linear in them."""
    base = {"u": harmonics.u, "v": harmonics.v}.get(quantity, harmonics.scalar)
    if quantity == "vorticity":
        return base
    return Synthesis(base.legendre * inverse_laplacian(truncation)[0, 0, :, 0], base.fourier)


@lru_cache(maxsize=8)
def harmonics_on(truncation: int, lat: tuple[float, ...], lon: tuple[float, ...]) -> Harmonics:
    return Harmonics(truncation, np.array(lat), np.array(lon))


@lru_cache(maxsize=8)
def _fit(
    harmonics: Harmonics, truncation: int, quantities: tuple[str, ...]
) -> tuple[list[Synthesis], np.ndarray]:
    parts = [synthesis_of(quantity, harmonics, truncation) for quantity in quantities]
    return parts, harmonics.inverse_gram(parts, degrees_of(truncation) > 0)


class Flow:
    """A state that is a vorticity field, or has u and v, with any further dimensions as a batch."""

    def __init__(self, state: State, truncation: int, may_be_coarse: bool = False) -> None:
        self.state, self.truncation = state, truncation
        self.fields = _flow_fields(state)
        self.like = next(iter(self.fields.values()))
        grid = Grid.of(self.like)
        lat, lon, self.points = _global_axes(grid)
        self.resolved = min(
            truncation, len(lat) - 1 - int(abs(lat).max() == 90), (len(lon) - 1) // 2
        )
        if self.resolved < (1 if may_be_coarse else truncation):
            raise InputError(
                f"A grid of {len(lat)} × {len(lon)} cannot hold T{truncation}. Start from "
                "model.initial(wind)."
            )
        self.grid_dims = grid.dims
        self.batch = {dim: size for dim, size in self.like.sizes.items() if dim not in grid.dims}
        self.harmonics = harmonics_on(self.resolved, tuple(lat), tuple(lon))
        self.parts, self.inverse = _fit(self.harmonics, self.resolved, tuple(self.fields))
        self.scales = [
            conversion(text_attribute(f, "units"), UNITS[q], q).scale
            for q, f in self.fields.items()
        ]
        self.grid = grid

    def _nodal(self) -> list[np.ndarray]:
        fields = []
        for name, field in self.fields.items():
            values = field.variable.transpose(*self.grid_dims, *self.batch).values
            if not np.isfinite(values).all():
                raise InputError(
                    f"The model needs a whole global field, and {name} has gaps (NaN)."
                )
            fields.append(
                values.reshape(self.grid.lat.size, -1)[self.points].astype(float, copy=False)
            )
        return fields

    def modal(self) -> np.ndarray:
        """The coefficients of the rotational flow that fits the state best."""
        terms = zip(self.parts, self._nodal(), self.scales, strict=True)
        modal = self.inverse @ sum(
            part.transposed(nodal * (scale * self.harmonics.weights))
            for part, nodal, scale in terms
        )
        missing = (0, self.truncation - self.resolved)
        return np.pad(modal, (missing, (0, 0), missing, (0, 0)))

    def labelled(self, modal: np.ndarray) -> Any:
        """The state with another flow."""
        return self._like(
            [part(modal) / scale for part, scale in zip(self.parts, self.scales, strict=True)]
        )

    def adjoint_of_labelled(self) -> np.ndarray:
        terms = zip(self.parts, self._nodal(), self.scales, strict=True)
        return np.sum([part.transposed(nodal) / scale for part, nodal, scale in terms], axis=0) * (
            degrees_of(self.truncation) > 0
        )

    def adjoint_of_modal(self, modal: np.ndarray) -> Any:
        fitted, weights = self.inverse @ modal, self.harmonics.weights
        return self._like(
            [
                scale * weights * part(fitted)
                for part, scale in zip(self.parts, self.scales, strict=True)
            ]
        )

    def _like(self, fields: list[np.ndarray]) -> Any:
        lats, lons, points = self.grid.axes  # type: ignore[misc]
        # A meridian that the grid has twice gets the same values twice.
        apart = (lons[:, None] - self.harmonics.lon + 180) % 360 - 180
        columns, results = np.abs(apart).argmin(axis=1), {}
        for old, nodal in zip(self.fields.values(), fields, strict=True):
            values = np.empty((len(lats) * len(lons), nodal.shape[-1]))
            values[points.T] = nodal[columns]
            new = xr.Variable(
                (*self.grid_dims, *self.batch),
                values.reshape(*self.grid.shape, *self.batch.values()),
            )
            results[old.name] = old.copy(deep=False, data=new.transpose(*old.dims).data)
        if isinstance(self.state, xr.DataArray):
            return results[self.state.name]
        return self.state.assign({name: field.variable for name, field in results.items()})

    @property
    def batch_coords(self) -> dict[Any, Any]:
        return {n: c for n, c in self.like.coords.items() if set(c.dims) <= set(self.batch)}


def _flow_fields(state: State) -> dict[str, xr.DataArray]:
    fields = gridded_fields(state)
    pairs = dict(wind_pairs(fields))
    if len(pairs) > 1 and "u" not in pairs:
        raise InputError(f"The state has several winds ({listing(pairs)}). Keep one.")
    for u in ["u"] if "u" in pairs else pairs:
        return {"u": fields[u], "v": fields[pairs[u]]}
    field = state if isinstance(state, xr.DataArray) else fields.get("vorticity")
    label = "" if field is None else f"{field.name} {field.attrs.get('standard_name')}".lower()
    if (
        field is None
        or re.search(r"abs|potential|^[uv] ", label)
        or not are_alike(text_attribute(field, "units") or "s-1", "s-1")
    ):
        raise InputError(
            "The model needs u and v, or a relative vorticity, and the state has "
            f"{listing(fields)}."
        )
    return {"vorticity": field}


def _global_axes(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Latitudes, distinct longitudes and point numbers (lon, lat)."""
    if grid.axes is None:
        raise InputError(
            "The model needs a grid of latitudes and longitudes, not a curvilinear one."
        )
    lats, lons, points = grid.axes
    lon, columns, is_closed = longitude_order(lons)
    gaps = np.diff(np.sort(lats))
    is_even = np.allclose(np.diff(lon), 360 / len(lon), atol=10 * SAME_PLACE)
    if not (is_closed and is_even and len(gaps)) or max(
        90 - lats.max(), 90 + lats.min(), gaps.max() / 2
    ) > 1.01 * np.median(gaps):
        raise InputError(
            f"The model needs a global field, and this one covers latitudes {lats.min():g} to "
            f"{lats.max():g} and longitudes {lon[0]:g} to {lon[-1]:g}, or has gaps between them."
        )
    return lats, lon, points[:, columns].T
