"""Run plain functions on columns: at once for numpy, and as a task a chunk for dask.

A block function takes values (layer, member, point) and the numbers of those points. Left alone,
dask keeps every chunk that a later task will want; here such a task reads its own, so that no step
holds a whole ensemble.
"""

import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar, TypeVarTuple

import numpy as np
from numpy.typing import DTypeLike
from threadpoolctl import ThreadpoolController

BlockFunction = Callable[..., Any]
Region = tuple[slice, ...]  # of a block, along the grid's dimensions
# A lazy value has the type of what it will be, as the core treats both alike.
Array = np.ndarray
T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

# A block of whole columns should have about this many bytes.
BLOCK_BYTES = 48 * 2**20
# An array up to this size may stay in memory between passes.
KEPT_BYTES = 400 * 2**20
_MOST_REPEATED_WORK = 10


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


def chunked_like(new: Array, old: Any) -> Array:
    """An array in the other's chunks, or in memory if that is."""
    if not is_lazy(old):
        return np.asarray(new)
    import dask.array

    return (
        rechunked(new, old.chunks)
        if is_lazy(new)
        else dask.array.from_array(new, old.chunks, name=False)
    )


def defer(function: Callable[[*Arguments], T], *args: *Arguments) -> T:
    """Call a function now, or as one task if any argument is lazy."""
    if not any(map(is_lazy, args)):
        return function(*args)
    return _shared(function)(*map(_shared, args))


def computed(value: T) -> T:
    return value.compute() if is_lazy(value) else value  # type: ignore[attr-defined]


def as_array(value: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """The array that `defer` returned or promised."""
    if not is_lazy(value):
        return value
    import dask.array

    return dask.array.from_delayed(value, shape, dtype)


def collect_blocks(function: BlockFunction, columns: Any, *args: Any) -> Array:
    """An object array with the function's result for each block."""
    if not is_lazy(columns):
        return _boxed(function, columns, np.arange(columns[0, 0].size), *_wholes(args))
    ones = tuple((1,) * count for count in columns.numblocks)
    return _map(partial(_boxed, function), columns, args, ones, np.dtype(object))


def map_blocks(function: BlockFunction, columns: Any, outputs: int, *args: Any) -> Array:
    """An array (layer, output, *grid) from a function that returns (layer, output, point)."""
    if is_lazy(columns):
        chunks = (columns.chunks[0], (outputs,), *columns.chunks[2:])
        return _map(partial(_on_grid, function), columns, args, chunks, columns.dtype)
    if any(map(is_lazy, _wholes(args))):
        import dask.array

        return map_blocks(function, dask.array.from_array(columns, chunks=-1), outputs, *args)
    return _on_grid(function, columns, np.arange(columns[0, 0].size), *_wholes(args))


def _on_grid(function: BlockFunction, block: np.ndarray, *args: Any) -> np.ndarray:
    result = function(block.reshape(*block.shape[:2], -1), *args)
    return result.reshape(*result.shape[:2], *block.shape[2:]).astype(block.dtype, copy=False)


def _boxed(function: BlockFunction, block: np.ndarray, *args: Any) -> np.ndarray:
    return _box(block.ndim, function(block.reshape(*block.shape[:2], -1), *args))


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
    function: BlockFunction, columns: Any, args: tuple[Any, ...], chunks: Any, dtype: np.dtype
) -> Array:
    meta = np.empty((0,) * columns.ndim, dtype)
    # Threads share their memory, so there each block cuts its own share, if it needs to.
    is_sent = active_client() is not None
    pairs = [
        one.given(columns, is_sent) if isinstance(one, ByBlock) else (_shared(one), None)
        for one in args
    ]
    run = partial(_run_block, [cut for _, cut in pairs])
    given = _shared(function), *(value for value, _ in pairs)
    return columns.map_blocks(run, *given, chunks=chunks, dtype=dtype, meta=meta)


def _run_block(
    cuts: list[Any], block: np.ndarray, function: BlockFunction, *args: Any, block_info: Any = None
) -> np.ndarray:
    region = tuple(slice(*ends) for ends in block_info[0]["array-location"][2:])
    own = [one if cut is None else cut(one, region) for one, cut in zip(args, cuts, strict=True)]
    with _one_blas_thread():
        return function(block, points_in(region, block_info[0]["shape"][2:]), *own)


def points_in(region: Region, shape: tuple[int, ...]) -> np.ndarray:
    ranges = [np.arange(*one.indices(size)) for one, size in zip(region, shape, strict=True)]
    return np.ravel(np.ravel_multi_index(np.ix_(*ranges), shape) if ranges else 0)


@dataclass(frozen=True, eq=False)
class ByBlock:
    """An argument of which each block gets its own share, `cut(whole, region)`.

    So a cluster's workers are sent only what their chunks need. A state in memory, which is one
    block, gets the whole. A lazy whole is cut with the block's share of `beside` too.
    """

    whole: Any
    cut: Callable[..., Any]
    beside: "ByBlock | None" = None
    is_needed: bool = False  # whether the whole would not do in its place

    def given(self, columns: Any, is_sent: bool) -> tuple[Any, Any]:
        """What goes into the graph, and how a block takes its share of that."""
        if is_sent:
            return self._boxes(columns), _unboxed
        return _shared(self.whole), self.cut if self.is_needed else None

    def _boxes(self, columns: Any) -> Any:
        import dask.array
        from dask.array.core import slices_from_chunks
        from dask.highlevelgraph import HighLevelGraph

        name, tasks = f"share-{uuid.uuid4().hex}", dict[Any, Any]()
        regions = slices_from_chunks(columns.chunks)
        for index, (_, _, *ranges) in zip(np.ndindex(columns.numblocks), regions, strict=True):
            region = tuple(ranges)
            if not is_lazy(self.whole):
                tasks[name, *index] = (partial(_box, columns.ndim, self.cut(self.whole, region)),)
                continue
            assert self.beside is not None
            beside = self.beside.cut(self.beside.whole, region)
            # It must run where the whole is. So it is in a group of its own, and has one of the
            # names in distributed.stealing.fast_tasks, which no other worker takes over.
            key = f"split-stage-{uuid.uuid4().hex}", 0
            tasks[key] = (partial(_box_cut, columns.ndim, self.cut, region, beside), self.whole.key)
            # With a second input, dask cannot fuse the two under another name.
            tasks[name, *index], tasks[f"{name}-none"] = (_first, key, f"{name}-none"), (tuple,)
        needed = [self.whole] * is_lazy(self.whole)
        graph = HighLevelGraph.from_collections(name, tasks, dependencies=needed)
        ones = tuple((1,) * count for count in columns.numblocks)
        return dask.array.Array(graph, name, ones, meta=np.empty((0,) * columns.ndim, object))


def _box(ndim: int, value: Any) -> np.ndarray:
    box = np.empty((1,) * ndim, object)
    box.flat[0] = value
    return box


def _first(value: T, _: object) -> T:
    return value


def _unboxed(box: np.ndarray, region: Region) -> Any:
    return box.flat[0]


def _box_cut(ndim: int, cut: Any, region: Region, beside: Any, whole: Any) -> np.ndarray:
    return _box(ndim, cut(whole, region, beside))


def _wholes(args: tuple[Any, ...]) -> list[Any]:
    return [one.whole if isinstance(one, ByBlock) else one for one in args]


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


def rows_a_block(bytes_a_row: float) -> int:
    return max(int(BLOCK_BYTES // max(bytes_a_row, 1)), 1)


def rechunked(array: Any, chunks: Any) -> Any:
    # Peer-to-peer rechunking would tie the graph to the cluster that is active now.
    return array.rechunk(chunks, method="tasks")


def joined_columns(array: Any, across: int) -> Any:
    """Join the chunks of the first `across` axes. The grid keeps its own if they are small."""
    whole = dict.fromkeys(range(across), -1)
    block = array.itemsize * np.prod(
        [*array.shape[:across], *array.chunksize[across:]], dtype=float
    )
    if array.ndim == across or block <= 2 * BLOCK_BYTES or set(array.numblocks[:across]) == {1}:
        return rechunked(array, whole)
    from dask.array.core import normalize_chunks

    # Every chunk is part of many blocks, and each of those reads it anew: so take fewer, larger.
    is_reread = block > KEPT_BYTES and _can_be_made_again(array)
    rows = rows_a_block(block / array.chunksize[across] / (2 if is_reread else 1))
    chunks = normalize_chunks((*[-1] * across, rows, *array.chunks[across + 1 :]), array.shape)
    return _made_apart(array, chunks, None) if is_reread else rechunked(array, chunks)


def read_again(arrays: list[Any], after: object) -> list[Array]:
    """The same arrays, from chunks that are made anew once `after` is done, if they are large."""
    if sum(array.nbytes for array in arrays) <= KEPT_BYTES:
        return arrays
    return [_made_apart(a, a.chunks, after) if _can_be_made_again(a) else a for a in arrays]


def _can_be_made_again(array: Any) -> bool:
    """Whether the chunks come from work that they hardly share, and not from a cluster's memory."""
    distributed = sys.modules.get("distributed")
    if not hasattr(array, "dask") or (distributed and distributed.futures_of(array)):
        return False
    one, all_ = (len(_Recipe(part).graph) for part in (array.blocks[(0,) * array.ndim], array))
    return one * array.npartitions <= _MOST_REPEATED_WORK * all_


class _Recipe:
    """An array's own tasks, out of the scheduler's sight."""

    def __init__(self, array: Any) -> None:
        from dask.core import flatten
        from dask.optimization import cull

        self.keys = list(flatten(array.__dask_keys__()))
        self.graph = cull(dict(array.dask.cull(set(self.keys))), self.keys)[0]
        self.chunks, self.dtype = array.chunks, array.dtype

    def __call__(self, after: object = None) -> np.ndarray:
        import dask
        from dask.array.core import slices_from_chunks
        from dask.optimization import cull

        result = np.empty([sum(sizes) for sizes in self.chunks], self.dtype)
        # One by one, so that only one source chunk is in memory at a time.
        for key, region in zip(self.keys, slices_from_chunks(self.chunks), strict=True):
            result[region] = dask.get(cull(self.graph, [key])[0], key)
        return result


def _made_apart(array: Any, chunks: Any, after: Any) -> Any:
    """The array in other chunks, each of which is one task that waits for `after`."""
    import dask
    import dask.array
    from dask.array.core import slices_from_chunks
    from dask.highlevelgraph import HighLevelGraph

    # As a bare marker, `after` need not travel to the tasks that wait for it.
    markers = [] if after is None else [dask.delayed(bool)(after)]
    name, indices = f"columns-{uuid.uuid4().hex}", np.ndindex(*map(len, chunks))
    tasks: Any = {
        (name, *index): (_Recipe(array[region]), *(marker.key for marker in markers))
        for index, region in zip(indices, slices_from_chunks(chunks), strict=True)
    }
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=markers)
    return dask.array.Array(graph, name, chunks, array.dtype)
