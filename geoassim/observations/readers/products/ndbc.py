"""The standard meteorological files of NOAA's National Data Buoy Center."""

from geoassim.observations.readers.products.base import Product

NDBC = Product(
    name="NDBC",
    marks=(
        "wspd",
        "gst",
        "wvht",
        "dpd",
        "apd",
        "mwd",
        "atmp",
        "wtmp",
        "stn",
        "wdir|wd",
        "yy(yy)?",
        "hh",
    ),
    fewest_marks=6,
    roles={"level": ""},
    timezone="UTC",
    # Older files have no row of units.
    units={
        "wspd|gst": "m s-1",
        "wvht": "m",
        "dpd|apd": "s",
        "wdir|wd|mwd": "degree",
        "pres|bar|ptdy": "hPa",
        "atmp|wtmp|dewp": "degC",
        "tide": "ft",
    },
    missing={
        "wspd|gst|wvht|dpd|apd|vis|tide": (99,),
        "wdir|wd|mwd|atmp|wtmp|dewp": (999,),
        "pres|bar": (9999,),
    },
)
