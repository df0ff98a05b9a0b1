"""A run's maps and checks as one HTML page that needs no other file."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from html import escape
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from geoassim import diagnostics
from geoassim._version import __version__
from geoassim.covariance.fitting.fit import CovarianceFit
from geoassim.diagnostics.consistency import is_linear
from geoassim.errors import InputError
from geoassim.estimates.labelling import sources_of
from geoassim.files import PathLike, written_whole
from geoassim.grids.layout import Layout
from geoassim.grids.times import show_time
from geoassim.observations.flags import Flag, is_rejected
from geoassim.observations.table import Table, groups
from geoassim.plot.charts import errors
from geoassim.plot.diagnostics import diagnostic, fit
from geoassim.plot.figures import summary
from geoassim.plot.instruments import swath
from geoassim.plot.marks import MOST_DOTS
from geoassim.progress import shown_as
from geoassim.result import Analysis

_MOST_FIELDS, _MOST_ROWS = 8, 200
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 72em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; margin: 1em 0 }
th, td { text-align: left; vertical-align: top; padding: .1em 1em .1em 0; white-space: pre-wrap }
tr { border-bottom: 1px solid #ddd }
figure { display: inline-block; vertical-align: top; margin: 0 1em 1.5em 0; max-width: 100% }
figure.chart { width: 33em }
img { max-width: 100% }
figcaption, footer { color: #555; font-size: 90% }
"""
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
    """Write the maps and checks of an analysis, a run or a cross-validation to one HTML file.

    Parameters
    ----------
    source : Analysis or Dataset
        The result of `analyze`, `cycle` or `cross_validate`.
    path : str or Path
        The file to write. It holds its own pictures, and needs no other file.
    notes : iterable of (str, str), optional
        Topics and texts for the table at the top. By default the source's attributes.
    more : iterable of CovarianceFit or Dataset, optional
        Fits, or Datasets from `diagnostics`, to draw as well.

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
    if isinstance(source, Analysis):
        title, sections, inputs = "Analysis", _of_analysis(source), source._sources
    elif isinstance(source, xr.Dataset) and "predicted_std" in source:
        title = "Cross-validation"
        sections = _of_validation(source)
        inputs = sources_of(source)
    else:
        raise InputError("A report is of an Analysis, or of the result of cross_validate.")
    extras = [_chart(one) for one in more]
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        _table(source.attrs.items() if notes is None else notes),
        *sections,
        *(["<h2>Further checks</h2>", *extras] if extras else []),
        f"<footer>geoassim {__version__}</footer></body></html>",
    ]
    with written_whole(path, inputs) as scratch:
        scratch.write_text("\n".join(parts), encoding="utf-8", errors="replace")


def _of_analysis(result: Analysis) -> Iterator[str]:
    yield "<h2>Maps</h2>"
    for name in list(Layout(result.mean).gridded)[:_MOST_FIELDS]:
        yield _attempt(partial(summary, result, variable=name), f"Maps of {name}")
    rows, is_run = result.observations.compute(), "model" in result.attrs
    table, qc = Table.of(rows), rows["qc"].values
    if is_run and (qc == Flag.USED).any():
        yield _attempt(partial(errors, result), "The forecast's misfit through time")
    for quantity, at in list(groups(table.quantity))[:_MOST_FIELDS]:
        if (qc[at] == Flag.USED).any():
            yield f"<h2>The background against the observed {escape(quantity or 'values')}</h2>"
            yield _chart(diagnostics.innovations(result).sel(variable=quantity or "value"))
            if len(at) > MOST_DOTS and not is_run:
                draw = partial(swath, result, variable=quantity or None, show="innovation")
                yield _attempt(draw, "Where the observations differ from the background")
            if is_linear(result):
                yield _chart(diagnostics.desroziers(result).sel(variable=quantity or "value"))
            # The departures of one time share their large scales, and so are few cases of a spread.
            if is_run or "rank" in rows:
                yield from _scores(result, quantity, table.value[at])
    if len(rejected := np.flatnonzero(is_rejected(qc))):
        yield f"<h2>Rejected: {len(rejected):,}</h2>"
        names = [
            n
            for n in ("station", "variable", "time", "lat", "lon", "value", "analysis")
            if n in rows
        ]
        lines = [
            (*(rows[name].values[row] for name in names), Flag(qc[row]).words)
            for row in rejected[:_MOST_ROWS]
        ]
        yield _table(lines, [*names, "by"])


def _of_validation(rows: xr.Dataset) -> Iterator[str]:
    yield "<h2>At withheld stations</h2>"
    yield from _scores(rows, None, rows["value"].values)


def _scores(source: Any, variable: str | None, values: np.ndarray) -> Iterator[str]:
    high = float(f"{np.percentile(values[np.isfinite(values)], 90):.3g}")
    yield _chart(diagnostics.rank_histogram(source, variable=variable))
    yield _chart(diagnostics.spread_error(source, variable=variable))
    yield _chart(diagnostics.brier(source, threshold=high, variable=variable))
    score = diagnostics.crps(source, variable=variable)
    yield _table([("Mean CRPS", f"{float(score.mean()):.4g} {score.attrs['units']}")])


def _chart(found: CovarianceFit | xr.Dataset) -> str:
    if isinstance(found, CovarianceFit):
        return _figure(fit(found), _CAPTIONS["fit"], "chart")
    return _figure(diagnostic(found), _CAPTIONS[found.attrs["diagnostic"]], "chart")


def _attempt(draw: Callable[[], Any], caption: str) -> str:
    try:
        return _figure(draw(), caption, "wide")
    except InputError as problem:
        return f"<p>{escape(caption)}: {escape(str(problem))}</p>"


def _figure(drawn: Any, caption: str, kind: str) -> str:
    drawn.figure.savefig(png := io.BytesIO(), format="png", dpi=130, bbox_inches="tight")
    plt.close(drawn.figure)
    data, text = base64.b64encode(png.getvalue()).decode(), escape(caption)
    return (
        f'<figure class="{kind}"><img alt="{text}" src="data:image/png;base64,{data}">'
        f"<figcaption>{text}</figcaption></figure>"
    )


def _table(rows: Iterable[Iterable[Any]], header: Iterable[str] = ()) -> str:
    def line(cells: Iterable[Any], tag: str) -> str:
        texts = (f"{c:.6g}" if isinstance(c, float) else show_time(c) for c in cells)
        return f"<tr>{''.join(f'<{tag}>{escape(text)}</{tag}>' for text in texts)}</tr>"

    lines = [line(header, "th")] * bool(header) + [line(row, "td") for row in rows]
    return f"<table>{''.join(lines)}</table>"
