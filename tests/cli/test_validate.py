import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geoassim as ga

OZONE = ga.datasets.path("ozone")


@pytest.mark.slow
def test_the_ozone_summer(geoassim):
    scores = json.loads(geoassim("validate --json", OZONE).out)
    assert scores["count"] == 13_122
    assert (
        scores["rmse"] <= 9.1,
        scores["crps"] <= 4.75,
        0.87 <= scores["coverage_90"] <= 0.93,
    ) == (True,) * 3


@pytest.mark.parametrize("command", ["analyze -o o.nc", "validate --folds 2"])
@pytest.mark.parametrize(
    ("values", "message"), [([1, 5, 3, 2], "at least 5"), ([7] * 30, "constant")]
)
def test_no_variance_is_invented(geoassim, command, values, message):
    lat, lon = np.random.default_rng(0).uniform(30, 40, (2, len(values)))
    pd.DataFrame({"lat": lat, "lon": lon, "pm": values}).to_csv("a.csv", index=False)
    done = geoassim(f"{command} a.csv")
    assert (done.code, done.out, message in done.err, Path("o.nc").exists()) == (2, "", True, False)


@pytest.mark.long
def test_a_report(geoassim):
    done = geoassim(
        "validate --time 1987-06-19 --error 6 --std 20 --length 500 --json --report a.html", OZONE
    )
    assert f"{json.loads(done.out)['rmse']:.4g}" in Path("a.html").read_text(encoding="utf-8")
