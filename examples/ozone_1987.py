"""Surface ozone on 19 June 1987, after Nychka (2007), A Kalman Filter Tutorial."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/ozone_1987"))
out = parser.parse_args().out
out.mkdir(parents=True, exist_ok=True)

obs = ga.datasets.ozone(time="1987-06-19", error=6)
grid = ga.make_grid(lat=(36, 45), lon=(-94, -82), step=0.1)
covariance = ga.Exponential(std=20, length="300 mi")
prior = (
    (60 + covariance.sample(grid, members=100, seed=0)).rename("ozone").assign_attrs(units="ppb")
)
result = ga.analyze(prior, obs, ga.LETKF(taper=ga.GaspariCohn("1000 km")))

print(f"stations: {obs.sizes['obs']} (reference 148)")
print(f"their mean: {float(obs['value'].mean()):.1f} ppb (reference 65.3)")
print(f"above 120 ppb: {int((obs['value'] > 120).sum())} (reference 4)")

stations = ga.plot.stations(obs)
stations.figure.savefig(out / "stations.png")
ga.plot.summary(result).savefig(out / "analysis.png")
ga.plot.members(result, 120).figure.savefig(out / "members_120.png")
ga.plot.probability(result, 120).figure.savefig(out / "probability_120.png")
ga.plot.panels({f"member {n + 1}": prior[n] for n in range(8)}, columns=4).savefig(
    out / "prior.png"
)

# One observation: the update at any point is the members' regression, shrunk for the error.
site, value, error = {"lat": 42.0, "lon": -88.0}, 75, 6
single = ga.analyze(prior, ga.make_observations(value, **site, error=error), ga.LETKF())
at_site = prior.sel(site)
shrink = float(at_site.var(ddof=1) / (at_site.var(ddof=1) + error**2))
figure, axes = plt.subplots(1, 2, figsize=(9, 4.2), dpi=150, sharey=True, layout="constrained")
points = {
    "Near: 41.5°N, 88°W": {"lat": 41.5, "lon": -88.0},
    "Far: 36.5°N, 93.5°W": {"lat": 36.5, "lon": -93.5},
}
for ax, (title, point) in zip(axes, points.items(), strict=True):
    slope, intercept = np.polyfit(at_site, prior.sel(point), 1)
    ax.scatter(at_site, prior.sel(point), 12, "0.6", label="prior members")
    ax.scatter(single.ensemble.sel(site), single.ensemble.sel(point), 12, label="analysis members")
    ax.axline((60, intercept + 60 * slope), slope=slope, color="black", label="regression")
    ax.axvline(value, color="tab:red", linestyle="--", label="observation")
    ax.set(title=f"{title}; slope {slope:.2f}", xlabel="ozone at the station, 42°N, 88°W (ppb)")
    regressed = slope * shrink * (value - float(at_site.mean()))
    increment = float(single.increment.sel(point))
    print(f"{title}: increment {increment:.3f} ppb (regression {regressed:.3f})")
axes[0].set_ylabel("ozone at the point (ppb)")
axes[0].legend(fontsize="small")
figure.savefig(out / "one_observation.png")
print(f"figures are in {out}")
