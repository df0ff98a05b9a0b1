"""Time zones, from a name or an offset, and local times brought to UTC."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

# Hours ahead of UTC. Those with several meanings, such as CST, BST and IST, are left out.
ABBREVIATIONS = {
    **{"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11},
    **{"akst": -9, "akdt": -8, "hst": -10, "nzst": 12, "nzdt": 13, "utc": 0, "gmt": 0, "z": 0},
}
_FORM = "Write it as UTC-6 or America/Chicago."


def zone_in(label: str) -> datetime.tzinfo | None:
    """The zone that a header names, as in "time (UTC+8)", if it names one."""
    if match := re.search(r"(?:utc|gmt)\s*([-+])(\d\d?(?:\.\d+)?):?(\d\d)?", label.lower()):
        minutes = round(60 * float(match[2])) + int(match[3] or 0)
        if minutes > 15 * 60:
            raise ValueError(f"is too far from UTC. {_FORM}")
        return datetime.timezone(datetime.timedelta(minutes=int(f"{match[1]}{minutes}")))
    if match := re.search(r"[A-Z][A-Za-z]+(/[A-Z][\w+-]+)+", label):
        try:
            return zoneinfo.ZoneInfo(match[0])
        except (zoneinfo.ZoneInfoNotFoundError, OSError):
            pass  # such as Date/Time
    words = re.findall("[a-z]+", label.lower())
    if known := [word for word in words if word in ABBREVIATIONS]:
        return datetime.timezone(datetime.timedelta(hours=ABBREVIATIONS[known[0]]))
    if re.search(r"\b(?!L[AO]?ST\b|LDT\b)[A-Z]{1,2}[SD]T\b", label):
        raise ValueError(f"has a time zone that is unknown or has several meanings. {_FORM}")
    return None


def zone_called(text: str) -> datetime.tzinfo:
    """A zone from a cell or an option, where a bare number is hours ahead of UTC."""
    signed = re.sub(r"^(?=\d)", "+", text.strip().replace("−", "-"))
    if (zone := zone_in(f"utc{signed}" if signed[:1] in ("+", "-") else signed)) is None:
        raise ValueError(f"is no time zone. {_FORM}")
    return zone


def in_utc(times: np.ndarray, zone: datetime.tzinfo) -> np.ndarray:
    """NaT for an hour that the zone skips or repeats when its clocks change."""
    if (offset := zone.utcoffset(None)) is not None:
        return times - np.timedelta64(offset, "us")
    local = pd.DatetimeIndex(times).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    return local.tz_convert(None).to_numpy("M8[us]")
