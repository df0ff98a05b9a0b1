"""Find an unknown source from stations downwind, in the GFS flow over Europe: a twin experiment."""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from cartopy.crs import PlateCarree

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/unknown_source"))
parser.add_argument("--step", type=float, default=1)
parser.add_argument("--days", type=int, default=2)
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

HOUR = np.timedelta64(1, "h")
gfs = ga.datasets.gfs().isel(time=1)
hourly = gfs["time"].values + HOUR * np.arange(24 * options.days + 1)
flow = ga.models.Barotropic(21, dt="30min")
wind = flow.fields(ga.simulate(flow.initial(gfs[["u", "v"]]), flow, hourly[::3]))[["u", "v"]]

grid = ga.make_grid(lat=(40, 60), lon=(-10, 25), step=options.step)
LAT, LON = 51, 4
squares = (grid["lat"] - LAT) ** 2 + ((grid["lon"] - LON) * np.cos(np.radians(LAT))) ** 2
true_source = grid.copy(data=2 * np.exp(-squares / 3))
clean = xr.Dataset(
    {"tracer": grid.assign_attrs(units="ppb"), "source": grid.assign_attrs(units="ppb h-1")}
)
physics = {"source": "source", "decay": "2 days", "diffusion": 2e4, "inflow": 0.0}
# The truth is run by the sharper scheme, so the analysis does not have its model exactly.
truth = ga.simulate(
    clean.assign(source=clean["source"].copy(data=true_source)),
    ga.models.Transport(wind, **physics),
    hourly,
)
random = np.random.default_rng(0)
lat, lon = random.uniform(41, 59, 80), random.uniform(-9, 24, 80)
# No station stands on the source.
away = (lat - LAT) ** 2 + ((lon - LON) * np.cos(np.radians(LAT))) ** 2 > 2**2
stations = ga.make_observations(0, lat[away], lon[away], error=0.5, variable="tracer")
obs = ga.simulate_observations(truth, stations)

unknown = ga.Gaussian(std=0.5, length="150 km")
guesses = unknown.sample(clean["source"], 100, seed=1)
runs = {
    "Var4D": ga.cycle(
        clean,
        obs,
        ga.Var4D({"tracer": 0, "source": unknown}, window=2 * options.days),
        ga.models.Transport(wind, linear=True, **physics),
        times=hourly[::12],
    ),
    "IEnKS": ga.cycle(
        clean.assign(tracer=clean["tracer"].expand_dims(member=100), source=guesses),
        obs,
        ga.IEnKS(ga.GaspariCohn("1500 km"), iterations=1),
        ga.models.Transport(wind, **physics),
        times=hourly[::6],
    ),
}
maps = {"The true source": truth["source"][-1]}
print(f"{away.sum()} stations. The source is at {LAT}° N, {LON}° E, and its peak 2 ppb an hour.")
for name, result in runs.items():
    found, variance = result.mean["source"][-1], result.variance["source"][-1]
    peak = found.argmax(...)
    near = squares < 4**2
    total = ga.area_mean(found.where(near)) / ga.area_mean(true_source.where(near))
    inside = (abs(found - true_source) < 1.645 * variance**0.5).mean()
    print(
        f"{name}: a peak of {float(found[peak]):.2f} ± {float(variance[peak]) ** 0.5:.2f} at "
        f"{float(found['lat'][peak['lat']]):g}° N, {float(found['lon'][peak['lon']]):g}° E; "
        f"{float(total):.0%} of the emission within 4°; {float(inside):.0%} in the 90% interval"
    )
    maps[f"Found by {name}"] = found
maps["Var4D's standard error"] = runs["Var4D"].variance["source"][-1] ** 0.5
levels = [-2, -1.5, -1, -0.5, -0.3, -0.15, 0.15, 0.3, 0.5, 1, 1.5, 2]
figure = ga.plot.panels(maps, cmap="RdBu_r", levels=levels)
for ax in figure.axes[:4]:
    ax.plot(lon[away], lat[away], "k.", markersize=3, transform=PlateCarree())
figure.savefig(options.out / "source.png", dpi=150)
