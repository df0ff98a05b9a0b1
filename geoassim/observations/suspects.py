"""Stations whose whole records look faulty."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.observations.table import Table
from geoassim.progress import shown_as


def suspect_stations(obs: xr.Dataset) -> dict[str, str]:
    """Find stations whose whole records look faulty. Nothing is rejected.

    Two faulty neighbours back each other at any one time, so this looks at ten or more values of a
    station: for a value that recurs far more than elsewhere, and for a mean unlike all the others.
    It needs five such stations of a quantity and level.

    Parameters
    ----------
    obs : Dataset
        Observations of many times, each with its `station`.

    Returns
    -------
    dict of str to str
        The reason for each suspect station.

    Examples
    --------
    >>> import geoassim as ga
    >>> for station, reason in ga.suspect_stations(ga.datasets.ozone()).items():
    ...     print(station, reason.split(", and ")[-1])
    191530024 47% of its values are exactly 0
    191530058 24% of its values are exactly 0
    """
    return {station: one.reason for station, one in suspects_of(Table.of(obs)).items()}


class Suspect(NamedTuple):
    reason: str
    is_stuck: bool
    may_be_dry: bool  # its only oddity is its many zeros


@shown_as("Looking for faulty stations")
def suspects_of(table: Table) -> dict[str, Suspect]:
    names = ("station", "quantity", "units", "level", "value")
    rows = pd.DataFrame({name: getattr(table, name) for name in names})[
        np.isfinite(table.value) & ~table.invalid & (table.station != "")
    ]
    suspects: dict[str, Suspect] = {}
    if rows["level"].nunique() > len(rows) / 100:
        rows = rows[rows.groupby("station")["level"].transform("nunique") < 2].assign(level=0)
    for (quantity, units, _), own in rows.groupby(["quantity", "units", "level"], dropna=False):
        records = own.groupby("station")["value"].agg(["size", "mean", "std"]).query("size >= 10")
        if len(records) < 5:
            continue
        counts = (
            own.value_counts(["station", "value"])
            .reset_index()
            .drop_duplicates("station")
            .set_index("station")
        )
        share = counts["count"].reindex(records.index) / records["size"]
        apart = (records["mean"] - records["mean"].median()).abs()
        is_stuck = (share > 0.2) & (share > 4 * share.median())
        is_off = (apart > 6 * 1.48 * apart.median()) & (apart > own["value"].std())
        # The mean of a short or a restless record may be off by chance.
        is_off &= apart > 4 * records["std"] / np.sqrt(records["size"])
        for station in records.index[is_stuck | is_off]:
            reason = (
                f"{quantity} averages {records.at[station, 'mean']:.3g} {units}".strip()
                + f" where most have {records['mean'].median():.3g}"
            )
            value = counts.at[station, "value"]
            if is_stuck[station]:
                reason += f", and {share[station]:.0%} of its values are exactly {value:g}"
            may_be_dry = value == 0 and not is_off[station] and share[station] < 1
            suspects[station] = Suspect(reason, bool(is_stuck[station]), bool(may_be_dry))
    return suspects
