"""Localization: weights that lessen an observation's effect with distance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, vstack
from scipy.spatial import cKDTree

from geoassim.errors import InputError, listing
from geoassim.grids.layout import Layers
from geoassim.grids.levels import as_kind, in_multiples, measure_of, scaled_levels, separation
from geoassim.grids.sphere import (
    EARTH_RADIUS_KM,
    Distance,
    arc_of_chord,
    chord_of_arc,
    chords,
    kilometres,
    split_amount,
)
from geoassim.observations.table import groups

_POINTS_AT_ONCE = 2**14


def gaspari_cohn(fraction: ArrayLike) -> np.ndarray:
    """Gaspari and Cohn (1999), equation 4.10, at distances in fractions of the cutoff."""
    r = np.minimum(2 * np.abs(fraction), 2.0)
    near = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    # Factored, so that rounding cannot make it negative at the cutoff.
    far = (2 - r) ** 4 * (r * (r + 2) - 0.5) / (12 * np.maximum(r, 1))
    return np.where(r < 1, near, far)


@dataclass(frozen=True)
class GaspariCohn:
    """Localization by a bell-shaped weight that is 1 at distance 0 and 0 from `cutoff` on.

    A small ensemble's correlations between distant points are mostly sampling error. As the `taper`
    of an ensemble method, this weight lessens an observation's effect with distance. It is the
    piecewise quintic of Gaspari and Cohn (1999), equation 4.10, with c = cutoff / 2. In terms of
    r = distance / c it is::

        1 - 5/3 r² + 5/8 r³ + 1/2 r⁴ - 1/4 r⁵                        for r ≤ 1
        4 - 5 r + 5/3 r² + 5/8 r³ - 1/2 r⁴ + 1/12 r⁵ - 2 / (3 r)     for 1 < r ≤ 2

    Parameters
    ----------
    cutoff : str or float
        Such as "1000 km", or a number of kilometres. It equals PDAF's `sradius` and EnKF-C's
        `LOCRAD`, and is twice DART's `cutoff` and 3.64 times DAPPER's `radius`.
    vertical : str or float, optional
        The cutoff across levels: "300 hPa", "3 km", or "0.5 scale heights". A bare number is in
        scale heights too, which is ln(pressure), unless levels and observations are both counted
        otherwise. By default there is no vertical localization.

    References
    ----------
    Gaspari, G. and Cohn, S. E. (1999). Construction of correlation functions in two and three
    dimensions. Quarterly Journal of the Royal Meteorological Society, 125, 723-757.

    Examples
    --------
    >>> import geoassim as ga
    >>> taper = ga.GaspariCohn("1000 km")
    >>> taper([0, 250, 500, 750, 1000]).round(3).tolist()
    [1.0, 0.685, 0.208, 0.016, 0.0]
    """

    cutoff: Distance
    vertical: Distance | None = None

    def __post_init__(self) -> None:
        kilometres(self.cutoff, "cutoff")
        if self.vertical is not None:
            split_amount(self.vertical, "vertical")

    def __repr__(self) -> str:
        vertical = "" if self.vertical is None else f", vertical={self.vertical!r}"
        return f"GaspariCohn({self.cutoff!r}{vertical})"

    def __call__(self, distance: ArrayLike) -> np.ndarray:
        """The horizontal localization weight at some distances.

        Parameters
        ----------
        distance : array_like or str
            Great-circle distances in kilometres, or one such as "300 mi".

        Returns
        -------
        ndarray
            Weights between 0 and 1, in the shape of `distance`.
        """
        distance = kilometres(distance, "distance") if isinstance(distance, str) else distance
        return gaspari_cohn(np.asarray(distance) / kilometres(self.cutoff))


Taper = GaspariCohn | Mapping[str, GaspariCohn | None] | Literal["auto"] | None


def check_taper(taper: Taper) -> None:
    if isinstance(taper, str) and taper == "auto":
        return
    tapers = taper.values() if isinstance(taper, Mapping) else [taper]
    if not all(one is None or isinstance(one, GaspariCohn) for one in tapers):
        raise InputError(
            f'taper must be like GaspariCohn("1000 km"), a dict of those by quantity, or "auto", '
            f"not {taper!r}."
        )


def _taper_of(taper: Taper, quantity: str) -> GaspariCohn | None:
    assert not isinstance(taper, str), "the cutoff is yet to be chosen"
    if not isinstance(taper, Mapping):
        return taper
    if quantity not in taper:
        raise InputError(f"There is no taper for {quantity!r}, only for {listing(taper)}.")
    return taper[quantity]


def cutoffs(taper: Taper, quantity: np.ndarray) -> np.ndarray:
    """Each observation's cutoff in kilometres; infinite where it is not localized."""
    cutoff = np.full(len(quantity), np.inf)
    for name, rows in groups(quantity):
        if (own := _taper_of(taper, name)) is not None:
            cutoff[rows] = kilometres(own.cutoff)
    return cutoff


def vertical_cutoffs(taper: Taper) -> list[Distance]:
    tapers = taper.values() if isinstance(taper, Mapping) else [taper]
    return [t.vertical for t in tapers if isinstance(t, GaspariCohn) and t.vertical is not None]


class Heights(NamedTuple):
    """Levels in multiples of each distinct vertical cutoff, and NaN where one does not apply."""

    which: np.ndarray  # each observation's cutoff
    observed: np.ndarray  # (obs, cutoff)
    of_layers: list[list[np.ndarray]]  # by layer and cutoff: (point), or (1) if all points agree
    points: np.ndarray | None = None  # those that it has, if not all

    @classmethod
    def of(cls, taper: Taper, quantity: np.ndarray, level: np.ndarray, layers: Layers) -> "Heights":
        which, keys = np.zeros(len(quantity), int), dict[tuple[Distance | None, str], int]()
        for name, rows in groups(quantity):
            scale = None if (own := _taper_of(taper, name)) is None else own.vertical
            # Without the columns' values, a level is compared only with those of its own kind.
            kind = max(level["kind"][rows].tolist())
            which[rows] = keys.setdefault((scale, kind), len(keys))
        observed, of_layers = np.full((len(level), len(keys)), np.nan), []
        for number, (scale, kind) in enumerate(keys):
            if scale is None:
                of_layers.append([np.full(1, np.nan)] * len(layers.level))
            elif (in_columns := layers.heights(scale)) is not None:
                own_levels = as_kind(level, kind := measure_of(scale)[0] or "pressure")
                value = np.where(own_levels["kind"] == kind, own_levels["value"], np.nan)
                observed[:, number] = in_multiples(value, scale)
                of_layers.append(in_columns)
            else:
                observed[:, number], fixed = (
                    np.where(levels["kind"] == kind, scaled_levels(levels, scale), np.nan)
                    for levels in (level, layers.level)
                )
                of_layers.append(list(fixed[:, None]))
        return cls(
            which, observed, [[one[n] for one in of_layers] for n in range(len(layers.level))]
        )

    @property
    def own(self) -> np.ndarray:
        """Each observation's level in multiples of its own cutoff."""
        return self.observed[np.arange(len(self.which)), self.which]

    def at(self, layer: int, points: np.ndarray) -> np.ndarray:
        """A layer's levels (cutoff, point)."""
        points = points if self.points is None else np.searchsorted(self.points, points)
        found = [one[points % len(one)] for one in self.of_layers[layer]]
        return np.reshape(found, (len(found), len(points)))

    def restricted(self, rows: np.ndarray, points: np.ndarray, layers: slice) -> "Heights":
        """For some observations, and the points of some layers."""
        own = {id(one): one for kinds in self.of_layers[layers] for one in kinds}
        cut = {key: one if len(one) == 1 else one[points] for key, one in own.items()}
        of_layers = [[cut.get(id(one), one[:1]) for one in kinds] for kinds in self.of_layers]
        return Heights(self.which[rows], self.observed[rows], of_layers, points)


def vertical_weights(
    taper: Taper, quantity: np.ndarray, level: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """The vertical localization weights (target, observation), from LEVEL arrays."""
    weights = np.ones((len(targets), len(quantity)))
    for name, rows in groups(quantity):
        if (own := _taper_of(taper, name)) is not None and own.vertical is not None:
            weights[:, rows] = gaspari_cohn(separation(targets, level[rows], own.vertical))
    return weights


def weight_matrix(position: np.ndarray, sites: np.ndarray, cutoff: np.ndarray) -> csr_array:
    """The localization weights (position, site), for each site's cutoff in kilometres."""
    tree, parts = cKDTree(sites), []
    for start in range(0, len(position), _POINTS_AT_ONCE):
        some = cKDTree(np.nan_to_num(position[start : start + _POINTS_AT_ONCE], nan=3.0))
        radius = chord_of_arc(cutoff.max()) / EARTH_RADIUS_KM + 1e-9
        pairs = some.sparse_distance_matrix(tree, radius, output_type="ndarray")
        weight = gaspari_cohn(arc_of_chord(pairs["v"] * EARTH_RADIUS_KM) / cutoff[pairs["j"]])
        parts.append(csr_array((weight, (pairs["i"], pairs["j"])), (some.n, tree.n)))
    return vstack(parts, format="csr")


def weights_among(
    taper: Taper, quantity: np.ndarray, position: np.ndarray, level: np.ndarray
) -> np.ndarray:
    """Localization weights (obs, obs) between observations, which keep a covariance positive."""
    horizontal = gaspari_cohn(chords(position, position) / cutoffs(taper, quantity).max())
    vertical = vertical_weights(taper, quantity, level, level)
    return horizontal * np.minimum(vertical, vertical.T)
