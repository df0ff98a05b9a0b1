import gzip
import sys
from pathlib import Path

import numpy as np
import pytest

import geoassim as ga
from geoassim.grids.formats import engine_of
from tests.wind_files import innovations, speed_and_origin, true_state, true_wind

eccodes = pytest.importorskip("eccodes")

DATE = {"year": 2020, "month": 5, "day": 4, "hour": 11, "minute": 30}
SITE = [1001, 1002, 301011, 301012, 301021]
# Time since launch, significance, pressure, height, drift, temperature, dewpoint and wind.
LEVELS = [101000, 31002, 303054]
GTS = b"\x01\r\r\n123\r\r\nIUSK01 GRIB 041200\r\r\n"


def message(category, descriptors, subsets, compressed=False, loops=None):
    """Each subset maps an element's name to its value, or to a list of its values."""
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    header = {"dataCategory": category, "numberOfSubsets": len(subsets)}
    for key, value in (header | {"compressedData": int(compressed)}).items():
        eccodes.codes_set(handle, key, value)
    for key, counts in (loops or {}).items():
        eccodes.codes_set_array(handle, f"input{key}DescriptorReplicationFactor", counts)
    eccodes.codes_set_array(handle, "unexpandedDescriptors", descriptors)
    for name in subsets[0]:
        values = [np.atleast_1d(subset[name]).tolist() for subset in subsets]
        ranks = zip(*values, strict=True) if compressed else [[x] for own in values for x in own]
        for rank, own in enumerate(ranks, 1):
            if isinstance(own[0], str):
                eccodes.codes_set(handle, f"#{rank}#{name}", own[0])
            else:
                numbers = np.nan_to_num(np.array(own, float), nan=eccodes.CODES_MISSING_DOUBLE)
                eccodes.codes_set_double_array(handle, f"#{rank}#{name}", numbers)
    eccodes.codes_set(handle, "pack", 1)
    data = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return data


def site(number=320, lat=40.0, lon=20.0):
    return {"blockNumber": 16, "stationNumber": number, "latitude": lat, "longitude": lon} | DATE


def ascent(number, lat, pressures):
    steps = np.arange(len(pressures))
    north, east, pressures = 0.5 * steps, -1.5 * steps, np.array(pressures)
    speed, origin = speed_and_origin(*true_wind(lat + north, 20 + east, pressures))
    return site(number, lat) | {
        "timePeriod": 600 * steps,
        "pressure": 100 * pressures,
        "latitudeDisplacement": north,
        "longitudeDisplacement": east,
        "windSpeed": speed,
        "windDirection": origin.round(),
    }


def temp():
    one = ascent(320, 40, [850, 500])
    return message(2, SITE + LEVELS, [one], loops={"ExtendedDelayed": [2]})


def synop(*reports, descriptors=(12101, 11001, 11002), compressed=False):
    return message(0, [*SITE, *descriptors], reports, compressed)


def read(*parts, **options):
    Path("reports").write_bytes(b"".join(parts))
    return ga.read_observations("reports", **options)


def test_the_real_ascents_agree_with_the_bundled_ones(real):
    obs = ga.read_observations(real / "instruments/temp_small.bufr")
    assert len(np.unique(obs["profile"])) == 7
    table = obs.to_dataframe().query("level == 500").set_index(["variable", "station"])["value"]
    for name, rounding in (("u", 0.006), ("v", 0.006), ("temperature", 1e-9), ("height", 0.5)):
        bundled = ga.datasets.radiosondes(name, error=1).to_dataframe().set_index("station")
        assert len(table[name]) == 7
        assert (table[name] - bundled["value"]).abs().max() < rounding
    # Winds at levels whose temperature is missing, and values that ECMWF doubts.
    assert [int(n.sum()) for n in (obs["variable"] == "u", obs["qc"] == 10)] == [195, 8]


@pytest.mark.parametrize("compressed", [False, True])
def test_drifting_ascents_in_one_message_have_innovations_of_zero(compressed):
    second = [900, 700, 250] if compressed else [900, 700]
    subsets = [ascent(320, 40, [850, 500, 300]), ascent(44, 35, second)]
    loops = {"ExtendedDelayed": [3] if compressed else [3, 2]}
    obs = read(message(2, SITE + LEVELS, subsets, compressed, loops), error=1)
    assert obs["station"].values[[0, 3]].tolist() == ["16320", "16044"]
    assert obs["profile"].values[:5].tolist() == [0, 0, 0, 1, 1]
    assert (obs["lon"].item(2), obs["time"][2]) == (17, np.datetime64("2020-05-04T11:50"))
    # The format has whole degrees.
    assert innovations(true_state([1000.0, 200.0]), obs).max() < 0.15


def test_a_traditional_ascent_with_a_shear_after_it():
    levels = {"pressure": [85000, 50000, 25000], "nonCoordinateGeopotential": [np.nan, 53940]}
    descriptors = [*SITE, 101000, 31001, 303014, 104000, 31001, 7004, 8001, 11061, 11062]
    subset = site() | levels | {"airTemperature": [280, 255.5]}
    obs = read(message(2, descriptors, [subset], loops={"Delayed": [2, 1]}))
    assert obs["level"].values.tolist() == [850, 500, 500]
    assert obs["value"].values == pytest.approx([280, 255.5, 53940 / 9.80665])


def test_an_ascent_that_is_sent_twice_counts_once():
    assert read(temp(), temp(), variable="u")["profile"].values.tolist() == [0, 0]


@pytest.mark.parametrize("compressed", [False, True])
def test_surface_reports_have_innovations_of_zero(compressed):
    reports = []
    for number, lat, lon in ((1, 35.0, 12.0), (2, 44.0, 12.0)):
        speed, origin = speed_and_origin(*true_wind(lat, lon))
        reports.append(
            site(number, lat, lon) | {"windSpeed": speed, "windDirection": round(origin)}
        )
    obs = read(synop(*reports, compressed=compressed), error=1)
    for state in (true_state(), true_state([1000.0, 500.0])):
        assert innovations(state, obs).max() < 0.1


def test_calm_variable_and_northerly():
    winds = enumerate([(0, 0), (0, 2), (360, 3)])
    reports = [site(n) | {"windDirection": d, "windSpeed": s} for n, (d, s) in winds]
    assert read(synop(*reports), variable="v")["value"].values.tolist() == [0, -3]


def test_a_ship_and_its_correction():
    ship = {"shipOrMobileLandStationIdentifier": "DBLK", "latitude": 60, "longitude": -5} | DATE
    first, second = (
        message(1, [1011, *SITE[2:], 10051], [ship | {"pressureReducedToMeanSeaLevel": pressure}])
        for pressure in (91000, 101000)
    )
    obs = read(first, second)
    assert (obs["station"].item(), obs["value"].item()) == ("DBLK", 101000)


def test_neither_the_grass_nor_a_mean_is_the_temperature():
    sensors = {"heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform": [0.05, 2]}
    two = synop(site() | sensors | {"airTemperature": [270, 275]}, descriptors=[7032, 12101] * 2)
    assert read(two)["value"].item() == 275
    mean = site() | {"firstOrderStatistics": 4, "airTemperature": 280}
    with pytest.raises(ga.InputError, match="1 message of data from land"):
        read(synop(mean, descriptors=[8023, 12101]))


def test_other_messages_are_counted_and_named():
    aircraft = message(4, [*SITE, 12101], [site() | {"airTemperature": 220}])
    with pytest.warns(ga.GeoassimWarning, match="2 messages of aircraft"):
        obs = read(aircraft, temp(), synop(site() | {"airTemperature": 280}), aircraft)
    assert obs["level_units"].values.tolist() == ["hPa"] * 4 + ["surface"]
    with pytest.raises(ga.InputError, match="1 message of aircraft"):
        read(aircraft)
    unknown = temp().replace(bytes([0xC3, 54]), bytes([0xFF, 254]), 1)
    with pytest.warns(ga.GeoassimWarning, match="1 message of data that ecCodes cannot decode"):
        read(temp(), unknown)


def test_bulletins_and_compressed_files():
    bulletin = GTS + temp() + b"\r\r\n\x03"
    assert read(gzip.compress(bulletin)).sizes["obs"] == read(bulletin).sizes["obs"] == 4
    assert engine_of(Path("reports")) is None


def test_what_cannot_be_read(monkeypatch):
    data = temp()
    for end in (-1, 30, 6):
        with pytest.raises(ga.InputError, match="cut off"):
            read(data, data[:end])
    with pytest.raises(ga.InputError, match=r"BUFR, version 5.*known"):
        read(data[:7] + b"\5" + data[8:])
    with pytest.raises(ga.InputError, match=r"BUFR.*no 'temperature'"):
        read(data, variable="temperature")
    monkeypatch.setitem(sys.modules, "eccodes", None)
    with pytest.raises(ga.InputError, match="pip install eccodes"):
        read(data)
