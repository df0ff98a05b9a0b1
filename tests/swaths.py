"""Retrievals whose kernels, priors and layers differ by pixel, and their plain loop."""

import numpy as np

import geoassim as ga

MOLES = 1 / (9.80665 * 0.0289647)
DU = 4.4615e-4


def pixels(count, lat=(30, 38), lon=(80, 90), layers=14, seed=0, units="mol m-2"):
    random = np.random.default_rng(seed)
    lat, lon = random.uniform(*lat, count), random.uniform(*lon, count)
    ground = random.uniform(6e4, 1.03e5, (count, 1))
    edges = ground * np.linspace(1, 0, layers + 1) ** random.uniform(1.5, 2.5, (count, 1))
    prior = -np.diff(edges) * MOLES * random.uniform(3e-8, 7e-8, (count, layers))
    obs = ga.make_observations(0, lat, lon, 1e-4, variable="ozone", units=units)
    return obs.assign(
        pressure_edges=(("obs", "edge"), edges, {"units": "Pa"}),
        kernel=(("obs", "layer"), random.uniform(0.2, 1.3, (count, layers))),
        prior=(("obs", "layer"), prior, {"units": "mol m-2"}),
    )


def plain_loop(obs, ppb, model_edges):
    """`ppb` (obs, level) lies between `model_edges` (obs, edge), from the top down."""
    found = np.zeros(obs.sizes["obs"])
    edges, kernel, prior = (obs[name].values for name in ("pressure_edges", "kernel", "prior"))
    for n, k in np.ndindex(kernel.shape):
        top, bottom = sorted(edges[n, k : k + 2])
        column, covered = 0, 0
        for x, low, high in zip(ppb[n], model_edges[n], model_edges[n, 1:], strict=False):
            shared = max(min(bottom, high) - max(top, low), 0)
            column, covered = column + 1e-9 * x * shared * MOLES, covered + shared
        column += prior[n, k] * (1 - covered / (bottom - top))
        found[n] += prior[n, k] + kernel[n, k] * (column - prior[n, k])
    return found
