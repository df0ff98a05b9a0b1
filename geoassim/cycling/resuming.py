"""Take up a store, if it is sound and was made from the same inputs.

Where digests and checksums cannot tell, the store is held against the same cycles run again.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_dilation, binary_opening

from geoassim._version import __version__
from geoassim.cycling.archive import FORMAT, Memory, Store, damaged
from geoassim.cycling.fingerprint import digest, extensions
from geoassim.cycling.run import Run
from geoassim.errors import InputError, option
from geoassim.estimates.base import MEAN, VARIANCE, Arrays

Start = Callable[[Memory], Run]
# Edited code is tried for so many cycles.
_TRIED = 2

_STRETCH = 4
# Arrays of an estimate in which zeros cast no doubt, as those of a triangular root or a dry field.
_WITH_ZEROS = ("root", "mean", "members", "evidence")


def resume(run: Run, store: Store, inputs: dict[str, str], start: Start) -> int:
    """Give the run the store's estimate, and count its cycles. `inputs` are digests."""
    own = [*extensions(run.method), *extensions(run.model)]
    code = digest(run.model, run.schedule.operators, *own)
    if not store.is_started:
        store.note(inputs=inputs, code=code, release=__version__)
        store.checksums.start([])
        return 0
    manifest, (arrays, done, history) = store.manifest, store.last()
    for number in range(min(done, len(run.schedule.times))):
        run.history = run.history_after(number)
    changed = [name for name, value in inputs.items() if manifest["inputs"].get(name) != value]
    causes = [f"another {name}" for name in changed]
    if run.history != history:
        causes.append(f"other times, observations or series in its {done} cycles")
    # Another release may have read the same files into other labels or units. Its results tell.
    may_be_same = (
        manifest.get("release") != __version__
        and done <= len(run.schedule.times)
        and not {"seed", "smooth"} & set(changed)
    )
    if causes and not may_be_same:
        raise _made_with(store, causes[0])

    # The records that finished cycles have left, and that will not be made again.
    counts = {"cycle": done} | (run.smoother.records(done) if run.smoother else {})
    records = [(kind, number) for kind, count in counts.items() for number in range(count)]
    paths = [store.restart, *(store.path(*record) for record in records)]
    for path in paths[1:]:
        store.verify(path)
    tried = min(done, _TRIED) * (code != manifest["code"])
    in_doubt = 0 if store.checksums.is_whole else cycles_in_doubt(store, records, arrays, done)
    replay = Replay(store)
    if count := done if causes else max(tried, in_doubt):
        again = start(replay)
        for number in range(count):
            again.step(number)
            is_other = bool(replay.differing or (replay.zeroed and store.checksums.is_whole))
            if causes and is_other:
                raise _made_with(store, causes[0])
            # Code that was edited, say to mend a crash, is the same model if it gives the same.
            if number < tried and not causes and (is_other or replay.other_rows):
                raise _made_with(store, f"another {'method, ' * bool(own)}model or operator")
            if replay.zeroed:
                raise damaged(replay.zeroed[0])
        if count == done and not store.checksums.is_whole:
            replay.check_restart(arrays, again.saved(), done)
        if causes and not is_same_estimate(arrays, again.saved()):
            raise _made_with(store, causes[0])

    if not store.checksums.is_whole:
        store.checksums.start(paths)
    if causes:
        for number, record in replay.other_rows.items():
            store.put("cycle", number, store.get("cycle", number) | record)
        store.commit(arrays, cycles=done, history=run.history)
        store.note(inputs=inputs, code=code, release=__version__)
    if manifest["format"] < FORMAT and done < len(run.schedule.times):
        store.note()  # An older release cannot read the cycles that follow.
    run.restore(arrays)
    return done


def _made_with(store: Store, cause: str) -> InputError:
    return InputError(
        f"The store {store.folder} was made with {cause}. Use the same inputs, or give "
        f"{option('store')} another folder."
    )


class Replay(Memory):
    """An archive that compares each record with the store's, and keeps only the last."""

    def __init__(self, store: Store) -> None:
        super().__init__()
        self.store = store
        self.last: Arrays = {}
        self.differing: list[Path] = []
        self.zeroed: list[Path] = []
        # The same estimate may come of a table with other flags or more unused rows.
        self.other_rows: dict[int, Arrays] = {}

    def put(self, kind: str, number: int, arrays: Arrays) -> None:
        stored, path = self.store.get(kind, number), self.store.path(kind, number)
        arrays = {name: np.asarray(array) for name, array in arrays.items()}
        self.last = arrays if kind == "cycle" else self.last
        for name, new in arrays.items():
            old = stored.get(name, np.zeros(0))
            is_zeroed = _is_zeroed(old, new)
            if is_zeroed:
                # Zeros are damage if all else agrees. A value at their end may be half lost.
                old = np.where(binary_dilation(_zeros(old).ravel()).reshape(old.shape), new, old)
            # A link's roots are not unique.
            if kind == "link" or _is_close(old, new, 1e-6):
                self.zeroed += [path] * (is_zeroed and not self.differing)
            elif name == "rows":
                self.other_rows[number] = {name: new}
            else:
                self.differing.append(path)

    def check_restart(self, stored: Arrays, replayed: Arrays, done: int) -> None:
        """Refuse an estimate that has lost values, or that is not its last cycle's."""
        replayed = {name: np.asarray(array) for name, array in replayed.items()}
        is_zeroed = any(n not in stored or _is_zeroed(stored[n], a) for n, a in replayed.items())
        if (is_zeroed and not self.differing) or (
            is_restart_of(replayed, self.last)
            and not is_restart_of(stored, self.store.get("cycle", done - 1))
        ):
            raise damaged(self.store.restart)


def is_same_estimate(stored: Arrays, replayed: Arrays) -> bool:
    """Roots are left out: they are not unique, and the records hold their variance."""
    return set(stored) == set(replayed) and all(
        _is_close(stored[name], np.asarray(replayed[name]), 1e-6) for name in set(stored) - {"root"}
    )


def cycles_in_doubt(
    store: Store, records: list[tuple[str, int]], restart: Arrays, done: int
) -> int:
    """How many cycles must be replayed to reach all that may be damaged."""
    others = (array for name, array in restart.items() if not name.startswith(_WITH_ZEROS))
    if not is_restart_of(restart, store.get("cycle", done - 1)) or any(
        _has_stretch(_zeros(array)) for array in others
    ):
        return done
    count = 0
    before: dict[tuple[str, str, tuple[int, ...]], np.ndarray] = {}
    for kind, number in records:
        zeros = {(kind, n, a.shape): _zeros(a) for n, a in store.get(kind, number).items()}
        # Zeros that the record before had too belong to the problem.
        if any(_has_stretch(zeros[key], before.get(key, False)) for key in zeros):
            written = {"cycle": number, "link": number + 1}.get(kind, done - 1)
            count = max(count, written + 1)
        before = zeros
    return count


def is_restart_of(restart: Arrays, record: Arrays) -> bool:
    """Whether an estimate has the mean and the variance that a cycle's record gives."""
    stacks = [record[name] for name in sorted(record, key=_stack) if name != "rows"]
    mean, variance = (np.concatenate([s[:, at].ravel() for s in stacks]) for at in (MEAN, VARIANCE))
    if "root" in restart and "mean" in restart:
        moments = [restart["mean"], np.einsum("vc,vc->v", restart["root"], restart["root"])]
    elif members := [restart[n] for n in sorted(restart, key=_stack) if n.startswith("members")]:
        moments = [
            np.concatenate([one.mean(axis=1, dtype=float).ravel() for one in members]),
            np.concatenate([one.var(axis=1, dtype=float, ddof=1).ravel() for one in members]),
        ]
    else:
        means = (restart[name].ravel() for name in sorted(restart, key=_stack))
        moments = [np.concatenate([np.zeros(0), *means]), variance]
    if moments[0].shape != mean.shape:
        return False
    if (np.isfinite(moments[0]) != (valid := np.isfinite(mean))).any():
        return False
    is_double = all(stack.dtype == np.float64 for stack in stacks)
    tolerance = 1e-10 if is_double else 1e-3
    pairs = zip(moments, (mean, variance), strict=True)
    return all(_is_close(own[valid], recorded[valid], tolerance) for own, recorded in pairs)


def _stack(name: str) -> tuple[int, str]:
    """A key that puts summary_2 before summary_10."""
    return len(name), name


def _rounding(array: np.ndarray) -> float:
    """What is lost in the rounding of an array's largest values."""
    largest = np.abs(array).max(initial=0, where=np.isfinite(array))
    return float(np.finfo(array.dtype).eps ** 0.75 * largest)


def _is_close(stored: np.ndarray, new: np.ndarray, tolerance: float) -> bool:
    return stored.shape == new.shape and np.allclose(
        stored, new, tolerance, _rounding(new), equal_nan=True
    )


def _is_zeroed(stored: np.ndarray, new: np.ndarray) -> bool:
    return stored.shape == new.shape and _has_stretch(_zeros(stored), np.abs(new) <= _rounding(new))


def _zeros(array: np.ndarray) -> np.ndarray:
    """A value that has lost only its high bytes counts too."""
    return np.abs(array) < np.finfo(array.dtype).tiny


def _has_stretch(zeros: np.ndarray, expected: np.ndarray | bool = False) -> bool:
    """Whether there is a stretch of zeros, of which not all are expected."""
    if zeros.size < _STRETCH:
        return False
    whole = binary_opening(zeros.ravel(), np.ones(_STRETCH, bool))
    return bool((whole & ~np.ravel(expected)).any())
