"""The same maps at one time after another, on colour scales that stay."""

from collections.abc import Callable, Iterator, Sequence

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geoassim.grids.times import Time
from geoassim.plot.canvas import OUTLINES, side_by_side
from geoassim.plot.keys import letter_panels
from geoassim.plot.maps import shared_levels
from geoassim.plot.selection import Choice, Selection
from geoassim.progress import counted
from geoassim.result import Analysis

_LEGEND_INCHES = 0.25


def frames(
    result: Analysis, chosen: Choice, times: Sequence[Time], maps: list[Callable[..., Axes]]
) -> Iterator[Figure]:
    """One figure, drawn anew for each time. The first must be rendered before the next is asked."""
    name, axis = chosen.field.name, chosen.field.levels
    level = None if axis is None else axis.values[chosen.level_index]
    selections = [Selection(result, name, level, time) for time in times]
    scales = [shared_levels(draw, selections) for draw in maps]
    figure, axes = side_by_side(selections[0].region, len(maps))
    # A later frame may have a legend, though the first has none.
    figure.set_figheight(height := figure.get_figheight() + _LEGEND_INCHES)
    room = _LEGEND_INCHES / height
    figure.get_layout_engine().set(rect=(0, room, 1, 1 - room))  # type: ignore[union-attr, call-arg]
    letter_panels(axes)
    try:
        for number, time in enumerate(counted(times, "Drawing the times")):
            for ax, draw, levels in zip(axes, maps, scales, strict=True):
                _clear(ax)
                bars, place = set(figure.axes), ax.get_position(original=True)
                draw(result, variable=name, level=level, time=time, ax=ax, levels=levels)
                if number:
                    # The first frame's colour bar and layout serve for all.
                    for bar in set(figure.axes) - bars:
                        bar.remove()
                    ax.set_position(place)
            yield figure
            figure.set_layout_engine("none")
    finally:
        plt.close(figure)


def _clear(ax: Axes) -> None:
    for artist in list(ax.collections):
        if artist.get_gid() != OUTLINES and artist.axes is not None:
            artist.remove()
    if legend := ax.get_legend():
        legend.remove()
