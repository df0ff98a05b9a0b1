import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geoassim as ga
from geoassim.automatic.choices import Choices
from geoassim.automatic.single import validate_automatically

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


@pytest.mark.slow
def test_north_carolina_against_pykrige(outside):
    obs = ga.read_observations(outside / "epa_aqs_daily_ozone_nc_2017.csv")
    summer = obs.isel(obs=obs["time"].dt.month.isin([6, 7, 8]))
    scores = validate_automatically(summer, None, None, Choices(), 5).attrs
    assert (scores["rmse"] < 5.17e-3, scores["crps"] < 2.77e-3) == (True, True)


@pytest.mark.filterwarnings("ignore:The observations cannot tell")
@pytest.mark.parametrize("one_day", [False, True])
def test_no_value_of_a_withheld_station_reaches_its_prediction(one_day):
    history = ga.datasets.ozone().isel(obs=slice(400))
    history["error"][:] = np.nan

    def predicted(history):
        obs = history.isel(obs=history["time"] == history["time"][0]) if one_day else history
        return validate_automatically(
            obs, history if one_day else None, None, Choices(family="exponential"), 2
        )

    first = predicted(history)
    withheld = first["fold"] == 0
    is_changed = history["station"].isin(first["station"][withheld])
    second = predicted(
        history.assign(value=history["value"].where(~is_changed, history["value"] ** 1.5))
    )
    for name in ("predicted", "predicted_std"):
        assert (first[name] == second[name]).values.tolist() == withheld.values.tolist()


@pytest.mark.parametrize("command", ["analyze -o o.nc", "validate --folds 2"])
@pytest.mark.parametrize(
    ("values", "message"), [([1, 5, 3, 2], "at least 5"), ([7] * 30, "constant")]
)
def test_no_variance_is_invented(geoassim, command, values, message):
    lat, lon = np.random.default_rng(0).uniform(30, 40, (2, len(values)))
    pd.DataFrame({"lat": lat, "lon": lon, "pm": values}).to_csv("a.csv", index=False)
    done = geoassim(f"{command} a.csv")
    assert (done.code, done.out, message in done.err, Path("o.nc").exists()) == (2, "", True, False)


def test_a_report(geoassim):
    done = geoassim(
        "validate --time 1987-06-19 --error 6 --std 20 --length 500 --json --report a.html", OZONE
    )
    assert f"{json.loads(done.out)['rmse']:.4g}" in Path("a.html").read_text(encoding="utf-8")
