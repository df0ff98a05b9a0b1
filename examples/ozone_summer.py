"""The ozone of summer 1987, day by day, by the Kalman filter with damped persistence."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/ozone_summer"))
parser.add_argument("--days", type=int, default=90)
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

obs = ga.datasets.ozone(error=6)
obs = obs.isel(obs=obs["time"] < obs["time"].min() + np.timedelta64(options.days, "D"))
day = np.timedelta64(1, "D")
days = np.arange(obs["time"].values.min(), obs["time"].values.max() + day, day)
stations = np.unique(obs["station"])
is_withheld = obs["station"].isin(stations[::5])
given, withheld = obs.isel(obs=~is_withheld), obs.isel(obs=is_withheld)

grid = ga.make_grid(lat=(36.5, 44.5), lon=(-94, -82.5), step=0.4) + float(given["value"].mean())
covariance = ga.Exponential(std=20, length="300 mi")
model = ga.models.DampedPersistence(grid, timescale="1.5 days", covariance=covariance)

for name, smooth in (("filter", False), ("smoother", True)):
    result = ga.cycle(grid, given, ga.KF(covariance), model, times=days, smooth=smooth)
    equivalents = result.mean.interp(
        time=withheld["time"], lat=withheld["lat"], lon=withheld["lon"]
    )
    print(
        f"{name}: rms error at withheld stations "
        f"{float(((equivalents - withheld['value']) ** 2).mean() ** 0.5):.2f} ppb"
    )

figure, axes = plt.subplots(2, figsize=(8, 6), dpi=150, layout="constrained")
highest = given.isel(obs=int(given["value"].argmax("obs")))
ga.plot.series(result, float(highest["lat"]), float(highest["lon"]), ax=axes[0])
ga.plot.errors(result, ax=axes[1])
figure.savefig(options.out / "charts.png")
ga.plot.animate(result, options.out / "summer.gif")
