"""Run plain functions on columns: at once for numpy, and as a task a chunk for dask.

A block function takes values (layer, member, point) and the numbers of those points.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from geoassim.grids.chunks import joined_columns, rechunked
from geoassim.grids.layout import Array

BlockFunction = Callable[..., Any]


def is_lazy(value: object) -> bool:
    """Whether a value is, or is a list that holds, something that dask has yet to compute."""
    if isinstance(value, list):
        return any(map(is_lazy, value))
    graph = getattr(value, "__dask_graph__", None)
    return graph is not None and graph() is not None


def active_client() -> Any:
    """The dask.distributed client that computations go to, if any."""
    from dask.base import get_scheduler

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def worker_bytes() -> float | None:
    """The memory of the active cluster's smallest worker, if that is known."""
    client = active_client()
    workers = {} if client is None else client.scheduler_info()["workers"]
    return min(filter(None, (worker["memory_limit"] for worker in workers.values())), default=None)


def chunked_like(new: Array, old: Array) -> Array:
    """An array in the other's chunks, or in memory if that is."""
    if not is_lazy(old):
        return np.asarray(new)
    import dask.array

    return (
        rechunked(new, old.chunks)
        if is_lazy(new)
        else dask.array.from_array(new, old.chunks, name=False)
    )


def defer(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function now, or as one task if any argument is lazy."""
    if not any(map(is_lazy, args)):
        return function(*args)
    return _shared(function)(*map(_shared, args))


def as_array(value: Any, shape: tuple[int, ...], dtype: type) -> Array:
    """The array that `defer` returned or promised."""
    if not is_lazy(value):
        return value
    import dask.array

    return dask.array.from_delayed(value, shape, dtype)


def collect_blocks(function: BlockFunction, columns: Array, *args: Any) -> Any:
    """An object array with the function's result for each block."""
    if not is_lazy(columns):
        return _boxed(function, columns, np.arange(columns[0, 0].size), *args)
    ones = tuple((1,) * count for count in columns.numblocks)
    return _map(partial(_boxed, function), columns, args, ones, np.dtype(object))


def map_blocks(function: BlockFunction, columns: Array, slots: int, *args: Any) -> Array:
    """An array (layer, slot, *grid) from a function that returns (layer, slot, point)."""
    if is_lazy(columns):
        chunks = (columns.chunks[0], (slots,), *columns.chunks[2:])
        return _map(partial(_on_grid, function), columns, args, chunks, columns.dtype)
    if any(map(is_lazy, args)):
        import dask.array

        return map_blocks(function, dask.array.from_array(columns, chunks=-1), slots, *args)
    return _on_grid(function, columns, np.arange(columns[0, 0].size), *args)


def _on_grid(function: BlockFunction, block: np.ndarray, *args: Any) -> np.ndarray:
    result = function(block.reshape(*block.shape[:2], -1), *args)
    return result.reshape(*result.shape[:2], *block.shape[2:]).astype(block.dtype, copy=False)


def _boxed(function: BlockFunction, block: np.ndarray, *args: Any) -> np.ndarray:
    box = np.empty((1,) * block.ndim, object)
    box.flat[0] = function(block.reshape(*block.shape[:2], -1), *args)
    return box


def whole_columns(columns: Array) -> Array:
    """Join the chunks along layers and members; the grid keeps its own."""
    return joined_columns(columns, 2) if is_lazy(columns) else columns


def _shared(value: Any) -> Any:
    """A value as one key of the graph, so that no task carries a copy of it."""
    import dask.array

    if not is_lazy(value):
        return dask.delayed(value, traverse=False)
    if isinstance(value, list):
        return dask.delayed(list)([_shared(item) for item in value])
    if isinstance(value, dask.array.Array):
        # Left to itself, dask fuses the array's tasks here, and then runs them twice.
        return dask.delayed(np.block)(value.to_delayed(optimize_graph=False).tolist())
    return value


def _map(
    function: BlockFunction, columns: Array, args: tuple[Any, ...], chunks: Any, dtype: np.dtype
) -> Array:
    meta = np.empty((0,) * columns.ndim, dtype)
    return columns.map_blocks(
        _run_block, _shared(function), *map(_shared, args), chunks=chunks, dtype=dtype, meta=meta
    )


def _run_block(
    block: np.ndarray, function: BlockFunction, *args: Any, block_info: Any = None
) -> np.ndarray:
    ranges = [np.arange(*ends) for ends in block_info[0]["array-location"][2:]]
    points = np.ravel_multi_index(np.ix_(*ranges), block_info[0]["shape"][2:]) if ranges else 0
    with _one_blas_thread():
        return function(block, np.ravel(points), *args)


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []
_blas_controller = cache(ThreadpoolController)


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    # The limit is the whole process's, so the last task out restores what the first one found.
    with _blas_lock:
        _blas_limits.append(None if _blas_limits else _blas_controller().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            if (limit := _blas_limits.pop()) is not None:
                limit.restore_original_limits()


def settled(arrays: dict[str, Array]) -> dict[str, Array]:
    """Compute arrays in one pass. They stay in chunks, wherever those were computed."""
    import dask

    return dict(zip(arrays, dask.persist(*arrays.values()), strict=True))
