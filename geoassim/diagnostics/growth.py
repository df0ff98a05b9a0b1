"""Perturbations that grow."""

from itertools import pairwise
from typing import Any

import xarray as xr

from geoassim.cycling.schedule import as_given, at_one_time, checked_times
from geoassim.diagnostics.averages import area_mean
from geoassim.errors import InputError
from geoassim.estimates.forecast import Forecast, ModelFunction, check_model
from geoassim.grids.layout import Layout, State, gridded_fields
from geoassim.grids.members import around, as_members, pool
from geoassim.progress import shown_as


@shown_as("Breeding")
def bred_vectors(state: State, perturbations: State, model: ModelFunction, times: Any) -> Any:
    """Breed perturbations: run them beside a state, and rescale each to its first size each time.

    Size is the root of the model's `energy` if it has one, and otherwise of the area-mean square.

    Parameters
    ----------
    state : DataArray or Dataset
        The state at the first time, without members.
    perturbations : DataArray or Dataset
        The first perturbations, which are like the state and lie along `member`.
    model : callable
        A forecast model `(state, start, end) -> state`. Its noise is not added.
    times : array_like
        Two or more ascending times, as dates or plain numbers.

    Returns
    -------
    DataArray or Dataset
        The perturbations at the last time, along `member`. Their coordinate `growth` is the factor
        by which the size grew in the last step.

    References
    ----------
    Toth, Z. and Kalnay, E. (1993). Ensemble forecasting at NMC: the generation of perturbations.
    Bulletin of the American Meteorological Society, 74, 2317-2330.

    Examples
    --------
    Breeding finds the value that this model doubles.

    >>> import geoassim as ga
    >>> state, model = ga.models.ring(2), ga.models.Linear([[2, 0], [0, 0.5]])
    >>> bred = ga.bred_vectors(state, (state + 1).expand_dims("member"), model, range(10))
    >>> bred.values.round(3).tolist(), bred["growth"].values.round(3).tolist()
    ([[1.414, 0.0]], [2.0])
    """
    check_model(model)
    state, perturbations = at_one_time(state), as_members(perturbations)

    def size(apart: Any) -> xr.DataArray:
        if hasattr(model, "energy"):
            return model.energy(apart) ** 0.5
        squares = [area_mean(field**2) for field in gridded_fields(apart).values()]
        return (
            xr.concat([s.mean([d for d in s.dims if d != "member"]) for s in squares], "field").sum(
                "field"
            )
            ** 0.5
        )

    first, growth = size(perturbations), None
    if not (first > 0).all():
        raise InputError("Every perturbation must be finite and not zero.")
    for start, end in pairwise(map(as_given, checked_times(times))):
        together = around(state, pool([perturbations.isel(member=[0]) * 0, perturbations]))
        layout = Layout(together)
        ahead: Any = layout.ensemble(Forecast(model, start, end)(layout, layout.columns(together)))
        state = ahead.isel(member=0, drop=True)
        apart = ahead.isel(member=slice(1, None)).drop_vars("member") - state
        growth = size(apart).values / first.values
        perturbations = apart / xr.DataArray(growth, dims="member")
    if growth is None:
        raise InputError("Breeding needs at least two times.")
    return as_members(perturbations).assign_coords(growth=("member", growth))
