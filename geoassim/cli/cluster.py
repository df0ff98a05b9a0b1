"""The dask cluster that a command runs on."""

import logging
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import astuple, dataclass
from typing import Any

from geoassim.errors import InputError, require_package, whole_number

_CONNECT_SECONDS = 15


@dataclass(frozen=True)
class Cluster:
    workers: int | None = None
    memory_limit: str | None = None
    scheduler: str | None = None


def threads_by_default() -> AbstractContextManager[object]:
    """Left to choose, dask would import distributed to look for a client."""
    import dask.threaded

    is_open = "distributed" not in sys.modules and dask.config.get("scheduler", None) is None
    return dask.config.set(scheduler=dask.threaded.get) if is_open else nullcontext()


@contextmanager
def running_on(cluster: Cluster) -> Iterator[None]:
    """Start or join one, or with no option use this process's threads."""
    workers, memory_limit, scheduler = astuple(cluster)
    if workers is None and memory_limit is None and scheduler is None:
        yield
        return
    if scheduler is not None and (workers is not None or memory_limit is not None):
        raise InputError("--scheduler joins a cluster that has its own workers and memory limits.")
    require_package("A cluster", "distributed")
    import dask
    from distributed import Client

    # The observations travel once as part of the graph, which is as intended.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "10GB"}):
        try:
            client = (
                Client(scheduler, timeout=_CONNECT_SECONDS)
                if scheduler
                else _local(workers, memory_limit)
            )
        except (OSError, ValueError) as error:
            if isinstance(error, InputError) or not scheduler:
                raise
            raise InputError(f"Cannot reach a scheduler at {scheduler}: {error}") from error
        with client:
            yield


def _local(workers: int | None, memory_limit: str | None) -> Any:
    from dask.utils import parse_bytes
    from distributed import Client

    try:
        limit = "auto" if memory_limit is None else parse_bytes(memory_limit)
    except ValueError:
        limit = 0
    if isinstance(limit, int) and limit < 10**8:
        raise InputError(f"--memory-limit must be at least 100MB, as in 4GB, not {memory_limit!r}.")
    return Client(
        n_workers=1 if workers is None else whole_number(workers, "--workers", 1),
        threads_per_worker=1,
        memory_limit=limit,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.ERROR,
    )
