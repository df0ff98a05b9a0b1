import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases


def test_cams_counts_hours_from_the_date_in_a_name(tmp_path):
    time = (
        "time",
        np.float32([0, 25]),
        {"long_name": "FORECAST time from 20240228", "units": "hours"},
    )
    lon = np.float32([359.85, 359.95, 0.05, 0.15])
    values = np.broadcast_to([[[1.0, 2, 3, 4]], [[5, 6, 7, 8]]], (2, 2, 4))
    coords = {"time": time, "latitude": [51.55, 51.45], "longitude": lon}
    xr.Dataset({"o3": (list(coords), values)}, coords).to_netcdf(path := tmp_path / "b.nc")
    obs = ga.make_observations(7, 51.5, 0, 1, time="2024-02-29T01:00")
    result = ga.analyze(ga.open_state(path), obs, cases.OI)
    assert_allclose(result.observations["background"], 6.5, atol=1e-3)
    with pytest.raises(ga.InputError, match="open_state reads dates"):
        ga.analyze(xr.load_dataset(path, decode_timedelta=False), obs, cases.OI)


def test_cams_regional(real):
    assert ga.open_state(real / "models/cams_regional.nc")["time"] == np.datetime64("2021-06-16")
