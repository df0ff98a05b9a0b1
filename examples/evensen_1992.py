"""The Kalman filter for linear advection on a periodic line, after Evensen (1992)."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/evensen_1992"))
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

POINTS, SPEED, RADIUS, ERROR_VARIANCE = 40, 0.5, 3.0, 0.1
x, ring = np.arange(POINTS), ga.models.ring(POINTS)
model = ga.models.Advection(SPEED)
truth = ga.simulate(ring + np.sin(2 * np.pi * x / POINTS), model, range(56))
apart = np.abs(x - x[:, None])
covariance = np.exp(-((np.minimum(apart, POINTS - apart) / RADIUS) ** 2))

# The values are exact, although the filter is told that they have errors.
sites, times = np.tile([5, 20], 11), np.arange(5, 56, 5).repeat(2)
errors = np.tile(np.sqrt([ERROR_VARIANCE, 2 * ERROR_VARIANCE]), 11)
obs = ga.make_observations(
    truth.values[times, sites], 0, ring["lon"].values[sites], errors, time=times
)

for updates in (1, 4, 11):
    end, so_far = 5 * updates, obs.isel(obs=slice(2 * updates))
    result = ga.cycle(ring, so_far, ga.KF(covariance), model, times=range(end + 1))
    trace = result.variance.sum("lon") / POINTS
    error = float(((result.mean[end] - truth[end]) ** 2).mean() ** 0.5)
    print(f"after update {updates}: rms error {error:.3f}, normalised trace {float(trace[-1]):.3f}")

    figure, axes = plt.subplots(2, 2, figsize=(9, 6), dpi=150, layout="constrained")
    estimate, variance, gain, history = axes.flat
    estimate.plot(x, truth[end], "k--", label="truth")
    estimate.plot(x, result.mean[end], label="estimate")
    estimate.plot([5, 20], so_far["value"][-2:], "o", color="tab:red", label="observed")
    estimate.set(xlabel="x", ylabel="value")
    variance.plot(x, result.variance[end])
    variance.set(xlabel="x", ylabel="error variance", ylim=(0, 1.05))
    gain.plot(x, result.gain, label=["observation at x = 5", "observation at x = 20"])
    gain.set(xlabel="x", ylabel="gain")
    history.step(trace["time"], trace, where="post")
    history.set(xlabel="step", ylabel="trace of P, normalised", ylim=(0, 1.05))
    for ax in (estimate, gain):
        ax.legend(fontsize="small")
    figure.suptitle(f"After update {updates}, at step {end}")
    figure.savefig(options.out / f"update_{updates:02}.png")
