"""SHADOZ's ozonesondes as a plain table, for a user who names the columns."""

from geoassim.observations.readers.products.base import Product

OPENING = r"(.*\n){0,9}?(NASA/GSFC/)?SHADOZ (Archive|Version) *:"

SHADOZ = Product(name="SHADOZ", opening=OPENING.encode(), missing={".*": (9000,)})
