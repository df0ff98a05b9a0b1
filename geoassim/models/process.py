"""Run a program with no shell, so that nothing that it starts outlives it, or us."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_GRACE = 3  # seconds in which such as mpirun can end their own jobs
_TAIL_LINES, _TAIL_BYTES = 15, 3000
# It leads the program's process group, and ends that when its pipe closes: even if we are killed.
_GUARD = f"""
import os, signal, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
os.read(0, 1)
os.killpg(os.getpid(), signal.SIGTERM)
time.sleep({_GRACE})
os.killpg(os.getpid(), signal.SIGKILL)
"""


def run(
    words: Sequence[str], folder: Path, log: Path, timeout: float | None, stop: threading.Event
) -> int | None:
    """The program's exit status, or None if it ran out of time or was stopped."""
    deadline = time.monotonic() + (timeout or float("inf"))
    with _process_group() as group, log.open("ab") as written:
        process = subprocess.Popen(
            words,
            cwd=folder,
            env=os.environ | {"PWD": str(folder)},
            stdin=subprocess.DEVNULL,
            stdout=written,
            stderr=subprocess.STDOUT,
            process_group=group,
        )
        try:
            while not stop.is_set() and time.monotonic() < deadline:
                with suppress(subprocess.TimeoutExpired):
                    return process.wait(0.1)
            return None
        finally:
            if process.poll() is None:
                _end(process, group)


@contextmanager
def _process_group() -> Iterator[int | None]:
    if os.name != "posix":
        yield None
        return
    command = [sys.executable, "-I", "-S", "-c", _GUARD]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, process_group=0
    ) as guard:
        try:
            yield guard.pid
        finally:
            _signal({guard.pid}, signal.SIGKILL)


def _end(process: subprocess.Popen[bytes], group: int | None) -> None:
    if group is None:
        process.kill()
    else:
        # A program may have made a group of its own.
        groups = {group, process.pid}
        _signal(groups, signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE)
        _signal(groups, signal.SIGKILL)
    process.wait()


def _signal(groups: set[int], number: int) -> None:
    for group in groups:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(group, number)


def ending(status: int) -> str:
    """How a program ended, in words."""
    if status < 0:
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"ended with status {status}"


def tail(log: Path) -> str:
    """The last lines of a log, without characters that would steer a terminal."""
    try:
        with log.open("rb") as file:
            file.seek(max(log.stat().st_size - _TAIL_BYTES, 0))
            lines = file.read().decode(errors="replace").rstrip().splitlines()[-_TAIL_LINES:]
    except OSError:
        return ""
    return "\n".join("  " + "".join(c if c.isprintable() else " " for c in line) for line in lines)
