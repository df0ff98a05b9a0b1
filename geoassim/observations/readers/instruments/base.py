"""What the reader of an instrument's product is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from geoassim.errors import InputError, listing
from geoassim.grids.formats import groups_of, open_dataset
from geoassim.grids.validity import without_invalid
from geoassim.limits import within_limit
from geoassim.notes import Notes
from geoassim.observations.readers.formats import start_of, text_of
from geoassim.observations.readers.request import Request


@dataclass
class Source:
    """A file that is being read. `kind` is as in `formats.kind_of`.

    A reader adds what it assumes to `notes`, and sets `version` as soon as it knows that.
    """

    path: Path
    kind: str
    request: Request
    notes: Notes = field(default_factory=list)
    product: str = ""
    version: str = ""
    _opened: dict[str, xr.Dataset] = field(default_factory=dict)

    @cached_property
    def start(self) -> str:
        """The first lines of a text file, and nothing for any other."""
        return start_of(self.path) if self.kind == "text" else ""

    @cached_property
    def text(self) -> str:
        return text_of(self.path)

    @cached_property
    def groups(self) -> list[str]:
        """The groups of a netCDF file, such as "/" and "/PRODUCT", and none for any other."""
        return groups_of(self.path) if self.kind == "netCDF" else []

    def group(self, name: str = "/") -> xr.Dataset:
        """A group whose values are not yet read. It is empty if the file has none of that name."""
        if (name := "/" + name.strip("/")) not in self._opened:
            is_there = name in self.groups
            self._opened[name] = open_dataset(self.path, group=name) if is_there else xr.Dataset()
        return self._opened[name]

    def has(self, name: str) -> bool:
        group, _, own = name.rpartition("/")
        return own in self.group(group).variables

    def variable(self, *names: str) -> xr.Variable:
        """The first of some variables, such as "PRODUCT/time", with NaN where it is invalid."""
        for name in filter(self.has, names):
            group, _, own = name.rpartition("/")
            within_limit((found := self.group(group).variables[own]).size, "grid points", self.path)
            found = found.to_base_variable().compute()
            return without_invalid(found) if found.dtype.kind in "iuf" else found
        raise self.lacking(" or ".join(names))

    @property
    def title(self) -> str:
        return self.product + f", version {self.version}" * bool(self.version)

    def lacking(self, name: str) -> InputError:
        return InputError(
            f"{self.path} is {self.title}, but lacks {name}. If it is a subset, get it anew with "
            "that."
        )

    def unknown_version(self, known: Sequence[object]) -> InputError:
        return InputError(
            f"{self.path} is {self.title}, whose conventions are not known; the known versions are "
            f"{listing(known)}. Read it yourself, and pass its values to make_observations."
        )


class Quantity(NamedTuple):
    """Something that a file offers. It is read only if it is chosen.

    Attributes
    ----------
    name
        Its plain name, such as "ozone", "u" or "los_wind".
    read
        Returns the arguments of `make_observations` but `variable`, where a scalar holds for all
        rows. `qc` is `Flag.SOURCE_FLAG` where the product's own rules reject a row. `usual_error`
        is the instrument's published error, for rows that get none from the file or the user.
        `profile` numbers the ascents, rays or scans whose rows are values of one profile. A
        retrieval adds the arrays of `observations.retrievals`. Any other column is kept, and can
        be chosen by with `where`.
    aliases
        The file's own names for it, and a name such as "wind" that it shares with others.
    is_main
        Whether it is read when no variable is chosen.
    """

    name: str
    read: Callable[[], dict[str, Any]]
    aliases: tuple[str, ...] = ()
    is_main: bool = True


class Instrument(NamedTuple):
    """`recognises` is asked of every file, so it must be cheap and must not raise."""

    name: str
    recognises: Callable[[Source], bool]
    quantities: Callable[[Source], Sequence[Quantity]]
