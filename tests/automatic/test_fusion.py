"""`auto_analyze` on fields whose truth is known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.automatic import series
from geoassim.automatic.grid import following

pytestmark = [
    pytest.mark.filterwarnings("ignore:The observations cannot tell"),
    pytest.mark.usefixtures("geoassim"),
]
GRID = ga.make_grid(lat=(40, 46), lon=(0, 8), step=0.25)
HILLS = (1000 + ga.Exponential(400, 60).sample(GRID, 1, seed=9)[0].drop_vars("member")).rename(
    "elev"
)


def fields(count=1, seed=0, model=None):
    drawn = (model or ga.Exponential(1, 150)).sample(GRID, count, seed=seed)
    times = pd.date_range("2020-07-01", periods=count, freq="h")
    return drawn.rename(member="time").assign_coords(time=times).rename("ozone")


def observed(truth, count=60, error=0.2, seed=0):
    random = np.random.default_rng(seed)
    at = np.unravel_index(random.choice(GRID.size, count, replace=False), GRID.shape)
    rows = (
        truth.isel(lat=("station", at[0]), lon=("station", at[1]))
        .to_dataframe("value")
        .reset_index()
    )
    value = rows["value"] + random.normal(0, error, len(rows))
    names = {"time": rows["time"], "station": rows["station"].astype(str), "variable": "ozone"}
    return ga.make_observations(value, rows["lat"], rows["lon"], np.nan, **names)


def rms(result, truth):
    return float(np.sqrt(np.mean((result.mean.values - truth.values) ** 2)))


def inside(result, truth):
    low, high = result.interval(0.9)
    return np.mean((low.values < truth.values) & (truth.values < high.values))


def test_a_plain_field_gets_nothing_more():
    truth = 20 + fields(12)
    result = ga.auto_analyze(observed(truth), grid=GRID)
    assert not {"transform", "slopes"} & set(result.attrs) and "Anisotropic" not in str(
        result.attrs
    )
    assert "local variance" not in result.attrs["notes"] and 0.86 < inside(result, truth) < 0.94
    assert result.mean.dims == ("time", "lat", "lon") and not result.mean.chunks


def test_terrain_gives_the_grid_and_a_shared_slope():
    truth = 20 + fields(6) - 0.0065 * HILLS
    result = ga.auto_analyze(observed(truth), grid=GRID, covariates={"elev": HILLS})
    assert "slope: -0.006" in result.attrs["notes"] and rms(result, truth) < 0.7
    fine = HILLS.interp(lat=np.linspace(40, 46, 61), lon=np.linspace(0, 8, 81))
    one = ga.auto_analyze(observed(truth), covariates={"elev": fine}, time="2020-07-01T02:00")
    assert set(one.mean["lat"].values) <= set(fine["lat"].values)


@pytest.mark.long
def test_a_skewed_amount_is_transformed_and_can_be_repeated():
    truth = np.exp(2 + fields(8))
    obs = observed(np.log(truth), error=0.1)
    obs["value"] = np.exp(obs["value"])
    result, plain = (ga.auto_analyze(obs, grid=GRID, transform=t) for t in (None, "none"))
    assert result.attrs["transform"].startswith("log") and "transform" not in plain.attrs
    assert 0.86 < inside(result, truth) < 0.94 and result.mean.min() > 0
    means = result.average(GRID + 1)
    assert (
        abs(((means.mean - truth.mean(["lat", "lon"])) / means.variance**0.5).mean()) < 3 / 8**0.5
    )
    one = ga.auto_analyze(obs, grid=GRID, time="2020-07-01T03:00")
    assert_allclose(one.mean, result.mean[3], 1e-6)
    checks = [ga.BuddyCheck(), ga.BackgroundCheck()]
    again = ga.analyze(one.mean - one.increment, one.observations, one.method, checks=checks)
    assert_allclose([again.mean, again.variance], [one.mean, one.variance])


def test_a_direction_is_found_set_or_forbidden():
    truth = fields(8, model=ga.Anisotropic(1, 80, 4, 60, (43, 4)))
    results = [
        ga.auto_analyze(observed(truth), grid=GRID, time="2020-07-01T00:00", anisotropy=a)
        for a in (None, (2, 10), False)
    ]
    found, given, plain = (one.method.covariance for one in results)
    assert 2.5 < found.ratio < 6 and abs(found.azimuth - 60) < 8
    assert (given.ratio, given.azimuth) == (2, 10) and not isinstance(plain, ga.Anisotropic)


@pytest.mark.long
def test_a_variance_that_varies_in_space():
    truth = fields(10, model=ga.Exponential(1, 60)) * 3 ** np.tanh(GRID["lon"] - 4)
    contrasts = []
    for wanted in (None, False):
        result = ga.auto_analyze(observed(truth, 120, 0.05), grid=GRID, local_variance=wanted)
        ratio = (result.mean - truth) ** 2 / result.variance
        contrasts.append(ratio.sel(lon=slice(6, 8)).mean() / ratio.sel(lon=slice(0, 2)).mean())
    assert contrasts[0] < contrasts[1] / 5


@pytest.mark.long
def test_a_background_of_noise_costs_little_and_is_named():
    truth = 50 + 5 * fields(6)
    obs, noise = observed(truth, error=1), 50 + 10 * fields(6, 5, ga.Exponential(1, 40))
    with pytest.warns(ga.GeoassimWarning, match="The model adds nothing"):
        result = ga.auto_analyze(obs, noise)
    assert rms(result, truth) < 1.05 * rms(ga.auto_analyze(obs, grid=GRID), truth)
    assert "the model adds nothing" in result.attrs["notes"] and 0.85 < inside(result, truth) < 0.95
    assert rms(ga.auto_analyze(obs, noise, slope=False), truth) > 1.5 * rms(result, truth)


@pytest.mark.parametrize(("slope", "said"), [(0.5, "slope: 0.[45]"), (1, "kept at 1")])
def test_a_model_gets_its_slope(slope, said):
    model = 50 + 4 * fields(6, 5, ga.Exponential(1, 40))
    truth = 50 + slope * (model - 50) + fields(6)
    result = ga.auto_analyze(observed(truth), model)
    assert pd.Series(result.attrs["notes"]).str.contains(said).item() and rms(result, truth) < 0.75
    assert_allclose(result.mean - result.increment, model)


@pytest.mark.long
def test_a_series_streams_and_an_unobserved_hour_gets_the_usual_correction(monkeypatch):
    monkeypatch.setattr(series, "_MOST_IN_BLOCK", 2)
    model = 50 + 3 * fields(7, 5)
    truth = model + 8 + fields(7)
    obs = observed(truth)
    obs = obs.isel(obs=obs["time"] != obs["time"].max())
    model.to_netcdf("model.nc")
    lazy, eager = ga.auto_analyze(obs, ga.open_state("model.nc")), ga.auto_analyze(obs, model)
    assert lazy.mean["ozone"].chunks
    lazy.to_netcdf("a.nc")
    saved = ga.open_analysis("a.nc")
    assert_allclose(
        [saved.mean["ozone"], saved.variance["ozone"]], [eager.mean, eager.variance], 1e-6
    )
    assert_allclose(saved.observations["analysis"], eager.observations["analysis"], 1e-6)
    assert_allclose(eager.increment[-1], 8, atol=1)
    assert 0.5 < ((eager.mean - truth) ** 2 / eager.variance)[-1].mean() < 2
    (copy,) = lazy.write_back("analysed")
    assert_allclose(xr.load_dataarray(copy), eager.mean, 1e-6)


@pytest.mark.long
def test_answers_through_a_series():
    result = ga.auto_analyze(observed(20 + fields(10), 35), grid=GRID[::3, ::4])
    node = result.at(lat=43, lon=4)
    assert_allclose(
        [node.mean, node.variance], [x.sel(lat=43, lon=4) for x in (result.mean, result.variance)]
    )
    ones = xr.ones_like(result.mean)
    each = result.average(ones.isel(time=0, drop=True))
    with pytest.warns(ga.GeoassimWarning, match="independent"):
        whole, drawn = result.average(ones), result.sample(400, seed=0)
        by_place = result.average(ones.isel(lat=0, lon=0, drop=True))
    assert whole.variance == pytest.approx(float(each.variance.sum()) / 100)
    assert_allclose(by_place.variance, result.variance.sum("time") / 100)
    assert drawn.mean(["time", "lat", "lon"]).var() == pytest.approx(float(whole.variance), rel=0.2)


def test_draws_that_last():
    result = ga.auto_analyze(observed(20 + fields(3), 35), grid=GRID[::3, ::4])
    miss = (result.sample(2000, seed=0, timescale="2h") - result.mean) / result.variance**0.5
    found = (miss * miss.isel(time=0, drop=True)).mean(["member", "lat", "lon"])
    assert_allclose(found, np.exp([0, -0.5, -1]), atol=0.02)
    assert_allclose(miss.var(["member", "lat", "lon"]), 1, atol=0.03)


@pytest.mark.long
def test_the_readmes_day_is_believable_and_is_the_commands(geoassim):
    path = ga.datasets.path("ozone")
    done = geoassim("analyze --time 1987-06-19 -o a.nc", path)
    with pytest.warns(ga.GeoassimWarning, match="191530024, 191530058 look faulty"):
        result = ga.auto_analyze(path, time="1987-06-19")
    assert_allclose(ga.open_analysis("a.nc").mean, result.mean)
    assert result.mean.sel(lat=41.6, lon=-93.6, method="nearest") > 35
    assert "mean               66" in done.out and "the length is beyond the network" in done.out
    assert result.observations["error"].median() > 5


def test_the_grid_follows_dense_data():
    lat, lon = np.mgrid[35:37:0.0093, -96:-92:0.0093].reshape(2, -1)
    assert [following(0.05, lat[::n], lon[::n]) for n in (1, 101)] == [0.01, 0.05]


@pytest.mark.long
def test_the_command_takes_covariates_places_and_regions(geoassim):
    truth = 20 + fields(4) - 0.0065 * HILLS
    table = observed(truth).to_dataframe().drop(columns=["error", "variable"])
    table["elev (ft)"] = HILLS.interp(lat=("n", table["lat"]), lon=("n", table["lon"])) / 0.3048
    table.rename(columns={"value": "t"}).to_csv("t.csv", index=False)
    HILLS.assign_attrs(units="m").to_netcdf("dem.nc")
    pd.DataFrame({"name": ["=A1", "top"], "lat": 43, "lon": 4, "elev": [1000, 2000]}).to_csv(
        "p.csv", index=False
    )
    ring = [[2, 42], [5, 42], [5, 44], [2, 44], [2, 42]]
    feature = {
        "type": "Feature",
        "properties": {"NAME": "+box"},
        "geometry": {"type": "Polygon", "coordinates": [ring]},
    }
    Path("r.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    assert "--covariate elev=FILE" in geoassim("analyze t.csv --covariate elev -o a.nc").err
    done = geoassim(
        "analyze t.csv --covariate elev=dem.nc --at p.csv --regions r.geojson -o a.nc "
        "--plot a.png --report a.html"
    )
    assert done.code == 0, done.err
    points, regions = pd.read_csv("a_points.csv"), pd.read_csv("a_regions.csv")
    assert points["name"].unique().tolist() == ["'=A1", "top"] and set(regions["region"]) == {
        "'+box"
    }
    assert_allclose(np.diff(points["t"].values.reshape(2, 4), axis=0), -6.5, atol=0.6)
    box = truth.interp(lat=np.linspace(42, 44, 81), lon=np.linspace(2, 5, 121)).mean(["lat", "lon"])
    assert (abs(regions["t"] - box) < 3.5 * regions["t_std"]).all() and (
        regions["t_std"] < 0.3
    ).all()
    scores = [
        json.loads(geoassim(f"validate t.csv --variable t --folds 2 --json {more}").out)
        for more in ("--covariate elev", "")
    ]
    assert scores[0]["rmse"] < 0.5 * scores[1]["rmse"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "sqrt"}, "is for amounts"),
        ({"transform": "cube"}, "none, sqrt, log"),
        ({"slope": True}, "is that of a background"),
        ({"covariates": {"elev": HILLS}, "method": "letkf"}, 'only with method="oi"'),
        ({"anisotropy": True, "std": 1, "length": 99, "error": 1}, "need a fit"),
        ({"covariates": {"flat": GRID}}, "flat is 0 at every observation"),
        ({"grid": GRID, "step": 1}, "only one of grid"),
    ],
)
def test_choices_that_cannot_hold(options, message):
    with pytest.raises(ga.InputError, match=message):
        ga.auto_analyze(observed(fields()), **options)


def test_stamps_between_the_hours_and_an_unobserved_hour_keep_the_slope():
    model = 50 + 10 * fields(7, 5, ga.Exponential(1, 40))
    truth = 50 + 0.3 * (model - 50) + fields(7)
    obs = observed(truth[:6])
    result = ga.auto_analyze(obs.assign(time=obs["time"] + np.timedelta64(20, "m")), model)
    assert np.sqrt(((result.mean - truth) ** 2).mean(["lat", "lon"])).max() < 3


def test_a_covariate_of_fewer_times_and_a_time_with_one_station():
    other = 3 * fields(4, 5, ga.Exponential(1, 40))
    obs = observed(20 + fields(4) + other)
    obs = obs.isel(obs=(obs["time"] != obs["time"].min()) | (obs["station"] == "0"))
    with pytest.warns(ga.GeoassimWarning, match="under five stations"):
        result = ga.auto_analyze(
            obs, None, GRID, {"other": other[:3]}, "2020-07-01T00/2020-07-01T02"
        )
    assert (result.mean - other[:3]).std(["lat", "lon"]).max() < 1.5


@pytest.mark.long
def test_dry_times_stay_dry_and_nothing_falls_below_zero():
    rain = np.maximum(2 + fields(6), 0) ** 2 * xr.DataArray([1, 1, 1, 1, 1, 0], dims="time")
    obs = observed(rain, error=0)
    result = ga.auto_analyze(obs, grid=GRID[::3, ::4], transform="sqrt")
    assert result.mean[-1].max() < 0.05 * result.mean[0].mean()
    assert result.sample(20, seed=0, timescale="6h").min() >= 0
    plain = ga.auto_analyze(
        obs, grid=GRID, time="2020-07-01T00:00", transform="none", lower_bound=0
    )
    assert plain.interval()[0].min() == 0
    obs["value"] = obs["value"].where(obs["value"] > 4, 0)
    with pytest.warns(ga.GeoassimWarning, match="of the values are 0"):
        assert "transform" not in ga.auto_analyze(obs, grid=GRID, time="2020-07-01T00:00").attrs
