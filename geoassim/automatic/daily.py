"""Daily values beside a background that has times of day."""

import re
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import warn
from geoassim.grids.axes import find_time
from geoassim.grids.levels import SURFACE
from geoassim.notes import Notes
from geoassim.observations.table import Table
from geoassim.observations.time_bins import DAILY

_HOUR = np.timedelta64(1, "h")


def on_the_backgrounds_days(obs: xr.Dataset, state: Any) -> tuple[xr.Dataset, Notes]:
    """A daily model may stamp its days at any hour. Each value goes to the stamp of its date."""
    if (times := _times_of(obs, state)) is None:
        return obs, []
    days = times.astype("M8[D]")
    if len(np.unique(days)) < len(days) or (times == days).all():
        return obs, []
    own, order = obs["time"].values, np.argsort(days)
    at = order[np.searchsorted(days, own, sorter=order).clip(max=len(days) - 1)]
    moved = obs["time"].copy(data=np.where(days[at] == own, times[at], own).astype(own.dtype))
    return obs.assign(time=moved), [
        ("Assumed", "each of the background's times stands for its day")
    ]


def warn_of_hours(obs: xr.Dataset, state: Any) -> None:
    """A day's mean or maximum is not the model's value at midnight."""
    if (times := _times_of(obs, state)) is None:
        return
    # A midnight is often saved as its bare date, so one date alone needs a further sign.
    table, notes = Table.of(obs), dict(obs.encoding["notes"])
    names = " ".join([*np.unique(table.quantity), notes.get("Columns", "").partition("value =")[2]])
    is_named = "Product" in notes or re.search(r"(?i)daily|max|mean|mda8", names)
    if np.isfinite(table.level).any() and SURFACE not in table.level_units:
        return
    if not is_named and len(np.unique(obs["time"])) < 2:
        return
    if (step := np.median(np.diff(np.sort(times))) / _HOUR) <= 12:
        warn(
            f"The observations are daily values, but the background has a time every {step:g} h, "
            "so each is compared with the background at 00:00 UTC. Give a background of the same "
            "daily statistic, such as the mean or the 8-hour maximum, or give hourly observations."
        )


def _times_of(obs: xr.Dataset, state: Any) -> np.ndarray | None:
    """The background's, if it has several and the observations are daily."""
    if state is None or DAILY not in obs.encoding.get("notes", ()) or "time" not in obs:
        return None
    own = obs["time"].dropna("obs").values
    if own.dtype.kind != "M" or (own != own.astype("M8[D]")).any():
        return None
    times = np.zeros(0) if (name := find_time(state)) is None else np.ravel(state[name].values)
    return times if times.dtype.kind == "M" and len(times) > 1 else None
