"""From observations and perhaps a background to the arguments of `analyze`."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoassim.automatic.choices import ENSEMBLE_METHODS, EXACT_METHODS, Choices, Notes
from geoassim.automatic.fits import Fitter
from geoassim.automatic.grid import grid_around
from geoassim.covariance.fitting import CovarianceFit
from geoassim.covariance.models import Covariance
from geoassim.errors import InputError, listing
from geoassim.filters.method import Method
from geoassim.grids.layout import Layout, State, ensemble_mean
from geoassim.observations.flags import Flag
from geoassim.observations.network import own_flags
from geoassim.observations.placing import refuse_many_times
from geoassim.observations.table import Table

DRAWN_MEMBERS = 100
_STEPS_ACROSS, _STEPS_FOR_EXACT = 200, 60


class Setup(NamedTuple):
    background: State
    obs: xr.Dataset
    method: Method
    notes: Notes
    fits: list[CovarianceFit]


class Preparer:
    """Makes a `Setup` for one time's rows. `history` is as in `Fitter`."""

    def __init__(
        self,
        choices: Choices,
        background: State | None,
        history: xr.Dataset | None,
        grid: xr.DataArray | None = None,
        series: State | None = None,
    ) -> None:
        members = 1 if background is None else Layout(background).members
        self.name = choices.method_name(
            "letkf" if members > 1 else "oi", background is not None, members > 1
        )
        self.choices, self.grid = choices, grid
        self.has_members = members > 1 and self.name in ENSEMBLE_METHODS
        self.notes: Notes = []
        if background is not None and members > 1 and not self.has_members:
            background = ensemble_mean(background)
            self.notes.append(("Background", f"the mean of {members} members"))
        self.background = background
        self.fitter = Fitter(choices, self.name, background, history if series is None else None)

    def __call__(self, obs: xr.Dataset) -> Setup:
        grid = self._grid(Table.of(obs)) if self.background is None else None
        obs, fits, notes = self.fitter(obs)
        state, notes = self.background, [*self.notes, *notes]
        if grid is not None:
            fields = {name: (grid + fit.mean).rename(name) for name, fit in fits.items()}
            state = xr.Dataset(fields) if len(fields) > 1 else next(iter(fields.values()))
        assert state is not None
        is_whole = self.has_members or isinstance(state, xr.DataArray)
        if not is_whole and (unobserved := [n for n in Layout(state).fields if n not in fits]):
            notes.append(
                ("Left out", f"{listing(unobserved)}, which only an ensemble could correct")
            )
            state = state.drop_vars(unobserved)

        models = {name: fit.covariance for name, fit in fits.items()}
        if self.name in ENSEMBLE_METHODS and not self.has_members:
            state = drawn_around(state, models)
            notes.append(("Ensemble", f"{DRAWN_MEMBERS} members drawn from that covariance"))
        is_one = len(models) == len(Layout(state).fields) == 1
        covariance = next(iter(models.values())) if is_one else models
        method = self.choices.make(self.name, covariance, None if grid is None else "constant")
        return Setup(state, obs, method, notes, [fit for fit in fits.values() if fit.count])

    def _grid(self, table: Table) -> xr.DataArray:
        if self.grid is not None:
            return self.grid
        if not (usable := own_flags(table) == Flag.USED).any():
            raise InputError("No observation has both a value and a possible position.")
        across = _STEPS_FOR_EXACT if self.name in EXACT_METHODS else _STEPS_ACROSS
        grid = grid_around(table.lat[usable], table.lon[usable], self.choices.step, across)
        if table.time is None:
            return grid
        refuse_many_times(times := table.time[usable])
        if times.dtype.kind != "M" or not len(times := times[~np.isnat(times)]):
            return grid
        return grid.assign_coords(time=times.min() + (times.max() - times.min()) / 2)


def drawn_around(state: State, models: dict[str, Covariance]) -> State:
    """An ensemble whose mean is the state, from a covariance for each field."""

    def members(mean: xr.DataArray, model: Covariance, seed: int) -> xr.DataArray:
        drawn: Any = model.sample(mean, DRAWN_MEMBERS, seed)
        return (drawn - drawn.mean("member") + mean).assign_attrs(mean.attrs).rename(mean.name)

    if isinstance(state, xr.DataArray):
        return members(state, next(iter(models.values())), 0)
    drawn = {name: members(state[name], models[name], seed) for seed, name in enumerate(models)}
    return xr.Dataset(drawn, attrs=state.attrs)
