"""Checks of the values that need no names, and that find the unread column behind a fault."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree
from scipy.special import fdtrc

from geoassim.errors import MixtureWarning, listing, option, warn
from geoassim.grids.sphere import EARTH_RADIUS_KM, unit_vectors
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import Cells, Columns
from geoassim.observations.readers.numbers import is_numeric
from geoassim.observations.readers.validity import FLAGS

_KEYS = ("lat", "lon", "time", "level", "azimuth", "elevation", "units")
_MOST_ROWS, _MOST_CODES, _FEWEST_PAIRS = 20_000, 12, 3
# An hour counts as this many km in the search for neighbours.
_KM_AN_HOUR = 30


class Sample:
    """Some usable values of one quantity. `table["row"]` are their rows in the cells.

    `monitors` are the columns that are known to tell one site's instruments apart.
    """

    def __init__(
        self, cells: Cells, table: Columns, rows: np.ndarray, name: str, monitors: list[int]
    ) -> None:
        if len(rows) > _MOST_ROWS:
            # Whole times and regions, so that replicates and neighbours stay together.
            order = [key for key in ("lat", "time") if key in table]
            main = table[order[-1]][rows]
            rows = rows[~(main > np.partition(main, _MOST_ROWS)[_MOST_ROWS])]
            rows = rows[np.lexsort([table[key][rows] for key in order])[:_MOST_ROWS]]
        self.cells, self.name = cells, name or "the values"
        self.row, self.value = table["row"][rows], table["value"][rows]
        self.station = table["station"][rows] if "station" in table else None
        keys = pd.DataFrame({key: table[key][rows] for key in _KEYS if key in table})
        keys = keys.assign(**{f"{at}": cells.distinct(at)[0][self.row] for at in monitors})
        self.group = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
        hours = np.zeros(len(rows))
        if "time" in keys and keys["time"].dtype.kind == "M":
            hours = ((keys["time"] - keys["time"].min()) / pd.Timedelta("1h")).to_numpy()
        elif "time" in keys:
            hours = keys["time"].rank(method="dense").to_numpy()
        position = EARTH_RADIUS_KM * unit_vectors(keys["lat"].to_numpy(), keys["lon"].to_numpy())
        self.where = np.column_stack([position, _KM_AN_HOUR * np.nan_to_num(hours)])

    def codes(self, column: int) -> tuple[np.ndarray, list[str]]:
        """The sample's texts in a column, the commonest first."""
        which, texts = self.cells.distinct(column)
        present, own, counts = np.unique(which[self.row], return_inverse=True, return_counts=True)
        order = np.argsort(-counts, kind="stable")
        return np.argsort(order)[own], [texts[at] for at in present[order]]

    def between_neighbours(self, code: np.ndarray) -> float:
        """How much values of one code typically differ from a place or time to the next."""
        first = pd.DataFrame({"group": self.group, "code": code}).drop_duplicates().index.to_numpy()
        apart = np.column_stack([self.where[first], 1e9 * code[first]])
        distance, other = cKDTree(apart).query(apart, [2])
        has_one = distance[:, 0] < 1e8
        own = np.abs(self.value[first[has_one]] - self.value[first[other[has_one, 0]]])
        return _typical(own) if len(own) else np.nan


def _typical(differences: np.ndarray) -> float:
    """A mean that neither a few wild ones nor many ties can set."""
    return float(np.minimum(differences, np.percentile(differences, 80, method="higher")).mean())


def _only_numbers_repeats(sample: Sample) -> bool:
    """Whether the values are the same few labels at every place, as replicates' 1, 2 and 3."""
    labels, counts = np.unique(sample.value, return_counts=True)
    return 1 < len(labels) <= _MOST_CODES and bool((counts == sample.group.max() + 1).all())


def check_repeats(sample: Sample, unread: list[int]) -> None:
    """Values of one place and time should agree at least as well as neighbours do."""
    order = np.random.default_rng(0).permutation(len(sample.group))
    order = order[np.argsort(sample.group[order], kind="stable")]
    is_pair = np.diff(sample.group[order]) == 0
    one, other = order[:-1][is_pair], order[1:][is_pair]
    if len(one) < _FEWEST_PAIRS or _only_numbers_repeats(sample):
        return
    difference = np.abs(sample.value[one] - sample.value[other])
    is_common = len(one) >= len(order) / 10
    chance = 1.5 + 6 / np.sqrt(len(one))  # the ratio that true replicates hardly ever reach
    path, count = sample.cells.path, f"{len(one):,} rows of {sample.name}"
    for column, code, texts, improbable in _factors(sample, unread, one, other):
        same, near = _typical(difference[code[one] != code[other]]), sample.between_neighbours(code)
        name = sample.cells.header[column]
        hint = (
            f"The column {name!r}, which is not read, tells them apart: it has "
            f"{listing(texts, 5)}. Choose one, as with {option('where', f'{name}={texts[0]}')}"
        )
        is_mixed = same > chance * near or (same > 2 * near and improbable < 1e-3)
        if is_mixed or (same > 1.25 * near and improbable < 1e-4):
            as_quantity = option("columns", {"variable": name})
            warn(
                f"{path}: {count} have another's place and time, but differ from it by {same:.3g}, "
                f"where neighbours differ by {near:.3g}. {hint}, or analyse each for itself with "
                f"{as_quantity}.",
                *[MixtureWarning] * bool(is_mixed and is_common),
            )
            return
        is_one_station = (
            sample.station is None or (sample.station[one] == sample.station[other]).all()
        )
        if is_common and is_one_station and same < near / 20:
            warn(
                f"{path}: {count} all but repeat another's place, time and value, so an analysis "
                f"would count them twice and understate its error. {hint}."
            )
            return
    near = sample.between_neighbours(np.zeros(len(order), int))
    if is_common and (same := _typical(difference)) > 2 * chance * near:
        warn(
            f"{path}: {count} have another's place and time, but differ from it by {same:.3g}, "
            f"where neighbours differ by {near:.3g}. Is a time, a level or a quantity not read? "
            f"Name its column with {option('columns')}, or choose rows with {option('where')}."
        )


def _factors(
    sample: Sample, unread: list[int], one: np.ndarray, other: np.ndarray
) -> Iterator[tuple[int, np.ndarray, list[str], float]]:
    """The columns that tell replicates apart and recur from place to place, most telling first.

    With each comes the probability that chance explains as much of how the replicates differ.
    """
    rows = np.union1d(one, other)
    group, value = sample.group[rows], pd.Series(sample.value[rows])
    count = len(np.unique(group))
    residual = (value - value.groupby(group).transform("mean")).to_numpy()
    residual = residual.clip(*np.percentile(residual, [2, 98]))
    found = []
    for column in unread:
        code, texts = sample.codes(column)
        own = code[rows]
        spread = np.bincount(np.unique(own * (group.max() + 1) + group) // (group.max() + 1))
        recurs = np.median(spread[own]) >= max(0.3 * count, 2)
        if not recurs or np.mean(code[one] != code[other]) < 0.4:
            continue
        explained = (pd.Series(residual).groupby(own).transform("mean") ** 2).sum()
        left, degrees = max((residual**2).sum() - explained, 1e-300), len(np.unique(own)) - 1
        rest = max(len(rows) - count - degrees, 1)
        with np.errstate(over="ignore"):
            improbable = float(fdtrc(degrees, rest, explained / degrees / (left / rest)))
        # Of columns that say the same, a name serves better than a code.
        rank = round(left / (left + explained), 2), is_numeric(sample.cells, column), len(texts)
        found.append((rank, column, code, texts, improbable))
    yield from (one[1:] for one in sorted(found, key=lambda one: one[:2]))


def check_marked(sample: Sample, unread: list[int], flags_are_known: bool) -> None:
    """Rows that an unread column sets apart, and whose values stand out, may be invalid."""
    for column in unread:
        code, texts = sample.codes(column)
        usual = np.flatnonzero(code == 0)
        if not 1 < len(texts) <= _MOST_CODES or len(usual) < 4:
            continue
        name = sample.cells.header[column]
        is_flag = not flags_are_known and re.search(rf"\b({FLAGS})\b", headers.name_words(name))
        values = [sample.value[code == number] for number in range(len(texts))]
        # Without a telling name, it takes one value that many share and that no others are near.
        suspects = [
            number
            for number, own in enumerate(values)
            if number and (is_flag or (len(own) > 1 and np.ptp(own) == 0))
        ]
        if not suspects:
            continue
        near = cKDTree(sample.where[usual]).query(sample.where, min(6, len(usual)))[1]
        misfit = np.abs(sample.value - np.median(values[0][near[:, 1:]], axis=1))
        scale = _typical(misfit[usual])
        for number in suspects:
            own, typical = values[number], np.median(misfit[code == number])
            gap = max(values[0].min() - own[0], own[0] - values[0].max())
            stands_out = typical > (2.5 + 4 / np.sqrt(len(own))) * scale
            stands_out &= typical > np.percentile(misfit[usual], 100 - min(len(own) / 2, 10))
            if scale > 0 and stands_out and (is_flag or gap > 5 * scale):
                warn(
                    f"{sample.cells.path}: the {len(own):,} rows of {sample.name} with "
                    f"{texts[number]!r} in the column {name!r}, which is not read, are typically "
                    f"{np.median(own):.4g}, and unlike their neighbours. If it marks them as "
                    f"invalid, leave them out with {option('where', f'{name}!={texts[number]}')}."
                )
                return
