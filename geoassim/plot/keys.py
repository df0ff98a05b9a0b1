"""What explains a figure from beside it: colour bars, legends and panel letters."""

import string
import textwrap
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.transforms import offset_copy

from geoassim.plot.scales import round_ticks

_LABEL_WIDTH = 40


def colour_bar(ax: Any, mappable: Any, label: str, **options: Any) -> Colorbar:
    figure = ax.figure
    if figure.get_layout_engine() is None:
        ax.apply_aspect()
        drawn = ax.get_position()
        allotted = ax.get_position(original=True)
        options["shrink"] = 0.9 * drawn.height / allotted.height
    if options.get("ticks") is None and hasattr(mappable.norm, "boundaries"):
        options["ticks"] = round_ticks(mappable.norm.boundaries)
    bar = figure.colorbar(mappable, ax=ax, pad=0.025, aspect=24, **options)
    label = textwrap.fill(label, _LABEL_WIDTH - 10) if len(label) > _LABEL_WIDTH else label
    bar.set_label(label, parse_math=False)
    bar.ax.tick_params(labelsize="small")
    return bar


def share_colour_bar(axes: list[Any]) -> None:
    """Replace the equal colour bars of several maps by one."""
    bars = [c.colorbar for ax in axes for c in ax.collections if c.colorbar is not None]
    widest = max(bars, key=lambda bar: ("neither", "min", "max", "both").index(bar.extend))
    label, ticks = widest.ax.get_ylabel(), widest.get_ticks()
    for bar in bars:
        bar.remove()
    shared = axes[0].figure.colorbar(widest.mappable, ax=axes, ticks=ticks, pad=0.02, aspect=30)
    shared.set_label(label, parse_math=False)


def legend_beneath(ax: Any, *entries: Any, columns: int = 2) -> None:
    """Inside the axes, a legend would cover some of the data."""
    # A map's labels belong to its graticule, and are one line high.
    labels = None if hasattr(ax, "projection") else ax.xaxis.get_tightbbox()
    points = 17.0 if labels is None else 2 + (ax.bbox.y0 - labels.y0) * 72 / ax.figure.dpi
    ax.legend(
        *entries,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(ax.transAxes, ax.figure, y=-points, units="points"),
        ncols=columns,
        fontsize="small",
        frameon=False,
        borderaxespad=0,
        handletextpad=0.4,
        columnspacing=1.2,
    )


def letter_panels(axes: Iterable[Axes]) -> None:
    """Put (a), (b) and so on before the titles, which stay as they are."""
    if len(axes := list(axes)) < 2:
        return
    for letter, ax in zip(string.ascii_lowercase, axes, strict=False):
        # The titles at the left and the right have no public name.
        title = ax._left_title if ax.get_title("left") else ax.title  # type: ignore[attr-defined]
        ax.annotate(
            f"({letter})",
            (0, 1),
            (-4, 0),
            xycoords=title,
            textcoords="offset points",
            ha="right",
            va="top",
            fontweight="bold",
            annotation_clip=False,
        )
