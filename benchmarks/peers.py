"""The local analyses of NEDAS and DAPPER. Finding the localization weights is not timed."""

import numpy as np
import scipy.sparse
from dapper.da_methods.ensemble import local_analyses
from dapper.tools.matrices import CovMat
from NEDAS.assim_tools.assimilators.ETKF import core

from benchmarks.cases import CUTOFF
from tests import oracles


def neighbours(lat, lon, obs):
    near = []
    for place in zip(lat, lon, strict=True):
        weight = oracles.gaspari_cohn(oracles.haversine(*place, obs["lat"], obs["lon"])[0], CUTOFF)
        near.append((np.flatnonzero(weight), weight[weight > 0]))
    return near


def nedas(columns, near, Hx, obs):
    value, error, analysed = obs["value"].values, obs["error"].values, np.empty(columns.shape)
    for column, result, (used, weight) in zip(columns, analysed, near, strict=True):
        local = value[used], error[used], Hx[used].T.copy(), np.sqrt(weight)
        transform = core.ensemble_transform_weights(*local, np.eye(Hx.shape[1]), True)
        result[:] = column @ transform
    return analysed


def dapper(columns, near, Hx, obs):
    class Diagonal(CovMat):
        # DAPPER's own would be a dense matrix of all observations by all.
        sym_sqrt_inv = scipy.sparse.diags(1 / obs["error"].values)

    noise = Diagonal(obs["error"].values ** 2, "diag")
    batches = np.arange(len(columns))[:, None]
    members = columns[:, 0].T.copy()
    analysed, _ = local_analyses(
        members, Hx.T, noise, obs["value"].values, batches, lambda at: near[at[0]]
    )
    return analysed.T[:, None]


def gpboost(given, asked):
    """Vecchia's approximation with 20 neighbours, of an exponential about a constant."""
    from gpboost import GPModel

    shrink = np.cos(np.radians(given["lat"].mean()))
    here, there = (np.c_[one["lon"] * shrink, one["lat"]] for one in (given, asked))
    model = GPModel(
        gp_coords=here,
        cov_function="exponential",
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=1,
    )
    model.fit(y=given["temperature"].values, X=np.ones((len(given), 1)))
    found = model.predict(gp_coords_pred=there, X_pred=np.ones((len(asked), 1)), predict_var=True)
    return found["mu"], found["var"]
