"""Five filters on Lorenz-96, with the set-up of Sakov and Oke (2008) as DAPPER has it."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/lorenz96"))
parser.add_argument("--cycles", type=int, default=4000)
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

model = ga.models.Lorenz96()
ring = ga.models.ring(40)
random = np.random.default_rng(0)
start = model(ring + random.normal(3, 1, 40), 0, 20).rename("x")
truth = ga.simulate(start, model, 0.05 * np.arange(options.cycles))
obs = ga.simulate_observations(truth, ga.make_observations(0, 0, ring["lon"], error=1))
climate = np.cov(ga.simulate(start, model, 0.25 * np.arange(2000)).T)
point = 360 / 40

# The method, its members, and the reference score.
FILTERS = {
    "EnKF": (ga.EnKF(inflation=1.124, seed=0), 40, 0.22),
    "EnSRF": (ga.EnSRF(inflation=1.04), 28, 0.18),
    "LETKF": (ga.LETKF(ga.GaspariCohn(f"{14.56 * point} deg"), inflation=1.082), 7, 0.22),
    "EKF": (ga.EKF(0.1, inflation=1.122), None, 0.24),
    "Var3D": (ga.Var3D(0.02 * climate), None, 0.41),
}
figure, axes = plt.subplots(
    len(FILTERS), figsize=(8, 9), dpi=150, sharex=True, layout="constrained"
)
for ax, (name, (method, members, reference)) in zip(axes, FILTERS.items(), strict=True):
    like = start.expand_dims(member=members) if members else start
    result = ga.cycle(like + random.normal(0, 0.1, like.shape), obs, method, model)
    errors = ((result.mean - truth) ** 2).mean("lon") ** 0.5
    print(
        f"{name}: score {float(errors[min(400, options.cycles // 2) :].mean()):.3f} (reference "
        f"{reference})"
    )
    ga.plot.errors(result, truth=truth, ax=ax).set_title(name, loc="left")
    ax.label_outer()
figure.savefig(options.out / "errors.png")
