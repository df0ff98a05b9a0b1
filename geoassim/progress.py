"""Say on standard error what is being done, once it has taken a second.

A terminal gets bars that vanish afterwards. Elsewhere nothing is written, unless the variable
GEOASSIM_PROGRESS is 1, which gives plain lines for a log. With 0 nothing is ever written.
"""

import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
# In seconds: until a step shows, between two looks at the steps, and between two lines of a log.
_PATIENCE, _LOOK, _LOG = 1.0, 0.1, 30.0


@dataclass(eq=False)
class Step:
    text: str
    total: float | None = None
    done: float = 0
    start: float = field(default_factory=time.monotonic)

    def advance(self, amount: float = 1) -> None:
        self.done += amount

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.start

    @property
    def state(self) -> str:
        share = f"{min(self.done / self.total, 1):.0%}, " if self.total else ""
        return f"{share}{self.seconds:.0f} s"


_open: list[Step] = []


@contextmanager
def step(text: str, total: float | None = None, is_rare: bool = False) -> Iterator[Step]:
    """A piece of work, which may count towards a `total`.

    Other threads do many small parts of one step, so theirs show only if one `is_rare`.
    """
    own, is_main = Step(text, total), threading.current_thread() is threading.main_thread()
    if not (is_main or (is_rare and _open)) or (show := _display()) is None:
        yield own
        return
    ended = threading.Event()
    watcher = None if _open else threading.Thread(target=show, args=[ended], daemon=True)
    _open.append(own)
    try:
        if watcher is not None:
            watcher.start()
        yield own
    finally:
        _open.remove(own)
        if watcher is not None:
            ended.set()
            watcher.join()


def shown_as(text: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make each call of a function a step."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def run(*args: P.args, **kwargs: P.kwargs) -> T:
            with step(text):
                return function(*args, **kwargs)

        return run

    return decorate


@contextmanager
def counting_tasks(text: str) -> Iterator[Step]:
    """A step that counts the tasks of what dask computes in this process."""
    from dask.callbacks import Callback

    def count(*arguments: Any) -> None:
        state = arguments[3]
        own.done = len(state["finished"])
        own.total = own.done + sum(len(state[name]) for name in ("ready", "waiting", "running"))

    with step(text) as own, Callback(posttask=count) if own in _open else nullcontext():
        yield own


def counted(items: Collection[T], text: str) -> Iterator[T]:
    with step(text, len(items)) as own:
        for item in items:
            yield item
            own.advance()


def _display() -> Any:
    wanted = os.environ.get("GEOASSIM_PROGRESS")
    if wanted == "0" or sys.stderr is None:
        return None
    return _as_bars if sys.stderr.isatty() else _as_lines if wanted == "1" else None


def _slow() -> list[Step]:
    return [one for one in list(_open) if one.seconds >= _PATIENCE]


def _as_lines(ended: threading.Event) -> None:
    said: dict[Step, float] = {}
    while not ended.wait(_LOOK):
        for one in _slow():
            if one.seconds >= said.get(one, -_LOG) + _LOG:
                said[one] = one.seconds
                print(f"{one.text}: {one.state}", file=sys.stderr, flush=True)


def _as_bars(ended: threading.Event) -> None:
    if ended.wait(_PATIENCE):
        return
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def bars() -> Table:
        table = Table.grid(padding=(0, 1))
        for one in _slow():
            table.add_row(Text(one.text), ProgressBar(one.total, one.done, width=20), one.state)
        return table

    # What is printed meanwhile goes above the bars, unless it is meant for a file.
    shares_screen = sys.stdout is not None and sys.stdout.isatty()
    console = Console(stderr=True)
    with Live(console=console, transient=True, redirect_stdout=shares_screen, get_renderable=bars):
        ended.wait()
