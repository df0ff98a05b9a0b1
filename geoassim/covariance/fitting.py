"""Estimate a covariance and the observation error from the observations, by likelihood."""

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.optimize import minimize

from geoassim.covariance.models import Covariance, Exponential
from geoassim.errors import InputError, listing, warn
from geoassim.grids.blocks import defer, is_lazy, whole_columns
from geoassim.grids.layout import Layout, State
from geoassim.grids.neighbours import compact_order
from geoassim.grids.sphere import arc_of_chord, chords, unit_vectors
from geoassim.grids.times import DAY
from geoassim.observations.flags import Flag, count_reasons
from geoassim.observations.network import own_flags, refuse_bad_errors
from geoassim.observations.observer import Observer
from geoassim.observations.table import Table

FEWEST_OBSERVATIONS = 5
# Larger sets are cut into compact tiles that count as independent, and some are left out.
_TILE = 512
_MOST_TILES = 12
_MOST_WORK = _MOST_TILES * _TILE**3
# Beyond a few times the network's width, length and variance cannot be told apart.
_MOST_WIDTHS = 5
_ALLOWED = 2.71  # in -2 log likelihood: a one-sided 95% bound
_NOISE_RATIOS = (1e-6, 1e3)


@dataclass(frozen=True)
class CovarianceFit:
    """What `fit_covariance` found.

    Attributes
    ----------
    covariance
        The background's error covariance, ready for `OI` or for sampling.
    error
        The standard deviation of the observation error, representativeness included. If errors
        were not fitted, the root mean square of the given ones.
    mean
        The observations' best constant, or 0 with a background.
    count
        How many observations the fit saw.
    """

    covariance: Covariance
    error: float
    mean: float
    count: int


def fit_covariance(
    obs: xr.Dataset, background: State | None = None, *, fit_error: bool = True
) -> CovarianceFit:
    """Fit an exponential covariance and the observation error to one quantity.

    Without a background the values vary about an unknown constant, and the likelihood is the
    restricted one. With a background the innovations have mean zero, and the results are in its
    units. Days and levels count as independent repeats, each with its own constant, so a whole
    season gives a steadier fit than one day.

    Parameters
    ----------
    fit_error
        If False, the errors in `obs` are taken as they are, and only the covariance is fitted.
    """
    table = Table.of(obs)
    if len(quantities := np.unique(table.quantity)) > 1:
        raise InputError(
            f"Fit one quantity at a time; the observations have {listing(quantities)}."
        )
    value, error = _departures(obs, table, background)
    rows = np.flatnonzero(np.isfinite(value))
    if not fit_error:
        refuse_bad_errors(table, error, np.isfinite(value))
    noise = np.ones(len(table)) if fit_error else error**2
    blocks = []
    for part in _independent_sets(table, rows):
        position = unit_vectors(table.lat[part], table.lon[part])
        blocks.append(_Block(arc_of_chord(chords(position, position)), value[part], noise[part]))
    return _Likelihood(blocks, fit_mean=background is None, fit_error=fit_error).maximised()


def fit_values(position: np.ndarray, value: np.ndarray) -> CovarianceFit:
    """The same for one set of values about an unknown constant, with no word on its error."""
    order = np.lexsort((value, *position.T))
    tiles = _tiles(order[compact_order(position[order], _TILE)])
    blocks = [
        _Block(arc_of_chord(chords(position[at], position[at])), value[at], np.ones(len(at)))
        for at in tiles
        if len(at) > 1
    ]
    return _Likelihood(blocks, fit_mean=True, fit_error=True).maximised(quietly=True)


def _departures(
    obs: xr.Dataset, table: Table, background: State | None
) -> tuple[np.ndarray, np.ndarray]:
    """Values less the background, NaN in unusable rows, and their errors."""
    if background is None:
        if len(units := np.unique(table.units)) > 1:
            raise InputError(f"The observations mix the units {listing(units)}; convert them.")
        return np.where(own_flags(table) == Flag.USED, table.value, np.nan), table.error
    layout = Layout(background)
    if all(field.time_count == 1 for field in layout.fields.values()):
        obs = obs.drop_vars("time", errors="ignore")
    observer = Observer(layout, obs)
    seen = observer.see(list(map(whole_columns, layout.columns(background))), lambda: background)
    seen = defer(partial(np.mean, axis=1, dtype=float), seen)
    seen = seen.compute() if is_lazy(seen) else seen
    if (qc := observer.network.qc).all() and len(qc):
        raise InputError(
            f"No observation is usable, so nothing can be fitted: {count_reasons(qc)}."
        )
    return observer.network.value - seen, observer.network.error


def _independent_sets(table: Table, rows: np.ndarray) -> list[np.ndarray]:
    keys = pd.DataFrame({"level": table.level[rows], "time": 0})
    if table.time is not None and len(rows):
        times = pd.Series(table.time[rows])
        keys["time"] = (times - times.min()) // DAY if times.dtype.kind == "M" else times
    # Levels that few rows share are the stations' own heights, and no layers.
    if keys["level"].nunique() > len(rows) / FEWEST_OBSERVATIONS:
        keys["level"] = 0
    sets = []
    for at in keys.groupby(["time", "level"], dropna=False).indices.values():
        part = rows[at]
        part = part[np.lexsort((table.value[part], table.lon[part], table.lat[part]))]
        part = part[compact_order(unit_vectors(table.lat[part], table.lon[part]), _TILE)]
        sets += _tiles(part)
    sets = [part for part in sets if len(part) > 1]
    if sum(map(len, sets)) < FEWEST_OBSERVATIONS:
        raise InputError(
            f"A covariance cannot be fitted to {len(rows)} usable observations; it takes at least "
            f"{FEWEST_OBSERVATIONS} at one time. Give its std and length (--std, --length) and the "
            "error (--error) yourself."
        )
    return sets[:: int(np.ceil(sum(float(len(part)) ** 3 for part in sets) / _MOST_WORK))]


def _tiles(ordered: np.ndarray) -> list[np.ndarray]:
    """Of a dense network, some tiles are compact and others spread, so that all scales are seen."""
    if len(ordered) <= 4 * _TILE:
        return [ordered[start : start + _TILE] for start in range(0, len(ordered), _TILE)]
    random, count = np.random.default_rng(0), min(len(ordered) // _TILE, _MOST_TILES)
    tiles = []
    for width in np.geomspace(_TILE, len(ordered), count).astype(int):
        start = random.integers(len(ordered) - width + 1)
        tiles.append(ordered[start + random.choice(width, _TILE, replace=False)])
    return tiles


@dataclass(frozen=True, eq=False)
class _Block:
    arc: np.ndarray
    value: np.ndarray
    noise: np.ndarray  # error variances, or ones if a common one is fitted


class _Likelihood:
    """The covariance is variance × (correlation + ratio × noise).

    If the error is fitted, the best variance follows from the ratio in closed form. If it is
    given, variance × ratio is fixed.
    """

    def __init__(self, blocks: list[_Block], fit_mean: bool, fit_error: bool) -> None:
        self.blocks, self.fit_mean, self.fit_error = blocks, fit_mean, fit_error
        self.count = sum(len(block.value) for block in blocks)
        self.freedom = self.count - fit_mean * len(blocks)
        self.typical_noise = float(np.concatenate([block.noise for block in blocks]).mean())
        self.arcs = [block.arc for block in blocks]

    def maximised(self, quietly: bool = False) -> CovarianceFit:
        widest = max(arc.max() for arc in self.arcs)
        spreads = [np.ptp(b.value) if self.fit_mean else np.abs(b.value).max() for b in self.blocks]
        if widest == 0 or max(spreads) == 0:
            cause = "are at one place" if widest == 0 else "leave nothing to explain"
            raise InputError(
                f"No covariance can be fitted: the observations {cause}. Give its std and length "
                "(--std, --length) and the error (--error) yourself."
            )
        nearest = np.concatenate([np.where(a > 0, a, widest).min(axis=1) for a in self.arcs])
        lengths = np.median(nearest) / 2, _MOST_WIDTHS * widest
        ratios = _NOISE_RATIOS
        if not self.fit_error:
            ratios = min(ratios[0], 1e-2 * self.typical_noise / max(spreads) ** 2), ratios[1]
        bounds = np.log([lengths, ratios])
        # The likelihood can have several peaks, so the search starts from the best of a lattice.
        lattice = product(*(np.linspace(low, high, 7)[1:-1] for low, high in bounds))
        start = min(map(np.array, lattice), key=self._deviance)
        best = minimize(
            self._deviance, start, method="L-BFGS-B", bounds=bounds, options={"eps": 1e-6}
        )
        length, ratio = np.exp(best.x)
        if self.fit_error and self._deviance(np.array([best.x[0], bounds[1, 0]])) < best.fun + 1e-3:
            # An error of nothing would make the map certain at every station.
            tried = np.linspace(bounds[1, 0], bounds[1, 1], 80)
            allowed = [
                log
                for log in tried
                if self._deviance(np.array([best.x[0], log])) < best.fun + _ALLOWED
            ]
            ratio = np.exp(max(allowed))
            if not quietly:
                warn(
                    "The observations cannot tell their error from zero, so the fit takes the "
                    "largest "
                    "that they allow. Give the error if you know it."
                )
        _, variance, mean = self._evaluate(length, ratio)
        covariance = Exponential(float(np.sqrt(variance)), float(length))
        return CovarianceFit(covariance, float(np.sqrt(variance * ratio)), mean, self.count)

    def _deviance(self, logs: np.ndarray) -> float:
        try:
            return self._evaluate(*np.exp(logs))[0]
        except LinAlgError:
            return 1e300

    def _evaluate(self, length: float, ratio: float) -> tuple[float, float, float]:
        """-2 log likelihood up to a constant, the variance, and the blocks' average mean."""
        log_determinant, squares, means = 0.0, 0.0, []
        for block, arc in zip(self.blocks, self.arcs, strict=True):
            matrix = np.exp(arc / -length)
            matrix.flat[:: len(arc) + 1] += ratio * block.noise / self.typical_noise
            lower = cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
            both = np.stack([block.value, np.ones(len(arc))], axis=1)
            value, ones = solve_triangular(lower, both, lower=True, check_finite=False).T
            means.append(ones @ value / (ones @ ones) if self.fit_mean else 0.0)
            squares += ((value - means[-1] * ones) ** 2).sum()
            log_determinant += 2 * np.log(lower.diagonal()).sum() + self.fit_mean * np.log(
                ones @ ones
            )
        variance = squares / self.freedom if self.fit_error else self.typical_noise / ratio
        deviance = log_determinant + self.freedom * np.log(variance) + squares / variance
        return deviance, variance, float(np.mean(means))
