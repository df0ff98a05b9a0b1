import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose

import geoassim as ga
from tests.ozone_truth import innovations, ozone, usable

RATIO, DENSITY = "O3.MIXING.RATIO.VOLUME_DERIVED", "O3.NUMBER.DENSITY_ABSORPTION.DIFFERENTIAL"
ERROR, LIDAR = "_UNCERTAINTY.COMBINED.STANDARD", "GEOMS-TE-LIDAR-O3-005"
ALTITUDE, PRESSURE = np.array([[500.0, 1500, 3000], [950, 850, 700]])


def lidar(*without):
    ppb = ozone(35, -85, ALTITUDE, "m") * np.ones((2, 1))
    air = 100 * PRESSURE / (1.380649e-23 * 280)
    variables = {
        "LATITUDE.INSTRUMENT": ([35.0], "deg"),
        "LONGITUDE.INSTRUMENT": ([-85.0], "deg"),
        "DATETIME": ([7365.25, 7365.5], "MJD2K"),
        "ALTITUDE": (ALTITUDE, "m"),
        "PRESSURE_INDEPENDENT": (PRESSURE, "hPa"),
        "TEMPERATURE_INDEPENDENT": ([280.0] * 3, "K"),
        RATIO: (ppb / 1e3, "ppmv", 0, 20),
        RATIO + ERROR: (0 * ppb + 0.004, "ppmv"),
        DENSITY: (ppb * air / 1e9, "molec m-3"),
        DENSITY + ERROR: (0 * ppb + 4 * air / 1e9, "molec m-3"),
    }
    return {name: one for name, one in variables.items() if name not in without}


def write(variables, template=LIDAR, form="HDF5"):
    attrs = {"DATA_TEMPLATE": template, "DATA_LOCATION": "PLAIN"}
    if form == "HDF4":
        hdf4 = pytest.importorskip("pyhdf.SD")
        file = hdf4.SD("geoms", hdf4.SDC.WRITE | hdf4.SDC.CREATE)
    else:
        file = netCDF4.Dataset("geoms", "w")
        for size in (1, 2, 3):
            file.createDimension(f"n{size}", size)
    for name, (values, units, *valid) in variables.items():
        values = np.asarray(values, float)
        if form == "HDF4":
            variable = file.create(name, hdf4.SDC.FLOAT64, values.shape)
        else:
            name = name.replace(".", "_") if form == "netCDF" else name
            variable = file.createVariable(name, float, [f"n{n}" for n in values.shape])
        variable[:] = values
        variable.VAR_UNITS, variable.VAR_FILL_VALUE = units, -90000.0
        variable.VAR_VALID_MIN, variable.VAR_VALID_MAX = valid or (-1e30, 1e30)
    for name, text in attrs.items():
        setattr(file, name, text)
    file.end() if form == "HDF4" else file.close()
    return Path("geoms")


@pytest.mark.parametrize("suffix", ["nc", "hdf"])
def test_a_real_lidar(real, suffix):
    if suffix == "hdf":
        pytest.importorskip("pyhdf")
    obs = ga.read_observations(real / f"instruments/tolnet_geoms.{suffix}")
    assert (obs.sizes["obs"], usable(obs).sizes["obs"]) == (28 * 496, 7364)
    names = "lat", "lon", "level", "pressure", "value", "error"
    right = [34.725, -86.645, 1826, 826.02, 67.211, 7.668]
    assert_allclose([obs[name][50] for name in names], right, rtol=1e-4)
    assert obs["time"].values[50].astype("M8[s]") == np.datetime64("2020-09-21T13:05:55")
    assert len(set(obs["profile"].values)) == 28


@pytest.mark.parametrize("form", ["HDF4", "HDF5", "netCDF"])
@pytest.mark.parametrize("without", [DENSITY, RATIO])
def test_perfect_observations_have_no_innovations(form, without):
    obs = ga.read_observations(write(lidar(without), form=form))
    assert_allclose(innovations(obs, "m"), np.zeros(6), atol=1e-9)
    assert_allclose(obs["error"], 4)
    assert obs["time"].values[3] == np.datetime64("2020-03-01T12:00")
    assert obs["profile"].values.tolist() == [0, 0, 0, 1, 1, 1]


def test_fills_are_missing_and_values_out_of_range_are_flagged():
    variables = lidar()
    variables[RATIO][0][0, :2] = -90000, 25
    obs = ga.read_observations(write(variables), variable=RATIO)
    assert np.isnan(obs["value"][0])
    assert obs["qc"].values.tolist() == [0, 10, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("template", "ending"), [("GEOMS-TE-SONDE-002", "_INSITU"), ("GEOMS-TE-SONDE-O3-003", "")]
)
def test_a_sonde(template, ending):
    lat = np.array([35, 35.1, 35.2])
    variables = {
        "DATETIME": (7365 + np.arange(3) / 144, "MJD2K"),
        "LATITUDE": (lat, "deg"),
        "LONGITUDE": ([-85], "deg"),
        f"PRESSURE{ending}": (PRESSURE, "hPa"),
        f"O3.PARTIAL.PRESSURE{ending}": (ozone(lat, -85, PRESSURE) * PRESSURE / 1e4, "mPa"),
        f"O3.PARTIAL.PRESSURE{ending}{ERROR}": (PRESSURE / 1e4, "mPa"),
        "O3.PARTIAL.PRESSURE_FLAG": ([0, 0, 3], "1"),
        f"TEMPERATURE{ending}": ([273.15] * 3, "K"),
        f"TEMPERATURE{ending}{ERROR}": ([0.3] * 3, "K"),
    }
    obs = ga.read_observations(path := write(variables, template))
    assert_allclose(innovations(obs), [0, 0], atol=1e-9)
    assert_allclose(obs["error"], 1)
    assert obs["time"].values[2] == np.datetime64("2020-03-01T00:20")
    obs = ga.read_observations(path, variable="temperature")
    assert_allclose([obs["value"], obs["error"]], [[0] * 3, [0.3] * 3], atol=1e-9)


@pytest.mark.parametrize("variable", [None, RATIO])
def test_an_unknown_version(variable):
    with pytest.raises(ga.InputError, match="ozone lidar, version GEOMS-TE-LIDAR-O3-009, whose"):
        ga.read_observations(write(lidar(), "GEOMS-TE-LIDAR-O3-009"), variable=variable)


@pytest.mark.parametrize(
    ("variables", "template", "message"),
    [
        (lidar("ALTITUDE"), LIDAR, f"version {LIDAR}, but lacks ALTITUDE"),
        (lidar(RATIO, DENSITY), LIDAR, f"lacks {RATIO} or"),
        (lidar(RATIO, "TEMPERATURE_INDEPENDENT"), LIDAR, "lacks TEMPERATURE_INDEPENDENT"),
        (lidar() | {"DATETIME": ([1, 2], "s")}, LIDAR, "DATETIME in MJD2K"),
        (lidar() | {"ALTITUDE": (ALTITUDE, " ")}, LIDAR, "VAR_UNITS of ALTITUDE"),
        (lidar(), "GEOMS-TE-FTIR-002", "only ozone lidars and sondes"),
    ],
)
def test_bad_files(variables, template, message):
    with pytest.raises(ga.InputError, match=message):
        ga.read_observations(write(variables, template))


@pytest.mark.parametrize("form", ["HDF4", "HDF5"])
def test_a_file_that_is_cut_off(form):
    data = write(lidar(), form=form).read_bytes()
    Path("cut").write_bytes(data[: len(data) // 2])
    with pytest.raises(ga.InputError, match="cut off"):
        ga.read_observations("cut")


def test_other_hdf4_files_are_named():
    with pytest.raises(ga.InputError, match=r"an HDF4 file, of which only GEOMS .* h4tonccf"):
        ga.read_observations(write(lidar(), "Another", "HDF4"))


def test_hdf4_without_its_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyhdf.SD", None)
    Path("lidar.hdf").write_bytes(b"\x0e\x03\x13\x01" + bytes(100))
    with pytest.raises(ga.InputError, match=r"HDF4, .* pip install pyhdf"):
        ga.read_observations("lidar.hdf")


def test_hdf4_has_no_columns_to_name():
    with pytest.raises(ga.InputError, match="is HDF4, which is read only without"):
        ga.read_observations(write(lidar(), form="HDF4"), columns={"value": "ALTITUDE"})
