"""Total ozone along a satellite's swaths, carried between them by the GFS flow: a twin experiment.

First the wind is known, and transport is set against persistence. Then the wind is uncertain too,
and ozone alone corrects it.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/ozone_swaths"))
parser.add_argument("--step", type=float, default=2.5)
parser.add_argument("--days", type=float, default=3)
parser.add_argument("--members", type=int, default=40)
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

HOUR = np.timedelta64(1, "h")
gfs = ga.datasets.gfs().isel(time=0)
times = gfs["time"].values + 3 * HOUR * np.arange(int(8 * options.days) + 1)
gfs = gfs.reset_coords(drop=True).sel(lat=ga.make_grid(step=options.step)["lat"])
gfs = gfs.sel(lon=ga.make_grid(step=options.step)["lon"])
flow = ga.models.Barotropic(21, dt="30min", hyperdiffusion="12h")
first = flow.fields(gfs[["u", "v"]], gfs["u"])[["u", "v"]].assign(ozone=gfs["total_ozone"])
coupled = ga.models.Transport(flow, dt="3h")
truth = ga.simulate(first, coupled, times)

# A swath 1,000 km wide, on the half of each orbit that goes north. The error is 5 DU.
orbit = ga.lidar.Orbit("820 km", inclination=98.7)
beams = [
    ga.lidar.sideways_beam(orbit, times[0], times[-1], error=5, angle=a, bearing=b, rate=1 / 40)
    for a, b in [(30, 90), (11, 90), (11, 270), (30, 270)]
]
by_day = np.flatnonzero(np.gradient(beams[1]["lat"].values) > 0)
shots = ga.join_observations([beam.isel(obs=by_day) for beam in beams])
nearest = times[np.round((shots["time"].values - times[0]) / (3 * HOUR)).astype(int)]
pixels = ga.make_observations(0, shots["lat"], shots["lon"], 5, variable="ozone", time=nearest)
obs = ga.simulate_observations(truth, pixels)


def around(field, covariance, seed):
    """Members about a first guess, which is as far from the truth as they are from it."""
    drawn = covariance.sample(field, options.members + 1, seed=seed)
    return field + drawn.isel(member=0, drop=True) + drawn.isel(member=slice(1, None))


def rms(values):
    return ga.area_mean(values**2) ** 0.5


def latterly(series):
    return float(series[len(series) // 2 :].mean())


ozone = around(first["ozone"], ga.Matern(20, "1000 km"), 1).assign_attrs(units="DU")
method = ga.LETKF(ga.GaspariCohn("2000 km"), inflation=ga.RTPS(0.3))
known = ga.models.Transport(truth[["u", "v"]], dt="3h", noise=ga.Matern(1, "500 km"))
results = {"transport": ga.cycle(ozone, obs, method, known, times=times)}
# Persistence has the best of three model errors.
tries = [
    ga.cycle(ozone, obs, method, ga.models.Model(lambda x, *_: x, noise=noise), times=times)
    for noise in (ga.Matern(std, "500 km") for std in (3, 6, 12))
]
results["persistence"] = min(tries, key=lambda one: latterly(rms(one.mean - truth["ozone"])))
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), dpi=150, layout="constrained")
hours = (times - times[0]) / HOUR
for name, result in results.items():
    # No pixel of the cycle lies within the cutoff of these points.
    between = abs(result.increment) < 1e-9
    errors = rms((result.mean - truth["ozone"]).where(between))
    spreads = ga.area_mean(result.variance.where(between)) ** 0.5
    error, spread = latterly(errors), latterly(spreads)
    print(f"{name}: between the swaths, rms error {error:.1f} DU, spread {spread:.1f} DU")
    (line,) = left.plot(hours, errors, label=f"{name}: rms error")
    left.plot(hours, spreads, "--", color=line.get_color(), label="spread")
left.set(title="Ozone between the swaths, with a known wind", xlabel="hours", ylabel="DU")

# One swath alone shows where its information goes. A run without it takes out the sampling noise.
one = obs.isel(obs=np.flatnonzero(shots["time"].values < times[0] + 3 * HOUR / 2))
with_it, without = (
    ga.cycle(ozone, table, ga.LETKF(method.taper), known, times=times[:9]).variance
    for table in (one, one.assign(error=one["error"] * 1e6))
)
removed = (100 - 100 * with_it / without).clip(0).rename("error variance removed")
removed.attrs = {"units": "%"}
maps = {f"{3 * n} h after the swath": removed[n] for n in (0, 2, 4, 8)}
style = {"cmap": "Blues", "extent": (100, 250, -10, 80), "levels": np.arange(0, 101, 10)}
ga.plot.panels(maps, **style).savefig(options.out / "variance.png", dpi=150)

prior = around(first[["u", "v"]], ga.NondivergentWind(3, "1000 km"), 2).assign(ozone=ozone)
runs = {
    "free run": ga.simulate(prior.mean("member", keep_attrs=True), coupled, times),
    "ozone assimilated": ga.cycle(prior, obs, method, coupled, times=times).mean,
}
for name, run in runs.items():
    errors = (((rms(run["u"] - truth["u"])) ** 2 + rms(run["v"] - truth["v"]) ** 2) / 2) ** 0.5
    print(f"{name}: rms error of a wind component {float(errors[-1]):.2f} m/s at the end")
    right.plot(hours, errors, label=name)
right.set(title="An uncertain wind, never observed", xlabel="hours", ylabel="rms error (m s⁻¹)")
for ax in (left, right):
    ax.set_ylim(0)
    ax.legend(fontsize="small")
figure.savefig(options.out / "errors.png")
