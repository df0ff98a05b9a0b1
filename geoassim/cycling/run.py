"""One cycle after another: forecast, analysis, and the records of both."""

from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from geoassim.cycling.archive import Memory, Store
from geoassim.cycling.fingerprint import digest
from geoassim.cycling.schedule import Schedule, as_given, at_one_time
from geoassim.cycling.smoothing import Smoother, smoother_for
from geoassim.errors import InputError, warn
from geoassim.estimates.base import Arrays, numbered
from geoassim.estimates.forecast import CYCLE, Cycle, Forecast, ModelFunction
from geoassim.estimates.screening import Checks, Feedback, Screening, as_table
from geoassim.grids.blocks import computed, is_lazy, settled
from geoassim.grids.layout import Layout, State
from geoassim.grids.levels import split_reference
from geoassim.grids.times import as_times, show_time
from geoassim.methods.base import Method, start
from geoassim.observations.flags import Flag
from geoassim.observations.retrievals import EDGES
from geoassim.observations.table import Table
from geoassim.operators.fine_profiles import averaged_to_levels
from geoassim.operators.locating import Network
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
        estimate = start(method, at_one_time(background))
        self.background = background
        self.method, self.layout = method, estimate.layout
        obs = averaged_to_levels(obs, self.layout, operators, is_one_time=False)
        self.schedule = Schedule(obs, times, self.layout, operators, estimate.window)
        self.has_moving_levels = _has_moving_levels(self.layout, obs)
        self.smoother: Smoother | None = None
        if smooth:
            estimate = estimate.for_smoother(smooth)
            self.smoother = smoother_for(smooth, estimate.window)
        # The only estimate that is kept, since each holds its whole ensemble.
        self.estimate = replace(estimate, time=as_given(self.schedule.times[0]))
        self.model, self.archive, self.checks, self.seed = model, archive, checks, seed
        self.has_had_data = self.has_diverged = False
        self.held: Arrays = {}
        self.history = ""  # a digest of the times and observations so far
        self.misfits: deque[float] = deque(maxlen=_WATCHED_CYCLES)
        self.schedule.check_errors()

    def step(self, number: int) -> None:
        store = self.archive.folder if isinstance(self.archive, Store) else None
        cycle = Cycle(self.background, store, [])
        if number:
            self._forecast(number, cycle)
            if self.has_moving_levels:
                self._follow_levels()
        with _running_model(cycle) if self.estimate.window else nullcontext():
            record, network = self._analyse(number)
        if is_lazy(list(record.values())):
            # Computed now, so that the next cycle's graph starts afresh. A cluster drops chunks
            # that only that graph refers to, so they are held.
            arrays = settled(record | self.saved())
            record = {name: arrays[name] for name in record} | {"rows": computed(arrays["rows"])}
            self.restore(arrays)
            self.held = arrays
        self.schedule.note(number, network)
        self.archive.put("cycle", number, record)
        if self.smoother is not None:
            self.smoother.note(self.archive, number)
        if isinstance(self.archive, Store):
            self.history = self.history_after(number)
            self.archive.commit(self.saved(), cycles=number + 1, history=self.history)
        for release in cycle.when_saved:
            release()
        self._watch(network, Feedback.of(record["rows"]), self.schedule.times[number])

    def _forecast(self, number: int, cycle: Cycle) -> None:
        forecast = Forecast(
            self.model, *map(as_given, self.schedule.times[number - 1 : number + 1])
        )
        with _running_model(cycle):
            self.estimate = self.estimate.forecast(forecast, (self.seed, number, 0))

    def _follow_levels(self) -> None:
        """Place the observations by the forecast's own pressures and heights."""
        if is_lazy(self.estimate.values):
            # Computed now, or the model would run again for the analysis.
            self.held = self.held | (arrays := settled(self.estimate.saved()))
            self.estimate = self.estimate.restored(arrays)
        state = self.layout.ensemble(self.estimate.values)
        self.schedule.follow(Layout(state, self.layout.parameters))

    def _analyse(self, number: int) -> tuple[Arrays, Network]:
        H = self.schedule.H(number)
        if not self.has_had_data:
            self.method._check_against(H.network)
        screening = Screening(self.checks, warn_of_rows=False, warn_of_units=not self.has_had_data)
        self.has_had_data |= not H.network.qc.all()
        if self.estimate.window:
            self.estimate = replace(self.estimate, steps=self.schedule.steps(number, self.model, H))
        posterior = self.estimate.analyse(H, screening, (self.seed, number, 1))
        self.estimate = posterior.estimate
        if self.smoother is not None:
            self.smoother.update(posterior)
        rows = as_table(posterior.feedback, len(H.network.table), self.estimate.reports)
        return numbered("summary", posterior.summaries) | {"rows": rows}, posterior.network

    def saved(self) -> Arrays:
        return self.estimate.saved() | (self.smoother.saved() if self.smoother else {})

    def restore(self, arrays: Arrays) -> None:
        self.estimate = self.estimate.restored(arrays)
        if self.smoother is not None:
            self.smoother.restore(arrays, self.estimate)

    def history_after(self, number: int) -> str:
        time = self.schedule.times[number]
        # A model that follows a series may get a longer one, but no other.
        followed = getattr(self.model, "_followed_at", lambda *_: None)(
            as_given(time), self.layout.without_members
        )
        # A date has one digest, whether or not later ones make the run keep their calendar.
        return digest(self.history, as_times(time), *self.schedule.for_digest(number), followed)

    def _watch(self, network: Network, feedback: Feedback, time: Any) -> None:
        """Warn, once, if the filter diverges."""
        # What a check rejected counts too: a lost filter rejects everything.
        counted = np.isfinite(feedback.spread) & (feedback.qc != Flag.MASKED)
        if self.has_diverged or not counted.any():
            return
        ratios = (network.value - feedback.background) ** 2 / (
            feedback.spread**2 + network.error**2
        )
        self.misfits.append(float(np.minimum(ratios[counted], 10 * _DIVERGED).mean()))
        if sum(misfit > _DIVERGED for misfit in self.misfits) > _WATCHED_CYCLES / 2:
            self.has_diverged = True
            warn(
                f"The filter seems to have diverged by {show_time(time)}: the observations lie "
                f"over {np.sqrt(_DIVERGED):.1f} times as far from the forecast as spread and error "
                "allow. Add inflation or model noise, shorten the cutoff, or check the errors."
            )


@contextmanager
def _running_model(cycle: Cycle) -> Iterator[None]:
    token = CYCLE.set(cycle)
    try:
        yield
    except InputError:
        # Output that was whole, and is refused all the same, must not serve the next run.
        for release in cycle.when_saved:
            release()
        raise
    finally:
        CYCLE.reset(token)


def _has_moving_levels(layout: Layout, obs: xr.Dataset) -> bool:
    """Whether the state's own fields decide where the observations lie among its levels."""
    units = [split_reference(one)[0] for one in np.unique(Table.of(obs).level_units).tolist()]
    units += ["Pa"] * (EDGES in obs)
    return any(
        (one.levels.is_of_model or any(map(one.levels.mismatch, units))) and one.follows_fields
        for one in {field.vertical for field in layout.fields.values() if field.vertical}
    )
