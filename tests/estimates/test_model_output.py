import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import geoassim as ga

TIMES = np.datetime64("2020-01-01T00") + np.timedelta64(6, "h") * np.arange(3)
BACK = slice(None, None, -1)
STATE = xr.DataArray(
    np.random.default_rng(0).normal(280, 5, (3, 4, 6)),
    {
        "lev": ("lev", [850.0, 500, 300], {"units": "hPa"}),
        "lat": [-45.0, -15, 15, 45],
        "lon": np.arange(-180.0, 180, 60),
    },
    name="t",
)


def along(x, times, at):
    parts = [x if number == at else x + 7 for number in range(len(times))]
    return xr.concat(parts, "time").assign_coords(time=times)


EQUIVALENT = {
    "one time": lambda x: x.expand_dims(time=TIMES[1:2]),
    "the last time": lambda x: along(x, TIMES[:2], 1),
    "the right time": lambda x: along(x, TIMES, 1),
    "unlabelled times": lambda x: along(x, TIMES, 2).drop_vars("time"),
    "lead times": lambda x: along(x, TIMES - TIMES[0], 1),
    "lead hours": lambda x: along(x, xr.Variable("time", [0, 6, 12], {"units": "hours"}), 1),
    "a forcing's scalar time": lambda x: x.assign_coords(time=TIMES[0]),
    "flipped": lambda x: x.isel(lat=BACK, lev=BACK),
    "0 to 360": lambda x: x.assign_coords(lon=x["lon"] % 360).sortby("lon"),
    "a closed seam": lambda x: x.isel(lon=[*range(6), 0]).assign_coords(lon=range(-180, 181, 60)),
    "transposed": lambda x: x.transpose("lon", "lev", "lat"),
    "rounded": lambda x: x.assign_coords(lon=(x["lon"] - 1e-5) % 360, lat=x["lat"] + 1e-5),
    "other names": lambda x: x.rename(lat="latitude", lon="longitude", lev="plev"),
    "pascals": lambda x: x.assign_coords(lev=("lev", [85000, 50000, 30000], {"units": "Pa"})),
}


@pytest.mark.parametrize("state", [STATE, STATE.to_dataset()], ids=["field", "dataset"])
@pytest.mark.parametrize("name", EQUIVALENT)
def test_an_equivalent_layout_is_accepted(state, name):
    run = ga.simulate(state, lambda x, *_: EQUIVALENT[name](2 * x), TIMES[:2])
    xr.testing.assert_equal(run.isel(time=1, drop=True), 2 * state)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: x.expand_dims(time=TIMES[:1]), "of 2020-01-01, and none of 2020-01-01T06"),
        (lambda x: along(x, TIMES[::2], 1), "none of 2020-01-01T06"),
        (lambda x: x.assign_coords(lon=x["lon"] + 0.01), "other values of lon"),
        (lambda x: x.assign_coords(lev=[850, 500, 250]), "other values of lev"),
        (lambda x: x.isel(lat=[0, 1, 2, 2]), "other values of lat"),
        (lambda x: x.isel(lon=slice(5)), "other values of lon"),
        (lambda x: x.expand_dims(band=2), "the sizes"),
    ],
)
def test_another_grid_or_time_is_refused(model, message):
    with pytest.raises(ga.InputError, match=message):
        ga.simulate(STATE, lambda x, *_: model(x), TIMES[:2])


def curvilinear():
    y, x = np.mgrid[:4, :6]
    coords = {"lat": (("y", "x"), 40 + y + 0.1 * x), "lon": (("y", "x"), -90 + x - 0.1 * y)}
    fields = {"t": (("lev", "y", "x"), STATE.values), "hybm": ("lev", [0.9, 0.5, 0.3])}
    return xr.Dataset(fields, coords)


@pytest.mark.parametrize(
    "model",
    [
        lambda s: s.isel(y=BACK, lev=BACK).transpose("x", "y", "lev"),
        lambda s: s.isel(x=[3, 4, 5, 0, 1, 2]).pipe(lambda s: s.assign_coords(lon=s["lon"] % 360)),
    ],
)
def test_a_projected_grid_is_matched_by_its_positions(model):
    run = ga.simulate(curvilinear(), lambda s, *_: model(s), [0, 1])
    assert_array_equal(run["t"][1], STATE)


def test_a_projected_grid_that_has_moved_is_refused():
    with pytest.raises(ga.InputError, match="other values of lat and lon"):
        ga.simulate(curvilinear(), lambda s, *_: s.assign_coords(lat=s["lat"] + 0.5), [0, 1])


def test_points_in_another_order():
    points = STATE.stack(cell=["lat", "lon"]).reset_index("cell")
    order = np.random.default_rng(0).permutation(24)
    assert_array_equal(ga.simulate(points, lambda s, *_: s.isel(cell=order), [0, 1])[1], points)


def test_each_chunk_of_a_lazy_ensemble_is_brought_back():
    prior = (STATE + xr.DataArray([0.0, 1, 3], dims="member")).chunk(lat=2)
    obs = ga.make_observations(280, 0, 0, 1, level=500, time=TIMES)

    def model(x, start, end):
        return x.squeeze().isel(lat=BACK).expand_dims(time=[end])

    found, expected = (ga.cycle(prior, obs, ga.LETKF(), m) for m in (model, lambda x, *_: x))
    assert_array_equal(found.mean, expected.mean)
