"""The analysis of a time of a series that has no observations."""

from dataclasses import replace

import numpy as np
import xarray as xr

from geoassim.automatic.setup import Preparer, Setup
from geoassim.covariance.covariates import Covariate
from geoassim.covariance.fitting.departures import BACKGROUND
from geoassim.covariance.models import WithOffset
from geoassim.errors import (
    ignoring_warnings,
)
from geoassim.grids.layout import Layout
from geoassim.methods.solvers.dense import UsualMean
from geoassim.observations.flags import Flag
from geoassim.operators.observation_operator import ObservationOperator


def has_usable(obs: xr.Dataset, preparer: Preparer) -> bool:
    assert preparer.fitter.layout is not None
    with ignoring_warnings():
        return bool(
            (ObservationOperator(preparer.fitter.layout, obs).network.qc == Flag.USED).any()
        )


def unobserved(usual: Setup, preparer: Preparer, obs: xr.Dataset) -> Setup:
    """A time with no observations gets the others' mean correction, and their scatter as error."""
    state, method, fusion = preparer.background, usual.method, usual.fusion
    assert state is not None
    method = method._with(covariates=None, slopes=None, trend=None)
    if fusion is None:
        return Setup(state, obs, method, [], [])
    g, offset, seen = fusion.transform, UsualMean(*fusion.shared.means()), fusion.departures
    (field,) = Layout(state).fields.values()
    model = fusion.fit(None, field.grid.spacing).covariance
    if fusion.shared.trend is None:
        return Setup(state, obs, method._with(covariance=model), [], [])
    z = field.template.copy(data=g.forward(field.template.values.astype(float)))
    correction, unsure = np.full(field.grid.lat.size, offset.mean), 0.0
    stations = np.unique([seen.table.lat[seen.usable], seen.table.lon[seen.usable]], axis=1)
    for name, (mean, error, scatter) in fusion.slopes.items():
        own = Covariate(name, z if name == BACKGROUND else preparer.choices.covariates[name])
        (number,) = own.time_numbers(field.times, 1)
        there = own.at(stations[0], stations[1], np.full(stations.shape[1], number))
        if np.isfinite(error) and np.isfinite(there).any():
            correction += mean * (own.on(field.grid, number) - np.nanmean(there))
            unsure += (error**2 + scatter**2) * np.nanvar(there)
    model = replace(model, std=float(np.sqrt(model.std**2 + unsure)))
    model = WithOffset.added_to(model, offset.variance**0.5)
    total = z.variable + xr.Variable(field.grid.dims, correction.reshape(field.grid.shape))
    moved = field.template.copy(data=g.inverse(total.values).astype(field.dtype))
    state = moved if isinstance(state, xr.DataArray) else state.assign({moved.name: moved})
    return Setup(state, obs, method._with(covariance=model), [], [])
