"""Each network's files, made small."""

import decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import geoassim as ga
from geoassim.units import conversion
from tests import cases
from tests.networks import (
    LAT,
    LON,
    NAMES,
    VALUES,
    read,
    saved,
    times_of,
    units_of,
    usable,
)


def is_in(obs, units):
    change = conversion(units_of(obs) or "none", units)
    return (change.scale, change.offset) == pytest.approx((1, 0))


def aqs(**columns):
    site = {"State Code": 7, "County Code": [1, 3] * 4, "Site Num": np.arange(8) // 2, "POC": 1}
    return pd.DataFrame(
        {
            **site,
            "Latitude": LAT,
            "Longitude": LON,
            "Parameter Name": "PM2.5 - Local Conditions",
            "Sample Duration": "24-HR BLK AVG",
            "Pollutant Standard": "PM25 24-hour 2012",
            "Date Local": "2022-05-04",
            "Units of Measure": "Micrograms/cubic meter (LC)",
            "Event Type": "None",
            "Arithmetic Mean": VALUES,
            **columns,
        }
    )


@pytest.mark.parametrize("spelled", [str, lambda name: name.lower().replace(" ", "_")])
def test_aqs_counts_each_monitor_once(spelled):
    others = [
        aqs(**{"Sample Duration": "1 HOUR", "Pollutant Standard": "", "Arithmetic Mean": 1.0}),
        aqs(**{"Pollutant Standard": "PM25 24-hour 2006", "Arithmetic Mean": 2.0}),
        aqs(**{"Event Type": "Concurred Events Excluded", "Arithmetic Mean": 3.0}),
    ]
    second = aqs(POC=2, **{"Arithmetic Mean": VALUES + 1})[:1]
    frame = pd.concat([*others[:2], aqs(), second, others[2]]).rename(columns=spelled)
    obs = read(frame, variable="pm25")
    assert_array_equal(obs["value"], [*VALUES, 32])
    assert obs["station"].values[:2].tolist() == ["070010000", "070030000"]


def test_aqs_hours_are_utc_and_its_indicator_counts():
    hours = {"Time Local": "21:00", "Date GMT": "2022-05-05", "Time GMT": "03:00"}
    obs = read(aqs(**hours, validity_indicator=["N", *"Y" * 7]))
    assert (times_of(obs)[0], usable(obs).tolist()) == ("2022-05-05T03:00", VALUES[1:].tolist())


def test_airnow_has_no_header():
    lines = [
        '02/03/21|06:00|000010102|St. "John|-4|OZONE|PPB|24|An Agency',
        "02/03/21|06:00|000010102|St. John|-4|PM2.5|UG/M3|7.5|An Agency, Inc",
        "02/03/21|06:00|000020104|Far Away|-4|OZONE|PPB|19|An Agency",
    ]
    sites = "000010102|O3|0102|Estación|Active|A|An Agency|R1|47.5|-52.7|9.0|-3.50|CA|||ü\r\n"
    with open("sites.dat", "wb") as file:  # noqa: PTH123
        file.write(sites.encode("cp850") * 2)
    obs = read("\n".join(lines), stations="sites.dat", variable="o3")
    assert_array_equal(obs[["value", "lat"]].to_dataarray(), [[24, 19], [47.5, np.nan]])
    assert (times_of(obs)[0], is_in(obs, "ppb")) == ("2021-02-03T06:00", True)
    daily = "02/03/21|000010102|St. John|OZONE-8HR|PPB|31|8|An Agency|29|0|47.5|-52.7|124000010102"
    obs = read(f"{daily}\n")
    assert (obs["lon"].item(), obs["value"].item(), times_of(obs)) == (
        -52.7,
        31,
        ["2021-02-03T00:00"],
    )


def test_airnow_with_a_header_is_in_utc_beside_its_offset():
    text = "AQSID,Latitude,Longitude,GMTOffset,ValidDate,ValidTime,"
    text += "OZONE_AQI,OZONE,OZONE_Unit,CO,CO_Unit\n"
    text += "1,40,-90,-6,06/02/2024,15:00,35,40.0,PPB,0.4,PPM\n"
    text += "2,41,-90,-6,06/02/2024,15:00,,,,0.3,PPM\n"
    obs = read(text, variable="ozone")
    assert (times_of(obs)[0], usable(obs).tolist()) == ("2024-06-02T15:00", [40])
    assert is_in(obs, "ppb") and is_in(read(text, variable="CO"), "ppm")
    assert set(read(text)["variable"].values) == {"OZONE", "CO"}


def eea(**columns):
    return pd.DataFrame(
        {
            "Samplingpoint": [f"XX/SPO.{name}" for name in NAMES],
            "Pollutant": 8,
            "Start": pd.Timestamp("2023-02-01 01:00"),
            "End": pd.Timestamp("2023-02-01 02:00"),
            "Value": [*VALUES[:5], 0, 0, -5003],
            "Unit": ["ug/m3", "ug.m-3"] * 4,
            "AggType": "hour",
            "Validity": [1, 2, 3, 1, 1, -1, -1, -99],
            "Verification": 1,
            **columns,
        }
    )


@pytest.mark.parametrize("variable", [None, "no2", "8", "Nitrogen dioxide"])
def test_eea_parquet_with_its_list(variable):
    frame = eea()
    frame.assign(Value=[decimal.Decimal(f"{v}") for v in frame["Value"]]).to_parquet("a.parquet")
    sites = {"Name": NAMES, "Sampling Point Id": [f"SPO.{name}" for name in NAMES]}
    saved(pd.DataFrame(sites | {"Longitude": LON, "Latitude": LAT})[::-1], "sites.csv")
    obs = ga.read_observations("a.parquet", stations="sites.csv", variable=variable)
    assert_array_equal(usable(obs), VALUES[:5])
    assert_array_equal(obs["lat"], LAT)
    assert (obs["variable"][0], times_of(obs)[0]) == (variable or "NO2", "2023-02-01T01:00")
    assert is_in(obs, "ug m-3") and obs["qc"].values.tolist() == [0] * 5 + [10] * 3


def test_a_source_flag_holds_through_analyses_files_and_joins():
    frame = eea(Latitude=LAT, Longitude=LON)
    obs, grid = read(frame, error=1), ga.make_grid(lat=(49, 52), lon=(8, 12)) + 30
    with pytest.warns(ga.GeoassimWarning, match="3 flagged as invalid by the source"):
        result = ga.analyze(grid, obs, cases.OI)
    cases.assert_same(result, ga.analyze(grid, obs.isel(obs=slice(5)), cases.OI))
    assert result.observations["qc"].values.tolist() == [0] * 5 + [10] * 3
    obs.to_netcdf("a.nc")
    for again in ("a.nc", saved(obs.to_dataframe(), "b.csv"), obs.to_dataframe()):
        assert_array_equal(usable(ga.read_observations(again)), VALUES[:5])
    joined = ga.join_observations([obs, obs.isel(obs=[0]).drop_vars("qc")])
    assert joined["qc"].values.tolist() == [0] * 5 + [10] * 3 + [0]
    assert len(usable(read(frame, source_flags=False))) == 8


def test_eea_hours_and_days_are_not_mixed():
    both = pd.concat([eea(), eea(AggType="day")]).assign(Latitude=LAT * 2, Longitude=LON * 2)
    with pytest.warns(ga.GeoassimWarning, match='where="AggType=hour"'):
        read(both)
    assert_array_equal(usable(read(both, where="AggType=hour")), VALUES[:5])


def test_the_older_eea_files():
    text = (
        "SamplingPoint,AirPollutant,AirPollutantCode,AveragingTime,Concentration,UnitOfMeasurement,"
    )
    text += "DatetimeBegin,DatetimeEnd,Validity,Latitude,Longitude\n"
    row = "A,O3,x/7,hour,{},µg/m3,2020-01-01 0{}:00:00 +01:00,2020-01-01 09:00:00 +01:00,{},50,10\n"
    obs = read(text + row.format(61.5, 1, 1) + row.format(0, 2, -1), variable="ozone")
    assert (usable(obs).tolist(), times_of(obs)[0]) == ([61.5], "2020-01-01T00:00")


UK_AIR = """Hourly data, invented
All Data GMT hour ending
Site Name,,"Ash",,,,"Beech",
Latitude,,52.1,,,,52.6,
Longitude,,-1.5,,,,-1.1,
Date,Time,"Ozone",Status,"PM<sub>2.5</sub> particulate matter (Hourly measured)",Status,Ozone,Status
01/02/2024,23:00:00,15.5,V ugm-3,7,P ugm-3 (FIDAS),20.5,S ugm-3
01/02/2024,24:00:00,No data,,8,P ugm-3 (FIDAS),18.0,V ugm-3
,,,,,,,
End,,,,,,,
"""


def test_uk_air_has_its_sites_above_the_header():
    obs = read(UK_AIR, variable="o3")
    assert (usable(obs).tolist(), is_in(obs, "ug m-3")) == ([15.5, 18], True)
    assert times_of(obs)[:2] == ["2024-02-01T23:00", "2024-02-02T00:00"]
    assert (obs["station"][3], obs["lat"][3], obs["lon"][3]) == ("Beech", 52.6, -1.1)
    assert read(UK_AIR, variable="pm25")["lat"].values.tolist() == [52.1, 52.1]


def test_uk_air_of_one_site_takes_it_from_a_list():
    text = ",,Beech,,\nDate,time,Ozone,status,unit\n01-02-2024,01:00,15.5,R,ugm-3\n"
    with pytest.raises(ga.InputError, match="with stations="):
        read(text)
    obs = read(text, stations=saved("site,lat,lon\nAsh,1,2\nBeech,3,4\n", "sites.csv"))
    assert (obs["lat"].item(), obs["value"].item(), is_in(obs, "ug m-3")) == (3, 15.5, True)


def test_openaq_latest_values():
    text = "Country Code;Location;Coordinates;Pollutant;Unit;Value;Last Updated\n"
    text += "XX;Ash;40.5, -90.0;NO2;µg/m³;9.5;2024-04-05T10:00:00+02:00\n"
    obs = read(text + "XX;Fig;41.5, -89.0;NO2;µg/m³;3;2019-04-05T10:00:00+02:00\n")
    assert (obs["lat"][0], obs["lon"][0], times_of(obs)[0]) == (40.5, -90, "2024-04-05T08:00")


def test_ndbc_with_and_without_its_row_of_units():
    head = "#STN LAT LON YYYY MM DD hh mm WDIR WSPD PRES ATMP\n"
    units = "#text deg deg yr mo day hr mn degT m/s hPa degC\n"
    rows = "A1 40.0 -70.0 2021 10 02 05 10 99 4.0 999.0 999.0\n"
    rows += "B2 41.0 -71.0 2021 10 02 05 10 MM 99.0 9999.0 15.5\n"
    for text in (head + units + rows, head + rows):
        obs = read(text, variable="ATMP", units="K")
        assert (usable(obs).tolist(), times_of(obs)[0]) == ([288.65], "2021-10-02T05:10")
        assert usable(read(text, variable="PRES")).tolist() == [999]
        assert_allclose(usable(read(text, variable="u")), [-4 * np.sin(np.radians(99))])


@pytest.mark.parametrize(
    "header", ["ICAO,Latitude,Longitude,Wdir,Wspd,Raw", "a,lat,lon,wind_dir,wind_speed,b"]
)
def test_zero_is_a_variable_wind_in_metars_only(header):
    rows = [("A", 270, 10, "27010KT"), ("B", 0, 4, "VRB04KT"), ("C", 0, 0, "00000KT")]
    text = "".join(f"{s},40,{n},{to},{speed},{raw}\n" for n, (s, to, speed, raw) in enumerate(rows))
    assert_array_equal(read(f"{header}\n{text}", variable="v")["value"], [0, np.nan, 0])
    plain = "lat,lon,wind_dir,wind_speed\n40,1,0,4\n"
    assert read(plain, variable="v")["value"].item() == -4


def test_the_aviation_weather_centers_corrections():
    text = "raw_text,station_id,observation_time,latitude,longitude,temp_c,wind_dir_degrees,"
    text += "wind_speed_kt,visibility_statute_mi\n"
    row = "x,XAAA,2022-01-09T08:00:00Z,40,-90,{},VRB,3,10+\n"
    text += row.format(51) + row.format(15)
    assert read(text, variable="temperature", units="K")["value"].item() == 288.15
    assert read(text, variable="visibility")["value"].item() == 10


def test_asos_traces_and_units():
    text = "station,valid,lon,lat,tmpf,drct,sknt,p01i\n"
    text += (
        "A,2020-05-23 00:53,-90,40,50.00,270.00,17.00,T\nB,2020-05-23 00:53,-89,41,M,M,3.00,0.5\n"
    )
    assert_allclose(usable(read(text, variable="u", units="m/s")), [17 * 1852 / 3600])
    assert_allclose(usable(read(text, variable="tmpf", units="degC")), [10])
    assert_allclose(read(text, variable="p01i", units="mm")["value"], [0, 12.7])


def test_aeronet():
    text = "A download\nAERONET_Site,Date(dd:mm:yyyy),Time(hh:mm:ss),Day_of_Year,"
    text += "Day_of_Year(Fraction),AOD_870nm,AOD_500nm,Exact_Wavelengths,Site_Latitude(Degrees),"
    text += (
        "Site_Longitude(Degrees)\nAsh,03:06:2020,16:25:37,155,155.68,-999.,0.11,-999.,40.0,-90.0\n"
    )
    obs = read(text, variable="AOD_500nm")
    assert (obs["value"].item(), obs["station"].item(), units_of(obs)) == (0.11, "Ash", None)
    assert obs["time"] == np.datetime64("2020-06-03T16:25:37")


def test_nceis_days_and_hours():
    text = "STATION,DATE,LATITUDE,LONGITUDE,SLP,SLP_ATTRIBUTES,PRCP\n"
    text += "1,2023-01-02,40,-90,9999.9,0,0.1\n2,2023-01-02,41,-90,1012.5,24,99.99\n"
    assert usable(read(text, variable="SLP")).tolist() == [1012.5]
    assert_allclose(usable(read(text, variable="PRCP", units="mm")), [2.54])
    text = "STATION,DATE,LATITUDE,LONGITUDE,REPORT_TYPE,WND,TMP\n"
    for hour, wind, temperature in (
        (1, "270,1,N,0046,1", "-0123,1"),
        (2, "999,9,V,0010,1", "+9999,9"),
        (3, "090,3,N,0020,1", "+0500,3"),
    ):
        text += f'1,2023-01-02T0{hour}:00:00,40.5,-90.5,FM-12,"{wind}","{temperature}"\n'
    assert usable(read(text, variable="TMP")).tolist() == [-12.3]
    assert usable(read(text, variable="u")).tolist() == [4.6]


def test_the_global_monitoring_laboratory():
    text = "# data_fields: site_code year month day value value_std_dev latitude longitude qcflag\n"
    text += "AAA 2001 1 1 371.25 0.75 40.0 -90.0 ..P\nAAA 2001 2 1 390.0 -99.99 40.0 -90.0 *..\n"
    obs = read(text)
    assert usable(obs).tolist() == [371.25]
    assert_array_equal(obs["error"], [0.75, np.nan])


def test_woudc():
    text = "#CONTENT\nClass,Category\nWOUDC,TotalOzone\n\n#PLATFORM\nType,ID\nSTN,099\n* A remark\n"
    text += "#LOCATION\nLatitude,Longitude,Height\n40.0,-90.0,200\n\n"
    obs = read(text + "#DAILY\nDate,WLCode,ColumnO3,nObs\n2015-03-01,9,310.5\n", variable="ozone")
    assert [obs[name].item() for name in ("value", "lat", "station")] == [310.5, 40, "099"]
    assert units_of(obs) == "DU"
    with pytest.raises(ga.InputError, match="WOUDC file of the category Lidar"):
        read(text.replace("TotalOzone", "Lidar"))


@pytest.mark.parametrize(
    ("name", "options", "count", "mean"),
    [
        (
            "airnow_2020081306.dat",
            {"stations": "airnow_sites.dat", "variable": "ozone"},
            1267,
            20.970,
        ),
        ("eea_no2_a.parquet", {"stations": "eea_cz_meta.csv"}, 7689, 17.318),
        ("eea_prague_no2_joined_1.csv", {"time": "2023-08-01T09:00"}, 11, 18.582),
        ("india_cpcb.csv", {"variable": "PM2.5"}, 425, 31.219),
    ],
)
def test_real_networks(real, name, options, count, mean):
    folder = real / "stations"
    options = {key: folder / text if key == "stations" else text for key, text in options.items()}
    values = usable(ga.read_observations(folder / name, **options))
    assert (len(values), round(values.mean(), 3)) == (count, mean)


def test_real_aqs_files(real):
    rows = ga.read_observations(real / "stations" / "aqs_daily_88101.csv").to_dataframe()
    assert (len(rows), len(rows.drop_duplicates(["station", "time"]))) == (92, 84)
    assert ga.read_observations(real / "stations" / "aqs_api_daily.csv").sizes["obs"] == 20 + 59


def test_meteo_frances_u_is_no_wind():
    text = "numer_sta;date;pmer;cod_tend;dd;ff;t;u\n07005;20241201030000;mq;8;270;3.5;279.15;89\n"
    options = {"stations": saved("ID,Latitude,Longitude\n7005,50.1,1.8\n", "sites.csv")}
    assert read(text, variable="u", **options)["value"].item() == 3.5
    obs = read(text, variable="t", units="degC", **options)
    assert (obs["value"].item(), times_of(obs)) == (pytest.approx(6), ["2024-12-01T03:00"])


def test_aqs_years_and_their_metrics():
    def year(metric, factor):
        peaks = pd.date_range("2019-07-01", periods=8, freq="7h") + pd.Timedelta(days=factor)
        more = {
            "Metric Used": metric,
            "1st Max DateTime": peaks,
            "Arithmetic Mean": factor * VALUES,
        }
        return aqs(Year=2019, **more).drop(columns="Date Local")

    frame = pd.concat([year("Observed values", 1), year("Daily Maximum", 2)])
    with pytest.warns(ga.GeoassimWarning, match="mixes Observed values, Daily Maximum"):
        read(frame)
    obs = read(frame, where="Metric Used=Observed values")
    assert (usable(obs).tolist(), set(times_of(obs))) == (VALUES.tolist(), {"2019-01-01T00:00"})


def test_a_few_shared_names_make_no_product():
    assert units_of(read("lat,lon,wspd,gst,atmp\n1,2,3,4,68\n", variable="atmp")) is None


def test_rows_that_disagree_are_no_corrections():
    shared = {"station": NAMES, "lat": LAT, "lon": LON, "valid": "2020-05-23 00:53"}
    parts = [pd.DataFrame(shared | {"mast": n, "tmpf": VALUES + 40 * n}) for n in (0, 1)]
    with pytest.warns(ga.GeoassimWarning, match="'mast'"):
        assert read(pd.concat(parts), variable="tmpf").sizes["obs"] == 16
