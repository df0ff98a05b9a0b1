"""The values that a fit takes for independent replicates of one field."""

import numpy as np
import pandas as pd

from geoassim.covariance.fitting.regression import Replicate
from geoassim.covariance.fitting.sharing import MOST_EXACT
from geoassim.errors import InputError, either, warn
from geoassim.grids.neighbours import compact_order
from geoassim.grids.sphere import unit_vectors
from geoassim.observations.table import Table, groups

_FEWEST = 5
_MOST_REPLICATES, _MOST_LARGE = 150, 12
# Large replicates are thinned to so many values in all, which are taken in handfuls.
_MOST_VALUES, _HANDFUL = 8192, 32


def _hint() -> str:
    return either(
        'Give one yourself, such as Exponential(20, "500 km"), and the error; or, to auto_analyze, '
        "std=, length= and error=.",
        "Give --std, --length and --error yourself.",
    )


def tamed_values(value: np.ndarray) -> np.ndarray:
    """Values cut down to about eight standard deviations of their bulk."""
    low, middle, high = np.percentile(value, [10, 50, 90])
    # Where most values differ only by rounding, as on a day of showers, the others are the signal.
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        return value
    return value.clip(middle - 3 * (high - low), middle + 3 * (high - low))


def merged(table: Table, value: np.ndarray) -> np.ndarray:
    """The values, with those of one place and time averaged into the first of them.

    They share what a grid cannot resolve, so their likeness would pass for a tiny error.
    """
    names = ("lat", "lon", "level", *(() if table.time is None else ("time",)))
    frame = pd.DataFrame({name: getattr(table, name) for name in names})[np.isfinite(value)]
    if not (is_duplicate := frame.duplicated()).any():
        return value
    frame["value"] = value[frame.index]
    if frame.duplicated().any():
        warn(
            "Some rows repeat another's place, time and value. The fit counts each "
            "once, but an analysis does not: remove them if they are copies."
        )
    means = frame.groupby(list(names), dropna=False)["value"].transform("mean")
    return means.mask(is_duplicate).reindex(range(len(value))).to_numpy()


def informative(replicates: list[Replicate]) -> list[Replicate]:
    """The replicates that say something of a covariance, if there are enough."""
    if (count := sum(len(r.value) for r in replicates if len(r.value) > 1)) < _FEWEST:
        found = f"{count} usable observations" if count else "one station at a time"
        raise InputError(
            f"A covariance cannot be fitted to {found}; it "
            f"takes at least {_FEWEST} at one time. {_hint()}"
        )
    if not (spread_out := [r for r in replicates if np.ptp(r.position, axis=0).any()]):
        raise InputError(
            f"No covariance can be fitted: the observations are at one place. {_hint()}"
        )
    varied = [
        r
        for r in spread_out
        if r.degrees_of_freedom and np.ptp(r.residuals) > 1e-12 * np.abs(r.value).max()
    ]
    if not varied:
        raise InputError(
            "No covariance can be fitted: the values are constant, or leave nothing to explain. "
            + _hint()
        )
    if len(np.unique(np.concatenate([r.position for r in varied]), axis=0)) < _FEWEST:
        raise InputError(
            f"A covariance cannot be fitted to fewer than {_FEWEST} stations. {_hint()}"
        )
    return varied


def replicates_of(level: np.ndarray, times: list[np.ndarray]) -> list[np.ndarray]:
    parts = [part for at in times for part in layers_of(level, at, _FEWEST)]
    return [part for part in parts if len(part) > 1] or parts


def some_of(replicates: list[np.ndarray]) -> list[np.ndarray]:
    """As many as a fit takes."""
    return _some(replicates, len(replicates) / _MOST_REPLICATES)


def replicates_to_fit(
    table: Table, replicates: list[np.ndarray], usable: np.ndarray
) -> list[np.ndarray]:
    parts = [part[usable[part]] for part in some_of(replicates)]
    parts = [part for part in parts if len(part) > 1] or [part for part in parts if len(part)]
    parts = _some(parts, sum(min(len(part) / MOST_EXACT, 1) ** 3 for part in parts) / _MOST_LARGE)
    most = _MOST_VALUES // max(sum(len(part) > MOST_EXACT for part in parts), 1)
    return [
        part[at_all_scales(unit_vectors(table.lat[part], table.lon[part]), table.value[part], most)]
        for part in parts
    ]


def layers_of(level: np.ndarray, rows: np.ndarray, fewest: int) -> list[np.ndarray]:
    """One time's observations by level, unless few share one, as with stations' own heights."""
    levels = np.nan_to_num(level[rows])
    if len(np.unique(levels)) > len(rows) / fewest:
        return [rows]
    return [rows[part] for _, part in groups(levels)]


def _some(items: list[np.ndarray], excess: float) -> list[np.ndarray]:
    # An even stride could take the same hour of every day.
    order = np.random.default_rng(0).permutation(len(items))
    return [items[at] for at in np.sort(order[: int(np.ceil(len(items) / max(excess, 1)))])]


def at_all_scales(position: np.ndarray, value: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` values, in an order that does not depend on the table's.

    Of a denser network, some handfuls are compact and others spread, so that all scales are seen.
    """
    ordered = np.lexsort((value, *position.T))
    if len(ordered) <= (most := max(most, MOST_EXACT)):
        return ordered
    ordered = ordered[compact_order(position[ordered], _HANDFUL)]
    random, turn = np.random.default_rng(0), np.full(len(ordered), np.inf)
    widths = np.geomspace(_HANDFUL, len(ordered), 2 * most // _HANDFUL).astype(int)
    for number, width in enumerate(random.permutation(widths)):
        start = random.integers(len(ordered) - width + 1) // _HANDFUL * _HANDFUL
        at = start + random.choice(width, _HANDFUL, replace=False)
        turn[at] = np.minimum(turn[at], number)
    return ordered[np.sort(np.lexsort((random.random(len(turn)), turn))[:most])]
