"""Maps, sections, curtains and profiles of fields, analyses and observations.

A single map takes `ax=`, a cartopy or a plain matplotlib axes, and returns the axes that it drew
on. Without one it makes a figure whose projection and extent follow from the data. `variable`,
`level` and `time` choose the layer; by default it is the one that the analysis changed most.
`extent=(west, east, south, north)` makes a close-up, in degrees. `levels` are the edges of the
colour bands, in the units shown, and `stations=False` leaves the observations out.
"""

from geoassim.plot.charts import animate, errors, hemispheres, series
from geoassim.plot.diagnostics import diagnostic, fit
from geoassim.plot.figures import panels, summary
from geoassim.plot.instruments import curtain, swath
from geoassim.plot.maps import field, increment, members, probability, variance, wind
from geoassim.plot.networks import coverage, stations
from geoassim.plot.reporting.page import report
from geoassim.plot.sections import profile, section

__all__ = [
    "animate",
    "coverage",
    "curtain",
    "diagnostic",
    "errors",
    "field",
    "fit",
    "hemispheres",
    "increment",
    "members",
    "panels",
    "probability",
    "profile",
    "report",
    "section",
    "series",
    "stations",
    "summary",
    "swath",
    "variance",
    "wind",
]
