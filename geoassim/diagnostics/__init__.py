"""Checks that an analysis is as good as it says. `plot.diagnostic` draws each Dataset.

The scores take a `source` and a `truth`:

- an `Analysis` alone: its background, at the observations that it used;
- the result of `cross_validate`;
- an `Analysis` or an ensemble, with the true state;
- an ensemble, with observations.

A prediction of an observation includes that observation's error.
"""

from geoassim.diagnostics.consistency import desroziers, innovations
from geoassim.diagnostics.impacts import impact
from geoassim.diagnostics.scores import brier, crps, rank_histogram, spread_error

__all__ = ["brier", "crps", "desroziers", "impact", "innovations", "rank_histogram", "spread_error"]
