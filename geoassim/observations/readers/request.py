"""What the user asks of a table."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from geoassim.errors import InputError
from geoassim.observations.readers import columns as headers
from geoassim.observations.readers.conditions import Condition


class NoValuesError(InputError):
    """A file lacks the quantity, or the rows, that were asked for."""


@dataclass(frozen=True)
class Request:
    """The arguments of `read_observations` that decide how a table is read."""

    variable: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    day_first: bool | None = None
    sheet: str | None = None
    where: tuple[Condition, ...] = ()
    missing: tuple[str, ...] = ()
    timezone: str | None = None
    source_flags: bool = True
    has_error: bool = False

    def __post_init__(self) -> None:
        headers.check_roles(self.columns)
