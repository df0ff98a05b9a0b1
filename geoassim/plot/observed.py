"""One quantity of a table of observations or of an analysis's, and where its values are."""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, one_of
from geoassim.grids.times import Time, show_range
from geoassim.observations.choosing import selected
from geoassim.observations.flags import Flag
from geoassim.observations.readers.quantities import called
from geoassim.observations.table import Table, groups
from geoassim.plot.labels import with_units
from geoassim.result import Analysis
from geoassim.units import conversion, of_difference

Departure = Literal["value", "innovation", "residual"]
# The column that each is less.
_LESS = {"value": "", "innovation": "background", "residual": "analysis"}
# Rows of one number that are further apart are of two profiles, from two files.
_LONGEST_PAUSE = np.timedelta64(3, "h")


def is_table(source: object) -> bool:
    return isinstance(source, xr.Dataset) and "obs" in source.dims and "value" in source


class Observed:
    """`values` are what is shown, in `units`. Rows that have none are neither used nor flagged."""

    def __init__(
        self, source: Analysis | xr.Dataset, variable: str | None, time: Time | None, show: str
    ) -> None:
        if show not in _LESS:
            raise InputError(f'show must be "value", "innovation" or "residual", not {show!r}.')
        obs = source.observations if isinstance(source, Analysis) else source
        rows_of = dict(groups(Table.of(obs).quantity)) if Table.of(obs) else {}
        if not rows_of:
            raise InputError("There are no observations to draw.")
        found = called(rows_of, variable) if variable else []
        name = one_of(rows_of, found[0] if len(found) == 1 else variable)
        # A retrieval's kernels are many times the size of the rest.
        obs = obs.drop_dims(set(obs.dims) - {"obs"})
        self.obs = selected(obs.isel(obs=rows_of[name]) if len(rows_of) > 1 else obs, time, None)
        self.table, self.name, self.less = Table.of(self.obs), name or "value", _LESS[show]
        if self.less and self.less not in self.obs:
            raise InputError(
                f"The {show} is the value less the {self.less}, which these observations lack. "
                "Give the result of an analysis."
            )
        self.units = str(self.table.units[0])
        self.values = self.column("value") - (self.column(self.less) if self.less else 0)
        qc = self.obs["qc"].values if "background" in obs and "qc" in obs else self.table.flag
        self.used = np.isfinite(self.values) & (qc == Flag.USED)
        self.flagged = np.isfinite(self.table.value) & ~self.used
        label = f"{self.name} {show}" if self.less else self.name
        self.label = with_units(label, of_difference(self.units) if self.less else self.units)

    def column(self, name: str) -> np.ndarray:
        """Values or errors in one unit, although the files may have had several."""
        values = np.broadcast_to(self.obs[name].values, len(self.table)).astype(float)
        for own, rows in groups(self.table.units):
            change = conversion(own, self.units, self.name)
            values[rows] = values[rows] * change.scale + change.offset * (name != "error")
        return values

    @property
    def when(self) -> str:
        if (times := self.table.time) is None:
            return ""
        if times.dtype.kind != "M":
            return f"time {show_range(times)}"
        if not len(known := times[~np.isnat(times)]):
            return ""
        if (known == known.astype("M8[D]")).all():
            return show_range(known)
        first, last = (np.datetime_as_string(one, "m") for one in (known.min(), known.max()))
        last = "" if last == first else last
        last = last[11:] if last[:10] == first[:10] else last
        return " to ".join(filter(None, (first, last))).replace("T", " ")

    def heading(self, place: str = "") -> str:
        used, flagged = self.used.sum(), self.flagged.sum()
        count = f"{used:,}" + f" of {used + flagged:,}" * bool(flagged)
        subject = f"{count} observation{'s' * bool(used + flagged != 1)}"
        if "count" in self.obs and (more := np.nansum(self.obs["count"].values[self.used])) > used:
            subject = f"{used:,} means of {more:,.0f} observations"
        subject += f", less the {self.less}" * bool(self.less)
        return "\n".join(filter(None, (subject, ", ".join(filter(None, (place, self.when))))))


def profiles_of(obs: xr.Dataset) -> np.ndarray | None:
    """For each row the number of its ascent, ray or scan, if the table tells those apart."""
    if "profile" not in obs or obs["profile"].dims != ("obs",) or not obs.sizes["obs"]:
        return None
    table, own = Table.of(obs), pd.factorize(obs["profile"].values)[0]
    is_new = (np.diff(own) != 0) | (own[1:] < 0) | (table.station[1:] != table.station[:-1])
    if table.time is not None and table.time.dtype.kind == "M":
        is_new |= np.abs(np.diff(table.time)) > _LONGEST_PAUSE
    return np.append(0, np.cumsum(is_new))
