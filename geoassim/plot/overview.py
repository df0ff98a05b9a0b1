"""One figure of all that a file of observations holds, in the form that suits it."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from geoassim.errors import InputError, listing, option
from geoassim.grids.sphere import great_circle, unit_vectors
from geoassim.observations.table import Table, groups, is_possible
from geoassim.plot.canvas import new_figure
from geoassim.plot.instruments import curtain, swath
from geoassim.plot.keys import letter_panels
from geoassim.plot.observed import profiles_of
from geoassim.plot.region import Region
from geoassim.plot.sections import profile
from geoassim.result import Analysis

_MOST_PANELS = 8
_FEWEST_FOR_CURTAIN = 5


def kind_for(obs: xr.Dataset) -> str:
    """A curtain for one instrument's many profiles, a profile for a few, and otherwise a swath."""
    table = Table.of(obs := obs.isel(obs=next(groups(Table.of(obs).quantity))[1]))
    if len(np.unique(table.level[np.isfinite(table.level)])) < 2:
        return "swath"
    is_one_station = (table.station == table.station[0]).all()
    is_timed = table.time is not None and (table.time != table.time[0]).any()
    if (number := profiles_of(obs)) is not None:
        if number[-1] + 1 < _FEWEST_FOR_CURTAIN:
            return "profile"
        return "curtain" if is_one_station and is_timed else "profile"
    if not is_one_station or table.time is None:
        return "profile" if is_one_station and _is_one_place(table) else "swath"
    # A sonde has a time for each level. A tower or a limb sounder has several levels at one place.
    times, places = (
        len(pd.DataFrame(columns).drop_duplicates())
        for columns in ({"time": table.time}, {"time": table.time, "at": table.lat + table.lon})
    )
    if (_FEWEST_FOR_CURTAIN <= times == places <= len(table) / 2) or (
        is_timed and "channel" in obs
    ):
        return "curtain"
    return "profile" if _is_one_place(table) else "swath"


def _is_one_place(table: Table) -> bool:
    """Whether all are as near each other as the values of one drifting sonde."""
    position = unit_vectors(table.lat, table.lon)[is_possible(table, None)]
    return bool((great_circle(position, position[:1]) < 300).all())


def overview(
    source: Analysis | xr.Dataset, kind: str, variable: str | None, choice: dict[str, Any]
) -> Figure:
    """A panel for each quantity, and for an analysis also for its departures."""
    is_result = isinstance(source, Analysis)
    table = Table.of(source.observations if isinstance(source, Analysis) else source)
    names = [variable] if variable else [name for name, _ in groups(table.quantity)]
    shows = ["value", "innovation", "residual"][: 1 if not is_result else 3 - (kind == "profile")]
    if len(names) * len(shows) > _MOST_PANELS:
        raise InputError(
            f"There are too many quantities for one figure: {listing(names, 30)}. Choose one, as "
            f"with {option('variable', names[0])}."
        )
    panels = [(name, show) for name in names for show in shows]
    if kind == "swath":
        rows = is_possible(table, None)
        region = Region.of_observations(table.lat[rows], table.lon[rows])
        shape = (len(names), len(shows)) if is_result else (-(-len(names) // 2), min(len(names), 2))
        shape = shape[::-1] if region.aspect > 1.5 else shape
        figure, style = new_figure(region, *shape), {"projection": region.projection}
    else:
        across = min(len(panels), 4) if kind == "profile" else 1
        shape, style = (-(-len(panels) // across), across), {}
        size = (4.2 * across, 5.4 * shape[0]) if kind == "profile" else (8.5, 1 + 3 * shape[0])
        figure = plt.figure(figsize=size, dpi=150, layout="constrained")
    axes = []
    try:
        for number, (name, show) in enumerate(panels, 1):
            axes.append(ax := figure.add_subplot(*shape, number, **style))
            if kind == "profile":
                shown: Any = "field" if show == "value" else "increment"
                profile(source, variable=name or None, show=shown, ax=ax, **choice)
            else:
                draw: Any = swath if kind == "swath" else curtain
                draw(source, variable=name or None, show=show, ax=ax, **choice)
    except InputError:
        plt.close(figure)
        raise
    letter_panels(axes)
    return figure
