"""The `qc` flag: 0 where a row was used, and otherwise why not."""

from enum import IntEnum
from typing import Any

import numpy as np


class Flag(IntEnum):
    """The numbers are stored in analysis files, so they never change."""

    USED = 0
    MISSING_VALUE = 1
    IMPOSSIBLE_POSITION = 2
    OUTSIDE_GRID = 3
    OUTSIDE_LEVELS = 4
    OUTSIDE_TIMES = 5
    MASKED = 6
    BACKGROUND_CHECK = 7
    RANGE_CHECK = 8
    BUDDY_CHECK = 9
    SOURCE_FLAG = 10

    @property
    def words(self) -> str:
        return self.name.lower().replace("_", " ")


_REASONS = {
    Flag.MISSING_VALUE: "with a missing value",
    Flag.IMPOSSIBLE_POSITION: "with an impossible position",
    Flag.OUTSIDE_GRID: "outside the grid",
    Flag.OUTSIDE_LEVELS: "outside the levels",
    Flag.OUTSIDE_TIMES: "outside the times",
    Flag.MASKED: "where the background is masked or the operator gives NaN",
    Flag.BACKGROUND_CHECK: "rejected by the background check",
    Flag.RANGE_CHECK: "rejected by the range check",
    Flag.BUDDY_CHECK: "rejected by the buddy check",
    Flag.SOURCE_FLAG: "flagged as invalid by the source",
}
# What tells a reader's `qc`, which is an input, from that of an earlier analysis.
AS_READ = "why the observation is not to be used"


def flag_attrs() -> dict[str, Any]:
    return {
        "long_name": "why the observation was not used",
        "flag_values": np.array(list(Flag), np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in Flag),
    }


def add_flag(qc: np.ndarray, rows: np.ndarray, flag: Flag) -> None:
    """Flag the rows that have no flag yet: the first reason stands."""
    qc[rows] = np.where(qc[rows] == Flag.USED, flag, qc[rows])


def is_rejected(qc: np.ndarray) -> np.ndarray:
    """Whether a check rejected each row, which was otherwise usable."""
    return np.isin(qc, (Flag.BACKGROUND_CHECK, Flag.RANGE_CHECK, Flag.BUDDY_CHECK))


def flagged_by_source(qc: np.ndarray) -> np.ndarray:
    """Whether each row's source calls it invalid. A `qc` with foreign codes says nothing."""
    is_ours = qc.dtype.kind in "iuf" and np.isin(np.nan_to_num(qc), list(Flag)).all()
    return qc == Flag.SOURCE_FLAG if is_ours else np.zeros(len(qc), bool)


def count_reasons(qc: np.ndarray) -> str:
    """Such as "2 outside the grid, 1 with a missing value"."""
    counts = {reason: int((qc == flag).sum()) for flag, reason in _REASONS.items()}
    return ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
