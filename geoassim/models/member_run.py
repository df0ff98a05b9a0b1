"""One member's forecast by an external model: its folder, its attempts, and its receipt."""

import hashlib
import json
import re
import shutil
import threading
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geoassim.errors import InputError
from geoassim.files import BusyError, locked
from geoassim.models import command, exchange, process
from geoassim.models.own_form import OwnForm

_INPUT, _LOG, _RECEIPT, _MARK = "input.nc", "model.log", ".finished", ".geoassim"


class Failure(NamedTuple):
    """It is returned and not raised, so that a cluster lets the other members finish."""

    cause: str
    cure: str = ""  # the setting that may help
    attempts: int = 0
    tail: str = ""


Outcome = dict[str, xr.Variable] | Failure


@dataclass(frozen=True, eq=False)
class MemberRun:
    words: Sequence[str]
    home: Path  # what relative paths start from
    root: Path
    label: str
    span: tuple[Any, Any]
    retries: int
    timeout: float | None
    needed: dict[str, bool]  # the fields, and whether the output must have each
    like: xr.Dataset | None  # has the form of the time
    form: OwnForm | None

    @property
    def folder(self) -> Path:
        return self.root / f"member_{re.sub(r'[^A-Za-z0-9_.-]', '_', self.label)}"

    @property
    def log(self) -> Path:
        return self.folder / _LOG

    @property
    def _lock(self) -> Path:
        return self.root / f".{self.folder.name}.lock"

    def __call__(self, member: xr.Dataset, stop: threading.Event | None = None) -> Outcome:
        with exchange.NETCDF:
            member = member.compute(scheduler="synchronous")
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            with locked(self._lock, wait=True):
                return self._outcome(member, stop or threading.Event())
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or error
            return Failure(f"cannot be given its files in {self.folder}: {cause}.", "folder")

    def _outcome(self, member: xr.Dataset, stop: threading.Event) -> Outcome:
        if not (self.folder / _MARK).exists() and any(self.folder.glob("*")):
            return Failure(f"would overwrite {self.folder}, which has other files.", "folder")
        given = exchange.as_input(member, self.span[0], self.like)
        key = self._key(given)
        if (finished := self._finished(key)) is not None:
            with suppress(InputError):
                return exchange.read_output(finished, member, self.needed, self.span)
        for attempt in range(1, self.retries + 2):
            self._clear(keep_log=attempt > 1)
            if self.form is None:
                exchange.write_input(given, self.folder / _INPUT)
            else:
                with exchange.NETCDF:
                    self.form.write(member, self.folder / _INPUT)
            outcome = self._attempt(member, key, stop)
            if not isinstance(outcome, Failure) or outcome.cure == "command":
                return outcome
            if stop.is_set() or attempt > self.retries:
                break
            with self.log.open("a", encoding="utf-8") as log:
                log.write(f"\n[geoassim] Attempt {attempt} {outcome.cause} Trying again.\n")
        assert isinstance(outcome, Failure)
        return outcome._replace(attempts=attempt, tail=process.tail(self.log))

    def _attempt(self, member: xr.Dataset, key: str, stop: threading.Event) -> Outcome:
        # A new name each time, which a job that an earlier attempt has left running cannot write.
        output = self.folder / f"output_{uuid.uuid4().hex[:8]}.nc"
        start, end = map(command.time_as_word, self.span)
        values = {"input": str(self.folder / _INPUT), "output": str(output), "member": self.label}
        words = command.filled(self.words, values | {"start": start, "end": end}, self.home)
        command.link_named(words, self.home, self.folder)
        before = {str(path): _stamp(path) for path in command.named_files(words)}
        try:
            status = process.run(words, self.folder, self.log, self.timeout, stop)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            return Failure(f"cannot be started as {words[0]!r}: {cause}.", "command")
        if status is None:
            return Failure(f"was stopped after {self.timeout or 0:g} s.", "timeout")
        if status:
            return Failure(f"{process.ending(status)}.")
        try:
            fields = exchange.read_output(output, member, self.needed, self.span)
        except InputError as error:
            return Failure(f"returned {error}")
        # A file that has changed meanwhile is one that the model writes, and not one that it reads.
        read = {name: stamp for name, stamp in before.items() if _stamp(Path(name)) == stamp}
        receipt = {"key": key, "output": output.name, "files": read | {str(output): _stamp(output)}}
        (self.folder / _RECEIPT).write_text(json.dumps(receipt), encoding="utf-8")
        return fields

    def _key(self, given: xr.Dataset) -> str:
        """A digest of the command and of all that is in the input."""
        about = list(self.words), str(self.home), self.label, [*map(str, self.span)]
        hashed = hashlib.sha256(repr((about, given.attrs)).encode())
        for name in sorted(given.variables, key=str):
            one = given.variables[name]
            hashed.update(repr((name, one.dims, one.shape, one.dtype, one.attrs)).encode())
            values = one.values.astype(str) if one.dtype.kind == "O" else one.values
            hashed.update(np.asarray(values).tobytes())
        return hashed.hexdigest()

    def _finished(self, key: str) -> Path | None:
        """The output of an earlier run, if the input, the command and its files were the same."""
        with suppress(OSError, ValueError, KeyError):
            receipt = json.loads((self.folder / _RECEIPT).read_text(encoding="utf-8"))
            files = receipt["files"].items()
            if receipt["key"] == key and all(_stamp(Path(n)) in (None, old) for n, old in files):
                return self.folder / receipt["output"]
        return None

    def _clear(self, keep_log: bool) -> None:
        self.folder.mkdir(exist_ok=True)
        (self.folder / _MARK).touch()
        (self.folder / _RECEIPT).unlink(missing_ok=True)
        for path in self.folder.iterdir():
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            elif path.name != _MARK and not (keep_log and path.name == _LOG):
                path.unlink()

    def release(self, keep_files: bool) -> None:
        """The result is safe elsewhere. A later call must run the model, which may have changed."""
        if not self.folder.exists():
            return
        with suppress(BusyError, OSError), locked(self._lock):
            # Without a receipt, the folder is that of another run's failure.
            (self.folder / _RECEIPT).unlink()
            if not keep_files:
                shutil.rmtree(self.folder)
                self._lock.unlink()
                self.root.rmdir()


def _stamp(path: Path) -> list[int] | None:
    try:
        return [(state := path.stat()).st_size, state.st_mtime_ns]
    except OSError:
        return None
