"""Values at places, means over regions and draws, against the dense posterior."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.estimates import kriging_errors
from geoassim.grids.sphere import great_circle, unit_vectors
from tests import cases

pytestmark = pytest.mark.usefixtures("geoassim")  # for an empty folder
GRID = cases.region(4.0)
OBS = cases.scattered()
HILLS = GRID + np.sin(GRID["lat"] / 3) * np.cos(GRID["lon"] / 5)
LAT, LON = np.array([33.3, 47.1, 40.0]), np.array([-95.2, -80.4, -88.0])
REGIONS = xr.concat([(GRID + 1).where(GRID["lat"] > 40), GRID + GRID["lat"] ** 2], "region")
WEIGHTS = (REGIONS / REGIONS.sum(["lat", "lon"])).fillna(0).values.reshape(2, -1)
# OI's settings, with the variance of a constant, and the mean and the variance of a slope.
SETTINGS = [
    ({}, (0, 0, 0)),
    ({"trend": "constant"}, (1e7, 0, 0)),
    ({"covariates": {"hills": HILLS}}, (1e7, 0, 1e7)),
    ({"covariates": {"hills": HILLS}, "slopes": {"hills": (2, 0.7)}}, (1e7, 2, 0.49)),
    ({"trend": "constant", "tiles": True}, (1e7, 0, 0)),
]


def dense(lat, lon, prior):
    """The posterior's mean and covariance, for a background of 9."""
    lat, lon = np.append(lat, OBS["lat"]), np.append(lon, OBS["lon"])
    hills = cases.interpolated(HILLS, ga.make_observations(0, lat, lon)).values
    position, n = unit_vectors(lat, lon), len(lat) - OBS.sizes["obs"]
    B = 4 * np.exp(-great_circle(position[:, None], position) / 800)
    B, mean = B + prior[0] + prior[2] * np.outer(hills, hills), 9 + prior[1] * hills
    K = np.linalg.solve(B[n:, n:] + np.diag(OBS["error"] ** 2), B[n:, :n]).T
    return mean[:n] + K @ (OBS["value"].values - mean[n:]), B[:n, :n] - K @ B[n:, :n]


@pytest.mark.parametrize("chunks", [False, True])
@pytest.mark.parametrize(("settings", "prior"), SETTINGS)
def test_places_and_regions_of_oi(settings, prior, chunks):
    result = ga.analyze(
        9 + (GRID.chunk(lat=2) if chunks else GRID), OBS, ga.OI(cases.COVARIANCE, **settings)
    )
    mean, P = dense(LAT, LON, prior)
    found = result.at(LAT, LON)
    assert_allclose([found.mean, found.variance], [mean, P.diagonal()], 1e-5)
    mean, P = dense(*cases.points_of(GRID), prior)
    found = result.average(REGIONS)
    assert found.mean.dims == ("region",)
    assert_allclose(
        [found.mean, found.variance], [WEIGHTS @ mean, np.diag(WEIGHTS @ P @ WEIGHTS.T)], 1e-5
    )


@pytest.mark.parametrize("most_dense", [0, 1500])
@pytest.mark.parametrize(("settings", "prior"), SETTINGS[::3])
def test_draws_have_the_posterior_covariance(settings, prior, most_dense, monkeypatch):
    monkeypatch.setattr(kriging_errors, "_MOST_DENSE", most_dense)
    drawn = ga.analyze(9 + GRID, OBS, ga.OI(cases.COVARIANCE, **settings)).sample(3000, seed=0)
    mean, P = dense(*cases.points_of(GRID), prior)
    values, std = drawn.values.reshape(3000, -1), np.sqrt(P.diagonal())
    assert np.abs((values.mean(axis=0) - mean) / std).max() < 0.08
    assert np.abs((np.cov(values.T) - P) / np.outer(std, std)).max() < 0.1


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_after_a_transform_places_regions_and_draws_agree(transform):
    result = ga.analyze(9 + GRID, OBS, ga.OI(ga.Exponential(0.8, 800), transform=transform))
    node = result.at(lat=38, lon=-88)
    assert_allclose(
        [node.mean, node.variance], [x.sel(lat=38, lon=-88) for x in (result.mean, result.variance)]
    )
    means, found = (
        result.sample(40_000, seed=0).values.reshape(40_000, -1) @ WEIGHTS.T,
        result.average(REGIONS),
    )
    assert_allclose([found.mean, found.variance], [means.mean(axis=0), means.var(axis=0)], 0.03)
    assert_allclose(found.interval(), np.percentile(means, [5, 95], axis=0), 0.03)


@pytest.mark.long
@pytest.mark.parametrize("method", [cases.LETKF, ga.KF(cases.COVARIANCE), "saved", "matrix"])
def test_ensembles_and_roots(method):
    if method == "matrix":
        B = ga.analyze(GRID, OBS[{"obs": [0]}], ga.KF(cases.COVARIANCE)).covariance
        result, P = ga.analyze(9 + GRID, OBS, ga.OI(B)), ga.analyze(GRID, OBS, ga.KF(B)).covariance
    elif isinstance(method, ga.KF):
        P = (result := ga.analyze(9 + GRID, OBS, method)).covariance
    else:
        result = ga.analyze(cases.noise(GRID, 8), OBS, cases.LETKF)
        P = np.cov(result.ensemble.values.reshape(8, -1).T)
    if method == "saved":
        result.to_netcdf("a.nc", members=True)
        result = ga.open_analysis("a.nc")
    H = cases.operator_matrix(GRID, ga.make_observations(0, LAT, LON))
    for found, W in ((result.at(LAT, LON), H), (result.average(REGIONS), WEIGHTS)):
        assert_allclose(
            [found.mean, found.variance], [W @ result.mean.values.ravel(), np.diag(W @ P @ W.T)]
        )
    drawn = result.sample(4000, seed=0).values.reshape(4000, -1)
    assert np.abs(np.cov(drawn.T) - P).max() < 0.1 * P.max()


@pytest.mark.long
def test_the_intervals_of_regional_means_hold_in_twins():
    fine, random, inside = cases.region(1.0), np.random.default_rng(0), []
    bands = xr.concat([(fine + 1).where(fine["lon"] // 6 == n) for n in range(-17, -12)], "region")
    for truth in cases.COVARIANCE.sample(fine, 60, seed=1) + 3:
        at = {
            d: xr.DataArray(random.integers(fine.sizes[d], size=20), dims="obs") for d in fine.dims
        }
        seen = truth[at]
        obs = ga.make_observations(
            seen.values + random.normal(0, 0.5, 20), seen["lat"], seen["lon"], 0.5
        )
        low, high = (
            ga.analyze(fine, obs, ga.OI(cases.COVARIANCE, trend="constant"))
            .average(bands)
            .interval()
        )
        inside.append((low < (mean := (truth * bands).mean(["lat", "lon"]))) & (mean < high))
    assert 0.86 < np.mean(inside) < 0.94


def test_fields_levels_and_the_points_own_labels():
    level = xr.DataArray([850, 500], dims="level", attrs={"units": "hPa"})
    aloft = (9 + GRID).expand_dims(level=2).assign_coords(level=level).assign_attrs(units="K")
    obs = OBS.assign(variable="t", level=("obs", [850.0] * 25))
    result = ga.analyze(xr.Dataset({"t": aloft, "q": GRID}), obs, cases.OI)
    homes = xr.DataArray(LAT, {"home": ["a", "b", "c"]})
    found = result.at(homes, LON)
    assert found.mean["t"].dims == ("level", "home") and found.variance["t"].attrs["units"] == "K^2"
    assert_allclose(found.variance["t"], [dense(LAT, LON, (0, 0, 0))[1].diagonal(), [4] * 3])
    each = result.average(GRID + 1).variance["t"]
    both = result.average((GRID + 1) * xr.ones_like(aloft["level"])).variance["t"]
    assert both == pytest.approx(each.sum() / 4)


def test_a_covariate_at_the_places_themselves():
    method = ga.OI(cases.COVARIANCE, covariates={"hills": HILLS}, slopes={"hills": 2})
    result = ga.analyze(GRID, OBS, method)
    found = result.at([40, 40], [-88, -88], hills=[0, 1]).mean
    assert found[1] - found[0] == pytest.approx(2)
    with pytest.raises(ga.InputError, match="elev is no covariate"):
        result.at(40, -88, elev=3)


def test_what_is_outside_or_masked_is_told():
    result = ga.analyze((9 + GRID).where(GRID["lat"] > 30), OBS[{"obs": OBS["lat"] > 34}], cases.OI)
    with pytest.warns(ga.GeoassimWarning, match="2 of 3 points have no"):
        assert result.at([0, 31, 40], -90).variance.isnull().values.tolist() == [True, True, False]
    with pytest.warns(ga.GeoassimWarning, match="16.7% of the weights"):
        assert result.average(GRID + 1).mean == pytest.approx(float(result.mean.mean()))
    part = (GRID + 1).sel(lat=[46, 42]).rename(lat="latitude")
    assert result.average(part).mean == pytest.approx(float(result.mean.sel(lat=[42, 46]).mean()))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (GRID, "must not sum to 0"),
        (cases.region(1.0) + 1, "they differ in lat"),
        (np.ones(GRID.shape), "must be a DataArray"),
        (xr.DataArray([1, 2], dims="county"), "must lie along the grid"),
    ],
)
def test_wrong_weights(weights, message):
    with pytest.raises(ga.InputError, match=message):
        ga.analyze(GRID, OBS, cases.OI).average(weights)


def test_a_saved_file_says_what_it_lacks():
    ga.analyze(9 + GRID, OBS, cases.OI).to_netcdf("a.nc")
    saved = ga.open_analysis("a.nc")
    with pytest.warns(ga.GeoassimWarning, match="has only its grid"):
        assert saved.at(38, -88).variance == pytest.approx(
            float(saved.variance.sel(lat=38, lon=-88))
        )
    for ask in (lambda: saved.average(GRID + 1), saved.sample):
        with pytest.raises(ga.InputError, match="needs the correlations of the errors"):
            ask()


@pytest.mark.parametrize("method", [cases.LETKF, ga.KF(cases.COVARIANCE)])
def test_a_run_through_time(method):
    obs = OBS.assign(time=("obs", np.arange(25) % 3))
    result = ga.cycle(cases.background_for(method, GRID), obs, method, lambda x, *_: x)
    P = (
        result.covariance
        if result.ensemble is None
        else np.cov(result.ensemble.values.reshape(8, -1).T)
    )
    assert_allclose(result.at(38, -88).variance, result.variance.sel(lat=38, lon=-88))
    with pytest.warns(ga.GeoassimWarning, match="only at its last time|independent"):
        each, drawn = result.average(REGIONS), result.sample(3000, seed=0)
        whole = result.average(REGIONS * xr.ones_like(result.mean["time"]))
    assert_allclose(each.variance.isel(time=-1), np.diag(WEIGHTS @ P @ WEIGHTS.T))
    assert_allclose(whole.variance, each.variance.sum("time") / 9)
    assert_allclose(drawn.var("member"), result.variance, 0.12)
