"""Arrange dask graphs so that no step holds a whole ensemble.

Left alone, dask keeps every chunk that a later task will want. Here such a task reads its own.
"""

import sys
import uuid
from typing import Any

import numpy as np

# A block of whole columns should have about this many bytes.
BLOCK_BYTES = 48 * 2**20
# An array up to this size may stay in memory between passes.
KEPT_BYTES = 400 * 2**20
_MOST_REPEATED_WORK = 10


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


def read_again(arrays: list[Any], after: Any) -> list[Any]:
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
