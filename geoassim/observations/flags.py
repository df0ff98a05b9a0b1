"""The `qc` flag: 0 where an observation was used, and otherwise why not."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np

from geoassim.errors import either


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
    UNREADABLE_TIME = 11
    NO_COVARIATE = 12
    SUSPECT_STATION = 13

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
    Flag.UNREADABLE_TIME: "with a time that cannot be read",
    Flag.NO_COVARIATE: "that lack a covariate",
    Flag.SUSPECT_STATION: "of suspect stations",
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
    """Flag the observations that have no flag yet: the first reason stands."""
    qc[rows] = np.where(qc[rows] == Flag.USED, flag, qc[rows])


def is_rejected(qc: np.ndarray) -> np.ndarray:
    """Whether a check rejected each observation, which was otherwise usable."""
    return np.isin(qc, (Flag.BACKGROUND_CHECK, Flag.RANGE_CHECK, Flag.BUDDY_CHECK))


def flags_as_read(qc: np.ndarray, attrs: Mapping[Any, Any]) -> np.ndarray:
    """The flags that a reader set, which hold in any analysis. A foreign `qc` says nothing."""
    if qc.dtype.kind not in "iuf" or not np.isin(np.nan_to_num(qc), list(Flag)).all():
        return np.zeros(len(qc), np.int8)
    is_read = np.isin(qc, (Flag.SOURCE_FLAG, Flag.UNREADABLE_TIME, Flag.SUSPECT_STATION))
    # A table saved as text has lost its attributes. Unlike a score out of 10, it is mostly 0.
    is_own = Flag.SOURCE_FLAG.name.lower() in str(attrs.get("flag_meanings"))
    is_own |= bool(2 * np.count_nonzero(qc == Flag.USED) > np.count_nonzero(~is_read))
    return np.where(is_read & is_own, qc, 0).astype(np.int8)


def count_reasons(qc: np.ndarray) -> str:
    """Such as "2 outside the grid, 1 with a missing value"."""
    counts = {reason: int((qc == flag).sum()) for flag, reason in _REASONS.items()}
    return ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)


def hint_at_source_flags(qc: np.ndarray) -> str:
    cure = either("source_flags=False", "--no-source-flags")
    return f" {cure} uses what the source flags." * bool((qc == Flag.SOURCE_FLAG).any())
