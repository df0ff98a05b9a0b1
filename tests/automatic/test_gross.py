"""Gross values are found before the fit, and never shape it."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import geoassim as ga
from geoassim.automatic.choices import Choices
from geoassim.automatic.single import analyze_automatically
from geoassim.covariance.fitting.gross import gross_values
from geoassim.grids.sphere import unit_vectors
from tests import oracles
from tests.automatic import series

POINTS = np.mgrid[37:44, -93:-84].reshape(2, -1).T
KINDS = {
    "scattered at ten spreads": lambda random, count: 10.5 * random.choice([-1, 1], count),
    "scattered, of any size": lambda random, count: (
        10 ** random.uniform(1, 6, count) * random.choice([-1, 1], count)
    ),
    "scattered, at 10 to 30": lambda random, count: random.uniform(10, 30, count),
    "clustered at ten spreads": lambda random, count: np.full(count, -10.5),
    "clustered, of any size": lambda random, count: 10 ** random.uniform(1, 4, count),
    "clustered, one code": lambda random, count: None,
}


class Field:
    """A truth at stations and on a grid, with a mean of 100 and a std of 10, seen with error 3."""

    def __init__(self, stations, seed):
        self.random = random = np.random.default_rng([stations, seed])
        self.places = random.uniform([36, -94], [44, -84], (stations, 2))
        lat, lon = np.vstack([self.places, POINTS]).T
        self.distance = oracles.haversine(lat, lon, lat, lon)
        root = np.linalg.cholesky(100 * np.exp(-self.distance / 400))
        true = 100 + root @ random.normal(size=len(lat))
        self.value, self.truth = true[:stations] + random.normal(0, 3, stations), true[stations:]
        self.has_background, self.error = seed % 2, 3 if seed % 4 > 1 else None

    def spoiled(self, kind):
        count, value = max(int(0.15 * len(self.value)), 1), self.value.copy()
        rows = (
            np.argsort(self.distance[0, : len(value)])[:count] if "clus" in kind else np.s_[:count]
        )
        size = KINDS[kind](self.random, count)
        value[rows] = 7777.7 if size is None else value[rows] + size * value.std(ddof=1)
        return value

    def analysed(self, value):
        """The map's rms error, and the share of the values that was rejected."""
        obs = ga.make_observations(value, *self.places.T, self.error)
        grid = ga.make_grid(lat=(36, 44), lon=(-94, -84), step=1) + 100
        choices = Choices(step=None if self.has_background else 1)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ga.GeoassimWarning)
            result, _ = analyze_automatically(
                obs, None, grid if self.has_background else None, choices
            )
        found = result.mean.reindex(lat=range(37, 44), lon=range(-93, -84)).values.ravel()
        rejected = float((result.observations["qc"] != 0).mean())
        return np.sqrt(np.nanmean((found - self.truth) ** 2)), rejected


def sweep(stations, seeds, kinds=KINDS):
    """By kind, the mean error over that of the clean maps, and of those of the surviving rows."""
    fields = [Field(stations, seed) for seed in range(seeds)]
    clean, rejected = np.mean([field.analysed(field.value) for field in fields], axis=0)
    ratios, survivors = {}, {}
    for kind in kinds:
        values = [field.spoiled(kind) for field in fields]
        if (layout := kind[:4]) not in survivors:
            survivors[layout] = np.mean(
                [
                    field.analysed(np.where(value == field.value, value, np.nan))[0]
                    for field, value in zip(fields, values, strict=True)
                ]
            )
        error = np.mean([f.analysed(value)[0] for f, value in zip(fields, values, strict=True)])
        ratios[kind] = error / clean, error / survivors[layout]
    return ratios, rejected


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["scattered", "clustered"])
@pytest.mark.parametrize(("stations", "seeds"), [(8, 32), (20, 16), (100, 8), (500, 2)])
def test_the_map_stays_near_the_clean_one(stations, seeds, layout):
    ratios, rejected = sweep(stations, seeds, [kind for kind in KINDS if layout in kind])
    assert np.max(list(ratios.values())) < 1.2
    assert rejected < 0.005


def screen(places, value):
    return gross_values(unit_vectors(*places.T), value, value, np.full(len(value), np.nan))


@pytest.mark.parametrize("stations", [5, 8, 12, 30])
def test_clean_small_networks_keep_their_values(stations):
    fields = [Field(stations, seed) for seed in range(300)]
    assert np.mean([screen(field.places, field.value) for field in fields]) < 0.005


@given(st.integers(8, 60), st.floats(2.5, 300), st.sampled_from([-1, 1]), st.floats(1e-9, 1e9))
def test_far_values_are_found_at_any_size_and_in_any_units(stations, power, sign, unit):
    field = Field(stations, 0)
    is_gross = np.arange(stations) < 0.15 * stations
    value = np.where(is_gross, sign * 10 ** min(power + 1, 290), field.value) * unit
    assert screen(field.places, value).tolist() == is_gross.tolist()


@pytest.mark.parametrize(
    ("value", "rows"),
    [
        ([1012.1, 7777.7, 1013, 7777.7, 1011.4, 7777.7, 1012.6, 1013.3], [1, 3, 5]),
        ([1012.1, 0, 1013, 0, 1011.4, 0, 1012.6, 1013.3], [1, 3, 5]),
        ([11, -77, 12, -888, 10, -77.77, 13, 14], [1, 3, 5]),
        ([0, 0.12, 77.7, 0, 0.3, 77.7, 0, 0.05], [2, 5]),
        ([21, 24, 22, 19, 17, 23, 18, -4321], [7]),
        ([0, 0.2, 0, 14, 0, 0.5, 0, 1.1], []),
        ([10, 10, 10, 0.25, 10, 10, 0.5, 10], []),
    ],
)
def test_codes_need_no_list(value, rows):
    found = screen(Field(8, 0).places, np.array(value, float))
    assert np.flatnonzero(found).tolist() == rows


@pytest.mark.parametrize("kind", ["gradient", "plume", "front", "outpost", "lognormal"])
def test_real_features_are_not_gross(kind):
    field = Field(200, 0)
    places, noise = field.places.copy(), (field.value - 100) / 10
    middle = np.abs(places - [40, -89]).sum(axis=1).argmin()
    if kind == "outpost":
        places[:10, 0] += 25
    value = {
        "gradient": 20 * places[:, 0] + noise,
        "plume": 30 + noise + 25 * np.exp(-((field.distance[middle, :200] / 60) ** 2)),
        "front": 10 + noise + 8 * np.tanh(3 * (places[:, 0] - 43)),
        "outpost": 60 - places[:, 0] + noise,
        "lognormal": np.exp(1.2 * noise),
    }[kind]
    assert not screen(places, value).any()


def write_pressures(count, wrong):
    random = np.random.default_rng(count)
    lat, lon = random.uniform([38, -92], [43, -87], (count, 2)).T
    value = 1010 + 0.8 * (lat - 38) + random.normal(0, 0.3, count)
    value[:wrong] = 7777.7
    pd.DataFrame({"lat": lat, "lon": lon, "slp": value}).to_csv("a.csv", index=False)


@pytest.mark.long
@pytest.mark.parametrize("options", ["", "--robust", "--std 2 --length 300 --error 0.3"])
@pytest.mark.parametrize(("count", "wrong"), [(8, 3), (12, 1), (30, 2), (100, 8)])
def test_the_command_rejects_them(geoassim, count, wrong, options):
    write_pressures(count, wrong)
    assert geoassim(f"analyze a.csv --step 0.5 -o a.nc {options}").code == 0
    result = ga.open_analysis("a.nc")
    assert result.observations["qc"].values.tolist() == [9] * wrong + [0] * (count - wrong)
    assert 1008.5 < result.mean.min() < result.mean.max() < 1015.5


def test_without_checks_all_is_kept_and_robust_alone_still_copes(geoassim):
    write_pressures(30, 2)
    geoassim("analyze a.csv --step 0.5 -o a.nc --no-checks")
    assert ga.open_analysis("a.nc").mean.max() > 1200
    geoassim("analyze a.csv --step 0.5 -o b.nc --no-checks --robust")
    assert ga.open_analysis("b.nc").mean.max() < 1016


def test_a_remote_gross_value_does_not_stretch_the_grid(geoassim):
    write_pressures(30, 1)
    rows = pd.read_csv("a.csv")
    rows.loc[0, ["lat", "lon"]] = 10, -40
    rows.to_csv("a.csv", index=False)
    geoassim("analyze a.csv -o a.nc")
    assert ga.open_analysis("a.nc").mean["lat"].min() > 37


def test_validate_does_not_score_them(geoassim):
    write_pressures(40, 2)
    done = geoassim("validate a.csv --json --family exponential")
    scores = json.loads(done.out)
    assert (scores["count"], scores["rmse"] < 0.6, "7777.7" in done.err) == (38, True, True)


def test_fit_covariance_says_what_it_leaves_out():
    obs = series.twin(0, stations=30, hours=4).obs
    spoiled = obs.assign(value=obs["value"].where(np.arange(120) != 7, 9999))
    with pytest.warns(ga.GeoassimWarning, match="leaves out 1 of 120.*9999"):
        fit = ga.fit_covariance(spoiled)
    assert fit.error == ga.fit_covariance(obs.drop_isel(obs=7)).error


@pytest.mark.long
@pytest.mark.parametrize("options", ["--step 1", "--background b.nc", "--step 1 --method letkf"])
def test_a_cycle_is_as_without_the_gross_value(geoassim, options):
    twin = series.twin(0, stations=25, hours=5, step=1)
    twin.background.to_netcdf("b.nc")
    rows = twin.obs.to_dataframe().drop(columns="error")
    for name, value in (("a", np.nan), ("c", 7777.7)):
        rows.loc[30, "value"] = value
        rows.to_csv("a.csv", index=False)
        assert geoassim(f"cycle a.csv {options} -o {name}.nc").code == 0
    clean, spoiled = ga.open_analysis("a.nc"), ga.open_analysis("c.nc")
    assert spoiled.observations["qc"][30] == 9
    for ours, theirs in ((spoiled.mean, clean.mean), (spoiled.variance, clean.variance)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3)


def test_rows_that_the_source_flags_are_never_fitted():
    obs = series.twin(0, stations=30, hours=3).obs
    flagged = obs.assign(qc=("obs", np.where(np.arange(90) % 3, 0, 10)))
    for background in (None, ga.make_grid(lat=(36, 44), lon=(-94, -84)) + 60):
        found, wanted = (
            ga.fit_covariance(rows, background, family="exponential")
            for rows in (flagged, obs.isel(obs=flagged["qc"] == 0))
        )
        assert (found.count, found.error) == (60, wanted.error)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "most"), [("colorado_ppt", 26), ("sic97", 2)])
def test_rain_keeps_as_many_peaks_as_in_the_first_release(real, name, most):
    rows = pd.read_csv(real / "skill" / f"{name}.csv.gz").dropna(subset="value")
    rejected = 0
    for _, one in rows.groupby(rows.get("time", 0 * rows["lat"])):
        obs = ga.make_observations(one["value"], one["lat"], one["lon"])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ga.GeoassimWarning)
            result, _ = analyze_automatically(
                obs, None, None, Choices(step=2, family="exponential")
            )
        rejected += int((result.observations["qc"] != 0).sum())
    assert rejected <= most
