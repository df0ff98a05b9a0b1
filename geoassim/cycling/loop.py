"""The one time loop."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from geoassim.cycling.archive import Memory, Store
from geoassim.cycling.divergence import DivergenceWatch
from geoassim.cycling.fingerprint import digest
from geoassim.cycling.results import result_of
from geoassim.cycling.schedule import Schedule, as_given, at_one_time, warn_of_other_time
from geoassim.cycling.smoothing import smoother_for
from geoassim.errors import InputError, whole_number
from geoassim.files import PathLike
from geoassim.filters.method import Method
from geoassim.grids.blocks import as_array, is_lazy, settled
from geoassim.grids.layout import State
from geoassim.observations.observer import Operator
from geoassim.result import Analysis
from geoassim.steps import stepper_for
from geoassim.steps.base import Arrays, numbered
from geoassim.steps.forecast import Forecast, ModelFunction, check_model
from geoassim.steps.labelling import settings_of, sources_of
from geoassim.steps.rows import COLUMNS
from geoassim.steps.screening import Checks, Screening, checked


def cycle(
    background: State,
    obs: xr.Dataset,
    method: Method,
    model: ModelFunction,
    *,
    times: Any = None,
    operators: Mapping[str, Operator] | None = None,
    checks: Checks = (),
    store: PathLike | None = None,
    smooth: bool | int = False,
    seed: int = 0,
) -> Analysis:
    """Alternate analysis and forecast. The arguments that `analyze` has mean the same.

    Parameters
    ----------
    background
        The state at the first time.
    model
        A function `(state, start, end) -> state`, which gets many members at once. It may have a
        `tangent` and a `noise`; see `models.Model`.
    times
        Dates or plain numbers; by default those of the observations. Each observation belongs to
        the nearest one, and a time may have none.
    store
        A folder in which each finished cycle is saved. The same call resumes a killed run, and
        goes on if there are later observations.
    smooth
        Let later observations correct earlier times: True for the Rauch-Tung-Striebel smoother of
        `KF`, `EKF` and `UKF`, or a lag in cycles for an ensemble.
    seed
        For the model's noise, and for a method that has no seed of its own.

    Returns
    -------
    Analysis
        `mean`, `variance` and `increment` have `time`. `ensemble` is that of the last time.

    Examples
    --------
    >>> import geoassim as ga
    >>> obs = ga.make_observations(value=[1, 2, 3], lat=0, lon=0, error=1, time=[0, 1, 2])
    >>> result = ga.cycle(ga.models.ring(4), obs, ga.KF(1.0), lambda state, start, end: state)
    >>> result.variance.sel(lon=0).values.round(3).tolist()
    [0.5, 0.333, 0.25]
    """
    check_model(model)
    settings = method, checked(checks), smooth, whole_number(seed, "seed", 0)

    def start(archive: Memory | Store) -> _Run:
        return _Run(at_one_time(background), obs, times, model, operators, archive, *settings)

    run = start(Memory() if store is None else Store(store))
    count, first = len(run.schedule.times), 0
    warn_of_other_time(background, run.schedule.times[0])
    if isinstance(run.archive, Store):
        inputs: dict[str, Any] = dict(
            zip(("method", "checks", "smooth", "seed"), settings, strict=True)
        )
        inputs["background"] = run.stepper.layout.template
        first = _resume(
            run, run.archive, {name: digest(value) for name, value in inputs.items()}, start
        )
    for number in _with_progress(range(first, count)):
        run.step(number)
    smoothed = run.smoother is not None and run.smoother.finish(run.archive, count)
    attrs = settings_of(method, checks, operators or (), run.stepper.layout)
    attrs["model"] = getattr(model, "__name__", type(model).__name__)
    attrs |= {"smooth": str(smooth)} if smooth else {}
    return result_of(
        run.schedule, run.stepper, run.archive, smoothed, attrs, sources_of(background, obs)
    )


class _Run:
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
        observer = self.schedule.observer(number)
        screening = Screening(self.checks, warn_of_rows=False, warn_of_units=not self.has_seen_data)
        self.has_seen_data |= not observer.network.qc.all()
        summaries, rows = stepper.analyse(observer, screening, (self.seed, number, 1))
        record: Arrays = {**numbered("summary", summaries), "rows": rows}
        if is_lazy(rows):
            # Computed now, so that the next cycle's graph starts afresh.
            record["rows"] = as_array(rows, (len(observer.network.table), COLUMNS), float)
            arrays = settled(record | stepper.saved())
            rows = arrays["rows"].compute()
            stepper.restore(arrays)
            # A cluster drops chunks that only the next cycle's graph refers to.
            self.held = arrays
            record = {name: arrays[name] for name in record} | {"rows": rows}
        self.schedule.note(number, observer)
        self.archive.put("cycle", number, record)
        if self.smoother is not None:
            self.smoother.note(self.archive, number)
        if isinstance(self.archive, Store):
            self.history = self.history_after(number)
            self.archive.commit(stepper.saved(), cycles=number + 1, history=self.history)
        self.watch(observer.network.value, observer.network.error, rows, times[number])

    def history_after(self, number: int) -> str:
        time = self.schedule.times[number]
        # A model that follows a series may get a longer one, but no other.
        followed = getattr(self.model, "_mean_at", lambda *_: None)(
            as_given(time), self.stepper.layout.without_members
        )
        return digest(self.history, time, *self.schedule.for_digest(number), followed)


def _resume(run: _Run, store: Store, inputs: dict[str, str], start: Any) -> int:
    """Take up a store's estimate, if it was made from the same inputs, and count its cycles."""
    code = digest(run.model, run.schedule.operators)
    if not store.is_started:
        store.note(inputs=inputs, code=code)
        return 0
    manifest, (arrays, attrs) = store.manifest, store.last()
    done, problem = int(attrs["cycles"]), f"The store {store.folder} was made with"
    cure = "Use the same inputs, or another folder."
    if changed := [name for name, value in inputs.items() if manifest["inputs"].get(name) != value]:
        raise InputError(f"{problem} another {changed[0]}. {cure}")
    for number in range(min(done, len(run.schedule.times))):
        run.history = run.history_after(number)
    if run.history != attrs["history"]:
        raise InputError(
            f"{problem} other times, observations or series in its {done} cycles. {cure}"
        )
    if code != manifest["code"]:
        # Code that was edited, say to mend a crash, is the same model if it gives the same.
        trial = start(Memory())
        for number in range(min(done, 2)):
            trial.step(number)
            stored = store.get("cycle", number)
            for name, array in trial.archive.get("cycle", number).items():
                if not np.allclose(array, stored[name], 1e-6, 0, equal_nan=True):
                    raise InputError(f"{problem} another model or operator. {cure}")
    run.stepper.restore(arrays)
    return done


def _with_progress(numbers: range) -> Iterable[int]:
    if not sys.stderr.isatty():
        return numbers
    from rich.console import Console
    from rich.progress import track

    return track(numbers, "Cycling", console=Console(stderr=True), transient=True)
