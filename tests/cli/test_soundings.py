"""Several files and quantities in one command, with sondes and swaths."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geoassim as ga
from geoassim.automatic.choices import Choices
from geoassim.automatic.season import cycle_automatically
from geoassim.automatic.single import analyze_automatically
from tests import swaths
from tests.operators.test_fine_profiles import sonde
from tests.operators.test_retrieval import H, on_pressures


@pytest.fixture
def files(geoassim):
    grid = ga.make_grid(lat=(30, 38), lon=(80, 90))
    fields = {
        "O3": (grid + 50).assign_attrs(units="ppb"),
        "tt": (grid + 280).assign_attrs(units="K"),
    }
    xr.Dataset(fields).to_netcdf("b.nc")
    for name, values in {"ozone [ppb]": [60, 62], "temperature [K]": [281, 283]}.items():
        table = pd.DataFrame({"lat": [31, 37], "lon": 85, name: values, "humidity [%]": 50})
        table.to_csv(f"{name[0]}.csv", index=False)


def test_each_quantity_has_its_own_error_and_its_own_lines(geoassim, files):
    done = geoassim(
        "analyze o.csv t.csv --variable ozone --variable temperature --background b.nc -o a.nc "
        "--field temperature=tt --error ozone=10 --error temperature=1 --std ozone=10 --std tt=2 "
        "--length 10"
    )
    assert (done.code, done.err) == (0, "")
    increment = ga.open_analysis("a.nc").increment.sel(lat=31, lon=85)
    assert [float(increment[name]) for name in ("O3", "tt")] == pytest.approx([5, 0.8])
    for text in ("ozone: 2 of 2 used", "of ozone (ppb)", "+11 before, +5.5 after", "+2 before"):
        assert text in done.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--variable ozone --variable no2", "'no2'"),
        ("--variable ozone --error no2=3", "given for 'no2', but there are ozone"),
        ("--variable ozone --error 3 --error ozone=3", "either one --error"),
        ("--variable ozone --error big", "takes a number"),
        ("--variable ozone --error 3 --std no2=1 --length 9", "--std is given for no2"),
        ("--variable ozone --field no2=O3", "--field pairs 'no2'"),
    ],
)
def test_a_name_that_is_of_nothing_is_refused(geoassim, files, options, message):
    done = geoassim(f"analyze o.csv --background b.nc -o a.nc {options}")
    assert done.code == 2 and message in done.err


def smooth_ozone():
    grid = ga.make_grid(lat=(30, 38), lon=(80, 90), step=1 / 3)
    profile = xr.DataArray([3e3, 8e3, 2e3, 400, 90, 60, 45, 40, 25], on_pressures()["level"].coords)
    state = (profile + grid).rename("O3").assign_attrs(units="ppb")
    return state, 1 + ga.Exponential(0.05, "400 km").sample(grid, 1, seed=3)[0]


@pytest.mark.long
@pytest.mark.parametrize(("count", "method"), [(300, "OI"), (20_000, "LETKF")])
def test_a_swath_corrects_a_single_run_with_no_settings(count, method):
    state, factor = smooth_ozone()
    obs = swaths.pixels(count, (30, 39))
    obs["error"][:] = 2e-3
    truth = (state * factor).assign_attrs(units="ppb")
    obs = ga.simulate_observations(truth, obs).fillna(0.1)
    with pytest.warns(ga.GeoassimWarning) if count < 999 else np.errstate():
        result, setup = analyze_automatically(obs, None, state.to_dataset(), Choices())
    assert result.attrs["method"] == method
    assert ("superobservations" in str(setup.notes)) == (count > 999)
    miss = (result.mean["O3"] - truth) / state
    assert (miss**2).mean() ** 0.5 < 0.5 * ((factor - 1) ** 2).mean() ** 0.5
    assert 0.3 < (miss**2).mean() / (result.variance["O3"] / state**2).mean() < 3


def test_a_sonde_beside_a_swath():
    state, factor = smooth_ozone()
    truth, obs = (state * factor).assign_attrs(units="ppb"), swaths.pixels(200)
    obs["value"][:], obs["error"][:] = H(truth, obs), 2e-3
    both = ga.join_observations([obs, sonde(3800, truth, units="ppb")])
    both["variable"] = "obs", ["ozone column"] * 200 + ["ozone"] * 3800
    result, setup = analyze_automatically(both, None, state.to_dataset(), Choices())
    assert "8 means between the levels" in str(setup.notes)
    assert [text.split(",")[0] for topic, text in setup.notes if topic == "Fit"] == ["ozone column"]
    assert not result.observations["qc"].any()


def test_one_sonde_fixes_no_length_scale_and_the_cure_works():
    state, _ = smooth_ozone()
    obs = sonde(900, (1.1 * state).assign_attrs(units="ppb"), units="ppb")
    obs["lat"] += np.linspace(0, 0.1, 900)
    with pytest.raises(ga.InputError, match=r'profiles of 1 place.*std="20%"'):
        analyze_automatically(obs, None, state.to_dataset(), Choices())
    choices = Choices(std="20%", length="300km", vertical="1 scale height")
    result, _ = analyze_automatically(obs, None, state.to_dataset(), choices)
    change = (result.increment["O3"] / state).sel(lat=32, lon=84, method="nearest")
    assert not result.observations["qc"].any() and abs(change - 0.1).max() < 0.04


@pytest.mark.long
@pytest.mark.parametrize("has_errors", [True, False])
def test_the_error_of_a_steep_profile_is_fitted_as_a_share(has_errors):
    state, _ = smooth_ozone()
    grid, random = state.isel(level=0, drop=True), np.random.default_rng(0)
    factor = 1 + ga.Exponential(0.1, "300 km").sample(grid, state.sizes["level"], seed=1)
    truth = state * factor.rename(member="level").assign_coords(level=state["level"])
    lat, lon = random.uniform(30, 38, (60, 1)), random.uniform(80, 90, (60, 1))
    lat, lon, level = (a.ravel() for a in np.broadcast_arrays(lat, lon, state["level"].values))
    obs = ga.make_observations(0 * lat, lat, lon, 1, level=level, level_units="hPa", units="ppb")
    exact = H(truth.assign_attrs(units="ppb"), obs)
    obs["value"][:] = exact * random.normal(1, 0.04, len(lat))
    obs["error"][:] = 0.04 * exact if has_errors else np.nan
    result, setup = analyze_automatically(obs, None, state.to_dataset(), Choices())
    assert "as shares of the background" in str(setup.notes)
    assert np.median(result.observations["error"] / exact) == pytest.approx(0.04, rel=0.3)
    ratio = ((result.mean["O3"] - truth) ** 2 / result.variance["O3"]).mean(["lat", "lon"])
    assert ratio.min() > 0.5 and ratio.max() < 2 and result.mean["O3"].min() > 0


def test_superobservations_are_unbiased_where_the_error_grows_with_the_value():
    obs = swaths.pixels(4000)
    obs["value"][:] = np.random.default_rng(0).lognormal(-2, 0.6, 4000)
    obs["error"][:] = 0.25 * obs["value"]
    means = ga.superobs(obs, "300 km")
    assert means["value"].weighted(means["count"]).mean() == pytest.approx(obs["value"].mean())


def test_a_column_that_is_only_called_profile_changes_nothing():
    state, _ = smooth_ozone()
    obs, method = sonde(90, state, units="ppb"), ga.OI(ga.Exponential(10, 300))
    obs["profile"].attrs.clear()
    assert ga.analyze(state, obs, method).observations.sizes["obs"] == 90


def test_persistence_refuses_columns_against_levels():
    obs = swaths.pixels(50).assign(time=("obs", np.arange(50).astype("M8[D]").astype("M8[s]")))
    with pytest.raises(ga.InputError, match="cannot spread a column's correction"):
        settings = {"every": "24h", "timescale": None, "smooth": False, "store": None}
        cycle_automatically(obs, smooth_ozone()[0].to_dataset(), Choices(), **settings)


def test_one_station_cycles_with_given_settings(geoassim, files):
    times = pd.date_range("2020-07-01", periods=6, freq="D")
    pd.DataFrame({"lat": 31, "lon": 85, "time": times, "ozone": 60}).to_csv("one.csv", index=False)
    command = "cycle one.csv --background b.nc --every 24h --std 10 --length 300 --error 10 -o c.nc"
    assert "Give --timescale 12h yourself" in geoassim(command).err
    assert geoassim(f"{command} --timescale 1h").code == 0
    assert ga.open_analysis("c.nc").mean.sel(lat=31, lon=85).values == pytest.approx([55] * 6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("row", "options", "changed"),
    [
        ({"variable": "los_wind", "azimuth": 45, "level (hPa)": 850}, "", {"U", "V"}),
        ({"variable": "los_wind", "azimuth": 45, "level (hPa)": 850}, "--field U", {"U", "V"}),
        ({"variable": "u"}, "--level surface", {"U10"}),
    ],
)
def test_a_wind_finds_the_fields_at_its_height(geoassim, row, options, changed):
    ground = ga.make_grid(lat=(30, 38), lon=(80, 90)).assign_attrs(units="m s-1")
    level = xr.DataArray([1000, 500], dims="level", attrs={"units": "hPa"})
    aloft = ground.expand_dims(level=2).assign_coords(level=level)
    xr.Dataset({"U": aloft, "V": aloft, "U10": ground, "V10": ground}).to_netcdf("b.nc")
    pd.DataFrame([{"lat": 31, "lon": 85, "value": 4, **row}]).to_csv("w.csv", index=False)
    done = geoassim(
        f"analyze w.csv --background b.nc --std 3 --length 99 --error 1 -o a.nc {options}"
    )
    assert done.code == 0
    increment = ga.open_analysis("a.nc").increment
    assert {name for name in increment if increment[name].max() > 0.5} == changed


def test_an_error_too_small_for_the_levels_is_named(geoassim):
    smooth_ozone()[0].coarsen(lat=5, lon=5, boundary="trim").mean().to_netcdf("b.nc")
    level = np.linspace(710, 840, 20)
    rows = {"lat": 33, "lon": 85, "level (hPa)": level, "ozone": 42 + 5 * (-1) ** np.arange(20)}
    pd.DataFrame(rows).to_csv("o.csv", index=False)
    command = "analyze o.csv --background b.nc --std 9 --length 99 --no-checks -o a.nc --error"
    assert "its own error is understated" in geoassim(f"{command} 0.1").err
    assert "understated" not in geoassim(f"{command} 5").err
