"""netCDF and HDF5 files of no known product: groups, times in pieces, flags and directions."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import geoassim as ga
from geoassim.observations.flags import Flag

LAT, LON = [10.0, 11, 12, 13], [20.0, 21, 22, 23]
PLACES = {"lat": ("n", LAT), "lon": ("n", LON)}
NOON = np.datetime64("2020-05-01T12:00")


def write(groups, path="file.nc", **attrs):
    xr.Dataset(groups.get("/", {}), attrs=attrs).to_netcdf(path)
    for group in [name for name in groups if name != "/"]:
        xr.Dataset(groups[group]).to_netcdf(path, mode="a", group=group)
    return path


def notes(obs):
    return "\n".join(text for _, text in obs.encoding["notes"])


def rejected(obs):
    return np.flatnonzero(obs["qc"] == Flag.SOURCE_FLAG).tolist() if "qc" in obs else []


@pytest.mark.parametrize(
    ("places", "values"), [("geolocation", "data"), ("/", "data"), ("a/navigation", "/")]
)
def test_values_in_another_group(places, values):
    data = {"aod": ("n", [1.0, 2, 3, 4]), "aod_error": ("n", [0.1] * 4)}
    obs = ga.read_observations(write({places: PLACES, values: data}))
    assert obs["value"].values.tolist() == [1, 2, 3, 4]
    assert obs["lat"].values.tolist() == LAT
    assert obs["error"].values.tolist() == [0.1] * 4


def test_a_group_with_its_own_values_takes_others_only_when_asked():
    path = write(
        {
            "/": PLACES | {"xco2": ("n", [1.0, 2, 3, 4])},
            "more": {"wind": ("n", [5.0, 6, 7, 8]), "site": ("n", list("abcd"))},
        }
    )
    obs = ga.read_observations(path)
    assert obs["value"].values.tolist() == [1, 2, 3, 4]
    assert "station" not in obs
    assert "the groups /more" in notes(obs)
    assert ga.read_observations(path, variable="wind")["value"].values.tolist() == [5, 6, 7, 8]
    obs = ga.read_observations(path, variable="xco2", where="wind>6")
    assert obs["value"].values.tolist() == [3, 4]


def eos_swath(name, first):
    """The netCDF library numbers unnamed dimensions anew in each group."""
    geo, data = ([f"phony_dim_{first + at + k}" for k in range(2)] for at in (0, 2))
    packing = {"Units": "DU", "ScaleFactor": 0.5, "Offset": 0.0, "MissingValue": -99}
    lat = first + np.arange(6.0).reshape(2, 3)
    return {
        f"HDFEOS/SWATHS/{name}/Geolocation Fields": {
            "Latitude": (geo, lat, {"Units": "deg"}),
            "Longitude": (geo, lat, {"Units": "deg"}),
            "SolarZenithAngle": (geo, lat),
            "Time": (geo[0], [862488010.0, 862488012.0], {"Units": "s"}),
        },
        f"HDFEOS/SWATHS/{name}/Data Fields": {
            "Column": (data, np.array([[600, 602, -99], [604, 606, 608]], "i2"), packing)
        },
    }


def test_an_hdf_eos_swath():
    obs = ga.read_observations(write(eos_swath("O3", 0)))
    np.testing.assert_array_equal(obs["value"], [300, 301, np.nan, 302, 303, 304])
    assert obs["value"].attrs["units"] == "DU"
    assert obs["lat"].values.tolist() == [0, 1, 2, 3, 4, 5]
    assert (obs["time"].values == NOON + np.repeat([0, 2], 3).astype("m8[s]")).all()


def test_a_name_in_two_swaths_is_chosen_by_its_path():
    path = write(eos_swath("A", 0) | eos_swath("B", 10))
    with pytest.raises(ga.InputError, match="HDFEOS/SWATHS/A/Data Fields/Column"):
        ga.read_observations(path, variable="Column")
    assert ga.read_observations(path, variable="B/Data Fields/Column")["lat"].item(0) == 10
    assert "SWATHS/B/Geolocation Fields, with other" in notes(ga.read_observations(path))


def test_values_that_fit_two_sets_of_positions_or_none():
    data = {"x": ("n", [1.0, 2, 3, 4]), "y": ("m", [1.0, 2, 3, 4])}
    path = write({"a": PLACES, "b": PLACES | {"lat": ("n", LON)}, "data": data})
    with pytest.raises(ga.InputError, match=r"each of /a, /b.*a/lat"):
        ga.read_observations(path, variable="x")
    obs = ga.read_observations(path, variable="x", columns={"lat": "b/lat", "lon": "b/lon"})
    assert obs["lat"].values.tolist() == LON
    with pytest.raises(ga.InputError, match="none of"):
        ga.read_observations(path, variable="y")


def test_a_real_profile_of_unnamed_dimensions(real):
    columns = {"value": "O3/Data Fields/L2gpValue"}
    with pytest.warns(ga.GeoassimWarning, match="is Aura MLS level 2, but with columns"):
        obs = ga.read_observations(real / "instruments/mls_o3_l2.he5", columns=columns)
    row = obs.isel(obs=np.flatnonzero(np.isclose(obs["level"], 10))[0])
    assert [row["lat"], row["value"]] == pytest.approx([7.42276, 9.82044e-6], rel=1e-5)


BASE = ((), 1588334400, {"units": "seconds since 1970-1-1 0:00:00 0:00"})
SECONDS = [0.0, 60, 120, 180]


@pytest.mark.parametrize(
    "time",
    [
        {"base_time": BASE, "time_offset": ("n", SECONDS, {"units": "seconds"})},
        {"base_time": BASE, "time_offset": ("n", SECONDS, {"units": "seconds since base_time"})},
        {"base_time": BASE, "time": ("n", SECONDS, {"units": "seconds since base_time"})},
        {"time_offset": ("n", SECONDS, {"units": "seconds since 2020-05-01 12:00:00 0:00"})},
        {"time": ("time", [BASE[1]], BASE[2]), "delta_time": ("n", [0, 1, 2, 3], {"units": "min"})},
        {"time": BASE, "sst_dtime": ("n", SECONDS, {"units": "second"})},
    ],
)
def test_a_base_and_an_offset(time):
    obs = ga.read_observations(write({"/": PLACES | time | {"x": ("n", LAT)}}))
    assert obs["value"].values.tolist() == LAT
    assert (obs["time"].values == NOON + np.arange(4).astype("m8[m]")).all()


def test_an_offset_of_another_name_is_added_when_it_is_named():
    path = write(
        {"/": PLACES | {"time": BASE, "lag": ("n", SECONDS, {"units": "s"}), "x": ("n", LAT)}}
    )
    assert (ga.read_observations(path, variable="x")["time"] == NOON).all()
    obs = ga.read_observations(path, columns={"time": "lag"})
    assert obs["time"].values[1] == NOON + np.timedelta64(1, "m")


def test_a_time_zone_is_no_offset():
    zone = ("n", [-5, -6, -7, -8], {"units": "hours", "long_name": "offset of the time zone"})
    path = write({"/": PLACES | {"time": BASE, "time_offset": zone, "x": ("n", LAT)}})
    assert (ga.read_observations(path, variable="x")["time"] == NOON).all()


def test_scans_that_have_the_parts_of_a_time():
    field = (("scan", "ray"), np.arange(6.0).reshape(2, 3))
    parts = {"Year": 2020, "Month": 5, "DayOfMonth": 1, "Hour": 12, "Minute": 0}
    scans = {name: ("scan", [n, n]) for name, n in parts.items()} | {"Second": ("scan", [0, 9])}
    groups = {"FS": {"Latitude": field, "Longitude": field}, "FS/T": scans, "FS/S": {"x": field}}
    obs = ga.read_observations(write(groups))
    assert (obs["time"].values == NOON + np.repeat([0, 9], 3).astype("m8[s]")).all()


VALUES = {"flag_values": [0, 1, 2, 3], "flag_meanings": "good not_bad bad_data cloudy"}
MASKS = {"flag_masks": [1, 2], "flag_meanings": "fit_failed sun_glint"}
BOTH = {"flag_masks": [3, 3], "flag_values": [0, 2], "flag_meanings": "good suspect"}
ARM = {"bit_1_assessment": "Indeterminate", "bit_2_assessment": "Bad"}


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "attrs", "is_ancillary", "bad"),
    [
        ("state", VALUES, True, [2]),
        ("state", MASKS, True, [1, 3]),
        ("state", BOTH, True, [2]),
        ("x_quality_flag", VALUES, False, [2]),
        ("quality_level", VALUES, False, [2]),
        ("qc_x", ARM, False, [2, 3]),
        ("qc_x", MASKS | {"flag_assessments": "Indeterminate Bad"}, False, [2, 3]),
        ("y_quality_flag", VALUES, False, []),
        ("state", MASKS, False, []),
    ],
)
def test_flags(name, attrs, is_ancillary, bad):
    x = ("n", LAT, {"ancillary_variables": name} if is_ancillary else {})
    path = write({"/": PLACES | {"x": x, name: ("n", [0, 1, 2, 3], attrs)}})
    assert rejected(ga.read_observations(path, variable="x")) == bad
    assert rejected(ga.read_observations(path, variable="x", source_flags=False)) == []
    assert rejected(ga.read_observations(path, variable="x", where="lat>10")) == [
        n - 1 for n in bad
    ]


def test_meanings_that_cannot_be_judged_are_told():
    path = write(
        {
            "geolocation": PLACES,
            "data": {"x": ("n", LAT), "quality_flag": ("n", [0, 0, 2, 1], MASKS)},
        }
    )
    obs = ga.read_observations(path)
    assert rejected(obs) == [3]
    assert "also has sun_glint" in notes(obs)
    assert "quality_flag=0" in notes(obs)
    assert ga.read_observations(path, where="quality_flag=0").sizes["obs"] == 2


def winds(own, name="wind_dir", **attrs):
    speed = ("n", [5.0] * 4, {"units": "m s-1"})
    return write({"/": PLACES | {"wind_speed": speed, name: ("n", [90.0] * 4, own)}}, **attrs)


def u_of(path, **columns):
    return ga.read_observations(path, variable="u", columns=columns)["value"].item(0)


@pytest.mark.long
@pytest.mark.parametrize(
    ("own", "attrs", "u"),
    [
        ({"standard_name": "wind_to_direction"}, {}, 5),
        ({"standard_name": "wind_from_direction"}, {"source": "ASCAT"}, -5),
        ({"long_name": "direction towards which the wind blows"}, {}, 5),
        ({"comment": "Meteorological convention"}, {"source": "ASCAT"}, -5),
        ({}, {"comment": "All wind directions in oceanographic convention"}, 5),
        ({}, {"comment": "Currents in oceanographic convention. Wind directions at 10 m"}, -5),
    ],
)
def test_a_direction_whose_sense_is_stated(own, attrs, u):
    path = winds(own, **attrs)
    assert u_of(path) == u_of(path, direction="wind_dir") == u
    assert (u_of(path, direction_to="wind_dir"), u_of(path, direction_from="wind_dir")) == (5, -5)


def test_a_sense_in_the_name():
    assert u_of(winds({}, "wind_dir_to")) == 5
    assert u_of(winds({}, "wind_dir_relative_to_north", path="other.nc")) == -5


def test_a_scatterometer_that_states_no_sense():
    path = winds({}, source="Ku-band scatterometer")
    with pytest.warns(UserWarning, match="direction_to.*direction_from"):
        assert u_of(path) == -5
    assert u_of(path, direction_from="wind_dir") == -5


def test_the_real_scatterometer_through_columns(real):
    path = real / "instruments/ascat_l2_25km.nc"
    columns = {"speed": "wind_speed", "direction": "wind_dir"}
    with pytest.warns(ga.GeoassimWarning, match="without that product's rules"):
        obs = ga.read_observations(path, variable="u", columns=columns)
    assert obs["value"].item(0) == pytest.approx(-2.4603, abs=1e-4)
    assert len(rejected(obs)) == 302


def test_a_table_is_told_what_was_assumed(tmp_path):
    (path := tmp_path / "winds.csv").write_text("lat,lon,speed,dir\n10,20,5,90\n11,21,5,90\n")
    assert '{"direction_to": "dir"}' in notes(ga.read_observations(path))
    obs = ga.read_observations(path, columns={"direction_to": "dir"})
    assert obs["value"].values.tolist() == [5, 5, 0, 0]
    assert "direction_to" not in notes(obs)
    with pytest.raises(ga.InputError, match="give one"):
        u_of(path, direction="dir", direction_to="dir")
    with pytest.raises(ga.InputError, match="no direction 'dri'"):
        ga.read_observations(path, columns={"direction_to": "dri"})


def test_a_group_that_cannot_be_read():
    path = write({"geolocation": PLACES, "data": {"x": ("n", LAT), "t": ("n", LAT)}})
    with netCDF4.Dataset(path, "a") as file:
        file["data/t"].units = "days since 2020-13-45"
    with pytest.raises(ga.InputError, match="damaged"):
        ga.read_observations(path)
