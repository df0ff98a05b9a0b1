"""A table with a row for each day and a column for each of its hours."""

import re
from dataclasses import replace

import numpy as np

from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import Cells, coded
from geoassim.observations.readers.numbers import is_numeric

_NUMBERED = re.compile(r"([^\W\d]*)[ _]?(\d\d?)(?::?00)?(h?)", re.IGNORECASE)
_OF_HOURS = re.compile(r"|h|hr|hour|hora|heure|stunde")
_DAYS = ([*range(24)], [*range(1, 25)])


def stacked_by_hour(cells: Cells) -> Cells:
    """With a row for each hour, if it is such a table. A second run of 24 columns has flags."""
    runs: dict[str, dict[int, int]] = {}
    for at, name in enumerate(cells.header):
        if match := _NUMBERED.fullmatch(name):
            runs.setdefault(match[1].lower(), {})[int(match[2])] = at
    runs = {prefix: run for prefix, run in runs.items() if list(run) in _DAYS}
    hours = next((run for prefix, run in runs.items() if _OF_HOURS.fullmatch(prefix)), None)
    if hours is None or headers.column_called(cells.header, "value"):
        return cells
    if not any(is_numeric(cells, at) for at in hours.values()):
        return cells
    stacked = {
        "value" if run is hours else "validity" if prefix == "v" else f"{prefix} flag": run
        for prefix, run in runs.items()
        if list(run) == list(hours)
    }
    more = {"hour": coded([f"{hour}:00" for hour in hours])[np.arange(24).repeat(len(cells))]}
    more |= {name: cells.end_to_end(list(run.values())) for name, run in stacked.items()}
    rest = cells.joined({}, without=tuple(at for run in stacked.values() for at in run.values()))
    rest = replace(rest, notes=[*rest.notes, ("Layout", "a column for each hour")])
    return rest.take(np.tile(np.arange(len(cells)), 24)).joined(more)
