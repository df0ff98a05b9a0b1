"""Refuse at once an input or a job that cannot fit. The fixed limits are far above real use."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from geoassim.errors import InputError

LIMITS = {
    "bytes of text": 4 * 10**9,
    "characters in a line": 10**5,
    "columns": 5000,
    "rows": 10**8,
    "rows in a workbook": 4 * 2**20,  # four sheets of the most that Excel allows
    "values along one dimension": 2 * 10**8,
    "grid points": 2 * 10**8,
    "members": 10**5,
}

_OWN, _GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
# The least that reading a table takes for a row and for a cell, so that nothing that fits is
# refused: as typed columns, and as Python's strings.
_TYPED, _STRINGS = (80, 5), (250, 25)


def within_limit(count: float, what: str, owner: object) -> None:
    if count > LIMITS[what]:
        # A count may have stopped at the limit.
        raise InputError(
            f"{owner} has at least {count:,.0f} {what}; the limit is {LIMITS[what]:,}. "
            "Use a part of it."
        )


@cache
def machine_bytes() -> float:
    """The memory of this machine, container or batch job; infinite where it cannot be told."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _cgroup_limits():
        with suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min(limits)


def _cgroup_limits() -> Iterator[Path]:
    """The files that may limit this process's control group, or any above it."""
    groups: dict[str, str] = {}
    with suppress(ValueError, OSError):
        for line in (_OWN / "cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    # Version 2 has one hierarchy with no name, and version 1 has one for memory.
    for hierarchy, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups.get(hierarchy, "").lstrip("/"))
        yield from (_GROUPS / hierarchy / group / name for group in (own, *own.parents))


def _left_under_ulimit() -> float:
    """What `ulimit -v` and `ulimit -d` let this process allocate, beyond what it has."""
    if sys.platform == "win32":
        return math.inf
    import resource

    left = [math.inf]
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = 0
            with suppress(OSError):
                pages = int((_OWN / "statm").read_text().split()[column])
            left.append(max(limit - pages * resource.getpagesize(), 0))
    return min(left)


def require(
    needed: float, what: str, hint: str, worker: float | None = None, held: float = 0
) -> None:
    """Refuse if `what` needs more bytes than a `worker` has, or else than this process may use.

    `held` is the part of them that is allocated already.
    """
    available, owner = (
        min(
            (machine_bytes(), "this machine has"),
            (_left_under_ulimit() + held, "this process's ulimit leaves"),
        )
        if worker is None
        else (worker, "a worker has")
    )
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.3g} GB of memory, and {owner} "
            f"{available / 1e9:,.3g} GB. {hint}"
        )


def require_table(
    rows: float, columns: float, owner: object, text: float = 0, as_strings: bool = False
) -> None:
    """Refuse a table that is too large to read, before it is read.

    `text` counts bytes that are held beside it. `as_strings` means that each cell becomes a string.
    """
    within_limit(rows, "rows", owner)
    a_row, a_cell = _STRINGS if as_strings else _TYPED
    require(
        text + rows * (a_row + a_cell * columns),
        f"Reading {rows:,.0f} rows of {owner}",
        "Keep only the rows and columns that you need, or allow more memory.",
    )
