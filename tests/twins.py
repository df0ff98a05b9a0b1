"""Twin experiments that tests share."""

import numpy as np

import geoassim as ga


def lorenz(cycles, members=None, forcing=8.0):
    """The model, its true run, observations of every point, and a first guess."""
    model = ga.models.Lorenz96(forcing)
    ring = ga.models.ring(40)
    random = np.random.default_rng(0)
    start = model(ring + random.normal(3, 1, 40), 0, 20).rename("x")
    truth = ga.simulate(start, model, 0.05 * np.arange(cycles))
    obs = ga.simulate_observations(truth, ga.make_observations(0, 0, ring["lon"], 1))
    like = start.expand_dims(member=members) if members else start
    return model, truth, obs, like + random.normal(size=like.shape) + random.normal(size=40)


def score(result, truth, skip=100):
    return float(np.sqrt(((result.mean - truth) ** 2).mean("lon"))[skip:].mean())


TAPER = ga.GaspariCohn(f"{14.56 * 9} deg")
