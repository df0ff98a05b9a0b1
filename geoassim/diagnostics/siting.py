"""Where further observations would help most."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoassim.covariance.dense import Uncertainty, is_whole
from geoassim.covariance.inflation import anomalies_of
from geoassim.diagnostics.averages import area_weights
from geoassim.errors import InputError, whole_number
from geoassim.estimates.static import Static
from geoassim.grids.layout import Layout, State
from geoassim.grids.vectors import Vectors
from geoassim.methods import EKF, OI
from geoassim.observations.joining import join_observations
from geoassim.operators.locating import Network
from geoassim.operators.observation_operator import ObservationOperator, Operator
from geoassim.progress import shown_as
from geoassim.result import Analysis

_MOST_ROWS = 8000


@shown_as("Choosing sites")
def best_sites(
    source: Analysis | State,
    candidates: xr.Dataset,
    count: int = 1,
    *,
    covariance: Uncertainty | None = None,
    network: xr.Dataset | None = None,
    variable: str | None = None,
    operators: Mapping[str, Operator] | None = None,
) -> xr.Dataset:
    """Choose sites one by one, each to remove the most area-mean variance that is left.

    A site with the operator H and the error covariance R removes the area mean of the diagonal of P
    Hᵀ (H P Hᵀ + R)⁻¹ H P, where P is the covariance that the sites before it have left.

    Parameters
    ----------
    source : Analysis, DataArray or Dataset
        An ensemble, the result of an ensemble method or of `KF`, `EKF` or `UKF` (at its last time),
        or a field with its `covariance`.
    candidates : Dataset
        The observations to choose among, whose values do not matter. Those at one position are one
        site. With the network there can be at most 8,000.
    count : int, default 1
        The number of sites to choose.
    covariance : Covariance, float, dict, ndarray or Modes, optional
        The background error covariance, if the source is a field.
    network : Dataset, optional
        The observations that are already there, whose values do not matter.
    variable : str, optional
        The field whose variance counts. By default all, which must have the same units.
    operators : dict of str to callable, optional
        Observation operators H by quantity, as `analyze` describes them. Other quantities are
        interpolated from their field.

    Returns
    -------
    Dataset
        Along `site`, best first: `lat` and `lon` in degrees, and the area-mean variance `removed`,
        in the square of the field's units.

    Examples
    --------
    With a station in the west, the next one belongs in the east, though not at the edge.

    >>> import geoassim as ga
    >>> grid, covariance = ga.make_grid(lat=(40, 42), lon=(0, 8)), ga.Exponential(4, "200 km")
    >>> network = ga.make_observations(0, lat=41, lon=1, error=1)
    >>> candidates = ga.make_observations(0, lat=41, lon=[0, 2, 4, 6, 8], error=1)
    >>> ga.best_sites(grid, candidates, covariance=covariance, network=network)["lon"].item()
    6.0
    """
    rows = join_observations([candidates, *([] if network is None else [network])]).drop_vars(
        "time", errors="ignore"
    )
    if rows.sizes["obs"] > _MOST_ROWS:
        raise InputError(
            f"There are {rows.sizes['obs']:,} candidates and network rows; at most {_MOST_ROWS:,} "
            "can be."
        )
    rows = rows.assign(value=rows["value"].copy(data=np.zeros(rows.sizes["obs"])))
    benefit, among, observed = _covariances(source, covariance, rows, variable, operators)
    error, table = observed.error, observed.table
    usable = np.isfinite(among.diagonal())
    benefit = np.nan_to_num(benefit) / np.outer(error, error)
    among = np.nan_to_num(among) / np.outer(error, error)
    offered = np.flatnonzero(usable[: candidates.sizes["obs"]])
    places, which = np.unique(
        [table.lat[offered], table.lon[offered] % 360], axis=1, return_inverse=True
    )
    sites = {number: offered[which == number] for number in range(places.shape[1])}
    if whole_number(count, "count", 1) > len(sites):
        raise InputError(
            f"count is {count}, but only {len(sites)} candidate sites are on the grid."
        )

    def removed_by(own: np.ndarray) -> float:
        pairs = np.ix_(own, own)
        return float(np.trace(np.linalg.solve(among[pairs] + np.eye(len(own)), benefit[pairs])))

    chosen, taken = {}, np.arange(candidates.sizes["obs"], len(table))
    for _ in range(count):
        gain = np.linalg.solve(among[np.ix_(taken, taken)] + np.eye(len(taken)), among[taken])
        benefit -= benefit[:, taken] @ gain
        benefit -= gain.T @ benefit[taken]
        among -= among[:, taken] @ gain
        scores = {number: removed_by(own) for number, own in sites.items()}
        best = max(scores, key=scores.__getitem__)
        chosen[best], taken = scores[best], sites.pop(best)
    first = [offered[which == number][0] for number in chosen]
    lat, lon = table.lat[first], table.lon[first]
    return xr.Dataset(
        {"lat": ("site", lat), "lon": ("site", lon), "removed": ("site", list(chosen.values()))}
    )


def _covariances(
    source: Analysis | State,
    covariance: Uncertainty | None,
    rows: xr.Dataset,
    variable: str | None,
    operators: Any,
) -> tuple[np.ndarray, np.ndarray, Network]:
    """H P W P Hᵀ with the area weights W, and H P Hᵀ, which is NaN where there is no H(x)."""
    state: Any = source
    if isinstance(source, Analysis):
        if covariance is not None:
            raise InputError(
                "With covariance=, pass the background and its network=, not a result."
            )
        state = source.ensemble
        if state is None:
            state = source.mean.isel(time=-1, drop=True) if "model" in source.attrs else source.mean
            if (covariance := source.covariance) is None:
                raise InputError(
                    "That analysis keeps no covariance. Pass its background, covariance= and "
                    "network=."
                )
    layout = Layout(state := state.compute())
    if (layout.members > 1) == (covariance is not None):
        raise InputError("Give either an ensemble, or a field and its covariance.")
    H, vectors = ObservationOperator(layout, rows, operators), Vectors(layout)
    H.network.check_errors()
    columns = layout.columns(state)
    weights = area_weights(vectors, vectors.valid(columns), variable)
    Hx, network = H.of_state(state)
    if covariance is None:
        scale = np.sqrt(layout.members - 1)
        S, HS = anomalies_of(vectors.joined(columns)) / scale, anomalies_of(Hx) / scale
    elif is_whole(covariance) or H.functions:
        _, S, HS = EKF(covariance)._start(vectors, None).roots(H, None)
    else:
        estimate = OI(covariance)._start(vectors, None)
        return *_of_model(estimate, H, weights, np.isfinite(Hx[:, 0])), network
    HS[~np.isfinite(Hx).all(axis=1)] = np.nan
    return HS @ ((S.T * weights) @ S) @ HS.T, HS @ HS.T, network


def _of_model(
    estimate: Static, H: ObservationOperator, weights: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    prior, vectors = estimate.B, estimate.vectors
    places, loadings = prior.loadings(H.network.sites, np.arange(len(usable)))
    among = loadings @ (loadings @ prior.correlation(places, places)).T
    scale = np.sqrt(weights) * vectors.spread(prior.std)
    grid = prior.of_values(vectors)
    benefit, counted = np.zeros(among.shape), np.flatnonzero(weights)
    for at in np.array_split(counted, len(counted) // 1024 + 1):
        cross = (loadings @ prior.correlation(places, grid.take(at))) * scale[at]
        benefit += cross @ cross.T
    return benefit, np.where(usable & usable[:, None], among, np.nan)
