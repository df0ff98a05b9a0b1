"""What a report holds, and in which order."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from geoassim import diagnostics
from geoassim.covariance.fitting.fit import CovarianceFit
from geoassim.diagnostics.consistency import is_linear
from geoassim.diagnostics.withholding import in_units_of, withheld_from
from geoassim.errors import InputError, listing
from geoassim.estimates.labelling import sources_of
from geoassim.files import PathLike, written_whole
from geoassim.grids.layout import Layout
from geoassim.grids.times import show_range, show_time
from geoassim.notes import Notes, notes_in
from geoassim.observations.flags import Flag, is_rejected
from geoassim.observations.table import Table, groups
from geoassim.operators.pairing import field_named
from geoassim.plot.charts import errors
from geoassim.plot.diagnostics import diagnostic, fit
from geoassim.plot.figures import maps_of, summary
from geoassim.plot.frames import frames
from geoassim.plot.instruments import swath
from geoassim.plot.marks import MOST_DOTS
from geoassim.plot.reporting import error_bars, markup, verdict
from geoassim.plot.reporting.markup import tag
from geoassim.plot.reporting.support import Support
from geoassim.plot.selection import Choice, Selection
from geoassim.progress import shown_as
from geoassim.result import Analysis

_MOST_FIELDS, _MOST_ROWS, _MOST_FRAMES = 8, 200, 100
_IN_MEMORY = 10**8  # bytes of the mean
_CAPTIONS = {
    "fit": "The line should follow the larger dots.",
    "innovations": (
        "With the right covariance and errors χ² / n is near 1. The two rms agree only over many "
        "times, or a region much wider than the correlations."
    ),
    "desroziers": "A true value lies towards its estimate. That of the spread needs many times.",
    "rank_histogram": "Flat is honest. A U is too little spread, a dome too much, a slope a bias.",
    "spread_error": "Dots above the line are overconfident predictions.",
    "brier": "Dots on the line are probabilities that can be taken at their word.",
    "impact": "An observation has more influence the fewer neighbours it has.",
}


@shown_as("Making the report")
def report(
    source: Analysis | xr.Dataset,
    path: PathLike,
    *,
    notes: Iterable[tuple[str, str]] | None = None,
    more: Iterable[CovarianceFit | xr.Dataset] = (),
) -> None:
    """Write a verdict on an analysis, a run or a cross-validation, with its maps, as HTML.

    The verdict says whether the error bars held at withheld stations, what was rejected, what was
    assumed, and where the map should not be trusted. For that, an analysis of `auto_analyze`, or
    one of a single field, is repeated five times, each without a fifth of the stations. A slider
    steps through the maps of up to 100 times.

    Parameters
    ----------
    source : Analysis or Dataset
        The result of `analyze`, `cycle` or `cross_validate`.
    path : str or Path
        The file to write. It holds its own pictures, and needs no other file.
    notes : iterable of (str, str), optional
        Topics and texts for the table of details. By default the source's attributes.
    more : iterable of CovarianceFit or Dataset, optional
        Fits, or Datasets from `diagnostics`, to draw as well. A result of `cross_validate` among
        them is the verdict's test, in place of the report's own.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import geoassim as ga
    >>> obs = ga.make_observations([1, 2, 4], lat=[40, 41, 42], lon=1, error=1)
    >>> grid, method = ga.make_grid(lat=(40, 42), lon=(0, 2)), ga.OI(ga.Exponential(2, "200 km"))
    >>> scores = ga.cross_validate(grid, obs, method, folds="all")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ga.plot.report(scores, page := Path(folder, "report.html"))
    ...     page.read_text("utf-8").count("<figure")
    3
    """
    if not isinstance(source, Analysis) and not _is_validation(source):
        raise InputError("A report is of an Analysis, or of the result of cross_validate.")
    more = list(more)
    withheld: list[Any] = [one for one in more if _is_validation(one)]
    extras = [_chart(one) for one in more if not _is_validation(one)]
    if notes is None:
        settings = [(key, value) for key, value in source.attrs.items() if key != "notes"]
        notes = [*settings, *notes_in(source.attrs)]
    details = [(str(topic), text) for topic, text in notes]
    said = [(topic, str(text)) for topic, text in details]
    if isinstance(source, Analysis):
        members = 0 if source.ensemble is None else Layout(source.ensemble).members
        inputs, result = source._sources, _computed(source)
        title = _title("Analysis", result.observations, Choice(result, None, None, None))
        sections = list(_of_analysis(result, members, withheld, said))
    else:
        inputs, title = sources_of(source), _title("Cross-validation", source)
        judged = error_bars.of_error_bars([source])
        findings = {"Where should the map not be trusted?": error_bars.worst_misses([source])}
        sections = [_verdict(judged, findings, said), *_of_validation(source)]
    sections += [tag("h2", "Further checks"), *extras] * bool(extras)
    sections += [tag("h2", "Details"), markup.table(n for n in details if n[0] != "Warning")]
    with written_whole(path, inputs) as scratch:
        scratch.write_text(markup.document(title, sections), "utf-8", "replace", newline="\n")


def _is_validation(source: object) -> bool:
    return isinstance(source, xr.Dataset) and "predicted_std" in source


def _computed(result: Analysis) -> Analysis:
    """A lazy result would be analysed anew for each picture."""
    result = dataclasses.replace(result, ensemble=None)
    if result.mean.nbytes <= _IN_MEMORY:
        return result.compute()
    return dataclasses.replace(result, observations=result.observations.compute())


def _title(kind: str, rows: xr.Dataset, chosen: Choice | None = None) -> str:
    table = Table.of(rows)
    names = [name for name, _ in groups(table.quantity) if name]
    times = table.time
    if chosen is not None:
        names = names or [chosen.name]
        if chosen.field.times is not None and (times is None or chosen.field.time_count > 1):
            times = np.asarray(chosen.field.times)
        elif times is not None and (used := rows["qc"].values == Flag.USED).any():
            times = times[used]
    when = "" if times is None else f", {show_range(times).replace('T', ' ')}"
    return f"{kind}{f' of {listing(names, 4)}' * bool(names)}{when}"


def _verdict(
    judged: error_bars.Judgement, findings: Mapping[str, Iterable[str]], notes: Notes
) -> str:
    warned = {"What was warned of?": [text for topic, text in notes if topic == "Warning"]}
    parts = [tag("p", judged.headline, f"headline {judged.kind}".strip())]
    for question, texts in {
        "Did the error bars hold?": judged.evidence,
        **findings,
        **warned,
    }.items():
        if items := "".join(tag("li", text) for text in texts):
            parts.append(f"{tag('h3', question)}<ul>{items}</ul>")
    return f'<section id="verdict">{tag("h2", "Verdict")}{"".join(parts)}</section>'


def _of_analysis(
    result: Analysis, members: int, withheld: list[xr.Dataset], notes: Notes
) -> Iterator[str]:
    try:
        found = withheld or withheld_from(result)
        withheld = [in_units_of(rows, result.observations) for rows in found]
        used = Table.of(result.observations).quantity[result.observations["qc"].values == Flag.USED]
        judged = error_bars.of_error_bars(withheld, np.unique(used).tolist())
    except InputError as problem:
        judged = error_bars.of_untested(result, str(problem))
    try:
        support = Support(result)
    except InputError:  # A line of points has no map.
        support = None
    weak = [] if support is None else list(verdict.weak_places(result, support))
    findings = {
        "What was rejected?": verdict.rejections(result, notes),
        "What was assumed?": verdict.assumptions(result, members, notes),
        "Where should the map not be trusted?": [*weak, *error_bars.worst_misses(withheld)],
    }
    yield _verdict(judged, findings, notes)
    if support is not None and len(support.sites):
        yield _attempt(support.draw, "The standard error, and the observations", "chart")
    yield tag("h2", "Maps")
    yield from _maps(result)
    for rows in withheld:
        yield from _of_validation(rows)
    yield from _of_innovations(result)
    yield from _of_rejected(result.observations)


def _maps(result: Analysis) -> Iterator[str]:
    """The observed fields come first, and only those are drawn at every time."""
    layout, table = Layout(result.mean), Table.of(result.observations)
    named = (field_named(layout, name) for name, _ in groups(table.quantity))
    observed = [one.name for one in named if one] or list(layout.gridded)[:1]
    for name in list(dict.fromkeys([*observed, *layout.gridded]))[:_MOST_FIELDS]:
        caption = f"Maps of {name}"
        if name not in observed or layout.fields[name].time_count < 2:
            yield _attempt(partial(summary, result, variable=name), caption)
            continue
        try:
            yield _through_time(result, name, caption, _MOST_FRAMES // len(observed))
        except InputError as problem:
            yield tag("p", f"{caption}: {problem}")


def _through_time(result: Analysis, name: str, caption: str, most: int) -> str:
    chosen = Selection(result, name, None, None)
    times = np.asarray(chosen.field.times)
    if (step := -(-len(times) // most)) > 1:
        caption += f", at one in {step} of the {len(times):,} times"
    some = list(times[::step])
    drawn = frames(result, chosen, some, maps_of(result, chosen))
    labels = (show_time(time).replace("T", " ") for time in some)
    pictures = {
        label: markup.picture(one, dpi=100) for one, label in zip(drawn, labels, strict=True)
    }
    return markup.stepper(pictures, caption)


def _of_innovations(result: Analysis) -> Iterator[str]:
    rows, is_run = result.observations, "model" in result.attrs
    table, qc = Table.of(rows), rows["qc"].values
    if is_run and (qc == Flag.USED).any():
        yield _attempt(partial(errors, result), "The forecast's misfit through time")
    for quantity, at in list(groups(table.quantity))[:_MOST_FIELDS]:
        if (qc[at] == Flag.USED).any():
            yield tag("h2", f"The background against the observed {quantity or 'values'}")
            yield _chart(diagnostics.innovations(result).sel(variable=quantity or "value"))
            if len(at) > MOST_DOTS and not is_run:
                draw = partial(swath, result, variable=quantity or None, show="innovation")
                yield _attempt(draw, "Where the observations differ from the background")
            if is_linear(result):
                yield _chart(diagnostics.desroziers(result).sel(variable=quantity or "value"))
            # The departures of one time share their large scales, and so are few cases of a spread.
            if is_run or "rank" in rows:
                yield from _scores(result, quantity, table.value[at])


def _of_rejected(rows: xr.Dataset) -> Iterator[str]:
    if len(rejected := np.flatnonzero(is_rejected(qc := rows["qc"].values))):
        first = f", of which these are the first {_MOST_ROWS}" * (len(rejected) > _MOST_ROWS)
        yield tag("h2", f"Rejected: {len(rejected):,}{first}")
        names = [
            n
            for n in ("station", "variable", "time", "lat", "lon", "value", "analysis")
            if n in rows
        ]
        lines = [
            (*(rows[name].values[row] for name in names), Flag(qc[row]).words)
            for row in rejected[:_MOST_ROWS]
        ]
        yield markup.table(lines, [*names, "by"])


def _of_validation(rows: xr.Dataset) -> Iterator[str]:
    yield tag("h2", "At withheld stations")
    yield from _scores(rows, None, rows["value"].values)


def _scores(source: Any, variable: str | None, values: np.ndarray) -> Iterator[str]:
    high = float(f"{np.percentile(values[np.isfinite(values)], 90):.3g}")
    yield _chart(diagnostics.rank_histogram(source, variable=variable))
    yield _chart(diagnostics.spread_error(source, variable=variable))
    yield _chart(diagnostics.brier(source, threshold=high, variable=variable))
    score = diagnostics.crps(source, variable=variable)
    yield markup.table([("Mean CRPS", f"{float(score.mean()):.4g} {score.attrs['units']}")])


def _chart(found: CovarianceFit | xr.Dataset) -> str:
    if isinstance(found, CovarianceFit):
        return _figure(fit(found), _CAPTIONS["fit"], "chart")
    return _figure(diagnostic(found), _CAPTIONS[found.attrs["diagnostic"]], "chart")


def _attempt(draw: Callable[[], Any], caption: str, kind: str = "wide") -> str:
    try:
        return _figure(draw(), caption, kind)
    except InputError as problem:
        return tag("p", f"{caption}: {problem}")


def _figure(drawn: Any, caption: str, kind: str) -> str:
    source = markup.picture(drawn.figure, dpi=130, bbox_inches="tight")
    plt.close(drawn.figure)
    return markup.figure(source, caption, kind)
