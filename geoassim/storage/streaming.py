"""Write a lazy dataset chunk by chunk, from one graph and from this process alone.

xarray optimises each variable's graph apart, which would solve every column once for each. And a
worker that died while it held a netCDF file would leave the file damaged.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from geoassim.grids.blocks import active_client, is_lazy
from geoassim.progress import Step, counting_tasks


class _Writer:
    """What xarray hands arrays to. It keeps the lazy ones for later."""

    def __init__(self) -> None:
        self.sources: list[Any] = []
        self.targets: list[Any] = []

    def add(self, source: Any, target: Any) -> None:
        if is_lazy(source):
            self.sources.append(source)
            self.targets.append(target)
        else:
            target[...] = source


def write_and_compute(dataset: xr.Dataset, path: Path, small: xr.Dataset) -> xr.Dataset:
    """Write `dataset` to a new netCDF file, and return `small`, computed in the same pass."""
    with _begun(dataset, path) as writer:
        return stored_with(writer.sources, writer.targets, small)


def write_all_but_lazy(dataset: xr.Dataset, path: Path) -> dict[str, Any]:
    """Write a file that leaves the lazy fields empty, and return those as they would be stored."""
    with _begun(dataset, path) as writer:
        left = {}
        for source, target in zip(writer.sources, writer.targets, strict=True):
            if source.dtype.kind == "f" and target.variable_name not in dataset.dims:
                left[target.variable_name] = source
            else:
                target[...] = source.compute()
        return left


def add_group(dataset: xr.Dataset, path: Path, group: str) -> None:
    """Of a dataset in memory. `to_netcdf` would import distributed, to ask about its locks."""
    with _begun(dataset, path, group):
        pass


@contextmanager
def _begun(dataset: xr.Dataset, path: Path, group: str | None = None) -> Iterator[_Writer]:
    # The readers' own lock: older xarray would take its parts in another order, and deadlock.
    settings: dict[str, Any] = {"group": group, "lock": NETCDF4_PYTHON_LOCK}
    with xr.backends.NetCDF4DataStore.open(str(path), "a" if group else "w", **settings) as store:
        dataset.dump_to_store(store, writer=(writer := _Writer()))
        yield writer


def stored_with(sources: list[Any], targets: list[Any], small: xr.Dataset) -> xr.Dataset:
    """Put lazy arrays into their targets, and return `small`, computed in the same pass."""
    lazy = {name: variable for name, variable in small.variables.items() if is_lazy(variable)}
    computed = {name: np.empty(variable.shape, variable.dtype) for name, variable in lazy.items()}
    if sources := [*sources, *(variable.data for variable in lazy.values())]:
        with counting_tasks("Computing and writing") as writing:
            _store(sources, [*targets, *computed.values()], writing)
    return small.assign({name: lazy[name].copy(data=values) for name, values in computed.items()})


def _store(sources: list[Any], targets: list[Any], writing: Step) -> None:
    import dask.array
    import dask.local
    from dask.base import get_scheduler

    client = active_client()
    if client is None:
        scheduler = "synchronous" if get_scheduler() is dask.local.get_sync else "threads"
        dask.array.store(sources, targets, lock=False, scheduler=scheduler)
        return
    from distributed import as_completed, futures_of

    places: dict[Any, list[tuple[Any, tuple[slice, ...]]]] = {}
    arrays = client.persist(sources)
    for array, target in zip(arrays, targets, strict=True):
        slices = dask.array.core.slices_from_chunks(array.chunks)
        for index, region in zip(np.ndindex(array.numblocks), slices, strict=True):
            places.setdefault((array.name, *index), []).append((target, region))
    finished, writing.total = as_completed(futures_of(arrays)), len(places)
    # With no other reference, a chunk leaves the cluster as soon as it is written.
    del arrays, array
    for future in finished:
        for target, region in places[future.key]:
            target[region] = future.result()
        writing.advance()
