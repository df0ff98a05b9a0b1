"""Choose some of a table's rows."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import InputError, listing, one_of
from geoassim.grids.times import Time, matching, show_range
from geoassim.observations.table import Table


def name_of_sources(sources: Sequence[Any]) -> str:
    return (
        "The table" if not sources or isinstance(sources[0], pd.DataFrame) else listing(sources, 3)
    )


def without_stations(obs: xr.Dataset, exclude: Iterable[str]) -> xr.Dataset:
    names = [exclude] if isinstance(exclude, str) else [str(name) for name in exclude]
    if not names:
        return obs
    known = obs["station"].values if "station" in obs else np.zeros(0, str)
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"There is no station {listing(unknown)} to exclude; there are "
            f"{listing(np.unique(known), 5)}."
        )
    keep = ~np.isin(known, names)
    obs.encoding["notes"].append(
        ("Excluded", f"{np.count_nonzero(~keep):,} rows of {listing(names)}")
    )
    return obs.isel(obs=keep)


def selected(obs: xr.Dataset, time: Time | None, level: float | None) -> xr.Dataset:
    """The rows of a table that was read, at a time and a level."""
    source = name_of_sources(obs.encoding.get("sources", ()))
    for name, choice in (("time", time), ("level", level)):
        if choice is None:
            continue
        if name not in obs:
            raise InputError(
                f"{source} has no {name} column to select {choice} from. Name it with "
                f'columns={{"{name}": ...}} (--column {name}=...), or choose no {name}.'
            )
        values = obs[name].values
        chosen = (
            matching(values, choice)
            if name == "time"
            else np.isclose(values, float(str(choice)), atol=0)
        )
        if not chosen.any():
            present = (
                show_range(values)
                if name == "time"
                else listing(f"{one:g}" for one in np.unique(values))
            )
            raise InputError(
                f"{source} has no observations at the {name} {choice}. It has {present}."
            )
        obs = obs.isel(obs=chosen)
    return obs


def one_quantity(obs: xr.Dataset, variable: str | None) -> xr.Dataset:
    quantity = Table.of(obs).quantity
    return obs.isel(obs=quantity == one_of(np.unique(quantity).tolist() or [""], variable))
