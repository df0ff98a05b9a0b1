"""Sample, fit and OI with a million observations: python -m benchmarks.million [STEP]"""

import sys

import numpy as np

import geoassim as ga
from benchmarks.cases import timed

COUNT, STEP = 10**6, float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
covariance, random = ga.Exponential(2, "500 km"), np.random.default_rng(0)
seconds, drawn = timed(lambda: covariance.sample(ga.make_grid(step=0.25), 1, seed=0), 1)
print(f"a field of a million points: {seconds:.0f} s", flush=True)

truth = drawn.isel(member=0, drop=True)
lat = np.degrees(np.arcsin(random.uniform(-1, 1, COUNT)))
lon = random.uniform(0, 360, COUNT)
obs = ga.simulate_observations(truth, ga.make_observations(0, lat, lon, error=1))
seconds, fit = timed(lambda: ga.fit_covariance(obs), 1)
print(
    f"fit: {seconds:.0f} s, {fit.covariance}, error {fit.error:.2f}; true 2, 500 km and 1",
    flush=True,
)

grid = ga.make_grid(step=STEP)
seconds, result = timed(lambda: ga.analyze(grid, obs, ga.OI(covariance)), 1)
actual, claimed = (
    float(ga.area_mean(f)) ** 0.5 for f in ((result.mean - truth) ** 2, result.variance)
)
print(f"OI by tiles at {STEP:g}°: {seconds:.0f} s, rms error {actual:.3f}, predicted {claimed:.3f}")
