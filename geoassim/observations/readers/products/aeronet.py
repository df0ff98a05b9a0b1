"""AERONET's sun photometers, version 3."""

from geoassim.observations.readers.products.base import Product

AERONET = Product(
    name="AERONET",
    marks=(
        "(aeronet )+site( name)?",
        "day of year",
        r"(total )?aod \d+nm",
        "data quality level",
        "site latitude|latitude",
    ),
    roles={
        "station": "(aeronet )+site( name)?",
        "time": "date",
        "hour": "time",
        "day": "",
        "month": "",
        "variable": "",
        "level": "",
    },
    day_first=True,
    timezone="UTC",
    measured=r"(\w+ )*?aod (\w+ )?\d+nm|precipitable water|.*angstrom exponent",
)
