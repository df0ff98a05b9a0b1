"""Correct the real ERA5 ensemble with simulated reports at the real radiosonde sites.

One member stands for the truth, and the other nine are the background. Only temperature is
observed; geopotential is corrected through the ensemble. Nine members that are noisy at the grid's
scale can spread an observation only to the nearest points, so the improvement is small.

Contains modified Copernicus Climate Change Service information 2017.
"""

import argparse
from pathlib import Path

import numpy as np

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/era5_radiosondes"))
out = parser.parse_args().out
out.mkdir(parents=True, exist_ok=True)

ensemble = ga.datasets.era5_ensemble().sel(time="2017-01-01T12:00")
truth, background = ensemble.isel(member=-1), ensemble.isel(member=slice(-1))

# The spread is only 0.2 K, so reports with a real sonde's error would change almost nothing.
error = 0.1
sites = ga.datasets.radiosondes()
around = truth["t"].pad(lon=(0, 1), mode="wrap").assign_coords(lon=[*truth["lon"].values, 360])
values = around.interp(lat=sites["lat"], lon=sites["lon"] % 360)
values += np.random.default_rng(0).normal(0, error, values.size)
obs = ga.make_observations(values, sites["lat"], sites["lon"], error, variable="t", units="K")

result = ga.analyze(background, obs, ga.LETKF(taper=ga.GaspariCohn("700 km")))

weights = np.cos(np.radians(truth["lat"])) * (result.increment["t"] != 0)
for name in ("t", "z"):
    before, after = (
        float(((state[name] - truth[name]) ** 2).weighted(weights).mean() ** 0.5)
        for state in (background.mean("member"), result.mean)
    )
    print(f"{name}: rms error within the cutoff of a site {before:.4g} before, {after:.4g} after")

result.to_netcdf(out / "analysis.nc", members=True)
ga.plot.summary(result, variable="t").savefig(out / "temperature.png")
print(f"files are in {out}")
