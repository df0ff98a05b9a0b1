"""A tracer that the wind carries."""

import itertools
import numbers
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, listing, positive_number
from geoassim.grids.layout import Layout, State, gridded_fields
from geoassim.grids.times import period
from geoassim.grids.winds import wind_pairs
from geoassim.models.base import ModelNoise, at_time
from geoassim.models.tracer import Tracer
from geoassim.models.wind_field import the_wind
from geoassim.settings import Settings


@dataclass(frozen=True, eq=False)
class Transport(Settings):
    """A tracer that the wind carries, on a grid of latitudes and longitudes or a projected one.

    ∂c/∂t + v·∇c = κ ∇²c - c / τ + s is solved by following the air back from each grid point, and
    interpolating where it was. The result is held between the four values around that place. So
    any step is stable, also over the poles, no new extreme arises, and a tracer stays non-negative
    unless its source or inflow is negative. Each level moves by itself. Times are dates, or numbers
    of seconds.

    Diffusion keeps mass exactly, and the transport to the accuracy of the grid. A bell of 2,100 km
    radius that is carried over both poles and back changes its mass by 0.4% on a grid of 2.5°, and
    by 0.06% on one of 1.25°. c is a mixing ratio, and is not piled up where the wind converges. So
    in such a wind its sum over the area is not kept.

    Parameters
    ----------
    wind : Dataset or callable, optional
        v: a Dataset of two components such as u and v, on any grid that covers the tracer's. It is
        steady, or a series that is interpolated in time, and may have the tracer's levels and
        members. By default the state's own u and v carry it, and stay as they are. A model, such as
        `Barotropic`, forecasts the state's own wind on the way.
    variable : str or list of str, optional
        The fields to carry. It is needed only if the state has several besides a wind and a source.
    diffusion : float, default 0
        κ, in m² s⁻¹.
    decay : str, optional
        τ: the time, such as "5 days", in which the tracer decays by a factor e.
    source : float, DataArray or str, optional
        s, in the tracer's units a second unless it states others, such as "ppb h-1": a number, a
        field or a series of fields on the tracer's grid, or the name of a field of the state, which
        can thus be estimated.
    inflow : float or DataArray, optional
        The tracer in the air that enters a regional grid: a number, or a field or a series of
        fields on the grid, whose edge stands for a ring of cells around it. By default that air is
        like the edge's own, which will not do with a source.
    dt : str, optional
        The longest step, such as "3h". The default is the time in which 20 m/s cross a grid cell,
        and at most an hour. Longer steps blur less, but space a source's puffs more widely.
    linear : bool, default False
        Interpolate linearly, and not cubically. That blurs far more, unless `dt` is long. But the
        model is then linear in the tracer, as `KF` needs, and with a given wind it has the
        `tangent` and the `adjoint` for `EKF` and `Var4D`.
    noise : Covariance, float, dict, ndarray, Modes or callable, optional
        The model error that each forecast adds, in any form that `Model` takes. A number is a
        standard deviation in the state's units.

    References
    ----------
    Staniforth, A. and Côté, J. (1991). Semi-Lagrangian integration schemes for atmospheric models:
    a review. Monthly Weather Review, 119, 2206-2223.

    Examples
    --------
    A westerly of 10 m/s takes a puff 7.8° along the equator in a day.

    >>> import numpy as np
    >>> import xarray as xr
    >>> import geoassim as ga
    >>> grid = ga.make_grid(lat=(-5, 5), lon=(0, 20), step=0.5)
    >>> puff = np.exp(-((grid.lat**2 + (grid.lon - 5) ** 2) / 2)).drop_attrs()
    >>> model = ga.models.Transport(xr.Dataset({"u": grid + 10, "v": grid}))
    >>> moved = model(puff, "2020-01-01", "2020-01-02")
    >>> round(float((moved * moved.lon).sum() / moved.sum()), 1)
    12.8
    """

    wind: xr.Dataset | Callable[[Any, Any, Any], Any] | None = None
    _: KW_ONLY
    variable: str | Sequence[str] | None = None
    diffusion: float = 0.0
    decay: str | None = None
    source: float | xr.DataArray | str | None = None
    inflow: float | xr.DataArray | None = None
    dt: str | None = None
    linear: bool = False
    noise: ModelNoise = None
    _kept: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.wind, xr.Dataset):
            pair = the_wind(fields := gridded_fields(self.wind), "The wind")
            own = Layout(xr.Dataset({name: fields[name] for name in pair})).fields
            self._kept["wind"] = [own[name].template for name in pair]
        elif not (self.wind is None or callable(self.wind)):
            raise InputError(
                f"wind must be a Dataset of u and v, or a model, not a {type(self.wind).__name__}."
            )
        if self.diffusion != 0:
            positive_number(self.diffusion, "diffusion")
        for name in ("decay", "dt"):
            if getattr(self, name) is not None:
                period(getattr(self, name), name)
        for name, more in (("source", str), ("inflow", xr.DataArray)):
            if not isinstance(
                given := getattr(self, name), numbers.Real | xr.DataArray | more | None
            ):
                raise InputError(f"{name} must be a number or a DataArray, not {given!r:.60}.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {k: v for k, v in self._kept.items() if k == "wind"}}

    def __call__(self, state: State, start: Any, end: Any) -> Any:
        """Forecast a state, without the noise.

        Parameters
        ----------
        state : DataArray or Dataset
            The tracer at `start`, or a Dataset that has it, with or without members and levels.
        start, end : str, datetime64 or float
            The times at which the forecast starts and ends: dates, or numbers of seconds.

        Returns
        -------
        DataArray or Dataset
            The state at `end`.
        """
        result = state
        for name in self._tracers(state):
            run = Tracer(self, state, name)
            result = run.labelled(result, name, run.forecast(start, end))
        return result if run.flow is None else result.assign(run.flow)

    @property
    def tangent(self) -> Callable[[Any, Any, Any, Any], Any] | None:
        """The tangent linear model as `Model` describes it, if `linear` and the wind is given."""
        return self._tangent if self.linear and "wind" in self._kept else None

    @property
    def adjoint(self) -> Callable[[Any, Any, Any, Any], Any] | None:
        """The transpose of `tangent`, or None. Both include a source that is in the state."""
        return self._adjoint if self.linear and "wind" in self._kept else None

    def _tangent(self, state: State, perturbations: State, start: Any, end: Any) -> Any:
        result = perturbations
        for name in self._tracers(state):
            own = Tracer(self, perturbations, name)
            change = own.values
            for step, _ in own.steps(start, end):
                change = step(change, own.own_source, None)
            result = own.labelled(result, name, change)
        return result

    def _adjoint(self, state: State, sensitivities: State, start: Any, end: Any) -> Any:
        result = sensitivities
        for name in self._tracers(state):
            own = Tracer(self, sensitivities, name)
            gradient, of_source = own.values, np.zeros(own.values.shape)
            for step, _ in reversed(list(own.steps(start, end))):
                gradient, more = step.transposed(gradient)
                of_source += more
            result = own.labelled(result, name, gradient)
            if isinstance(self.source, str):
                given, more = result[self.source].variable, own.variable(own.per_second * of_source)
                more = more.sum([dim for dim in more.dims if dim not in given.dims])
                result = result.assign({self.source: given.copy(data=(given + more).data)})
        return result

    def _tracers(self, state: State) -> list[str]:
        fields = gridded_fields(state)
        if isinstance(self.source, str) and (self.source not in fields or len(fields) == 1):
            raise InputError(
                f"The source {self.source!r} must be a field beside the tracer, and the state has "
                f"{listing(fields)}."
            )
        others = [
            *itertools.chain(*wind_pairs(fields)),
            *[self.source] * isinstance(self.source, str),
        ]
        known = [name for name in fields if name not in others]
        chosen = [self.variable] if isinstance(self.variable, str) else list(self.variable or known)
        if not chosen or set(chosen) - set(known) or (self.variable is None and len(chosen) > 1):
            raise InputError(f"Give Transport the variable to carry; there are {listing(known)}.")
        if len(chosen) > 1 and not (self.source is None and self.inflow is None):
            raise InputError(
                f"One source or inflow cannot serve {listing(chosen)}. Call a Transport for each."
            )
        return chosen

    def _followed_at(self, time: Any, like: State) -> list[Any]:
        """What it takes from its series at a time."""
        given = [("The wind", one) for one in self._kept.get("wind", ())]
        given += [("The source", self.source), ("The inflow", self.inflow)]
        return [at_time(one, time, n).values for n, one in given if isinstance(one, xr.DataArray)]
