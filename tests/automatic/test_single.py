import numpy as np
import pytest

import geoassim as ga
from geoassim.automatic.choices import Choices
from geoassim.automatic.single import validate_automatically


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
