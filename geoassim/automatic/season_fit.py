"""What a run through a season takes from the data."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import cKDTree

from geoassim.automatic.along_wind import Paths
from geoassim.automatic.choices import Choices
from geoassim.automatic.fits import covers, errors_given, screened
from geoassim.automatic.fusion import shared_fit
from geoassim.automatic.grid import grid_around, spanning
from geoassim.covariance import models
from geoassim.covariance.fitting.departures import Departures
from geoassim.covariance.fitting.fit import SharedFit
from geoassim.covariance.fitting.gross import gross_values
from geoassim.covariance.fitting.search import ONE_SCALE
from geoassim.covariance.models import Covariance, WithOffset
from geoassim.cycling.schedule import at_one_time
from geoassim.grids.axes import find_time
from geoassim.grids.grid import Grid
from geoassim.grids.horizontal import can_interpolate, horizontal_weights
from geoassim.grids.sphere import EARTH_RADIUS_KM, great_circle, longitude_span, unit_vectors
from geoassim.observations.flags import Flag
from geoassim.observations.table import Table, groups, own_flags

_FEWEST_PAIRS = 10
# With more local stations, sampling noise makes a hundred members too sure of themselves.
_MOST_LOCAL = 20
_NEGLIGIBLE = 0.02  # correlation

_SHARED = 0.3  # a typical correlation of that error between two places in a cell


@dataclass(frozen=True)
class SeasonFit:
    """A store keeps it, or later observations would change it.

    A field that release 1.0.0 lacked has the default with which its stores give the same run.
    """

    lat: list[float]  # with `lon`, places that span the network
    lon: list[float]
    mean: float
    model: str
    settings: dict[str, Any]  # of that covariance model
    error: float  # in the observations' units, and on top of any that they have
    scale: float  # from their units to the background's
    correlation: float  # from one cycle to the next
    offset: float = 0.0  # the std of what all places share, besides that covariance
    counts_subgrid: bool = False  # whether the errors include what the grid cannot resolve
    cutoff: float | None = None  # of an ensemble's localization, in km
    explained: list[float] | None = None  # by the last cycle: along a wind, and in place

    @property
    def covariance(self) -> models.Covariance:
        return getattr(models, self.model)(**self.settings)


def fit_season(
    obs: xr.Dataset,
    series: xr.DataArray | None,
    cycle: np.ndarray,
    choices: Choices,
    paths: Paths | None = None,
) -> SeasonFit:
    """Each cycle is a replicate. `cycle` has each row's number, or NaN if it is of no use."""
    found = Departures.of(obs, series).binned(cycle)
    # Reports of one station in one cycle count as one.
    table = dataclasses.replace(found.table, time=cycle)
    kept = screened(dataclasses.replace(found, table=table), choices)
    mean = kept.mean if series is None else 0.0
    kept = dataclasses.replace(kept, value=kept.value - mean)
    given = errors_given(table.error, choices)
    family = choices.family or tuple(ONE_SCALE)
    shared = shared_fit(kept, family, None, given, series is None or covers(kept, series))
    fit = shared.overall()
    added = fit.error if given == "ignore" else fit.representativeness or 0.0
    lat, lon = spanning(table, own_flags(table) == Flag.USED, found.usable & ~kept.usable)
    frame, along = _by_place_and_cycle(kept), None
    if paths is not None:
        means = frame.groupby("cycle")["value"].transform("mean") * (shared.trend is not None)
        like = grid_around(lat, lon, choices.step, 40) if series is None else first_of(series)
        pattern = frame.assign(value=frame["value"] - means)
        along = paths.persistence(pattern, like, fit.covariance, fit.error)
    correlation, offset = _persistence(frame, shared, fit.error, along and along[0])
    return SeasonFit(
        np.linspace(lat.min(), lat.max(), 9).tolist(),
        np.linspace(*longitude_span(lon), 9).tolist(),
        mean,
        type(fit.covariance).__name__,
        dataclasses.asdict(fit.covariance),
        added / kept.scale,
        kept.scale,
        correlation,
        offset,
        counts_subgrid=True,
        cutoff=_cutoff(kept, WithOffset.added_to(fit.covariance, offset)),
        explained=along and along[1],
    )


def first_of(series: xr.DataArray) -> xr.DataArray:
    """A series' first field, without its time."""
    dims = () if (name := find_time(series)) is None else series[name].dims
    blank: Any = at_one_time(series.isel(dict.fromkeys(dims, 0)))
    return blank.compute()


def unfitted(obs: xr.Dataset, series: xr.DataArray | None, choices: Choices) -> SeasonFit:
    """What a run needs besides the covariance, the errors and the timescale that are given."""
    found = Departures.of(obs, series)
    lat, lon = found.table.lat[found.usable], found.table.lon[found.usable]
    model = models.Exponential(choices.std * found.scale, str(choices.length))
    return SeasonFit(
        np.linspace(lat.min(), lat.max(), 9).tolist(),
        np.linspace(*longitude_span(lon), 9).tolist(),
        found.mean if series is None else 0.0,
        type(model).__name__,
        dataclasses.asdict(model),
        0.0,
        found.scale,
        float(np.exp(-1)),
    )


def _cutoff(departures: Departures, covariance: models.Covariance) -> float:
    """One that holds few stations but spans the voids, and ends where the correlation does."""
    table, rows = departures.table, max(departures.times, key=len)
    rows = rows[departures.usable[rows]]
    tree = cKDTree(np.unique(unit_vectors(table.lat[rows], table.lon[rows]), axis=0))
    points = Grid.of(grid_around(table.lat[rows], table.lon[rows], None, 30)).position
    crowded = np.median(tree.query(tree.data, [min(_MOST_LOCAL, tree.n)])[0])
    longest = EARTH_RADIUS_KM * max(crowded, 3 * np.percentile(tree.query(points)[0], 95))
    distances = np.linspace(0, longest, 50)
    return float(distances[covariance.correlation(distances / 1.5) > _NEGLIGIBLE].max() or longest)


def _by_place_and_cycle(departures: Departures) -> pd.DataFrame:
    table = departures.table
    columns = {"lat": table.lat, "lon": table.lon, "cycle": table.time, "value": departures.value}
    return pd.DataFrame(columns).dropna().groupby(["lat", "lon", "cycle"], as_index=False).mean()


def _persistence(
    frame: pd.DataFrame, shared: SharedFit, error: float, known: float | None
) -> tuple[float, float]:
    """The correlation between cycles, unless it is `known`, and the std of its offset."""
    pairs = frame.merge(frame.assign(cycle=frame["cycle"] + 1), on=["lat", "lon", "cycle"])
    before, after = pairs["value_y"], pairs["value_x"]
    if shared.trend is None:
        return known or _correlation(before, after, (frame["value"] ** 2).mean(), error), 0.0
    # The cycles' means come and go at their own pace, which must not pass for the pattern's.
    cycle, count = pairs["cycle"], pairs.groupby("cycle").transform("size")
    means = [values.groupby(cycle).transform("mean") for values in (before, after)]
    before, after = (
        ((values - mean) * np.sqrt(count / (count - 1)))[count > 1]
        for values, mean in zip((before, after), means, strict=True)
    )
    correlation = known or _correlation(before, after, (before**2 + after**2).mean() / 2, error)
    # The offset must cover the means' size, and their steps at the pattern's pace.
    mean, variance = shared.means()
    steps = np.mean((means[1] - correlation * means[0]) ** 2) / (1 - correlation**2)
    return correlation, float(np.sqrt(max(np.fmax(np.mean(mean**2), steps) - variance.mean(), 0)))


def _correlation(before: pd.Series, after: pd.Series, total: float, error: float) -> float:
    """That of a station's departures, less their error. `total` is their mean square."""
    if len(before) < _FEWEST_PAIRS or not total:
        return float(np.exp(-1))
    shared = (before * after).mean()
    return float(np.clip(shared / max(total - error**2, total / 10), 0.01, 0.995))


def subgrid_error(
    covariance: Covariance, grid: Grid, table: Table, cycle: np.ndarray, kept: float
) -> np.ndarray:
    """The std of the field at each row's place, less the field interpolated from the grid.

    Rows of one cell share much of it, and the share `kept` lasts to the next cycle. A filter takes
    them all for independent, so the variance is raised to make up for that. `cycle` is NaN in rows
    that are not used.
    """
    error, rows = np.zeros(len(table)), np.flatnonzero(np.isfinite(cycle))
    if not can_interpolate(grid) or not len(rows):
        return error
    table, cycle = table.take(rows), cycle[rows]
    places, which = np.unique(np.array([table.lat, table.lon]), axis=1, return_inverse=True)
    across = horizontal_weights(grid, *places)
    nodes, weight = grid.position[across.index], across.weight
    to_nodes = covariance.correlation(great_circle(nodes, unit_vectors(*places)[:, None]))
    among = covariance.correlation(great_circle(nodes[:, None], nodes[:, :, None]))
    share = 1 - 2 * (weight * to_nodes).sum(1) + np.einsum("pi,pij,pj->p", weight, among, weight)
    share = np.where(across.inside, share, 0).clip(0)[which]
    # Each cycle is screened alone, so that later ones cannot change what a store holds.
    position, is_sound = unit_vectors(table.lat, table.lon), np.ones(len(rows), bool)
    for _, at in groups(cycle):
        is_sound[at] = ~gross_values(
            position[at], table.value[at], table.value[at], table.error[at]
        )
    cell = across.index.min(axis=1)[which]
    others = pd.Series(is_sound).groupby([cell, cycle]).transform("sum").to_numpy() - is_sound
    error[rows] = covariance.std * np.sqrt(share * (1 + _SHARED * others) * (1 + kept))
    return error
