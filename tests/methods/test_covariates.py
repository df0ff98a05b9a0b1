"""OI with covariates, a transform or a direction, against GSTools and dense algebra."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import geoassim as ga
from geoassim.transforms import Log, SquareRoot
from tests import cases

GRID = cases.region()
HILLS = (1000 + 400 * np.sin(GRID["lat"] / 2) * np.cos(GRID["lon"] / 3)).assign_attrs(units="m")
SHORE = GRID + np.abs(GRID["lon"] + 85)
BOTH = {"elev": HILLS, "shore": SHORE}


def stations(count=25):
    obs = cases.scattered(count)
    elev = cases.interpolated(HILLS, obs).values + np.random.default_rng(2).normal(0, 50, count)
    return obs.assign(elev=("obs", elev), value=obs["value"] - 0.006 * elev)


def test_external_drift_is_that_of_gstools():
    import gstools as gs

    obs, (lat, lon) = stations(), cases.points_of(GRID)
    result = ga.analyze(GRID, obs, ga.OI(ga.Matern(2, 800, smoothness=0.5), covariates=BOTH))
    model = gs.Exponential(latlon=True, geo_scale=6371.0, var=4, len_scale=800)
    drift = [obs["elev"].values, cases.interpolated(SHORE, obs).values]
    positions, error = (obs["lat"].values, obs["lon"].values), obs["error"].values ** 2
    kriging = gs.krige.ExtDrift(
        model, positions, obs["value"].values, drift, cond_err=error, pseudo_inv=False
    )
    mean, variance = kriging((lat, lon), ext_drift=[HILLS.values.ravel(), SHORE.values.ravel()])
    assert_allclose(result.mean.values.ravel(), mean, 0, 1e-8)
    assert_allclose(result.variance.values.ravel(), variance, 0, 1e-8)


def test_a_known_slope_is_a_background():
    obs = stations().drop_vars("elev")
    method = ga.OI(cases.COVARIANCE, covariates={"elev": HILLS}, slopes={"elev": -0.006})
    plain = ga.analyze(-0.006 * HILLS.drop_attrs(), obs, ga.OI(cases.COVARIANCE, trend="constant"))
    result = ga.analyze(GRID, obs, method)
    assert_allclose([result.mean, result.variance], [plain.mean, plain.variance], 0, 1e-8)


@pytest.mark.parametrize("more", [{}, {"transform": "log+9"}, {"tiles": True}])
def test_chunks_change_nothing(more):
    method = ga.OI(cases.COVARIANCE, covariates=BOTH, **more)
    lazy, eager = (ga.analyze(g, stations(), method) for g in (GRID.chunk(lat=4), GRID))
    cases.assert_same(lazy.compute(), eager)


def test_a_covariate_on_its_own_grid_and_times():
    times = np.array(["2020-01-01", "2020-01-02"], "M8[ns]")
    fine = ga.make_grid(lat=(28, 52), lon=(255, 290), step=0.5)
    model = xr.concat([fine + fine["lat"], fine + fine["lon"] - 360], "time").assign_coords(
        time=times
    )
    obs = cases.scattered(40, time=times.repeat(20))
    obs["value"][:] = np.where(obs["time"] == times[0], 2 * obs["lat"], 3 * obs["lon"])
    method = ga.OI(cases.COVARIANCE, covariates={"model": model})
    mean = ga.analyze(GRID.expand_dims(time=times), obs, method).mean
    assert_allclose(mean, [GRID + 2 * GRID["lat"], GRID + 3 * GRID["lon"]], 1e-9)


def test_a_summit_passes_the_checks():
    obs = cases.scattered(60, error=0.2)
    elev = np.append(4000, np.random.default_rng(0).uniform(900, 1100, 59))
    obs = obs.assign(elev=("obs", elev), value=obs["value"] / 5 - 0.006 * elev)
    obs["value"][1] += 15
    checks = [ga.BuddyCheck(), ga.BackgroundCheck()]
    for covariates, rejected in (({"elev": HILLS}, [1]), (None, [0, 1])):
        method = ga.OI(ga.Exponential(0.5, 100), trend="constant", covariates=covariates)
        qc = ga.analyze(GRID, obs, method, checks=checks).observations["qc"]
        assert np.flatnonzero(qc).tolist() == rejected


def test_a_missing_covariate_is_flagged_or_masked():
    obs, holed = stations(), HILLS.where(HILLS["lat"] < 45)
    obs["elev"][:2], obs["lat"][:2] = np.nan, [35, 49]
    with pytest.warns(ga.GeoassimWarning) as caught:
        result = ga.analyze(GRID, obs, ga.OI(cases.COVARIANCE, covariates={"elev": holed}))
    said = " ".join(str(one.message) for one in caught)
    assert "1 that lack a covariate" in said and "missing at 39 grid points" in said
    assert np.flatnonzero(result.observations["qc"]).tolist() == [1]
    assert result.mean.isnull().equals(holed.isnull())


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"flat": GRID + 3}, "flat is 3 at every observation"),
        ({"shore": SHORE, "miles": 2 * SHORE + 1}, "miles is collinear with shore"),
        ({"elev": (HILLS / 1000).drop_attrs()}, "Are they in other units"),
        ({"elev": None}, "needs the covariate elev on a grid"),
        ({"elev": HILLS.expand_dims(member=2)}, "has levels or members"),
        ({"elev": HILLS.values}, "must map names to DataArrays"),
    ],
)
def test_a_useless_covariate_is_refused(covariates, message):
    with pytest.raises(ga.InputError, match=message):
        ga.analyze(GRID, stations(), ga.OI(cases.COVARIANCE, covariates=covariates))


def test_a_column_in_other_units_is_converted():
    obs, method = stations(), ga.OI(cases.COVARIANCE, covariates={"elev": HILLS})
    feet = obs.assign(elev=(obs["elev"] / 0.3048).assign_attrs(units="ft"))
    cases.assert_same(ga.analyze(GRID, feet, method), ga.analyze(GRID, obs, method))


def test_the_fit_and_validation_need_only_the_column():
    obs = stations(80)
    mean, std = ga.fit_covariance(obs, covariates={"elev": None}).slopes["elev"]
    assert abs(mean + 0.006) < 3 * std < 0.003
    method = ga.OI(ga.Exponential(0.3, 100), covariates={"elev": None})
    closed, plain = (
        ga.cross_validate(GRID, obs[{"obs": slice(12)}], method, folds=k) for k in ("all", 12)
    )
    assert_allclose(closed["predicted"], plain["predicted"])
    assert ga.cross_validate(GRID, obs, method).attrs["rmse"] < 1.2


def test_a_logarithm_gives_the_lognormal_moments_and_interval():
    obs = cases.scattered()
    logs = obs.assign(value=np.log(obs["value"]), error=obs["error"] * 0 + 0.1)
    model = ga.Exponential(0.6, 800)
    normal = ga.analyze(GRID + np.log(8), logs, ga.OI(model))
    obs["error"][:] = obs["value"] * np.expm1(0.1)
    result = ga.analyze(GRID + 8, obs, ga.OI(model, transform="log"))
    # The amount is the mean of what is observed, which scatters about exp(z).
    truth = stats.lognorm(np.sqrt(normal.variance), scale=np.exp(normal.mean + 0.1**2 / 2))
    assert_allclose([result.mean, result.variance], [truth.mean(), truth.var()], 1e-8)
    assert_allclose(result.interval(0.8), truth.interval(0.8), 1e-8)
    assert_allclose(result.increment, result.mean - 8)
    assert_allclose(result.observations["value"], obs["value"])


@pytest.mark.parametrize("g", [SquareRoot(), Log(0.5)])
@pytest.mark.parametrize(("m", "std"), [(3, 0.5), (0.4, 0.6), (-0.2, 0.5)])
def test_moments_and_scores_are_those_of_draws(g, m, std):
    drawn = g.inverse(m + std * stats.norm.ppf((np.arange(40_000) + 0.5) / 40_000))
    mean, variance, _ = g.moments(np.array(m, float), std**2)
    assert [mean, variance] == pytest.approx([drawn.mean(), drawn.var()], rel=5e-3)
    assert g.normal_of(mean, variance) == pytest.approx((m, std), abs=0.02)
    crps = (
        np.abs(drawn - 1).mean()
        - np.abs(drawn - np.random.default_rng(0).permutation(drawn)).mean() / 2
    )
    assert g.crps(np.ones(1), m, std) == pytest.approx(crps, rel=0.02)


def test_what_has_no_logarithm_is_flagged_or_refused():
    obs, method = cases.scattered(), ga.OI(ga.Exponential(0.3, 800), transform="log")
    obs["value"][3] = -1
    with pytest.warns(ga.GeoassimWarning, match="1 rejected by the range check"):
        assert ga.analyze(GRID + 8, obs, method).mean.notnull().all()
    with pytest.raises(ga.InputError, match="reaches 0, which has no log"):
        ga.analyze(GRID, obs, method)


@pytest.mark.parametrize("shape", [None, ga.Matern(1, 7), ga.TwoScales(1, 100, 20, 0.3)])
def test_anisotropy_in_the_analysis_and_in_draws(shape):
    model = ga.Anisotropic(1, "1 deg", 3, 45, (0, 0), shape)
    grid = ga.make_grid(lat=(-2, 2), lon=(-2, 2))
    mean = ga.analyze(grid, ga.make_observations(1, 0, 0, 1e-6), ga.OI(model)).mean
    wanted = model.correlation(111.195 * 2**0.5 * np.array([1 / 3, 1]))
    assert [mean.sel(lat=1, lon=1), mean.sel(lat=1, lon=-1)] == pytest.approx(wanted, abs=1e-3)
    drawn = model.sample(grid, 2000, seed=0)
    assert_allclose((drawn * drawn.sel(lat=0, lon=0)).mean("member"), mean, atol=0.09)


def test_the_feedback_and_one_address_go_by_their_own_covariate():
    obs = stations()
    result = ga.analyze(GRID, obs, ga.OI(cases.COVARIANCE, covariates={"elev": HILLS}))
    found = result.at(obs["lat"], obs["lon"], elev=obs["elev"])
    assert_allclose(result.observations["analysis"], found.mean)
    with pytest.raises(ga.InputError, match="Are they in other units"):
        result.at(40, -90, elev=3300)
