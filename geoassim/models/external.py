"""A forecast model that is a program of its own."""

import itertools
import numbers
import os
import sys
import threading
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoassim.errors import InputError, either, listing, option, positive_number, warn, whole_number
from geoassim.estimates.forecast import CYCLE, MemberError
from geoassim.files import PathLike
from geoassim.grids import axes
from geoassim.grids.blocks import active_client, chunked_like, is_lazy
from geoassim.grids.layout import UNNAMED, State, gridded_fields
from geoassim.grids.times import as_steps, period, show_time
from geoassim.models.command import checked_words, code_of
from geoassim.models.exchange import own_form
from geoassim.models.member_run import Failure, MemberRun
from geoassim.settings import Settings

_IN_STORE, _BESIDE = "model", "geoassim-runs"


@dataclass(frozen=True, eq=False)
class External(Settings):
    """A program that reads a state from a netCDF file, and writes its forecast to another.

    It runs once for each member, with no shell, in a folder that is that member's own and holds its
    log. Members run side by side, on the workers of a dask client if there is one. After a failure
    or a kill, a member that had finished with the same input and command is not run again.

    Parameters
    ----------
    command : list of str
        The program and its arguments. `{input}` and `{output}` become the paths of the two files,
        `{member}` the member's label, and `{start}` and `{end}` the times, as 2020-01-31T06:00:00
        or as plain numbers. Relative paths start from the folder that is current now.
    retries : int, default 1
        How often a member is tried again if it crashes, runs out of time, or leaves no whole
        forecast. Then the run stops, with the end of that member's log.
    timeout : float or str, optional
        The time limit of one attempt, in seconds or as "20min". By default there is none.
    folder : str or Path, optional
        Where the members' folders are made. They keep the files of the latest forecast only. By
        default it is `model` in the store of `cycle`; with no store it is `geoassim-runs` in the
        current folder, which stays only after a failure.
    jobs : int, optional
        How many members run at once; by default one for each core. With a dask client, each
        thread of its workers runs one instead.

    Examples
    --------
    >>> import sys
    >>> import geoassim as ga
    >>> halve = "import sys, xarray; (xarray.open_dataset(sys.argv[1]) / 2).to_netcdf(sys.argv[2])"
    >>> model = ga.models.External([sys.executable, "-c", halve, "{input}", "{output}"])
    >>> model(ga.models.ring(4) + 8, 0, 1).values.tolist()
    [4.0, 4.0, 4.0, 4.0]
    """

    command: Sequence[PathLike]
    retries: int = 1
    _: KW_ONLY
    timeout: float | str | None = None
    folder: PathLike | None = None
    jobs: int | None = None
    _home: Path = field(default_factory=Path.cwd, init=False, repr=False)

    # `Forecast` gives such a model a lazy ensemble whole.
    _runs_members = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "command", checked_words(self.command))
        whole_number(self.retries, either("retries", "--retries"), 0)
        if self.jobs is not None:
            whole_number(self.jobs, either("jobs", "--jobs"), 1)
        if not isinstance(self.folder, str | os.PathLike | None):
            raise InputError(f"folder must be a path, not {self.folder!r}.")
        _seconds(self.timeout)

    def _for_digest(self) -> list[Any]:
        """What decides the results, unlike how and where the members are run."""
        return [self.command, code_of(checked_words(self.command), self._home)]

    def __call__(self, state: State, start: Any, end: Any) -> State:
        """Run the program for each member.

        Parameters
        ----------
        state : DataArray or Dataset
            The state at `start`, with or without members.
        start, end : datetime64 or float
            The times at which the forecast starts and ends.

        Returns
        -------
        DataArray or Dataset
            The state at `end`, in the layout of `state` and in the units that the program wrote.
        """
        span = tuple(t.item() if isinstance(t, np.number) else t for t in _times(start, end))
        whole, time, cycle = _as_dataset(state), axes.find_time(state), CYCLE.get()
        like = whole if time is not None else cycle and _as_dataset(cycle.background)
        if time is not None and whole[time].size > 1:
            raise InputError(f"The state has {whole[time].size} times. Select the first.")
        plain = _plain(whole, time)
        dim = axes.find_member(plain)
        members = (
            [plain] if dim is None else [_member(plain, dim, n) for n in range(plain[dim].size)]
        )
        labels = ["0"] if dim is None else [str(label) for label in plain[dim].values]

        store = cycle and cycle.store
        root = (
            self._home / Path(self.folder or (store / _IN_STORE if store else _BESIDE)).expanduser()
        )
        needed = _needed(plain, dim)
        form = own_form(whole if like is None else like, plain, needed, span[0])
        needed = {name: needed[name] for name in form.carried} if form else needed
        if form and form.frozen:
            warn(
                f"The model gets the first values of {listing(form.frozen)} for every member and "
                "forecast, since only fields with a latitude and a longitude are carried on. If it "
                "needs later ones, have your script keep them outside the member's folder."
            )
        shared = span, self.retries, _seconds(self.timeout), needed, _form_of(like), form
        words = checked_words(self.command)
        runs = [MemberRun(words, self._home, root, label, *shared) for label in labels]
        client = None if _is_on_worker() else active_client()
        if client is None:
            outcomes = _in_threads(runs, members, self.jobs or _cores())
        else:
            outcomes = _on_cluster(runs, members, client, is_lazy(plain[list(needed)]))
        if failed := [
            (r, o) for r, o in zip(runs, outcomes, strict=True) if isinstance(o, Failure)
        ]:
            raise MemberError(_report(failed, dim is not None))

        release = partial(_release, runs, keep_files=bool(self.folder or store))
        if cycle:
            cycle.when_saved.append(release)
        else:
            release()
        result = _joined(whole, plain, dim, outcomes)
        if time in whole.coords:
            result = result.assign_coords(
                {time: (whole[time].dims, np.full(whole[time].shape, span[1]))}
            )
        if isinstance(state, xr.Dataset):
            return result
        return result[next(iter(whole.data_vars))].rename(state.name)


def _seconds(timeout: object) -> float | None:
    name = either("timeout", "--timeout")
    if timeout is None:
        return None
    if isinstance(timeout, str) and timeout.replace(".", "", 1).isdecimal():
        timeout = float(timeout)
    if isinstance(timeout, numbers.Real) and not isinstance(timeout, np.timedelta64):
        return positive_number(timeout, name)
    return period(timeout, name).total_seconds()


def _times(start: Any, end: Any) -> Sequence[Any]:
    return (start, end) if hasattr(start, "calendar") else list(as_steps([start, end]))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _as_dataset(state: State) -> xr.Dataset:
    if isinstance(state, xr.Dataset):
        return state
    return next(iter(gridded_fields(state).values())).to_dataset(
        name=UNNAMED if state.name is None else state.name
    )


def _plain(state: xr.Dataset, time: Hashable | None) -> xr.Dataset:
    """Without its time, and without the coordinates that geoassim derived."""
    derived = [n for n, c in state.coords.items() if c.attrs.get("comment") == axes.DERIVED]
    state = state.drop_vars(derived)
    if time is None:
        return state
    return state.squeeze(state[time].dims).drop_vars([time], errors="ignore")


def _member(state: xr.Dataset, dim: Hashable, number: int) -> xr.Dataset:
    return state.isel({dim: number}).drop_vars([dim], errors="ignore")


def _form_of(like: xr.Dataset | None) -> xr.Dataset | None:
    """A state's time, and the dimensions of its variables without their values."""
    if like is None or (time := axes.find_time(like)) is None:
        return None
    hollow = {
        name: (one.dims, np.zeros((1,) * one.ndim))
        for name, one in like.variables.items()
        if name not in like.dims and name != time
    }
    return xr.Dataset(hollow, {time: axes.loaded(like[time])} if time in like.coords else {})


def _needed(state: xr.Dataset, dim: Hashable | None) -> dict[Any, bool]:
    """What a model may change, and whether it must write it: not what all members share."""
    fields = {one.name: one.variable for one in gridded_fields(state).values()}
    if dim is None or state.sizes[dim] == 1:
        needed = {name: dim is None or dim in one.dims for name, one in fields.items()}
    else:
        differ = {
            name: (abs(one - one.isel({dim: 0})) > 1e-6 * abs(one)).any()
            if dim in one.dims
            else False
            for name, one in fields.items()
        }
        needed = {name: bool(one) for name, one in xr.Dataset(differ).compute().items()}
    scalars = (
        n for n, v in state.data_vars.items() if v.dims in ((), (dim,)) and v.dtype.kind == "f"
    )
    return dict.fromkeys(scalars, False) | needed


def _is_on_worker() -> bool:
    """Whether this is a task, whose members must not wait for a thread that it holds itself."""
    worker = sys.modules.get("distributed.worker")
    return worker is not None and hasattr(worker.thread_state, "execution_state")


def _in_threads(runs: list[MemberRun], members: list[xr.Dataset], jobs: int) -> list[Any]:
    """After a failure those that are running finish, and no others start."""
    stop, failed = threading.Event(), threading.Event()

    def outcome(run: MemberRun, member: xr.Dataset) -> Any:
        if failed.is_set() or stop.is_set():
            return None
        if isinstance(found := run(member, stop), Failure):
            failed.set()
        return found

    with ThreadPoolExecutor(jobs) as pool:
        try:
            return list(pool.map(outcome, runs, members))
        finally:
            stop.set()


def _on_cluster(
    runs: list[MemberRun], members: list[xr.Dataset], client: Any, stays: bool
) -> list[Any]:
    """If the ensemble `stays` on the workers, the fields are lazy. The model has run either way."""
    import dask
    import dask.array
    from distributed import wait

    # Left to itself, dask takes the tasks for short ones, and queues them where the data are.
    counts = client.nthreads()
    threads = [w for n in range(max(counts.values(), default=0)) for w in counts if counts[w] > n]
    given = client.compute(members)
    # Or a member that starts early holds the thread for which another's input is queued.
    wait(given)
    futures = [
        client.submit(run, member, pure=False, workers=worker, allow_other_workers=bool(worker))
        for run, member, worker in zip(
            runs, given, itertools.cycle(threads or [None]), strict=False
        )
    ]
    if not stays:
        return client.gather(futures)
    outcomes = client.gather(client.map(_described, futures, pure=False))
    held = map(dask.delayed, futures)
    return [
        found
        if isinstance(found, Failure)
        else {
            name: xr.Variable(dims, dask.array.from_delayed(one[name].data, shape, dtype), attrs)
            for name, (dims, shape, dtype, attrs) in found.items()
        }
        for one, found in zip(held, outcomes, strict=True)
    ]


def _described(outcome: Any) -> Any:
    if isinstance(outcome, Failure):
        return outcome
    return {name: (one.dims, one.shape, one.dtype, one.attrs) for name, one in outcome.items()}


def _release(runs: list[MemberRun], keep_files: bool) -> None:
    for run in runs:
        run.release(keep_files)


def _joined(
    whole: xr.Dataset,
    plain: xr.Dataset,
    dim: Hashable | None,
    outcomes: list[dict[str, xr.Variable]],
) -> xr.Dataset:
    fields = {}
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome):
        each = [outcome[name] for outcome in outcomes if name in outcome]
        if len(each) < len(outcomes) or len({str(one.attrs.get("units")) for one in each}) > 1:
            raise MemberError(
                f"The model wrote {name} for some members only, or not in the same units for all."
            )
        if dim in plain[name].dims:
            new = xr.Variable.concat(each, str(dim))
        elif all(each[0].equals(one) for one in each[1:]):
            new = each[0]
        else:
            raise MemberError(
                f"The model returned another {name} for each member, but the state has one for "
                f"all. Give {name} the dimension {dim}."
            )
        old = whole[name].variable
        data = chunked_like(new.set_dims(dict(old.sizes)).data, old.data)
        fields[name] = xr.Variable(old.dims, data, each[0].attrs)
    return whole.assign(fields)


def _report(failed: list[tuple[MemberRun, Failure]], has_members: bool) -> str:
    run, failure = failed[0]
    start, end = map(show_time, run.span)
    who = f", for member {listing(one.label for one, _ in failed)}" if has_members else ""
    subject = f"Member {run.label}" if len(failed) > 1 else "It"
    if failure.attempts > 1:
        subject = f"In the last of {failure.attempts} attempts, {subject.lower()}"
    cure = {
        "timeout": f" If it needs longer, raise {option('timeout')}.",
        "folder": f" Give {either('folder=', '--model-folder')} another folder.",
        "command": " Check that it is there and may be run, or name its interpreter first.",
    }.get(failure.cure, "")
    text = f"The model failed from {start} to {end}{who}. {subject} {failure.cause}{cure}"
    if not failure.attempts:
        return text
    ending = f"ends:\n{failure.tail}" if failure.tail else "is empty."
    return f"{text} It ran in the folder of its log, {run.log}, which {ending}"
