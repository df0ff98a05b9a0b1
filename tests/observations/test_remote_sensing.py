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
    kernel, prior, weights = (
        np.array([[0.2, 0.8, 1.1], [0, 0.5, 1]]),
        [900, 950, 2000],
        np.array([0.1, 0.2, 0.3]),
    )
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


def test_a_shots_geometry():
    orbit = ga.lidar.Orbit("400 km", inclination=97, node=30)
    assert orbit.period == pytest.approx(5545, abs=1)
    shots = ga.lidar.conical_scan(orbit, 0, 21600, error=1)
    assert shots.sizes["obs"] == 43200
    # From each spot, follow the beam up to the orbit's height: there is the satellite.
    lat, lon, azimuth, elevation = (
        np.radians(shots[n].values) for n in ("lat", "lon", "azimuth", "elevation")
    )
    arc = np.pi / 2 - elevation - np.radians(45)
    assert_allclose(np.cos(elevation), np.sin(np.radians(45)) * 6771 / 6371)
    below = np.arcsin(np.sin(lat) * np.cos(arc) + np.cos(lat) * np.sin(arc) * np.cos(azimuth))
    east = lon + np.arctan2(
        np.sin(azimuth) * np.sin(arc) * np.cos(lat), np.cos(arc) - np.sin(lat) * np.sin(below)
    )
    angle, tilt = 2 * np.pi * shots["time"].values / orbit.period, np.radians(97)
    assert_allclose(np.sin(below), np.sin(tilt) * np.sin(angle), atol=1e-9)
    track = (
        np.radians(30)
        + np.arctan2(np.cos(tilt) * np.sin(angle), np.cos(angle))
        - 7.292115e-5 * shots["time"].values
    )
    assert_allclose(np.exp(1j * east), np.exp(1j * track), atol=1e-7)


def test_a_sideways_beam_looks_to_the_right_and_may_miss():
    first = ga.lidar.sideways_beam(
        ga.lidar.Orbit(400), "2000-01-01", "2000-01-01T00:01", error=1
    ).isel(obs=0)
    assert (first["lat"], first["azimuth"], first["lon"] > 0) == (
        pytest.approx(0, abs=1e-9),
        pytest.approx(270),
        True,
    )
    with pytest.raises(ga.InputError, match="misses the Earth"):
        ga.lidar.sideways_beam(ga.lidar.Orbit(800), 0, 60, error=1, angle=70)


def test_superobs_keep_beams_apart_and_carry_errors():
    azimuth, error = np.array([88.0, 95, 268, 359, 3]), np.array([1.0, 2, 1, 3, 3])
    value = (7 * np.sin(np.radians(azimuth)) - 3 * np.cos(np.radians(azimuth))) * np.cos(
        np.radians(40)
    )
    obs = ga.make_observations(
        value,
        40.3,
        -90.2,
        error,
        variable="los_wind",
        azimuth=azimuth,
        elevation=40,
        time="2001-01-01",
    )
    means = ga.superobs(obs, "200 km")
    assert means["count"].values.tolist() == [2, 1, 2]
    assert_allclose(means["error"], [0.8**0.5, 1, 3 / 2**0.5])
    assert_allclose(ga.superobs(obs, "200 km", correlation=1)["error"], [1.2, 1, 3])
    uniform = xr.Dataset({"u": cases.region() + 7, "v": cases.region() - 3})
    assert_allclose(means["value"], ga.LineOfSight()(uniform, means), atol=1e-3)
    assert ga.thin(obs, "200 km").sizes["obs"] == 3


def test_joined_tables_keep_their_units():
    obs = ga.join_observations(
        [ga.make_observations(1, 40, -90, 1, units=u, variable="x") for u in ("ppm", "ppb")]
    )
    rows = ga.analyze(cases.region().assign_attrs(units="ppb"), obs, cases.OI).observations
    assert_allclose([rows["value"], rows["error"]], [[1000, 1]] * 2)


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


def test_planned_shots_can_be_averaged():
    shots = ga.lidar.sideways_beam(ga.lidar.Orbit(400), 0, 600, error=2)
    assert ga.superobs(shots, "300 km")["count"].sum() == 1200
