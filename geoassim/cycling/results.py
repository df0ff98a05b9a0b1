"""The records of a run as one `Analysis` along time."""

from typing import Any

import numpy as np

from geoassim.cycling.archive import Memory, Store
from geoassim.cycling.schedule import Schedule
from geoassim.estimates.base import INCREMENT, MEAN, VARIANCE, Estimate
from geoassim.estimates.labelling import labelled_analysis
from geoassim.estimates.screening import Feedback, warn_of_idle_operators, warn_of_unusable
from geoassim.grids.blocks import Array
from geoassim.grids.geometry import without_derived
from geoassim.grids.layout import Layout, State, with_members
from geoassim.observations.flags import Flag, is_rejected
from geoassim.result import Analysis


def along_time(layout: Layout, columns: list[Array], times: np.ndarray) -> State:
    """States from each stack's (layer, time, *grid)."""
    like = with_members(layout.without_members, len(times), layout.parameters)
    state = Layout(like, layout.parameters).ensemble(columns)
    return state.rename(member="time").assign_coords(time=times)


def result_of(
    schedule: Schedule,
    estimate: Estimate,
    archive: Memory | Store,
    smoothed: bool,
    attrs: dict[str, Any],
    sources: tuple[str, ...],
) -> Analysis:
    count, layout = len(schedule.times), estimate.layout
    outputs: dict[int, list[Array]] = {MEAN: [], VARIANCE: [], INCREMENT: []}
    for stack in range(len(layout.stacks)):
        filtered = archive.series("cycle", count, f"summary_{stack}").swapaxes(0, 1)
        best = (
            archive.series("smoothed", count, f"summary_{stack}").swapaxes(0, 1)
            if smoothed
            else filtered
        )
        outputs[MEAN].append(best[:, :, MEAN])
        outputs[VARIANCE].append(best[:, :, VARIANCE])
        outputs[INCREMENT].append(
            filtered[:, :, INCREMENT] + (best[:, :, MEAN] - filtered[:, :, MEAN])
        )
    rows = np.full((len(schedule.table), Feedback.width(estimate.reports)), np.nan)
    feedback = Feedback.of(rows)
    feedback.qc[:] = Flag.OUTSIDE_TIMES
    for number in range(count):
        if len(own := schedule.rows(number)):
            rows[own] = archive.get("cycle", number, "rows")["rows"]
    unusable = np.where(is_rejected(feedback.qc), Flag.USED, feedback.qc)
    warn_of_unusable(unusable, False)
    measured = schedule.measured()
    warn_of_idle_operators(schedule.operators or {}, set(measured.quantity.tolist()) - {""})
    states = [along_time(layout, columns, schedule.times) for columns in outputs.values()]
    if any(field.vertical and field.vertical.follows_fields for field in layout.fields.values()):
        # The first time's pressures and heights do not hold for the others.
        states = list(map(without_derived, states))
    return labelled_analysis(estimate, states, schedule.obs, measured, feedback, attrs, sources)
