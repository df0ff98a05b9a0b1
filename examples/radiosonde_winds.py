"""The real 500 hPa winds of 8 December 2008, from the radiosondes alone."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import geoassim as ga

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("output/radiosonde_winds"))
parser.add_argument("--step", type=float, default=2.0)
parser.add_argument("--lengths", type=int, nargs="+", default=[700, 1000, 1400, 2000])
options = parser.parse_args()
options.out.mkdir(parents=True, exist_ok=True)

obs = ga.join_observations([ga.datasets.radiosondes(name, error=3) for name in "uv"])
obs = obs.isel(obs=obs["value"].notnull())
grid = ga.make_grid(step=options.step)
fold = np.unique(obs["station"], return_inverse=True)[1] % 5


def background(given):
    """A westerly solid rotation, of the stations' mean strength."""
    u = given.isel(obs=given["variable"] == "u")
    speed = float(u["value"].sum() / np.cos(np.radians(u["lat"])).sum())
    westerly = grid + speed * np.cos(np.radians(grid["lat"].values[:, None]))
    return xr.Dataset(
        {"u": westerly.assign_attrs(units="m s-1"), "v": grid.assign_attrs(units="m s-1")}
    )


def withheld_error(covariance):
    squares = []
    for number in range(5):
        given = obs.isel(obs=fold != number)
        # An observation with no value is not used, but still gets the analysis's model equivalent.
        feedback = ga.analyze(
            background(given),
            obs.assign(value=obs["value"].where(fold != number)),
            ga.OI(covariance),
        ).observations
        squares += [((feedback["analysis"] - obs["value"])[fold == number] ** 2).values]
    return float(np.sqrt(np.concatenate(squares).mean()))


warnings.filterwarnings("ignore", ".*with a missing value", ga.GeoassimWarning)
# Each kind gets the best of the same few lengths, so that neither is favoured.
KINDS = {
    "u and v together": lambda length: ga.NondivergentWind(11, length, smoothness=2.5),
    "u and v apart": lambda length: ga.Matern(11, length, smoothness=1.5),
}
best = {}
for name, kind in KINDS.items():
    errors = {length: withheld_error(kind(length)) for length in options.lengths}
    best[name] = min(errors, key=errors.get)
    print(
        f"{name}: rms error at withheld stations {errors[best[name]]:.2f} m/s, length {best[name]} "
        "km"
    )

result = ga.analyze(
    background(obs), obs, ga.OI(KINDS["u and v together"](best["u and v together"]))
)
ga.plot.wind(result).figure.savefig(options.out / "wind.png")
ga.plot.wind(result, extent=(-135, -55, 22, 62), barbs=True).figure.savefig(
    options.out / "barbs.png"
)
ga.plot.variance(result, variable="u").figure.savefig(options.out / "wind_variance.png")
