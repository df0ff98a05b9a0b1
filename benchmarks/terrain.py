"""Hybrid levels over mountains beside pressure levels: python -m benchmarks.terrain"""

from functools import partial

import numpy as np

import geoassim as ga
from benchmarks.cases import CUTOFF, standard_case, timed


def terrain():
    prior, obs = standard_case(levels=20, step=2.0)
    sigma = np.linspace(0.05, 0.99, 20)
    prior = prior.assign_coords(level=("level", 1000 * sigma, {"units": "hPa"}))
    obs["level"] = (
        "obs",
        np.random.default_rng(0).uniform(60, 990, obs.sizes["obs"]),
        {"units": "hPa"},
    )
    hills = ga.Gaussian(1, "1000 km").sample(prior[0, 0], 1, seed=1)[0].clip(0, 2.5) / 2.5
    hybrid = prior.assign_coords(
        hyam=("level", sigma - sigma**1.5),
        hybm=("level", sigma**1.5),
        PS=(1e5 - 45e3 * hills).assign_attrs(units="Pa").variable,
    )
    # Both get the same observations, which are those above the mountains.
    ground = ga.Column(weights=np.eye(20)[0])(0 * prior[0] + hybrid["PS"].variable, obs)
    obs = obs.isel(obs=100 * obs["level"] < 0.98 * ground)
    method = ga.LETKF(ga.GaspariCohn(CUTOFF, "200 hPa"))
    flat, sloping = (timed(partial(ga.analyze, state, obs, method))[0] for state in (prior, hybrid))
    print(
        f"20 hybrid levels: {sloping:.1f} s, {sloping / flat:.2f} times as long as pressure levels"
    )


if __name__ == "__main__":
    terrain()
