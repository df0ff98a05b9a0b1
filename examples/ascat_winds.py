"""A stretch of a real scatterometer's swath, analysed as a vector and scored on withheld cells.

The file is a level 2 wind product of the EUMETSAT OSI SAF, made at KNMI. There is no background.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path, help="such as ascat_..._250_2300_ovw.l2.nc")
parser.add_argument("--out", type=Path, default=Path("output/ascat_winds"))
parser.add_argument("--minutes", type=float, default=5, help="the length of the stretch")
parser.add_argument("--cells", type=int, default=800, help="the most that an analysis is given")
parser.add_argument("--block", type=float, default=200, help="a withheld block's side in km")
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)
rng = np.random.default_rng(0)

u, v = (ga.read_observations(options.file, variable=name).to_dataframe() for name in "uv")
cells = u[["lat", "lon", "time"]].assign(u=u["value"], v=v["value"])
cells = cells[u["qc"] == 0] if "qc" in u else cells
print(f"{len(u):,} cells have a wind, and {len(u) - len(cells):,} of them fail quality control")

# The stretch in which the wind varies most, away from the poles.
cells = cells[cells["lat"].abs() < 65]
stretch = (cells["time"] - cells["time"].min()).dt.total_seconds() // (60 * options.minutes)
variation = cells.groupby(stretch)[["u", "v"]].var(ddof=0).sum(axis=1) * stretch.value_counts()
cells = cells[stretch == variation.idxmax()]
lat, wind = cells["lat"].to_numpy(), cells[["u", "v"]].to_numpy()
middle = np.degrees(np.angle(np.exp(1j * np.radians(cells["lon"])).mean()))
lon = middle + (cells["lon"].to_numpy() - middle + 180) % 360 - 180
km = 111.2 * np.column_stack([(lon - middle) * np.cos(np.radians(lat)), lat])
print(f"{len(cells):,} are around {lat.mean():.0f}°, {middle:.0f}° at {cells['time'].min()}")

box = {
    name: (np.floor(x.min()) - 1, np.ceil(x.max()) + 1) for name, x in (("lat", lat), ("lon", lon))
}
on_cells = xr.DataArray(0 * lat, {"lat": ("cell", lat), "lon": ("cell", lon)}, "cell")
everything = np.arange(len(cells))
blocks = np.unique(km // options.block, axis=0, return_inverse=True)[1].ravel()


def some(rows):
    """Neighbours share their errors, so little is lost by using a sample."""
    return rng.permutation(rows)[: options.cells]


def analysis(grid, given, covariance, error):
    calm = grid.assign_attrs(units="m s-1")
    obs = [
        ga.make_observations(values, lat[given], lon[given], error, variable=name, units="m s-1")
        for name, values in zip("uv", wind[given].T, strict=True)
    ]
    method = ga.OI(covariance, trend="constant")
    return ga.analyze(xr.Dataset({"u": calm, "v": calm}), ga.join_observations(obs), method)


def misses(given, withheld, covariance, error):
    """The errors at the withheld cells, and the variances that the analysis expects of them."""
    at = analysis(on_cells, given, covariance, error)
    mean, variance = (np.column_stack([x["u"], x["v"]])[withheld] for x in (at.mean, at.variance))
    return mean - wind[withheld], variance + error**2


def tuned(kind, given, aside):
    """The log score, covariance and error that best predict the cells that are set aside."""
    tried = []
    for length, error in product((150, 400, 1000), (0.01, 0.05, 0.25)):
        miss, variance = misses(given, aside, kind(1, length), error)
        # Scaling both errors alike leaves the analysis as it is, so the best scale is known.
        scale = np.sqrt(np.mean(miss**2 / variance))
        tried.append((np.log(scale**2 * variance).mean(), scale, length, scale * error))
    score, std, length, error = min(tried)
    return score, kind(round(std, 2), length), error


KINDS = {
    "nondivergent": lambda std, length: ga.NondivergentWind(std, length, smoothness=1.5),
    "free to diverge": lambda std, length: ga.Matern(std, length, smoothness=1.5),
}
WITHHELD = {
    "single cells": rng.random(len(cells)) < 0.2,
    f"blocks of {options.block:g} km": (rng.permutation(blocks.max() + 1) % 5 == 0)[blocks],
}
# No cell that is scored has a part in the tuning.
is_free = ~np.any(list(WITHHELD.values()), axis=0)
is_aside = (rng.random(blocks.max() + 1) < 0.15)[blocks] | (rng.random(len(cells)) < 0.15)
split = some(everything[is_free & ~is_aside]), everything[is_free & is_aside]
settings = {name: tuned(kind, *split) for name, kind in KINDS.items()}
for name, (_, covariance, error) in settings.items():
    print(f"{name}: {covariance}, and a cell's error is {error:.2f} m/s")

for title, is_withheld in WITHHELD.items():
    given, withheld = some(everything[~is_withheld]), everything[is_withheld]
    print(f"Withheld: {len(withheld):,} in {title}")
    for name, setting in settings.items():
        miss, variance = misses(given, withheld, *setting[1:])
        rms, covered = np.sqrt(np.mean(miss**2)), np.mean(miss**2 < 1.645**2 * variance)
        print(f"  {name}: rms error {rms:.2f} m/s, {covered:.0%} in the 90% interval")
    nearest = given[KDTree(km[given]).query(km[withheld])[1]]
    for name, guess in (("nearest given cell", wind[nearest]), ("mean", wind[given].mean(axis=0))):
        print(f"  {name}: rms error {np.sqrt(np.mean((guess - wind[withheld]) ** 2)):.2f} m/s")

# The maps are of the analysis without the blocks, which show as holes in the variance.
best = min(settings, key=lambda name: settings[name][0])
print(f"Drawn: {best}")
result = analysis(ga.make_grid(**box, step=0.3), given, *settings[best][1:])
# Far from the cells the analysis knows little, and overshoots beyond a sharp front.
ga.plot.wind(result.mean.where(result.variance["u"] < 10)).figure.savefig(options.out / "wind.png")
levels = [0, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50]
ga.plot.variance(result, variable="u", levels=levels).figure.savefig(options.out / "variance.png")
