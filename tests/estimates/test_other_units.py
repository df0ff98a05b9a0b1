import re
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import geoassim as ga
from geoassim.units import conversion

GRID = ga.make_grid(lat=(38, 43), lon=(-93, -87), step=0.5)
WAVE = np.sin(GRID["lat"].values[:, None]) * np.cos(GRID["lon"].values / 1.5)
# The field's units, mean and variation, and the units that the values are really in.
MISTAKES = [
    ("K", 288, 0, "degC"),
    ("K", 288, 4, "degC"),
    ("K", 255, 4, "degF"),
    ("degC", 15, 0, "degF"),
    ("degC", -8, 4, "degF"),
    ("degC", 15, 4, "K"),
    ("degF", 60, 7, "degC"),
    ("Pa", 101300, 500, "hPa"),
    ("hPa", 1013, 5, "Pa"),
    ("hPa", 1013, 0, "inHg"),
    ("hPa", 1013, 5, "kPa"),
    ("ppb", 50, 15, "ppm"),
    ("mol mol-1", 5e-8, 1e-8, "ppb"),
    ("1", 0.7, 0.2, "%"),
    ("m s-1", 0, 10, "knot"),
    ("m s-1", 12, 8, "km/h"),
]


def twin(units, mean, variation, really=None, bias=0.0, factor=1.0, count=12, seed=0, days=1):
    """A background, and rows of the truth that state no units."""
    random = np.random.default_rng(seed)
    field = GRID.copy(data=mean + variation * WAVE).rename("x").assign_attrs(units=units)
    lat, lon = random.uniform(38, 43, count), random.uniform(-93, -87, count)
    seen = field.interp(lat=xr.DataArray(lat), lon=xr.DataArray(lon)).values
    truth = factor * seen + bias + (variation / 10 or 2) * random.normal(size=(days, count))
    change = conversion(units, really or units)
    columns = {"lat": np.tile(lat, days), "lon": np.tile(lon, days)}
    columns["time"] = pd.date_range("2022-01-09", periods=days).repeat(count)
    return field, pd.DataFrame(columns | {"zork": truth.ravel() * change.scale + change.offset})


@pytest.mark.long
@pytest.mark.parametrize(("units", "mean", "variation", "really"), MISTAKES)
@pytest.mark.parametrize("width", [1, 300])
def test_the_likely_units_are_named_however_wide_the_errors(units, mean, variation, really, width):
    field, frame = twin(units, mean, variation, really)
    method = ga.OI(ga.Exponential(width * (variation or 2), 200))
    with pytest.warns(ga.GeoassimWarning, match=f'other units.*units="{really}"'):
        ga.analyze(field, ga.read_observations(frame, error=1), method)
    cured = ga.analyze(field, ga.read_observations(frame, error=1, units=really), method)
    seen = cured.observations
    assert abs(seen["value"] - seen["background"]).max() < 3 * (variation or 2)


def test_when_the_checks_reject_everything_and_in_a_cycle():
    field, frame = twin("K", 288, 4, "degC", days=3)
    obs, method = ga.read_observations(frame, error=1), ga.OI(ga.Exponential(2, 200))
    with pytest.warns(ga.GeoassimWarning) as caught:
        ga.analyze(field, obs.isel(obs=slice(12)), method, checks=[ga.BackgroundCheck()])
    assert 'units="degC"' in str(caught[0].message)
    with pytest.warns(ga.GeoassimWarning, match='units="degC"'):
        ga.cycle(field, obs, method, lambda state, start, end: state)


@pytest.mark.long
@pytest.mark.parametrize("more", ["analyze", "analyze --checks", "analyze --robust", "cycle"])
def test_the_command_lines_cure_works(geoassim, more):
    field, frame = twin("K", 288, 0, "degC", days=8 if more == "cycle" else 1)
    field.to_netcdf("b.nc"), frame.to_csv("a.csv", index=False)
    command = f"{more} a.csv --background b.nc -o c.nc"
    said = " ".join(geoassim(command).err.split())
    cured = geoassim(command, *shlex.split(re.search(r"--units \w+", said)[0]))
    assert (cured.code, "other units" in cured.err) == (0, False)
    assert float(xr.load_dataset("c.nc")["x"].mean()) == pytest.approx(288, abs=2)


def test_units_that_only_the_rows_state_or_state_wrongly_or_nobody_states():
    field, frame = twin("K", 288, 4, "degC")
    method, bare = ga.OI(ga.Exponential(300, 200)), field.drop_attrs(deep=False)
    for state, units, cure in (
        (bare, "degC", "The background would agree in K"),
        (field, "K", "said to be in K, and would agree in degC"),
        (bare, None, "If the background is in K"),
    ):
        with pytest.warns(ga.GeoassimWarning, match=cure):
            ga.analyze(state, ga.read_observations(frame, error=1, units=units), method)


def test_a_height_against_a_geopotential():
    field, frame = twin("m2 s-2", 55000, 900, factor=1 / 9.80665)
    with pytest.warns(ga.GeoassimWarning, match="geopotential"):
        ga.analyze(field, ga.read_observations(frame, error=9), ga.OI(ga.Exponential(5e4, 200)))


BIASES = [
    ("K", 288, 4, 20, 1),
    ("K", 288, 0, -30, 1),
    ("degC", 15, 4, 12, 1),
    ("degC", -25, 4, 12, 1),
    ("hPa", 1013, 5, -40, 1),
    ("ppb", 30, 10, 40, 1),
    ("ppb", 30, 10, 0, 2),
    ("ug m-3", 5, 3, 0, 10),
    ("m s-1", 5, 0, 5, 1),
    ("m s-1", 5, 2, 5, 1),
    ("m s-1", 0, 10, 8, 1),
    ("m", 1, 0.3, 2.3, 1),
    ("", 15, 4, 44, 1),
    ("", 10, 4, 0, 2),
]


@pytest.mark.long
@pytest.mark.parametrize(("units", "mean", "variation", "bias", "factor"), BIASES)
@given(seed=st.integers(0, 10**6), count=st.integers(3, 40))
def test_a_biased_background_is_not_suspected(units, mean, variation, bias, factor, seed, count):
    field, frame = twin(units, mean, variation, None, bias, factor, count, seed)
    obs = ga.make_observations(frame["zork"], frame["lat"], frame["lon"], 1)
    assert not ga.analyze(field, obs, ga.OI(ga.Exponential(3, 200))).observations["qc"].any()


@pytest.mark.parametrize("value", [0.0, 240.0])
def test_a_background_that_is_mostly_zero_is_not_suspected(value):
    field, frame = twin("m", -100, 500, count=20)
    obs = ga.make_observations(value, frame["lat"], frame["lon"], 100)
    result = ga.analyze(field.clip(min=0), obs, ga.OI(ga.Exponential(300, 200)))
    assert not result.observations["qc"].any()
