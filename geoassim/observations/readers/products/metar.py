"""Decoded METARs: the Aviation Weather Center's, NCAR's, and the Iowa Environmental Mesonet's
ASOS tables.
"""

import re
from dataclasses import replace

import numpy as np

from geoassim.observations.readers.cells import Cells
from geoassim.observations.readers.products.base import Product, last_row

_WIND_GROUP = re.compile(r"\b(\d{3}|VRB)\d{2,3}(G\d{2,3})?(KT|MPS)\b")


def _has_reports(cells: Cells) -> bool:
    texts = (c.categories[:20] for c in cells.columns if not isinstance(c, np.ndarray))
    return any(sum(bool(_WIND_GROUP.search(t)) for t in some) > len(some) / 2 for some in texts)


# A report says 360 for a northerly, and decoders write 0 for VRB.
ANY = Product(name="METAR", shows=_has_reports, variable_wind=0)
_DECODED = replace(ANY, shows=None, timezone="UTC", preference=last_row)
AVIATION_WEATHER = replace(
    _DECODED,
    name="METAR, from the Aviation Weather Center",
    marks=("raw text", "wind dir degrees", "wind speed kt", "altim in hg", "metar type"),
    roles={"time": "observation time"},
    units={
        "wind dir degrees": "degree",
        "(max|min) ?t.* c": "degC",
        ".* ft( agl)?": "ft",
        "visibility statute mi": "mi",
        "(precip|pcp.*|snow) in": "in",
    },
    numbers={"10+": 10, "6+": 6},
)
NCAR = replace(
    _DECODED,
    name="METAR, decoded at NCAR",
    marks=("icao", "wdir", "wspd", "raw", "wx ?string", "unix time"),
    fewest_marks=4,
    roles={"station": "icao", "time": "unix time"},
    measured="temp|dewp|wdir|wspd|wgst|vis|pcp.*|altimeter",
    units={
        "temp|dewp": "degC",
        "wdir": "degree",
        "wspd|wgst": "knot",
        "vis": "mi",
        "pcp.*": "mm",
        "altimeter": "inHg",
    },
)
ASOS = replace(
    _DECODED,
    name="ASOS, from the Iowa Environmental Mesonet",
    marks=("station", "valid", "(tmp|dwp)[cf]|relh|drct|sknt|sped|p01[im]|alti|mslp|vsby"),
    timezone=None,  # a download in another zone says so in its header
    units={
        "tmpf|dwpf|feel": "degF",
        "tmpc|dwpc": "degC",
        "relh": "%",
        "(peak wind )?drct": "degree",
        "sknt|(peak wind )?gust": "knot",
        "sped|(peak wind )?gust mph": "mi/h",
        "p01i|ice accretion .*|snowdepth": "in",
        "p01m": "mm",
        "alti": "inHg",
        "mslp": "hPa",
        "vsby": "mi",
        r"skyl\d": "ft",
    },
    numbers={"T": 0},  # a trace is less than the gauge resolves
)
