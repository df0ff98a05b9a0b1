import json

import numpy as np
import pytest
import xarray as xr

import geoassim as ga

pytestmark = pytest.mark.filterwarnings("ignore:.*are not used")
OI = ga.OI(ga.Exponential(3, "800 km"))
SECONDS = 348408000.0  # 2011-01-15T12:00


@pytest.fixture(scope="module")
def truth():
    return ga.datasets.gfs()[["u", "v"]].isel(time=0, drop=True)


def hlos(truth, lat, lon, to_satellite):
    """ESA's formula, in cm/s."""
    here = truth.interp(lat=xr.DataArray(lat), lon=xr.DataArray(lon % 360))
    angle = np.radians(to_satellite)
    return 100 * (-here["u"].values * np.sin(angle) - here["v"].values * np.cos(angle))


def channel(truth, name, count=12, **other):
    rng = np.random.default_rng(len(name))
    lat, lon, azimuth = rng.uniform([-60, 5, 0], [60, 350, 360], (count, 3)).T
    columns = {
        "COG_time": SECONDS + 12 * np.arange(count),
        "COG_latitude": lat,
        "COG_longitude": lon,
        "COG_altitude": np.full(count, 5500, "i4"),
        "los_azimuth": azimuth,
        "wind_velocity": hlos(truth, lat, lon, azimuth).round().astype("i2"),
        "HLOS_error": np.full(count, 350, "u2"),
        "validity_flag": (np.arange(count) != 0).astype("u1"),
        "observation_type": np.where((np.arange(count) == 1) == (name == "mie"), 2, 1).astype("u1"),
        **({"reference_pressure": np.full(count, 50000, "u4")} if name == "rayleigh" else {}),
    }
    return xr.Dataset(
        {
            f"{name}_wind_result_{key}": (f"{name}_wind_data", values)
            for key, values in (columns | other).items()
            if values is not None
        }
    )


def vires(baseline="2B16", **channels):
    xr.Dataset(attrs={"history": json.dumps({"baselines": [baseline]})}).to_netcdf("vires.nc")
    for name, group in channels.items():
        group.to_netcdf("vires.nc", "a", group=f"{name}_wind_data")
    return "vires.nc"


def harp(truth, options="", **attrs):
    lat, lon, azimuth = np.array([[10.0, 40, 70], [-30, 20, 170], [260, 100, 95]])
    padding = np.array([1, 1, np.nan])
    both = "time", "vertical"
    variables = {
        "datetime": ("time", SECONDS + np.arange(3), {"units": "seconds since 2000-01-01"}),
        "latitude": ("time", lat),
        "longitude": ("time", lon),
        "altitude": (both, np.outer([1, 1, 1], [5000, 6000, np.nan]), {"units": "m"}),
        "sensor_azimuth_angle": (both, np.outer(azimuth, padding)),
        "hlos_wind_velocity": (
            both,
            np.outer(hlos(truth, lat, lon, azimuth), padding),
            {"units": "cm/s"},
        ),
        "hlos_wind_velocity_validity": (both, np.array([[1, 0, 0], [1, 1, 0], [1, 1, 0]], "i1")),
    }
    name = "AE_OPER_ALD_U_N_2B_20220129T152853_20220129T170004_0001.DBL"
    history = f"[harp-1.20] harpconvert {options} {name} harp.nc"
    usual = {"Conventions": "HARP-1.0", "source_product": name, "history": history}
    return xr.Dataset(variables, attrs=usual | attrs)


def largest_innovation(background, obs):
    rows = ga.analyze(background, obs, OI).observations
    return float(abs(rows["value"] - rows["background"])[rows["qc"] == 0].max())


def test_the_shared_case_has_no_innovations(tables, truth):
    obs = ga.read_observations(tables.parent / "aeolus_l2b_synthetic.nc", where="channel=rayleigh")
    assert (obs.sizes["obs"], int((obs["qc"] == 0).sum())) == (80, 64)
    pressure = xr.DataArray([700, 500, 300], dims="pressure", attrs={"units": "hPa"})
    assert (
        largest_innovation(truth.expand_dims(pressure=3).assign_coords(pressure=pressure), obs)
        < 0.005
    )


def test_both_channels_have_their_sign_units_levels_and_flags(truth):
    path = vires(rayleigh=channel(truth, "rayleigh"), mie=channel(truth, "mie"))
    obs = ga.read_observations(path)
    assert largest_innovation(truth, obs) < 0.0051
    assert set(obs["variable"].values) == {"los_wind"} and "profile" not in obs
    assert np.flatnonzero(obs["qc"]).tolist() == [0, 1, 12, 13]
    assert obs["level"].values[[0, 12]].tolist() == [500, 5500]
    assert obs["level_units"].values[[0, 12]].tolist() == ["hPa", "m"]
    np.testing.assert_allclose(obs["error"], 3.5)
    assert obs["time"][1] == np.datetime64("2011-01-15T12:00:12")
    for choice in ({"where": "channel=mie"}, {"variable": "mie_wind_result_wind_velocity"}):
        mie = ga.read_observations(path, **choice)
        np.testing.assert_array_equal(mie["value"], obs["value"][12:])
        assert mie["variable"][0] == "los_wind"


def test_a_file_that_xarray_saved_without_groups(truth):
    flat = channel(truth, "mie")
    flat.to_netcdf("flat.nc")
    assert largest_innovation(truth, ga.read_observations("flat.nc")) < 0.0051
    flat["mie_wind_result_wind_velocity"] = flat["mie_wind_result_wind_velocity"] / 100
    flat.to_netcdf("scaled.nc")
    with pytest.raises(ga.InputError, match="not in whole cm/s"):
        ga.read_observations("scaled.nc")
    flat["mie_wind_result_wind_velocity"].attrs["units"] = "m/s"
    flat.to_netcdf("stated.nc")
    assert largest_innovation(truth, ga.read_observations("stated.nc")) < 0.0051


def test_aeolus_and_the_simulated_lidar_give_one_analysis(truth):
    orbit, start = ga.lidar.Orbit("320 km"), "2011-01-15T12:00"
    shots = ga.lidar.sideways_beam(orbit, start, "2011-01-15T12:50", error=1, rate=1 / 60)
    lat, lon, azimuth = (shots[name].values for name in ("lat", "lon", "azimuth"))
    wind, slant = hlos(truth, lat, lon, azimuth).round(), np.cos(np.radians(shots["elevation"]))
    own = {"COG_latitude": lat, "COG_longitude": lon, "los_azimuth": azimuth}
    path = vires(mie=channel(truth, "mie", len(lat), wind_velocity=wind.astype("i2"), **own))
    # The simulated lidar measures along the slanting beam, and towards the satellite.
    shots["value"][:], shots["error"][:] = -wind / 100 * slant, 3.5 * slant
    assert largest_innovation(truth, shots) < 0.005
    background = truth.copy(data={name: 0.5 * truth[name].values for name in truth})
    read = ga.analyze(background, ga.read_observations(path, source_flags=False), OI)
    simulated = ga.analyze(background, shots, OI)
    assert abs(read.increment["u"]).max() > 3
    xr.testing.assert_allclose(read.mean, simulated.mean, atol=1e-4)
    xr.testing.assert_allclose(read.variance, simulated.variance, atol=1e-4)


@pytest.mark.parametrize("name", ["los_azimuth", "validity_flag", "observation_type", "COG_time"])
def test_a_missing_variable_is_named(truth, name):
    with pytest.raises(ga.InputError, match=f"Aeolus L2B.*2B16.*lacks.*mie_wind_result_{name}"):
        ga.read_observations(vires(mie=channel(truth, "mie", **{name: None})))


def test_unknown_versions_and_damaged_files(truth, tmp_path):
    with pytest.raises(ga.InputError, match="Aeolus L2B from VirES, version 3B01"):
        ga.read_observations(vires("3B01", mie=channel(truth, "mie")))
    (tmp_path / "cut.nc").write_bytes((tmp_path / "vires.nc").read_bytes()[:5000])
    with pytest.raises(ga.InputError, match="cut"):
        ga.read_observations("cut.nc")
    harp(truth, Conventions="HARP-2.0").to_netcdf("new.nc")
    with pytest.raises(ga.InputError, match=r"HARP, version 2\.0"):
        ga.read_observations("new.nc")
    harp(truth, source_product="AE_OPER_ALD_U_N_1B_2022.DBL").to_netcdf("l1b.nc")
    with pytest.raises(ga.InputError, match="level-1B"):
        ga.read_observations("l1b.nc")
    (tmp_path / "a.DBL").write_bytes(b'PRODUCT="AE_OPER_ALD_U_N_2B_2022"\n' + bytes(900))
    with pytest.raises(ga.InputError, match="harpconvert"):
        ga.read_observations("a.DBL")


@pytest.mark.parametrize(("options", "name"), [("", "rayleigh"), ("-o data=mie", "mie")])
def test_harps_profiles(truth, options, name):
    harp(truth, options).to_netcdf("harp.nc", format="NETCDF3_CLASSIC")
    with pytest.warns(ga.GeoassimWarning, match="clear air"):
        obs = ga.read_observations("harp.nc", error=4)
    assert obs["channel"].values.tolist() == [name] * 6
    assert obs["level"].values.tolist() == [5000, 6000] * 3
    assert np.flatnonzero(obs["qc"]).tolist() == [1]
    assert obs["time"][2] == np.datetime64("2011-01-15T12:00:01")
    assert largest_innovation(truth, obs.drop_vars("level")) < 1e-4


def test_harps_file_after_its_operations(truth):
    whole = harp(truth, "-a hlos_wind_velocity_validity>0")
    bounds = (whole["altitude"] + xr.DataArray([-500, 500], dims="independent_2")) / 1000
    cut = whole.drop_vars(["altitude", "hlos_wind_velocity_validity"])
    cut.assign(altitude_bounds=bounds.assign_attrs(units="km")).to_netcdf("cut.nc")
    with pytest.warns(ga.GeoassimWarning, match="clear air"):
        assert ga.read_observations("cut.nc")["level"].values.tolist() == [5000, 6000] * 3
    whole.drop_vars("sensor_azimuth_angle").to_netcdf("blind.nc")
    with pytest.raises(ga.InputError, match="lacks sensor_azimuth_angle"):
        ga.read_observations("blind.nc")
