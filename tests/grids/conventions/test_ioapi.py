import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases

DIMS = "TSTEP", "LAY", "ROW", "COL"
KEYS = "GDTYP", "P_ALP", "P_BET", "P_GAM", "XCENT", "YCENT"
LAMBERT = dict(zip(KEYS, (2, 33.0, 45.0, -97.0, -97.0, 40.0), strict=True))
CONE = pyproj.Proj(proj="lcc", lat_1=33, lat_2=45, lat_0=40, lon_0=-97, R=6370e3)
GRID = {"XORIG": 1.8e6, "YORIG": -1e5, "XCELL": 36e3, "YCELL": 24e3, "NCOLS": 6, "NROWS": 5}
X, Y = np.meshgrid(1.8e6 + 36e3 * np.arange(0.5, 6), -1e5 + 24e3 * np.arange(0.5, 5))
FLAGS = [(2016366, 233000), (2017001, 3000)]
TIMES = np.array(["2016-12-31T23:30", "2017-01-01T00:30"], "M8[us]")


def ioapi(fields, layers=1, flags=FLAGS, **header):
    """Each field is its values and its units."""
    shape = len(flags), layers, 5, 6
    variables = {
        name: (DIMS, np.broadcast_to(values, shape), {"units": f"{units:16}", "long_name": name})
        for name, (values, units) in fields.items()
    }
    flag = np.repeat(np.array(flags, "i4")[:, None], len(fields), axis=1)
    attrs = {"FTYPE": 1, "SDATE": flags[0][0], "STIME": flags[0][1], "TSTEP": 10000}
    return xr.Dataset(
        {"TFLAG": (("TSTEP", "VAR", "DATE-TIME"), flag), **variables},
        attrs=attrs | LAMBERT | GRID | header,
    )


def ozone(**more):
    return ioapi({"O3": (X * 3e-8, "ppmV")}, **more)


@pytest.fixture
def saved(tmp_path):
    def path_of(dataset, name="b.nc"):
        dataset.to_netcdf(tmp_path / name, format="NETCDF3_64BIT")
        return tmp_path / name

    return path_of


def seen(state, x, y, **more):
    lon, lat = CONE(x, y, inverse=True)
    obs = ga.make_observations(more.pop("value", 57), lat, lon, 1, **more)
    return ga.analyze(state, obs, cases.OI).observations["background"].values


@pytest.mark.long
@pytest.mark.parametrize(
    ("header", "proj"),
    [
        ((2, 33, 45, -97, -97, 40), "lcc +lat_1=33 +lat_2=45 +lon_0=-97"),
        ((2, -30, -30, 140, 150, -35), "lcc +lat_1=-30 +lat_2=-30 +lon_0=140"),
        ((3, 0, 10, 0, 10, 20), "merc +lon_0=10"),
        ((4, 50, 10, 0, 10, 50), "stere +lat_0=50 +lon_0=10"),
        ((6, 1, 45, -98, -98, 90), "stere +lat_0=90 +lat_ts=45 +lon_0=-98"),
        ((6, -1, -60, 20, 30, -70), "stere +lat_0=-90 +lat_ts=-60 +lon_0=20"),
        ((7, 20, 0, 100, 105, 15), "merc +lat_ts=20 +lon_0=100"),
        ((8, 49, 0.9996, -2, -2, 49), "tmerc +k=0.9996 +lon_0=-2"),
        ((9, 29.5, 45.5, -96, -96, 23), "aea +lat_1=29.5 +lat_2=45.5 +lon_0=-96"),
        ((10, 52, 0, 10, 10, 52), "laea +lat_0=52 +lon_0=10"),
        ((11, 0, 0, 30, 30, 0), "sinu +lon_0=30"),
    ],
)
def test_each_projection_counts_from_its_centre(saved, header, proj):
    state = ga.open_state(saved(ozone(**dict(zip(KEYS, header, strict=True)))))
    projection = pyproj.Proj(f"+proj={proj} +R=6370000")
    x, y = projection(*header[4:])
    assert_allclose([state["lon"], state["lat"]], projection(X + x, Y + y, inverse=True), atol=1e-7)
    assert_allclose(state["x"], X[0])


def test_utm_and_plain_degrees(saved):
    utm = ozone(GDTYP=5, P_ALP=17.0, XCENT=-1.4e6, YCENT=4e6)
    state = ga.open_state(saved(utm))
    expected = pyproj.Proj(32617)(X - 1.4e6, Y + 4e6, inverse=True)
    assert_allclose([state["lon"], state["lat"]], expected, atol=1e-6)
    plain = ozone(GDTYP=1, XORIG=-100.0, YORIG=30.0, XCELL=0.5, YCELL=0.25)
    corner = ga.open_state(saved(plain, "c.nc")).isel(ROW=1, COL=2)
    assert (corner["lat"], corner["lon"]) == (30.375, -98.75)


def test_times(saved):
    unwritten = ozone(flags=[*FLAGS, (0, 0)])
    for number, dataset in enumerate((ozone(), ozone().drop_vars("TFLAG"), unwritten)):
        assert (ga.open_state(saved(dataset, f"{number}.nc"))["time"].values == TIMES).all()
    always = ga.open_state(saved(ozone(flags=[(0, 0)], TSTEP=0)))
    assert_allclose(seen(always, 1.9e6, 0, units="ppb", time="1999-01-01"), 0.057, rtol=1e-4)


def test_stations_in_ppb_see_the_file_however_it_was_opened(saved):
    path = saved(ozone())
    for state in (ga.open_state(path, variable="O3"), xr.load_dataset(path)):
        assert_allclose(seen(state, 1.9e6, 0, units="ppb", time=TIMES[1]), 0.057, rtol=1e-4)
    with pytest.raises(ga.InputError, match="open it with open_state"):
        seen(xr.load_dataset(path)["O3"], 1.9e6, 0)


def test_layers_are_placed_by_the_meteorology(saved):
    sigma = {"VGTYP": 7, "VGTOP": 5000.0, "VGLVLS": [1, 0.9, 0.7, 0.4]}
    conc = saved(ioapi({"O3": (np.reshape([50, 55, 60], (3, 1, 1)), "ppbV")}, 3, **sigma))
    surface = saved(ioapi({"PRSFC": (85e3, "Pa")}), "2d.nc")
    state = ga.open_state(conc, variable="O3", time=TIMES[1], geometry=surface)
    assert state["LAY"].values.tolist() == [1, 2, 3]
    assert_allclose(seen(state, 1.9e6, 0, level=50 + 0.8 * 800, level_units="hPa"), 55, rtol=1e-5)
    assert_allclose(state.isel(LAY=[1, 2])["air_pressure"][:, 0, 0], [69e3, 49e3])
    elsewhere = saved(ioapi({"PRSFC": (85e3, "Pa")}, XORIG=0.0), "other.nc")
    with pytest.raises(ga.InputError, match="another grid"):
        ga.open_state(conc, geometry=elsewhere)


@pytest.mark.long
@pytest.mark.parametrize(
    ("names", "header", "u_at", "v_at"),
    [
        (("UWIND", "VWIND"), {}, (0, 0), (0, 0)),
        (("UWINDC", "VWINDC"), {}, (0, 12e3), (18e3, 0)),
        (("uwind", "vwind"), {"ISTAG": 1}, (18e3, 0), (0, 12e3)),
    ],
)
def test_winds_are_along_the_grid_at_their_own_points(saved, tmp_path, names, header, u_at, v_at):
    def along_grid(x, y):
        return (x + y) * 1e-4 - 180, (x - y) * 1e-4 - 185

    u, v = along_grid(X + u_at[0], Y + u_at[1])[0], along_grid(X + v_at[0], Y + v_at[1])[1]
    fields = {names[0]: (u, "M/S"), names[1]: (v, "M/S"), "TA": (X * 1e-4, "K")}
    state = ga.open_state(saved(ioapi(fields, **header)), time=TIMES[0])
    lon, lat = CONE(1.9e6, -3e4, inverse=True)
    turn = -np.radians(CONE.get_factors(lon, lat).meridian_convergence)
    earth = complex(*along_grid(1.9e6, -3e4)) * np.exp(1j * turn)
    expected = [earth.real, earth.imag, 190]
    obs = ga.make_observations(expected, lat, lon, 1, variable=[*names, "TA"])
    ga.analyze(state, obs, cases.OI).to_netcdf(tmp_path / "a.nc")
    for one in (state, ga.open_analysis(tmp_path / "a.nc").mean):
        assert_allclose(
            ga.analyze(one, obs, cases.OI).observations["background"], expected, atol=0.02
        )
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        latitudes = [n for n in file[f"{names[0]}_variance"].coordinates.split() if "lat" in n]
    assert latitudes == ["lat_u" if any(u_at) else "lat"]


def test_a_files_own_positions_count(saved):
    lon, lat = CONE(X, Y, inverse=True)
    fields = {"LAT": (lat, "DEGREES"), "LON": (lon, "DEGREES"), "HT": (X / 3e4, "M")}
    for centre, is_true in ((40.0, True), (50.0, False)):
        state = ga.open_state(saved(ioapi(fields, flags=[(0, 0)], YCENT=centre), f"{centre}.nc"))
        assert ("crs" in state.coords) == is_true
        assert_allclose(seen(state, 1.8e6 + 9e4, 0), 63, rtol=1e-4)


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (ozone(FTYPE=2).isel(ROW=0).rename(COL="PERIM"), "boundary file"),
        (ozone().isel(COL=slice(2, None)), "m3wndw"),
        (ozone(NCOLS=1).isel(COL=[0]), "lists sources"),
        (ozone(GDTYP=3), "GDTYP = 3"),
    ],
)
def test_what_is_no_known_grid_is_refused(saved, dataset, message):
    with pytest.raises(ga.InputError, match=message):
        ga.open_state(saved(dataset))


def test_cmaq(real):
    field = ga.open_state(real / "models/cmaq_ozone_lcc.ncf", variable="O3", time="2001-07-01T01")
    for at, place in (((0, 0), (18.358835, -121.662491)), ((60, 100), (40.353083, -86.511756))):
        assert_allclose([field["lat"][at], field["lon"][at]], place, atol=1e-6, rtol=0)
    obs = ga.make_observations(0.06, *place, 0.005, units="ppm", time="2001-07-01T01:00")
    assert_allclose(ga.analyze(field, obs, cases.OI).observations["background"], 57.994, atol=1e-3)


def test_layers_that_were_cut_out_of_a_file(saved):
    with pytest.warns(ga.GeoassimWarning, match="2 of the 35 layers"):
        ga.open_state(saved(ozone(layers=2, NLAYS=35)))


@pytest.mark.parametrize("layers", [1, 3])
def test_stations_at_the_surface_see_the_first_layer(saved, layers):
    values = np.reshape([50, 55, 60][:layers], (-1, 1, 1))
    state = ga.open_state(saved(ioapi({"O3": (values, "ppbV")}, layers)), time=TIMES[0])
    assert_allclose(seen(state, 1.9e6, 0, level="surface"), 50)


def test_a_pressure_among_layers_needs_the_meteorology(saved):
    state = ga.open_state(saved(ozone(layers=3)), time=TIMES[0])
    with pytest.raises(ga.InputError, match="model levels"):
        seen(state, 1.9e6, 0, level=500, level_units="hPa")
