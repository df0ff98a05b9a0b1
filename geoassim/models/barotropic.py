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
from geoassim.grids.sphere import Distance, kilometres
from geoassim.grids.times import as_time, period
from geoassim.models.base import ModelNoise, seconds
from geoassim.models.spectral import UNITS, Flow, harmonics_on, inverse_laplacian, synthesis_of
from geoassim.models.spectral_operator import SpectralOperator
from geoassim.models.vorticity_equation import Equation, Linearised, equation_at
from geoassim.observations.table import Table, make_observations, own_flags
from geoassim.settings import Settings

_MOST_TRUNCATION, _MOST_FOR_MODES = 340, 63
_KEPT_MATRIX_VALUES = 2**24


@dataclass(frozen=True, eq=False)
class Barotropic(Settings):
    """The nondivergent barotropic vorticity equation on the sphere.

    ∂ζ/∂t + v·∇(ζ + f) = 0 is solved by spherical harmonics with no aliasing, and Runge-Kutta steps.

    A state is a relative vorticity field ζ, or a Dataset with u and v, on any global grid of
    latitudes and longitudes that resolves the truncation. Only its rotational part is carried on.
    Times are dates, or numbers of seconds.

    Parameters
    ----------
    truncation : int, default 21
        The largest degree, from 2 to 340: 21 for T21.
    dt : str, optional
        The longest time step, such as "30min". The default is 10 minutes up to T21, and shorter in
        proportion above.
    hyperdiffusion : str, optional
        The time, such as "6h", in which ∇⁴ diffusion damps the smallest waves by a factor e. By
        default there is none.
    noise : Covariance, float, dict, ndarray, Modes or callable, optional
        The model error that each forecast adds, in any form that `Model` takes. A number is a
        standard deviation in the state's units.

    Examples
    --------
    Without diffusion, a forecast keeps its energy.

    >>> import geoassim as ga
    >>> model = ga.models.Barotropic(truncation=10)
    >>> state = model.initial(ga.datasets.gfs().isel(time=0))
    >>> forecast = model(state, "2011-01-15T12", "2011-01-15T18")
    >>> [round(float(model.energy(one)), 1) for one in (state, forecast)]
    [105.0, 105.0]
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
        span = seconds(as_time(start), as_time(end))
        steps, degree = max(int(np.ceil(abs(span) / longest - 1e-9)), 1), self._equation.degree
        rate = (
            0
            if self.hyperdiffusion is None
            else 1 / period(self.hyperdiffusion, "hyperdiffusion").total_seconds()
        )
        fourth = (degree * (degree + 1) / (self.truncation * (self.truncation + 1))) ** 2
        return steps, span / steps, np.exp(-rate * abs(span) / steps * fourth) * (degree > 0)

    def __call__(self, state: State, start: Any, end: Any) -> Any:
        """Forecast a flow, without the noise.

        Parameters
        ----------
        state : DataArray or Dataset
            A relative vorticity field in s⁻¹, or u and v, on a global grid. It may have further
            dimensions, such as members.
        start, end : str, datetime64 or float
            The times at which the forecast starts and ends: dates, or numbers of seconds.

        Returns
        -------
        DataArray or Dataset
            The flow at `end`, in the form of the state and on its grid.
        """
        flow = Flow(state, self.truncation)
        return flow.labelled(self._equation.run(flow.modal(), *self._stepping(start, end)))

    def _linearised(self, state: State, start: Any, end: Any) -> Linearised:
        if (modal := Flow(state, self.truncation).modal()).shape[-1] > 1:
            raise InputError("The model is linearised about one state, not about several.")
        return self._equation.linearised(modal, *self._stepping(start, end))

    def tangent(self, state: State, perturbations: State, start: Any, end: Any) -> Any:
        """The tangent linear model, which is the exact derivative of the forecast.

        For very many perturbations, as `EKF` has, the whole matrix is made and kept for the next
        such run.

        Parameters
        ----------
        state : DataArray or Dataset
            The one state, without members, whose forecast is linearised.
        perturbations : DataArray or Dataset
            Perturbations of the flow at `start`, along `member`.
        start, end : str, datetime64 or float
            The times at which the forecast starts and ends: dates, or numbers of seconds.

        Returns
        -------
        DataArray or Dataset
            The perturbations at `end`.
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
        """The adjoint model: the transpose of `tangent`, for the plain sum over the grid's values.

        Parameters
        ----------
        state : DataArray or Dataset
            The one state, without members, whose forecast is linearised.
        sensitivities : DataArray or Dataset
            The gradient of some function with respect to the grid's values at `end`. Several lie
            along `member`.
        start, end : str, datetime64 or float
            The times at which the forecast starts and ends: dates, or numbers of seconds.

        Returns
        -------
        DataArray or Dataset
            The gradient with respect to the values at `start`.

        Examples
        --------
        For the tangent linear model M, (M a)·b = a·(Mᵀ b).

        >>> import geoassim as ga
        >>> model = ga.models.Barotropic(truncation=10)
        >>> state = model.initial(ga.datasets.gfs().isel(time=0))
        >>> a, b = state, state.roll(lon=3)
        >>> forward = (model.tangent(state, a, 0, 3600) * b).sum()
        >>> backward = (a * model.adjoint(state, b, 0, 3600)).sum()
        >>> round(float(forward / backward), 6)
        1.0
        """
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
        """Make a state of the model from a wind.

        Parameters
        ----------
        wind : Dataset or DataArray
            u and v, or a relative vorticity field, on any global grid of latitudes and longitudes.

        Returns
        -------
        DataArray
            The relative vorticity in s⁻¹, truncated, on the model's Gaussian grid (..., lat, lon).
        """
        return self.fields(wind)["vorticity"]

    def fields(self, state: State, grid: xr.DataArray | None = None) -> xr.Dataset:
        """The wind, vorticity, streamfunction and balanced height of a flow.

        Parameters
        ----------
        state : DataArray or Dataset
            A relative vorticity field in s⁻¹, or u and v, on a global grid. It may have further
            dimensions, such as members.
        grid : DataArray, optional
            Any grid of latitudes and longitudes that is not curvilinear. By default the model's
            own.

        Returns
        -------
        Dataset
            `u` and `v` in m/s, `vorticity` in s⁻¹, `streamfunction` in m² s⁻¹, and the balanced
            `height` less its global mean in m, each (..., lat, lon).

        Examples
        --------
        >>> import geoassim as ga
        >>> model = ga.models.Barotropic(truncation=10)
        >>> state = model.initial(ga.datasets.gfs().isel(time=0))
        >>> westerlies = model.fields(state, ga.make_grid(step=15))["u"].mean("lon")
        >>> westerlies.sel(lat=[-45, 45]).values.round().tolist()
        [23.0, 13.0]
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
        """The `fields` of a flow at some points, from its harmonics and with no interpolation.

        Parameters
        ----------
        state : DataArray or Dataset
            A relative vorticity field in s⁻¹, or u and v, on a global grid. It may have further
            dimensions, such as members.
        lat, lon : array_like
            The positions, in degrees north and east.

        Returns
        -------
        Dataset
            `u`, `v`, `vorticity`, `streamfunction` and `height` along `obs`, in the units of
            `fields`.

        Examples
        --------
        >>> import geoassim as ga
        >>> model = ga.models.Barotropic(truncation=10)
        >>> state = model.initial(ga.datasets.gfs().isel(time=0))
        >>> model.at(state, lat=[35, 50], lon=[140, 0])["u"].values.round().tolist()
        [40.0, 23.0]
        """
        points = make_observations(0, np.ravel(lat), np.ravel(lon))
        if own_flags(Table.of(points)).any():
            raise InputError("Some of the positions are not on the Earth.")
        return xr.Dataset(
            {name: SpectralOperator(name, self.truncation)(state, points) for name in UNITS}
        )

    @property
    def operators(self) -> dict[str, SpectralOperator]:
        """Exact observation operators, to pass as `operators=`.

        They are for the quantities u, v, los_wind, vorticity and streamfunction. The height, whose
        global mean the model does not know, is the quantity `height_anomaly`.
        """
        names = {name: name for name in (*UNITS, "los_wind")} | {"height": "height_anomaly"}
        return {key: SpectralOperator(name, self.truncation) for name, key in names.items()}

    def energy(self, state: State) -> xr.DataArray:
        """The kinetic energy of a flow: the global mean of (u² + v²) / 2.

        Parameters
        ----------
        state : DataArray or Dataset
            A relative vorticity field in s⁻¹, or u and v, on a global grid. It may have further
            dimensions, such as members.

        Returns
        -------
        DataArray
            The energy in m² s⁻², along the state's further dimensions.
        """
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
        """An isotropic covariance of vorticity errors on the model's grid, for up to T63.

        The streamfunction's variance in a coefficient of degree n goes as exp(-n (n + 1) L² / 2a²),
        where a is the Earth's radius.

        Parameters
        ----------
        std : float
            The error standard deviation of each wind component, in m/s.
        length : str or float
            The length scale L, such as "1000 km", or a number of kilometres.

        Returns
        -------
        Modes
            One perturbation of the vorticity for each of the model's degrees of freedom.

        Examples
        --------
        The energies of the modes sum to std².

        >>> import geoassim as ga
        >>> model = ga.models.Barotropic(truncation=10)
        >>> modes = model.covariance(std=3, length="1000 km").perturbations
        >>> modes.sizes["member"], round(float(model.energy(modes).sum()), 6)
        (120, 9.0)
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
        """The perturbations whose energy grows most under the tangent linear model.

        Parameters
        ----------
        state : DataArray or Dataset
            The one state, without members, whose forecast is linearised.
        start, end : str, datetime64 or float
            The times at which the forecast starts and ends: dates, or numbers of seconds.
        count : int, default 1
            The number of perturbations.

        Returns
        -------
        DataArray or Dataset
            The perturbations at `start` along `member`, fastest first. They are like the state,
            with an energy of 1 m² s⁻². The coordinate `growth` is the singular value: the factor by
            which the root of the energy grows.

        References
        ----------
        Buizza, R. and Palmer, T. N. (1995). The singular-vector structure of the atmospheric global
        circulation. Journal of the Atmospheric Sciences, 52, 1434-1456.

        Examples
        --------
        >>> import geoassim as ga
        >>> model = ga.models.Barotropic(truncation=10, dt="2h")
        >>> state = model.initial(ga.datasets.gfs().isel(time=0))
        >>> vectors = model.singular_vectors(state, 0, 12 * 3600)
        >>> round(vectors["growth"].item(), 1), round(model.energy(vectors).item(), 6)
        (1.4, 1.0)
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
