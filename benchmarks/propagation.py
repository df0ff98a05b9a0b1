"""The EKF's covariance over 24 h at T21, beside dense matrices: python -m benchmarks.propagation"""

import numpy as np

import geoassim as ga
from benchmarks.cases import timed
from geoassim.grids.harmonics import Harmonics, degrees_of, gaussian_grid
from geoassim.grids.sphere import EARTH_ROTATION
from geoassim.models.spectral import synthesis_of

DT, STEPS = 1800.0, 48
model = ga.models.Barotropic(21, dt="30min")
state = model.initial(ga.datasets.gfs().isel(time=0, drop=True))
prior = model.covariance(3, 1200)

lat, lon = gaussian_grid(21)
points = Harmonics(21, lat.repeat(len(lon)), np.tile(lon, len(lat)))
present = degrees_of(21) > 0
U, V, Z = (synthesis_of(name, points, 21).at_points(present) for name in ("u", "v", "vorticity"))
weights = Harmonics(21, lat, lon).weights.repeat(len(lon))
EAST = points.v.at_points(present).T * weights
NORTH = -points.u.at_points(present).T * weights
coriolis = 2 * EARTH_ROTATION * np.sin(np.radians(points.lat))


def tendency(both):
    """Of the state, in column 0, and of the tangent matrix, by the Jacobian."""
    u, v, absolute = U @ both[:, 0], V @ both[:, 0], Z @ both[:, 0] + coriolis
    jacobian = EAST @ (absolute[:, None] * U + u[:, None] * Z) + NORTH @ (
        absolute[:, None] * V + v[:, None] * Z
    )
    return np.column_stack([EAST @ (u * absolute) + NORTH @ (v * absolute), jacobian @ both[:, 1:]])


def dense():
    root = Z.T * weights @ prior.perturbations.values.reshape(-1, len(Z)).T
    both = np.column_stack([Z.T * weights @ state.values.ravel(), np.eye(len(root))])
    for _ in range(STEPS):
        first = tendency(both)
        second = tendency(both + DT / 2 * first)
        third = tendency(both + DT / 2 * second)
        both = both + DT / 6 * (first + 2 * second + 2 * third + tendency(both + DT * third))
    return ((Z @ both[:, 1:] @ root) ** 2).sum(axis=1)


def ours():
    fresh = ga.models.Barotropic(21, dt="30min")
    useless = ga.make_observations(0, 0, 0, 1e9, variable="u", time=0)
    times = np.arange(5) * DT * STEPS / 4
    return ga.cycle(state, useless, ga.EKF(prior), fresh, times=times, operators=fresh.operators)


(mine, result), (theirs, expected) = timed(ours, 2), timed(dense, 2)
apart = np.abs(result.variance[-1].values.ravel() / expected - 1).max()
print(
    f"geoassim {mine:.1f} s, dense matrices {theirs:.1f} s, {theirs / mine:.1f} ×, apart "
    f"{apart:.0e}"
)
assert apart < 1e-8, "the answers differ"
