"""The automatic cutoff with adaptive inflation against a grid search, and a hybrid of 5 members."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/self_tuning"))
parser.add_argument("--case", choices=["lorenz", "barotropic", "hybrid"], default="lorenz")
parser.add_argument("--cycles", type=int, help="By default 1,000, or 60 for the barotropic model.")
parser.add_argument("--seed", type=int, default=10)
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
# A search tries settings that lose the truth.
warnings.filterwarnings("ignore", "The filter seems to have diverged")
random = np.random.default_rng(options.seed)

if options.case == "barotropic":
    model = ga.models.Barotropic(15, dt="1h", hyperdiffusion="12h")
    start = model.fields(ga.datasets.gfs().isel(time=0, drop=True))[["u", "v"]]
    truth = ga.simulate(start, model, 12 * 3600 * np.arange(options.cycles or 60))
    lat, lon = np.degrees(np.arcsin(random.uniform(-1, 1, 150))), random.uniform(0, 360, 150)
    network = ga.join_observations([ga.make_observations(0, lat, lon, 2, variable=n) for n in "uv"])
    drawn = ga.NondivergentWind(3, "900 km").sample(start, 21, options.seed)
    prior = start + drawn.isel(member=0, drop=True) + drawn.isel(member=slice(1, None))
    cutoffs, factors = [3500, 5000, 7500], [1.02, 1.05, 1.1]
else:
    model, ring = ga.models.Lorenz96(), ga.models.ring(40)
    start = model(ring + random.normal(3, 1, 40), 0, 20).rename("x")
    times, network = (
        0.05 * np.arange(options.cycles or 1000),
        ga.make_observations(0, 0, ring["lon"], 1),
    )
    truth = ga.simulate(start, model, times)
    members, cutoffs, factors = 10, [9000, 14000, 20000, 27000], [1.03, 1.06, 1.1]
    if options.case == "hybrid":
        # The filters know the forcing only roughly, and see every second point.
        model, network = ga.models.Lorenz96(forcing=7), network.isel(obs=slice(None, None, 2))
        members, cutoffs, factors = 5, [3000, 4500, 7000, 10000], [1.1, 1.25, 1.5]
    prior = (
        start.expand_dims(member=members)
        + random.normal(size=(members, 40))
        + random.normal(size=40)
    )
obs = ga.simulate_observations(truth, network, seed=options.seed)


def score(method, background=prior):
    """The rms error over the area, averaged over the last two thirds of the run."""
    squares = ga.area_mean((ga.cycle(background, obs, method, model).mean - truth) ** 2)
    squares = squares.to_array().mean("variable") if options.case == "barotropic" else squares
    return float(np.sqrt(squares[len(squares) // 3 :]).mean())


scores = np.array([[score(ga.LETKF(ga.GaspariCohn(c), f)) for f in factors] for c in cutoffs])
row, column = np.unravel_index(scores.argmin(), scores.shape)
print(f"Best of the search: {scores.min():.3f}, with {cutoffs[row]} km and {factors[column]}")
if options.case == "hybrid":
    climate = np.cov(ga.simulate(start, model, 0.25 * np.arange(2000)).T)
    static = {
        share: score(ga.OI(share * climate), prior.mean("member"))
        for share in (0.1, 0.2, 0.4, 0.8)
    }
    share = min(static, key=static.get)
    hybrid = ga.Hybrid(ga.GaspariCohn(cutoffs[row]), factors[column], covariance=share * climate)
    others = {"best static covariance": static[share], "hybrid of the two": score(hybrid)}
else:
    others = {"automatic": score(ga.LETKF("auto", ga.AdaptiveInflation()))}

figure, ax = plt.subplots(figsize=(6, 4), dpi=150, layout="constrained")
ax.plot(cutoffs, scores, "o-", label=[f"inflation {factor}" for factor in factors])
for (name, value), style in zip(others.items(), ("--", "-"), strict=False):
    print(f"{name.capitalize()}: {value:.3f}")
    ax.axhline(value, color="black", linestyle=style, label=name)
top = 1.7 * max(scores.min(), *others.values())
ax.set(
    xlabel="cutoff (km)",
    ylabel="rms error" + " (m s⁻¹)" * (options.case == "barotropic"),
    ylim=(0, top),
)
ax.legend(fontsize="small")
figure.savefig(options.out / f"{options.case}.png")
