"""Refuse at once a job that cannot fit."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from geoassim.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def machine_bytes() -> float:
    """The memory of this machine or container; infinite where it cannot be told."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require(needed: float, what: str, cure: str, worker: float | None = None) -> None:
    """Refuse if `what` needs more bytes than a `worker` has, or else this machine."""
    available, owner = (machine_bytes(), "this machine") if worker is None else (worker, "a worker")
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:,.3g} GB of memory, and {owner} has "
            f"{available / 1e9:,.3g} GB. {cure}"
        )
