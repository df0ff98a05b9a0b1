"""What was rejected and assumed, and where a map is weak, in plain sentences."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from geoassim.errors import either, listing
from geoassim.grids.times import nearest, on_one_scale, show_time
from geoassim.notes import Notes
from geoassim.observations.flags import Flag, count_reasons, is_rejected
from geoassim.observations.table import Table, groups
from geoassim.plot.labels import place_name
from geoassim.plot.reporting.phrases import amount, names_of, of_name
from geoassim.plot.reporting.support import Support
from geoassim.result import Analysis
from geoassim.units import are_alike, of_difference

_AMOUNTS = ("ug m-3", "mol m-2", "kg m-2")


def rejections(result: Analysis, notes: Notes) -> Iterator[str]:
    rows = result.observations
    table, qc = Table.of(rows), rows["qc"].values
    used, rejected = np.count_nonzero(qc == Flag.USED), is_rejected(qc)
    means = " Values that were averaged count as one." * ("count" in rows)
    yield f"The analysis used {used:,} of {len(qc):,} observations.{means}"
    if not rejected.any():
        yield "No check rejected a value." if result.attrs.get("checks") else "No check was run."
    else:
        counts = pd.Series(names_of(table, np.flatnonzero(rejected))).value_counts()
        where = listing((f"{name} ({count:,})" for name, count in counts.items()), 5)
        yield (
            f"These failed a check: {count_reasons(qc[rejected])}, at {where}. A real peak that "
            "no neighbour saw looks like an error, so read the list below."
        )
    if others := count_reasons(qc[~rejected]):
        yield f"These could not be used: {others}."
    if len(suspects := np.flatnonzero(qc == Flag.SUSPECT_STATION)):
        yield f"The records of {listing(np.unique(names_of(table, suspects)))} look faulty."
    elif named := [text.partition(":")[0] for topic, text in notes if topic == "Suspect station"]:
        yield f"The records of {listing(named)} look faulty, but were used."


def assumptions(result: Analysis, members: int, notes: Notes) -> Iterator[str]:
    attrs, rows = result.attrs, result.observations
    table, used = Table.of(rows), rows["qc"].values == Flag.USED
    said = {topic.strip(): text for topic, text in notes}
    scale = f" after a {attrs['transform']} transform" if "transform" in attrs else ""
    yield f"Errors are Gaussian{scale}, and the observations have no bias."
    # Several quantities each have a note, which does not say whose it is.
    own = [text for topic, text in notes if topic.strip() == "observation error"]
    origin = ""
    if len(own) == 1 == len(np.unique(table.quantity)):
        origin = ", which was given" if "(given)" in own[0] else ", which was fitted"
    for name, at in groups(table.quantity[used]):
        error, units = np.median(table.error[used][at]), of_difference(table.units[used][at[0]])
        yield (
            f"An observation{of_name(name)} has an error of typically "
            f"{amount(error, units)}{origin}."
        )
    if "covariance" in said:
        subject = ""
        for topic, text in notes:
            if topic == "Fit" and ", to " in text:
                subject = of_name(text.partition(", to ")[0])
            elif topic.strip() == "covariance":
                yield f"The background's error{subject} has this covariance: {text}."
    elif "covariance" in attrs:
        yield f"The background's error has this covariance: {attrs['covariance']}."
    elif members or "taper" in attrs:
        count = f"{members} " * bool(members)
        yield f"The spread of the {count}members is the background's true error."
    if (model := said.get("Model", attrs.get("model", "Model"))) != "Model":
        yield f"The model from one time to the next is this: {model}."
    leads = {"Assumed": "", "caution": "", "Levels": "As for the levels, "}
    leads |= {"slope": "The slope is ", "local variance": "", "anisotropy": ""}
    for topic, text in notes:
        if (lead := leads.get(topic.strip())) is not None:
            whole = lead + text
            yield f"{whole[:1].upper()}{whole[1:]}."


def weak_places(result: Analysis, support: Support) -> Iterator[str]:
    if not len(support.sites) or not np.isfinite(support.std).any():
        yield "No observation was used, so the map is only the background."
        return
    chosen, std, known = support.chosen, support.std, np.isfinite(support.std)
    far, grid = support.distance > support.reach, chosen.grid
    which = chosen.heading(f"the map of {chosen.name}").replace("\n", ", ")
    if far.any():
        share = np.average(far[known], weights=grid.areas()[known])
        part = "Nearly all" if share > 0.995 else f"{max(share, 0.01):.0%}"
        yield (
            f"{part} of {which}{',' * (',' in which)} lies over {support.reach:,g} km from any "
            "observation, and is hatched below. No station can test it there, so the estimate and "
            "its error rest on the assumptions alone."
        )
    worst = np.unravel_index(np.nanargmax(std), std.shape)
    place = place_name(*(round(float(one[worst]), 1) for one in (grid.lat, grid.lon)))
    near = std[known & ~far]
    usual = (
        f"{amount(np.median(near), support.units)} near the observations, and " if len(near) else ""
    )
    yield (
        f"The standard error{f' of {which},' * (not far.any())} is {usual}at most "
        f"{amount(std[worst], support.units)}, at {place}."
    )
    rows = result.observations
    table, used = Table.of(rows), rows["qc"].values == Flag.USED
    yield from _of_coarse_grid(rows.isel(obs=used))
    if chosen.field.level_count > 1 and np.isnan(table.level[used]).all():
        yield "A column does not say at which height the background is wrong; the covariance does."
    elif chosen.field.level_count > 1:
        yield "A level with no observations is corrected through the covariance, or not at all."
    if chosen.field.time_count > 1 and table.time is not None:
        times = np.asarray(chosen.field.times)
        counts = np.bincount(nearest(*on_one_scale(times, table.time[used])), minlength=len(times))
        if (fewest := counts.min()) < 0.8 * (here := counts[chosen.time_index]):
            yield (
                f"Other times are less well observed. That one has {here:,} observations, and "
                f"{show_time(times[counts.argmin()])} has {fewest:,}."
            )
    units = chosen.field.units
    is_amount = units.lower().startswith("pp") or any(are_alike(units, one) for one in _AMOUNTS)
    if is_amount and (least := float(chosen.of(result.mean).min())) < 0 <= table.value[used].min():
        cure = either("lower_bound=0, or a method's bounds,", "--lower-bound 0")
        yield f"The map falls to {amount(least, units)}, which cannot be. {cure} prevents that."


def _of_coarse_grid(rows: xr.Dataset) -> Iterator[str]:
    """OI is solved, and tested, at a station's own place. Its grid may not hold that detail."""
    if "residual" not in rows:
        return
    table = Table.of(rows)
    lost = (table.value - rows["analysis"] - rows["residual"]).values
    for name, at in groups(table.quantity):
        size, error = (np.sqrt(np.mean(np.nan_to_num(one[at]) ** 2)) for one in (lost, table.error))
        if size > error / 2:
            yield (
                f"The grid is too coarse for what the stations{of_name(name)} show. Interpolating "
                f"it to them adds {amount(size, of_difference(table.units[at[0]]))} (rms) that the "
                "error bars do not count. Those hold at the grid's points, and for places that you "
                f"ask for with {either('result.at', '--at')}."
            )
