"""Skill at withheld stations, beside the peers: python -m benchmarks.fusion FOLDER [NAME ...]

FOLDER has the tables that docs/reference/performance.md names. All options are the defaults.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay, QhullError
from scipy.special import ndtri

import geoassim as ga
from geoassim.automatic.choices import Choices
from geoassim.automatic.single import validate_automatically
from geoassim.diagnostics.scores import summary_scores
from geoassim.grids.sphere import great_circle, unit_vectors
from geoassim.transforms import transform_of

# A name's file and covariate.
SETS = {
    "tmax": ("colorado_tmax", "elev"),
    "precipitation": ("colorado_ppt", "elev"),
    "pm10": ("pm10_germany", "elev"),
    "pm25": ("pm25_atlanta", "model"),
    "ozone": ("o3_2005", "model"),
    "sic97": ("sic97", None),
}
FOLDS = 5


def by_geoassim(path, covariate):
    obs = ga.read_observations(path, covariates=[covariate] if covariate else [])
    choices = Choices(covariates={covariate: None} if covariate else {})
    return validate_automatically(obs, None, None, choices, FOLDS).attrs


def on_own_split(path):
    """SIC97 says which stations are given. The others are predicted, with a station's error."""
    given, withheld = (ga.read_observations(path, where=f"train={n}") for n in (1, 0))
    result = ga.auto_analyze(given, grid=ga.make_grid(lat=(45.5, 48), lon=(5.5, 11), step=0.05))
    found, g = result.at(withheld["lat"], withheld["lon"]), transform_of(result.method.transform)
    rows = result.observations
    noise = np.median(g.forward(rows["value"] + rows["error"]) - g.forward(rows["value"])) ** 2
    m, std = g.normal_of(found.mean.values, found.variance.values)
    # The mean already allows for that error.
    m, std = g.normal_of(found.mean.values, g.moments(m, std**2 + noise)[1])
    value, ends = withheld["value"].values, g.inverse(m + ndtri([[0.05], [0.95]]) * std)
    return {
        "rmse": np.sqrt(np.mean((value - found.mean.values) ** 2)),
        "crps": g.crps(value, m, std).mean(),
        "coverage_90": np.mean((ends[0] <= value) & (value <= ends[1])),
    }


def pykrige(given, asked, covariate):
    """Ordinary kriging of the residuals of a regression."""
    from pykrige.ok import OrdinaryKriging

    line = np.polyfit(given[covariate], given["value"], 1) if covariate else [0, 0]
    trend = [np.polyval(line, one[covariate or "lat"]) for one in (given, asked)]
    settings = {"variogram_model": "exponential", "coordinates_type": "geographic"}
    kriging = OrdinaryKriging(given["lon"], given["lat"], given["value"] - trend[0], **settings)
    mean, variance = kriging.execute("points", asked["lon"].values, asked["lat"].values)
    return mean + trend[1], variance


def gstools(given, asked, covariate):
    """Kriging with external drift, whose variogram is that of a regression's residuals."""
    import gstools as gs

    here, there = ((one["lat"].values, one["lon"].values) for one in (given, asked))
    rest = given["value"].values
    if covariate:
        rest = rest - np.polyval(np.polyfit(given[covariate], rest, 1), given[covariate].values)
    model = gs.Exponential(latlon=True, geo_scale=gs.KM_SCALE)
    # Its fit converges only for values of about 1.
    scale = rest.std()
    model.fit_variogram(*gs.vario_estimate(here, rest / scale, latlon=True, geo_scale=gs.KM_SCALE))
    model.var, model.nugget = model.var * scale**2, model.nugget * scale**2
    drift = [one[covariate].values if covariate else None for one in (given, asked)]
    kriging = gs.Krige(model, here, given["value"].values, ext_drift=drift[0], unbiased=True)
    return kriging(there, ext_drift=drift[1])


def evna(given, asked, covariate):
    """The model times its Voronoi neighbours' ratios, by inverse squared distance. No error."""
    if covariate != "model":
        return np.full((2, len(asked)), np.nan)
    shrink = np.cos(np.radians(given["lat"].mean()))
    plane, ratio = (
        np.c_[given["lon"] * shrink, given["lat"]],
        (given["value"] / given["model"]).values,
    )
    stations, found = unit_vectors(given["lat"].values, given["lon"].values), []
    for lat, lon, model in asked[["lat", "lon", "model"]].values:
        starts, others = Delaunay(np.vstack([[lon * shrink, lat], plane])).vertex_neighbor_vertices
        near = others[starts[0] : starts[1]] - 1
        near = near if len(near) else np.arange(len(plane))
        weight = (great_circle(stations[near], unit_vectors(lat, lon)) + 1e-3) ** -2
        found.append(model * weight @ ratio[near] / weight.sum())
    return np.array(found), np.full(len(asked), np.nan)


def by_peer(peer, table, covariate):
    """A time at which the peer fails is not scored."""
    fold = pd.factorize(table["station"], sort=True)[0] % FOLDS
    table = table.assign(
        fold=-table["train"] if "train" in table else fold, time=table.get("time", 0)
    )
    found = []
    for _, rows in table.groupby("time"):
        for number in set(rows["fold"]) - {-1}:
            given, asked = rows[rows["fold"] != number], rows[rows["fold"] == number]
            try:
                mean, variance = peer(given, asked, covariate)
            except (ValueError, RuntimeError, QhullError, np.linalg.LinAlgError):
                continue
            found.append([asked["value"].values - mean, np.sqrt(np.maximum(variance, 1e-12))])
    miss, std = np.hstack(found)
    return summary_scores(miss, std) | ({"coverage_90": np.nan} if np.isnan(std).all() else {})


def shown(scores):
    if np.isnan(scores["rmse"]):
        return ""
    errors = f" / {scores['crps']:.3f} / {scores['coverage_90']:.1%}"
    return f"{scores['rmse']:.3f}" + errors * bool(np.isfinite(scores["crps"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    names = [name for name in sys.argv[2:] if name != "--alone"]
    peers = {} if "--alone" in sys.argv else {"PyKrige": pykrige, "GSTools": gstools, "eVNA": evna}
    print("RMSE / CRPS / inside the 90% interval")
    print(f"{'':14}" + "".join(f"{name:27}" for name in ("geoassim", *peers)))
    for name in names or SETS:
        path, covariate = Path(sys.argv[1]) / f"{SETS[name][0]}.csv.gz", SETS[name][1]
        start, table = time.process_time(), pd.read_csv(path)
        row = [on_own_split(path) if "train" in table else by_geoassim(path, covariate)]
        seconds = time.process_time() - start
        row += [by_peer(peer, table, covariate) for peer in peers.values()]
        print(
            f"{name:14}" + "".join(f"{shown(one):27}" for one in row) + f"{seconds:.0f} s",
            flush=True,
        )
