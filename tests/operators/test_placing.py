import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga

GRID = ga.make_grid(lat=(38, 42), lon=(-92, -88))
OI = ga.OI(ga.Exponential(1, 200))
CAM = [226.513, 524.687, 859.535]
HYBRID = {"long_name": "hybrid level at midpoints (1000*(A+B))", "units": "hPa"}


def layered(name, values, **attrs):
    """A field that is 0, 1, 2 and so on along its levels."""
    field = (xr.DataArray(np.arange(float(len(values))), dims=name) + GRID).rename("x")
    return field if attrs.get("bare") else field.assign_coords({name: (name, values, attrs)})


def seen(state, level=None, units=None, **more):
    obs = ga.make_observations(1, 40, -90, 1, level=level, level_units=units, **more)
    return ga.analyze(state, obs, OI).observations["background"].values


@pytest.mark.parametrize(
    ("field", "own"),
    [
        (layered("level", np.arange(1, 61), long_name="model_level_number"), 2),
        (layered("level", np.arange(1, 61)), 2),
        (layered("bottom_top", range(5), bare=True), 1),
        (layered("lev", CAM, **HYBRID), CAM[1]),
        (layered("lev", CAM, units="hPa", formula_terms="a: hyam b: hybm ps: PS"), CAM[1]),
        (layered("lev", CAM, units="hPa").assign_coords(hybm=("lev", [0, 0.4, 0.9])), CAM[1]),
        (layered("lev", [0.2, 0.6, 0.99]), 0.6),
        (
            layered("s", [0.2, 0.6, 0.99], standard_name="atmosphere_sigma_coordinate", axis="Z"),
            0.6,
        ),
        (layered("hybrid", [1, 40, 137], units="1"), 40),
        (
            layered(
                "z", [20, 300, 900], units="m", standard_name="atmosphere_hybrid_height_coordinate"
            ),
            300,
        ),
    ],
)
def test_model_levels_take_no_pressure_or_height_but_their_own_numbers(field, own):
    for level, units in ((46, "hPa"), (500, "hPa"), (0.5, "km")):
        with pytest.raises(ga.InputError, match=r"model levels.*with no units"):
            seen(field, level, units)
    assert seen(field, own) == pytest.approx(1)


@pytest.mark.parametrize(
    ("field", "level", "units"),
    [
        (layered("level", [1000, 850, 500]), 850, "hPa"),
        (layered("level", [1000, 850, 500]), 850, None),
        (layered("plev", [1e5, 85e3, 5e4]), 85e3, "Pa"),
        (layered("z", [0, 1, 2]), 1, "km"),
        (layered("level", [0, 500, 1000]), 500, "m"),
        (layered("depth", [0, 10, 20], units="m", long_name="depth of model levels"), 10, "m"),
        (layered("lev", CAM, **HYBRID), CAM[1], "hPa"),
        (layered("hybrid", [1, 40, 137], units="1"), 40, "model level"),
    ],
)
def test_levels_that_do_agree(field, level, units):
    assert seen(field, level, units) == pytest.approx(1)


@pytest.mark.parametrize(("name", "attrs"), [("p", {"units": "hPa"}), ("plev", {}), ("level", {})])
def test_a_height_is_no_pressure(name, attrs):
    with pytest.raises(ga.InputError, match=r"a height \(850 m\).* are pressures"):
        seen(layered(name, [1000, 850, 500], **attrs), 850, "m")


@pytest.mark.parametrize("field_sign", [1, -1])
@pytest.mark.parametrize("row_sign", [1, -1])
@pytest.mark.parametrize("is_stated", [True, False])
def test_depths_and_heights_meet_with_their_signs(field_sign, row_sign, is_stated):
    way = {1: "down", -1: "up"}
    field = layered("z", field_sign * np.array([0, 50, 100]), units="m", positive=way[field_sign])
    obs = ga.make_observations(1, 40, -90, 1, level=row_sign * np.array([0, 25, 100]))
    obs["level"].attrs = {"units": "m"} | ({"positive": way[row_sign]} if is_stated else {})
    assert_allclose(ga.analyze(field, obs, OI).observations["background"], [0, 0.5, 2])


def test_a_height_in_the_air_is_not_a_depth():
    obs = ga.make_observations(1, 40, -90, 1, level=10)
    obs["level"].attrs = {"units": "m", "positive": "up"}
    with pytest.warns(ga.GeoassimWarning, match="outside the levels"):
        ga.analyze(layered("depth", [0, 50], units="m"), obs, OI)


def test_a_flight_is_not_taken_for_the_surface_in_silence():
    obs = ga.make_observations(1, [39, 41], -90, 1, level=[0.1, 9], level_units="km")
    with pytest.warns(ga.GeoassimWarning, match="all are used as one"):
        ga.analyze(GRID, obs, OI)


def winds(names, turn, attrs=({}, {}), dims=("y", "x")):
    """A wind of 3 and 4 along the axes of a grid that is turned by some degrees."""
    place = (np.arange(-2, 3) + 1j * np.arange(-2, 3)[:, None]) * np.exp(1j * np.radians(turn))
    coords = {"lat": (dims, 40 + place.imag), "lon": (dims, -90 + place.real)}
    fields = zip(names, (3.0, 4.0), attrs, strict=True)
    return xr.Dataset({n: (dims, np.full((5, 5), v), own) for n, v, own in fields}, coords)


GRIB = [{"GRIB_uvRelativeToGrid": 1, "standard_name": f"{w}ward_wind"} for w in ("east", "north")]
ALONG_GRID = [
    (("u", "v"), GRIB, ("y", "x")),
    (("x_wind", "y_wind"), ({}, {}), ("y", "x")),
    (("a", "b"), [{"standard_name": f"{axis}_wind"} for axis in "xy"], ("y", "x")),
    (("U10", "V10"), ({}, {}), ("south_north", "west_east")),
]


@pytest.mark.parametrize(("names", "attrs", "dims"), ALONG_GRID)
def test_each_mark_of_a_wind_along_the_grid_is_honoured(names, attrs, dims):
    def analysed(state, variable):
        obs = ga.make_observations(3, 40, -90, 1, variable=variable, azimuth=90)
        method = ga.OI(dict.fromkeys(names, OI.covariance))
        operators = {variable: ga.LineOfSight(*names)} if variable == "los_wind" else None
        return ga.analyze(state, obs, method, operators=operators).observations["background"]

    turned = winds(names, 20, attrs, dims)
    turn = np.arctan(np.tan(np.radians(20)) / np.cos(np.radians(40)))
    for variable in (names[0], "u", "los_wind"):
        eastward = 3 * np.cos(turn) - 4 * np.sin(turn)
        assert analysed(turned, variable) == pytest.approx(eastward, abs=0.01)
        assert analysed(winds(names, 0, attrs, dims), variable) == pytest.approx(3)
    for name, way in zip(names, ("east", "north"), strict=True):
        turned[name].attrs |= {"standard_name": f"{way}ward_wind", "GRIB_uvRelativeToGrid": 0}
    assert analysed(turned, names[0]) == pytest.approx(3)


def test_scalars_and_unmarked_winds_on_a_turned_grid_are_used():
    assert seen(winds("tq", 20, [{"GRIB_uvRelativeToGrid": 1}] * 2)["t"]) == pytest.approx(3)
    assert seen(winds("uv", 20)["u"]) == pytest.approx(3)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Unable to decode time")
@pytest.mark.parametrize(
    ("name", "variable", "level", "units", "message"),
    [
        ("cams_eac4_ozone_model_levels.nc", "go3", 46, "hPa", "model levels"),
        ("geoschem_speciesconc.nc4", "SpeciesConc_O3", 500, "hPa", "model levels"),
        ("nam_awp211_uvt.grib2", "u", 250, "hPa", "relative to its grid"),
        ("wrfout_lambert_cropped.nc", "U10", None, None, "relative to its grid"),
        ("wrfout_lambert_cropped.nc", "T2", None, None, None),
        ("nam_awp211_uvt.grib2", "t", 250, "hPa", None),
        ("wrfout_mercator.nc", "U10", None, None, None),
    ],
)
def test_real_models(real, name, variable, level, units, message):
    path = real / "models" / name
    field = (xr.open_dataset(path) if "mercator" in name else ga.open_state(path))[variable]
    field = field.isel({dim: 0 for dim in field.dims if dim.lower() == "time"})
    lat, lon = (
        next(float(c.mean()) for n, c in field.coords.items() if kind in n.lower())
        for kind in ("lat", "lon")
    )
    obs = ga.make_observations(
        5 if "U" in variable else 270, lat, lon, 1, level=level, level_units=units
    )
    if message is None:
        assert ga.analyze(field, obs, OI).observations["qc"].values == 0
    else:
        with pytest.raises(ga.InputError, match=message):
            ga.analyze(field, obs, OI)


def test_wrf_winds_that_the_user_has_turned_are_used(real):
    wrf = xr.open_dataset(real / "models" / "wrfout_lambert_cropped.nc").isel(Time=0)
    u = (wrf["U10"] * wrf["COSALPHA"] - wrf["V10"] * wrf["SINALPHA"]).rename("U10")
    obs = ga.make_observations(5, u["XLAT"].mean(), u["XLONG"].mean(), 1)
    assert ga.analyze(u, obs, OI).observations["qc"] == 0


@pytest.mark.parametrize(
    ("times", "count"),
    [
        (["2022-01-09", "2022-07-09", "2022-07-09"], 2),
        (["2022-01-09T03:00", "2022-01-10T00:00", "2022-01-10T00:00", "2022-01-10T05:00"], 2),
        (["2022-01-09T03:10", "2022-01-11T04:00:01.5", "2022-01-11T04:20"], 2),
        (["2022-01-09T03:10:07.25", "2022-01-11T04:00:01.5"], 1),
        ([0.5, 7.25, 7.25], 2),
    ],
)
def test_the_refusal_of_several_days_names_a_time_that_works(times, count):
    frame = pd.DataFrame({"lat": 39 + np.arange(len(times)) / 2, "lon": -90, "x": 1, "time": times})
    with pytest.raises(ga.InputError, match="one analysis takes one time") as refusal:
        ga.analyze(GRID, ga.read_observations(frame, error=1), OI)
    time = re.search(r'time="?([-\d.T:]+)', str(refusal.value))[1]
    chosen = ga.read_observations(frame, error=1, time=time)
    assert ga.analyze(GRID, chosen, OI).observations.sizes["obs"] == count
