"""OI's errors between any places, from its gain K.

The analysis misses the truth by x - K (H x + ε), where x is the background's error and ε the
observations'. That holds for whichever gain was used, and so for tiles and trends too.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from geoassim.answers.base import LayeredErrors, Pair
from geoassim.answers.points import Points
from geoassim.covariance.covariates import Regression
from geoassim.covariance.sampling import draw_at
from geoassim.covariance.static import Places, StaticCovariance
from geoassim.estimates.base import MEAN, VARIANCE
from geoassim.grids.blocks import Array, is_lazy
from geoassim.grids.layout import Field, Layout
from geoassim.grids.sphere import unit_vectors
from geoassim.grids.vectors import Vectors
from geoassim.observations.table import groups
from geoassim.operators.innovations import Innovations
from geoassim.operators.interpolation import Sites
from geoassim.squareroot import root_of
from geoassim.transforms import Transform

_AT_ONCE = 2**22  # correlations
# So many values are drawn from their exact covariance, and more from waves.
_MOST_DENSE = 1500


@dataclass(frozen=True, eq=False)
class KrigingErrors(LayeredErrors):
    layout: Layout
    columns: list[Array]  # the background
    summaries: list[Array]
    limits: np.ndarray | None
    lazy: tuple[StaticCovariance, Innovations, Any]  # with the solution
    sites: Sites

    @cached_property
    def _solved(self) -> tuple[StaticCovariance, Innovations, list[Any]]:
        import dask

        B, used, solution = dask.compute(*self.lazy) if any(map(is_lazy, self.lazy)) else self.lazy
        return B, used, solution.systems

    @cached_property
    def _used_sites(self) -> Any:
        return self.sites.of_rows(self._solved[1].rows)

    @cached_property
    def _vectors(self) -> Vectors:
        return Vectors(self.layout)

    def _pieces(self, places: Places) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        """The systems that serve some places, each with those places and its share of them."""
        systems, position = self._solved[2], unit_vectors(places.lat, places.lon)
        for layer, rows in groups(places.layer):
            if (system := systems[layer]) is not None:
                total = system.total(position[rows]) if hasattr(system, "total") else None
                for piece, some, weight in system.pieces(position[rows]):
                    share = np.ones(len(some)) if total is None else weight / total[some]
                    yield piece, rows[some], share

    def at_layers(self, field: Field, points: Points) -> Pair:
        B, across = self._solved[0], points.weights(field.grid)
        count, size = field.layers.stop - field.layers.start, len(points)
        if not B.models:  # A matrix knows the grid's points alone.
            return self._between_nodes(field, points)
        mean = points.of_layers(self._of(self.columns, field)[:, 0], field.grid)
        rows = np.flatnonzero(np.isfinite(mean.ravel()))
        layer, at = field.layers.start + rows // size, rows % size
        where = points.lat[at], points.lon[at], across.index[at], across.weight[at]
        places = B.places(layer, *where)
        std = B.std_at(Sites(rows, layer, np.ones(len(rows)), *where))
        if B.covariates is not None:
            values = B.covariates.at(layer, *where[:2], lambda name: points.column(name, at))
            places = replace(places, covariates=values)
        found = np.full((2, count * size), np.nan)
        found[:, rows] = mean.ravel()[rows], std**2
        for piece, some, share in self._pieces(places):
            found[:, rows[some]] += share * np.array(piece.at_places(places.take(some), std[some]))
        mean, variance = found.reshape(2, count, size)
        if self.limits is not None:
            mean = mean.clip(*self.limits[:, field.layers, None])
        return mean, np.maximum(variance, 0)

    def _between_nodes(self, field: Field, points: Points) -> Pair:
        mean = points.of_layers(self._of(self.summaries, field)[:, MEAN], field.grid)
        across, variance = points.weights(field.grid), np.full(mean.shape, np.nan)
        for layer, at in zip(*np.nonzero(np.isfinite(mean)), strict=True):
            values = layer * field.grid.lat.size + across.index[at]
            variance[layer, at] = self.variance_of(field, values, across.weight[at])
        return mean, variance

    def _of(self, stacks: list[Array], field: Field) -> Array:
        number = [stack.grid for stack in self.layout.stacks].index(field.grid)
        first = field.first_layer - self.layout.stacks[number].layers.start
        return stacks[number][first : first + field.layers.stop - field.layers.start]

    def _places(self, layer: np.ndarray, point: np.ndarray) -> tuple[Places, np.ndarray]:
        """Some values' places, and the background's error there."""
        B, (lat, lon, std) = self._solved[0], np.empty((3, len(layer)))
        for stack, own in zip(self.layout.stacks, B.std, strict=True):
            at = (layer >= stack.layers.start) & (layer < stack.layers.stop)
            lat[at], lon[at] = stack.grid.lat.flat[point[at]], stack.grid.lon.flat[point[at]]
            std[at] = own[layer[at] - stack.layers.start, point[at] if own.shape[1] > 1 else 0]
        return B.on_grid(layer, lat, lon, point), std

    def _of_field(self, field: Field, values: np.ndarray) -> tuple[Places, np.ndarray]:
        layer, point = np.divmod(values, field.grid.lat.size)
        return self._places(field.first_layer + layer, point)

    def variance_of(self, field: Field, values: np.ndarray, weights: np.ndarray) -> float:
        sums = csr_array(weights[None])
        return max(float(self._covariance(*self._of_field(field, values), sums)[0, 0]), 0)

    def among(self, field: Field, values: np.ndarray) -> np.ndarray:
        """The error covariance (value, value)."""
        return self._covariance(*self._of_field(field, values), csr_array(np.eye(len(values))))

    def _covariance(self, places: Places, std: np.ndarray, sums: Any) -> np.ndarray:
        """That of the errors of weighted `sums` (sum, place)."""
        B, used, _ = self._solved
        sums, gain = sums.tocsc(), np.zeros((sums.shape[0], len(used.rows)))
        for piece, some, share in self._pieces(places):
            if hasattr(piece, "gain"):
                K = share[:, None] * piece.gain(places.take(some), std[some])
                gain[:, piece.chosen] += sums[:, some] @ K
        of_means = sums @ self._mean_errors(places)
        ours = sums.multiply(std).tocsc()
        result = self._product(ours, places, ours, places)
        if len(active := np.flatnonzero(gain.any(axis=0))):
            theirs_places, loadings = B.loadings(self.sites, used.rows[active])
            theirs = gain[:, active] @ loadings
            cross = self._product(ours, places, theirs, theirs_places)
            result += self._product(theirs, theirs_places, theirs, theirs_places) - cross - cross.T
            result += gain @ np.array([used.noise_times(row) for row in gain]).T
            of_means -= gain @ self._observed_mean_errors
        return result + of_means @ of_means.T

    def _product(self, left: Any, a: Places, right: Any, b: Places) -> np.ndarray:
        """left × the correlation (a, b) × rightᵀ."""
        result, step = np.zeros((left.shape[0], right.shape[0])), max(_AT_ONCE // len(b), 1)
        for start in range(0, len(a), step):
            part = slice(start, start + step)
            result += left[:, part] @ (right @ self._solved[0].correlation(b, a.take(part))).T
        return result

    @cached_property
    def _regression(self) -> Regression | None:
        B, used, _ = self._solved
        if B.covariates is None or not len(used.rows):
            return None
        return Regression.of(B.covariates, self._used_sites.covariates, used.departure)

    def _mean_errors(self, places: Any, is_observed: bool = False) -> np.ndarray:
        """Loadings (place, term) on the errors of slopes, and of the means of unobserved times."""
        B, _, systems = self._solved
        usual = np.array([getattr(system, "variance", 0.0) for system in systems])
        terms = np.sqrt(usual[places.layer, None]) * (not is_observed)
        if (regression := self._regression) is not None:
            std = np.where(np.isinf(regression.std), regression.vague, regression.std)
            terms = np.hstack([terms, regression(places.covariates) * std])
        elif not usual.any():
            return terms[:, :0]
        keys = np.char.add(B.layers.field, np.char.add(" ", B.layers.time_index.astype(str)))
        distinct, which = np.unique(keys, return_inverse=True)
        loadings = np.zeros((len(terms), len(distinct), terms.shape[1]))
        loadings[np.arange(len(terms)), which[places.layer]] = terms
        return loadings.reshape(len(terms), -1)

    @cached_property
    def _observed_mean_errors(self) -> np.ndarray:
        rows, sites = self._solved[1].rows, self._used_sites
        entries = sites.weight, (np.searchsorted(rows, sites.row), np.arange(len(sites.row)))
        return csr_array(entries, (len(rows), len(sites.row))) @ self._mean_errors(sites, True)

    def draws(self, members: int, random: np.random.Generator) -> list[np.ndarray]:
        vectors = self._vectors
        mean = vectors.joined([array[:, MEAN : MEAN + 1] for array in self.summaries])
        values = np.flatnonzero(np.isfinite(mean[:, 0]))
        layer = vectors.layer[values]
        places, std = self._places(layer, values - vectors.layer_starts[layer])
        drawn = np.repeat(mean, members, axis=1)
        if len(values) <= _MOST_DENSE or not self._solved[0].models:
            covariance = self._covariance(places, std, csr_array(np.eye(len(values))))
            squares, modes = np.linalg.eigh(covariance)
            root = modes * np.sqrt(squares.clip(0))
            drawn[values] += root @ random.normal(size=(members, len(values))).T
        else:
            drawn[values] += self._simulated(values, places, std, members, random)
        if self.limits is not None:
            drawn = drawn.clip(*self.limits[:, vectors.layer, None])
        return vectors.split(drawn)

    def _simulated(
        self,
        values: np.ndarray,
        places: Places,
        std: np.ndarray,
        members: int,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Errors (value, member) by conditional simulation (Journel and Huijbregts 1978)."""
        B, used, _ = self._solved
        sites, entropy = self._used_sites, random.integers(2**63)
        on_grid, at_sites = draw_at(B, self.layout, sites, members, int(entropy))
        errors = self._vectors.joined(on_grid)[values] * std[:, None]
        of_means = self._mean_errors(places)
        terms = random.normal(size=(of_means.shape[1], members))
        errors += of_means @ terms
        if not len(used.rows):
            return errors
        noise = random.normal(size=(len(used.rows), members))
        if used.correlation is not None:
            noise = (root := root_of(used.correlation)) @ noise[: root.shape[1]]
        seen = used.error[:, None] * noise + self._observed_mean_errors @ terms
        at_sites *= (sites.weight * B.std_at(sites))[:, None]
        np.add.at(seen, np.searchsorted(used.rows, sites.row), at_sites)
        for piece, some, share in self._pieces(places):
            if hasattr(piece, "gain"):
                K = piece.gain(places.take(some), std[some])
                errors[some] -= share[:, None] * (K @ seen[piece.chosen])
        return errors


@dataclass(frozen=True, eq=False)
class TransformedErrors(LayeredErrors):
    """Those of an amount whose transform has the `inner` errors and `summaries`."""

    inner: KrigingErrors
    transform: Transform
    noise: float
    limits: np.ndarray | None

    @property
    def layout(self) -> Layout:  # type: ignore[override]
        return self.inner.layout

    def at_layers(self, field: Field, points: Points) -> Pair:
        mean, variance, _ = self.transform.moments(*self.inner.at_layers(field, points), self.noise)
        if self.limits is not None:
            mean = mean.clip(*self.limits[:, field.layers, None])
        return mean, variance

    def variance_of(self, field: Field, values: np.ndarray, weights: np.ndarray) -> float:
        """The amount is linear in z but for a rest, whose correlation is the square of z's."""
        own = np.asarray(self.inner._of(self.inner.summaries, field), float)
        m, v = (own[:, part].ravel()[values] for part in (MEAN, VARIANCE))
        _, variance, slope = self.transform.moments(m, v, self.noise)
        rest = weights * np.sqrt((variance - slope**2 * v).clip(0))
        # That rest is small, so some of a large region's points can stand for all.
        some = np.random.default_rng(0).permutation(len(values))[:400]
        covariance = self.inner.among(field, values[some])
        std = np.sqrt(covariance.diagonal().clip(1e-300))
        pairs = np.outer(rest[some], rest[some]) * (covariance / np.outer(std, std)) ** 2
        scale = len(values) * (len(values) - 1) / max(len(some) * (len(some) - 1), 1)
        of_rest = rest @ rest + scale * (pairs.sum() - pairs.trace())
        return self.inner.variance_of(field, values, weights * slope) + float(of_rest)

    def draws(self, members: int, random: np.random.Generator) -> list[np.ndarray]:
        stacks = [self.transform.expected(z, self.noise) for z in self.inner.draws(members, random)]
        for stack, array in zip(self.layout.stacks, stacks, strict=True):
            if self.limits is not None:
                ends = self.limits[:, stack.layers].reshape(2, -1, *[1] * (array.ndim - 1))
                array.clip(*ends, out=array)
        return stacks
