from pathlib import Path

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose

import geoassim as ga
from tests.ozone_truth import innovations, ozone, usable

PRESSURE, LAT = np.array([316.228, 261.016, 10, 0.0215, 0.01]), np.array([32.0, 34, 36, 38])


def write(version="V04-23", swath="O3", **changes):
    fields = {
        "Geolocation": {"Latitude": LAT, "Longitude": 0 * LAT - 85, "Time": 0 * LAT + 9e8},
        "Data": {"Status": [0, 2, 16, 68], "Quality": 0 * LAT + 1.6, "Convergence": 0 * LAT + 1},
    }
    fields["Geolocation"]["Pressure"] = PRESSURE
    fields["Data"]["L2gpValue"] = 1e-9 * ozone(LAT[:, None], -85, PRESSURE)
    fields["Data"]["L2gpPrecision"] = np.full((4, 5), 1e-8)
    with netCDF4.Dataset("mls.he5", "w") as file:
        attrs = {"InstrumentName": "MLS Aura", "PGEVersion": version}
        file.createGroup("HDFEOS/ADDITIONAL/FILE_ATTRIBUTES").setncatts(attrs)
        file.createGroup(f"HDFEOS/SWATHS/{swath}-APriori")
        for kind, own in fields.items():
            group = file.createGroup(f"HDFEOS/SWATHS/{swath}/{kind} Fields")
            group.createDimension("n4", 4), group.createDimension("n5", 5)
            for name in own:
                if (values := changes.get(name, own[name])) is not None:
                    dims = [f"n{size}" for size in np.shape(values)]
                    variable = group.createVariable(name, "f8" if name == "Time" else "f4", dims)
                    variable[:], variable.MissingValue = values, np.float32(-999.99)
                    variable.Units = "vmr" if name.startswith("L2gp") else "hPa" * (name[0] == "P")
    return Path("mls.he5")


def test_a_real_granule(real):
    obs = ga.read_observations(real / "instruments/mls_o3_l2.he5", variable="ozone")
    assert (obs.sizes["obs"], usable(obs).sizes["obs"]) == (47 * 55, 418)
    right = [7.42276, -155.36427, 10, 9.82044e-6]
    assert_allclose([obs[name][24] for name in ("lat", "lon", "level", "value")], right, rtol=1e-6)
    # By the file's TAI93At0zOfGranule, 929,923,210 s is that day's midnight.
    assert obs["time"].values[0] == np.datetime64("2022-06-21T12:10:06.170")


@pytest.mark.parametrize("version", ["V03-30", "V04-23", "v5.01", "v6.01"])
def test_perfect_observations_have_no_innovations(version):
    obs = ga.read_observations(write(version))
    assert_allclose(np.unique(usable(obs)["level"]), [0.0215, 10, 261.016], rtol=1e-6)
    assert_allclose(innovations(obs), np.zeros(8), atol=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        {"Status": [0, 0, 0, 257]},
        {"Quality": [2, 2, 2, 1.0]},
        {"Convergence": [1, 1, 1, 1.03]},
        {"Convergence": [1, 1, 1, -999.99]},
        {"L2gpPrecision": np.outer([1, 1, 1, -1], np.full(5, 1e-8))},
    ],
)
def test_screening(change):
    assert set(usable(ga.read_observations(path := write(**change)))["lat"].values) == {32, 34, 36}
    assert (usable(ga.read_observations(path, source_flags=False))["error"] > 0).sum() == 20


def test_each_species_and_version_has_its_own_rules():
    obs = ga.read_observations(write(swath="CO", Quality=[1.4, 2, 2, 2]))
    assert set(obs["variable"].values) == {"co"}
    assert usable(obs).sizes["obs"] == 3 * 3


def test_leap_seconds():
    times = np.array(["1993-06-30", "2005-06-01", "2016-12-31T23:59:59", "2017-01-01"], "M8[s]")
    tai93 = (times - np.datetime64("1993-01-01")).astype(float) + np.array([0, 5, 9, 10])
    assert (ga.read_observations(write(Time=tai93))["time"].values[::5] == times).all()


@pytest.mark.parametrize("variable", [None, "L2gpValue"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"version": "V02-21"}, "Aura MLS level 2, version 02-21, whose"),
        ({"version": "v5.01", "swath": "CO"}, "known versions are 4 for CO"),
        ({"swath": "HNO3"}, "holds HNO3.*, whose rules of screening are not known"),
        ({"Quality": None}, "version 04-23, but lacks .*Quality"),
    ],
)
def test_bad_files(options, message, variable):
    with pytest.raises(ga.InputError, match=message):
        ga.read_observations(write(**options), variable=variable)


def test_a_file_that_is_cut_off():
    Path("cut.he5").write_bytes(write().read_bytes()[:5000])
    with pytest.raises(ga.InputError, match="cut off"):
        ga.read_observations("cut.he5")
