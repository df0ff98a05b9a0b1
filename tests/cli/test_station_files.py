"""Station files as they are downloaded, through `geoassim analyze` to a map."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geoassim as ga
from tests.networks import VALUES, saved, stacked, table


def analysed():
    """The map's only field, its standard error, and the values that were used."""
    result = ga.open_analysis("c.nc").compute()
    rows, parts = result.observations, (result.mean, result.variance)
    mean, variance = (
        part.to_dataarray()[0] if hasattr(part, "data_vars") else part for part in parts
    )
    return mean, variance**0.5, rows["value"].values[rows["qc"].values == 0]


def cure_in(message, option):
    return shlex.split(re.search(rf"{option} ('[^']*'|[^\s,;]*[^\s,;.])", message)[0])


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "options", "count", "mean"),
    [
        ("00_one_gross_value_of_12.csv", "", 11, 1011.873),
        ("00_one_gross_value_of_12.csv", "--robust", 11, 1011.873),
        ("00b_two_gross_values_of_30.csv", "", 28, 1012.418),
        ("01_species_column.csv", "--variable PM2.5", 8, 31.375),
        ("01_species_column.csv", "--variable PM2.5 --column value=pollutant_avg", 8, 31.375),
        ("01b_species_column_value.csv", "--variable pm25", 8, 31.375),
        ("02_time_column_unread.csv", "--variable MEAN_TEMPERATURE --time 2023-07-15", 8, 22.34375),
        ("03_validity_flag.csv", "", 5, 20.8),
        ("03b_validity_zeros.csv", "", 5, 20.8),
        ("05_unit_columns.dat", "--variable OZONE", 8, 41.375),
        ("06_hash_units_row.txt", "--variable ATMP --background {}/background_K.nc", 8, 288.8375),
        ("07_wind_names.csv", "--variable temp_c --background {}/background_K.nc", 8, 288.8375),
        ("09_positive_sentinels.csv", "--variable SLP", 5, 1012.48),
        ("09_positive_sentinels.csv", "--variable PRCP", 6, 0.078333),
        ("09b_negative_sentinels.csv", "", 5, 12),
        ("10_null_island.csv", "", 8, 51.375),
        ("11_uneven_times.csv", "--variable P2 --time 2019-05-23T12", 8, 15.6875),
        (
            "11_uneven_times.csv",
            "--variable P2 --time 2019-05-23T12:00/2019-05-23T13:00",
            8,
            15.6875,
        ),
        ("15_eea.parquet", "--stations {}/15_eea_sites.csv", 5, 20.8),
        ("20_leading_pollutant.csv", "--column value=o3", 8, 36),
        ("28_unit_spellings.csv", "", 8, 21.5),
    ],
)
def test_the_cases(geoassim, tables, name, options, count, mean):
    done = geoassim(f"analyze -o c.nc {options.format(tables)}", tables / name)
    assert done.code == 0, done.err
    field, _, used = analysed()
    assert (len(used), used.mean()) == (count, pytest.approx(mean, rel=1e-5))
    if "background" not in options:
        assert used.min() - np.ptp(used) < field.min() <= field.max() < used.max() + np.ptp(used)
        assert float(field["lon"].max()) < -80


def test_repeats_do_not_shrink_the_error(geoassim, tables):
    for name in ("04_aqs_repeats.csv", "04_aqs_repeats_right.csv"):
        geoassim("analyze --step 0.5 --std 3 --length 150km --error 2 -o c.nc", tables / name)
        assert float(analysed()[1].min()) == pytest.approx(1.563, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("airnow_2020081306.dat", "--variable ozone --stations {}/airnow_sites.dat"),
        ("eea_prague_no2_joined_1.csv", "--time 2023-08-01T09:00"),
        ("india_cpcb.csv", "--variable PM2.5"),
        ("ndbc_latest_obs.txt", "--variable WTMP"),
    ],
)
@pytest.mark.slow
def test_real_files_give_maps_within_their_values(geoassim, real, name, options):
    folder = real / "stations"
    assert geoassim(f"analyze --step 2 -o c.nc {options.format(folder)}", folder / name).code == 0
    field, _, used = analysed()
    assert used.min() - used.std() < field.min() <= field.max() < used.max() + used.std()


def test_the_summary_says_what_was_read_and_what_was_not(geoassim):
    saved(table(o3=VALUES, remark="x", is_valid=[0, *[1] * 7]))
    done = geoassim("analyze a.csv --variable ozone --step 1 -o c.nc")
    for text in ("value = o3", "not read           remark", "1 flagged as invalid by the source"):
        assert text in done.out
    assert_allclose(analysed()[2], VALUES[1:])
    geoassim("analyze a.csv --variable ozone --step 1 --no-source-flags -o c.nc")
    assert_allclose(analysed()[2], VALUES)


def test_a_station_at_zero_zero_does_not_stretch_the_grid(geoassim):
    saved(
        pd.concat([table(t=VALUES), pd.DataFrame([{"station": "X", "lat": 0, "lon": 0, "t": 30}])])
    )
    assert "0, 0 of X" in geoassim("analyze a.csv -o c.nc").err
    assert float(analysed()[0]["lat"].min()) > 49


def test_a_direction_is_not_analysed_as_a_number(geoassim):
    saved(table(wind_dir_degrees=[350, 10, 355, 5, 340, 20, 350, 10], wind_speed_kt=VALUES))
    refused = geoassim("analyze a.csv --variable wind_dir_degrees --step 1 -o c.nc")
    assert (refused.code, "is a direction" in refused.err) == (2, True)
    assert geoassim("analyze a.csv --step 1 -o c.nc", *cure_in(refused.err, "--variable")).code == 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("frame", "given", "option"),
    [
        (
            stacked({"day_of": "2023-01-15", "t": -VALUES}, {"day_of": "2023-07-15", "t": VALUES}),
            "--method var3d",
            "--time",
        ),
        (table(what="pm25", value=VALUES), "--variable ozone", "--variable"),
        (table(t=VALUES), "--variable ozone", "--variable"),
        (table(t=[*VALUES[:7], "< 2"]), "", "--missing"),
        (table(t=VALUES, time="2023-01-15T12:20"), "--time 2023-01-15T12:00", "--time"),
        (table(t=VALUES, latitude=0.5), "", "--column"),
    ],
)
def test_a_cure_works_when_it_is_followed(geoassim, frame, given, option):
    command = f"analyze {saved(frame)} --step 1 -o c.nc {given}"
    refused = geoassim(command)
    assert refused.code == 2 and not re.search(r"\b(variable|time|columns|missing)=", refused.err)
    command = command.removesuffix(given) if option in given else command
    assert geoassim(command, *cure_in(refused.err, option)).code == 0


def test_cycle_takes_a_range_of_times(geoassim):
    command = "cycle --time 1987-06-18/1987-06-20 --step 2 -o c.nc"
    assert geoassim(command, ga.datasets.path("ozone")).code == 0
    assert analysed()[0]["time"].dt.day.values.tolist() == [18, 19, 20]


def test_a_stations_reports_of_one_hour_count_once(geoassim):
    reports = ({"time": f"2020-10-01T06:{m:02}", "t": VALUES + m / 100} for m in (5, 25, 45))
    done = geoassim("analyze --step 1 -o c.nc", saved(stacked(*reports)))
    assert "16 are left out" in done.out and "several times" not in done.err
    assert_allclose(analysed()[2], VALUES + 0.25)


def test_fitted_errors_come_back_from_a_mass_fraction(geoassim):
    attrs = {"units": "1", "standard_name": "mass_fraction_of_ozone_in_air"}
    grid = ga.make_grid(lat=(49, 52), lon=(8, 12)) + 5e-8
    grid.rename("q").assign_attrs(attrs).to_netcdf("b.nc")
    done = geoassim("analyze --background b.nc -o c.nc", saved(table(**{"conc (ppb)": VALUES})))
    error = float(re.search(r"observation error +(\S+)", done.out)[1])
    assert_allclose(ga.open_analysis("c.nc").observations["error"], error, rtol=1e-3)
