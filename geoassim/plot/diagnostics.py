"""Charts of a fit, and of what `geoassim.diagnostics` finds."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from geoassim.covariance.fitting.fit import CovarianceFit
from geoassim.errors import InputError, listing, one_of
from geoassim.observations.choosing import one_quantity
from geoassim.observations.table import Table
from geoassim.plot import marks
from geoassim.plot.canvas import Canvas, chart_axes, time_axis
from geoassim.plot.keys import colour_bar, legend_beneath
from geoassim.plot.labels import pretty_units, with_units
from geoassim.plot.region import Region
from geoassim.plot.scales import scale_for
from geoassim.units import of_difference, squared

_SIZE = (5.2, 3.8)
_MOST_TICKS = 12


def fit(source: CovarianceFit, *, ax: Axes | None = None) -> Axes:
    """Chart a fitted covariance against distance, over the one that pairs of values show.

    Parameters
    ----------
    source : CovarianceFit
        The result of `fit_covariance`.
    ax : Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> obs = ga.datasets.ozone(time="1987-06-19")
    >>> ax = ga.plot.fit(ga.fit_covariance(obs, family="exponential"))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['pairs, sized by number', 'fit: Exponential', 'variance with the error']
    >>> plt.close(ax.figure)
    """
    if not isinstance(source, CovarianceFit) or "pairs" not in source.empirical:
        raise InputError("Give the result of fit_covariance.")
    ax = chart_axes(ax, _SIZE)
    found = source.empirical
    variance = float(source.covariance.std) ** 2
    found = found.isel(distance=found["distance"] > 0)
    size = 4 + 60 * np.sqrt(found["pairs"] / found["pairs"].values.max(initial=1))
    ax.scatter(found["distance"], found["covariance"], size, "0.35", label="pairs, sized by number")
    ax.set_xscale("log")
    distance = np.geomspace(*ax.get_xlim(), 200)
    curve = variance * source.covariance.correlation(distance.copy())
    ax.plot(distance, curve, color="tab:red", label=f"fit: {type(source.covariance).__name__}")
    ax.axhline(
        variance + source.error**2, color="0.35", linestyle=":", label="variance with the error"
    )
    ax.set_xlim(distance[0], distance[-1])
    steps = (1,) if distance[-1] > 300 * distance[0] else (1, 2, 5)
    ax.xaxis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    label = with_units(f"{found.attrs['name']} covariance".strip(), squared(found.attrs["units"]))
    return _finished(ax, "Fitted covariance", "distance (km)", label)


def diagnostic(
    source: xr.Dataset,
    *,
    variable: str | None = None,
    column: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the usual picture of a Dataset from `geoassim.diagnostics`.

    Parameters
    ----------
    source : Dataset
        The result of `innovations`, `desroziers`, `rank_histogram`, `spread_error`, `brier` or
        `impact`. That of `impact` is a map, and the others are charts.
    variable : str, optional
        The quantity to draw, if there are several.
    column : str, optional
        What the map of an `impact` shows: "influence", "shift" or "error_change". By default its
        `error_change`, or else its `influence`.
    ax : Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import geoassim as ga
    >>> obs = ga.make_observations([70, 55], lat=[40, 43], lon=[-90, -85], error=5, units="ppb")
    >>> background = ga.make_grid(lat=(36, 45), lon=(-94, -82)).rename("ozone") + 60
    >>> result = ga.analyze(background, obs, ga.OI(ga.Exponential(std=10, length="300 km")))
    >>> ax = ga.plot.diagnostic(ga.diagnostics.innovations(result))
    >>> ax.get_title()
    'Observed less background: χ² / n = 0.56'
    >>> plt.close(ax.figure)
    """
    kind = source.attrs.get("diagnostic") if isinstance(source, xr.Dataset) else None
    if kind == "impact":
        return _impact(source if variable is None else one_quantity(source, variable), column, ax)
    if kind not in _CHARTS:
        raise InputError(
            f"Give a Dataset from {listing([*_CHARTS, 'impact'])}. Draw a CRPS with plot.field."
        )
    if "variable" in source.dims:
        source = source.sel(variable=one_of(source["variable"].values.tolist(), variable))
    if "variable" in source.coords:
        source = source.assign_attrs(name=source["variable"].item(), units=source["units"].item())
    return _CHARTS[kind](source, chart_axes(ax, _SIZE))


def _finished(ax: Axes, title: str, across: str, up: str) -> Axes:
    ax.set_title(title, fontsize="medium", parse_math=False)
    ax.set_xlabel(across, parse_math=False)
    ax.set_ylabel(up, parse_math=False)
    if ax.get_legend_handles_labels()[0]:
        legend_beneath(ax)
    return ax


def _amounts(found: xr.Dataset, words: str = "{}") -> str:
    return with_units(words.format(found.attrs["name"]), of_difference(found.attrs["units"]))


def _compared(
    found: xr.Dataset, ax: Axes, styles: dict[str, tuple[str, str, bool]], title: str
) -> Axes:
    """Bars, or lines along a dimension. A style is a label, a colour, and if it is measured."""
    if not found.dims:
        for name, (label, color, is_measured) in styles.items():
            bar = ax.bar(
                label.replace(" ", "\n", 1),
                found[name],
                color=color,
                alpha=1 if is_measured else 0.4,
            )
            ax.bar_label(bar, fmt="%.3g", fontsize="small")
        ax.margins(y=0.1)
        return _finished(ax, title, "", _amounts(found))
    (dim,) = found.dims
    along = found[dim].values
    is_text = along.dtype.kind in "OUT"
    for name, (label, color, is_measured) in styles.items():
        style = (".", "_") if is_text else (".-" if len(along) < 30 else "-", "--")
        x = np.arange(len(along)) if is_text else along
        ax.plot(x, found[name], style[not is_measured], color=color, linewidth=1, label=label)
    if is_text:
        ticks = np.arange(0, len(along), len(along) // _MOST_TICKS + 1)
        ax.set_xticks(ticks, along[ticks], rotation=90, parse_math=False, fontsize="small")
    return _finished(ax, title, "" if time_axis(ax, along) else str(dim), _amounts(found))


def _innovations(found: xr.Dataset, ax: Axes) -> Axes:
    styles = {
        "rms": ("actual rms", "tab:blue", True),
        "expected": ("expected rms", "tab:blue", False),
        "bias": ("bias", "tab:orange", True),
    }
    chi_square = float(found["chi_square"].weighted(found["count"]).mean())
    ax.axhline(0, color="black", linewidth=0.5)
    return _compared(found, ax, styles, f"Observed less background: χ² / n = {chi_square:.2f}")


def _desroziers(found: xr.Dataset, ax: Axes) -> Axes:
    styles = {
        "error": ("estimated error", "tab:red", True),
        "stated_error": ("stated error", "tab:red", False),
        "spread": ("estimated spread", "tab:blue", True),
        "stated_spread": ("stated spread", "tab:blue", False),
    }
    return _compared(found, ax, styles, "Observation error and background spread (Desroziers)")


def _rank_histogram(found: xr.Dataset, ax: Axes) -> Axes:
    count, members = found["count"].values, found.attrs["members"]
    edges = np.arange(len(count) + 1) - 0.5 if members else np.linspace(0, 1, len(count) + 1)
    low, high = count.mean() + np.array([-1.96, 1.96]) * np.sqrt(
        count.mean() * (1 - 1 / len(count))
    )
    ax.bar(
        edges[:-1], count, np.diff(edges), align="edge", edgecolor="white", linewidth=8 / len(count)
    )
    ax.axhspan(
        low, high, color="black", alpha=0.18, linewidth=0, label="95% if flat and independent"
    )
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1.05 * max(count.max(), high)))
    ax.xaxis.set_major_locator(MaxNLocator(integer=bool(members), steps=[1, 2, 5, 10]))
    across = f"rank among {members} members" if members else "quantile of the normal prediction"
    return _finished(ax, f"Rank histogram of {found.attrs['name']}", across, "count")


def _spread_error(found: xr.Dataset, ax: Axes) -> Axes:
    limit = 1.1 * max(float(found["spread"].max()), float(found["error"].max())) or 1
    ax.plot([0, limit], [0, limit], color="0.35", linestyle=":", label="honest spread")
    ax.plot(found["spread"], found["error"], "o-", markersize=4, label="bins of equal count")
    ax.set(xlim=(0, limit), ylim=(0, limit))
    labels = _amounts(found, "predicted rms error"), _amounts(found, "actual rms error")
    return _finished(ax, f"Spread against error of {found.attrs['name']}", *labels)


def _brier(found: xr.Dataset, ax: Axes) -> Axes:
    size = 6 + 90 * np.sqrt(found["count"] / found["count"].max())
    ax.plot([0, 1], [0, 1], color="0.35", linestyle=":", label="reliable")
    ax.plot(found["probability"], found["exceeded"], linewidth=1)
    ax.scatter(found["probability"], found["exceeded"], size, label="cases, sized by number")
    event = "{name} above {threshold:g} ".format(**found.attrs) + pretty_units(found.attrs["units"])
    title = f"{event.strip()}: Brier score {float(found['score']):.3g}"
    return _finished(ax, title, "predicted probability", "observed frequency")


_CHARTS: dict[str, Callable[[xr.Dataset, Axes], Axes]] = {
    "innovations": _innovations,
    "desroziers": _desroziers,
    "rank_histogram": _rank_histogram,
    "spread_error": _spread_error,
    "brier": _brier,
}


def _impact(found: xr.Dataset, column: str | None, ax: Axes | None) -> Axes:
    labels = {
        "influence": "influence on its own analysis",
        "shift": "share of the mean square change",
        "error_change": "change in mean square error",
    }
    usual = "error_change" if "error_change" in found else "influence"
    column = one_of((name for name in labels if name in found), column or usual, "column")
    table = Table.of(found := found.isel(obs=found[column].notnull().values))
    canvas = Canvas(Region.around(table.lat, table.lon, margin=0.05), ax)
    values = found[column].values
    is_signed = column != "influence"
    scale = scale_for(values, "RdBu_r" if is_signed else "viridis", None, centred=is_signed)
    dots = marks.values(
        canvas, found.drop_vars("qc", errors="ignore"), values, scale.cmap, scale.norm
    )
    dots.set_edgecolor("0.3")
    colour_bar(canvas.ax, dots, labels[column])
    freedom = found.attrs["degrees_of_freedom"]
    canvas.title(f"{len(table):,} observations, {freedom:.3g} degrees of freedom for signal")
    return canvas.ax
