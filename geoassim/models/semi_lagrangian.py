"""The steps of `Transport` on plain arrays.

Values are (batch × point, column): each batch has a wind of its own, and the columns share it.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import splu

from geoassim.grids.grid import Grid
from geoassim.grids.harmonics import RADIUS
from geoassim.grids.stencils import Stencils

_ITERATIONS = 2


class Sphere:
    """What a grid's steps share."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.stencils = grid, Stencils(grid)
        areas = grid.areas().ravel()
        self.areas = areas / areas.sum()

    def upwind(self, start: np.ndarray, wind: np.ndarray, seconds: float) -> np.ndarray:
        """Where air was so long before, by the midpoint rule. Arrays are (batch, point, 3)."""
        middle = start
        for _ in range(_ITERATIONS + 1):
            there = self.stencils.matrix(*self.stencils.places(middle)) @ wind.reshape(-1, 3)
            turn = np.cross(there.reshape(start.shape), middle) * (seconds / RADIUS)
            middle = _turned(start, turn / 2)
        return _turned(start, turn)

    def moved(self, origins: np.ndarray, is_linear: bool) -> "Move":
        places, own = self.stencils.places(origins), self.stencils
        cubic = None if is_linear else own.matrix(*places, 4)
        return Move(own.matrix(*places), cubic, own.outside(*places).reshape(-1, 1), self.areas)

    @cached_property
    def _exchange(self) -> tuple[np.ndarray, csr_array]:
        """The distinct cells' areas in m², and -∇² times those."""
        areas, east, north = _cells(self.stencils)
        cells = np.arange(areas.size).reshape(areas.shape)
        east[:, -1] *= self.stencils.is_closed
        ends = np.append(cells, cells[:-1]), np.append(np.roll(cells, -1, 1), cells[1:])
        links = csr_array((np.append(east, north), ends), shape=(cells.size,) * 2)
        links = links + links.T
        return RADIUS**2 * areas.ravel(), diags_array(links.sum(axis=1)) - links

    def diffusion(self, spread: float) -> "Diffusion":
        """`spread` is the diffusivity times the step, in m²."""
        return _diffusion(self, spread)


def _cells(own: Stencils) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Areas (y, x); and to the next cell along x and y, the face's length over the distance."""
    areas = own.grid.areas().ravel()[own.points]
    if own.grid.axes is None:
        steps = np.linalg.norm(np.gradient(own.grid.position[own.points], axis=(0, 1)), axis=-1)
        ratio = steps[0] / steps[1]
        return areas, (ratio + np.roll(ratio, -1, 1)) / 2, 2 / (ratio[1:] + ratio[:-1])
    lat, lon = np.radians(own.y), np.radians(own.x)
    gaps = np.diff(lon, append=lon[0] + 2 * np.pi if own.is_closed else 2 * lon[-1] - lon[-2])
    widths = (gaps + np.append(gaps[-1 if own.is_closed else 0], gaps[:-1])) / 2
    heights = areas.sum(axis=1) / np.degrees(widths.sum())
    # The cells of a pole's row are one place, and so mix all but at once.
    east = (heights / np.maximum(np.cos(lat), 1e-5) ** 2)[:, None] / gaps
    north = (np.cos((lat[1:] + lat[:-1]) / 2) / np.diff(lat))[:, None] * widths
    return np.outer(heights, widths), east, north


def _turned(vectors: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Rotated about the axis `turn`, by as many radians as it is long."""
    angle = np.linalg.norm(turn, axis=-1, keepdims=True)
    along = (turn * vectors).sum(axis=-1, keepdims=True) * np.sinc(angle / (2 * np.pi)) ** 2 / 2
    return vectors * np.cos(angle) + np.cross(turn, vectors) * np.sinc(angle / np.pi) + turn * along


@dataclass(frozen=True, eq=False)
class Move:
    """Interpolation to where each point's air was."""

    linear: csr_array
    cubic: csr_array | None
    inflow: np.ndarray  # the share of that air that came from outside
    areas: np.ndarray

    @property
    def corners(self) -> np.ndarray:
        """The four grid points around each origin."""
        return self.linear.indices.reshape(-1, 4)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """A cubic is held between its corners' values, or waves would grow where a flow parts."""
        linear = self.linear @ values
        if self.cubic is None:
            return linear
        low, high = np.full(linear.shape, np.inf), np.full(linear.shape, -np.inf)
        for corner in self.corners.T:
            np.minimum(low, there := values[corner], out=low)
            np.maximum(high, there, out=high)
        shape = -1, len(self.areas), values.shape[1]
        cubic, linear, low, high = (
            a.reshape(shape) for a in (self.cubic @ values, linear, low, high)
        )
        held = cubic.clip(low, high)
        # The mass that this adds or takes is put right where the interpolation is least sure.
        lacking = (self.areas @ (cubic - held))[:, None]
        room = np.minimum(np.where(lacking > 0, high - held, held - low), np.abs(cubic - linear))
        share = (lacking / np.maximum(self.areas @ room, 1e-300)[:, None]).clip(-1, 1)
        return (held + share * room).reshape(values.shape)


class Diffusion:
    """An implicit step by finite volumes, which keeps mass and sign however long it is."""

    def __init__(self, sphere: Sphere, spread: float) -> None:
        self.points, (self.areas, exchange) = sphere.stencils.points.ravel(), sphere._exchange
        # With no pivoting, rounding cannot change a sign either.
        system = csc_array(diags_array(self.areas) + spread * exchange)
        self.solve = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
        grid = sphere.grid
        # A meridian that the grid has twice gets the same values twice.
        nearest = sphere.stencils.matrix(*sphere.stencils.places(grid.position[None]))
        self.back = csr_array(nearest[:, self.points] > 0.5, dtype=float)

    def __call__(self, values: np.ndarray, is_transposed: bool = False) -> np.ndarray:
        size, areas = self.back.shape[0], self.areas[:, None]
        flat = values.reshape(-1, size, values.shape[1]).swapaxes(0, 1).reshape(size, -1)
        if is_transposed:
            found = np.zeros(flat.shape)
            found[self.points] = areas * self.solve(self.back.T @ flat)
        else:
            found = self.back @ self.solve(areas * flat[self.points])
        return found.reshape(size, -1, values.shape[1]).swapaxes(0, 1).reshape(values.shape)


_diffusion = lru_cache(maxsize=4)(Diffusion)


@dataclass(frozen=True, eq=False)
class Step:
    """Air arrives with what it had and half of the source, decays, gets the rest, and diffuses."""

    move: Move
    kept: float  # of the tracer, by decay
    half: float  # seconds: half of the step, less what decays of the source in it
    has_inflow: bool
    diffusion: Diffusion | None

    @property
    def _inside(self) -> Any:
        return 1 - self.move.inflow if self.has_inflow else 1.0

    def __call__(self, values: np.ndarray, source: Any, inflow: Any) -> np.ndarray:
        """`source` and `inflow` may be None."""
        gained = 0.0 if source is None else self.half * source
        found = self._inside * self.move(self.kept * values + gained) + gained
        if inflow is not None:
            found += self.move.inflow * (self.move.linear @ inflow)
        return found if self.diffusion is None else self.diffusion(found)

    def transposed(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a linear step: the gradients with respect to the values and to the source."""
        gradient = gradient if self.diffusion is None else self.diffusion(gradient, True)
        before = self.move.linear.T @ (self._inside * gradient)
        return self.kept * before, self.half * (before + gradient)
