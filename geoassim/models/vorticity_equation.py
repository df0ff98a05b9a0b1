"""∂ζ/∂t = -∇·(v (ζ + f)) on coefficients, with the exact tangent and adjoint of its time steps."""

from functools import cache

import numpy as np

from geoassim.errors import InputError
from geoassim.grids.harmonics import RADIUS, Harmonics, degrees_of, gaussian_grid
from geoassim.grids.sphere import EARTH_ROTATION, GRAVITY
from geoassim.models.base import runge_kutta
from geoassim.models.spectral import inverse_laplacian, synthesis_of

# Members go through in batches of about this many values a field, which stay in the cache.
_VALUES_AT_ONCE = 2**16
_STABLE_COURANT = 2.8
Nodal = tuple[np.ndarray, np.ndarray, np.ndarray]  # u, v and vorticity


@cache
def equation_at(truncation: int) -> "Equation":
    return Equation(truncation)


class Equation:
    def __init__(self, truncation: int) -> None:
        self.truncation, self.degree = truncation, degrees_of(truncation)
        self.grid = grid = Harmonics(truncation, *gaussian_grid(truncation))
        self.parts = [synthesis_of(name, grid, truncation) for name in ("u", "v", "vorticity")]
        self.coriolis = 2 * EARTH_ROTATION * np.sin(np.radians(grid.lat))[:, None]
        self.batch = max(_VALUES_AT_ONCE // (len(grid.lat) * len(grid.lon)), 4)

    def _nodal(self, modal: np.ndarray) -> Nodal:
        u, v, vorticity = (part(modal) for part in self.parts)
        return u, v, vorticity

    def _convergence(self, eastward: np.ndarray, northward: np.ndarray) -> np.ndarray:
        """Of a flux that is already weighted. By parts, it is the flux's product with each ∇Y."""
        return self.grid.v.transposed(eastward) - self.grid.u.transposed(northward)

    def _weighted(self, modal: np.ndarray) -> Nodal:
        """u, v and absolute vorticity, times the quadrature weights."""
        u, v, vorticity = self._nodal(modal)
        return (
            u * self.grid.weights,
            v * self.grid.weights,
            (vorticity + self.coriolis) * self.grid.weights,
        )

    def tendency(self, modal: np.ndarray) -> np.ndarray:
        u, v, absolute = self._nodal(modal)
        absolute += self.coriolis
        absolute *= self.grid.weights
        return self._convergence(u * absolute, v * absolute)

    def height(self, modal: np.ndarray) -> np.ndarray:
        """The coefficients of the height in nonlinear balance: ∇²(g h + K) = ∇·((ζ + f) ∇ψ)."""
        u, v, vorticity = self._nodal(modal)
        weighted = (vorticity + self.coriolis) * self.grid.weights
        total = -inverse_laplacian(self.truncation) * self._convergence(v * weighted, -u * weighted)
        kinetic = self.grid.scalar.transposed((u**2 + v**2) / 2 * self.grid.weights)
        return (total - kinetic) * (self.degree > 0) / GRAVITY

    def run(self, modal: np.ndarray, steps: int, dt: float, kept: np.ndarray) -> np.ndarray:
        """`kept` is the share of each coefficient that diffusion leaves in a step."""
        results = []
        for first in range(0, modal.shape[-1], self.batch):
            start = x = modal[..., first : first + self.batch]
            most = 1.01 * (x**2).sum(axis=(0, 1, 2))
            for _ in range(steps):
                x = kept * runge_kutta(self.tendency, x, dt)
                # The equation keeps enstrophy, so any growth is the scheme's.
                if not ((x**2).sum(axis=(0, 1, 2)) <= most).all():
                    raise self._unstable(start, dt)
            results.append(x)
        return np.concatenate(results, axis=-1)

    def _unstable(self, modal: np.ndarray, dt: float) -> InputError:
        fastest = np.hypot(*self._nodal(modal)[:2]).max()
        longest = (
            min(_STABLE_COURANT / (fastest * self.truncation / RADIUS + EARTH_ROTATION), abs(dt))
            / 2
        )
        return InputError(
            f"A time step of {abs(dt) / 60:.3g} min is unstable at T{self.truncation} with winds "
            "of "
            f'{fastest:.0f} m/s. Take dt="{longest:.0f}s" or less.'
        )

    def _stages(self, x: np.ndarray, steps: int, dt: float, kept: np.ndarray) -> list[Nodal]:
        """The flow at each Runge-Kutta stage of one state's run."""
        stages = []

        def tendency(modal: np.ndarray) -> np.ndarray:
            stages.append(self._weighted(modal))
            return self.tendency(modal)

        self.run(x, steps, dt, kept)
        for _ in range(steps):
            x = kept * runge_kutta(tendency, x, dt)
        return stages

    def linearised(self, x: np.ndarray, steps: int, dt: float, kept: np.ndarray) -> "Linearised":
        return Linearised(self, self._stages(x, steps, dt, kept), dt, kept)


class Linearised:
    """The derivative of a run."""

    def __init__(
        self, equation: Equation, stages: list[Nodal], dt: float, kept: np.ndarray
    ) -> None:
        self.equation, self.stages, self.dt, self.kept = equation, stages, dt, kept

    def tangent(self, modal: np.ndarray) -> np.ndarray:
        batch = self.equation.batch
        return np.concatenate(
            [self._forward(modal[..., i : i + batch]) for i in range(0, modal.shape[-1], batch)],
            axis=-1,
        )

    def _forward(self, x: np.ndarray) -> np.ndarray:
        stages = iter(self.stages)

        def tendency(modal: np.ndarray) -> np.ndarray:
            u, v, absolute = next(stages)
            du, dv, dz = self.equation._nodal(modal)
            du *= absolute
            du += u * dz
            dv *= absolute
            dv += v * dz
            return self.equation._convergence(du, dv)

        for _ in range(len(self.stages) // 4):
            x = self.kept * runge_kutta(tendency, x, self.dt)
        return x

    def adjoint(self, x: np.ndarray) -> np.ndarray:
        """The classical scheme is its own adjoint, with the stages in reverse."""
        grid, parts, stages = self.equation.grid, self.equation.parts, reversed(self.stages)

        def tendency(modal: np.ndarray) -> np.ndarray:
            u, v, absolute = next(stages)
            eastward = grid.v(modal)
            northward = -grid.u(modal)
            fields = absolute * eastward, absolute * northward, u * eastward + v * northward
            return np.sum(
                [part.transposed(f) for part, f in zip(parts, fields, strict=True)], axis=0
            )

        for _ in range(len(self.stages) // 4):
            x = runge_kutta(tendency, self.kept * x, self.dt)
        return x * (self.equation.degree > 0)
