import pickle

import numpy as np
import pyproj
import pytest
from numpy.testing import assert_allclose

import geoassim as ga
from geoassim.grids.layout import Layout
from geoassim.observations.flags import Flag
from tests.grib_files import LAMBERT, LATLON, aloft, eccodes, message, spectral, written

RAMP = np.arange(30.0)


@pytest.fixture
def grib(tmp_path):
    return lambda *messages: written(tmp_path / "model.grib2", *messages)


def seen(state, variable, level=None, place=(48, 12)):
    """The background and the flag of each row."""
    units = None if level is None else "hPa"
    count = np.size(level)
    obs = ga.make_observations(
        [271.0] * count, *place, 1e3, level=level, level_units=units, variable=variable
    )
    rows = ga.analyze(state, obs, ga.OI(ga.Exponential(1e3, "100 km"))).observations
    return rows["background"].values, rows["qc"].values


def test_a_single_level_is_kept_beside_a_surface_field(grib):
    path = grib(aloft("t", 270), message("2t", 285))
    state = ga.open_state(path)
    fields = Layout(state).fields
    assert (fields["t"].levels.values, fields["t2m"].levels) == ([850], None)
    assert state["t2m"].shape == (5, 6)
    for background in (state["t"], ga.open_state(path, variable="t")):
        with pytest.warns(ga.GeoassimWarning, match="1 of 2"):
            values, qc = seen(background, "t", [850, 500])
        assert (values[0], *qc) == (pytest.approx(270), Flag.USED, Flag.OUTSIDE_LEVELS)


def test_each_field_keeps_its_time(grib):
    state = ga.open_state(grib(aloft("t", 270, step=48), message("2t", 285)))
    times = {name: field.times for name, field in Layout(state).fields.items()}
    assert times == {"t": np.datetime64("2024-01-03"), "t2m": np.datetime64("2024-01-01")}


def test_a_chosen_field_is_as_in_a_file_of_its_own(grib, tmp_path):
    t = aloft("t", RAMP, step=48)
    path = grib(message("2t", 285), aloft("u", 1, 500), aloft("v", 1, 500), t)
    alone = ga.open_state(written(tmp_path / "t.grib2", t), variable="t")
    assert ga.open_state(path, variable="t").equals(alone)


def test_a_time_is_chosen_in_each_field(grib):
    path = grib(
        *(aloft("t", 270 + step, step=step) for step in (0, 6, 12)),
        *(message("2t", 280 + step, step=step) for step in (6, 18)),
        message("10u", 3, step=24),
    )
    state = ga.open_state(path, time="2024-01-01T06:00")
    assert {name: float(field.max()) for name, field in state.items()} == {"t": 276, "t2m": 286}
    assert state["valid_time"] == np.datetime64("2024-01-01T06")
    assert list(ga.open_state(path, time="2024-01-01T18:00")) == ["t2m"]
    with pytest.raises(ga.InputError, match="nothing at"):
        ga.open_state(path, variable="t", time="2024-01-01T18:00")


def test_the_control_is_a_member(grib):
    state = ga.open_state(grib(*(aloft("t", 270 + n, member=n) for n in (1, 2, 3, 0))))
    assert list(state) == ["t"]
    assert_allclose(state["t"][:, 0, 0], [270, 271, 272, 273])
    assert Layout(state).members == 4


@pytest.fixture
def four_types(grib):
    return grib(
        message("t", 230, "cloudTop"),
        message("t", 210, "tropopause"),
        *(message("t", 280 + n, "heightAboveSea", n) for n in (1000, 2000)),
        *(aloft("t", level / 4, level) for level in (500, 850)),
    )


def test_the_plain_name_is_on_pressure_levels(four_types):
    state = ga.open_state(four_types)
    assert set(state) == {"t", "t_cloudTop", "t_tropopause", "t_heightAboveSea"}
    assert_allclose(ga.open_state(four_types, variable="t")[:, 0, 0], [212.5, 125])
    assert Layout(state).fields["t_heightAboveSea"].levels.kind == "height"


def test_names_of_release_1_are_accepted(four_types):
    assert_allclose(ga.open_state(four_types, variable="t_3")[:, 0, 0], [212.5, 125])
    both = ga.open_state(four_types, variable=["t_4", "t_tropopause"])
    assert_allclose(both.to_dataarray(), 210)
    with pytest.raises(ga.InputError, match="no field t_9"):
        ga.open_state(four_types, variable="t_9")


def test_without_pressure_levels_the_user_chooses(grib):
    path = grib(message("t", 230, "cloudTop"), message("t", 210, "tropopause"))
    with pytest.raises(ga.InputError, match="Choose among t_cloudTop, t_tropopause"):
        ga.open_state(path, variable="t")


def test_winds_are_paired_by_type_of_level(grib):
    kinds = ("isobaricInhPa", 500), ("tropopause", None), ("maxWind", None)
    state = ga.open_state(grib(*(message(n, 5, *k, grid=LAMBERT) for k in kinds for n in "uv")))
    for name, field in Layout(state).fields.items():
        assert field.partner == {"u": "v", "v": "u"}[name[0]] + name[1:]
        assert field.x_axis is not None


def test_hybrid_levels_are_placed_among_other_fields(grib):
    pv = {"PVPresent": 1, "pv": [0.0, 2e4, 1e4, 0, 0, 0.2, 0.7, 1]}
    path = grib(
        *(message("t", 200 + 20 * n, "hybrid", n, **pv) for n in (1, 2, 3)),
        message("lnsp", np.log(9e4), "hybrid", 1, grid=LATLON | {"centre": "ecmf"}, **pv),
        aloft("u", 3),
    )
    for t in (ga.open_state(path)["t"], ga.open_state(path, variable="t")):
        assert_allclose(t["air_pressure"][:, 0, 0], [19000, 55500, 81500], rtol=1e-5)


def test_messages_that_differ_only_in_rare_keys_stay_apart(grib):
    layer = {"typeOfFirstFixedSurface": 103, "typeOfSecondFixedSurface": 103, "topLevel": 3000}
    path = grib(
        *(message(None, n, parameterCategory=190, parameterNumber=n) for n in (201, 202)),
        *(message("hlcy", n, **layer, bottomLevel=n) for n in (0, 1000)),
        *(message("tp", n, stepType="accum", stepRange=f"{n}-6") for n in (0, 3)),
    )
    found = {name: float(field.max()) for name, field in ga.open_state(path).items()}
    assert sorted(found.values()) == [0, 0, 3, 201, 202, 1000]
    assert (found["tp_3h"], found["hlcy_bottomLevel1000"]) == (3, 1000)


def test_a_message_that_cannot_be_read_is_named(grib):
    path = grib(spectral(), aloft("t", 270))
    with pytest.warns(ga.GeoassimWarning, match=r"vo on isobaricInhPa \(spectral"):
        assert list(ga.open_state(path)) == ["t"]
    assert ga.open_state(path, variable="t").max() == 270
    with pytest.raises(ga.InputError, match="spectral"):
        ga.open_state(path, variable="vo")


def test_a_damaged_message_is_passed_over_but_a_cut_file_is_not(grib):
    path = grib(aloft("u", 1)[:-4] + b"0000", aloft("t", 270))
    with pytest.warns(ga.GeoassimWarning, match="after byte 0"):
        assert ga.open_state(path, variable="t").max() == 270
    with pytest.raises(ga.InputError, match="cut off"):
        ga.open_state(grib(aloft("t", 270), aloft("t", 250, 500)[:-20]))


FIRST = {k: v for k, v in LAMBERT.items() if not k.startswith(("L", "D"))}
POLAR = FIRST | {"gridDefinitionTemplateNumber": 20, "orientationOfTheGridInDegrees": 340}
POLAR |= {"LaDInDegrees": 60, "DxInMetres": 100000, "DyInMetres": 100000}
del POLAR["uvRelativeToGrid"]
MERCATOR = FIRST | {"gridDefinitionTemplateNumber": 10, "LaDInDegrees": 20}
MERCATOR |= {"DiInMetres": 100000, "DjInMetres": 100000, "orientationOfTheGridInDegrees": 0}
MERCATOR |= {"latitudeOfLastGridPointInDegrees": 48.6, "longitudeOfLastGridPointInDegrees": 14.8}
ROTATED = {"gridDefinitionTemplateNumber": 1, **LATLON}
ROTATED |= {"latitudeOfSouthernPoleInDegrees": -70, "longitudeOfSouthernPoleInDegrees": 10}


@pytest.mark.long
@pytest.mark.parametrize(
    ("grid", "name", "steps"),
    [
        (LAMBERT, "lambert_conformal_conic", (1e5, 1e5)),
        (LAMBERT | {"jScansPositively": 0}, "lambert_conformal_conic", (1e5, -1e5)),
        (POLAR, "polar_stereographic", (1e5, 1e5)),
        (MERCATOR, "mercator", (1e5, 1e5)),
        (ROTATED, "rotated_latitude_longitude", (1, -1)),
    ],
)
def test_the_grid_is_even_in_its_projection(grib, grid, name, steps):
    t = ga.open_state(grib(aloft("t", RAMP, grid=grid)), variable="t")
    mapping = t[t.attrs["grid_mapping"]].attrs
    crs = pyproj.CRS.from_cf(mapping)
    project = pyproj.Transformer.from_crs(crs.source_crs, crs, always_xy=True).transform
    x, y = project(t["longitude"].values, t["latitude"].values)
    assert (mapping["grid_mapping_name"], t.dims) == (name, ("y", "x"))
    assert_allclose(np.diff(x, axis=1), steps[0], rtol=1e-4)
    assert_allclose(np.diff(y, axis=0), steps[1], rtol=1e-4)


WESTWARD = {"longitudeOfFirstGridPointInDegrees": 15, "longitudeOfLastGridPointInDegrees": 10}


@pytest.mark.parametrize(
    "scanning", [{}, {"jPointsAreConsecutive": 1}, {"iScansNegatively": 1, **WESTWARD}]
)
def test_values_are_where_eccodes_puts_them(grib, scanning):
    data = aloft("t", RAMP, grid=LATLON | scanning)
    t = pickle.loads(pickle.dumps(ga.open_state(grib(data), variable="t"))).compute()
    handle = eccodes.codes_new_from_message(data)
    for point in eccodes.codes_grib_get_data(handle):
        assert t.sel(latitude=point.lat, longitude=point.lon) == point.value
    eccodes.codes_release(handle)


def test_nam(real):
    state = ga.open_state(real / "models/nam_awp211_uvt.grib2")
    assert state["t"].attrs["GRIB_typeOfLevel"] == "isobaricInhPa"
    assert state["u"].sel(isobaricInhPa=250)[53, 87].values == pytest.approx(71.591, abs=1e-3)
    assert Layout(state).fields["u_wind_maxWind"].partner == "v_wind_maxWind"
