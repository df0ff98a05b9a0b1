import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases, oracles


@pytest.mark.parametrize("chunks", [None, 4])
def test_line_of_sight(chunks):
    state = xr.Dataset(
        {"u10": cases.noise(cases.region(), 5), "v10": cases.noise(cases.region(), 5, seed=1)}
    )
    obs = cases.scattered(variable="los_wind", azimuth=np.linspace(0, 350, 25), elevation=40)

    def formula(state, obs):
        at, azimuth = cases.interpolated(state, obs), np.radians(obs["azimuth"])
        return (at["u10"] * np.sin(azimuth) + at["v10"] * np.cos(azimuth)) * np.cos(np.radians(40))

    expected = ga.analyze(state, obs, cases.LETKF, operators={"los_wind": formula})
    cases.assert_same(
        ga.analyze(state.chunk(chunks) if chunks else state, obs, cases.LETKF), expected
    )
    assert_allclose(ga.LineOfSight("u10", "v10")(state, obs), formula(state, obs))
    with pytest.raises(ga.InputError, match="azimuth"):
        ga.analyze(state, obs.drop_vars("azimuth"), cases.LETKF)


def ozone_profile():
    state = cases.region(4).expand_dims(level=[1000.0, 500, 100]) + 1000
    state["level"].attrs["units"] = "hPa"
    return state.rename("o3").assign_attrs(units="ppb")


def test_a_column_of_one_ppm_is_789_dobson_units_a_bar():
    obs = ga.make_observations(0.3, 40, -90, 0.01, variable="total", units="mol m-2")
    rows = ga.analyze(
        ozone_profile(), obs, ga.OI(ga.Exponential(50, 500)), operators={"total": ga.Column()}
    ).observations
    assert (rows["background"].item(), rows["value"].item()) == pytest.approx(
        (789.1, 672.4), abs=0.2
    )


@pytest.mark.parametrize("kind", [ga.OI, ga.KF])
def test_each_row_may_have_its_own_kernel(kind):
    kernel = np.array([[0.2, 0.8, 1.1], [0, 0.5, 1]])
    prior = [900, 950, 2000]
    weights = np.array([0.1, 0.2, 0.3])
    obs = ga.make_observations([560, 640], 42, -92, 5, variable="total").assign(
        ak=(("obs", "layer"), kernel)
    )
    operator = ga.Column(weights=weights, kernel="ak", prior=prior)
    result = ga.analyze(
        ozone_profile(), obs, kind(ga.Exponential(50, 500)), operators={"total": operator}
    )
    value = obs["value"].values - ((1 - kernel) * prior) @ weights
    mean, _ = oracles.kalman(
        np.full(3, 1000.0), 2500 * np.eye(3), kernel * weights, value, np.full(2, 25)
    )
    assert_allclose(result.mean.sel(lat=42, lon=-92), mean)


def test_labelled_profiles_are_aligned_and_converted():
    state, obs = ozone_profile(), ga.make_observations(0, 42, -92, 5)
    kernel, prior = (
        xr.DataArray(v, {"level": state["level"]}).sortby("level")
        for v in ([0.1, 0.5, 1], [1.0, 2, 3])
    )
    labelled = ga.Column(kernel=kernel, prior=prior.assign_attrs(units="ppm"))
    assert_allclose(
        labelled(state, obs), ga.Column(kernel=[0.1, 0.5, 1], prior=[1e3, 2e3, 3e3])(state, obs)
    )


def interpolating(state, obs):
    return state.interp(lat=obs["lat"], lon=obs["lon"])


@pytest.mark.parametrize(("lon", "given"), [((0, 350), -105), ((-180, 170), 255)])
def test_a_function_gets_longitudes_as_the_state_counts_them(lon, given):
    prior = cases.noise(ga.make_grid(lon=lon, step=10), 5)
    obs = ga.make_observations(10, 42, given, 1, variable="x")
    result = ga.analyze(prior, obs, cases.LETKF, operators={"x": interpolating})
    cases.assert_same(result, ga.analyze(prior, obs, cases.LETKF))
    assert result.observations["lon"].item() == given


def test_a_function_that_changes_the_units_and_keeps_their_name():
    prior = (240 + cases.noise(cases.region(), 5)).rename("t").assign_attrs(units="K")
    obs = ga.make_observations(-23, 42, -90, 1, variable="t", units="degC")
    celsius = {"t": lambda state, obs: interpolating(state, obs) - 273.15}
    with pytest.warns(ga.GeoassimWarning, match="other units"):
        ga.analyze(prior, obs, cases.LETKF, operators=celsius)


def test_a_misspelt_units_is_not_taken_for_a_column():
    with pytest.raises(ga.InputError, match="is units"):
        ga.make_observations(1, 0, 0, 1, unit="ppb")
