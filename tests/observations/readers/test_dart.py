import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import geoassim as ga
from geoassim.observations.flags import Flag


def rows(value, variable, error=0.5, **more):
    return ga.make_observations(value, 40, 270, error, variable=variable, time="2020-01-01", **more)


@pytest.fixture
def written(tmp_path):
    """Value, QC, level, vertical code, kind and variance of each record, from the text itself."""

    def write(obs):
        obs.encoding = {}
        ga.write_obs_seq(obs, path := tmp_path / "obs_seq.out")
        records = [r.split("\n") for r in re.split(r" OBS +\d+\n", path.read_text())[1:]]
        return np.array([[*r[:2], *r[5].split()[2:], r[7], r[9]] for r in records], float).T

    return write


@pytest.mark.parametrize(
    ("value", "units", "variable", "expected", "error"),
    [
        (15, "degC", "SYNOP_TEMPERATURE", 288.15, 0.5),
        (15, "degC", "AMDAR_TEMPERATURE", 288.15, 0.5),
        (59, "degF", "METAR_DEWPOINT_2_METER", 288.15, 0.2778),
        (288.15, "K", "ARGO_TEMPERATURE", 15, 0.5),
        (10, "kt", "METAR_U_10_METER_WIND", 5.144, 0.2572),
        (80, "%", "RADIOSONDE_RELATIVE_HUMIDITY", 0.8, 0.005),
        (35, "g/kg", "FLOAT_SALINITY", 0.035, 0.0005),
        (35, "psu", "CTD_SALINITY", 0.035, 0.0005),
        (29.92, "inHg", "METAR_ALTIMETER", 1013.2, 16.93),
        (7, None, "MY_OWN", 7, 0.5),
        (0.3, "1", "MY_AOD", 0.3, 0.5),
    ],
)
def test_values_are_written_in_darts_units(written, value, units, variable, expected, error):
    found = written(rows(value, variable, units=units, level=850, level_units="hPa"))
    assert_allclose(found[:, 0], [expected, 0, 85000, 2, 1, error**2], rtol=5e-4)


@pytest.mark.parametrize(
    ("variable", "units", "message"),
    [
        ("MY_OWN", "ppb", "state no units"),
        ("TEMPERATURE", "degC", "state no units"),
        ("GPSRO_REFRACTIVITY", None, "further lines"),
        ("DOPPLER_RADIAL_VELOCITY", "m/s", "further lines"),
        ("NOAA_19_AMSUA_TB", None, "further lines"),
    ],
)
def test_what_dart_would_take_wrongly_is_refused(written, variable, units, message):
    with pytest.raises(ga.InputError, match=message):
        written(rows(15, variable, units=units))


def test_what_looks_wrong_is_not_written_in_silence(written):
    with pytest.warns(ga.GeoassimWarning, match="other units"):
        written(rows(15, "SYNOP_TEMPERATURE"))
    with pytest.warns(ga.GeoassimWarning, match="no level"):
        written(rows(250, "AMDAR_TEMPERATURE"))


def test_missing_and_flagged_rows_are_not_for_assimilation(written, tmp_path):
    qc = [0, 0, Flag.SOURCE_FLAG, Flag.UNREADABLE_TIME]
    obs = rows([1, np.nan, 3, 4], "MY_OWN", error=[1, 1, np.nan, 1], qc=qc)
    obs["time"][3] = np.datetime64("NaT", "us")
    assert_array_equal(written(obs)[1] > 3, [False, True, True])
    again = ga.read_observations(tmp_path / "obs_seq.out")
    assert_array_equal(again["qc"], qc[:3])
    assert_array_equal(written(again)[1] > 3, [False, True, True])


def test_vertical_codes_also_when_read_and_written_again(written, tmp_path):
    names = ["SYNOP_TEMPERATURE", "METAR_U_10_METER_WIND", "MY_COLUMN", "XBT_TEMPERATURE"]
    obs = rows([280, 3, 1, 9], names, level=[np.nan, 310, np.nan, -50], level_units="m")
    expected = [[0, 310, -888888, 50], [-1, -1, -2, 3]]
    assert_array_equal(written(obs)[2:4], expected)
    assert_array_equal(written(ga.read_observations(tmp_path / "obs_seq.out"))[2:4], expected)


IDENTITY = """ obs_sequence
obs_type_definitions
 0
  num_copies: 1  num_qc: 0
  num_obs: 2  max_num_obs: 2
observations
  first: 1  last: 2
""" + "\n".join(
    f" OBS {n}\n {n}.5\n -1 -1 -1\nobdef\nloc3d\n 1.0 0.5 3.0 1\nkind\n -{n}7\n 0 150000\n"
    "  4.0000000000000001E-002"
    for n in (1, 2)
)


def test_identity_observations_in_a_file_with_no_final_line_end(written, tmp_path):
    (path := tmp_path / "a").write_text(IDENTITY)
    obs = ga.read_observations(path)
    assert_allclose([obs["value"], obs["error"]], [[1.5, 2.5], [0.2, 0.2]])
    assert_array_equal(written(obs)[4], [-17, -27])
    path.write_text(IDENTITY[:-7])
    with pytest.raises(ga.InputError, match="cut off"):
        ga.read_observations(path)


def test_a_real_file_keeps_what_dart_must_not_assimilate(written, outside):
    path = outside / "dart_obs_seq.final"
    records = [r.split("\n") for r in re.split(r" OBS +\d+\n", path.read_text())[1:]]
    incoming = [float(r[[line.strip() for line in r].index("obdef") - 3]) for r in records]
    obs = ga.read_observations(path)
    kept = obs["variable"].values != "GPSRO_REFRACTIVITY"
    assert_array_equal(written(obs.isel(obs=kept))[1] > 3, np.array(incoming)[kept] > 3)
