"""Tables of no known product, whose columns go by names that are on no list."""

import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import geoassim as ga
from tests.networks import (
    LAT,
    NAMES,
    SITES,
    VALUES,
    read,
    saved,
    stacked,
    table,
    times_of,
    units_of,
    usable,
)

reusing_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def warned(pattern):
    return pytest.warns(ga.GeoassimWarning, match=pattern)


@pytest.mark.parametrize("header", ["pollutant_id", "variable_name", "xq"])
def test_a_column_of_species_is_found_by_what_it_holds(header):
    both = stacked({header: "PM2.5", "value": VALUES}, {header: "SO2", "value": VALUES / 8})
    assert_array_equal(read(both, variable="pm25")["value"], VALUES)
    assert set(read(both)["variable"].values) == {"PM2.5", "SO2"}
    for frame in (both, both[:8]):
        with pytest.raises(ga.InputError, match=r"no observations of 'ozone'. It has PM2.5"):
            read(frame, variable="ozone")


def test_a_tables_only_quantity_may_be_given_any_name():
    frame = table(value=VALUES, state=["CO", "NO"] * 4, measured="O3")
    for name in ("ozone", "o3_surface"):
        assert read(frame, variable=name)["variable"].values.tolist() == [name] * 8
    assert read(frame.drop(columns="measured"), variable="CO").sizes["obs"] == 8


def test_the_mean_is_taken_from_among_statistics():
    parts = [{"pollutant_id": s, "p_min": 0, "p_max": 99, "p_avg": VALUES} for s in ("NO2", "O3")]
    assert_array_equal(read(stacked(*parts), variable="ozone")["value"], VALUES)


def test_a_leading_pollutant_splits_nothing():
    frame = table(pollutant=["", "PM2.5"] * 4, o3=VALUES, **{"pm2.5": 3.0})
    assert read(frame, columns={"value": "o3"})["variable"].values.tolist() == ["o3"] * 8
    assert set(read(frame)["variable"].values) == {"o3", "pm2.5"}


@pytest.mark.long
@pytest.mark.parametrize("codes", [("alpha", "beta"), (44201, 88101), (2, 50)])
def test_an_unread_column_that_explains_disagreement_is_named(codes, geoassim):
    saved(stacked({"xq": codes[0], "value": VALUES}, {"xq": codes[1], "value": VALUES / 3}))
    with warned(f"'xq', which is not read.*where=\"xq={codes[0]}\""):
        ga.read_observations("a.csv")
    refused = geoassim("analyze a.csv --step 1 -o o.nc")
    assert refused.code == 2 and "where=" not in refused.err
    cure = shlex.split(re.search(r"--where \S+(?=,)", refused.err)[0])
    assert geoassim("analyze a.csv --step 1 -o o.nc", *cure).code == 0
    assert_array_equal(ga.open_analysis("o.nc").observations["value"], VALUES)


def test_disagreement_that_no_column_explains():
    with warned("8 rows of the values have another's place and time"):
        read(stacked({"value": VALUES}, {"value": VALUES + 300}))


def test_near_copies_are_named():
    with warned("count them twice.*'method'"):
        read(stacked({"method": "a", "value": VALUES}, {"method": "b", "value": VALUES + 0.05}))


@reusing_files
@given(seed=st.integers(0, 999), count=st.sampled_from([6, 12, 60]), signal=st.floats(0, 5))
def test_true_replicates_are_no_mixture(seed, count, signal):
    random = np.random.default_rng(seed)
    lat, lon = random.uniform(0, 9, (2, count)).round(2)
    field = 30 + signal * np.sin(lat / 2)
    parts = [
        pd.DataFrame(
            {"lat": lat, "lon": lon, "unit_no": n, "value": field + random.normal(size=count)}
        )
        for n in (1, 2)
    ]
    assert ga.read_observations(pd.concat(parts)).sizes["obs"] == 2 * count


@pytest.mark.parametrize("header", ["LOCAL_DATE", "xq"])
def test_dates_that_tell_rows_apart_are_the_time(header):
    days = ["2023-01-15 00:00:00", "2023-07-15 00:00:00"]
    frame = stacked(*({"opened": "1990-01-01", header: day, "t": VALUES} for day in days))
    assert times_of(read(frame))[7:9] == ["2023-01-15T00:00", "2023-07-15T00:00"]


def test_other_dates_are_not_taken_for_the_time():
    days = pd.date_range("2001-01-01", periods=8, freq="5D")
    assert "time" not in read(table(t=VALUES, start_date=days, installed=days))
    with warned('\'xq\' runs from 2001-01-01.*"time": "xq"'):
        assert "time" not in read(table(t=VALUES, xq=days))
    assert "time" not in read(table(t=VALUES, xq=days), columns={"time": ""})


def test_an_hour_beside_a_date_of_unknown_names():
    frame = stacked(*({"d": "06/21/2024", "h": hour, "t": VALUES} for hour in ("14:00", "15:00")))
    for renamed in (
        frame,
        frame.rename(columns={"h": "time"}),
        frame.rename(columns={"d": "date"}),
    ):
        assert times_of(read(renamed))[8] == "2024-06-21T15:00"


@pytest.mark.parametrize(
    "text",
    [
        "2001 08 05 14:30 UTC",
        "2001_08_05_14_30",
        "2001-08-05 09:30 EST",
        "Sun, 05 Aug 2001 14:30:00 GMT",
        "05/Aug/2001:16:30:00 +0200",
        "2001年8月5日 14:30",
    ],
)
def test_forms_of_time(text):
    assert times_of(read(table(time=text, t=VALUES)))[0] == "2001-08-05T14:30"


def test_a_few_unreadable_times_flag_only_their_rows():
    frame = table(time=["2001-02-03"] * 7 + ["2001-02-30"], t=VALUES)
    with warned("line 9: '2001-02-30'"):
        obs = read(frame)
    assert obs["qc"].values.tolist() == [0] * 7 + [11]
    with pytest.raises(ga.InputError, match="line 5: 'soon'"):
        read(frame.assign(time=["2001-02-03"] * 3 + ["soon"] * 5))
    with pytest.raises(ga.InputError, match="some dates in 'time' have the day first"):
        read(frame.assign(time=["2/13/2001"] * 7 + ["13/2/2001"]))


def test_a_long_file_names_the_line_of_an_unreadable_time():
    with warned("line 13125: '1987-13-19'"):
        read(ga.datasets.path("ozone").read_text() + "\n1,40,-90,1987-13-19,3\n")


def test_local_times():
    frame = table(**{"Date Local": "2020-07-01", "Time Local": "21:00", "o3": VALUES})
    offsets = frame.assign(GMTOffset=[-6, 5.5] * 4)
    assert times_of(read(offsets))[:2] == ["2020-07-02T03:00", "2020-07-01T15:30"]
    assert times_of(read(frame.assign(timezone="Europe/Berlin")))[0] == "2020-07-01T19:00"
    with warned('are local, but are taken as UTC.*timezone="America/Chicago"'):
        read(frame)
    assert times_of(read(frame, timezone="America/Chicago"))[0] == "2020-07-02T02:00"
    assert times_of(read(frame, timezone="UTC"))[0] == "2020-07-01T21:00"
    with warned('may be local.*"zone": "GMTOffset"'):
        read(offsets.rename(columns={"Date Local": "date", "Time Local": "time"}))
    with pytest.raises(ga.InputError, match="'Mars' is no time zone"):
        read(frame, timezone="Mars")


@pytest.mark.parametrize(
    ("others", "codes"),
    [
        (VALUES + 980, [9999.9]),
        (VALUES / 100, [99.99, 999]),
        (VALUES - 20, [-99, -998, -99.99, -996, -32768]),
    ],
)
def test_codes_of_missing_values(others, codes):
    frame = pd.DataFrame({"lat": 40, "lon": np.arange(8 + len(codes)), "t": [*others, *codes]})
    with warned("looks like a code"):
        assert_array_equal(usable(read(frame)), others)


@pytest.mark.parametrize(
    "values", [[999.9, 1010, 1012, 1011], [99, 30, 25, 28], [-99, -80, 75, 20], [99.9, 60, 80, 70]]
)
def test_values_that_only_look_like_codes(values):
    assert_array_equal(
        read(pd.DataFrame({"lat": 4, "lon": range(4), "t": values}))["value"], values
    )


def test_the_users_own_codes():
    frame = table(t=[*VALUES[:6], "<0.5", 40])
    with pytest.raises(ga.InputError, match=r'missing="<0\.5"'):
        read(frame)
    assert_array_equal(usable(read(frame, missing=["<0.5", 40])), VALUES[:6])
    with warned("'<0.5' in the column 't'.*left out"):
        assert set(read(frame.assign(o3=1.0))["variable"].values) == {"o3"}


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [("is_valid", True, False), ("QC Flag", "ok", "Invalid"), ("t_status", "", "suspect")],
)
def test_flags_in_plain_words(header, good, bad):
    obs = read(table(t=VALUES, **{header: [bad, *[good] * 7]}))
    assert obs["qc"].values.tolist() == [10] + [0] * 7


def test_flags_in_unknown_codes():
    frame = table(value=[0, 0, *VALUES[2:]], xq=[4, 4, *[1] * 6])
    with warned("'4' in the column 'xq'.*where=\"xq!=4\""):
        read(frame)
    assert_array_equal(read(frame, where="xq!=4")["value"], VALUES[2:])
    with warned("'B' in the column 'qc_flag'"):
        read(table(value=[70, 3, *VALUES[2:]], qc_flag=[*"BBAAAAAA"]))
    read(table(value=VALUES, qc_flag=[*"BBAAAAAA"], kind=["rural", "urban"] * 4))


def test_a_lone_station_at_zero_zero():
    lost = pd.concat(
        [table(t=VALUES), pd.DataFrame([{"station": "Lost", "lat": 0, "lon": 0, "t": 1}])]
    )
    with warned("0, 0 of Lost"):
        assert_array_equal(usable(read(lost)), VALUES)
    placed = read(lost, stations=saved("id,lat,lon\nLost,50,9\n", "sites.csv"))
    assert placed["lat"].values.tolist() == [*LAT, 50]
    buoys = pd.DataFrame({"lat": [0, 0, -6, 4, -10], "lon": [0, -10, 8, -23, -10], "t": 27.0})
    assert len(usable(read(buoys))) == 5


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("Coordinates", "40.5, -80.25"),
        ("geometry", "POINT (-80.25 40.5)"),
        ("lonlat", "-80.25 40.5"),
        ("location", "(40.5N, 80.25W)"),
    ],
)
def test_a_position_in_one_column(header, cell):
    obs = read(pd.DataFrame({header: [cell], "t": 3.5}))
    assert [obs[name].item() for name in ("lat", "lon", "value")] == [40.5, -80.25, 3.5]


@pytest.mark.parametrize(
    "above",
    [
        "Location: Latitude 40.5 Longitude -80.25",
        "# Latitude: 40.5 N\n# Longitude: 80.25 W",
        "latitude,longitude,elevation\n40.5,-80.25,12\n",
    ],
)
def test_a_position_above_the_header(above):
    obs = read(f"{above}\ntime,t\n2020-01-01,3.5\n2020-01-02,4.5\n")
    assert_array_equal(obs[["lat", "lon", "value"]].to_dataarray().T[1], [40.5, -80.25, 4.5])


def test_x_and_y_are_suggested_and_a_rows_id_is_no_station():
    text = "x,y,STATION_NAME,CLIMATE_IDENTIFIER,ID,LOCAL_DATE,MEAN_TEMPERATURE\n"
    text += "".join(
        f"-81.1,43.0,ASH,99,99.2012.3.{d},2012-03-{d} 00:00:00,{d}.5\n" for d in (20, 21)
    )
    with pytest.raises(ga.InputError, match=r'columns={"lat": "y", "lon": "x"}'):
        read(text)
    obs = read(text, columns={"lat": "y", "lon": "x"})
    assert (set(obs["station"].values), len(set(times_of(obs)))) == ({"ASH"}, 2)
    assert obs["value"].values.tolist() == [20.5, 21.5]


@pytest.mark.parametrize(
    ("text", "units"),
    [
        ("lat,lon,ozone （ppb）\n1,2,3\n", "ppb"),
        ("lat,lon,ozone (ppb)\n-,-,-\n1,2,3\n", "ppb"),
        ("#lat lon rain\n#deg deg mm\n1 2 3\n", "mm"),
        ("lat,lon,rain (m)\n1,2,3\n", "m"),
        ("lat,lon,temp_c\n1,2,3\n", "degC"),
        ("lat,lon,pm25_c\n1,2,3\n", None),
        ("lat,lon,no2_ugm3\n1,2,3\n", "ug m-3"),
        ("lat,lon,o3,o3_unit\n1,2,3,ppb\n", "ppb"),
        ("lat,lon,o3,xq\n1,2,3,ppm\n", "ppm"),
        ("lat,lon,o3,state,wind\n1,2,3,PA,N\n", None),
    ],
)
def test_where_units_stand(text, units):
    assert units_of(read(text)) == units


def test_winds_under_other_names():
    frame = table(wind_dir_degrees=350, wind_speed_kt=10, temp_c=15.0)
    for name, expected in (("u", 1.7365), ("v", -9.8481)):
        obs = read(frame, variable=name)
        assert (obs["value"][0].round(4), units_of(obs)) == (expected, "knot")
    two = table(ws_10m=2, wd_10m=270, ws_80m=5, wd_80m=270)
    with pytest.raises(ga.InputError, match='"speed": "ws_10m", "direction": "wd_10m"'):
        read(two, variable="u")
    assert (
        read(two, variable="u", columns={"speed": "ws_80m", "direction": "wd_80m"})["value"][0] == 5
    )
    assert read(table(wind_speed=5, wind_to_direction=90), variable="u")["value"][0] == 5
    assert_array_equal(
        read(table(wdir=["VRB", 270] * 4, wspd=3), variable="u")["value"][:2], [np.nan, 3]
    )


def test_beams():
    obs = read("lat,lon,azimuth (rad),elevation (m),los_wind\n1,2,1.5707963268,35,4\n")
    assert_allclose(obs["azimuth"], 90)
    assert "elevation" not in obs and obs["value"].item() == 4
    assert read("lat,lon,azimuth,elevation,los_wind\n1,2,90,35,4\n")["elevation"] == 35


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("kind=URBAN", [1, 3, 5, 7]),
        (["kind != urban", "hours>=4"], [4, 6]),
        (["hours=1.0", "hours==2"], [1, 2]),
        ({"station": ["Ash", "Fig"]}, [0, 5]),
    ],
)
def test_choosing_rows(where, rows):
    frame = table(value=VALUES, kind=["rural", "urban"] * 4, hours=range(8))
    assert_array_equal(read(frame, where=where)["value"], VALUES[rows])


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("__import__('os').getcwd()", "takes a column, one of"),
        ("kind=__import__('os')", "no row with .*: kind has rural, urban"),
        ("size>1", "no column 'size'"),
        ("value>kind", "needs a number"),
    ],
)
def test_conditions_are_never_code(where, message):
    with pytest.raises(ga.InputError, match=message):
        read(table(value=VALUES, kind=["rural", "urban"] * 4), where=where)


def test_a_range_of_times():
    stamps = pd.date_range("2019-05-23T12:00", periods=8, freq="10min")
    frame = table(time=stamps, t=VALUES)
    for time, count in {
        "2019-05-23T12:10/2019-05-23T12:30": 3,
        "2019-05-23T12/2019-05-23T12": 6,
        "2019-05-23T12": 6,
        "2019-05-23T13:00/": 2,
        "/2019-05-23": 8,
    }.items():
        assert read(frame, time=time).sizes["obs"] == count
    with warned('only 1 report at exactly.*time="2019-05-23T12:00/2019-05-23T12:59"'):
        read(frame, time="2019-05-23T12:00")
    every = stacked(*({"time": stamp, "t": VALUES} for stamp in stamps))
    assert read(every, time="2019-05-23T12").sizes["obs"] == 8


def test_options_reach_the_list():
    sites = pd.DataFrame({"n": range(8), "code": NAMES, "a": LAT, "b": SITES["lon"]})
    saved(sites.assign(kind=["rural", "urban"] * 4), "sites.csv")
    frame = pd.DataFrame({"xq": NAMES[::-1], "t": VALUES[::-1]})
    with pytest.raises(ga.InputError, match=r"sites\.csv"):
        read(frame, stations="sites.csv")
    obs = read(frame, stations="sites.csv", columns={"lat": "a", "lon": "b"}, where="kind=rural")
    assert_array_equal(obs[["lat", "value"]].to_dataarray(), [LAT[6::-2], VALUES[6::-2]])


@pytest.mark.parametrize("header", ["datetime,Ash,Beech,Other", ",Ash (ppb),Beech (ppb),Other"])
def test_a_column_a_station(header):
    text = f"{header}\n2019-05-07 02:00,21.0,,1\n2019-05-07 03:00,50.5,25.0,2\n"
    obs = read(text, stations=saved(SITES, "sites.csv"), variable="o3")
    assert_array_equal(obs["value"], [21, 50.5, np.nan, 25])
    assert (obs["lat"][3], times_of(obs)[3]) == (LAT[1], "2019-05-07T03:00")


def test_a_file_a_station():
    for name, value in (("Ash", 1), ("Fig", 2)):
        saved(f"date,t\n2020-01-01,{value}\n", f"daily_{name}_2020.csv")
    obs = ga.read_observations("daily_*.csv", stations=saved(SITES, "sites.csv"))
    assert obs["lat"].values.tolist() == [LAT[0], LAT[5]]


def good_table(seed):
    """Two quantities, days and hours at each station, with some rows invalid."""
    random = np.random.default_rng(seed)
    rows = [
        {"date": day, "time": hour, "parameter": name, "unit": units, "value": values}
        for day in ("2021-07-14", "2021-07-15")
        for hour in ("03:00", "15:00")
        for name, units, scale in (("o3", "ppm", 1e-3), ("no2", "ppb", 0.3))
        for values in [scale * (VALUES + random.normal(0, 15) + random.normal(size=8) + 40)]
    ]
    frame = stacked(*rows).assign(error=lambda own: own["value"] / 20)
    is_valid = ~frame["station"].isin(random.choice(NAMES, 2, replace=False))
    return frame.assign(value=frame["value"].round(5) * is_valid, is_valid=is_valid.astype(int))


def as_used(frame, **options):
    """The rows that an analysis would take, and all that the reader said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            obs = read(frame, **options)
        except ga.InputError as refusal:
            return None, str(refusal), ""
    rows = obs.to_dataframe()[obs.get("qc", 0 * obs["lat"]).values == 0]
    rows = rows[["lat", "lon", "value", "error"]].reset_index(drop=True)
    return rows, " ".join(str(one.message) for one in caught), str(obs.encoding["notes"])


@pytest.mark.long
@settings(reusing_files, max_examples=80)
@given(
    seed=st.integers(0, 999),
    column=st.sampled_from(["station", "date", "time", "parameter", "unit", "error", "is_valid"]),
    nonsense=st.text("bcdfgjkqxz", min_size=4, max_size=8),
)
def test_a_renamed_column_changes_nothing_or_is_named(seed, column, nonsense):
    options = {"variable": "o3", "time": "2021-07-15T15:00", "units": "ppb"}
    expected, said, _ = as_used(frame := good_table(seed), **options)
    assert (len(expected), said) == (6, "")
    found, said, notes = as_used(frame.rename(columns={column: nonsense}), **options)
    # Errors cannot be told from other numbers, so only the summary names their column.
    assert expected.equals(found) or nonsense in said + notes * (column == "error")


@pytest.mark.long
@settings(reusing_files, max_examples=8)
@given(
    seed=st.integers(0, 999),
    kind=st.sampled_from(
        [("degC", 1, 273.15), ("degF", 5 / 9, 255.372), ("K", 1, 0), ("mK", 1e-3, 0)]
    ),
)
def test_dropped_units_change_nothing_or_are_suspected(seed, kind, geoassim):
    units, scale, offset = kind
    grid = ga.make_grid(lat=(49, 52), lon=(8, 12)) + 288
    grid.rename("t").assign_attrs(units="K").to_netcdf("b.nc")
    values = (288 + np.random.default_rng(seed).normal(0, 2, 8) - offset) / scale
    means = []
    for header in (f"t ({units})", "t"):
        done = geoassim("analyze --background b.nc -o o.nc", saved(table(**{header: values})))
        means.append(float(ga.open_analysis("o.nc").mean["t"].mean()))
    assert means[0] == pytest.approx(288, abs=3)
    assert means[1] == pytest.approx(means[0]) or "units" in done.err


def test_a_word_among_the_numbers_of_several_columns():
    frame = table(**{name: ["s/d", *VALUES[1:]] for name in "abc"})
    with warned("'s/d' stands among the numbers of 3 columns"):
        assert_array_equal(usable(read(frame, variable="a")), VALUES[1:])
    assert_array_equal(usable(read(frame, variable="a", missing="s/d")), VALUES[1:])


def test_units_marks_and_compass_points_in_cells():
    obs = read(table(no2=["--", *(f"{value:g} µg/m³" for value in VALUES[1:])]))
    assert (usable(obs).tolist(), units_of(obs)) == (VALUES[1:].tolist(), "µg/m³")
    with pytest.raises(ga.InputError, match="is not a number"):
        read(table(no2=["3 ppb", "3 ppm"] * 4), variable="no2")
    assert read(table(wdir=["W", "N"] * 4, wspd=2), variable="v")["value"][1] == -2


def test_lined_up_columns_with_remarks():
    text = "Location Lat 51.479 Lon -0.449, 25m amsl\nEstimates have a * after them.\n"
    text += "   yyyy  mm   tmax    rain\n              degC      mm\n"
    text += "   1948   1    8.9*    ---\n   1948   2    7.9    26.0  Provisional\n"
    obs = read(text, variable="tmax")
    assert (usable(obs).tolist(), units_of(obs), obs["lon"][0]) == ([8.9, 7.9], "degC", -0.449)


def test_a_list_and_a_legend_above_the_header():
    text = "# STN   LON(east)  LAT(north)  NAME\n# 240   4.790   52.318   An Airport\n"
    text += "# 260   5.180   52.100   A Town\n# TG : mean temperature (in 0.1 degrees Celsius)\n"
    text += "# STN,YYYYMMDD,   TG\n  260,20100130,  -23\n  240,20100130,   55\n"
    obs = read(text, units="degC")
    assert_allclose(obs[["lat", "value"]].to_dataarray(), [[52.1, 52.318], [-2.3, 5.5]], 1e-9)


def test_a_foreign_header_with_commas_in_it():
    text = "LATITUDE:;-15,789\nLONGITUDE:;-47,926\nData;Hora UTC;TEMPERATURA, HORARIA (°C);\n"
    obs = read(text + "2026/01/01;0000 UTC;19,9;\n2026/01/01;0100 UTC;,8;\n")
    assert (usable(obs).tolist(), obs["lat"][0]) == ([19.9, 0.8], -15.789)
    assert times_of(obs)[1] == "2026-01-01T01:00"


def test_short_names_for_the_parts_of_a_time():
    assert times_of(read("LAT,LON,YR,MO,DA,HR,MI,t\n1,2,2015,7,9,15,25,3\n")) == [
        "2015-07-09T15:25"
    ]


def test_a_column_an_hour():
    hours = {f"{kind}{h:02}": h if kind == "H" else "V" for h in range(1, 25) for kind in "HV"}
    obs = read(table(date="2023-01-12", **hours | {"V02": "N"})[:1])
    assert usable(obs).tolist() == [1, *range(3, 25)]
    assert times_of(obs)[::23] == ["2023-01-12T01:00", "2023-01-13T00:00"]


@pytest.mark.parametrize(("text", "name"), [('{\n "a": 1}', "JSON"), ("<?xml ?><a/>", "XML")])
def test_nested_formats_are_refused_by_name(text, name):
    with pytest.raises(ga.InputError, match=f"is {name}"):
        read(text)


def test_the_weather_is_no_column_of_quantities():
    days = ({"date": f"2020-01-0{d}", "sky": np.roll(["Rain", "Clear"] * 4, d)} for d in (1, 2))
    frame = stacked(*days).assign(temp=3.0)
    assert set(read(frame)["variable"].values) == {"temp"}
    assert read(table(kind=["rain", "snow"] * 4, value=VALUES), variable="rain").sizes["obs"] == 8


def test_a_header_of_the_quantity_keeps_all_its_rows():
    kinds = ["PM2.5 - Local Conditions", "Acceptable PM2.5 AQI"] * 4
    frame = table(**{"Daily Mean PM2.5 Concentration": VALUES, "PARAMETER_DESC": kinds})
    assert_array_equal(read(frame, variable="pm25")["value"], VALUES)


@pytest.mark.parametrize(
    ("header", "variable"),
    [("O3_AQI", "ozone"), ("water_temp", "temperature"), ("NOx as NO2", "no2")],
)
def test_a_related_quantity_is_not_the_one(header, variable):
    with pytest.raises(ga.InputError, match="no column of"):
        read(table(**{header: VALUES}), variable=variable)
    assert (
        read(table(**{header: 1, f"conc_{variable}": VALUES}), variable=variable)["value"][0] == 31
    )


def test_what_only_looks_like_a_flag_a_time_an_error_or_units():
    frame = table(
        pm25=VALUES,
        status=["Good", "Bad"] * 4,
        validity_flag=[0] * 7 + [1],
        updated="2024-07-01 12:31",
        serial=1_500_000_000 + np.arange(8),
        built=pd.date_range("1990", periods=8, freq="400D"),
        wind_units="m/s",
        pm25_std_dev=9.0,
    )
    obs = read(frame, variable="pm25", error=2)
    assert (set(obs), units_of(obs)) == (
        {"value", "error", "lat", "lon", "station", "variable"},
        None,
    )
    assert obs["error"].values.tolist() == [2] * 8
    assert times_of(read(table(t=VALUES, date="2020-07-01", day_length="14:55")))[0][-5:] == "00:00"


@pytest.mark.parametrize("valid", [[False, *[True] * 7], [0, *[1] * 7]])
def test_a_column_called_valid_may_be_a_flag(valid):
    obs = read(table(valid=valid, time="2020-01-01T06:00", t=VALUES))
    assert (usable(obs).tolist(), times_of(obs)[0]) == (VALUES[1:].tolist(), "2020-01-01T06:00")


@pytest.mark.parametrize("qc", [10, [10, 9, 8, 10, 7, 0, 9, 10]])
def test_a_score_called_qc_is_no_flag(qc):
    assert_array_equal(usable(read(table(value=VALUES, qc=qc))), VALUES)
    obs = ga.make_observations(VALUES, LAT, 10, error=1).assign(qc=("obs", np.resize(qc, 8)))
    grid = ga.make_grid(lat=(49, 52), lon=(9, 11)) + 30
    assert not ga.analyze(grid, obs, ga.OI(ga.Exponential(5, 200))).observations["qc"].any()


def test_further_columns_beside_a_value_are_no_hours():
    assert read(table(value=VALUES, **{f"h{n}": 1.5 for n in range(24)})).sizes["obs"] == 8


def test_a_column_that_numbers_replicates_is_no_mixture():
    copies = stacked(*({"replicate": n, "ozone": VALUES + n / 2} for n in (1, 2, 3)))
    assert (read(copies)["variable"] == "ozone").sum() == 24


def test_midnight_has_a_zone_too():
    assert (
        times_of(read(table(**{"time (UTC+8)": "2020-07-01 00:00", "t": 1})))[0]
        == "2020-06-30T16:00"
    )
    frame = table(date=["2020-07-01T00:00Z", *["2020-07-01 00:00"] * 7], t=1)
    assert times_of(read(frame, timezone="UTC+8"))[:2] == ["2020-07-01T00:00", "2020-06-30T16:00"]


def test_guessed_codes_can_be_kept():
    rain = table(rain=[0, 0, 3, 7, 12, -9.9, -9.9, -9.9])
    with warned('missing="none" keeps'):
        assert len(usable(read(rain))) == 5
    assert len(usable(read(rain, missing="none"))) == 8
    assert len(usable(read(table(rh=[99, 99, *VALUES[2:]], vis=[9999] * 2 + [*VALUES[2:]])))) == 16


def test_a_long_record_of_biased_twins_is_no_mixture():
    random = np.random.default_rng(0)
    days = [(day, VALUES + random.normal(0, 2, 8)) for day in pd.date_range("2020", periods=60)]
    parts = [{"date": day, "n": n, "value": values + 3 * n} for day, values in days for n in (0, 1)]
    assert read(stacked(*parts)).sizes["obs"] == 960


def test_files_of_the_same_stations_without_times():
    for name in "ab":
        saved(table(t=VALUES), f"{name}.csv")
    with warned("same stations and no times"):
        ga.read_observations("?.csv")


def test_a_site_described_in_the_first_row():
    text = "Source,Latitude,Longitude,Elevation\nX,40.53,-108.54,2168\nYear,Month,t,\n"
    obs = read(text + "2017,Jan,-8.4,\n2017,Feb,-3.5,\n")
    assert (obs["lat"][1], obs["value"][1], times_of(obs)[1]) == (40.53, -3.5, "2017-02-01T00:00")


def test_a_cf_flag_in_plain_words():
    meanings = {"flag_values": [1, 4], "flag_meanings": "good bad"}
    rows = table(t=VALUES, q=[4, *[1] * 7]).to_xarray()
    rows["t"].attrs["ancillary_variables"], rows["q"].attrs = "q", meanings
    rows.to_netcdf("a.nc")
    assert_array_equal(usable(ga.read_observations("a.nc", variable="t")), VALUES[1:])
