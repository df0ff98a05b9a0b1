import pytest

import geoassim as ga
from geoassim.units import conversion


@pytest.mark.parametrize(
    ("source", "target", "one_is"),
    [
        ("ppm", "ppb", 1000),
        ("Parts per million", "ppv", 1e-6),
        ("knots", "m s**-1", 1852 / 3600),
        ("°C", "K", 274.15),
        ("F", "degC", -155 / 9),
        ("mb", "Pa", 100),
        ("DU", "kg m-2", 2.1415e-5),
        ("µg/m³", "kg m-3", 1e-9),
    ],
)
def test_conversions(source, target, one_is):
    change = conversion(source, target, "total_ozone")
    assert change.scale + change.offset == pytest.approx(one_is, rel=2e-4)


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        ("ppb", "µg m-3", "temperature and pressure"),
        ("ppb", "kg kg-1", "molar masses"),
        ("m", "m2 s-2", "geopotential"),
        ("s", "Hz", "different things"),
        ("bananas", "K", "not a known unit"),
    ],
)
def test_impossible_conversions_say_what_is_missing(source, target, message):
    with pytest.raises(ga.InputError, match=message):
        conversion(source, target, "ozone")
