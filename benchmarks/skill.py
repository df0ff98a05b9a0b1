"""PyKrige's skill at withheld ozone stations, on the folds of `geoassim validate`."""

import argparse

import numpy as np
from pykrige import OrdinaryKriging

import geoassim as ga
from geoassim.diagnostics.scores import summary_scores

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", nargs="?", default=ga.datasets.path("ozone"))
# The fit of its variogram depends on the units.
rows = (
    ga.read_observations(parser.parse_args().file, units="ppb")
    .to_dataframe()
    .dropna(subset="value")
)
rows["fold"] = rows["station"].factorize(sort=True)[0] % 5

misfits, stds = [], []
for _, day in rows.groupby("time"):
    for fold, withheld in day.groupby("fold"):
        training = day.loc[day["fold"] != fold, ["lon", "lat", "value"]].to_numpy().T
        kriging = OrdinaryKriging(*training, "exponential", coordinates_type="geographic")
        mean, variance = kriging.execute("points", *withheld[["lon", "lat"]].to_numpy().T)
        misfits += list(withheld["value"] - mean)
        stds += list(np.sqrt(variance.clip(0)))
print(summary_scores(np.array(misfits), np.array(stds)))
