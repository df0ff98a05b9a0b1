"""A root U of a covariance B = U Uᵀ, for states too large to hold it as a matrix."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from geoassim.covariance.dense import (
    MOST_VALUES,
    Uncertainty,
    by_field,
    correlation_over,
    correlation_root,
    dense_root,
    is_whole,
)
from geoassim.covariance.models import Covariance
from geoassim.covariance.static import StaticCovariance
from geoassim.errors import InputError, listing
from geoassim.grids.grid import SAME_PLACE
from geoassim.grids.horizontal import longitude_order
from geoassim.grids.vectors import Vectors
from geoassim.squareroot import root_of

_ALWAYS_DENSE, _MOST_IN_WAVES = 2000, 5 * 10**7


def root_operator(given: Uncertainty, vectors: Vectors, valid: np.ndarray) -> LinearOperator:
    """U (value, column), which is zero where the state is not `valid`."""
    if is_whole(given) or vectors.size <= _ALWAYS_DENSE:
        return aslinearoperator(dense_root(given, vectors, valid))
    own, field = by_field(given, vectors.layout), vectors.layout.layers.field
    models = {name: one for name, one in own.items() if isinstance(one, Covariance)}
    plain = np.array([0 if name in models else own.get(name, 0) for name in field], float)
    independent = np.flatnonzero(valid & (plain > 0)[vectors.layer])
    parts = [_placed(independent, plain[vectors.layer], vectors.size)]
    if models:
        B, std = correlation_over(
            models, vectors, valid & np.isin(field, list(models))[vectors.layer]
        )
        for family in range(len(B.models)):
            layers = np.flatnonzero((B.family == family) & np.isin(field, list(models)))
            rows = np.flatnonzero(np.isin(vectors.layer, layers))
            parts.append(_placed(rows, std, vectors.size) @ _of_family(B, vectors, layers, rows))
    return _side_by_side(parts)


def _placed(rows: np.ndarray, std: np.ndarray, size: int) -> LinearOperator:
    entries = std[rows], (rows, np.arange(len(rows)))
    return aslinearoperator(csr_array(entries, shape=(size, len(rows))))


def _side_by_side(parts: list[LinearOperator]) -> LinearOperator:
    ends = np.cumsum([part.shape[1] for part in parts])

    def forward(v: np.ndarray) -> np.ndarray:
        pairs = zip(parts, np.split(v, ends[:-1]), strict=True)
        return np.sum([part @ own for part, own in pairs], axis=0)

    def back(x: np.ndarray) -> np.ndarray:
        return np.concatenate([part.T @ x for part in parts])

    return LinearOperator((parts[0].shape[0], ends[-1]), forward, back, forward, float, back)


def _of_family(
    B: StaticCovariance, vectors: Vectors, layers: np.ndarray, rows: np.ndarray
) -> LinearOperator:
    """The root of the correlation among the values of one field, or of both parts of a wind."""
    places = B.of_values(vectors).take(rows)
    if (waves := _Waves.of(B, vectors, layers)) is not None:
        shape = len(rows), int(np.prod(waves.shape))
        root = LinearOperator(shape, waves.forward, waves.back, waves.forward, float, waves.back)
        some = np.random.default_rng(0).integers(len(rows), size=4)
        found = root @ (root.T @ (np.arange(len(rows))[:, None] == some).astype(float))
        # It holds only if the correlation is the same all round a parallel.
        if np.abs(found - B.correlation(places, places.take(some))).max() < 1e-4:
            return root
    if len(rows) > MOST_VALUES:
        raise InputError(
            f"The covariance of {listing(dict.fromkeys(B.layers.field[layers].tolist()))} has no "
            f"root that fits in memory. For {len(rows):,} values that needs an isotropic model, on "
            "fixed levels and a grid of latitudes and even longitudes that is not very fine. Give "
            "Modes instead, or use IEnKS."
        )
    return aslinearoperator(correlation_root(B, places))


@dataclass(frozen=True, eq=False)
class _Waves:
    """Zonal waves of different numbers are uncorrelated, so each has a small root of its own."""

    of_waves: np.ndarray  # (wave, component × latitude, the same), Hermitian
    of_levels: np.ndarray  # (level, column)
    around: int  # longitudes in the whole circle
    where: np.ndarray  # each value's place in (component × latitude, longitude, level)

    @classmethod
    def of(cls, B: StaticCovariance, vectors: Vectors, layers: np.ndarray) -> "_Waves | None":
        fields = [vectors.layout.fields[n] for n in dict.fromkeys(B.layers.field[layers].tolist())]
        grid, levels = fields[0].grid, len(layers) // len(fields)
        if grid.axes is None or any(field.grid is not grid for field in fields):
            return None
        lats, eastward = grid.axes[0], longitude_order(grid.axes[1])[0]
        step = np.ptp(eastward) / (len(eastward) - 1) if len(eastward) > 1 else 360.0
        around, count = round(360 / step), len(fields) * len(lats)
        column = (grid.lon.ravel() - eastward[0] + SAME_PLACE) % 360 * around / 360
        if count**2 * around > _MOST_IN_WAVES or np.abs(column - column.round()).max() > 0.01:
            return None
        layer, lat = layers[::levels].repeat(len(lats)), np.tile(lats, len(fields))
        meridians = [
            B.on_grid(layer, lat, np.full(count, lon), np.zeros(count, int))
            for lon in 360 * np.arange(around) / around
        ]
        spectra = np.fft.rfft([B.correlation(one, meridians[0]) for one in meridians], axis=0)
        for spectrum in spectra:
            variance, modes = np.linalg.eigh(spectrum)
            spectrum[:] = (modes * np.sqrt(variance.clip(0))) @ modes.conj().T
        row = np.empty(grid.lat.size, int)
        row[grid.axes[2]] = np.arange(len(lats))[:, None]
        rows = len(lats) * np.arange(len(fields))[:, None, None] + row
        where = (rows * around + column.round().astype(int) % around) * levels
        of_levels = root_of(B.across[np.ix_(layers[:levels], layers[:levels])])
        return cls(spectra, of_levels, around, (where + np.arange(levels)[:, None]).ravel())

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.of_waves.shape[1], self.around, self.of_levels.shape[1]

    def _horizontal(self, fields: np.ndarray) -> np.ndarray:
        """Of (component × latitude, longitude, ...). It is its own transpose."""
        spectra = np.fft.rfft(fields.reshape(*fields.shape[:2], -1), axis=1).swapaxes(0, 1)
        found = np.fft.irfft((self.of_waves @ spectra).swapaxes(0, 1), self.around, axis=1)
        return found.reshape(fields.shape)

    def forward(self, v: np.ndarray) -> np.ndarray:
        fields = self.of_levels @ self._horizontal(v.reshape(*self.shape, -1))
        return fields.reshape(-1, fields.shape[-1])[self.where]

    def back(self, x: np.ndarray) -> np.ndarray:
        x, levels = x.reshape(len(x), -1), len(self.of_levels)
        fields = np.zeros((self.shape[0] * self.around * levels, x.shape[1]))
        np.add.at(fields, self.where, x)
        fields = self.of_levels.T @ fields.reshape(*self.shape[:2], levels, -1)
        return self._horizontal(fields).reshape(-1, x.shape[1])
