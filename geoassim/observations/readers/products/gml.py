"""The text files of NOAA's Global Monitoring Laboratory."""

from geoassim.observations.readers.products.base import Product

GML = Product(
    name="NOAA Global Monitoring Laboratory",
    marks=("site code", "qcflag", "value (std dev|unc)", "intake height"),
    # The first of a flag's three characters rejects; the others only describe.
    flag=("qcflag", lambda text: text[:1] in (".", "")),
    missing={"value (std dev|unc)": (-99.99, -9.99)},
)
