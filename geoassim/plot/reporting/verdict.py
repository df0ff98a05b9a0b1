"""What a reader must know of an analysis before using it, in plain sentences."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from geoassim.diagnostics.validation import scores_of, stations_of
from geoassim.errors import either, listing
from geoassim.grids.times import nearest, on_one_scale
from geoassim.notes import Notes
from geoassim.observations.flags import Flag, count_reasons, is_rejected
from geoassim.observations.table import Table, groups
from geoassim.plot.labels import place_name, pretty_units
from geoassim.plot.reporting.support import Support
from geoassim.result import Analysis
from geoassim.units import are_alike, of_difference

_AIM, _LEEWAY, _FAR_TOO_FEW = 0.9, 0.04, 0.6
# A station's errors last, so that its many values count as no more than these.
_WORTH_OF_A_STATION = 4
_FEWEST_VALUES, _PIXELS = 30, 3000
_AMOUNTS = ("ug m-3", "mol m-2", "kg m-2")


class Judgement(NamedTuple):
    headline: str
    kind: str  # "good", "bad", or "" for neither
    evidence: list[str]


def of_error_bars(withheld: list[xr.Dataset]) -> Judgement:
    """From the results of `cross_validate`, one for each quantity. The worst gives the headline."""
    each = [_judged(rows, len(withheld) > 1) for rows in withheld]
    worst = min(each, key=lambda one: ("bad", "", "good").index(one.kind))
    if all(one.kind == "good" for one in each):
        worst = worst._replace(headline="The error bars held at withheld stations.")
    how = (
        "A fifth of the stations was left out of a second run, and predicted from the rest."
        if (folds := int(withheld[0]["fold"].max()) + 1) == 1
        else f"The stations were dealt into {folds} groups, and each was predicted from the others."
    )
    return worst._replace(evidence=[how, *(text for one in each for text in one.evidence)])


def _judged(rows: xr.Dataset, is_named: bool) -> Judgement:
    rows = rows.isel(obs=np.isfinite((rows["value"] + rows["predicted"]).values))
    table, scores = Table.of(rows), scores_of(rows)
    name, share, count = table.quantity[0], scores["coverage_90"], len(table)
    stations = len(stations_of(table).unique())
    kind = "stations" if table.station.any() else "places"
    evidence = [
        f"Of {count:,} withheld values{f' of {name}' * bool(name)} at {stations:,} {kind}, "
        f"{share:.0%} lay inside their 90% interval. The rms error was "
        f"{_amount(scores['rmse'], of_difference(table.units[0]))}."
    ]
    if stations > _PIXELS or "kernel" in rows:
        evidence.append("If neighbours share their errors, as pixels do, this flatters the map.")
    bars = f"The error bars{f' of {name}' * is_named}"
    if count < _FEWEST_VALUES:
        return Judgement("Too few values were withheld to judge the error bars.", "", evidence)
    chance = np.sqrt(_AIM * (1 - _AIM) / min(count, _WORTH_OF_A_STATION * stations))
    if abs(share - _AIM) <= (leeway := max(_LEEWAY, 2 * chance)):
        low, high = _AIM - leeway, min(_AIM + leeway, 1)
        evidence.append(f"With this number of values, {low:.0%} to {high:.0%} counts as holding.")
        return Judgement(f"{bars} held at withheld stations.", "good", evidence)
    misses = np.abs(rows["value"] - rows["predicted"]) / rows["predicted_std"]
    factor = np.percentile(misses, 100 * _AIM) / ndtri(0.95)
    if (factor > 1) == (share < _AIM):
        evidence.append(f"Intervals {factor:.2g} times as wide would have held 90%.")
    if share < _AIM:
        return Judgement(f"{bars} were too narrow at withheld stations.", "bad", evidence)
    return Judgement(f"{bars} were wider than needed at withheld stations.", "", evidence)


def of_untested(result: Analysis, reason: str) -> Judgement:
    """The innovations are the next best evidence, since the background has not seen them."""
    evidence = [f"No station was withheld. {reason}"]
    rows = result.observations
    table, qc = Table.of(rows), rows["qc"].values
    miss = np.abs(table.value - rows["background"].values)
    z = miss / np.hypot(rows["spread"].values, table.error)
    before = "forecast" if "model" in result.attrs else "background"
    headline, kind = "The error bars were not tested at withheld stations.", ""
    for name, at in groups(table.quantity):
        at = at[((qc[at] == Flag.USED) | is_rejected(qc[at])) & np.isfinite(z[at])]
        if len(at) >= _FEWEST_VALUES:
            if (share := np.mean(z[at] <= ndtri(0.95))) < _FAR_TOO_FEW and not kind:
                headline, kind = f"{headline} Those of the {before} were far too narrow.", "bad"
            evidence.append(
                f"Before they were used, {share:.0%} of {len(at):,} values"
                f"{f' of {name}' * bool(name)} lay inside the {before}'s 90% interval. That tests "
                f"the error of the {before}, and not that of the analysis."
            )
    return Judgement(headline, kind, evidence)


def rejections(rows: xr.Dataset, notes: Notes) -> Iterator[str]:
    table, qc = Table.of(rows), rows["qc"].values
    used, rejected = np.count_nonzero(qc == Flag.USED), is_rejected(qc)
    yield f"Of {len(qc):,} observations, {used:,} were used."
    if not rejected.any():
        yield "No check rejected a value."
    else:
        counts = pd.Series(_names(table, np.flatnonzero(rejected))).value_counts()
        where = listing((f"{name} ({count:,})" for name, count in counts.items()), 5)
        yield (
            f"These failed a check: {count_reasons(qc[rejected])}, at {where}. A real peak that "
            "no neighbour saw looks like an error, so read the list below."
        )
    if others := count_reasons(qc[~rejected]):
        yield f"These could not be used: {others}."
    if len(suspects := np.flatnonzero(qc == Flag.SUSPECT_STATION)):
        yield f"The records of {listing(np.unique(_names(table, suspects)))} look faulty."
    elif named := [text.partition(":")[0] for topic, text in notes if topic == "Suspect station"]:
        yield f"The records of {listing(named)} look faulty, but were used."


def assumptions(result: Analysis, members: int, notes: Notes) -> Iterator[str]:
    attrs, rows = result.attrs, result.observations
    table, used = Table.of(rows), rows["qc"].values == Flag.USED
    said = {topic.strip(): text for topic, text in notes}
    scale = f" after a {attrs['transform']} transform" if "transform" in attrs else ""
    yield f"Errors are Gaussian{scale}, and the observations have no bias."
    is_fitted = "(given)" not in said.get("observation error", "(given)")
    origin = "was fitted" if is_fitted else "was given"
    for name, at in groups(table.quantity[used]):
        error, units = np.median(table.error[used][at]), of_difference(table.units[used][at[0]])
        yield (
            f"An observation{f' of {name}' * bool(name)} has an error of typically "
            f"{_amount(error, units)}, which {origin}."
        )
    if "covariance" in said:
        yield f"The background's error has this covariance: {said['covariance']}."
    elif "covariance" in attrs:
        yield f"The background's error has the covariance that was given: {attrs['covariance']}."
    elif members or "taper" in attrs:
        count = f"{members} " * bool(members)
        yield f"The spread of the {count}members is the background's true error."
    if model := said.get("Model", attrs.get("model")):
        yield f"The model from one time to the next is this: {model}."
    leads = {"Assumed": "", "caution": "", "Levels": "As for the levels, "}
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
    if far.any():
        share = np.average(far[known], weights=grid.areas()[known])
        yield (
            f"{max(share, 0.01):.0%} of the map lies over {support.reach:,g} km from any "
            "observation, and is hatched below. No station can test it there, so the estimate and "
            "its error rest on the assumptions alone."
        )
    worst = np.unravel_index(np.nanargmax(std), std.shape)
    place = place_name(*(round(float(one[worst]), 1) for one in (grid.lat, grid.lon)))
    near = std[known & ~far]
    usual = (
        f"{_amount(np.median(near), support.units)} near the observations, and "
        if len(near)
        else ""
    )
    yield (
        f"{chosen.heading('In the map of ' + chosen.name)}, the standard error is "
        f"{usual}at most {_amount(std[worst], support.units)}, at {place}."
    ).replace("\n", ", ")
    table = Table.of(result.observations)
    used = result.observations["qc"].values == Flag.USED
    if chosen.field.level_count > 1 and np.isnan(table.level[used]).all():
        yield "A column does not say at which height the background is wrong; the covariance does."
    elif chosen.field.level_count > 1:
        yield "A level with no observations is corrected through the covariance, or not at all."
    if chosen.field.time_count > 1 and table.time is not None and "model" not in result.attrs:
        times = np.asarray(chosen.field.times)
        if empty := len(times) - len(np.unique(nearest(*on_one_scale(times, table.time[used])))):
            yield f"No observation is near {empty:,} of the {len(times):,} times."
    units = chosen.field.units
    is_amount = units.lower().startswith("pp") or any(are_alike(units, one) for one in _AMOUNTS)
    if is_amount and (least := float(chosen.of(result.mean).min())) < 0 <= table.value[used].min():
        cure = either("lower_bound=0, or a method's bounds,", "--lower-bound 0")
        yield f"The map falls to {_amount(least, units)}, which cannot be. {cure} prevents that."


def worst_misses(withheld: list[xr.Dataset]) -> Iterator[str]:
    """Stations whose typical miss is beyond what chance gives one in a thousand."""
    for rows in withheld:
        table, miss = Table.of(rows), (rows["value"] - rows["predicted"]).values
        frame = pd.DataFrame({"miss": miss, "z": miss / rows["predicted_std"].values})
        by_station = frame.groupby(_names(table, np.arange(len(table))))
        mean, count = by_station.mean(), by_station["z"].count().clip(1, _WORTH_OF_A_STATION)
        size = (mean["z"].abs() * np.sqrt(count)).sort_values(ascending=False)
        if len(odd := size.index[size > ndtri(0.9995)]):
            units = of_difference(table.units[0])
            texts = (
                f"{name} (it reads {_amount(abs(own), units)} {'more' if own > 0 else 'less'})"
                for name, own in mean["miss"][odd].items()
            )
            yield (
                f"The other stations fail to predict {listing(texts, 3)}. Such a station is "
                "faulty, or sees something local that the map misses."
            )


def _names(table: Table, rows: np.ndarray) -> np.ndarray:
    places = zip(table.station[rows], table.lat[rows], table.lon[rows], strict=True)
    return np.array([name or place_name(round(y, 2), round(x, 2)) for name, y, x in places])


def _amount(value: float, units: str) -> str:
    return f"{float(f'{value:.3g}'):,g} {pretty_units(units)}".strip()
