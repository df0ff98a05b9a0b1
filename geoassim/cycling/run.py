"""One cycle after another: forecast, analysis, and the records of both."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoassim.cycling.archive import Memory, Store
from geoassim.cycling.fingerprint import digest
from geoassim.cycling.schedule import Schedule, as_given
from geoassim.cycling.smoothing import smoother_for
from geoassim.errors import warn
from geoassim.estimates import stepper_for
from geoassim.estimates.base import Arrays, numbered
from geoassim.estimates.feedback import BACKGROUND, COLUMNS, QC, SPREAD
from geoassim.estimates.forecast import Forecast, ModelFunction
from geoassim.estimates.screening import Checks, Screening
from geoassim.grids.blocks import as_array, is_lazy, settled
from geoassim.grids.layout import State
from geoassim.grids.times import as_times, show_time
from geoassim.methods.base import Method
from geoassim.observations.flags import Flag
from geoassim.operators.observation_operator import Operator

# Diverged: in most of so many cycles, innovations² are this many times their expected value.
_WATCHED_CYCLES, _DIVERGED = 20, 6.0


class Run:
    def __init__(
        self,
        background: State,
        obs: xr.Dataset,
        times: Any,
        model: ModelFunction,
        operators: Mapping[str, Operator] | None,
        archive: Memory | Store,
        method: Method,
        checks: Checks,
        smooth: bool | int,
        seed: int,
    ) -> None:
        self.stepper = stepper_for(background, method)
        self.schedule = Schedule(obs, times, self.stepper.layout, operators)
        self.smoother = smoother_for(self.stepper, smooth)
        self.model, self.archive, self.checks, self.seed = model, archive, checks, seed
        self.has_seen_data = False
        self.held: Arrays = {}
        self.history = ""  # a digest of the times and observations so far
        self.watch = DivergenceWatch()
        self.schedule.check_errors()

    def step(self, number: int) -> None:
        times, stepper = self.schedule.times, self.stepper
        if number:
            forecast = Forecast(self.model, as_given(times[number - 1]), as_given(times[number]))
            stepper.forecast(forecast, (self.seed, number, 0))
        stepper.time = as_given(times[number])
        H = self.schedule.H(number)
        screening = Screening(self.checks, warn_of_rows=False, warn_of_units=not self.has_seen_data)
        self.has_seen_data |= not H.network.qc.all()
        summaries, rows = stepper.analyse(H, screening, (self.seed, number, 1))
        record: Arrays = {**numbered("summary", summaries), "rows": rows}
        if is_lazy(rows):
            # Computed now, so that the next cycle's graph starts afresh.
            record["rows"] = as_array(rows, (len(H.network.table), COLUMNS), float)
            arrays = settled(record | stepper.saved())
            rows = arrays["rows"].compute()
            stepper.restore(arrays)
            # A cluster drops chunks that only the next cycle's graph refers to.
            self.held = arrays
            record = {name: arrays[name] for name in record} | {"rows": rows}
        self.schedule.note(number, H)
        self.archive.put("cycle", number, record)
        if self.smoother is not None:
            self.smoother.note(self.archive, number)
        if isinstance(self.archive, Store):
            self.history = self.history_after(number)
            self.archive.commit(stepper.saved(), cycles=number + 1, history=self.history)
        self.watch(H.network.value, H.network.error, rows, times[number])

    def history_after(self, number: int) -> str:
        time = self.schedule.times[number]
        # A model that follows a series may get a longer one, but no other.
        followed = getattr(self.model, "_mean_at", lambda *_: None)(
            as_given(time), self.stepper.layout.without_members
        )
        # A date has one digest, whether or not later ones make the run keep their calendar.
        return digest(self.history, as_times(time), *self.schedule.for_digest(number), followed)


class DivergenceWatch:
    """Takes each cycle's rows, and warns once."""

    def __init__(self) -> None:
        self.misfits: deque[float] = deque(maxlen=_WATCHED_CYCLES)
        self.has_warned = False

    def __call__(self, value: np.ndarray, error: np.ndarray, rows: np.ndarray, time: Any) -> None:
        # Rows that a check rejected count too: a lost filter rejects everything.
        seen = np.isfinite(rows[:, SPREAD]) & (rows[:, QC] != Flag.MASKED)
        if self.has_warned or not seen.any():
            return
        ratios = (value - rows[:, BACKGROUND]) ** 2 / (rows[:, SPREAD] ** 2 + error**2)
        self.misfits.append(float(np.minimum(ratios[seen], 10 * _DIVERGED).mean()))
        if sum(misfit > _DIVERGED for misfit in self.misfits) > _WATCHED_CYCLES / 2:
            self.has_warned = True
            warn(
                f"The filter seems to have diverged by {show_time(time)}: the observations lie "
                f"over {np.sqrt(_DIVERGED):.1f} times as far from the forecast as spread and error "
                "allow. Add inflation or model noise, shorten the taper, or check the errors."
            )
