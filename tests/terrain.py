"""A small model on hybrid levels over a mountain, and plain loops that use its true pressures."""

import numpy as np
import xarray as xr

import geoassim as ga
from tests import oracles

EDGES_A = np.array([0.0, 0.08, 0.16, 0.14, 0.07, 0.02, 0.0])
EDGES_B = np.array([0.0, 0.02, 0.14, 0.38, 0.68, 0.9, 1.0])
A, B = ((edges[1:] + edges[:-1]) / 2 for edges in (EDGES_A, EDGES_B))
GRID = ga.make_grid(lat=(30, 38), lon=(80, 90), step=2)
PS = 1e5 - 45e3 * np.exp(-((GRID.lat - 34) ** 2 + (GRID.lon - 85) ** 2) / 10)
PRESSURE = 1e5 * A[:, None, None] + B[:, None, None] * PS.values
LEV = {
    "units": "hPa",
    "standard_name": "atmosphere_hybrid_sigma_pressure_coordinate",
    "formula_terms": "a: hyam b: hybm p0: P0 ps: PS",
}


def model_file(values):
    """As CAM writes it, from ozone ([member,] level, lat, lon)."""
    dims = ("member", "lev", "lat", "lon")[-np.ndim(values) :]
    variables = {
        "o3": (dims, values, {"units": "ppb"}),
        "PS": (("lat", "lon"), PS.values, {"units": "Pa"}),
        "hyam": ("lev", A),
        "hybm": ("lev", B),
        "hyai": ("ilev", EDGES_A),
        "hybi": ("ilev", EDGES_B),
        "P0": ((), 1e5, {"units": "Pa"}),
    }
    return xr.Dataset(variables, {**GRID.coords, "lev": ("lev", 1000 * (A + B), LEV)})


def ozone(members=None, seed=0):
    """Noise, with what places it as coordinates."""
    shape = PRESSURE.shape if members is None else (members, *PRESSURE.shape)
    dataset = model_file(50 + 5 * np.random.default_rng(seed).normal(size=shape))
    return dataset.set_coords(["PS", "hyam", "hybm", "P0"])["o3"]


def sondes(count=30, seed=1):
    random = np.random.default_rng(seed)
    lat, lon, level = random.uniform([30, 80, 60], [38, 90, 500], (count, 3)).T
    value = random.normal(50, 5, count)
    return ga.make_observations(value, lat, lon, 2, level=level, level_units="hPa")


def operator(obs, pressure=PRESSURE):
    """H (obs, value): each corner's column is interpolated in ln(p), and then the corners."""
    H = np.zeros((obs.sizes["obs"], *pressure.shape))
    for row, lat, lon, level in zip(
        H, *(obs[n].values for n in ("lat", "lon", "level")), strict=True
    ):
        for i, j in np.ndindex(GRID.shape):
            near = (1 - np.abs([GRID.lat.values[i] - lat, GRID.lon.values[j] - lon]) / 2).clip(0)
            for k, unit in enumerate(np.eye(len(A)) if near.all() else ()):
                row[k, i, j] = near.prod() * np.interp(
                    np.log(100 * level), np.log(pressure[:, i, j]), unit
                )
    return H.reshape(len(H), -1)


def places():
    """Each value's latitude, longitude and pressure."""
    lat, lon = (
        np.broadcast_to(c, PRESSURE.shape).ravel() for c in xr.broadcast(GRID.lat, GRID.lon)
    )
    return lat, lon, PRESSURE.ravel()


def letkf(prior, obs, cutoff, apart):
    """`apart` gives the distance of two pressures in Pa, in vertical cutoffs."""
    members = prior.values.reshape(len(prior), -1).T
    Hx, analysed = operator(obs) @ members, []
    for values, lat, lon, pressure in zip(members, *places(), strict=True):
        weight = oracles.gaspari_cohn(np.abs(apart(pressure, 100 * obs["level"].values)), 1)
        analysed.append(
            oracles.plain_letkf(values[None, None], [lat], [lon], Hx, obs, cutoff, weight)
        )
    return np.reshape(analysed, (-1, len(prior))).T.reshape(prior.shape)
