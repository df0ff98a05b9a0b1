"""Whether the error bars held, in plain sentences."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from geoassim.diagnostics.validation import scores_of, stations_of
from geoassim.errors import listing
from geoassim.observations.flags import Flag, is_rejected
from geoassim.observations.table import Table, groups
from geoassim.plot.reporting.phrases import amount, names_of, of_name
from geoassim.result import Analysis
from geoassim.units import of_difference

_AIM, _LEEWAY, _FAR_TOO_FEW = 0.9, 0.04, 0.6
# A station's errors last, so that its many values count as no more than these.
_WORTH_OF_A_STATION = 4
_FEWEST_VALUES, _PIXELS = 30, 3000


class Judgement(NamedTuple):
    headline: str
    kind: str  # "good", "bad", or "" for neither
    evidence: list[str]


def of_error_bars(withheld: list[xr.Dataset], observed: Iterable[str] = ()) -> Judgement:
    """From the results of `cross_validate`, one for each quantity. The worst gives the headline."""
    tested = [Table.of(rows).quantity[0] for rows in withheld]
    others = [name for name in observed if name not in tested and "" not in tested]
    each = [_judged(rows, len(withheld) + len(others) > 1) for rows in withheld]
    worst = min(each, key=lambda one: ("bad", "", "good").index(one.kind))
    if worst.kind == "good":
        of = f" of {listing(tested)}" * bool(others)
        worst = worst._replace(headline=f"The error bars{of} held at withheld stations.")
    if others:
        headline = f"{worst.headline} Those of {listing(others)} were not tested."
        worst = Judgement(headline, worst.kind.replace("good", ""), [])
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
        f"Of {count:,} withheld values{of_name(name)} at {stations:,} {kind}, "
        f"{share:.0%} lay inside their 90% interval. The rms error was "
        f"{amount(scores['rmse'], of_difference(table.units[0]))}."
    ]
    if stations > _PIXELS or "kernel" in rows:
        evidence.append("If neighbours share their errors, as pixels do, this flatters the map.")
    bars = f"The error bars{f' of {name}' * is_named}"
    if len(np.unique(np.round([table.lat, table.lon], 3), axis=1).T) < 0.8 * stations:
        evidence.append("Stations at one site predict each other. Keep one of each, and try again.")
        return Judgement("Too many stations share a site to judge the error bars.", "", evidence)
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
                f"{of_name(name)} lay inside the {before}'s 90% interval. That tests "
                f"the error of the {before}, and not that of the analysis."
            )
    return Judgement(headline, kind, evidence)


def worst_misses(withheld: list[xr.Dataset]) -> Iterator[str]:
    """Stations whose typical miss is beyond what chance gives one in a thousand."""
    for rows in withheld:
        table, miss = Table.of(rows), (rows["value"] - rows["predicted"]).values
        frame = pd.DataFrame({"miss": miss, "z": miss / rows["predicted_std"].values})
        by_station = frame.groupby(names_of(table, np.arange(len(table))))
        mean, count = by_station.mean(), by_station["z"].count().clip(1, _WORTH_OF_A_STATION)
        size = (mean["z"].abs() * np.sqrt(count)).sort_values(ascending=False)
        if len(odd := size.index[size > ndtri(0.9995)]):
            units = of_difference(table.units[0])
            texts = (
                f"{name} (it reads {amount(abs(own), units)} {'more' if own > 0 else 'less'})"
                for name, own in mean["miss"][odd].items()
            )
            yield (
                f"The other stations fail to predict {listing(texts, 3)}. Such a station is "
                "faulty, or sees something local that the map misses."
            )
