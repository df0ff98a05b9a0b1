"""A hybrid of 5 members against its two parts, each tuned on one run and scored on another."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/hybrid"))
parser.add_argument("--cycles", type=int, default=1000, help="To tune; five times that to score.")
parser.add_argument("--seed", type=int, default=10)
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
# The search includes settings with which the filter diverges.
warnings.filterwarnings("ignore", "The filter seems to have diverged")

# The filters know the forcing only roughly, and every second point is observed.
nature = ga.models.Lorenz96(8)
model = ga.models.Lorenz96(7)
ring = ga.models.ring(40)
network = ga.make_observations(0, lat=0, lon=ring["lon"][::2], error=1)
random = np.random.default_rng(options.seed)


class Twin:
    def __init__(self, cycles):
        start = nature(ring + random.normal(3, 1, 40), 0, 20).rename("x")
        self.truth = ga.simulate(start, nature, 0.05 * np.arange(cycles))
        self.obs = ga.simulate_observations(self.truth, network, seed=int(random.integers(1000)))
        self.prior = start.expand_dims(member=5) + random.normal(size=(5, 40))

    def errors(self, method):
        """The rms error at each time, after the first tenth of the run."""
        prior = self.prior.mean("member") if isinstance(method, ga.OI) else self.prior
        result = ga.cycle(prior, self.obs, method, model)
        return np.sqrt(ga.area_mean((result.mean - self.truth) ** 2))[len(self.truth) // 10 :]

    def best(self, methods):
        return min(methods, key=lambda method: self.errors(method).mean())


tuning, scoring = Twin(options.cycles), Twin(5 * options.cycles)
climate = np.cov(ga.simulate(tuning.truth[0], model, 0.25 * np.arange(2 * options.cycles)).T)
covariances = [share * climate for share in (0.01, 0.02, 0.05, 0.1, 0.2)]
letkf = tuning.best(
    ga.LETKF(ga.GaspariCohn(cutoff), factor)
    for cutoff in (4500, 7000, 10000)
    for factor in (1.1, 1.25, 1.5)
)
methods = {
    "static covariance": tuning.best(map(ga.OI, covariances)),
    "ensemble": letkf,
    "hybrid": tuning.best(
        ga.Hybrid(letkf.taper, letkf.inflation, covariance=one) for one in covariances
    ),
}

figure, ax = plt.subplots(figsize=(7, 3.6), dpi=150, layout="constrained")
for name, method in methods.items():
    errors = scoring.errors(method)
    print(f"{name.capitalize()}: {errors.mean():.3f}")
    smooth = errors.rolling(time=max(options.cycles // 10, 1), center=True).mean()
    ax.plot(smooth["time"], smooth, linewidth=1, label=f"{name}, {errors.mean():.3f}")
ax.set(xlabel="time", ylabel="rms error, running mean", ylim=(0, None))
figure.legend(fontsize="small", ncols=3, loc="outside upper center", frameon=False)
figure.savefig(options.out / "errors.png")
