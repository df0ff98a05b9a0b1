"""What was read, assumed, fitted or chosen: as (topic, text), and as a result's attribute."""

from collections.abc import Iterable, Mapping
from typing import Any

Notes = list[tuple[str, str]]


def as_attribute(notes: Iterable[tuple[str, str]]) -> dict[str, str]:
    said = "\n".join(f"{topic}: {text}" if topic else text for topic, text in notes)
    return {"notes": said} if said else {}


def notes_in(attrs: Mapping[Any, Any]) -> Notes:
    parts = (line.partition(": ") for line in str(attrs.get("notes", "")).splitlines())
    return [(topic, text) if colon else ("", topic) for topic, colon, text in parts]
