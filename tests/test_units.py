import pytest
from hypothesis import given
from hypothesis import strategies as st

import geoassim as ga
from geoassim.grids.sphere import kilometres
from geoassim.units import (
    Conversion,
    are_alike,
    are_known,
    conversion,
    of_difference,
    spelled_for_cf,
    squared,
    stated_units,
)
from geoassim.units.spelling import udunits

SPELLINGS = {
    "ug m-3": "ug.m-3|ug/m3|ugm-3|UG/M3|µg/m³|μg m⁻³|µg·m−3|Micrograms/cubic meter (LC)|ug/m^3"
    "|micrograms per cubic metre|ugm-3 (Ref.eq)|Ug/m3|UG/M3 (25 C)|ug/m3 STP|µgm-3|UGM-3",
    "mg m-3": "mg.m-3|mgm-3|MG/M3|Milligrams/cubic meter (25 C)",
    "ng m-3": "ngm-3|Nanograms/cubic meter (LC)",
    "ppb": "PPB|Parts per billion|ppbV|nmol/mol|nmol mol-1 dry|1e-9",
    "ppm": "PPM|Parts per million|umol mol-1",
    "mol mol-1": "mol mol-1 dry|mol/mol (dry air)|molmol-1|v/v",
    "degC": "degree Celsius|Degrees Centigrade|C|°C|℃|deg. C|DEG C|degrees_Celsius|DEGC|º C",
    "degF": "Degrees Fahrenheit|degree Fahrenheit|deg F|°F|F",
    "K": "degrees K|degree Kelvin|°K|DEGK|Kelvin|degK",
    "knot": "Knots|KNOTS|kt|KT|kts|nmi/h|nautical miles per hour",
    "m s-1": "M/S|ms-1|m/s|meters per second|M/SEC|Meters/second|m s**-1|MS-1|m s{-1}",
    "km h-1": "KM/H|kmh-1|Km/hr|kph",
    "hPa": "MILLIBAR|Millibars|mb|HPA|MB",
    "Pa": "PA|pa|Pascals",
    "Pa s-1": "Pas-1|PA/S",
    "%": "PERCENT|Percent relative humidity|%RH|pct",
    "inch_Hg": "inHg|in Hg|INHG|Inches (mercury)|inches of mercury",
    "mm_Hg": "mm Hg|MMHG|Millimeters (mercury)",
    "degree": "degT|Degrees Compass|DEGREES|deg|°|degrees true",
    "1852 m": "nmi|NM|nautical miles",
    "mile": "statute mi|statute miles|SM",
    "mm": "MM|millimetres",
    "DU": "Dobson|Dobson Units|du",
    "W m-2": "WATTS/M2|Wm-2|W/M^2|Watts/sq meter|watts per square metre",
    "kg m-2 s-1": "kgm-2s-1|KG/M2/S",
    "g/kg": "gkg-1|G/KG",
    "m s-2": "ms-2",
    "dbar": "db|decibar",
}


@pytest.mark.parametrize(("plain", "spellings"), SPELLINGS.items())
def test_spellings_of_one_unit_are_equal_and_are_written_so_that_udunits_agrees(plain, spellings):
    for spelling in spellings.split("|"):
        assert conversion(spelling, plain) == Conversion(), spelling
        written = udunits(spelled_for_cf(spelling))
        assert written.convert(7.0, udunits(plain)) == pytest.approx(7), spelling


@pytest.mark.parametrize(
    "units",
    ["kt", "kt yr-1", "Mg", "Mm-1", "S/m", "mS/cm", "kg C m-2", "psu", "K", "N", "degree s-1"],
)
def test_what_is_right_or_unknown_is_not_respelled(units):
    assert spelled_for_cf(units) == units


@pytest.mark.parametrize(
    ("source", "target", "quantity", "value", "expected"),
    [
        ("ppm", "ppb", "", 1, 1000),
        ("Parts per million", "ppv", "", 1, 1e-6),
        ("knots", "m s**-1", "", 1, 1852 / 3600),
        ("F", "degC", "", 1, -155 / 9),
        ("mb", "Pa", "", 1, 100),
        ("µg/m³", "kg m-3", "", 1, 1e-9),
        ("degree Celsius", "K", "", 16, 289.15),
        ("0.1 degC", "K", "", 160, 289.15),
        ("tenths of degrees C", "K", "", 160, 289.15),
        ("degC/10", "degC", "", 160, 16),
        ("0.1 degree Fahrenheit", "K", "", 608, 289.15),
        ("degrees C/day", "K/h", "", 24, 1),
        ("degC", "delta_K", "", 0.5, 0.5),
        ("delta_degF", "degC", "", 9, 5),
        ("DU", "kg m-2", "total_ozone", 1, 2.1415e-5),
        ("DU", "kg m-2", "gtco3", 1, 2.1415e-5),
        ("mol m-2", "g m-2", "HNO3 column", 1, 63.01),
        ("ppb", "kg kg-1", "ozone", 50, 8.286e-8),
        ("kg/kg", "ppm", "co2", 6.078e-4, 400),
        ("ppt", "ng/kg", "SO2", 1, 64.064 / 28.9647),
        ("1e-3", "ppt", "", 35.2, 35.2),
        ("ppt", "g/kg", "S", 35.2, 35.2),
        ("ppt", "kg/kg", "sea_water_salinity", 35.2, 0.0352),
        ("PSU", "1e-3", "", 35.2, 35.2),
        ("ppt", "ppb", "", 35.2, 0.0352),
        ("kt", "kg", "", 1, 1e6),
        ("kt/day", "kg/s", "", 0.0864, 1),
        ("rad s-1", "s-1", "", 2, 2),
        ("rad", "degT", "", 3.14159, 180),
    ],
)
def test_conversions(source, target, quantity, value, expected):
    change = conversion(source, target, quantity)
    assert value * change.scale + change.offset == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize(
    ("source", "target", "quantity", "message"),
    [
        ("ppb", "µg m-3", "ozone", "temperature and pressure"),
        ("ppb", "kg kg-1", "tracer", "molar masses"),
        ("ppb", "micrograms per kilogram", "NO3", "molar masses"),
        ("ppb", "kg kg-1", "no2 (o3)", "molar masses"),
        ("ppb", "kg kg-1", "NO2-N", "molar masses"),
        ("m", "m2 s-2", "", "geopotential"),
        ("s", "Hz", "", "different things"),
        ("degrees", "%", "", "different things"),
        ("W m-2 sr-1", "W m-2", "", "different things"),
        ("bananas", "K", "", "not a known unit"),
        ("degrees Rankine", "K", "", "not a known unit"),
        ("degC*10", "K", "", "not a known unit"),
        ("dBZ", "mm6 m-3", "ozone", "logarithm"),
    ],
)
def test_impossible_conversions_say_what_is_missing(source, target, quantity, message):
    with pytest.raises(ga.InputError, match=message):
        conversion(source, target, quantity)


@pytest.mark.parametrize(
    ("attrs", "expected"),
    [
        ({"units": "1e-9", "standard_name": "mole_fraction_of_ozone_in_air"}, "1e-9 mol mol-1"),
        ({"units": "1", "standard_name": "sea_water_practical_salinity"}, "psu"),
        ({"units": "K", "standard_name": "air_temperature_anomaly"}, "delta_K"),
        ({"units": "m", "standard_name": "geopotential_height_anomaly"}, "m"),
        ({"units": "degC", "units_metadata": "temperature: on_scale"}, "degC"),
        ({}, ""),
    ],
)
def test_other_attributes_tell_the_kind(attrs, expected):
    assert stated_units(attrs) == expected


def test_units_of_differences_variances_and_distances():
    steps = [of_difference(units) for units in ("°C", "degF", "mK", "0.1 degC", "m")]
    assert steps == ["K", "degR", "mK", "0.1 K", "m"]
    assert [squared(units) for units in ("meters per second", "kt")] == ["m2 s-2", "kt^2"]
    assert kilometres("300 nmi") == pytest.approx(555.6)


WORDS = "kg|m|M|s|S|K|degC|dBZ|kt|ppt|mol|deg|0|0.1|-1|2|/|(|)|@|°| | since 2000"
PIECES = st.lists(
    st.sampled_from(WORDS.split("|")),
    max_size=5,
).map("".join)


@given(st.lists(PIECES, min_size=8, max_size=8))
def test_any_two_texts_convert_there_and_back_or_are_refused(texts):
    for source in texts:
        squared(source)
        assert are_alike(source, source) == are_known(source)
        for target in texts:
            try:
                there, back = conversion(source, target, "o3"), conversion(target, source, "o3")
            except ga.InputError:
                continue
            assert there.scale * back.scale == pytest.approx(1)


@pytest.mark.parametrize(
    ("source", "target", "scale"),
    [("mm", "kg m-2", 1), ("kg m**-2", "cm", 0.1), ("in", "kg/m2", 25.4), ("mm", "mm/day", 1)],
)
def test_a_depth_of_water(source, target, scale):
    assert conversion(source, target, "rain").scale == pytest.approx(scale)
    with pytest.raises(ga.InputError, match="different things"):
        conversion("mm", "kg m-2 s-1", "rain")
    with pytest.raises(ga.InputError, match="different things"):
        conversion("m", "kg m-2", "height")


def test_a_gas_is_not_guessed_from_a_stray_word():
    for names in ("isop, Isoprene, no fires", "pan, PAN (CO tracer run)"):
        with pytest.raises(ga.InputError, match="no gas that is known"):
            conversion("ppb", "kg kg-1", "conc", names)
    assert conversion("ppb", "kg kg-1", "CO mixing ratio").scale == pytest.approx(
        0.967e-9, rel=1e-3
    )
    assert conversion("nL/L", "kg kg-1", "ozone").scale == pytest.approx(1.657e-9, rel=1e-3)
