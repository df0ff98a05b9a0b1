"""The automatic localization cutoff with adaptive inflation, against a search over fixed ones."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/self_tuning"))
parser.add_argument("--model", choices=["lorenz", "barotropic"], default="lorenz")
parser.add_argument("--cycles", type=int, help="By default 1,000, or 60 for the barotropic model.")
parser.add_argument("--seed", type=int, default=10)
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
# The search includes settings with which the filter diverges.
warnings.filterwarnings("ignore", "The filter seems to have diverged")
random, is_global = np.random.default_rng(options.seed), options.model == "barotropic"

if is_global:
    model = ga.models.Barotropic(15, dt="1h", hyperdiffusion="12h")
    start = model.fields(ga.datasets.gfs().isel(time=0, drop=True))[["u", "v"]]
    truth = ga.simulate(start, model, 12 * 3600 * np.arange(options.cycles or 60))
    lat = np.degrees(np.arcsin(random.uniform(-1, 1, 150)))
    lon = random.uniform(0, 360, 150)
    network = ga.join_observations([ga.make_observations(0, lat, lon, 2, variable=n) for n in "uv"])
    drawn = ga.NondivergentWind(3, "900 km").sample(start, 21, options.seed)
    prior = start + drawn.isel(member=0, drop=True) + drawn.isel(member=slice(1, None))
    cutoffs, factors = [3500, 5000, 7500, 11000], [1.02, 1.05, 1.1]
else:
    model, ring = ga.models.Lorenz96(), ga.models.ring(40)
    start = model(ring + random.normal(3, 1, 40), 0, 20).rename("x")
    truth = ga.simulate(start, model, 0.05 * np.arange(options.cycles or 1000))
    network = ga.make_observations(0, lat=0, lon=ring["lon"], error=1)
    prior = start.expand_dims(member=10) + random.normal(size=(10, 40)) + random.normal(size=40)
    cutoffs, factors = [9000, 14000, 20000, 27000], [1.03, 1.06, 1.1]
obs = ga.simulate_observations(truth, network, seed=options.seed)


def score(method):
    """The rms error over the area, averaged over the last two thirds of the run."""
    squares = ga.area_mean((ga.cycle(prior, obs, method, model).mean - truth) ** 2)
    squares = squares.to_dataarray().mean("variable") if is_global else squares
    return float(np.sqrt(squares[len(squares) // 3 :]).mean())


scores = np.array([[score(ga.LETKF(ga.GaspariCohn(c), f)) for f in factors] for c in cutoffs])
row, column = np.unravel_index(scores.argmin(), scores.shape)
print(f"Best of the search: {scores.min():.3f}, with {cutoffs[row]} km and {factors[column]}")
automatic = score(ga.LETKF("auto", ga.AdaptiveInflation()))
print(f"Automatic: {automatic:.3f}")

figure, ax = plt.subplots(figsize=(6, 4), dpi=150, layout="constrained")
ax.plot(cutoffs, scores, "o-", label=[f"inflation {factor}" for factor in factors])
ax.axhline(automatic, color="black", linestyle="--", label="automatic")
ax.set(xlabel="cutoff (km)", ylabel="rms error" + " (m s⁻¹)" * is_global, ylim=(0, 1.7 * automatic))
ax.legend(fontsize="small")
figure.savefig(options.out / f"{options.model}.png")
