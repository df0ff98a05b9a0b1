"""Take up a store, if it is sound and was made from the same inputs."""

from collections.abc import Callable

from geoassim._version import __version__
from geoassim.cycling.archive import Memory, Store, damaged
from geoassim.cycling.fingerprint import digest
from geoassim.cycling.replaying import Replay, cycles_in_doubt, is_same_estimate
from geoassim.cycling.run import Run
from geoassim.errors import InputError, option

Start = Callable[[Memory], Run]
# Edited code is tried for so many cycles.
_TRIED = 2


def resume(run: Run, store: Store, inputs: dict[str, str], start: Start) -> int:
    """Give the run the store's estimate, and count its cycles. `inputs` are digests."""
    code = digest(run.model, run.schedule.operators)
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
        trial = start(replay)
        for number in range(count):
            trial.step(number)
            is_other = bool(replay.differing or (replay.zeroed and store.checksums.is_whole))
            if causes and is_other:
                raise _made_with(store, causes[0])
            # Code that was edited, say to mend a crash, is the same model if it gives the same.
            if number < tried and not causes and (is_other or replay.other_rows):
                raise _made_with(store, "another model or operator")
            if replay.zeroed:
                raise damaged(replay.zeroed[0])
        if count == done and not store.checksums.is_whole:
            replay.check_restart(arrays, trial.saved(), done)
        if causes and not is_same_estimate(arrays, trial.saved()):
            raise _made_with(store, causes[0])

    if not store.checksums.is_whole:
        store.checksums.start(paths)
    if causes:
        for number, record in replay.other_rows.items():
            store.put("cycle", number, store.get("cycle", number) | record)
        store.commit(arrays, cycles=done, history=run.history)
        store.note(inputs=inputs, code=code, release=__version__)
    run.restore(arrays)
    return done


def _made_with(store: Store, cause: str) -> InputError:
    return InputError(
        f"The store {store.folder} was made with {cause}. Use the same inputs, or give "
        f"{option('store')} another folder."
    )
