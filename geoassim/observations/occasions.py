"""Which rows of a table describe the same moment."""

import numpy as np

# Rows that share a time with fewer others are not those of a network that reports together.
_FEWEST_TOGETHER = 5


def occasions(times: np.ndarray | None, rows: np.ndarray) -> dict[object, np.ndarray]:
    """Some rows by their time, or by their day if the times are scattered."""
    if times is None or not len(rows):
        return {"the only time": rows}
    distinct, which, counts = np.unique(times[rows], return_inverse=True, return_counts=True)
    if times.dtype.kind == "M" and np.median(counts) < _FEWEST_TOGETHER:
        distinct, which, counts = np.unique(
            times[rows].astype("M8[D]"), return_inverse=True, return_counts=True
        )
    parts = np.split(rows[np.argsort(which, kind="stable")], np.cumsum(counts)[:-1])
    return dict(zip(distinct, parts, strict=True))
