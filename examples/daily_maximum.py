"""The error of a daily maximum 8-hour mean of ozone, from draws, in a twin experiment.

A model misses the truth by errors that last some hours. Sixty stations correct every hour.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from cartopy.crs import Mercator, PlateCarree

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/daily_maximum"))
parser.add_argument("--days", type=int, default=5)
parser.add_argument("--members", type=int, default=200)
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
rng, HOURS = np.random.default_rng(0), 6

grid = ga.make_grid(lat=(37, 44), lon=(-92, -83), step=0.5)
times = pd.date_range("2020-07-01", periods=24 * options.days, freq="h")
hour = xr.DataArray(times.hour, {"time": times})
plume = np.exp(-((grid["lat"] - 41.5) ** 2 + (grid["lon"] + 87) ** 2) / 8)
model = (45 + (15 + 20 * plume) * np.cos(2 * np.pi * (hour - 15) / 24)).transpose("time", ...)
model = model.rename("ozone").assign_attrs(units="ppb")
errors, kept = (
    ga.Exponential(8, "250 km").sample(grid, len(times), seed=1).values,
    np.exp(-1 / HOURS),
)
for n in range(1, len(times)):
    errors[n] = kept * errors[n - 1] + np.sqrt(1 - kept**2) * errors[n]
truth = model + errors

at = np.unravel_index(rng.choice(grid.size, 60, replace=False), grid.shape)
rows = truth.isel(lat=("site", at[0]), lon=("site", at[1])).to_dataframe("value").reset_index()
value = rows["value"] + rng.normal(0, 2, len(rows))
obs = ga.make_observations(value, rows["lat"], rows["lon"], 2, time=rows["time"], units="ppb")
result = ga.auto_analyze(obs, model)


def daily_maximum(ozone):
    """Of the means of 8 hours that end within each day."""
    return ozone.rolling(time=8).mean().resample(time="D").max()


true = daily_maximum(truth)
for title, timescale in (("independent hours", None), (f"errors that last {HOURS} h", f"{HOURS}h")):
    with warnings.catch_warnings(action="ignore", category=ga.GeoassimWarning):
        draws = daily_maximum(result.sample(options.members, seed=0, timescale=timescale))
    low, high = draws.quantile([0.05, 0.95], "member")
    miss, std = draws.mean("member") - true, draws.std("member", ddof=1)
    inside = float(((low < true) & (true < high)).mean())
    print(
        f"{title}: rms error {float((miss**2).mean()) ** 0.5:.2f} ppb, claimed "
        f"{float((std**2).mean()) ** 0.5:.2f}; {inside:.0%} in the 90% interval"
    )

maps = {
    "Daily maximum 8-hour mean": (draws.mean("member"), "ozone", "ppb", "viridis"),
    "Its standard error": (std, "standard error", "ppb", "YlOrBr"),
    "Above 70 ppb": (100 * (draws > 70).mean("member"), "probability", "%", "RdPu"),
}
figure = plt.figure(figsize=(13, 3.8), layout="constrained")
axes = figure.subplots(1, 3, subplot_kw={"projection": Mercator()})
for letter, ax, (title, (field, name, units, cmap)) in zip("abc", axes, maps.items(), strict=True):
    ga.plot.field(field.isel(time=0).rename(name).assign_attrs(units=units), ax=ax, cmap=cmap)
    ax.plot(grid["lon"][at[1]], grid["lat"][at[0]], "k.", markersize=3, transform=PlateCarree())
    ax.set_title(f"({letter}) {title}")
figure.savefig(options.out / "daily_maximum.png", dpi=120)
