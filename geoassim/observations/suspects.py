"""Stations whose whole records look faulty."""

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.observations.table import Table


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
    table = Table.of(obs)
    names = ("station", "quantity", "units", "level", "value")
    rows = pd.DataFrame({name: getattr(table, name) for name in names})[
        np.isfinite(table.value) & ~table.invalid & (table.station != "")
    ]
    suspects: dict[str, str] = {}
    if rows["level"].nunique() > len(rows) / 100:
        rows = rows[rows.groupby("station")["level"].transform("nunique") < 2].assign(level=0)
    for (quantity, units, _), own in rows.groupby(["quantity", "units", "level"], dropna=False):
        records = own.groupby("station")["value"].agg(["size", "mean"]).query("size >= 10")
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
        is_off = apart > 6 * 1.48 * apart.median()
        for station in records.index[is_stuck | (is_off & (apart > own["value"].std()))]:
            reason = (
                f"{quantity} averages {records.at[station, 'mean']:.3g} {units}".strip()
                + f" where most have {records['mean'].median():.3g}"
            )
            if is_stuck[station]:
                value = counts.at[station, "value"]
                reason += f", and {share[station]:.0%} of its values are exactly {value:g}"
            suspects[station] = reason
    return suspects
