"""What an analysis reports of each observation, as the columns of one array."""

from collections.abc import Sequence

import numpy as np

from geoassim.estimates.screening import Screened

# Stores hold these numbers, so new ones go last.
BACKGROUND, SPREAD, ANALYSIS, QC, WEIGHT, RESIDUAL, RANK, CUTOFF = range(COLUMNS := 8)

OPTIONAL = {
    WEIGHT: ("weight", {"long_name": "factor on the inverse error variance", "units": "1"}),
    RESIDUAL: ("residual", {"long_name": "value less the analysis at its own position"}),
    RANK: ("rank", {"long_name": "background members that, with an error, are below the value"}),
    CUTOFF: ("cutoff", {"long_name": "cutoff that was chosen for the taper", "units": "km"}),
}
_VALUES_AT_ONCE = 2**20


def row_results(before: np.ndarray, screened: Screened, after: np.ndarray) -> np.ndarray:
    """From what the rows see (row, member) of the background and of the analysis."""
    rows = np.full((len(before), COLUMNS), np.nan)
    rows[:, BACKGROUND], rows[:, ANALYSIS] = (x.mean(axis=1, dtype=float) for x in (before, after))
    rows[:, QC], rows[:, SPREAD], rows[:, WEIGHT] = screened
    return rows


def ranks(seen: np.ndarray, value: np.ndarray, error: np.ndarray, key: Sequence[int]) -> np.ndarray:
    """Each value's place among the members, once they have errors like its own."""
    random, found = np.random.default_rng(key), np.empty(len(value))
    # Drawn in the order of the values, so that the table's own order does not matter.
    for at in np.array_split(np.lexsort((seen[:, 0], value)), seen.size // _VALUES_AT_ONCE + 1):
        errors = random.standard_normal((len(at), seen.shape[1]), np.float32)
        found[at] = np.heaviside(value[at, None] - seen[at] - error[at, None] * errors, 0).sum(
            axis=1
        )
    return found
