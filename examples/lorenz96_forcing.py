"""Estimate Lorenz-96's forcing at every point, which is never observed, after Nychka (2007)."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/lorenz96_forcing"))
parser.add_argument("--cycles", type=int, default=2000)
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

ring, random = ga.models.ring(40), np.random.default_rng(0)
forcing = np.where(np.arange(40) < 30, 6.0, 12.0)
nature = ga.models.Lorenz96(forcing)
start = nature(ring + random.normal(3, 1, 40), 0, 20).rename("x")
truth = ga.simulate(start, nature, 0.05 * np.arange(options.cycles))
obs = ga.simulate_observations(
    truth, ga.make_observations(0, 0, ring["lon"], error=1, variable="x")
)

members = ring.expand_dims(member=40)
first = xr.Dataset(
    {
        "x": members + random.normal(start, 1, members.shape),
        "forcing": members + random.normal(8, 2, members.shape),
    }
)
# The model leaves the forcing alone, so with noise it is a random walk.
model = ga.models.Lorenz96(noise={"forcing": 0.01})
result = ga.cycle(first, obs, ga.LETKF(ga.GaspariCohn(f"{12 * 9} deg"), inflation=1.02), model)

error = float(((result.mean["forcing"][-1] - forcing) ** 2).mean() ** 0.5)
print(f"rms error of the forcing after {options.cycles} cycles: {error:.3f} (reference 0.1)")
figure, axes = plt.subplots(4, figsize=(8, 8), dpi=150, sharex=True, layout="constrained")
for ax, point in zip(axes, (5, 20, 30, 35), strict=True):
    ga.plot.series(
        result, lon=9 * (point - 1), variable="forcing", truth=0 * truth + forcing, ax=ax
    )
    ax.set_title(f"Point {point}", loc="left")
    ax.label_outer()
figure.savefig(options.out / "forcing.png")
