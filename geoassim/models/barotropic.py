"""The nondivergent barotropic vorticity equation on the sphere."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, svds

from geoassim.covariance.dense import Modes
from geoassim.errors import InputError, positive_number, whole_number
from geoassim.grids.grid import LATITUDE_ATTRS, LONGITUDE_ATTRS, Grid
from geoassim.grids.harmonics import RADIUS, Harmonics
from geoassim.grids.layout import State, with_members
from geoassim.grids.times import as_times, period
from geoassim.models.base import ModelNoise, seconds
from geoassim.models.spectral import UNITS, Flow, harmonics_on, inverse_laplacian, synthesis_of
from geoassim.models.spectral_operator import SpectralOperator
from geoassim.models.vorticity_equation import Equation, Linearised, equation_at
from geoassim.observations.table import Table, make_observations, own_flags
from geoassim.settings import Settings
from geoassim.units import Distance, kilometres

_MOST_TRUNCATION, _MOST_FOR_MODES = 340, 63
_KEPT_MATRIX_VALUES = 2**24


@dataclass(frozen=True, eq=False)
class Barotropic(Settings):
    """∂ζ/∂t + v·∇(ζ + f) = 0, by spherical harmonics with no aliasing, and Runge-Kutta steps.

    A state is a relative vorticity field, or a Dataset with u and v, on any global grid of
    latitudes and longitudes that resolves the truncation. Only its rotational part is carried on.
    Times are dates, or numbers of seconds.

    Parameters
    ----------
    truncation
        The largest degree: 21 for T21.
    dt
        The longest time step, such as "30min". The default is 10 minutes at T21, and shorter in
        proportion above.
    hyperdiffusion
        The time, such as "6h", in which ∇⁴ diffusion damps the smallest waves by a factor e.
    noise
        As in `Model`.
    """

    truncation: int = 21
    dt: str | None = None
    hyperdiffusion: str | None = None
    noise: ModelNoise = None
    _matrices: dict[Any, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if whole_number(self.truncation, "truncation", 2) > _MOST_TRUNCATION:
            raise InputError(f"The truncation can be at most {_MOST_TRUNCATION}.")
        self._stepping(0, 1)

    @property
    def _equation(self) -> Equation:
        return equation_at(self.truncation)

    def _stepping(self, start: Any, end: Any) -> tuple[int, float, np.ndarray]:
        longest = (
            600 * 21 / max(self.truncation, 21)
            if self.dt is None
            else period(self.dt, "dt").total_seconds()
        )
        span = seconds(*(t if hasattr(t, "calendar") else as_times(t)[()] for t in (start, end)))
        steps, degree = max(int(np.ceil(abs(span) / longest - 1e-9)), 1), self._equation.degree
        rate = (
            0
            if self.hyperdiffusion is None
            else 1 / period(self.hyperdiffusion, "hyperdiffusion").total_seconds()
        )
        fourth = (degree * (degree + 1) / (self.truncation * (self.truncation + 1))) ** 2
        return steps, span / steps, np.exp(-rate * abs(span) / steps * fourth) * (degree > 0)

    def __call__(self, state: State, start: Any, end: Any) -> Any:
        flow = Flow(state, self.truncation)
        return flow.labelled(self._equation.run(flow.modal(), *self._stepping(start, end)))

    def _linearised(self, state: State, start: Any, end: Any) -> Linearised:
        if (modal := Flow(state, self.truncation).modal()).shape[-1] > 1:
            raise InputError("The model is linearised about one state, not about several.")
        return self._equation.linearised(modal, *self._stepping(start, end))

    def tangent(self, state: State, perturbations: State, start: Any, end: Any) -> Any:
        """The exact derivative of the forecast from `state`, applied to perturbations.

        For very many, as `EKF` has, the whole matrix is made and kept for the next such run.
        """
        flow, present = Flow(perturbations, self.truncation), self._present
        modal = flow.modal()
        if modal.shape[-1] < present.sum() / 2:
            return flow.labelled(self._linearised(state, start, end).tangent(modal))
        key = Flow(state, self.truncation).modal().tobytes(), self._stepping(start, end)[:2]
        if key not in self._matrices:
            if sum(matrix.size for matrix in self._matrices.values()) > _KEPT_MATRIX_VALUES:
                self._matrices.clear()
            identity = self._unpacked(np.eye(present.sum()))
            self._matrices[key] = self._linearised(state, start, end).tangent(identity)[present]
        return flow.labelled(self._unpacked(self._matrices[key] @ modal[present]))

    def adjoint(self, state: State, sensitivities: State, start: Any, end: Any) -> Any:
        """The transpose of `tangent`, for the plain sum of products over the grid's values."""
        flow = Flow(sensitivities, self.truncation)
        return flow.adjoint_of_modal(
            self._linearised(state, start, end).adjoint(flow.adjoint_of_labelled())
        )

    @property
    def _present(self) -> np.ndarray:
        return self._equation.degree[..., 0] > 0

    def _unpacked(self, packed: np.ndarray) -> np.ndarray:
        modal = np.zeros((*self._present.shape, packed.shape[1]))
        modal[self._present] = packed
        return modal

    def initial(self, wind: State) -> xr.DataArray:
        """The vorticity on the model's Gaussian grid, from any global u and v."""
        return self.fields(wind)["vorticity"]

    def fields(self, state: State, grid: xr.DataArray | None = None) -> xr.Dataset:
        """u, v, vorticity, streamfunction, and the balanced height less its global mean.

        They are on the model's grid, or on any `grid` of latitudes and longitudes.
        """
        flow, harmonics = Flow(state, self.truncation, may_be_coarse=True), self._equation.grid
        if grid is not None:
            if (axes := Grid.of(grid).axes) is None:
                raise InputError("For a curvilinear grid, use model.at with its positions.")
            harmonics = harmonics_on(self.truncation, tuple(axes[0]), tuple(axes[1]))
        modal = flow.modal()
        nodal = {
            name: synthesis_of(name, harmonics, self.truncation)(modal)
            for name in UNITS
            if name != "height"
        }
        nodal["height"] = harmonics.scalar(self._equation.height(modal))
        dims = (*flow.batch, "lat", "lon")
        shape = (*flow.batch.values(), len(harmonics.lat), len(harmonics.lon))
        return xr.Dataset(
            {
                name: (dims, values.T.reshape(shape), {"units": UNITS[name]})
                for name, values in nodal.items()
            },
            flow.batch_coords | _coords(harmonics),
        )

    def at(self, state: State, lat: ArrayLike, lon: ArrayLike) -> xr.Dataset:
        """The same fields at points, along `obs`, with no interpolation."""
        points = make_observations(0, np.ravel(lat), np.ravel(lon))
        if own_flags(Table.of(points)).any():
            raise InputError("Some of the positions are not on the Earth.")
        return xr.Dataset(
            {name: SpectralOperator(name, self.truncation)(state, points) for name in UNITS}
        )

    @property
    def operators(self) -> dict[str, SpectralOperator]:
        """Exact operators to pass as `operators=`: u, v, los_wind, vorticity and streamfunction.

        The height, whose global mean the model does not know, is the quantity `height_anomaly`.
        """
        names = {name: name for name in (*UNITS, "los_wind")} | {"height": "height_anomaly"}
        return {key: SpectralOperator(name, self.truncation) for name, key in names.items()}

    def energy(self, state: State) -> xr.DataArray:
        """The global mean of (u² + v²) / 2, in m² s⁻²."""
        flow = Flow(state, self.truncation)
        energy = -(inverse_laplacian(self.truncation) * flow.modal() ** 2).sum(axis=(0, 1, 2)) / 2
        return xr.DataArray(
            energy.reshape(tuple(flow.batch.values())),
            flow.batch_coords,
            tuple(flow.batch),
            "energy",
            {"units": "m2 s-2"},
        )

    def covariance(self, std: float, length: Distance) -> Modes:
        """Errors of the vorticity on the model's grid, with `std` m/s in each wind component.

        The streamfunction's variance in a coefficient of degree n goes as exp(-n (n + 1) L² / 2a²).
        """
        if self.truncation > _MOST_FOR_MODES:
            raise InputError(
                f"Above T{_MOST_FOR_MODES} that is too large. Sample NondivergentWind."
            )
        degree = self._equation.degree[self._present][:, 0]
        squared = degree * (degree + 1.0)
        energy = squared * np.exp(
            -(squared - 2) * (1e3 * kilometres(length, "length") / RADIUS) ** 2 / 2
        )
        energy *= positive_number(std, "std") ** 2 / energy.sum()
        return Modes(self._vorticity(np.diag(np.sqrt(energy) * self._of_unit_energy)))

    @property
    def _of_unit_energy(self) -> np.ndarray:
        return np.sqrt(-2 / inverse_laplacian(self.truncation)[self._present][:, 0])

    def _vorticity(self, packed: np.ndarray) -> xr.DataArray:
        grid = self._equation.grid
        values = grid.scalar(self._unpacked(packed)).T
        return xr.DataArray(
            values, _coords(grid), ("member", "lat", "lon"), "vorticity", {"units": "s-1"}
        )

    def singular_vectors(self, state: State, start: Any, end: Any, count: int = 1) -> Any:
        """The perturbations whose energy grows most from `start` to `end`, along `member`.

        They are like the state, with an energy of 1 m² s⁻². The coordinate `growth` is the singular
        value: the factor by which the root of the energy grows.
        """
        linear = self._linearised(state, start, end)
        unit = self._of_unit_energy[:, None]
        present = self._present
        if whole_number(count, "count", 1) >= len(unit):
            raise InputError(f"count must be below the model's {len(unit)} degrees of freedom.")

        def forward(x: np.ndarray) -> np.ndarray:
            return linear.tangent(self._unpacked(unit * x.reshape(len(x), -1)))[present] / unit

        def back(x: np.ndarray) -> np.ndarray:
            return unit * linear.adjoint(self._unpacked(x.reshape(len(x), -1) / unit))[present]

        operator = LinearOperator((len(unit),) * 2, forward, back, forward, float, back)
        _, growth, rows = svds(
            operator, count, tol=1e-4, v0=np.random.default_rng(0).normal(size=len(unit))
        )
        order = np.argsort(-growth)
        if isinstance(state, xr.Dataset):
            state = state[[field.name for field in Flow(state, self.truncation).fields.values()]]
        like = Flow(with_members(state, count), self.truncation)
        return like.labelled(self._unpacked(unit * rows[order].T)).assign_coords(
            growth=("member", growth[order])
        )


def _coords(harmonics: Harmonics) -> dict[Any, Any]:
    return {
        "lat": ("lat", harmonics.lat, LATITUDE_ATTRS),
        "lon": ("lon", harmonics.lon, LONGITUDE_ATTRS),
    }
