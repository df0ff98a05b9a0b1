"""The one time loop."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import xarray as xr

from geoassim.cycling.archive import Memory, Store
from geoassim.cycling.fingerprint import digest
from geoassim.cycling.results import result_of
from geoassim.cycling.resuming import resume
from geoassim.cycling.run import Run
from geoassim.cycling.schedule import warn_of_other_time
from geoassim.errors import whole_number
from geoassim.estimates.forecast import ModelFunction, check_model
from geoassim.estimates.labelling import settings_of, sources_of
from geoassim.estimates.screening import Checks, checked
from geoassim.files import PathLike
from geoassim.grids.layout import State
from geoassim.methods.base import Method
from geoassim.operators.observation_operator import Operator
from geoassim.progress import counted
from geoassim.result import Analysis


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
    """Alternate analysis and forecast.

    At each time the observations correct the background, and the model carries that analysis to the
    next time, where it is the background.

    Parameters
    ----------
    background : DataArray or Dataset
        The state at the first time, with a member dimension for an ensemble method.
    obs : Dataset
        The observations of all times, each with its `time`.
    method : Method
        The analysis method with its settings, such as `OI(covariance)` or `LETKF(taper)`.
    model : callable
        A function `(state, start, end) -> state`, which gets many members at once. It may have a
        `tangent` and a `noise`; see `models.Model`. `models.External` runs a program.
    times : array_like, optional
        The analysis times, as dates or plain numbers; by default those of the observations. Each
        observation belongs to the nearest one, and a time may have none.
    operators : dict of str to callable, optional
        Observation operators H by quantity, as `analyze` describes them. Other quantities are
        interpolated from their field.
    checks : sequence of checks, optional
        Quality control, such as `[BackgroundCheck(sigmas=4)]`.
    store : str or Path, optional
        A folder in which each finished cycle is saved. The same call resumes a killed run, and goes
        on if there are later observations. A damaged store is refused, as is one in use.
    smooth : bool or int, default False
        Let later observations correct earlier times: True for the Rauch-Tung-Striebel smoother of
        `KF`, `EKF` and `UKF`, or a lag in cycles for an ensemble.
    seed : int, default 0
        The seed of the model's noise, and of a method that has no seed of its own.

    Returns
    -------
    Analysis
        `mean`, `variance` and `increment` have `time`. `ensemble` is that of the last time.

    Examples
    --------
    Each observation of a constant lowers its error variance.

    >>> import geoassim as ga
    >>> obs = ga.make_observations([1, 2, 3], lat=0, lon=0, error=1, time=[0, 1, 2])
    >>> result = ga.cycle(ga.models.ring(4), obs, ga.KF(1.0), lambda state, start, end: state)
    >>> result.variance.sel(lon=0).values.round(3).tolist()
    [0.5, 0.333, 0.25]
    """
    check_model(model)
    settings = method, checked(checks), smooth, whole_number(seed, "seed", 0)

    def start(archive: Memory | Store) -> Run:
        return Run(background, obs, times, model, operators, archive, *settings)

    archive = Memory() if store is None else Store(store)
    with archive.held(to_run=True) if isinstance(archive, Store) else nullcontext():
        run = start(archive)
        count, first = len(run.schedule.times), 0
        warn_of_other_time(background, run.schedule.times[0])
        if isinstance(archive, Store):
            inputs: dict[str, Any] = dict(
                zip(("method", "checks", "smooth", "seed"), settings, strict=True)
            )
            inputs["background"] = run.layout.template
            first = resume(run, archive, {name: digest(v) for name, v in inputs.items()}, start)
        for number in counted(range(first, count), "Cycling"):
            run.step(number)
        if run.smoother is not None:
            run.smoother.finish(archive, count, run.estimate)
        attrs = settings_of(method, checks, operators or (), run.layout)
        attrs["model"] = getattr(model, "__name__", type(model).__name__)
        attrs |= {"smooth": str(smooth)} if smooth else {}
        return result_of(
            run.schedule, run.estimate, archive, bool(smooth), attrs, sources_of(background, obs)
        )
