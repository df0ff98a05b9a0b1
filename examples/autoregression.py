"""A vector autoregression of three values, observed in three ways, with the array functions."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/autoregression"))
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

MODEL = np.array([[0.9, 0.5, 0.3], [0, 0.5, 2], [0, 0, 0.4]])
NOISE = np.diag([0.0, 0, 1])
# What is observed, its error variance, and the standard errors that the Riccati equation gives.
VARIANTS = {
    "y1, error variance 49": ([1, 0, 0], 49, [3.631462, 2.885124, 1.089075]),
    "y1, error variance 1": ([1, 0, 0], 1, [0.862508, 2.143624, 1.075694]),
    "y1 + y2, error variance 25": ([1, 1, 0], 25, [1.975293, 2.180325, 1.068403]),
}

random = np.random.default_rng(0)
truth = [random.normal(0, 20, 3)]
for _ in range(99):
    truth.append(MODEL @ truth[-1] + np.sqrt(NOISE) @ random.normal(size=3))

figure, rows = plt.subplots(3, 2, figsize=(10, 8), dpi=150, sharex=True, layout="constrained")
for (left, right), (name, (operator, noise, reference)) in zip(rows, VARIANTS.items(), strict=True):
    values = np.array(truth) @ operator + random.normal(0, np.sqrt(noise), 100)
    estimate, analyses = ga.kalman.Estimate.of(np.zeros(3), 400), []
    for value in values:
        analyses.append(ga.kalman.update(estimate, value, operator, noise))
        estimate = ga.kalman.predict(analyses[-1], MODEL, NOISE)
    mean = np.array([a.mean[0] for a in analyses])
    std = np.sqrt([a.variance for a in analyses])
    for element, (found, expected) in enumerate(zip(std[-1], reference, strict=True), 1):
        print(f"{name}: standard error of y{element} {found:.6f} (reference {expected:.6f})")
    left.fill_between(
        range(100), mean - std[:, 0], mean + std[:, 0], alpha=0.3, label="± standard error"
    )
    left.plot(mean, label="estimate of y1")
    left.plot(np.array(truth)[:, 0], "k--", linewidth=1, label="true y1")
    left.plot(values, ".", color="tab:red", markersize=3, label="observed")
    left.set(title=f"Observing {name}", ylabel="y1")
    right.semilogy(std, label=["y1", "y2", "y3"])
    right.set(
        ylabel="standard error",
        ylim=(0.5, 25),
        yticks=[1, 2, 5, 10, 20],
        yticklabels=[1, 2, 5, 10, 20],
    )
for top, bottom in zip(rows[0], rows[-1], strict=True):
    top.legend(fontsize="small", ncols=2)
    bottom.set_xlabel("step")
figure.savefig(options.out / "autoregression.png")
