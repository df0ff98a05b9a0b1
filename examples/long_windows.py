"""Var4D, IEnKS and LPF on Lorenz-96, where it is observed seldom enough to be far from linear."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import geoassim as ga

model, ring = ga.models.Lorenz96(), ga.models.ring(40)
start = model(ring + np.random.default_rng(0).normal(3, 1, 40), 0, 20).rename("x")
network = ga.make_observations(0, 0, ring["lon"], error=1)


def taper(points):
    return ga.GaspariCohn(f"{points * 360 / 40} deg")


# For each, the model's steps between observations, the members, and the methods by name. The
# references are DAPPER's.
EXPERIMENTS = {
    "ienks": (12, 25, {"IEnKS (reference 0.46)": ga.IEnKS(inflation=1.44)}),
    "var4d": (
        4,
        None,
        {
            f"Var4D, window {window} (reference {reference})": ga.Var4D(B**0.5, window=window)
            for window, B, reference in [(1, 0.2, 0.46), (2, 0.1, 0.39), (4, 0.02, 0.37)]
        },
    ),
    "local": (
        8,
        10,
        {
            "local IEnKS (reference 0.42, with a moving taper)": ga.IEnKS(taper(24), 1.145),
            "local IEnKS, inflation 1.4": ga.IEnKS(taper(24), 1.4),
        },
    ),
    "letkf": (
        8,
        10,
        {
            f"LETKF, cutoff {cutoff}, inflation {inflation}": ga.LETKF(taper(cutoff), inflation)
            for cutoff in (9, 12, 16)
            for inflation in (1.4, 1.7, 2.1, 2.6)
        },
    ),
    "lpf": (1, 100, {"LPF": ga.LPF(taper(14.56)), "LETKF": ga.LETKF(taper(14.56))}),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/long_windows"))
parser.add_argument("--cycles", type=int, default=1000)
parser.add_argument("--repeats", type=int, default=1, help="with other errors in the observations")
parser.add_argument("--only", choices=EXPERIMENTS, nargs="+", default=list(EXPERIMENTS))
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
# The counts and the scores below tell of both.
warnings.filterwarnings("ignore", r"\w+ has not converged|The filter seems", ga.GeoassimWarning)

for experiment in options.only:
    every, members, methods = EXPERIMENTS[experiment]
    truth = ga.simulate(start, model, 0.05 * every * np.arange(options.cycles))
    like = start.expand_dims(member=members) if members else start
    rows, results = {name: [] for name in methods}, {}
    for seed in range(options.repeats):
        obs = ga.simulate_observations(truth, network, seed=seed)
        first = like + np.random.default_rng(seed).normal(0, 0.1, like.shape)
        for name, method in methods.items():
            results[name] = result = ga.cycle(first, obs, method, model)
            both = (result.mean - truth) ** 2, result.variance
            sizes = [float((one.mean("lon") ** 0.5)[options.cycles // 10 :].mean()) for one in both]
            rows[name].append([*sizes, result.attrs.get("unconverged", 0) / options.cycles])
    means = {name: np.mean(own, axis=0) for name, own in rows.items()}
    shown = [min(means, key=lambda name: means[name][0])] if experiment == "letkf" else list(means)
    for one in shown:
        (score, spread, unconverged), each = means[one], sorted(row[0] for row in rows[one])
        print(
            f"{one}: score {score:.3f}, spread {spread:.3f}, {unconverged:.1%} unconverged"
            + f"; median {np.median(each):.3f}, from {each[0]:.3f} to {each[-1]:.3f}"
            * (len(each) > 1)
        )
    figure = plt.figure(figsize=(8, 2.5 * len(shown)), dpi=150, layout="constrained")
    for ax, one in zip(figure.subplots(len(shown), squeeze=False).flat, shown, strict=True):
        ga.plot.errors(results[one], truth=truth, ax=ax).set_title(one, loc="left")
    figure.savefig(options.out / f"{experiment}.png")
