import numpy as np
import pyproj
import pytest
import xarray as xr

import geoassim as ga
from geoassim.observations.flags import Flag

RANGE = np.arange(15.0, 3000, 30)
PPI = np.arange(0.0, 360, 45), np.full(8, 60.0)
RHI = np.full(6, 30.0), np.array([5.0, 30, 70, 110, 150, 175])
STARE = np.full(3, 250.0), np.full(3, 10.0)


def wind(height):
    return 3 + height / 500, -4 + height / 1000


def scan(azimuth, elevation, w=0.0, **attrs):
    az, el = np.radians(azimuth)[:, None], np.radians(elevation)[:, None]
    u, v = wind(300 + RANGE * np.sin(el))
    velocity = (u * np.sin(az) + v * np.cos(az)) * np.cos(el) + w * np.sin(el)
    gates, since = ("time", "range"), {"units": "seconds since 2019-10-15 00:00:00 0:00"}
    variables = {
        "base_time": ((), np.int32(1571097600), {"units": "seconds since 1970-1-1 0:00:00 0:00"}),
        "time": ("time", 43200.0 + 5 * np.arange(len(az)), since),
        "range": ("range", RANGE, {"units": "m"}),
        "azimuth": ("time", azimuth, {"long_name": "Azimuth relative to true north"}),
        "elevation": ("time", elevation),
        "radial_velocity": (gates, velocity, {"units": "m/s"}),
        "qc_radial_velocity": (gates, np.zeros(velocity.shape, "i4")),
        "intensity": (gates, np.where(RANGE < 2700, 1.1, 1.002) + 0 * az),
        "lat": 36.6,
        "lon": -97.5,
        "alt": ((), 300.0, {"units": "m"}),
    }
    usual = {
        "dod_version": "dlppi-b1-1.3",
        "site_id": "sgp",
        "facility_id": "C1: Lamont, Oklahoma",
        "qc_bit_4_assessment": "Indeterminate",
    }
    return xr.Dataset(variables, attrs=usual | attrs)


def read(dataset, **options):
    dataset.to_netcdf("scan.cdf", format="NETCDF3_CLASSIC")
    return ga.read_observations("scan.cdf", **options)


def test_the_real_scan(real):
    path = real / "instruments/arm_doppler_lidar_ppi.cdf"
    with pytest.warns(ga.GeoassimWarning, match="range>510"):
        obs = ga.read_observations(path)
    assert (obs.sizes["obs"], int((obs["qc"] == 0).sum())) == (32000, 1631)
    gate = obs.isel(obs=slice(33, None, 4000))
    angle = np.radians(gate["azimuth"].values)
    beams = np.column_stack([np.sin(angle) / 2, np.cos(angle) / 2, np.ones(8)])
    np.testing.assert_allclose(
        np.linalg.lstsq(beams, gate["value"])[0][:2], [-0.31, 4.92], atol=0.005
    )
    np.testing.assert_allclose(gate["level"], 317 + 1005 * np.sin(np.radians(60)))
    assert gate["profile"].values.tolist() == list(range(8))
    assert ga.read_observations(path, where="range>510")["range"].min() == 525


@pytest.mark.filterwarnings("ignore:.*are not used")
@pytest.mark.parametrize("beams", [PPI, RHI, STARE])
def test_each_gate_has_its_place_and_no_innovation(beams):
    obs = read(scan(*beams), error=1)
    across = obs["range"].values * np.cos(np.radians(obs["elevation"].values))
    site = np.full((2, len(across)), [[-97.5], [36.6]])
    lon, lat, _ = pyproj.Geod(a=6371e3, b=6371e3).fwd(*site, obs["azimuth"].values, across)
    np.testing.assert_allclose([obs["lat"], obs["lon"]], [lat, lon], atol=1e-6)
    assert obs["station"][0] == "sgpC1" and obs["time"][-1] > np.datetime64("2019-10-15T12:00")

    height = xr.DataArray(np.arange(0.0, 4000, 500), dims="altitude", attrs={"units": "m"})
    grid = ga.make_grid((36, 37), (-98, -97), 0.5).expand_dims(altitude=8)
    grid = grid.assign_coords(altitude=height)
    u, v = ((grid + one).assign_attrs(units="m s-1") for one in wind(grid["altitude"]))
    method = ga.OI(ga.Exponential(2, "50 km", vertical="1 km"))
    rows = ga.analyze(xr.Dataset({"u": u, "v": v}), obs, method).observations
    assert abs(rows["value"] - rows["background"])[rows["qc"] == 0].max() < 1e-6


def test_noise_and_failed_tests_are_flagged():
    given = scan(*PPI)
    given["qc_radial_velocity"][0, 1:4] = [2, 8, 12]
    flagged = read(given)["qc"].values.reshape(8, -1) == Flag.SOURCE_FLAG
    assert np.flatnonzero(flagged[0, :90]).tolist() == [1, 3] and flagged[:, 90:].all()
    assert "qc" not in read(given, source_flags=False)


def test_a_vertical_stare_sees_no_horizontal_wind():
    given = scan(np.zeros(3), np.full(3, 90.0), w=0.5)
    with pytest.warns(
        ga.GeoassimWarning, match="3 of 3 rays point straight up.*no horizontal wind"
    ):
        assert (read(given)["qc"] == Flag.SOURCE_FLAG).all()
    upward = read(given, variable="w")
    np.testing.assert_allclose(upward["value"], 0.5)
    np.testing.assert_allclose(upward["level"][:100], 300 + RANGE)
    with pytest.warns(ga.GeoassimWarning, match="1 of 3 rays"):
        mixed = read(scan(np.zeros(3), np.array([30.0, 88, 150])))
    assert (mixed["qc"].values[::100] != 0).tolist() == [False, True, False]


def test_what_is_not_known_is_named(tmp_path):
    with pytest.raises(ga.InputError, match=r"ARM Doppler lidar, version dlppi-b1-2\.0"):
        read(scan(*PPI, dod_version="dlppi-b1-2.0"))
    for name in ("azimuth", "intensity", "radial_velocity", "alt"):
        with pytest.raises(ga.InputError, match=f"ARM Doppler lidar.* lacks {name}"):
            read(scan(*PPI).drop_vars(name))
    turned = scan(*PPI)
    turned["azimuth"].attrs["long_name"] = "Azimuth relative to the bow"
    with pytest.warns(ga.GeoassimWarning, match="the bow"):
        read(turned)
    (tmp_path / "cut.cdf").write_bytes((tmp_path / "scan.cdf").read_bytes()[:9000])
    with pytest.raises(ga.InputError, match="cut off"):
        ga.read_observations("cut.cdf")
