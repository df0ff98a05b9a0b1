"""An LETKF twin experiment with radiosondes and a lidar, each shot used at its own time."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/lidar_twin"))
parser.add_argument("--truncation", type=int, default=42)
parser.add_argument("--cycles", type=int, default=6)
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

HOUR = 3600
model = ga.models.Barotropic(options.truncation, dt="15min", hyperdiffusion="6h")
start = model.fields(ga.datasets.gfs().isel(time=0, drop=True))[["u", "v"]]
drawn = ga.NondivergentWind(std=3, length="700 km").sample(start, 41, seed=0)
first = start + drawn.isel(member=0, drop=True) + drawn.isel(member=slice(1, None))
sites, orbit = ga.datasets.radiosondes(), ga.lidar.Orbit("400 km", inclination=97)
method = ga.LETKF(ga.GaspariCohn("2000 km"), inflation=ga.RTPS(0.7))


def window(state, hours):
    """The states at each hour."""
    states = [state]
    for hour in hours[1:]:
        states.append(model(states[-1], (hour - 1) * HOUR, hour * HOUR))
    return xr.concat(states, xr.DataArray(hours * HOUR, dims="time", name="time"))


truth = window(start, np.arange(6 * options.cycles + 1))
figure, ax = plt.subplots(figsize=(7, 4), dpi=150, layout="constrained")
for name in ("radiosondes", "radiosondes and lidar"):
    ensemble, errors, spreads = first, [], []
    for end in 6 * np.arange(1, options.cycles + 1):
        tables = [
            ga.make_observations(np.nan, sites["lat"], sites["lon"], 3, variable=n, time=end * HOUR)
            for n in "uv"
        ]
        if "lidar" in name:
            tables.append(
                ga.lidar.conical_scan(orbit, (end - 6) * HOUR, end * HOUR, error=3, rate=0.7)
            )
        obs = ga.simulate_observations(truth, ga.join_observations(tables), seed=int(end))
        # With a background of several times, H interpolates the members to each observation's time.
        result = ga.analyze(window(ensemble, np.arange(end - 6, end + 1)), obs, method)
        ensemble = result.ensemble.isel(time=-1, drop=True)
        apart = (result.mean - truth).isel(time=-1)
        errors.append(float(ga.area_mean(apart**2).to_dataarray().mean() ** 0.5))
        spreads.append(
            float(ga.area_mean(result.variance.isel(time=-1)).to_dataarray().mean() ** 0.5)
        )
    print(f"{name}: rms error {errors[-1]:.2f} m/s, spread {spreads[-1]:.2f} m/s after {end} h")
    hours = 6 * np.arange(1, options.cycles + 1)
    (line,) = ax.plot(hours, errors, "o-", label=f"{name}: rms error")
    ax.plot(hours, spreads, "--", color=line.get_color(), label="spread")
ax.set(xlabel="hours", ylabel="error of a wind component (m s⁻¹)", ylim=(0, None), xticks=hours)
ax.legend(fontsize="small")
figure.savefig(options.out / "twin_errors.png")
