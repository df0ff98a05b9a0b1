"""Winds along the axes of a projected grid, staggered or not."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases

LAMBERT = pyproj.Proj(proj="lcc", lat_1=45, lat_2=45, lat_0=45, lon_0=-120, R=6371e3)
POLAR = pyproj.Proj(proj="stere", lat_0=90, lon_0=-120, R=6371e3)
CENTRES, EDGES = np.arange(-4, 5) * 1e5, np.arange(-4.5, 5) * 1e5
MODELS = [ga.Exponential(3, 400), ga.NondivergentWind(3, 400)]


def component(name, x, y, projection, offset):
    """A field whose value is the angle of its grid's x axis, from the projection's own formula."""
    dims = ["south_north" + "_stag" * (len(y) > 9), "west_east" + "_stag" * (len(x) > 9)]
    lon, lat = projection(*np.meshgrid(x + offset, y), inverse=True)
    cone = np.sin(np.pi / 4) if projection is LAMBERT else 1
    suffix = f"_{name}" * (len(x) + len(y) > 18)
    coords = {f"XLAT{suffix}": (dims, lat), f"XLONG{suffix}": (dims, lon)}
    return xr.DataArray(-cone * np.radians(lon + 120), coords, dims, attrs={"units": "m s-1"})


def wrf(u, v, staggered=True, projection=LAMBERT, offset=2.5e6):
    """The wind that is (u, v) relative to the Earth everywhere."""
    along = EDGES if staggered else CENTRES
    a, b = (
        component("U", along, CENTRES, projection, offset),
        component("V", CENTRES, along, projection, offset),
    )
    U, V = u * np.cos(a) + v * np.sin(a), v * np.cos(b) - u * np.sin(b)
    return xr.Dataset({"U": U.assign_attrs(a.attrs), "V": V.assign_attrs(a.attrs)})


def stations(variable, value=0.0, projection=LAMBERT, offset=2.5e6, **more):
    x, y = np.random.default_rng(0).uniform(-3e5, 3e5, (2, 12))
    lon, lat = projection(x + offset, y, inverse=True)
    return ga.make_observations(value, lat, lon, 1, variable=variable, **more)


def equivalents(state, obs):
    return ga.analyze(state, obs, cases.OI).observations["background"].values


@pytest.mark.parametrize("staggered", [False, True])
def test_stations_and_beams_get_the_wind_relative_to_the_earth(staggered):
    state = wrf(10, 4, staggered)
    for variable, expected in (("u", 10), ("U", 10), ("v", 4), ("los_wind", 5 + 4 * 0.75**0.5)):
        for form in (state, state.transpose(*reversed(list(state.dims))).chunk(4)):
            assert_allclose(
                equivalents(form, stations(variable, 5, azimuth=30)), expected, atol=2e-3
            )


def test_across_the_pole():
    state = wrf(0, 0, projection=POLAR, offset=0)
    obs = stations("u", 1, POLAR, 0)
    state["U"][:] = 10
    assert_allclose(equivalents(state, obs), 10 * np.cos(np.radians(obs["lon"] + 120)), atol=0.01)


def test_an_x_axis_that_runs_backwards():
    state = wrf(10, 4, False).assign_coords(west_east=CENTRES).isel(west_east=slice(None, None, -1))
    assert_allclose(equivalents(state, stations("v", 5)), 4, atol=2e-3)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize(("projection", "offset"), [(LAMBERT, 2.5e6), (POLAR, 2e6)])
def test_the_analysis_is_that_of_the_earths_frame_turned_to_the_grid(model, projection, offset):
    where = {"projection": projection, "offset": offset}
    obs, state = stations(["u", "v", "v"] * 4, np.arange(12.0) - 5, **where), wrf(0, 0, **where)
    result = ga.analyze(state, obs, ga.OI(model))
    for name, x, y in (("U", EDGES, CENTRES), ("V", CENTRES, EDGES)):
        turn = component(name, x, y, projection, offset)
        calm = (0 * turn).rename(dict(zip(turn.dims, "yx", strict=True)))
        earth = ga.analyze(xr.Dataset({"u": calm, "v": calm}), obs, ga.OI(model)).mean
        u, v = (earth["u"], earth["v"]) if name == "U" else (earth["v"], -earth["u"])
        assert result.mean[name].dims == state[name].dims
        assert_allclose(
            result.mean[name], u.values * np.cos(turn) + v.values * np.sin(turn), atol=2e-3
        )


def test_draws_of_a_nondivergent_wind_have_no_divergence_on_the_staggered_grid():
    drawn = MODELS[1].sample(wrf(0, 0), 20, seed=0)
    along_x, along_y = np.diff(drawn["U"], axis=2), np.diff(drawn["V"], axis=1)
    assert (along_x + along_y).std() < 0.05 * along_x.std()


def test_an_ensemble_is_drawn_towards_the_observed_wind():
    state = wrf(0, 0)
    prior = ga.Exponential(10, 5000).sample(state, 60, seed=0)
    obs = stations(["u", "v"] * 6, [10, 4] * 6)
    result = ga.analyze(prior, obs, ga.LETKF(ga.GaspariCohn(3000)))
    for name in "UV":
        assert abs((result.mean[name] - wrf(10, 4)[name]).mean()) < 0.7


def test_one_component_alone_is_refused():
    with pytest.raises(ga.InputError, match="needs both components"):
        equivalents(wrf(10, 4)["U"], stations("u"))


@pytest.mark.long
def test_the_command_keeps_the_other_component(geoassim):
    wrf(10, 4).to_netcdf("b.nc")
    stations("u", 12).to_dataframe().to_csv("a.csv", index=False)
    done = geoassim("analyze a.csv --background b.nc --std 5 --length 20000 -o a.nc --plot a.png")
    assert done.code == 0, done.err
    xr.testing.assert_allclose(ga.open_analysis("a.nc").mean["V"], wrf(12, 4)["V"], atol=0.2)


def test_arrows_point_where_the_wind_blows():
    def arrows(state):
        ax = ga.plot.wind(state, extent=(-92, -86, 39, 43))
        quiver = next(one for one in ax.collections if hasattr(one, "U"))
        return np.degrees(np.arctan2(quiver.V, quiver.U)).mean()

    grid = ga.make_grid(lat=(38, 44), lon=(-93, -85))
    assert arrows(wrf(10, 4)) == pytest.approx(
        arrows(xr.Dataset({"u": grid + 10, "v": grid + 4})), abs=1
    )


def test_nam(real):
    state = ga.open_state(real / "models/nam_awp211_uvt.grib2", variable=["u", "v"])
    obs = ga.make_observations(
        [60.034, -51.203], 51.65523, 301.91022, 1, variable=["u", "v"], level=250, level_units="hPa"
    )
    assert_allclose(equivalents(state, obs), obs["value"], atol=0.01)


def test_perfect_winds_give_no_increment_on_the_nam_grid(real):
    state = ga.open_state(real / "models/nam_awp211_uvt.grib2", variable=["u", "v"])
    state = (
        state.isel({state["u"].dims[0]: 0}).compute() if state["u"].ndim > 2 else state.compute()
    )
    turn = -np.sin(np.radians(25)) * np.radians(state["longitude"] - 265)
    U, V = state["u"], state["v"]
    winds = {"u": U * np.cos(turn) - V * np.sin(turn), "v": U * np.sin(turn) + V * np.cos(turn)}
    lat, lon = (state[name].values[::4, ::4].ravel() for name in ("latitude", "longitude"))
    obs = ga.join_observations(
        [
            ga.make_observations(w.values[::4, ::4].ravel(), lat, lon, 1, variable=n)
            for n, w in winds.items()
        ]
    )
    increment = ga.analyze(state, obs, ga.OI(ga.NondivergentWind(5, 300))).increment
    assert max(abs(increment[name]).max() for name in "uv") < 0.01


@pytest.mark.long
def test_wrf(real):
    path = real / "models/wrfout_lambert_cropped.nc"
    with xr.open_dataset(path) as file:
        sine, cosine = (float(file[name][4, 5]) for name in ("SINALPHA", "COSALPHA"))
    state = ga.open_state(path, variable=["U", "V"]).isel(Time=1)
    place = {"variable": ["u", "v"], "level": 10}
    found = equivalents(state, ga.make_observations(5, 30.134823, 87.156006, 1, **place))
    expected = 5.15202 * cosine - 5.41441 * sine, 5.41441 * cosine + 5.15202 * sine
    assert_allclose(found, expected, atol=0.01)

    # At a pressure, each of the four staggered points is read in its own column, which slopes.
    def at_pressure(name, pressure, points):
        columns = [(state[pressure][:, j, i], state[name][:, j, i]) for j, i in points]
        return np.mean([np.interp(-np.log(39518.2), -np.log(p), wind) for p, wind in columns])

    u = at_pressure("U", "air_pressure_u", [(4, 5), (4, 6)])
    v = at_pressure("V", "air_pressure_v", [(4, 5), (5, 5)])
    place |= {"level": 39518.2, "level_units": "Pa"}
    found = equivalents(state, ga.make_observations(5, 30.134823, 87.156006, 1, **place))
    assert_allclose(found, (u * cosine - v * sine, v * cosine + u * sine), atol=0.01)


def test_the_rounding_of_a_fine_grid_does_not_turn_the_wind():
    dims, along = ("south_north", "west_east"), 30.0 * np.arange(60)
    lon, lat = LAMBERT(*np.meshgrid(along + 2.5e6, along), inverse=True)
    turn, attrs = -np.sin(np.pi / 4) * np.radians(lon + 120), {"units": "m s-1"}
    state = xr.Dataset(
        {"U": (dims, 20 * np.cos(turn), attrs), "V": (dims, -20 * np.sin(turn), attrs)},
        {"XLAT": (dims, np.float32(lat)), "XLONG": (dims, np.float32(lon))},
    )
    inner = np.s_[2:-2:5, 2:-2:5]
    obs = ga.make_observations(0.0, lat[inner].ravel(), lon[inner].ravel(), 1, variable="v")
    assert_allclose(equivalents(state, obs), 0, atol=0.03)


def test_the_winds_of_wps_are_a_pair():
    state = wrf(10, 4).rename(U="UU", V="VV")
    for name in ("UU", "VV"):
        state[name].attrs["stagger"] = name[0]
    assert_allclose(equivalents(state, stations("v", 5)), 4, atol=2e-3)
