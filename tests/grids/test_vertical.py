"""Pressures and heights of model levels, from the files that models write."""

import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import geoassim as ga
from tests import cases, terrain

OZONE, OBS = terrain.ozone(), terrain.sondes()
EXPECTED = terrain.operator(OBS) @ OZONE.values.ravel()
FILE = terrain.model_file(OZONE.values)
HEIGHT = 8000 * np.log(1e5 / terrain.PRESSURE)
DIMS = OZONE.dims


def equivalents(state, obs):
    return ga.analyze(state, obs, cases.OI).observations["background"].values


def at(state, lat, lon, level, units=None, **more):
    obs = ga.make_observations(np.nan, lat, lon, 1, level=level, level_units=units, **more)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No observation is usable .*value")
        return equivalents(state, obs)


def labelled(dataset, values=None, **attrs):
    return dataset.assign_coords(
        lev=("lev", dataset["lev"].values if values is None else values, attrs)
    )


HYBRID = {"standard_name": terrain.LEV["standard_name"]}
IN_HPA = {"units": "hPa"}
WAYS = {
    "CF with a and p0": FILE,
    "CF with ap": labelled(
        FILE.rename(hyam="ap", hybm="b", PS="aps").assign(ap=("lev", 1e5 * terrain.A)),
        formula_terms="ap: ap b: b ps: aps",
        **HYBRID,
    ),
    "CAM without terms": labelled(FILE.drop_vars("P0"), units="hPa"),
    "GEOS-Chem": FILE.assign(
        hyam=("lev", 1000 * terrain.A, IN_HPA),
        P0=((), 1000.0, IN_HPA),
        PS=(DIMS[1:], terrain.PS.values / 100, IN_HPA),
    ),
    "CDO, with some of the model's levels": labelled(
        FILE.assign(
            hyam=("nhym", [0, 1, *(1e5 * terrain.A)], {"units": "Pa"}),
            hybm=("nhym", [0, 0, *terrain.B]),
        ).drop_vars(["hyai", "hybi"]),
        np.arange(3.0, 9),
        standard_name="hybrid_sigma_pressure",
        formula_terms="ap: hyam b: hybm ps: aps",
    ).rename(PS="aps"),
    "lnsp": labelled(FILE.drop_vars("PS").assign(lnsp=np.log(terrain.PS)), np.arange(1, 7)),
    "upside down": FILE.isel(lev=slice(None, None, -1)).transpose("lon", "lev", ...),
    "a pressure as data": labelled(
        FILE[["o3"]].assign(PRES=(DIMS, terrain.PRESSURE / 100, IN_HPA)), np.arange(6)
    ),
    "a pressure as a coordinate": FILE[["o3"]]
    .drop_vars("lev")
    .assign_coords(mine=(DIMS, terrain.PRESSURE, {"units": "Pa"})),
}


@pytest.mark.long
@pytest.mark.parametrize("dataset", WAYS.values(), ids=WAYS)
def test_each_way_of_stating_the_pressure(dataset, tmp_path):
    dataset.to_netcdf(tmp_path / "a.nc")
    with dask.config.set(scheduler=cases.forbid_compute):
        state = ga.open_state(tmp_path / "a.nc", variable="o3")
    assert_allclose(equivalents(state, OBS), EXPECTED)
    ga.analyze(state, OBS, cases.OI).to_netcdf(tmp_path / "b.nc")
    again = ga.open_analysis(tmp_path / "b.nc")
    assert_allclose(equivalents(again.mean - again.increment, OBS), EXPECTED)


def test_dask_computes_a_state_whose_fields_also_make_its_coordinates(tmp_path):
    parts = {"P": terrain.PRESSURE / 3, "PB": terrain.PRESSURE * 2 / 3, "o3": OZONE.values}
    dims = ("bottom_top", "lat", "lon")
    wrf = xr.Dataset({name: (dims, values) for name, values in parts.items()}, terrain.GRID.coords)
    wrf.to_netcdf(tmp_path / "a.nc")
    (state,) = dask.compute(ga.open_state(tmp_path / "a.nc"))
    assert_allclose(state["air_pressure"], terrain.PRESSURE)


def test_sigma_levels():
    sigma = np.linspace(0.05, 0.95, 6)
    terms = {
        "standard_name": "atmosphere_sigma_coordinate",
        "formula_terms": "sigma: lev ps: PS ptop: top",
    }
    state = labelled(OZONE.drop_vars(["hyam", "hybm"]), sigma, **terms).assign_coords(top=1000.0)
    pressure = 1000 + sigma[:, None, None] * (terrain.PS.values - 1000)
    obs = OBS.isel(obs=OBS["level"] > 70)
    assert_allclose(equivalents(state, obs), terrain.operator(obs, pressure) @ OZONE.values.ravel())


def test_hybrid_heights_above_the_sea_and_above_the_ground():
    a, b, ground = np.array([20, 100, 500, 2e3, 5e3, 1e4]), np.linspace(1, 0, 6), HEIGHT[-1]
    terms = {
        "standard_name": "atmosphere_hybrid_height_coordinate",
        "formula_terms": "a: lev b: b orog: h",
    }
    state = labelled(OZONE.reset_coords(drop=True), a, units="m", **terms)
    state = state.assign_coords(b=("lev", b), h=(DIMS[1:], ground, {"units": "m"}))
    z, profile = a + b * ground[2, 2], OZONE.values[:, 2, 2]
    assert_allclose(at(state, 34, 84, 7, "km"), np.interp(7000, z, profile))
    assert_allclose(at(state, 34, 84, 3, "km agl"), np.interp(3000 + ground[2, 2], z, profile))


@pytest.mark.parametrize(
    ("name", "factor", "attrs"),
    [
        ("z", 9.80665, {"units": "m**2 s**-2", "standard_name": "geopotential"}),
        ("gh", 1, {"units": "gpm"}),
    ],
)
def test_a_height_goes_onto_pressure_levels_by_the_geopotential(name, factor, attrs, tmp_path):
    dataset = FILE[["o3"]].assign({name: (DIMS, HEIGHT * factor, attrs)})
    labelled(dataset, [50, 200, 400, 600, 850, 1000], units="hPa").to_netcdf(tmp_path / "a.nc")
    state = ga.open_state(tmp_path / "a.nc", variable="o3")
    expected = np.interp(-9000, -HEIGHT[:, 1, 1], OZONE.values[:, 1, 1])
    assert_allclose(at(state, 32, 82, 9, "km"), expected)
    assert_allclose(at(state, 32, 82, 400, "hPa"), OZONE.values[2, 1, 1])
    with pytest.raises(ga.InputError, match=r"are pressures\. Supply its geopotential"):
        at(state.drop_vars("altitude"), 32, 82, 9, "km")


def test_geos_levels_that_a_server_calls_millibars():
    edges = (
        1e5 * terrain.EDGES_A[:, None, None] + terrain.EDGES_B[:, None, None] * terrain.PS.values
    )
    dataset = labelled(FILE[["o3", "PS"]], np.arange(67.0, 73), units="millibar", grads_dim="z")
    with pytest.raises(ga.InputError, match="model levels"):
        at(dataset["o3"], 32, 82, 70, "hPa")
    dataset["delp"] = DIMS, np.diff(edges, axis=0), {"units": "Pa"}
    assert_allclose(equivalents(dataset, OBS.assign(variable="o3")), EXPECTED)


S = np.linspace(-0.9, -0.1, 6)
# For a depth of 100 m, a sea level of 1 m and a critical depth of 20 m.
OTHER_HEIGHTS = {
    "ocean_sigma_coordinate": ("sigma: lev eta: sea depth: floor", 1 + 101 * S),
    "ocean_s_coordinate_g1": (
        "s: lev C: C eta: sea depth: floor depth_c: hc",
        1 + 1.01 * (20 * S + 80 * S**3),
    ),
    "ocean_s_coordinate_g2": (
        "s: lev C: C eta: sea depth: floor depth_c: hc",
        1 + 101 * (20 * S + 100 * S**3) / 120,
    ),
    "atmosphere_sleve_coordinate": (
        "a: lev b1: C b2: C ztop: hc zsurf1: floor zsurf2: sea",
        20 * S + 101 * S**3,
    ),
}


@pytest.mark.parametrize("name", OTHER_HEIGHTS)
def test_other_formulas_for_a_height(name):
    terms, heights = OTHER_HEIGHTS[name]
    state = labelled(OZONE.reset_coords(drop=True), S, standard_name=name, formula_terms=terms)
    flat = terrain.GRID.variable
    state = state.assign_coords(C=("lev", S**3), sea=flat + 1, floor=flat + 100, hc=20.0)
    assert_allclose(at(state, 32, 82, -30, "m"), np.interp(-30, heights, OZONE.values[:, 1, 1]))


def test_the_thickness_of_cells_is_not_taken_for_their_depth():
    state = labelled(OZONE.reset_coords(drop=True), 10.0 * np.arange(6), units="m", positive="down")
    state = state.assign_coords(thkcello=(DIMS, np.full(OZONE.shape, 10.0), {"units": "m"}))
    assert_allclose(at(state, 32, 82, 20, "m"), OZONE.values[2, 1, 1])


def test_what_is_in_the_mountain_or_above_the_model_is_flagged():
    obs = ga.make_observations(
        50, [34, 30, 30], [84, 80, 80], 1, level=[850, 850, 10], level_units="hPa"
    )
    with pytest.warns(ga.GeoassimWarning, match="2 of 3 .* levels"):
        rows = ga.analyze(OZONE, obs, cases.OI).observations
    assert (rows["qc"].values == 0).tolist() == [False, True, False]


def test_a_pressure_aloft_against_a_single_model_level_is_warned_of():
    lowest = labelled(OZONE.reset_coords(drop=True), np.arange(6), long_name="model level")[-1:]
    with pytest.warns(ga.GeoassimWarning, match="a single model level"):
        equivalents(lowest, OBS)


def test_members_are_placed_by_their_mean_pressure(tmp_path):
    for number, change in enumerate((-500, 500)):
        FILE.assign(PS=FILE["PS"].copy(data=terrain.PS + change)).to_netcdf(
            tmp_path / f"{number}.nc"
        )
    for variable in ("o3", None):
        state = ga.open_state(tmp_path / "*.nc", variable=variable)
        assert_allclose(state["air_pressure"], terrain.PRESSURE)


def test_each_time_has_its_own_pressure():
    times = xr.DataArray([0.0, 1.0], {"time": np.array(["2020-01-01", "2020-01-02"], "M8[ns]")})
    state = OZONE.expand_dims(time=times["time"].values)
    state = state.assign_coords(PS=(OZONE["PS"] - 4000 * times).assign_attrs(units="Pa").variable)
    later = (
        terrain.operator(OBS, terrain.PRESSURE - 4000 * terrain.B[:, None, None])
        @ OZONE.values.ravel()
    )
    obs = OBS.assign(time=np.datetime64("2020-01-01T06", "ns"))
    assert_allclose(equivalents(state, obs), 0.75 * EXPECTED + 0.25 * later)


def test_without_a_surface_pressure_the_user_is_told_and_can_supply_it(tmp_path):
    FILE.drop_vars("PS").to_netcdf(tmp_path / "a.nc")
    met = xr.Dataset({"Met_PSC2WET": (terrain.PS / 100).assign_attrs(units="hPa")})
    met.rename(lat="latitude").isel(latitude=slice(None, None, -1)).to_netcdf(tmp_path / "met.nc")
    state = ga.open_state(tmp_path / "a.nc", variable="o3")
    with pytest.raises(ga.InputError, match=r"Supply the surface pressure, .*geometry="):
        equivalents(state, OBS)
    assert_allclose(equivalents(state.assign_coords(PS=FILE["PS"]), OBS), EXPECTED)
    state = ga.open_state(tmp_path / "a.nc", variable="o3", geometry=tmp_path / "met.nc")
    assert_allclose(equivalents(state, OBS), EXPECTED)
    met.assign_coords(lon=met["lon"] + 1).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(ga.InputError, match="not on the state's grid"):
        ga.open_state(tmp_path / "a.nc", geometry=tmp_path / "other.nc")


def test_a_surface_pressure_in_unstated_hectopascals_is_refused():
    with pytest.raises(ga.InputError, match="PS has no units"):
        equivalents(OZONE.assign_coords(PS=(DIMS[1:], terrain.PS.values / 100)), OBS)


@pytest.mark.parametrize("state", [OZONE, OZONE[::-1], OZONE.drop_vars("PS")])
def test_a_station_has_the_lowest_level_only_if_it_is_at_the_surface(state):
    assert_allclose(at(state, 34, 84, "surface"), OZONE.values[-1, 2, 2])
    with pytest.raises(ga.InputError, match='level="surface"'):
        at(state, 34, 84, None)
    with pytest.raises(ga.InputError, match="far above it"):
        at(state.sortby("lev")[:4], 34, 84, "surface")


@pytest.mark.long
def test_the_command_takes_stations_at_the_surface(geoassim):
    FILE.drop_vars("PS").to_netcdf("b.nc")
    FILE[["PS"]].to_netcdf("met.nc")
    OBS.to_dataframe().rename(columns={"value": "o3", "level": "pressure_hPa"}).to_csv(
        "sondes.csv", index=False
    )
    OBS.drop_vars("level").to_dataframe().to_csv("stations.csv", index=False)
    options = "--background b.nc --std 5 --length 300 -o a.nc"
    assert "--level surface" in geoassim(f"analyze stations.csv {options}").err
    assert geoassim(f"analyze stations.csv {options} --level surface --plot a.png").code == 0
    result = ga.open_analysis("a.nc").compute()
    assert_allclose(result.observations["background"], cases.interpolated(OZONE[-1], OBS))
    assert "--geometry" in geoassim(f"analyze sondes.csv {options}").err
    assert geoassim(f"analyze sondes.csv {options} --geometry met.nc --plot a.png").code == 0
    assert_allclose(ga.open_analysis("a.nc").observations["background"], EXPECTED)


@pytest.mark.long
@pytest.mark.parametrize("method", ["oi", "letkf --cutoff 900"])
def test_the_command_spreads_a_correction_upward_if_asked(geoassim, method):
    FILE.to_netcdf("b.nc")
    OBS.drop_vars("level").to_dataframe().to_csv("a.csv", index=False)
    command = "analyze a.csv --background b.nc --field o3 --level surface --std 5 --length 300"
    assert "give --vertical" in geoassim(f"{command} -o a.nc").out
    assert not ga.open_analysis("a.nc").compute().increment["o3"][:-1].any()
    assert geoassim(f"{command} --method {method} --vertical 300hPa -o c.nc").code == 0
    size = abs(ga.open_analysis("c.nc").increment["o3"]).mean(["lat", "lon"]).values
    assert size[-1] > size[-2] > 0.2 * size[-1] > size[0]


def test_wrf_chem(real):
    o3 = ga.open_state(real / "models/wrfchem_column_o3_boston.nc", variable="o3")
    place = o3, 42.330235, -71.108185
    assert_allclose(1000 * at(*place, [950, 500], ["hPa", "m"]), [44.605, 44.555], atol=1e-3)
    assert o3["air_pressure"][0, 7, 7, 7].compute() == pytest.approx(96169, abs=1)
    assert_allclose(at(*place, [0, 2], ["surface", "m above ground"]), o3[0, 0, 7, 7], rtol=1e-4)


@pytest.mark.long
def test_wrf_on_its_staggered_grids(real):
    state = ga.open_state(real / "models/wrfout_lambert_cropped.nc", variable=["U", "V", "T"])
    assert state["air_pressure"][1, 10, 4, 5].compute() == pytest.approx(39518.2, abs=0.1)
    sides = state["air_pressure"][1, 10, 4, 4:6].mean()
    assert_allclose(state["air_pressure_u"][1, 10, 4, 5], sides)


@pytest.mark.filterwarnings("ignore:Unable to decode time")
def test_ccm(real):
    T = ga.open_state(real / "models/ccm_hybrid_vinth2p.nc", variable="T").isel(time=0)
    assert at(T, 32.0919, 90, 500, "hPa") == pytest.approx(255.48, abs=0.01)


def test_cam_labels_its_levels_in_hectopascals(real):
    with xr.open_dataset(real / "models/cam_hybrid_subset.nc") as dataset:
        column = dataset.isel(time=0, n_face=0, drop=True).set_coords(["hyam", "hybm", "PS"]).load()
    V = (column["V"] + terrain.GRID).assign_coords(PS=(column["PS"] + terrain.GRID).variable)
    V["PS"].attrs["units"] = "Pa"
    pressure = 1e5 * column["hyam"] + column["hybm"] * column["PS"]
    expected = np.interp(np.log(7e4), np.log(pressure), column["V"])
    assert at(V.rename("x"), 32, 82, 700, "hPa") == pytest.approx(expected, abs=1e-5)


def test_ifs(real):
    t = ga.open_state(real / "models/ifs_model_levels.grib", variable="t")
    assert at(t, 0, 0, 524.489, "hPa") == pytest.approx(269.60, abs=0.01)
    pressure = t["air_pressure"].sel(hybrid=97, latitude=0, longitude=0)
    assert pressure.compute() == pytest.approx(52448.9, abs=0.1)


def test_cams_is_refused_until_its_pressure_is_supplied(real):
    o3 = ga.open_state(real / "models/cams_eac4_ozone_model_levels.nc", variable="go3").isel(time=0)
    place = float(o3["latitude"][1]), float(o3["longitude"][1])
    with pytest.raises(ga.InputError, match="Supply hyam, hybm and the surface pressure"):
        at(o3, *place, 46, "hPa")
    pressure = (o3["level"] * 2.0).broadcast_like(o3).assign_attrs(units="hPa").variable
    found = at(o3.assign_coords(pressure=pressure), *place, 46, "hPa")
    assert_allclose(found, o3.sel(level=23)[1, 1])


def test_geos_chem(real):
    o3 = ga.open_state(real / "models/geoschem_speciesconc.nc4", variable="SpeciesConc_O3")
    assert 1e9 * at(o3, 38, -95, "surface") == pytest.approx(44.23, abs=0.005)
    with pytest.raises(ga.InputError, match="Supply the surface pressure"):
        at(o3, 38, -95, 500, "hPa")


@pytest.mark.parametrize(
    ("name", "attrs"),
    [("z", {"standard_name": "altitude"}), ("alt", {}), ("heightAboveSea", {"positive": "up"})],
)
def test_a_height_above_ground_is_not_taken_for_one_above_the_sea(name, attrs):
    z = xr.DataArray([500.0, 1000, 3000], dims=name, attrs={"units": "m", **attrs})
    state = (terrain.GRID + z).drop_attrs(deep=False).assign_coords({name: z})
    assert_allclose(at(state, 34, 84, 800, "m"), 800)
    with pytest.raises(ga.InputError, match=r"above sea level\. Supply a 3-D height_above_ground"):
        at(state, 34, 84, 800, "m agl")
    above = state.dims, state.values - 400, {"units": "m"}
    assert_allclose(at(state.assign_coords(height_above_ground=above), 34, 84, 800, "m agl"), 1200)


def test_a_formula_on_another_coordinate_than_the_level_numbers(tmp_path):
    terms = {
        "standard_name": "atmosphere_hybrid_height_coordinate",
        "formula_terms": "a: level_height b: sigma orog: surface_altitude",
    }
    a, b = xr.DataArray([[20.0, 500, 3000], [1, 0.8, 0.2]], dims=("term", "model_level_number"))
    ground = (1e5 - terrain.PS).assign_attrs(units="m") / 20
    height = (a + b * ground).drop_attrs(deep=False)
    height.rename("theta").assign_coords(
        model_level_number=("model_level_number", [1, 2, 3], {"axis": "Z"}),
        level_height=a.assign_attrs(terms, units="m", axis="Z"),
        sigma=b,
        surface_altitude=ground.assign_attrs(units="m"),
    ).to_netcdf(tmp_path / "a.nc")
    state = ga.open_state(tmp_path / "a.nc", variable="theta")
    assert "hybrid_a" not in state.coords
    assert_allclose(at(state, 34, 84, "surface"), 20 + ground.sel(lat=34, lon=84))
    assert_allclose(at(state, 34, 84, 2500, "m"), 2500)
    assert_allclose(at(state, 34, 84, 100, "m agl"), 100 + ground.sel(lat=34, lon=84))


@pytest.mark.parametrize("count", [13, 14])
def test_other_numbers_in_pv_are_not_hybrid_coefficients(count):
    state = labelled(FILE[["o3", "PS"]], np.arange(1, 7), long_name="model level")
    state["o3"].attrs["GRIB_pv"] = np.linspace(2e4, 10, count)
    with pytest.raises(ga.InputError, match="is not known"):
        at(state, 34, 84, 500, "hPa", variable="o3")


@pytest.mark.parametrize(
    ("name", "attrs", "scale"),
    [
        ("hgt", {"units": "m", "long_name": "4xDaily Geopotential height"}, 1),
        ("Geopotential_height_isobaric", {"units": "gpm"}, 1),
        ("z", {"units": "m**2 s**-2"}, 9.80665),
    ],
)
def test_the_geopotential_of_reanalyses_and_servers(name, attrs, scale):
    height = terrain.GRID + xr.DataArray([1500.0, 5500], dims="level")
    height = height.drop_attrs(deep=False).assign_coords(level=("level", [850, 500], IN_HPA))
    anomaly = (height / 100).assign_attrs(units="gpm")
    fields = {"t": height, name: (scale * height).assign_attrs(attrs), "hgt_anomaly": anomaly}
    assert_allclose(at(xr.Dataset(fields), 34, 84, 3000, "m", variable="t"), 3000)


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("Height AGL [m]", "m above ground"),
        ("height_above_ground (km)", "km above ground"),
        ("height_agl_m", "m above ground"),
        ("z_magl", "m above ground"),
        ("height (m a.g.l.)", "m above ground"),
        ("height (m asl)", "m"),
        ("altitude_km", "km"),
        ("pressure_hPa", "hPa"),
        ("model_level", None),
    ],
)
def test_a_header_says_what_a_level_counts_from(header, units, tmp_path):
    (tmp_path / "a.csv").write_text(f"lat,lon,o3,{header}\n34,84,50,500\n")
    obs = ga.read_observations(tmp_path / "a.csv", columns={"level": header})
    assert obs["level"].attrs.get("units") == units
