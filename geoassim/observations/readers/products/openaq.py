"""OpenAQ: its archive, its explorer's and its API's tables, and the export of the latest values."""

from geoassim.observations.readers.products.base import Product, last_row

OPENAQ = Product(
    name="OpenAQ",
    marks=("location ?(id|name)?", "parameter", "value", "sensors id|(date|datetime)? ?utc"),
    fewest_marks=4,
    roles={"time": "(date|datetime)? ?utc"},
    times="a period is labelled by its end",
    monitor="sensors id|units?|value",
    preference=last_row,
)
LATEST = Product(
    name="OpenAQ, latest values",
    marks=("country code", "coordinates", "last updated", "pollutant", "source name"),
    roles={"time": "last updated"},
)
