"""What the lines above a header say: one position, a list of stations, or a legend of units."""

import re
from dataclasses import replace

import numpy as np

from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.cells import Cells, Column, coded
from geoassim.observations.readers.quantities import are_plainly_units

_DEGREES = re.compile(r"[-+]?\d{1,3}([.,]\d+)?°? ?[NSEW]?")
_NAMES = {"lat": r"lat(?:itude)?", "lon": r"(?:long?|longitude)"}


def positions_above(cells: Cells) -> dict[str, Column]:
    """Columns `lat` and `lon`, or none."""
    spaced = [" ".join(row).lstrip("#% ").split() for row in cells.preamble]
    for lines in (cells.preamble, spaced):
        if found := _from_a_list(cells, lines):
            return found
    return {role: _repeated(text, cells) for role, text in _after_their_names(cells).items()}


def _repeated(text: str, cells: Cells) -> Column:
    return coded([text])[np.zeros(len(cells), int)]


def _from_a_list(cells: Cells, lines: list[list[str]]) -> dict[str, Column]:
    """A table of one position, or of several whose first column the main table has too."""
    for number, names in enumerate(lines):
        found = {role: headers.candidates(names, role) for role in _NAMES}
        if any(len(at) != 1 for at in found.values()) or found["lat"] == found["lon"]:
            continue
        at = {role: own for role, (own,) in found.items()}
        rows = [row for row in lines[number + 1 :] if len(row) > max(at.values())]
        rows = [row for row in rows if all(_DEGREES.fullmatch(row[own]) for own in at.values())]
        key = headers.column_called(cells.header, names[0]) if 0 not in at.values() else []
        if rows and key:
            listed = {role: {row[0]: row[own] for row in rows} for role, own in at.items()}
            return {role: _looked_up(cells, key[0], own) for role, own in listed.items()}
        if len(rows) == 1:
            return {role: _repeated(rows[0][own], cells) for role, own in at.items()}
    return {}


def _looked_up(cells: Cells, column: int, by_text: dict[str, str]) -> Column:
    return cells.rewritten(column, lambda text: by_text.get(text, ""))


def _after_their_names(cells: Cells) -> dict[str, str]:
    text, found = "\n".join(map(" ".join, cells.preamble)), {}
    for role, name in _NAMES.items():
        label = rf"\b{name}(?: *\((?:deg[\w ]*(?<!west)(?<!south)|°|decimal degrees)\))?[ :=]+"
        number = r"[-+]?\d{1,3}[.,]\d+(?:°? ?(?:[NSEW]\b|[NSEW](?=orth|outh|[ae]st)))?"
        # The same label with a second position is another site's.
        own = set(re.findall(rf"{label}({number})( +[-+]?\d+[.,]\d)?", text, re.IGNORECASE))
        if len(own) != 1 or min(own)[1]:
            return {}
        found[role] = min(own)[0]
    return found


def with_units_of_legend(cells: Cells) -> Cells:
    """From such as "TG : mean temperature (in 0.1 degrees Celsius)"."""
    units = list(cells.units)
    for row in cells.preamble:
        name, _, text = " ".join(row).lstrip("#% ").replace("=", ":").partition(":")
        given = [
            own for own in re.findall(r"[(\[](?:in )?([^)\]]+)", text) if are_plainly_units(own)
        ]
        if given and name.strip() in cells.header:
            at = cells.header.index(name.strip())
            is_stated = units[at] or headers.name_and_units(cells.header[at])[1]
            units[at] = units[at] if is_stated else given[-1]
    return replace(cells, units=units)
